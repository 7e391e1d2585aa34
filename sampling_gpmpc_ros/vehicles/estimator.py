"""What stands between a vehicle's odometry and the core's learner."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.traits import Acting, Terms
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY
from sampling_gpmpc_ros.vehicles.odometry import OdometryCheck

_LONGEST_CHECKED = 5.0
"""Measurements further apart than this say nothing of the odometry [s]."""
_YAW_JUMP = 0.5
"""A larger error of the yaw is a jump [rad]."""
_POSITION_JUMP = 0.5
"""So is one of the position above this share of the wheelbase plus the distance driven."""
_HOP = 3.0
"""A smaller one is a hop: this many times the usual error, and further than tyres can push."""
_COUNTS_AS = 2.5
"""The deviations that a hop counts as: no alarm, but a sign that the pose wanders."""
_USUAL_STEPS = 20.0
_SPINNING = 0.05
"""On the spot, the pose's noise counts as so many wheelbases more: skidding wheels walk."""

Appraisal = Callable[[Learner, Sequence[Piece], float, bool, Acting], Terms]
"""The terms of a step that ends at a measured speed, or NaN, may teach or not, and has this
command history."""


class Estimator:
    """Checks each measured (x, y, yaw, v), and hands it on with its terms.

    Args:
        noise: a first guess of the position's [m].
        in_gear: whether the model's speed counts in the gear's direction, and is never below 0.
    """

    def __init__(
        self, wheelbase: float, dt: float, noise: float, appraise: Appraisal, in_gear: bool
    ) -> None:
        self.odometry = OdometryCheck(wheelbase)
        self._dt, self._wheelbase, self._appraise, self._in_gear = dt, wheelbase, appraise, in_gear
        self._usual, self._hopped = 2 * noise**2, False  # a squared shift

    def measure(
        self,
        controller: Controller,
        before: Array,
        measured: Array,
        pieces: Sequence[Piece],
        acting: Acting,
        elapsed: float,
        gear: int,
    ) -> str:
        """Give `controller` what was `measured`, `elapsed` after `before`. Tells of a pose jump."""
        learner = controller.learner
        assert learner
        learner.learn()  # nothing is left, unless no preparation has run
        expected = controller.rolled(learner.state, pieces)
        turn = math.remainder(measured[2] - expected[2], math.tau)
        shift = math.dist(measured[:2], expected[:2])
        driven = max(gear * measured[3], abs(learner.state[3])) * max(elapsed, self._dt)
        jumped = shift > _POSITION_JUMP * (self._wheelbase + driven) or abs(turn) > _YAW_JUMP
        ignored = self.odometry.use_pose
        if 0 < elapsed < _LONGEST_CHECKED:
            noise = math.sqrt(learner.disturbances.measured.sensors[:2].mean())
            noise += _SPINNING * self._wheelbase * (not gear)
            self.odometry.note(before, measured, elapsed, noise, gear or 1)
        if pieces and not jumped and bool(ignored) == bool(self.odometry.use_pose):
            trusted = self.trusted(measured, gear, complete=False)
            terms = self._appraise(learner, pieces, trusted[3], not self.odometry.fault, acting)
            slack = terms.slack + self._hop(shift, turn, elapsed, len(expected))
            controller.estimate(trusted, pieces, terms._replace(slack=slack))
        else:
            start = np.append(self.trusted(measured, gear, complete=True), expected[4:])
            start[2] = expected[2] + turn
            controller.restart_estimate(start)
        if not jumped:
            return ""
        return f"the pose jumped by {shift:.2f} m and {math.degrees(abs(turn)):.0f}°"

    def _hop(self, shift: float, turn: float, elapsed: float, size: int) -> Array:
        """The variances (nx,) that make a lone hop of the pose no slide."""
        slack, far = np.zeros(size), max(_HOP**2 * self._usual, (GRAVITY * elapsed**2 / 2) ** 2)
        self._hopped = shift**2 > far and not self._hopped
        if self._hopped:
            slack[:3] = (np.array([shift, shift, turn]) / _COUNTS_AS) ** 2
        else:
            self._usual += (min(shift**2, far) - self._usual) / _USUAL_STEPS
        return slack

    def trusted(self, measured: Array, gear: int, complete: bool) -> Array:
        """`measured`, with the model's speed; NaN or the pose's if the odometry's is ignored."""
        speed = max(gear * measured[3], 0.0) if self._in_gear else measured[3]
        if self.odometry.use_pose:
            speed = max(self.odometry.pose_speed, 0.0) * (1 if self._in_gear else gear)
            speed = speed if complete else math.nan
        return np.append(measured[:3], speed)
