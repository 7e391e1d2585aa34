"""Goals through a real action client, with a robot in lock step."""

import math
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from action_msgs.msg import GoalStatus
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.action import ActionClient
from robot_driving import DT, Wheels, poses
from ros_client import Client
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan

from sampling_gpmpc_ros.loop.sensing import Scan
from sampling_gpmpc_ros.ros.conversion import seconds, to_header, to_odometry, to_path, to_scan
from sampling_gpmpc_ros.ros.process.isolation import private_domain

SUCCEEDED, CANCELED, ABORTED = (
    getattr(GoalStatus, f"STATUS_{name}") for name in ("SUCCEEDED", "CANCELED", "ABORTED")
)
ROBOT = {"motion_model": "differential", "max_speed": 1.0, "max_accel": 2.0, "samples": 5}


@pytest.fixture(scope="module")
def nav2():
    """The installed nav2_msgs, or else the one that scripts/test builds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [*sys.path, str(Path(sys.prefix, "opt/nav2_msgs/py"))])
        pytest.importorskip("nav2_msgs.msg", reason="nav2_msgs is not installed")
        pytest.importorskip("nav2_msgs.action")
        yield sys.modules["nav2_msgs"]


class Robot(Client):
    def __init__(self, nav2, **parameters):
        super().__init__()
        self.nav2, self.time, self.wheels, self.wall = nav2, 100.0, Wheels(), math.inf
        self.feedback = []
        topics = {"/clock": Clock, "odom": Odometry, "scan": LaserScan, "path": PathMessage}
        topics["speed_limit"] = nav2.msg.SpeedLimit
        self.out = {
            name: self.node.create_publisher(kind, name, 10) for name, kind in topics.items()
        }
        self.action = ActionClient(self.node, nav2.action.FollowPath, "follow_path")
        self.callback(self.action.destroy)
        self.start("controller", {**ROBOT, "use_sim_time": True, **parameters})
        self.await_controller()
        self.until(self.action.server_is_ready)
        self.until(lambda: all(each.get_subscription_count() for each in self.out.values()))

    def path(self, rows, frame="odom"):
        return to_path(to_header(self.time, frame), np.reshape(rows, (-1, 3)).astype(float))

    def send_goal(self, rows, frame="odom", **fields):
        """Gives its handle, whose `outcome` is the future of its result."""
        goal = self.nav2.action.FollowPath.Goal(path=self.path(rows, frame), **fields)
        sent = self.action.send_goal_async(goal, lambda each: self.feedback.append(each.feedback))
        self.until(sent.done)
        if (handle := sent.result()).accepted:
            handle.outcome = handle.get_result_async()
        return handle

    def step(self, count=1):
        for _ in range(count):
            self._publish()
            self.until(self._answered, again=self._publish)
            self.wheels.step(*self.controls[-1].values)
            self.time += DT

    def result(self, handle, most=400):
        """The status and the code, once enough steps have been taken."""
        for _ in range(most):
            if handle.outcome.done():
                self.message = (result := handle.outcome.result()).result.error_msg
                return result.status, result.result.error_code
            self.step()
        raise AssertionError(f"no result: {self.statuses[-1]}, at {self.wheels.state}")

    def assert_zero_and_then_silence(self):
        self.step(3)
        self.pause(0.05)
        count, twist = len(self.twists), self.twists[-1].twist
        assert twist.linear.x == twist.angular.z == 0
        self.step(5)
        assert len(self.twists) == count

    def begin_anew(self):
        self.step(25)
        self.wheels, self.wall, self.time = Wheels(), math.inf, self.time + 2
        self.step(2)
        for messages in (self.twists, self.statuses, self.controls, self.feedback):
            messages.clear()

    def _answered(self):
        newest = (each[-1].header.stamp for each in (self.controls, self.statuses) if each)
        return [abs(seconds(stamp) - self.time) < 1e-6 for stamp in newest] == [True, True]

    def _publish(self):
        header, (x, _, yaw, _) = to_header(self.time, "odom"), self.wheels.state
        angles = np.linspace(-1.5, 1.5, 181)
        ranges = (self.wall - x) / np.cos(yaw + angles)
        scan = Scan(np.where(ranges > 0, ranges, np.inf), -1.5, 1 / 60, self.time, 0.0, 20.0)
        self.out["/clock"].publish(Clock(clock=header.stamp))
        self.out["scan"].publish(to_scan(scan))
        self.out["odom"].publish(to_odometry(header, self.wheels.state, self.wheels.yaw_rate))


@pytest.fixture(scope="module")
def started(nav2):
    with private_domain(), Robot(nav2, movement_time_allowance=4.0) as robot:
        robot.step(5)
        assert not robot.twists
        yield robot
        assert "Traceback" not in robot.printed()


@pytest.fixture
def robot(started):
    started.begin_anew()
    return started


def test_a_goal_succeeds_once_the_robot_stands_on_its_heading(robot):
    assert robot.result(robot.send_goal(poses(0, 1.5 + 0.5j, yaw=-1.5))) == (SUCCEEDED, 0)
    assert abs(robot.wheels.place - (1.5 + 0.5j)) < 0.05 and abs(robot.wheels.yaw + 1.5) < 0.06
    assert abs(robot.wheels.speed) < 0.02 and abs(robot.wheels.yaw_rate) < 0.05
    left = [each.distance_to_goal for each in robot.feedback]
    assert left[0] == pytest.approx(1.58, abs=0.06) and left[-1] < 0.06
    assert (np.diff(left) <= 0).all() and 0.7 < max(each.speed for each in robot.feedback) < 1.1
    robot.assert_zero_and_then_silence()
    robot.diagnosed("control", DiagnosticStatus.OK, "idle: the goal is reached")
    entries = [each for array in robot.diagnostics for each in array.status]
    assert {each.level for each in entries if "is reached" in each.message} == {DiagnosticStatus.OK}


@pytest.mark.parametrize("over", ["action", "topic"])
def test_4000_poses_each_second_neither_stop_it_nor_cost_a_command(robot, over):
    handles = []
    for _ in range(4):
        path = poses(robot.wheels.place, 200)
        if over == "action":
            handles.append(robot.send_goal(path))
        else:
            robot.out["path"].publish(robot.path(path))
        robot.step(20)
    assert [each.outcome.result().status for each in handles[:-1]] == [ABORTED] * len(handles[:-1])
    assert {each.outcome for each in robot.statuses[20:]} == {"ok"}
    assert min(each.values[0] for each in robot.controls[30:]) > 0.9
    cancel(robot, robot.send_goal(path))


def cancel(robot, handle):
    robot.until(handle.cancel_goal_async().done)
    assert robot.result(handle) == (CANCELED, 0)


def test_a_cancel_stops_it_and_another_may_then_turn_it(robot):
    handle = robot.send_goal(poses(0, 5))
    robot.step(25)
    assert robot.wheels.speed > 0.8 and robot.busy_share() < 0.4
    cancel(robot, handle)
    robot.assert_zero_and_then_silence()
    for _ in range(25):  # as the recovery Spin does
        robot.wheels.yaw += 0.06
        robot.step()
    place = robot.wheels.place
    assert robot.result(robot.send_goal(poses(place, place + 1j, yaw=1.6))) == (SUCCEEDED, 0)
    assert "mismatch" not in {each.outcome for each in robot.statuses}


@pytest.mark.parametrize(
    ("rows", "fields", "code", "words"),
    [
        ([], {}, 103, "empty"),
        ([[0, 0, 0], [math.nan, 0, 0]], {}, 103, "path"),
        ([[0, 0, 0], [1e7, 0, 0]], {}, 103, "km"),
        ([[0, 0, 0], [1, 0, 0]], {"controller_id": "Other"}, 101, "FollowPath"),
        ([[0, 0, 0], [1, 0, 0]], {"frame": "nowhere"}, 102, "nowhere"),
    ],
)
def test_a_goal_that_cannot_be_followed_fails_with_its_code(robot, rows, fields, code, words):
    assert robot.result(robot.send_goal(rows, **fields)) == (ABORTED, code)
    assert words in robot.message and robot.wheels.place == 0


def test_a_blocked_way_fails_for_lack_of_progress(robot):
    robot.wall = 2.0
    assert robot.result(robot.send_goal(poses(0, 4))) == (ABORTED, 105)
    assert "blocked" in robot.message and 0.5 < robot.wheels.place.real < 1.7
    robot.assert_zero_and_then_silence()


def test_a_speed_limit_holds_until_it_is_lifted(robot):
    handle = robot.send_goal(poses(0, 20))
    for limit, percentage, speed in (
        (0.3, False, 0.3),
        (60.0, True, 0.6),
        (math.nan, True, 0.6),
        (0.0, False, 1.0),
    ):
        message = robot.nav2.msg.SpeedLimit(speed_limit=limit, percentage=percentage)
        robot.out["speed_limit"].publish(message)
        robot.step(25)
        assert robot.wheels.speed == pytest.approx(speed, abs=0.04)
    cancel(robot, handle)


def test_deactivation_aborts_the_goal_and_refuses_the_next(robot):
    handle = robot.send_goal(poses(0, 5))
    robot.step(15)
    assert robot.transition("deactivate")
    robot.until(handle.outcome.done)
    assert robot.result(handle) == (ABORTED, 100) and robot.twists[-1].twist.linear.x == 0
    assert not robot.send_goal(poses(0, 5)).accepted
    assert robot.transition("cleanup")
    robot.until(lambda: not robot.action.server_is_ready())


@pytest.mark.parametrize("by", ["transition", "signal"])
def test_a_shutdown_gives_the_goal_its_result(nav2, by):
    with private_domain(), Robot(nav2) as robot:
        handle, (process,) = robot.send_goal(poses(0, 5)), robot.processes
        robot.step(15)
        if by == "transition":
            assert robot.transition("shutdown") and robot.lifecycle_state() == "finalized"
        process.send_signal(signal.SIGINT)
        robot.until(handle.outcome.done)
        assert robot.result(handle) == (ABORTED, 100) and robot.message == "shutting down"
        assert process.wait(30) == 0
        assert not re.search("Traceback|never awaited", robot.printed())
