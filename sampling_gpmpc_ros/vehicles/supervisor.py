"""What cannot be in the QP. Each rule names itself in the outcome, so `ok` is the plan's input."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.navigation.stops import Stop
from sampling_gpmpc_ros.vehicles.chassis import Chassis

_LAST_ROLL = 5.0
"""Below this many times the creeping speed, a car whose speed plan is at rest is held."""
STALL_TIME = 0.5
"""A car that its plans keep standing for this long is blocked [s]."""
_STALL_SHARE = 0.2
"""A command that gives less of the planned speed than this in that time keeps it standing."""
_WARIER, _BOLDER, _SLOWEST = 0.7, 1.1, 0.15
"""Factors for each step; wheelbases a second."""


class Task(Protocol):
    """What the rules need of a step's targets."""

    @property
    def speed(self) -> Array:
        """The speed plan, (K,)."""

    @property
    def stop(self) -> Stop | None:
        """What slows the vehicle now, if anything but bends does."""

    @property
    def relaxed(self) -> str:
        """See `Corridor`."""

    @property
    def overrun(self) -> float:
        """How far into the margin of a stop even full braking reaches; or 0."""


class Brakes(Protocol):
    """Inputs that slow a vehicle."""

    def holding(self) -> Array:
        """A full stop, which then holds it."""

    def along(self, input: Array) -> Array:
        """Full braking on the course that `input` takes."""

    def sparing(self, input: Array, planned: Array | None) -> Array:
        """Likewise, where the course matters more. `planned` is the least violating input."""


class Assessment(NamedTuple):
    """What a kind of vehicle makes of a step.

    Attributes:
        speed: along its line, when the command will act [m/s].
        accel: what the command adds to that [m/s²].
        trouble: what is wrong with it that the learner does not report; empty if nothing.
        sliding: whether the tyres are at their limit.
    """

    speed: float
    accel: float
    brakes: Brakes
    trouble: str = ""
    sliding: bool = False


class Situation(NamedTuple):
    """What the rules go by.

    Attributes:
        newest: the first input of this step's plan, feasible or not; None without one.
        fault: why the vehicle must brake along its line; empty if it need not.
        mismatch: how it or its odometry differs from the model; empty if not.
        stalled: for how long the plans have kept it standing against the speed plan [s].
    """

    own: Assessment
    newest: Array | None
    guidance: Task
    body: Chassis
    fault: str
    mismatch: str
    stalled: float


def stalled(since: float, speed: float, accel: float, guidance: Task, body: Chassis) -> float:
    """`Situation.stalled`, one command of `accel` after `since`. A twitch does not end it."""
    wanted, dt = float(guidance.speed.max()), body.settings.period
    if (
        speed >= _LAST_ROLL * body.creep
        or wanted < _SLOWEST * body.wheelbase
        or not guidance.speed[1]
    ):
        return 0.0
    stalling = speed + accel * STALL_TIME < _STALL_SHARE * wanted
    return min(max(since + (dt if stalling else -dt), 0.0), 2 * STALL_TIME)


def cautious(before: float, speed: float, feasible: bool, guidance: Task, body: Chassis) -> float:
    """The speed to plan for, after a plan for that of `before`.

    Where the samples do not fit, it falls towards the car's own: a shorter plan spreads less.
    """
    if feasible:
        return before * _BOLDER if before < body.settings.max_speed else math.inf
    wanted = min(before, float(guidance.speed.max()))
    return max(_WARIER * wanted, speed, _SLOWEST * body.wheelbase)


def supervised(command: Command, now: Situation) -> Command:
    """`command` after the first rule that applies."""
    for rule in (_brake_on_fault, _hold_at_rest, _brake_for_stop, _brake_without_plan, *_REPORTS):
        if ruled := rule(command, now):
            return ruled
    return command


def _brake_on_fault(command: Command, now: Situation) -> Command | None:
    """The plan still steers along the line."""
    if not now.fault:
        return None
    return replace(_braked(command, now), outcome=Outcome.STOPPING, reason=now.fault)


def _hold_at_rest(command: Command, now: Situation) -> Command | None:
    """A plan would let the car creep."""
    body, stop = now.body, now.guidance.stop
    waiting = stop is not None or body.settings.max_speed == 0
    if not (
        waiting
        and now.own.speed < _LAST_ROLL * body.creep
        and now.guidance.speed[2:].max() < body.creep
    ):
        return None
    outcome, reason = (stop.outcome, stop.reason) if stop else (Outcome.STOPPING, "max_speed is 0")
    return replace(command, input=now.own.brakes.holding(), outcome=outcome, reason=reason)


def _brake_for_stop(command: Command, now: Situation) -> Command | None:
    """A stop line that even full braking overruns is not in the QP."""
    guidance, stop = now.guidance, now.guidance.stop
    if not (guidance.overrun and stop):
        return None
    outcome, reason = stop.outcome, stop.reason
    if guidance.overrun > now.body.settings.margin and now.own.speed > now.body.creep:
        outcome, reason = (
            Outcome.TERMINAL_INPUT,
            f"{reason}; too near to be sure of stopping in time",
        )
    return replace(_braked(command, now), outcome=outcome, reason=reason)


def _brake_without_plan(command: Command, now: Situation) -> Command | None:
    """The least violating plan steers.

    An earlier plan is none either, once the car slides or has left its samples. Nor is a risky one,
    since a vehicle may stop and wait.
    """
    outdated = command.outcome is Outcome.FALLBACK_PLAN and (now.mismatch or now.own.sliding)
    if outdated or command.outcome is Outcome.RISKY:
        steering = command.input if now.newest is None else now.newest
        command = replace(command, input=steering, outcome=Outcome.TERMINAL_INPUT)
    if command.outcome not in (Outcome.RELAXED, Outcome.TERMINAL_INPUT):
        return None
    braked = now.own.brakes.sparing(command.input, now.newest)
    return replace(command, input=braked, reason=_all_reasons(command, now))


def _report_fallback(command: Command, now: Situation) -> Command | None:
    if command.outcome is Outcome.OK:
        return None
    return replace(command, reason=_all_reasons(command, now))


def _report_mismatch(command: Command, now: Situation) -> Command | None:
    if not now.mismatch:
        return None
    return replace(command, outcome=Outcome.MISMATCH, reason=_all_reasons(command, now))


def _report_stop(command: Command, now: Situation) -> Command | None:
    """To slow for a cusp is to drive as planned, and a car that speeds up has not arrived."""
    stop = now.guidance.stop
    if not stop or stop.outcome is Outcome.STOPPING:
        return None
    if (
        stop.outcome is Outcome.ARRIVED
        and now.guidance.speed[2] > now.own.speed + _LAST_ROLL * now.body.creep
    ):
        return None
    return replace(command, outcome=stop.outcome, reason=stop.reason)


def _report_stall(command: Command, now: Situation) -> Command | None:
    if now.stalled <= STALL_TIME:
        return None
    return replace(command, outcome=Outcome.BLOCKED, reason="no room to move on within the margin")


def _report_relaxed(command: Command, now: Situation) -> Command | None:
    reason = now.guidance.relaxed
    return replace(command, outcome=Outcome.RELAXED, reason=reason) if reason else None


_REPORTS = (_report_fallback, _report_mismatch, _report_stop, _report_stall, _report_relaxed)


def _braked(command: Command, now: Situation) -> Command:
    return replace(command, input=now.own.brakes.along(command.input))


def _all_reasons(command: Command, now: Situation) -> str:
    stop = now.guidance.stop
    return "; ".join(filter(None, (stop.reason if stop else "", now.mismatch, command.reason)))
