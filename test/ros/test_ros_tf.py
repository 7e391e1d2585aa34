"""A car whose odometry drifts against `map`, with the real tf2."""

import cmath
import math

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from ros_rig import CIRCLE, RADIUS, STRAIGHT, Rig, wall_map, wall_scan
from visualization_msgs.msg import MarkerArray

from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR
from sampling_gpmpc_ros.ros.conversion import to_header, to_odometry, to_quaternion
from sampling_gpmpc_ros.ros.process.isolation import private_domain

tf2_ros = pytest.importorskip("tf2_ros", reason="tf2_ros is not installed")

WALL = 25.0
LASER_AHEAD = 2.0


def transform(time, parent, child, position, yaw):
    message = TransformStamped(header=to_header(time, parent), child_frame_id=child)
    shift = message.transform.translation
    shift.x, shift.y, message.transform.rotation = position.real, position.imag, to_quaternion(yaw)
    return message


class Robot(Rig):
    """The plant is in `map`. `odom` truly lies at `origin` and `yaw`, and is `believed` to."""

    def __init__(self):
        super().__init__(STRAIGHT, map_timeout=0)
        self.broadcaster = tf2_ros.TransformBroadcaster(self.node)
        self.static = tf2_ros.StaticTransformBroadcaster(self.node)
        laser = transform(0.0, "base_link", "laser", complex(LASER_AHEAD), 0.0)
        laser.transform.rotation.x, laser.transform.rotation.w = 1.0, 0.0  # upside down
        self.static.sendTransform(laser)
        self.origin, self.yaw, self.believed = 0j, 0.0, None

    def odometry(self):
        x, y, yaw, speed = self.plant.measure().tolist()
        position = (complex(x, y) - self.origin) * cmath.rect(1, -self.yaw)
        transforms = [transform(self.time, "odom", "base_link", position, yaw - self.yaw)]
        if self.believed:
            transforms.append(transform(self.time, "map", "odom", *self.believed))
        self.broadcaster.sendTransform(transforms)
        state = np.array([position.real, position.imag, yaw - self.yaw, speed])
        return to_odometry(to_header(self.time, "odom"), state, self.yaw_rate)

    def localise(self):
        self.believed = (self.origin, self.yaw)


@pytest.fixture(scope="module")
def shared_robot():
    with private_domain(), Robot() as robot:
        yield robot
        assert "Traceback" not in robot.printed()


@pytest.fixture
def robot(shared_robot):
    shared_robot.origin, shared_robot.yaw = 30 - 20j, 2.0
    shared_robot.localise()
    shared_robot.send_path(STRAIGHT)
    shared_robot.reconfigure()
    return shared_robot


def is_ok(status):
    return status.outcome == "ok"


def test_follows_a_path_in_map_while_odom_drifts_and_is_corrected(robot):
    robot.send_path(CIRCLE)
    robot.pause(0.5)
    robot.enter_bend()
    errors, statuses, start = [], [], (robot.origin, robot.yaw)
    for step in range(400):
        car, turn = complex(*robot.plant.state[:2]), 3e-4  # the odometry errs about the car
        robot.origin = car + (robot.origin - car) * cmath.rect(1, turn) + 0.01j
        robot.yaw += turn
        if step % 25 == 24:
            robot.localise()
        statuses.append(robot.step())
        errors.append(abs(abs(car - 1j * RADIUS) - RADIUS))
    assert abs(robot.origin - start[0]) > 3 and robot.yaw - start[1] > 0.1
    assert {(status.outcome, status.reason) for status in statuses} == {("ok", "")}
    assert max(errors) < 0.5 and robot.plant.state[3] > 5


def test_large_correction_moves_the_road_and_is_no_jump_of_the_pose(robot):
    robot.steps(40)
    robot.believed = (robot.origin + 2j, robot.yaw)
    assert not any("jumped" in status.reason for status in robot.steps(90))
    assert robot.plant.state[1] == pytest.approx(-2, abs=0.2)


def test_stale_or_missing_transform_stops_the_car_until_it_is_back(robot):
    robot.steps(20)
    robot.believed = None
    status = robot.step_until(lambda status: not is_ok(status), 20)
    assert status.outcome == "stopping"
    assert "from frame 'map' to frame 'odom' is stale" in status.reason
    robot.diagnosed("path", ERROR, "stale")
    robot.localise()
    robot.step_until(is_ok, 50)
    robot.send_path(STRAIGHT, frame="utm")
    robot.step_until(lambda status: "no transform from frame 'utm'" in status.reason)
    robot.send_path(STRAIGHT, frame="laser")
    robot.step_until(lambda status: "moves with the car" in status.reason)


def test_path_that_changes_its_frame_is_followed_there(robot):
    robot.steps(20)
    points = (STRAIGHT @ (1, 1j) + 1j - robot.origin) * cmath.rect(1, -robot.yaw)
    robot.send_path(np.column_stack([points.real, points.imag]), frame="odom")
    robot.step_until(lambda _: abs(robot.plant.state[1] - 1) < 0.1, 150)
    assert np.abs(robot.inputs[:, 0]).max() < 0.3


def test_time_jumping_back_takes_the_earlier_transforms(robot):
    robot.steps(5)
    robot.time -= 50
    robot.origin += 10
    robot.localise()
    assert "time jumped back" in robot.step().reason
    robot.step_until(is_ok, 20)
    assert all(map(is_ok, robot.steps(20))) and abs(robot.plant.state[1]) < 0.1


def test_scan_is_placed_by_the_mount_of_its_laser(robot):
    def send():
        scan = wall_scan(robot, WALL, frame="laser", forward=LASER_AHEAD)
        scan.ranges = scan.ranges[::-1]
        robot.scans.publish(scan)

    robot.with_state = send
    robot.assert_stops_before(WALL)
    robot.with_state = lambda: robot.scans.publish(wall_scan(robot, WALL, frame="lidar"))
    robot.step_until(lambda status: "scan: no transform from frame 'lidar'" in status.reason, 5)


def test_map_is_placed_by_its_frame(robot):
    robot.maps.publish(wall_map(robot, WALL))
    robot.assert_stops_before(WALL)


def test_obstacle_in_a_frame_on_the_car_stays_where_it_was_seen(robot):
    robot.step()
    wall = {"x": WALL + 0.5 - LASER_AHEAD, "semi_axis_along": 0.5, "semi_axis_across": 9.0}
    robot.send_obstacles(wall, frame="laser")
    robot.assert_stops_before(WALL)


def test_obstacles_and_markers_follow_a_correction(robot):
    markers = robot.listen(MarkerArray, "controller/markers")
    robot.send_obstacles({"x": WALL + 8.5, "semi_axis_along": 0.5, "semi_axis_across": 9.0})
    robot.steps(5)
    robot.believed = (robot.origin + 8, robot.yaw)
    robot.assert_stops_before(WALL)
    markers.clear()
    robot.until(lambda: markers, again=robot.step)
    drawn = {each.ns: each for each in markers[-1].markers}
    assert {each.header.frame_id for each in drawn.values()} == {"odom"}
    for name, x in (("obstacles", WALL + 0.5), ("path", -8)):
        pose = drawn[name].pose
        position = complex(pose.position.x, pose.position.y)
        assert robot.origin + position * cmath.rect(1, robot.yaw) == pytest.approx(x)
        assert 2 * math.atan2(pose.orientation.z, pose.orientation.w) == pytest.approx(-robot.yaw)
