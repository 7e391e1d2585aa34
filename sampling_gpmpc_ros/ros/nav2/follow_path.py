"""The action `follow_path`, with the fields that the installed nav2_msgs has."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.node import Node

from sampling_gpmpc_ros.arrays import checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.ros.controller.path import PathTopic
from sampling_gpmpc_ros.ros.conversion import Measurement, to_header, to_quaternion
from sampling_gpmpc_ros.ros.nav2.checks import Course, Standing, Watch, is_there
from sampling_gpmpc_ros.ros.nav2.raw_goals import RawGoal, RawGoals
from sampling_gpmpc_ros.ros.packed_path import Poses
from sampling_gpmpc_ros.ros.process.spinning import STEADY, Alarm
from sampling_gpmpc_ros.settings.schema import Settings

try:
    from nav2_msgs.action import FollowPath
except ImportError:
    FollowPath = None

NONE, UNKNOWN, INVALID_CONTROLLER, TF_ERROR, INVALID_PATH = 0, 100, 101, 102, 103
PATIENCE_EXCEEDED, NO_PROGRESS, NO_VALID_CONTROL = 104, 105, 106
_WHY_STUCK = {Outcome.STOPPING: PATIENCE_EXCEEDED, Outcome.TERMINAL_INPUT: NO_VALID_CONTROL}


@dataclass(eq=False)
class _Goal:
    handle: Any
    poses: Poses
    course: Course


class _Server(ActionServer):
    """Runs nothing for a goal until it ends, so no task waits in the executor meanwhile."""

    def notify_execute(self, goal_handle: Any, execute_callback: Any) -> None:
        """`goal_handle.execute()` then changes just its state."""

    def finish(self, handle: Any, code: int, reason: str) -> None:
        """End a goal, and send its result. Any `reason` aborts it."""
        if handle.is_cancel_requested:
            handle.canceled()
        elif reason:
            handle.abort()
        else:
            handle.succeed()
        result = _filled(FollowPath.Result(), error_code=code, error_msg=reason)
        # Now, where rclpy would leave it to the executor: the node may be shutting down.
        for future in self._futures:
            future._set_executor(None)
        with contextlib.suppress(StopIteration):
            self._execute_goal(lambda _: result, handle).send(None)


class FollowPathServer:
    """Hands each goal's path to `path`, and ends the goal by what each step shows.

    Args:
        started: called when a goal comes and none was active.
        ended: called with the reason and whether it is a failure, when none is active any more.

    Attributes:
        accepting: whether goals are.
    """

    def __init__(
        self,
        node: Node,
        path: PathTopic,
        settings: Callable[[], Settings],
        started: Callable[[], None],
        ended: Callable[[str, bool], None],
    ) -> None:
        self.accepting = False
        self._path, self._settings, self._started, self._ended = path, settings, started, ended
        self._goal: _Goal | None = None
        self._watch: Watch | None = None
        self._placed = math.nan  # when all frames were last known
        self._cancelling = Alarm(node, self._on_cancelled, STEADY)
        self._raw = RawGoals(FollowPath)
        self._server = _Server(
            node,
            self._raw.action_type,
            "follow_path",
            lambda _: None,  # never called, but Humble demands one
            goal_callback=lambda _: GoalResponse.ACCEPT if self.accepting else GoalResponse.REJECT,
            handle_accepted_callback=self._on_goal,
            cancel_callback=self._on_cancel,
        )

    @property
    def busy(self) -> bool:
        """Whether a goal is active."""
        return self._goal is not None

    def note(self, command: Command, state: Measurement | None, now: float, misplaced: str) -> None:
        """Take the step at `now`. `misplaced` says which transform was missing, if any."""
        if not (goal := self._goal):
            return
        settings, watch = self._settings(), self._watch or Watch(now)
        moves = bool(command.speed) or abs(command.yaw_rate) > 0
        watch.note(now, state.state if state else None, moves, settings)
        self._watch, self._placed = (
            watch,
            self._placed if misplaced and self._placed <= now else now,
        )
        if state and not misplaced and self._path.in_use is goal.poses:
            frame, (x, y, yaw, speed) = Frame.at(self._path.placement.pose), state.state.tolist()
            standing = goal.course.standing(frame.inward(complex(x, y)), yaw - frame.yaw)
            goal.handle.publish_feedback(_feedback(standing, state, now))
            stands = watch.stands(now, speed, state.yaw_rate, settings.delay)
            if stands and is_there(standing, settings):
                return self.end(NONE, "")
        if now - self._placed > settings.transform_timeout:
            self.end(TF_ERROR, misplaced)
        elif watch.is_stuck(now, settings):
            said = ": ".join(filter(None, (command.outcome.value, command.reason)))
            waited = f"no progress for {settings.movement_time_allowance:g} s"
            self.end(_WHY_STUCK.get(command.outcome, NO_PROGRESS), f"{waited}; {said}")

    def end(self, code: int, reason: str) -> None:
        """End the active goal, if there is one, and stop."""
        if self._goal:
            cancelled = self._goal.handle.is_cancel_requested
            self._ended(reason or "the goal is reached", bool(code) and not cancelled)
            self.release(code, reason)

    def release(self, code: int, reason: str) -> None:
        """End the active goal, if there is one, while the vehicle drives on."""
        goal, self._goal, self._watch, self._placed = self._goal, None, None, math.nan
        if goal:
            self._server.finish(goal.handle, code, reason)

    def close(self) -> None:
        """Withdraw the action."""
        self._server.destroy()

    def _on_goal(self, handle: Any) -> None:
        earlier = self._goal
        handle.execute()
        poses = _checked(handle.request, self._settings())
        if not isinstance(poses, Poses):
            self.end(*poses)
            return self._server.finish(handle, *poses)
        goal = self._goal = _Goal(handle, poses, Course(poses.rows))
        self._path.go_to(
            poses, lambda why: self.end(INVALID_PATH, why) if goal is self._goal else None
        )
        if earlier:
            self._server.finish(earlier.handle, NONE, "preempted by a new goal")
        else:
            self._started()

    def _on_cancel(self, handle: Any) -> CancelResponse:
        self._cancelling.set(0.0)  # the goal's state changes only after this returns
        return CancelResponse.ACCEPT

    def _on_cancelled(self) -> None:
        if self._goal and self._goal.handle.is_cancel_requested:
            self.end(NONE, "the goal was cancelled")


def _checked(request: RawGoal, settings: Settings) -> Poses | tuple[int, str]:
    """The goal's path, or the code and the reason why it cannot be followed."""
    names = settings.controller_ids.replace(",", " ").split()
    if request.controller_id not in ("", *names):
        known = ", ".join(names) or "none"
        return INVALID_CONTROLLER, f"controller_id {request.controller_id!r} is not among: {known}"
    if isinstance(request.path, str):
        return INVALID_PATH, f"path: {request.path}"
    if not len(request.path.rows):
        return INVALID_PATH, "the path is empty"
    try:
        checked("path", request.path.rows, (None, None))
    except InputError as error:
        return INVALID_PATH, str(error)
    return request.path


def _feedback(standing: Standing, state: Measurement, now: float) -> Any:
    message, speed = FollowPath.Feedback(), abs(float(state.state[3]))
    if (tracking := getattr(message, "tracking_feedback", None)) is None:
        return _filled(message, distance_to_goal=standing.remaining, speed=speed)
    tracking.header = tracking.robot_pose.header = to_header(now, state.frame)
    pose = tracking.robot_pose.pose
    pose.position.x, pose.position.y = state.state[:2].tolist()
    pose.orientation = to_quaternion(state.state[2])
    errors = {"position_tracking_error": standing.aside, "heading_tracking_error": -standing.askew}
    lengths = {"distance_to_goal": standing.distance, "remaining_path_length": standing.remaining}
    _filled(tracking, speed=speed, current_path_index=standing.nearest, **errors, **lengths)
    return message


def _filled(message: Any, **fields: object) -> Any:
    """`message`, with those of the `fields` that it has."""
    for name in fields.keys() & message.get_fields_and_field_types().keys():
        setattr(message, name, fields[name])
    return message
