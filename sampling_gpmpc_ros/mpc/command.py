"""What the controller returns: a plan, and the command taken from it."""

import math
from dataclasses import dataclass
from enum import Enum

from sampling_gpmpc_ros.arrays import Array


class Outcome(str, Enum):
    """Where a command came from. The value is the text in statuses and in trajectory.csv."""

    OK = "ok"
    """A new plan that keeps every sample inside the constraints."""
    FALLBACK_PLAN = "fallback_plan"
    """No such plan now, so the next input of the last one."""
    TERMINAL_INPUT = "terminal_input"
    """No such plan now and none left to follow: the terminal or rest input. A car brakes."""
    RELAXED = "relaxed"
    """The state violates a constraint, or without a terminal input the best plan does."""
    BLOCKED = "blocked"
    """Slowing or waiting, because the way ahead is closed."""
    ARRIVED = "arrived"
    """Stopping or at rest at the goal."""
    STOPPING = "stopping"
    """Braking, because something that control needs is missing, such as the state or a path."""
    MISMATCH = "mismatch"
    """The system does not move as its samples do. A car eases off."""
    RISKY = "risky"
    """A new plan that keeps the plain samples inside, but not the `risk` that was asked."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Every sample's prediction.

    Attributes:
        states: x̂, (N, H + 1, nx). With a `risk`, the samples that decide it follow those N.
        inputs: û, (N, H, nu). The same for all samples unless there is a feedback gain.
        slack: the most that any sample reaches into a margin or beyond it; 0 if none does.
        margin: the smallest −h over samples, stages and the constraints that have a margin or are
            broken. Below 0, a sample breaks a constraint.
        constraint: the name of the constraint that gives `margin`.
        step: the largest change of a state or input in the last SQP iteration.
    """

    states: Array
    inputs: Array
    slack: float = 0.0
    margin: float = math.inf
    constraint: str = ""
    step: float = math.inf


@dataclass(frozen=True, eq=False)
class Command:
    """The input to apply now, (nu,): always finite and within its bounds.

    `reason` says why, for any outcome but OK. `slack` and `margin` are those of this step's
    solution (see `Plan`), and NaN if it has none. For a car, a `Driver` sets `speed`: the target
    for its own speed control [m/s]. For a robot it sets that and `yaw_rate` [rad/s], its input.
    """

    input: Array
    outcome: Outcome = Outcome.OK
    reason: str = ""
    slack: float = math.nan
    margin: float = math.nan
    speed: float = math.nan
    yaw_rate: float = math.nan


def at_speed(command: Command, speed: float) -> Command:
    """`command` with this target, without the inspection that `dataclasses.replace` does."""
    figures = (command.slack, command.margin, speed)
    return Command(command.input, command.outcome, command.reason, *figures)
