"""The driver of a ground vehicle: one step, from a state to a command."""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.sensing import Grid, Pose, Scan
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Bounds
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.world import World
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles import supervisor
from sampling_gpmpc_ros.vehicles.chassis import Chassis
from sampling_gpmpc_ros.vehicles.estimator import Estimator

G = TypeVar("G", bound=supervisor.Task)
B = TypeVar("B", bound=Chassis)

ROLLING = 5.0
"""A vehicle that is taken over at so many times its creep is in the gear that it moves in."""


class GroundDriver(Driver, ABC, Generic[G, B]):
    """Drives along the `world`'s route, or the latest `set_path`, from measured (x, y, yaw, v).

    Without a road that it can follow, it brakes and says why.
    """

    is_car = True
    _body: B

    def __init__(
        self, problem: Problem, settings: Settings, world: World, estimator: Estimator
    ) -> None:
        self._world, self._estimator = world, estimator
        self._guidance: G | None = None
        self._prepared = self._halted = False
        self._stalled, self._caution, self._braked_from = 0.0, math.inf, math.inf
        super().__init__(problem, settings)

    def prepare(self) -> None:
        """Learn from the last step, sample, and prepare the QP if there is a road to follow."""
        if self._started and not self._prepared:
            self.controller.learn()
            self._take_lessons()
            self._prepared = True
            self._keep()
        if self._guidance is None and self._state is not None:
            self._guide(np.tile(self._state, (2, 1)))
        if self._guidance is not None:
            self.controller.prepare()

    def feedback(
        self, state: Array, now: float | None = None, age: float = 0.0, applied: Array | None = None
    ) -> Command:
        """The command for (x, y, yaw, v), measured `age` before `now` (default: one period on).

        `applied` is what the vehicle received instead of the last command. Its delay still follows.
        """
        measured = self._checked(state)
        applied = None if applied is None else self.controller.check_applied(applied)
        if not self._started:
            self.reset(state, now or 0.0, applied)
        now = self._time_of(now)
        if applied is not None:
            self._record_applied(applied, now, 0.0)
        if not self._prepared:
            self.prepare()
        self._prepared = self._halted = False
        odometry, body, guided = self._estimator.odometry, self._body, self._guidance

        # Measure, check, and roll forward by the delay.
        self._world.note_pose(now - age, measured)
        jump = "" if self._repeated(measured, now - age) else self._measure(measured, now - age)
        fault = self._world.fault(now) or odometry.fault
        self._state = state = self._predicted(now)
        if jump or guided is None:
            self._start_over(state)
            reason = fault or jump or self._world.lost
            return self._send(now, Command(self._stopping_input(state), Outcome.STOPPING, reason))

        # Solve within this step's limits, falling back if need be.
        command = self.controller.respond(state, self._first_input(state, guided))

        # Supervise, and command.
        plan = None if math.isnan(command.margin) else self.controller.plan
        seen = self._assess(state, command, plan, guided)
        self._stalled = supervisor.stalled(self._stalled, seen.speed, seen.accel, guided, body)
        if self._stalled >= 2 * supervisor.STALL_TIME:  # the samples do not fit along this line
            self._stalled = supervisor.STALL_TIME + body.settings.period
            self._world.stalled = True
        if plan:
            feasible = command.outcome is Outcome.OK
            self._caution = supervisor.cautious(self._caution, seen.speed, feasible, guided, body)
        mismatch = self.controller.mismatch or odometry.use_pose or seen.trouble
        newest = plan.inputs[0, 0] if plan else None
        situation = supervisor.Situation(seen, newest, guided, body, fault, mismatch, self._stalled)
        ruled = supervisor.supervised(command, situation)
        self._braked_from = math.inf if np.array_equal(ruled.input, command.input) else seen.speed
        return self._send(now, ruled)

    def skip(self, now: float | None = None) -> Command:
        """A step without a solve: the last plan's next input, or braking if there is none."""
        command = self.controller.skip("the preparation overran its period")
        now = self._time_of(now)
        if self._state is not None:
            self._state = self._predicted(now)
            if self._world.fault(now) or command.outcome is not Outcome.FALLBACK_PLAN:
                command = dataclasses.replace(command, input=self._stopping_input(self._state))
        return self._send(now, command)

    def set_path(self, points: Array) -> None:
        """See `Driver.set_path`."""
        self._world.set_path(points)

    def go_to(self, points: Array) -> None:
        """See `Driver.go_to`."""
        self._world.set_path(points, is_goal=True)

    def set_obstacles(self, obstacles: Obstacles) -> None:
        """See `Driver.set_obstacles`."""
        self._world.set_obstacles(obstacles)

    def set_scan(self, scan: Scan) -> None:
        """See `Driver.set_scan`."""
        self._world.set_scan(scan)

    def set_map(self, grid: Grid) -> None:
        """See `Driver.set_map`."""
        self._world.set_map(grid)

    def set_frame(self, subject: str, pose: Pose) -> None:
        """See `Driver.set_frame`."""
        self._world.set_frame(subject, pose)

    def forget_scans(self) -> None:
        """See `Driver.forget_scans`."""
        self._world.forget_scans()

    @property
    def _learner(self) -> Learner:
        assert self.controller.learner
        return self.controller.learner

    def _checked(self, state: Array) -> Array:
        return self.controller.checked(state)

    def _guide(self, states: Array) -> G | None:
        """Along the guess `states` (K, nx)."""
        corridor = None
        if np.isfinite(states).all():
            guess = self._in_gear(states)
            if guess[0, 3] > self._braked_from:  # by a rule, while the plan sped up
                guess = guess.copy()
                guess[0, 3] = self._braked_from
            corridor = self._world.corridor(guess, self._plan_time, self._body)
        if corridor:
            corridor = corridor._replace(cruise=min(corridor.cruise, self._caution))
        self._guidance = self._targets(corridor, states) if corridor else None
        return self._guidance

    def _in_gear(self, states: Array) -> Array:
        """`states`, with the speed along the line in the fourth column."""
        return states

    def _start_over(self, state: Array) -> None:
        self.controller.start_over(state, self._sent.last)
        self._state, self._guidance, self._prepared = state, None, False
        self._braked_from = math.inf

    def _measure(self, measured: Array, stamp: float) -> str:
        """Tells of a pose jump."""
        before, acting = self._measured, self._sent.acting(self._stamp, stamp)
        pieces = acting.pieces(self._sent.delay)
        elapsed, self._measured, self._stamp = stamp - self._stamp, measured, stamp
        step = (before, measured, pieces, acting, elapsed)
        return self._estimator.measure(self.controller, *step, self._world.gear)

    @abstractmethod
    def _take_lessons(self) -> None:
        """Bring `_body` and the delay up to date with the belief."""

    @abstractmethod
    def _targets(self, corridor: Corridor, states: Array) -> G:
        """Those of each stage."""

    @abstractmethod
    def _first_input(self, state: Array, guided: G) -> Bounds:
        """The range of the next command."""

    @abstractmethod
    def _assess(
        self, state: Array, command: Command, plan: Plan | None, guided: G
    ) -> supervisor.Assessment:
        """This step's `command`, from its `plan` if it has one."""
