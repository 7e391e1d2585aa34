"""The controller as the nodes and the simulator drive it: with a clock, delay and a task."""

import dataclasses
import math
import weakref
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.model_file import Section
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.lookahead import HISTORY_STEPS, NEGLIGIBLE_LAG, Timeline
from sampling_gpmpc_ros.loop.autosave import Autosave, Snapshot
from sampling_gpmpc_ros.loop.delay import SHORTEST_PIECE, SentCommands
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.reference import Reference
from sampling_gpmpc_ros.loop.sensing import Grid, Pose, Scan
from sampling_gpmpc_ros.loop.speed_target import speed_target, steering_of
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan, at_speed
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.problem import Problem, traits_of
from sampling_gpmpc_ros.mpc.system_model import load_model, system_section, write_lessons
from sampling_gpmpc_ros.settings.schema import Settings

_SLOWEST_TURNING = 0.2
"""Below this speed the yaw rate says nothing about the steering [m/s]."""
_PAPER_SCENARIOS = ("overtake", "overtake_stop", "pendulum")
"""Without `delay` or `learn` they sample as the paper does: the exact GP, from an exact state."""


def with_model_file(problem: Problem, path: str) -> Problem:
    """`problem` with the model file at `path`, or as it is if `path` is empty."""
    return load_model(problem, path) if path else problem


class Driver:
    """Call `prepare` and `feedback` once a step each. Times are in seconds.

    `skip`, `stop`, `retune` and every `set_` method are quick and may be called while `prepare`
    runs in another thread. `reset` and `feedback` may not.

    Attributes:
        is_car: whether the state is (x, y, yaw, v). The input is then (steer, accel), or a twist.
    """

    is_car = False

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        self._problem = problem
        self._autosave = Autosave(Path(settings.learned_model)) if settings.learned_model else None
        if self._autosave:
            weakref.finalize(self, self._autosave.flush)  # also runs when the program ends
        self._reference: Reference | None = None
        self._started = False
        self.controller = self._make_controller(settings)
        self._now = self._stamp = 0.0  # of the last command, and of the last measurement
        self._sent = self._held(self.controller.idle_input, settings.delay)
        self._measured = np.zeros(0)
        self._state: Array | None = None  # when the last command acts
        self._target = math.nan  # the last command's speed
        self._saved: tuple[object, Snapshot] | None = None
        self._system: tuple[Controller, Section] | None = None
        self._ages = deque([0.0], maxlen=HISTORY_STEPS)  # of the recent steps' measurements
        self._feedback_time = -math.inf
        self._is_coasting = False  # `stop` has predicted `_state` since the last measurement

    @property
    def plan(self) -> Plan | None:
        """The latest prediction. Its states begin with the scenario's, in the measured frame."""
        return self.controller.plan

    @property
    def save_error(self) -> str:
        """Why the latest writing of `learned_model` failed; empty if it did not."""
        return self._autosave.error if self._autosave else ""

    def reset(self, state: Array, now: float = 0.0, applied: Array | None = None) -> None:
        """Forget the plan and start from `state`, with the input `applied` acting.

        After `stop`, the states that are not measured continue from their prediction.
        """
        self.controller.reset(state, applied, self._state if self._is_coasting else None)
        self._is_coasting, self._feedback_time = False, -math.inf
        self._sent = self._held(self.controller.last_input, self._sent.delay)
        self._now, self._stamp = now - self._problem.dt, now
        self._state, self._measured = self.controller.estimated, np.zeros(0)
        self._started, self._target = True, math.nan

    def take_over(self, state: Array, now: float, yaw_rate: float = 0.0) -> None:
        """`reset`, after another has driven. A moving car's `yaw_rate` shows its steering."""
        applied = None
        if self.is_car:
            steer = self._sent.last[0]
            if abs(state[3]) > _SLOWEST_TURNING:
                steer = steering_of(state[3], yaw_rate, self.settings)
            applied = np.array([steer, 0.0])
        self.reset(state, now, applied)

    def prepare(self) -> None:
        """The preparation phase of the next step."""
        self.controller.prepare()
        self._keep()

    def feedback(
        self, state: Array, now: float | None = None, age: float = 0.0, applied: Array | None = None
    ) -> Command:
        """The command for a `state` measured `age` before `now` (default: one dt on).

        `applied` is the input (nu,) that acted since the last step, if it was not the command.
        """
        controller, measured = self.controller, self.controller.checked(state)
        applied = None if applied is None else controller.check_applied(applied)
        if not self._started:
            self.reset(measured, now or 0.0, applied)
        self._feedback_time = now = self._time_of(now)
        if applied is not None:
            self._record_applied(applied, now, self._sent.delay)
        if not (self._repeated(measured, now - age) or self._is_outdated(now, age)):
            acted = self._sent.pieces(self._stamp, now - age) if controller.estimates_state else []
            controller.estimate(measured, acted)
            self._measured, self._stamp = measured, now - age
        if now - self._stamp > max(self._ages) + NEGLIGIBLE_LAG * self._problem.dt:
            controller.discard_preparation()
        self._ages.append(max(now - self._stamp, 0.0))
        self._is_coasting = False
        self._state = state = self._predicted(now)
        command = self.controller.judged(self.controller.respond(state))
        return self._send(now, self._review(state, command))

    def skip(self, now: float | None = None) -> Command:
        """A step without a solve, when the preparation is late: the last plan's next input."""
        if not self.is_car:
            self._advance_state(self._sent.last)
        return self._send(now, self.controller.skip("the preparation overran its period"))

    def stop(self, reason: str, now: float | None = None, last: bool = False) -> Command:
        """The command for one step without a state, or the `last` one of all.

        A vehicle brakes. Another system continues its last valid plan, and then gets the terminal
        input. Its `last` command is the terminal input at once, since that one is held.
        """
        controller = self.controller
        if self.is_car:
            command = controller.idle_input
            if self._state is not None:
                command = self._stopping_input(self._state)
                self._advance_state(command)
        else:
            self._advance_state(self._sent.last)
            self._is_coasting = not last
            if last and self._state is not None:
                command = self._stopping_input(self._state)
            else:
                command = controller.skip(reason).input
        sent = self._send(now, Command(command, Outcome.STOPPING, reason))
        return dataclasses.replace(sent, speed=0.0) if last and self.is_car else sent

    def close(self) -> None:
        """Save what was learned, if `learned_model` is set, and end any thread."""
        if self._autosave:
            self._keep()
            self._autosave.flush()

    def outside_data(self) -> str:
        """Says how the latest state and input leave the model's domain; empty if they do not."""
        if self._state is None:
            return ""
        return self.controller.model.outside_domain(self._state, self._sent.last)

    def learned(self) -> dict[str, tuple[float, float]]:
        """The posterior's mean and standard deviation of each quantity that has a name.

        Those are the unknowns and, with `learn`, the outputs of g at the latest state and input.
        """
        named, model = self.controller.learned(), self.controller.model
        if self.settings.learn and model.gp and self._state is not None:
            z, gp = model.gp_input(self._state, self._sent.last), model.gp
            pairs = zip(gp.mean(z).tolist(), gp.std(z).tolist(), strict=True)
            named.update({f"g[{output}]": pair for output, pair in enumerate(pairs)})
        return named

    def slippery_places(self) -> list[tuple[Array, float]]:
        """Where a road car has slid: a trail (P, 2), and the friction that it now expects there."""
        return []

    def set_reference(self, times: Array, values: Array) -> None:
        """The problem's parameters are `values` (T, np) at `times` (T,), on the clock of `now`.

        They are interpolated, and held before and after. On InputError the reference in use stays.
        """
        if self.is_car:
            raise InputError(f"reference: scenario {self.settings.scenario} follows none")
        self._reference = Reference(self._problem, times, values)

    def set_path(self, points: Array) -> None:
        """Follow `points` (P, 2) from now on. On InputError the path in use stays.

        With a yaw for each, (P, 3), those give the direction of travel and the final heading.
        """
        raise InputError(f"path: scenario {self.settings.scenario} follows no path")

    def go_to(self, points: Array) -> None:
        """`set_path`, for a path that ends at its last pose even if that is its first."""
        self.set_path(points)

    def forget_scans(self) -> None:
        """Drop what earlier scans have shown. Safe in any thread."""

    def set_obstacles(self, obstacles: Obstacles) -> None:
        """Avoid these, besides those of the `obstacles` parameter."""
        raise InputError(f"obstacles: scenario {self.settings.scenario} has none")

    def set_scan(self, scan: Scan) -> None:
        """Keep clear of what `scan` shows. From the first scan on, silence stops the car."""
        raise InputError(f"scan: scenario {self.settings.scenario} takes none")

    def set_map(self, grid: Grid) -> None:
        """Keep clear of the occupied cells of `grid`, which replaces the last one."""
        raise InputError(f"map: scenario {self.settings.scenario} takes none")

    def set_frame(self, subject: str, pose: Pose) -> None:
        """Say where the frame of the "path" or of the "map" now lies in that of the state."""
        raise InputError(f"{subject}: scenario {self.settings.scenario} takes none")

    def retune(self, settings: Settings) -> None:
        """Take the live parameters but `model` from `settings`, all or (InputError) none."""
        settings.check_time_limits(self._problem.dt)
        self.controller.retune(margin=settings.margin, slack_penalty=settings.slack_penalty)
        self.settings = settings

    def check_model(self, settings: Settings) -> None:
        """Raise InputError unless `settings.model` can be read and fits. Nothing changes."""
        with_model_file(self._problem, settings.model)

    def load_model(self, settings: Settings) -> Callable[[], None]:
        """Build all that `settings.model` needs: slow, and safe in any thread.

        Returns the quick call that swaps it in, to be made just before a `prepare`.
        """
        successor = self._make_controller(settings)

        def swap() -> None:
            successor.take_over(self.controller)
            self.controller = successor

        return swap

    def _make_controller(self, settings: Settings) -> Controller:
        problem = with_model_file(self._problem, settings.model)
        ignores_age = settings.scenario in _PAPER_SCENARIOS and not (
            settings.delay or settings.learn
        )
        get_timeline = None if ignores_age else self._delayed
        return Controller(problem, settings, self._schedule, get_timeline)

    def _held(self, acting: Array, delay: float) -> SentCommands:
        piece = Piece(self._problem.dt, acting, self.controller.parameters[0])
        return SentCommands(
            piece.duration, delay, piece, self._problem.equations.duration is not None
        )

    def _time_of(self, now: float | None) -> float:
        return self._now + self._problem.dt if now is None else now

    def _repeated(self, measured: Array, stamp: float) -> bool:
        """Whether this measurement is the last one again."""
        soon = abs(stamp - self._stamp) < SHORTEST_PIECE * self._problem.dt
        return soon and np.array_equal(measured, self._measured, equal_nan=True)

    def _is_outdated(self, now: float, age: float) -> bool:
        """Whether a later step has brought a measurement that is no newer than the last one."""
        tolerance = SHORTEST_PIECE * self._problem.dt
        is_later_step = len(self._measured) > 0 and now > self._now + tolerance
        return is_later_step and now - age < self._stamp + tolerance

    def _record_applied(self, applied: Array, now: float, delay: float) -> None:
        """Replace the commands that took effect, `delay` after sending, since the last step."""
        self._sent.replace_inputs(self._now - delay, now - delay if delay else math.inf, applied)
        if not delay:
            self.controller.replace_last_input(applied)

    def _advance_state(self, input: Array) -> None:
        """Predict `_state` over a step of `input`. It becomes None if that is not finite."""
        if self._state is not None:
            predicted = self.controller.model.rolled(self._state, [self.controller.piece(input)])
            self._state = predicted if np.isfinite(predicted).all() else None

    def _predicted(self, now: float) -> Array:
        """The state when a command that is sent `now` begins to act."""
        pieces = self._sent.pieces(self._stamp, now + self._sent.delay)
        return self.controller.rolled(self.controller.estimated, pieces)

    def _delayed(self) -> Timeline:
        """Return the inputs until the next plan starts, for the oldest of the recent ages."""
        if not self._started:
            return Timeline()
        sent, stamp = self._sent, self._stamp
        if not traits_of(self._problem).stepwise:
            return Timeline((), sent.pieces(stamp, max(stamp, self._now) + sent.delay))
        now = self._feedback_time if self._feedback_time > self._now else self._time_of(None)
        next_stamp = max(now - max(self._ages), stamp)
        return Timeline(sent.pieces(stamp, next_stamp), sent.pieces(next_stamp, now + sent.delay))

    def _snapshot(self) -> Snapshot:
        """A call that saves the model as it is now, from any thread and at any later time."""
        key, lessons = self.controller.sound_lessons()
        if self._saved is None or self._saved[0] is not key:
            system = self._get_system_section()
            self._saved = key, lambda path: write_lessons(path, lessons(), system)
        return self._saved[1]

    def _get_system_section(self) -> Section:
        """Return that of the model in use, whose file may hold fitted noise."""
        if self._system is None or self._system[0] is not self.controller:
            self._system = self.controller, system_section(self.controller.model.problem)
        return self._system[1]

    def _keep(self) -> None:
        """Hand the present model over to be written to `learned_model`."""
        if self._autosave:
            self._autosave.offer(self._snapshot())

    def _schedule(self, states: Array) -> Array:
        """p (H + 1, np) along the mean guess `states`, whose stage 0 is at `_plan_time`."""
        if reference := self._reference:
            return reference.at(
                self._plan_time + self._problem.dt * np.arange(len(states), dtype=float)
            )
        return np.tile(self._problem.parameter_values, (len(states), 1))

    @property
    def _plan_time(self) -> float:
        return self._now + self._problem.dt + self._sent.delay

    def _review(self, state: Array, command: Command) -> Command:
        """The task's last word on a command."""
        return command

    def _stopping_input(self, state: Array) -> Array:
        """The terminal input, with evasive inputs such as a car's steering held where they are."""
        command, held = self.controller.terminal_input(state), list(self._problem.evasive_inputs)
        command[held] = self._sent.last[held]
        return self.controller.reachable(command, self._sent.last)

    def _send(self, now: float | None, command: Command) -> Command:
        self._now = self._time_of(now)
        self._sent.add(self._now, self.controller.piece(command.input))
        if self.is_car:
            dt, speed = self._problem.dt, None if self._state is None else max(self._state[3], 0.0)
            lead = dt + self.settings.speed_lag
            self._target = speed_target(command, speed, self._target, lead, dt, self.settings)
            command = at_speed(command, self._target)
        return self.controller.sent(command, self._now + self._sent.delay)
