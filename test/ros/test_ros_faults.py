"""A controller process on a road: its paths, and all that can go wrong with its inputs."""

import math

import numpy as np
import pytest
import ros_bend
from ros_bend import assert_drives_on, is_ok, off_circle
from ros_rig import CIRCLE, DT, RADIUS, STRAIGHT

from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, OK, WARN
from sampling_gpmpc_ros.ros.conversion import seconds, to_header, to_odometry, to_stamp

rig, shared_rig = ros_bend.rig, ros_bend.shared_rig
BEND_STEER = math.atan(2.843 / RADIUS)


def test_path_latched_before_the_node_started_is_followed(shared_rig):
    assert shared_rig.first_status.outcome == "ok"


@pytest.mark.parametrize("kind", ["reliable", "best effort"])
def test_path_published_once_without_a_latch_is_followed(rig, kind):
    rig.follow(STRAIGHT[:6], publisher=rig.unlatched_paths[kind])
    rig.step_until(lambda status: status.outcome == "arrived" and rig.plant.state[3] == 0)
    assert math.dist(rig.plant.state[:2], STRAIGHT[5]) < 1.5


def test_follows_a_path_passes_a_slower_obstacle_and_stops_at_the_end(rig):
    rig.follow(STRAIGHT)
    started, gaps = rig.time, []

    def watch(status):
        x = 12 + 1.5 * (rig.time - started)
        rig.send_obstacles({"x": x, "semi_axis_along": 2.0, "semi_axis_across": 0.8, "vx": 1.5})
        gaps.append(rig.plant.state[:2] - (x, 0))
        return status.outcome == "arrived" and rig.plant.state[3] == 0

    rig.step_until(watch)
    along, across = np.abs(gaps).T
    assert gaps[-1][0] > 10
    assert across[along < 2].min() > 0.8 + rig.settings.car_width / 2
    assert across.max() < (rig.settings.road_width - rig.settings.car_width) / 2
    assert math.dist(rig.plant.state[:2], STRAIGHT[-1]) < 1.5
    assert rig.twists[-1].twist.linear.x == 0


@pytest.mark.long
def test_path_that_turns_back_and_crosses_itself_is_driven_in_order(rig):
    angles = np.linspace(0, 1.5 * math.pi, 40)[1:]
    turn = (20, 0) + 9 * np.column_stack([np.sin(angles), 1 - np.cos(angles)])
    points = np.vstack([STRAIGHT[:21], turn, [(11, 9 - y) for y in range(1, 20)]])
    rig.follow(points)
    driven = []

    def arrived(status):
        driven.append(rig.plant.state[:2].copy())
        return status.outcome == "arrived" and rig.plant.state[3] == 0

    rig.step_until(arrived)
    distances = np.linalg.norm(points[:-2, None] - np.array(driven), axis=2)
    assert distances.min(axis=1).max() < 0.6
    assert math.dist(driven[-1], points[-1]) < 1.5


def test_path_replaced_while_driving_is_followed_without_a_stop(rig):
    rig.steps(5)
    centre = (0, RADIUS + 1)
    rig.send_path(CIRCLE + np.array([0, 1]))
    rig.step_until(lambda _: off_circle(rig, centre) < 0.1, most=200)
    assert {status.outcome for status in rig.statuses[-5:]} == {"ok"}
    assert min(each.twist.linear.x for each in rig.twists) > 4.5


def test_activation_in_a_bend_does_not_jump(rig):
    rig.steps(5)
    assert abs(rig.inputs[0, 0] - BEND_STEER) < 0.02
    assert abs(rig.inputs[0, 1]) <= rig.settings.max_jerk * DT + 1e-9
    assert abs(rig.twists[0].twist.linear.x - 5) < 0.1


def test_lost_odometry_brakes_holds_the_steering_and_resumes(rig):
    rig.steps(10)
    statuses = [rig.blind_step() for _ in range(40)]
    stopping = [status.outcome == "stopping" for status in statuses]
    first = stopping.index(True)
    assert first * DT <= rig.settings.state_timeout
    assert all(stopping[first:])
    assert np.ptp(rig.inputs[first - 41 :, 0]) == 0
    assert abs(rig.inputs[-1, 0] - BEND_STEER) < 0.02
    assert rig.plant.state[3] == 0
    rig.assert_twist_stops_and_holds(rig.inputs[-1, 0])
    assert (np.diff([each.twist.linear.x for each in rig.twists[first - 41 :]]) <= 0).all()
    rig.diagnosed("state", ERROR, "no state on /gpmpc_test/odom")
    rig.diagnostics.clear()
    rig.steps(10)
    assert_drives_on(rig)
    rig.diagnosed("control", OK)


def spoil(message, fault, time):
    pose = message.pose.pose
    if fault == "NaN":
        pose.position.x = math.nan
    elif fault == "infinity":
        message.twist.twist.linear.x = math.inf
    elif fault == "zero quaternion":
        pose.orientation.z = pose.orientation.w = 0.0
    else:
        message.header.stamp = to_stamp(
            {"is zero": 0, "stale": time - 5, "future": time + 5}[fault]
        )
    return message


@pytest.mark.parametrize(
    "fault", ["NaN", "infinity", "zero quaternion", "is zero", "stale", "future"]
)
def test_bad_states_are_dropped_and_stop_the_car_if_they_last(rig, fault):
    status = rig.blind_step(spoil(rig.odometry(), fault, rig.time))
    assert status.outcome in ("ok", "fallback_plan")
    for _ in range(10):
        status = rig.blind_step(spoil(rig.odometry(), fault, rig.time))
    assert status.outcome == "stopping"
    assert fault in status.reason
    rig.diagnosed("state", ERROR)
    assert_drives_on(rig)


def test_state_out_of_order_is_dropped(rig):
    old = rig.odometry()
    latest = rig.steps(2)[-1].state_stamp
    rig.odom.publish(old)
    rig.pause(0.05)
    assert rig.blind_step(old).state_stamp == latest
    rig.diagnosed("state", WARN, "out of order")
    assert_drives_on(rig)


def test_path_in_another_frame_stops_the_car(rig):
    rig.send_path(CIRCLE, frame="odom")
    status = rig.step_until(lambda status: status.outcome == "stopping")
    assert "frame 'odom'" in status.reason and "frame 'map'" in status.reason
    rig.diagnosed("path", ERROR, "frame")
    rig.send_path(CIRCLE, frame="/map")
    assert_drives_on(rig)


@pytest.mark.parametrize(
    ("frame", "size", "cause"), [("laser", 1.0, "frame 'laser'"), ("map", math.nan, "not finite")]
)
def test_unusable_obstacles_stop_the_car(rig, frame, size, cause):
    rig.send_obstacles({"x": 90.0, "semi_axis_along": size, "semi_axis_across": 1.0}, frame=frame)
    assert cause in rig.step_until(lambda status: status.outcome == "stopping").reason
    rig.diagnosed("obstacles", ERROR, cause)
    rig.send_obstacles()
    assert_drives_on(rig)


def test_silent_obstacle_topic_stops_the_car_if_asked_to(rig):
    assert rig.set(obstacle_timeout=0.3).successful
    assert "obstacle_timeout" in rig.step_until(lambda status: not is_ok(status)).reason
    assert rig.set(obstacle_timeout=0).successful
    assert_drives_on(rig)


@pytest.mark.parametrize("points", [np.zeros((0, 2)), [[3.0, 0.0]]], ids=["empty", "one point"])
def test_path_without_a_direction_stops_the_car(rig, points):
    rig.send_path(points)
    assert "path" in rig.step_until(lambda status: status.outcome == "stopping").reason
    rig.step_until(lambda _: rig.plant.state[3] == 0, most=60)
    assert rig.twists[-1].twist.linear.x == 0


def test_path_with_nan_is_dropped_and_the_last_one_kept(rig):
    rig.send_path([[0.0, 0.0], [math.nan, 1.0], [9.0, 0.0]], frame="elsewhere")
    rig.diagnosed("path", WARN, "kept the last")
    assert_drives_on(rig)


def test_jump_in_pose_is_reported_and_recovered_from(rig):
    rig.place(RADIUS, RADIUS, math.pi / 2, 5)
    assert "jumped" in rig.step().reason
    rig.steps(30)
    assert_drives_on(rig)


def test_yaw_wraps_at_map_coordinates_in_the_millions(rig):
    origin = np.array([691_000.0, 5_335_000.0])
    rig.send_path(np.repeat(CIRCLE, 2, axis=0) + origin)
    angle = math.pi - 0.2
    position = origin + RADIUS * np.array([math.sin(angle), 1 - math.cos(angle)])
    rig.restart(*position, angle - rig.settings.lr / RADIUS, 5, yaw_rate=5 / RADIUS)
    rig.step_until(is_ok)
    assert all(map(is_ok, rig.steps(40)))
    assert rig.plant.state[2] > math.pi
    assert off_circle(rig, origin + np.array([0, RADIUS])) < 0.3


def test_odometry_at_500_hz_gives_one_command_a_period(rig):
    start, before = rig.time, len(rig.controls)
    for period in range(12):
        rig.time, earlier = start + period * DT, rig.plant.state.copy()
        status = rig.step()
        assert is_ok(status), status.reason
        for tick in range(1, 22):  # up to the next step's window
            rig.time = start + period * DT + 0.002 * tick
            state = earlier + (rig.plant.state - earlier) * 0.002 * tick / DT
            rig.send(rig.time, to_odometry(to_header(rig.time, "map"), state, rig.yaw_rate))
            rig.pause(0.001)
    assert len(rig.controls) - before == 12


def test_paused_time_is_no_fault(rig):
    message = rig.odometry()
    rig.step()
    sent = len(rig.controls)
    for _ in range(5):
        rig.send(seconds(message.header.stamp), message)
        rig.pause(rig.settings.state_timeout / 2)
    assert len(rig.controls) == sent
    assert all(map(is_ok, rig.steps(5)))


def test_time_jumping_back_starts_afresh_and_in_a_new_recording(rig, tmp_path):
    assert rig.set(record=str(tmp_path / "drive.csv")).successful
    rig.steps(20)
    rig.time -= 50
    rig.place(0, 0, 0, 5)
    assert "time jumped back" in rig.step().reason
    rig.diagnosed("timing", WARN, "jumped back")
    assert_drives_on(rig)
    assert rig.set(record="").successful
    assert sorted(file.name for file in tmp_path.iterdir()) == ["drive-1.csv", "drive.csv"]


def test_recording_has_the_times_of_both_state_and_command(rig, tmp_path):
    assert rig.set(record=str(tmp_path / "drive.csv")).successful
    message = rig.odometry()
    message.header.stamp = to_stamp(rig.time - 0.02)
    rig.send(rig.time)
    rig.pause(0.1)
    status = rig.exchange(rig.time, message)
    rig.until(lambda: (tmp_path / "drive.csv").read_text().count("\n") > 1)
    assert rig.set(record="").successful
    row = np.genfromtxt(tmp_path / "drive.csv", delimiter=",", names=True)
    assert row["t"] == pytest.approx(seconds(message.header.stamp), abs=1e-6)
    assert row["command_t"] == pytest.approx(seconds(status.header.stamp), abs=1e-6)
