"""What the core's learner must know of cars: their limits, and what a step shows."""

import math
from collections.abc import Sequence

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.traits import Acting, Late, Terms
from sampling_gpmpc_ros.learning.trust import State
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import (
    FULL_STATE,
    HANDLING,
    POSE_ERRORS,
    UPSETS,
    WANDER,
)
from sampling_gpmpc_ros.vehicles.car.model.prior import (
    DRIVE,
    STEERING,
    TYRES,
    among,
    disturbance_prior,
    handling_prior,
)
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY
from sampling_gpmpc_ros.vehicles.traits import GroundTraits

_SLOWEST = 0.1
"""Slower driving teaches nothing: a Froude number v / √(gL)."""
_CORNERING = 3.0
"""A lateral acceleration that counts fully as cornering [m/s²]."""
_BEND, _BEND_TIME, _BEND_LENGTH = 0.1, 1.0, 5.0
"""A bend turns the car by this much [rad] in about this time [s] or this many wheelbases.

Less is the weaving that holds a straight line. It answers noise, and would teach wrong tyres.
"""
_WEAKEST_DRIVE = math.log(0.3)
"""A drive that gives less of what it is asked for is not obeying."""
_GRIP_TIME = 1.2
"""The variance of the tyres' saturation falls no faster than with this time constant [s].

It enters the motion far from linearly, and one bend can make a linearised filter falsely sure.
"""
_UNKNOWN_ACCEL = 5.0
"""The deviation of an acceleration that is not the commanded one [m/s²]."""
_TAIL = 4.5
"""In deviations."""
_WIDENING = 0.25
"""The share of the prior's variance that an alarm brings back."""
_WANDER_RANGE = 0.1, 2.0
"""The least and the most. A pose that does nothing but wander has √3."""
_CALIBRATION_TIME, _MAX_SURPRISE_VARIANCE, _MAX_CALIBRATION_SCORE = 30.0, 2.0, 3.5
"""The scale of the learner's `surprises` is averaged over this time [s], up to this variance, from
values that are clipped at this many deviations."""
_PASSING = WANDER.stop - HANDLING.stop
_SPEED = np.array(FULL_STATE) == "v"
_POSITION = np.isin(FULL_STATE, ("x", "y"))
_LAST_ACCEL = FULL_STATE.index("last_accel")
_DRIVE_LAG = Handling._fields.index("drive_lag")


class CarTraits(GroundTraits):
    """For the car of a model."""

    points = 24

    def __init__(self, model: CarModel) -> None:
        self.wheelbase = model.wheelbase
        self.prior = handling_prior(model.wheelbase, model.handling.steer_lag)
        _, least, most = disturbance_prior(model.wheelbase, model.dt)
        self.disturbances = dict(zip(UPSETS, zip(least, most, strict=True), strict=True))
        self.disturbances.update(dict.fromkeys(POSE_ERRORS, _WANDER_RANGE))
        # The drive has a lag and a lead of its own, which would hide the delay.
        self.late = Late(model.delay, np.array([1.0, 0.0]))
        self.stated_delay = model.delay
        self.slowest = _SLOWEST * math.sqrt(GRAVITY * model.wheelbase)

    def suspects(self, axis: int | None, numbers: Array) -> Array:
        """What can change at once, and would explain the surprise. Stiff tyres stay stiff."""
        names = TYRES + DRIVE + STEERING if axis is None else DRIVE if axis == 3 else TYRES
        shares = _WIDENING * among(names)
        if axis is not None:
            shares[1:3] *= min((numbers[1] / self.prior.mean[1]) ** 2, 1.0)
        return np.pad(shares, (0, _PASSING))

    def unseen(self, state: Array, numbers: Belief) -> Array:
        """Slip angles are of the size that cornering gives, and nothing at rest."""
        lateral = min(state[3] ** 2 / self.wheelbase, _CORNERING)
        drift = (lateral * (numbers.mean[1] + 2 * numbers.std[1])) ** 2
        return np.append(np.zeros(len(state) - 2), [drift, drift])

    def doubted(self, state: Array) -> Array:
        """A standing car stands in every sample."""
        return 1.0 - _SPEED * (state[3] <= self.slowest)

    def admit(self, before: Belief, after: Belief, free: Array, duration: float) -> None:
        """See `Traits.admit`."""
        least = before.covariance[0, 0] * math.exp(-duration / _GRIP_TIME)
        after.covariance[0, 0] = max(after.covariance[0, 0], least)
        mean, prior = after.mean, self.prior
        bounded = mean[HANDLING].clip(prior.lower, prior.upper)
        mean[HANDLING] = np.where(free[HANDLING], bounded, mean[HANDLING])
        mean[0] = max(mean[0], 0.0) if free[0] else mean[0]  # below, saturation has no slope
        mean[2] = max(mean[2], min(prior.lower[1] - mean[1], 0.0))  # the front tyres' slip
        mean[WANDER.stop + 3] = max(mean[WANDER.stop + 3], 0.0)  # the speed


class Appraiser:
    """Gives the `Terms` of each step of a car, in order."""

    def __init__(self, traits: CarTraits) -> None:
        self._traits, self._prior = traits, traits.prior
        self._turned = 0.0  # over about the last `_BEND_TIME` [rad]
        self._surprise_variances = np.ones(4)

    def terms(
        self,
        learner: Learner,
        pieces: Sequence[Piece],
        speed: float,
        teach: bool,
        acting: Acting | None = None,
    ) -> Terms:
        """For the step from `learner`'s state to the measured `speed`, which may be NaN."""
        traits, prior, duration = self._traits, self._prior, sum(each.duration for each in pieces)
        *_, before, _, _, _, front, rear = learner.state.tolist()
        moving = before > traits.slowest and not speed <= traits.slowest
        obeyed = moving and all(piece.obeyed for piece in pieces)
        judged = teach * moving * np.array([1.0, 1.0, 1.0, obeyed])

        yaw_rate = before * (front - rear) / traits.wheelbase
        passed = duration * min(1 / _BEND_TIME, max(before, 0) / (_BEND_LENGTH * traits.wheelbase))
        self._turned = self._turned * math.exp(-passed) + yaw_rate * duration
        in_bend = abs(self._turned) > _BEND
        shown = in_bend or bool(learner.mismatch)
        teaches = judged[0] * (1 - prior.in_bends * (not shown))
        # Doubt grows only while it can be settled: a straight road says nothing of bends.
        cornering = in_bend * min(abs(before * yaw_rate) / _CORNERING, 1.0) ** 2
        ages = np.where(prior.in_bends, cornering, 1.0) * duration / prior.memory

        last = pieces[-1]
        car = Handling(*learner.known.belief.mean[HANDLING]).with_leads(*last.parameters[:2])
        ages[0] *= max(car.saturation, 1.0) ** 2  # a low grip changes by as large a share
        weak = (car.brake_gain if last.input[1] < 0 else car.accel_gain) < _WEAKEST_DRIVE
        # A gain is an exponential, so one that is hardly known may be far above its tangent.
        index = Handling._fields.index("brake_gain" if last.input[1] < 0 else "accel_gain")
        reach = _TAIL * math.sqrt(learner.known.belief.covariance[index, index])
        beyond = last.input[1] * math.exp(car[index]) * (math.expm1(reach) - reach) / _TAIL
        unknown = beyond if obeyed else _UNKNOWN_ACCEL
        slack = _SPEED * (unknown * duration) ** 2
        if acting and obeyed:
            delay = learner.lateness.delay if learner.lateness else traits.stated_delay
            speed_error = _compute_timing_error(learner, pieces, acting, delay)
            slack += (speed_error * (_SPEED + _POSITION * duration / 2)) ** 2
        # A pose that wanders is no slide, however far it happens to go.
        wander = learner.disturbances.measured.unknowns[WANDER][:2].mean()
        self._calibrate_surprises(learner, judged * duration)
        variances = self._surprise_variances * (1 + np.array([wander, wander, 0.0, 0.0]))
        return Terms(
            teaches=np.concatenate([teaches, judged, judged[[1, 0, 1, 2]]]),
            teaches_gp=bool(judged[0] and in_bend),
            judged=judged / np.sqrt(variances),
            ages=np.append(ages, np.zeros(_PASSING)),
            slack=slack,
            alarm="the car's speed hardly follows the commands" * bool(judged[3] and weak),
            acting=acting,
        )

    def _calibrate_surprises(self, learner: Learner, judged_durations: Array) -> None:
        """Rescale each axis so that `learner.surprises` has at most a normal fourth moment.

        That moving sum assumes white, normal innovations. With exact sensors they are mostly errors
        of the model, such as the steering's backlash, which persist for several steps and have
        heavy tails. The fourth moment reflects the tail that decides the rate of false alarms.
        """
        if learner.mismatch or learner.trust.state is not State.CALM:
            return
        squares = np.minimum(learner.surprises**2, _MAX_CALIBRATION_SCORE**2)
        factors = 1 + (squares**2 / 3 - 1) / 2 * judged_durations / _CALIBRATION_TIME
        self._surprise_variances = (self._surprise_variances * factors).clip(
            1.0, _MAX_SURPRISE_VARIANCE
        )


def _compute_timing_error(
    learner: Learner, pieces: Sequence[Piece], acting: Acting, delay: float
) -> float:
    """Return a bound on the step's speed error from the linearisation of `drive_lag` [m/s].

    The `pieces` are cut by the steering's `delay`, and the drive responds `drive_lag` later. The
    model adds that shift's whole effect, −drive_lag × Δaccel, when a piece begins. This is exact
    unless a measurement falls between the two onsets, as it does when `delay` is near a multiple of
    the period. The bound is the largest remainder within two deviations of the mean `drive_lag`.
    """
    belief, duration = learner.known.belief, sum(piece.duration for piece in pieces)
    lag_std = math.sqrt(max(belief.covariance[_DRIVE_LAG, _DRIVE_LAG], 0.0))
    lags = belief.mean[_DRIVE_LAG] + lag_std * np.array([-2.0, 2.0])
    exact_change = duration * acting.means(np.maximum(delay + lags, 0.0))[:, 1]
    linear_change = sum(piece.duration * piece.input[1] for piece in pieces)
    linear_change -= lags * (pieces[-1].input[1] - learner.state[_LAST_ACCEL])
    return float(np.abs(exact_change - linear_change).max())
