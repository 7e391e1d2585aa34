"""What the core's learner must know of robots: their limits, and what a step shows."""

import math
from collections.abc import Sequence

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.traits import Acting, Late, Terms
from sampling_gpmpc_ros.vehicles.differential.model import (
    LEVER,
    LOWER,
    NUMBERS,
    UPPER,
    UPSETS,
    Response,
    seconds,
)
from sampling_gpmpc_ros.vehicles.traits import GroundTraits

_SLOWEST = 0.03
"""Slower wheels teach nothing [m/s]. The logs' `ROBOT_LEAST_SPEED` matches it."""
_MEMORY = 300.0
"""After this much driving, the floor and the load may be any other [s]."""
_NEGLIGIBLE = np.array([0.003, 0.003, 0.005, 0.03, 0.0, 0.0, 0.0])
"""So much drift of each state in a second is no surprise, however slowly it moves."""
_UNSEEN_TURNING = 0.5
"""The deviation of the yaw rate at a start, for each m/s."""


class RobotTraits(GroundTraits):
    """For a robot whose commands are stated to act after `delay` seconds."""

    noun, points, revised = "robot", 12, 30

    def __init__(self, delay: float) -> None:
        self.disturbances = {name: row[1:3] for name, row in UPSETS.items()}
        self.late = Late(delay, np.ones(2))

    def unseen(self, state: Array, numbers: Belief) -> Array:
        """See `Traits.unseen`."""
        return np.eye(len(state))[4] * (_UNSEEN_TURNING * _wheels(state[3:5])) ** 2

    def doubted(self, state: Array) -> Array:
        """A standing robot stands in every sample."""
        return np.where(np.arange(len(state)) < 3, 1.0, _wheels(state[3:5]) > _SLOWEST)

    def admit(self, before: Belief, after: Belief, free: Array, duration: float) -> None:
        """See `Traits.admit`."""
        after.mean[NUMBERS] = after.mean[NUMBERS].clip(LOWER, UPPER)


def terms(
    learner: Learner, pieces: Sequence[Piece], speed: float, teach: bool, acting: Acting
) -> Terms:
    """The `Appraisal` of a step. A robot that is asked for nothing and stands shows nothing."""
    fastest = max(_wheels(learner.state[3:5]), *(_wheels(each.input) for each in pieces))
    shown = float(teach and fastest > _SLOWEST)
    duration = sum(each.duration for each in pieces)
    slack = _NEGLIGIBLE**2 * duration
    # One that is pushed or carried must not go on believing that it stands.
    slack[3:5] += (1 - shown) * (_SLOWEST * np.array([1.0, 1 / LEVER])) ** 2
    return Terms(shown, bool(shown), shown, duration / _MEMORY, slack, acting=acting)


def named(
    learner: Learner, delay: float, belief: Belief | None = None
) -> dict[str, tuple[float, float]]:
    """The mean and deviation of the `delay` and of the `Response`, with lags in seconds.

    `belief` defaults to the learner's latest.
    """
    belief, lateness = belief or learner.known.belief, learner.lateness
    found = dict(
        zip(
            Response._fields,
            zip(belief.mean.tolist(), belief.std.tolist(), strict=True),
            strict=False,
        )
    )
    for name in ("speed_lag", "yaw_lag"):
        found[name] = (lag := seconds(found[name][0]), lag * found[name][1])
    return {"delay": (delay, lateness.std if lateness else 0.0), **found}


def _wheels(twist: Array) -> float:
    return math.hypot(twist[0], LEVER * twist[1])
