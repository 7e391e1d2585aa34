"""The topics `scan` and `map`, and the settings for a vehicle's neighbours."""

import importlib.util
import math

import numpy as np
import pytest
from geometry_msgs.msg import Twist
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.qos import qos_profile_sensor_data
from ros_client import Client
from ros_rig import STRAIGHT, Rig, wall_map, wall_scan
from sensor_msgs.msg import LaserScan

from sampling_gpmpc_ros.loop.sensing import MAX_BEAMS
from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, OK, WARN
from sampling_gpmpc_ros.ros.conversion import seconds, to_header, to_odometry
from sampling_gpmpc_ros.ros.process.isolation import private_domain
from sampling_gpmpc_ros.ros.qos import LATCHED

WALL = 25.0
without_tf2 = pytest.mark.skipif(
    bool(importlib.util.find_spec("tf2_ros")), reason="tf2_ros is installed"
)


@pytest.fixture(scope="module")
def shared_rig():
    with private_domain(), Rig(STRAIGHT, map_timeout=0) as rig:
        yield rig
        assert "Traceback" not in rig.printed()


@pytest.fixture
def rig(shared_rig):
    """With a controller that has seen no scan and no map."""
    shared_rig.reconfigure()
    return shared_rig


def test_scan_in_the_child_frame_stops_the_car_at_a_wall_and_so_does_its_silence(rig):
    rig.with_state = lambda: rig.scans.publish(wall_scan(rig, WALL))
    rig.assert_stops_before(WALL)
    rig.with_state = lambda: rig.scans.publish(wall_scan(rig, math.inf))
    rig.step_until(lambda status: status.outcome == "ok" and rig.plant.state[3] > 1, 400)
    rig.with_state = lambda: None
    assert "scan" in rig.step_until(lambda status: status.outcome == "stopping", 12).reason


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("latched", [True, False], ids=["latched", "best effort"])
def test_map_published_once_stops_the_car_at_a_wall(rig, latched):
    profile = LATCHED if latched else qos_profile_sensor_data
    publisher = rig.node.create_publisher(OccupancyGrid, "map", profile)
    try:
        rig.until(publisher.get_subscription_count)
        rig.pause(0.5)
        publisher.publish(wall_map(rig, WALL))
        rig.assert_stops_before(WALL)
    finally:
        rig.node.destroy_publisher(publisher)


def test_unusable_scans_and_maps_are_dropped_with_a_diagnostic(rig):
    def send():
        scan, grid = wall_scan(rig, 1.0), wall_map(rig, 5.0)
        scan.ranges, scan.angle_increment = [1.0] * (MAX_BEAMS + 1), 1e-4
        grid.info.height += 1
        rig.scans.publish(scan)
        rig.maps.publish(grid)

    rig.with_state = send
    rig.diagnosed("scan", WARN, f"{MAX_BEAMS} beams", again=rig.step)
    rig.diagnosed("map", WARN, "cells; expected", again=rig.step)
    assert rig.step().outcome == "ok"


def test_scan_from_a_clock_that_runs_ahead_stops_the_car(rig):
    rig.with_state = lambda: rig.scans.publish(wall_scan(rig, WALL, ahead=100))
    assert "future" in rig.step_until(lambda status: status.outcome == "stopping").reason
    rig.diagnosed("scan", ERROR, "use_scan:=false")


@without_tf2
def test_without_tf2_a_scan_or_map_in_another_frame_is_reported_and_not_used(rig):
    def send():
        rig.scans.publish(wall_scan(rig, 1.0, frame="laser"))
        rig.maps.publish(wall_map(rig, 1.0, frame="world"))

    rig.with_state = send
    for subject in ("scan", "map"):
        rig.diagnosed(subject, WARN, "tf2_ros is not installed", again=rig.step)
    assert {status.outcome for status in rig.steps(5)} == {"ok"}


def test_vehicle_that_waits_for_a_command_takes_plain_twists_and_has_its_own_sensors():
    parameters = {"scenario": "track", "track": "circuit", "use_scan": False, "use_map": False}
    parameters |= {"command_before_state": True, "enable_stamped_cmd_vel": False}
    with private_domain(), Client() as client:
        twists = client.listen(Twist, "plain_cmd_vel")
        odom = client.node.create_publisher(Odometry, "odom", 1)
        client.start("controller", parameters, "-r", "cmd_vel:=plain_cmd_vel")
        client.until(lambda: len(twists) > 3 and client.statuses and client.controls)
        assert twists[-1] == Twist() and client.controls[-1].values[0] == 0
        assert "no state" in client.statuses[-1].reason
        for topic in ("scan", "map"):
            assert not client.node.count_subscribers(client.node.resolve_topic_name(topic))

        def send():
            now = seconds(client.node.get_clock().now().to_msg())
            odom.publish(to_odometry(to_header(now, "odom"), np.zeros(4), 0.0))

        client.diagnosed("state", OK, again=send)


def test_plant_publishes_a_scan_of_its_edges_with_each_state():
    with private_domain(), Client() as client:
        scans, odometry = client.listen(LaserScan, "scan"), client.listen(Odometry, "odom")
        client.start("plant", {"scenario": "track", "road_width": 6.0})
        client.until(lambda: scans and scans[-1].header.stamp in [m.header.stamp for m in odometry])
        assert scans[-1].header.frame_id == odometry[-1].child_frame_id
        right, left = np.array_split(scans[-1].ranges, 2)
        assert (right.min(), left.min()) == pytest.approx((3, 3), abs=0.1)


def test_a_slow_laser_counts_beside_a_fast_one_and_a_path_of_poses_is_driven_backwards():
    path = np.column_stack([-STRAIGHT, np.zeros(len(STRAIGHT))])
    with private_domain(), Rig(path, max_reverse_speed=2.0) as rig:

        def scans():
            behind = wall_scan(rig, math.inf)
            behind.angle_min += math.pi
            behind.ranges = np.float32(
                (15 + rig.plant.state[0]) / np.cos(np.linspace(-1.5, 1.5, 361))
            ).tolist()
            rig.scans.publish(behind)
            rig.scans.publish(wall_scan(rig, math.inf))

        rig.with_state = scans
        rig.step_until(lambda _: rig.plant.state[3] < -1, 100)
        assert list(rig.controls[-1].names) == ["steer", "accel", "speed"]
        assert rig.twists[-1].twist.linear.x == rig.controls[-1].values[2] < -1
        rig.step_until(lambda status: status.outcome == "blocked" and not rig.plant.state[3], 200)
        assert -13 < rig.plant.state[0] < -3
