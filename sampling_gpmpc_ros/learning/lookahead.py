"""The covariance at a plan's first stage: after the delay, the measurement's age and any NaN.

The samples are drawn in the preparation phase, before the plan's measurement arrives. So the
covariance is that for the worst of the recent measurements. `Controller` prepares again if the
real one is worse.
"""

import sys
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask
from sampling_gpmpc_ros.learning.equations import Piece, split_into_steps
from sampling_gpmpc_ros.learning.inducing import covering
from sampling_gpmpc_ros.learning.kalman import Forecast
from sampling_gpmpc_ros.learning.knowledge import Knowledge
from sampling_gpmpc_ros.learning.learner import Learner

HISTORY_STEPS = 32
"""The next measurement is assumed to be as old and as incomplete as any of this many."""
NEGLIGIBLE_LAG = 0.1
"""A delay plus age, or an excess over the assumed age, below this many steps is ignored."""

_TRANSIENT_STEPS = 8
"""For this many steps after a start, the last covariance does not approximate the next."""
_NEGLIGIBLE_REST = 0.01
"""The GP's variance that the inducing points may omit, as a fraction of the one they hold."""


class Timeline(NamedTuple):
    """The inputs that act from the last learned measurement until the plan's first stage.

    Attributes:
        before_measurement: until the plan's measurement. Empty if that is the last learned one.
        after_measurement: from then on, over its age and the delay.
    """

    before_measurement: Sequence[Piece] = ()
    after_measurement: Sequence[Piece] = ()


class PlanStart(NamedTuple):
    """The belief that a plan's samples are drawn from.

    Attributes:
        known: its covariance is that of the errors of the plan's θ, first state and g.
        transition: ∂x⁺/∂x of the plan's first step, (nx, nx).
        unknown_steps: how many steps the θ of `known` precedes that of the first stage.
    """

    known: Knowledge
    transition: Array
    unknown_steps: int


class Lookahead:
    """Predicts the belief of `learner` at the first stage of the next plan."""

    def __init__(self, learner: Learner) -> None:
        self._learner, self._kalman = learner, learner.filter.kalman
        self._no_slack = np.zeros(len(learner.state))
        self._missing: deque[Mask | None] = deque(maxlen=HISTORY_STEPS)
        self._assumed_missing = np.zeros(learner.equations.measurement_size, dtype=bool)
        self._has_lagged = False
        known = learner.known
        head = known.belief.marginal(np.arange(known.states.stop))
        self._prior_without_gp = Knowledge(head, known.numbers, known.states)

    def record_measurement(self, measured: Array) -> bool:
        """Record which entries of `measured` are NaN. Return whether one was assumed present."""
        missing = np.isnan(measured)
        self._missing.append(missing if missing.any() else None)
        is_worse = bool((missing & ~self._assumed_missing).any())
        if is_worse or self._assumed_missing.any():
            masks = [mask for mask in self._missing if mask is not None]
            self._assumed_missing = np.any([missing, *masks], axis=0)
        return is_worse

    def predict_start(self, timeline: Timeline, first_step: Piece) -> PlanStart:
        """Return the belief after `timeline`. `first_step` approximates the plan's first input."""
        learner, dt = self._learner, self._learner.equations.dt
        before, after = timeline
        if not learner.traits.stepwise:
            return PlanStart(self._predict_step(learner.known, after), learner.transition, 2)
        has_lag = sum(piece.duration for piece in after) > NEGLIGIBLE_LAG * dt
        self._has_lagged |= has_lag
        if not learner.filters and not self._has_lagged:  # the sampler keeps the exact GP
            return PlanStart(self._prior_without_gp, learner.transition, 2)
        is_stationary = (
            learner.steps_since_start >= _TRANSIENT_STEPS
            and not (has_lag or self._assumed_missing.any())
            and len(split_into_steps(before, dt)) == 1
        )
        if is_stationary:
            return PlanStart(learner.known, learner.transition, 2)
        return self.propagate(timeline, first_step)

    def propagate(self, timeline: Timeline, first_step: Piece) -> PlanStart:
        """Propagate the joint covariance step by step, so that every correlation is kept."""
        dt = self._learner.equations.dt
        with np.errstate(all="ignore"):
            known = self._anticipate_measurement(timeline.before_measurement)
            for pieces in split_into_steps(timeline.after_measurement, dt):
                known = self._predict_step(self._cover_gp_input(known, pieces[0]), pieces)
            transition = self._compute_forecast(known, [first_step]).slopes[:, known.states]
        return PlanStart(
            known, transition if np.isfinite(transition).all() else np.eye(len(transition)), 1
        )

    def _anticipate_measurement(self, pieces: Sequence[Piece]) -> Knowledge:
        """Return the belief after `pieces` and a measurement that equals its prediction.

        Only the state is updated, since the plan has the θ and the g of the preparation phase.
        """
        learner, known = self._learner, self._learner.known
        if not learner.filters:
            state = learner.rolled(learner.state, pieces)
            state = state if np.isfinite(state).all() else learner.state
            return known.with_entries(np.r_[known.states], state, self._no_slack)
        steps = split_into_steps(pieces, learner.equations.dt)
        if not steps:
            return known
        for step in steps[:-1]:
            known = self._predict_step(known, step)
        forecast = self._compute_forecast(known, steps[-1])
        expected, _ = self._kalman.measurement_model.linearise(
            forecast.mean[: known.states.stop], pieces[-1]
        )
        measured = np.where(self._assumed_missing, np.nan, expected)
        sensors = learner.disturbances.noise.sensors
        innovation = self._kalman.innovation(known, forecast, measured, sensors, pieces[-1])
        if not np.isfinite(forecast.rows.sum() + forecast.mean.sum() + innovation.loadings.sum()):
            return known
        free = np.zeros(len(forecast.mean))
        free[known.states] = 1.0
        return self._kalman.conditioned(self._kalman.predicted(known, forecast), innovation, free)

    def _cover_gp_input(self, known: Knowledge, piece: Piece) -> Knowledge:
        """Add an inducing point where `piece` starts, if the others omit much of g there.

        The filter treats the omitted part as white noise, although it is the same in each step.
        """
        if not known.basis:
            return known
        unknowns, covariance = known.belief.mean[known.numbers], known.belief.covariance
        z = self._kalman.dynamics.gp_input(known.state, unknowns, piece)
        _, _, features, omitted = known.residual(z)
        held = [
            row @ covariance[own, own] @ row
            for row, own in zip(features, known.outputs, strict=True)
        ]
        if not (omitted > _NEGLIGIBLE_REST * np.array(held)).any():
            return known
        return covering(known, z, sys.maxsize)

    def _predict_step(self, known: Knowledge, pieces: Sequence[Piece]) -> Knowledge:
        """Return the belief after `pieces`, or `known` if that is not finite."""
        if not pieces:
            return known
        forecast = self._compute_forecast(known, pieces)
        if not np.isfinite(forecast.rows.sum() + forecast.mean.sum()):
            return known
        return self._kalman.predicted(known, forecast)

    def _compute_forecast(self, known: Knowledge, pieces: Sequence[Piece]) -> Forecast:
        variances = self._learner.disturbances.levels.variances
        return self._kalman.forecast(known, pieces, variances, self._no_slack)
