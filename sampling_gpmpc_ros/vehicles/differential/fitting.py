"""A robot's model from its logs, and against others. The learner is the one that it drives with."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.trust import State
from sampling_gpmpc_ros.loop.delay import SentCommands
from sampling_gpmpc_ros.vehicles.differential.model import Response, first_lessons, robot_equations
from sampling_gpmpc_ros.vehicles.differential.robot_file import RobotModel
from sampling_gpmpc_ros.vehicles.differential.traits import RobotTraits, named, terms
from sampling_gpmpc_ros.vehicles.steps import Stretch, driven_seconds, evenly
from sampling_gpmpc_ros.vehicles.validation import (
    BAND,
    FILTERED_STEPS,
    Validation,
    rmse,
    sampled,
    spread,
    starts_of,
)

SIZE = 0.2
"""Stands in for a wheelbase where logs are read [m]."""
_FIRST_DELAY = 0.05
_GAINS = [Response._fields.index(name) for name in ("speed_gain", "yaw_gain")]
_ALARM_LATENCY = 4
"""A mismatch is reported about this many steps after its onset."""
_EARLIER = 3.0
"""Commands from this long before a stretch may act in it [s]."""


class RobotFollower:
    """A `Follower` that may also `learn`.

    Attributes:
        seen: the forward, lateral and yaw error of each step so far, and their deviations.
    """

    def __init__(self, model: RobotModel, dt: float, learn: bool) -> None:
        self.learner = Learner(robot_equations(dt), model.lessons, RobotTraits(model.delay), learn)
        self.seen: list[tuple[Array, Array]] = []
        self._stated = model.delay

    @property
    def delay(self) -> float:
        """[s]"""
        return self.learner.lateness.delay if self.learner.lateness else self._stated

    def given(self, stretch: Stretch) -> Array:
        """See `Follower.given`."""
        return _commands(stretch, self.delay)

    def along(self, stretch: Stretch, inliers: Mask | None = None) -> Iterator[int]:
        """See `Follower.along`.

        With `inliers` (S,), only those steps teach, and all with equal weight: nothing is
        forgotten, no alarm widens the belief, and the delay is fixed.
        """
        learner, dt, (times, twists) = self.learner, stretch.dt, stretch.log.commands
        at = max(int(np.searchsorted(times, stretch.times[0] - _EARLIER)) - 1, 0)
        first = Piece(dt, twists[at], np.zeros(1))
        sent = SentCommands(dt, self.delay, first, True, stretch.log.commands.period)
        turning = stretch.motion[0, 2] / dt
        learner.restart(np.concatenate([stretch.states[0], [turning], twists[at]]), first)
        for step, measured in enumerate(stretch.states[1:]):
            yield step
            start, end = stretch.times[step : step + 2].tolist()
            while at < len(times) and times[at] < end:
                sent.add(float(times[at]), first._replace(input=twists[at]))
                at += 1
            acting = sent.acting(start, end)
            pieces = acting.pieces(self.delay)
            step_terms = terms(
                learner, pieces, measured[3], inliers is None or inliers[step], acting
            )
            if inliers is not None:
                step_terms = step_terms._replace(judged=0.0, ages=0.0, acting=None)
            learner.measure(measured, pieces, step_terms)
            assert learner.latest
            self.seen.append((learner.latest.errors[:3], learner.latest.spread[:3]))
            learner.learn()


class RobotFit(NamedTuple):
    """A model, and what it rests on.

    Attributes:
        estimates: the mean and standard deviation of the delay and the `Response`, by name.
        seconds: of driving that was filtered.
        mismatch_seconds: the part of that in which the robot did not follow the model, and which
            is left out.
    """

    model: RobotModel
    estimates: dict[str, tuple[float, float]]
    seconds: float
    mismatch_seconds: float


def fit_robot(stretches: Sequence[Stretch]) -> RobotFit:
    """Fit in two passes, each from the prior.

    The first learns as the controller does. It finds the delay and the steps with a mismatch, and
    tracks the gains. The second weights all other steps equally, so that the end of the log counts
    no more than the rest. The variance of the tracked gains is added to its result.
    """
    stretches, prior = evenly(stretches, FILTERED_STEPS), first_lessons()
    tracker = RobotFollower(RobotModel(prior, _FIRST_DELAY), stretches[0].dt, learn=True)
    inlier_masks, gain_variances = _track_gains(tracker, stretches)

    follower = RobotFollower(RobotModel(prior, tracker.delay), stretches[0].dt, learn=True)
    mismatch_seconds = 0.0
    for stretch, inliers in zip(stretches, inlier_masks, strict=True):
        list(follower.along(stretch, inliers))
        mismatch_seconds += stretch.dt * int((stretch.moving & ~inliers).sum())
    known = follower.learner.known
    covariance = known.belief.covariance.copy()
    covariance[_GAINS, _GAINS] += gain_variances
    known = known.believing(Belief(known.belief.mean, covariance))
    assert prior.gp
    model = RobotModel(follower.learner.filter.lessons(known, prior.gp.sqrt_beta), tracker.delay)
    estimates = named(tracker.learner, tracker.delay, known.belief)
    return RobotFit(model, estimates, driven_seconds(stretches), mismatch_seconds)


def _track_gains(tracker: RobotFollower, stretches: Sequence[Stretch]) -> tuple[list[Mask], Array]:
    """Return each stretch's steps without a mismatch, and the gains' variance over time, (2,)."""
    learner, inlier_masks, gains, weights = tracker.learner, [], [], []
    for stretch in stretches:
        inliers = np.ones(len(stretch.moving), bool)
        for step in tracker.along(stretch):
            if learner.mismatch or learner.trust.state is State.PAUSED:
                inliers[max(step - _ALARM_LATENCY, 0) : step + 1] = False
            if stretch.moving[step]:
                gains.append(learner.known.belief.mean[_GAINS])
                weights.append(1 / learner.known.belief.covariance[_GAINS, _GAINS])
        inlier_masks.append(inliers)
    deviations = np.array(gains) - np.average(gains, axis=0, weights=weights)
    return inlier_masks, np.average(deviations**2, axis=0, weights=weights)


def validate_robot(model: RobotModel, stretches: Sequence[Stretch], samples: int) -> Validation:
    """Roll the model out from moving steps, fed with the logged commands alone."""
    gp, dt = model.lessons.gp, stretches[0].dt
    assert gp
    follower = RobotFollower(model, dt, learn=False)
    found = sampled(follower, gp.sqrt_beta, stretches, samples)
    stretches = list({id(each.stretch): each.stretch for each in found}.values())
    follower.seen.clear()
    for stretch in stretches:
        list(follower.along(stretch))
    motion, nominal, commands = (
        np.vstack([part(each) for each in stretches])
        for part in (lambda each: each.motion, _obeyed, follower.given)
    )
    moving, (errors, deviations) = (
        np.concatenate([each.moving for each in stretches]),
        np.swapaxes(follower.seen, 0, 1),
    )
    lower, upper = gp.inputs.min(axis=0, initial=np.inf), gp.inputs.max(axis=0, initial=-np.inf)
    return Validation(
        "commanded twist",
        dt,
        (motion - nominal)[moving],
        (motion - nominal - errors)[moving],
        BAND * deviations[moving],
        float(((lower <= commands) & (commands <= upper)).all(axis=1)[moving].mean()),
        len(found),
        np.sqrt(np.mean([np.abs(each.offsets.mean(axis=0)) ** 2 for each in found], axis=0)),
        rmse(nominal, motion, starts_of(stretches)),
        *spread(found, _obeyed),
    )


def _commands(stretch: Stretch, delay: float) -> Array:
    """The mean twist that acts in each step, (S, 2)."""
    sent, starts = stretch.log.commands, stretch.times[:-1] - delay
    return np.column_stack([sent.held_mean(starts, stretch.dt, column) for column in range(2)])


def _obeyed(stretch: Stretch) -> Array:
    """The steps (S, 3) of a robot that does at once what it is told."""
    distance, turn = stretch.dt * _commands(stretch, 0.0).T
    return np.column_stack([distance * np.cos(turn / 2), distance * np.sin(turn / 2), turn])
