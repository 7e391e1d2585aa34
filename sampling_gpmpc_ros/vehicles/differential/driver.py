"""The driver of a robot."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.loop.autosave import Snapshot
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Bounds
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.roads.route import Route
from sampling_gpmpc_ros.navigation.world import World
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.differential.body import RobotBody
from sampling_gpmpc_ros.vehicles.differential.limits import RobotBrakes, allowed, reachable
from sampling_gpmpc_ros.vehicles.differential.model import NUMBERS, SENSOR_NOISE, Response, seconds
from sampling_gpmpc_ros.vehicles.differential.problem import robot_problem, stage_parameters
from sampling_gpmpc_ros.vehicles.differential.robot_file import RobotModel, robot_model, save_robot
from sampling_gpmpc_ros.vehicles.differential.targets import RobotGuidance, guidance
from sampling_gpmpc_ros.vehicles.differential.traits import named, terms
from sampling_gpmpc_ros.vehicles.driver import ROLLING, GroundDriver
from sampling_gpmpc_ros.vehicles.estimator import Estimator
from sampling_gpmpc_ros.vehicles.speed import compile_speed_plan
from sampling_gpmpc_ros.vehicles.supervisor import Assessment

_DOUBT = 1.5
"""Stops are planned for a lag that is this many deviations longer than the mean."""
_EASING, _WARY = 0.25, 1.0
"""While surprised it slows by this share of its planned braking, to so many sizes a second."""
_STEADY = 0.3
"""The point that follows the line stays, while the learned pivot is within so many plays of it."""
_ROUNDING = 1e-9
_WEAKEST = 0.25
"""A gain below this is no robot's."""


class RobotDriver(GroundDriver[RobotGuidance, RobotBody]):
    """Its input is the twist (speed, yaw rate), which never changes faster than the limits allow.

    A state may have the yaw rate as a fifth number. That counts only at a `reset`: afterwards the
    pose shows the turning, since the wheels of a skidding robot misreport it.
    """

    def __init__(
        self, model: RobotModel, problem: Problem, settings: Settings, route: Route | None = None
    ) -> None:
        """`problem` is the `robot_problem` of `model` and `settings`."""
        self._body = body = RobotBody(settings)
        estimator = Estimator(body.wheelbase, problem.dt, SENSOR_NOISE[0], terms, in_gear=False)
        super().__init__(problem, settings, World(body, route), estimator)
        self._sent.delay, self._spread = model.delay, 0.0
        self._take_lessons()
        compile_speed_plan()

    def reset(self, state: Array, now: float = 0.0, applied: Array | None = None) -> None:
        """`applied` defaults to the command of a `stop`, else to the twist that it moves with."""
        measured, body = self._checked(state), self._body
        turning = float(checked("state", state, (None,))[4:].sum())
        if applied is None and self._halted:
            applied = self._sent.last
        elif applied is None:
            moving = np.abs([measured[3], body.spin * turning]) > ROLLING * body.creep
            applied = np.array([measured[3], turning]) * moving
        applied = checked("applied", applied, (2,))
        turning = turning if len(state) > len(measured) else applied[1] * self._robot.yaw_gain
        if abs(measured[3]) > ROLLING * body.creep:
            self._world.gear = -1 if measured[3] < 0 and self.settings.max_reverse_speed else 1
        super().reset(start := np.concatenate([measured, [turning], applied]), now, applied)
        self._measured, self._halted = measured, False
        self._start_over(start)

    def take_over(self, state: Array, now: float, yaw_rate: float = 0.0) -> None:
        """See `Driver.take_over`."""
        self._halted = False
        self.reset(np.append(self._checked(state), yaw_rate), now)

    def stop(self, reason: str, now: float | None = None, last: bool = False) -> Command:
        """Brake along its arc. Call `reset` before resuming."""
        self._halted = True
        command = Command(self._stopping_input(self._sent.last), Outcome.STOPPING, reason)
        return self._send(now, command, at_once=last)

    def retune(self, settings: Settings) -> None:
        """Take new weights, limits and margin. Nothing is rebuilt."""
        super().retune(settings)
        self._world.body = RobotBody(settings, self._body.brake_time)
        self._body = RobotBody(settings, self._body.brake_time, self._body.lead)

    def learned(self) -> dict[str, tuple[float, float]]:
        """See `Driver.learned`."""
        return named(self._learner, self._sent.delay)

    def outside_data(self) -> str:
        """Never: the gains hold beyond the GP's data, and the GP is as wide there as at first."""
        return ""

    def check_model(self, settings: Settings) -> None:
        """Raise InputError unless `settings.model` can be read and is a robot's."""
        robot_model(settings)

    def load_model(self, settings: Settings) -> Callable[[], None]:
        """See `Driver.load_model`."""
        model = robot_model(settings)
        problem = robot_problem(*model, settings)
        successor = Controller(problem, settings, self._schedule, self._delayed)

        def swap() -> None:
            successor.take_over(self.controller)
            self.controller, self._problem, self._sent.delay = successor, problem, model.delay

        return swap

    def _make_controller(self, settings: Settings) -> Controller:
        return Controller(self._problem, settings, self._schedule, self._delayed)

    def _snapshot(self) -> Snapshot:
        (_, lessons), delay = self.controller.sound_lessons(), self._learner.sound_delay
        model_delay = self._sent.delay if delay is None else delay
        return lambda path: save_robot(RobotModel(lessons(), model_delay), path)

    def _checked(self, state: Array) -> Array:
        given = checked("state", state, (None,))
        return self.controller.checked(given[:4] if len(given) == 5 else given)

    def _take_lessons(self) -> None:
        belief, lateness = self._learner.known.belief, self._learner.lateness
        self._robot = Response(*belief.mean[NUMBERS].tolist())
        lags = belief.mean[2:4] + _DOUBT * belief.std[2:4]
        count = self.controller.settings.samples
        self._late = np.zeros(count)
        if lateness:
            self._sent.delay = lateness.delay
            self._late = lateness.draws((np.arange(count) + 0.5) / count) - lateness.delay
        lead, pivot = self._body.lead, self._robot.pivot
        lead = pivot if abs(pivot - lead) > _STEADY * self._body.play else lead
        self._body = RobotBody(self.settings, seconds(lags[int(not self._world.gear)]), lead)

    def _schedule(self, states: Array) -> tuple[Array, Array]:  # type: ignore[override]
        guided = self._guide(states)
        shared = stage_parameters(guided, self._body) if guided else super()._schedule(states)
        return shared, self._late[:, None, None]

    def _in_gear(self, states: Array) -> Array:
        along = states[:, :4].copy()
        along[:, 3] = self._along(states[:, 3:5].T)
        return along

    def _along(self, twist: Array) -> Array:
        """The speed along the line of a `twist` (2, ...)."""
        gear = self._world.gear
        return np.asarray(gear * twist[0] if gear else self._body.spin * np.abs(twist[1]))

    def _targets(self, corridor: Corridor, states: Array) -> RobotGuidance:
        speed, command = self._along(states[0, 3:].reshape(2, 2).T).tolist()
        gain = self._robot[not corridor.gear]
        return guidance(corridor, (speed, gain * command), self._body, self._robot, self._spread)

    def _first_input(self, state: Array, guided: RobotGuidance) -> Bounds:
        top, body = math.inf, self._body
        if self.controller.mismatch:
            easing = _EASING * body.planned_brake * self.settings.period
            top = max(abs(self._sent.last[0]) - easing, _WARY * body.wheelbase)
        bounds = np.array(allowed((guided.corridor.gear,), self.settings, top))
        lower, upper = reachable(bounds, self._sent.last, self.settings)
        return lower, upper

    def _assess(
        self, state: Array, command: Command, plan: Plan | None, guided: RobotGuidance
    ) -> Assessment:
        robot, speed = self._robot, float(self._along(state[3:5]))
        accel = (float(self._along(command.input)) - speed) / self.settings.period
        if plan:
            aside = plan.states[..., 0] + 1j * plan.states[..., 1]
            aside = ((aside - aside.mean(axis=0)) * np.exp(-1j * guided.corridor.heading)).imag
            self._spread = float(np.nan_to_num(np.abs(aside).max()))
        weak = min(robot.speed_gain, robot.yaw_gain) < _WEAKEST
        trouble = "the robot hardly follows its commands" * weak
        return Assessment(speed, accel, RobotBrakes(self._sent.last, self.settings), trouble)

    def _predicted(self, now: float) -> Array:
        state = super()._predicted(now).copy()
        state[5:] = self._sent.last
        return state

    def _stopping_input(self, state: Array) -> Array:
        return RobotBrakes(self._sent.last, self.settings).holding()

    def _send(self, now: float | None, command: Command, at_once: bool = False) -> Command:
        wanted = command.input.clip(*allowed((1, -1), self.settings))
        wanted[np.abs(wanted) < _ROUNDING] = 0.0
        sent = np.zeros(2) if at_once else reachable(wanted, self._sent.last, self.settings)
        speed, yaw_rate = sent.tolist()
        command = dataclasses.replace(command, input=sent, speed=speed, yaw_rate=yaw_rate)
        self._now = self._time_of(now)
        self._sent.add(self._now, self.controller.piece(sent))
        return self.controller.sent(command, self._now + self._sent.delay)
