"""How one measured step changes what is known, at given levels of noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.gp.compression import as_sparse
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Equations, Piece
from sampling_gpmpc_ros.learning.inducing import covering
from sampling_gpmpc_ros.learning.kalman import Forecast, Innovation, Kalman
from sampling_gpmpc_ros.learning.knowledge import Knowledge, Lessons
from sampling_gpmpc_ros.learning.sizes import find_observed_states, hidden_variances
from sampling_gpmpc_ros.learning.traits import Terms, Traits
from sampling_gpmpc_ros.learning.trust import OUTLIER

MOST_POINTS = 400
"""The most inducing points that are taken over from the GP to start from."""
MEMORY = 500
"""About how many measurements at one z the GP's posterior there rests on."""

WANDER = 0.02
"""The share of a sensor's variance by which its zero may move in a step."""

_INFLATION = 2.0
"""An inflated variance gives the measurement a deviation of this many times its error."""


class Noise(NamedTuple):
    """The variances of the sensors (ny,), of the unknowns (nθ,), and of negligible errors (ny,)."""

    sensors: Array
    unknowns: Array
    negligible: Array | float = 0.0


class Step(NamedTuple):
    """`measured` (ny,) at the end of `pieces`.

    Attributes:
        free: 1 for each unknown that it may change, and last for the GP, (nθ + 1,).
    """

    pieces: Sequence[Piece]
    measured: Array
    terms: Terms
    free: Array

    @property
    def duration(self) -> float:
        """[s]."""
        return sum(piece.duration for piece in self.pieces)


class Comparison(NamedTuple):
    """A step against the belief before it.

    Attributes:
        errors: on the system's axes, (ny,).
        spread: the deviation that the belief gives each.
        scores: the errors in those deviations; infinite after a state beyond all reason.
    """

    forecast: Forecast
    innovation: Innovation
    errors: Array
    spread: Array
    scores: Array

    @property
    def outlier(self) -> bool:
        """Whether the step is too far off to learn from."""
        return bool(np.abs(self.scores).max() > OUTLIER)


class Filter:
    """Gives one `Knowledge` from another, and keeps none. So a step can be taken again.

    Attributes:
        lasting: which unknowns last for ever, (nθ,).
        priors: the variance of each unknown, as declared.
        first: what is known before any step, from the `lessons`.
    """

    def __init__(self, equations: Equations, lessons: Lessons, traits: Traits) -> None:
        self.equations, self.kalman, self._traits = equations, Kalman(equations), traits
        self.lasting = np.isinf(self.kalman.lasts)
        self.priors = np.array([each.std**2 for each in equations.unknowns], dtype=float)
        self.measured = np.array(equations.measured, dtype=np.intp)
        self.first = self._joined(lessons)
        self._capacity = max(traits.points, self.first.points)

    def warm_up(self) -> None:
        """Compile what a step that teaches g needs."""
        _drift(np.eye(1), np.ones((1, 1)), np.ones(1))

    def compared(self, known: Knowledge, step: Step, noise: Noise) -> Comparison:
        """All that a quick estimate of the state needs."""
        slack = step.terms.slack + np.zeros(len(known.state))
        if self.kalman.measurement_model.is_selection:
            slack[self.measured] += WANDER * step.duration / self.equations.dt * noise.sensors
        forecast = self.kalman.forecast(known, step.pieces, noise.unknowns, slack)
        innovation = self.kalman.innovation(
            known, forecast, step.measured, noise.sensors, step.pieces[-1]
        )
        errors, covariance = (
            innovation.error,
            innovation.covariance + noise.negligible * np.eye(len(step.measured)),
        )
        if (axes := self._traits.axes(forecast.mean[known.states])) is not None:
            errors, covariance = axes @ errors, axes @ covariance @ axes.T
        spread = np.sqrt(np.diagonal(covariance))
        scores = errors / spread
        if not np.isfinite(forecast.rows.sum() + forecast.mean.sum() + scores.sum()):
            scores = np.full(len(scores), np.inf)
        return Comparison(forecast, innovation, errors, spread, scores)

    def after(
        self, known: Knowledge, step: Step, noise: Noise, seen: Comparison | None = None
    ) -> Knowledge:
        """What is known after `step`. An outlier gives the state, and teaches nothing."""
        seen = seen or self.compared(known, step, noise)
        if seen.outlier:
            predicted = self.kalman.predicted(known, seen.forecast)
            state = self.as_measured(known, seen.forecast.mean[known.states], step.measured)
            return self.placed(predicted, state, step.pieces[-1], noise, measured=step.measured)
        if learns_gp := known.basis is not None and bool(step.free[-1]):
            numbers = known.belief.mean[known.numbers]
            z = self.kalman.dynamics.gp_input(known.state, numbers, step.pieces[0])
            known = known.seeing(z)
            if (covered := covering(known, z, self._capacity, self._traits.local_gp)) is not known:
                known, seen = covered, self.compared(covered, step, noise)
        free = np.full(len(known.belief.mean), step.free[-1])
        free[known.numbers], free[known.states] = step.free[:-1], 1.0
        predicted = self.kalman.predicted(known, seen.forecast)
        known = self.kalman.conditioned(predicted, seen.innovation, free)
        self._traits.admit(predicted.belief, known.belief, free, step.duration)
        if learns_gp:
            _let_drift(known, z)
        ages = step.terms.ages * step.free[:-1] * self.lasting
        return self.widened(known, ages, 0.0) if ages.any() else known

    def started(
        self,
        known: Knowledge,
        state: Array,
        piece: Piece,
        noise: Noise,
        whole: bool,
        measured: Array | None = None,
        initial_std: Array | None = None,
    ) -> Knowledge:
        """As `placed`, and with nothing known of the unknowns that pass."""
        passing = np.flatnonzero(~self.lasting)
        known = known.with_entries(passing, self.equations.means[passing], noise.unknowns[passing])
        return self.placed(known, state, piece, noise, whole, measured, initial_std)

    def placed(
        self,
        known: Knowledge,
        state: Array,
        piece: Piece,
        noise: Noise,
        whole: bool = False,
        measured: Array | None = None,
        initial_std: Array | None = None,
    ) -> Knowledge:
        """At `state`, of which only the measured entries are to be relied on, unless `whole`.

        Args:
            measured: the measurement (ny,) that `as_measured` has put into `state`. A measurement
                function's is applied here.
            initial_std: the deviations (nx,) of the entries that no sensor gives directly.
        """
        numbers, model = known.belief.marginal(np.r_[known.numbers]), self.kalman.measurement_model
        if (variances := self._traits.unseen(state, numbers)) is not None:
            variances[self.measured] = noise.sensors
            return known.with_entries(np.r_[known.states], state, variances)
        guessed, variances = self.find_guessed_states(measured), np.zeros(len(state))
        if initial_std is not None:
            variances = initial_std**2
        elif guessed.any() and not whole:
            previous = np.nan_to_num(known.belief.std[known.states] ** 2, posinf=0)
            variances = np.maximum(self._unseen(known, state, piece, noise), previous)
        if model.is_selection:
            variances[self.measured] = np.where(
                guessed[self.measured], variances[self.measured], noise.sensors
            )
        known = known.with_entries(np.r_[known.states], state, variances)
        if model.is_selection or measured is None:
            return known
        return model.initialise_state(
            known, measured, noise.sensors, piece, initial_std is not None
        )

    def find_guessed_states(self, measured: Array | None) -> Mask:
        """Return which states (nx,) no entry of `measured` gives directly. None has no NaN."""
        guessed = np.ones(self.equations.state.numel(), dtype=bool)
        if self.kalman.measurement_model.is_selection:
            guessed[self.measured] = False if measured is None else np.isnan(measured)
        return guessed

    def compute_inflation(
        self, known: Knowledge, step: Step, noise: Noise, seen: Comparison, rows: Mask, states: Mask
    ) -> Array:
        """Return the variances (nx,) to add to `states`, so that they explain the errors `rows`."""
        transition = seen.forecast.slopes[:, known.states]
        jacobian = seen.innovation.jacobian[rows, known.states]
        variances = self._unseen(known, known.state, step.pieces[0], noise)
        variances *= states & find_observed_states(transition, jacobian)
        explained = (jacobian @ transition) ** 2 @ variances
        scales = (_INFLATION * seen.errors[rows][explained > 0]) ** 2 / explained[explained > 0]
        return np.nan_to_num(variances * scales.max(initial=0.0), posinf=0)

    def widened(self, known: Knowledge, numbers: Array, gp: float) -> Knowledge:
        """With these shares of the prior's variance brought back."""
        size = len(known.belief.mean)
        prior, share = np.ones(size), np.full(size, gp)
        prior[known.numbers], share[known.numbers], share[known.states] = self.priors, numbers, 0.0
        return known.believing(known.belief.widened(prior, share))

    def as_measured(self, known: Knowledge, expected: Array, measured: Array) -> Array:
        """The state (nx,) that is `measured` where a sensor gives it, and else `expected`."""
        state = np.where(np.isfinite(expected), expected, known.state)
        if not self.kalman.measurement_model.is_selection:
            return state
        measured = self.equations.unwrapped(measured, state)
        state[self.measured] = np.where(np.isnan(measured), state[self.measured], measured)
        return state

    def lessons(self, known: Knowledge, sqrt_beta: Array) -> Lessons:
        """The part of `known` that lasts."""
        rows = np.flatnonzero(self.lasting)
        names = tuple(self.equations.unknowns[row].name for row in rows.tolist())
        if not known.basis:
            return Lessons(names, known.belief.marginal(rows), None)
        cross = known.belief.covariance[rows, known.states.stop :]
        shaped = cross.reshape(len(rows), len(known.outputs), known.points)
        return Lessons(names, known.belief.marginal(rows), known.gp(sqrt_beta), shaped)

    def _joined(self, lessons: Lessons) -> Knowledge:
        """Given the numbers, the outputs of g are taken to be independent."""
        count, rows = len(self.priors), np.flatnonzero(self.lasting)
        head = count + self.equations.state.numel()
        gp = None if lessons.gp is None else as_sparse(lessons.gp, MOST_POINTS)
        mean = np.concatenate([self.equations.means, np.zeros(head - count)])
        mean = np.append(mean, gp.means if gp else [])
        covariance = np.diag(np.pad(self.priors, (0, len(mean) - count)))
        mean[rows], covariance[np.ix_(rows, rows)] = (
            lessons.numbers.mean,
            lessons.numbers.covariance,
        )
        places = slice(0, count), slice(count, head)
        if gp is None:
            return Knowledge(Belief(mean, covariance), *places)
        if lessons.cross is not None and gp is lessons.gp and lessons.cross.size:
            cross, std = lessons.cross.reshape(len(rows), -1), lessons.numbers.std
            covariance[rows, head:], covariance[head:, rows] = cross, cross.T
            unit = np.where(std > 0, std, 1.0)[:, None]
            inverse = np.linalg.pinv(lessons.numbers.covariance / unit / unit.T, hermitian=True)
            covariance[head:, head:] = (cross / unit).T @ inverse @ (cross / unit)
        known = Knowledge(Belief(mean, covariance), *places, gp.basis, np.array(gp.domain))
        for own, block in zip(known.outputs, gp.covariances, strict=True):
            covariance[own, own] = block
        return known

    def _unseen(self, known: Knowledge, state: Array, piece: Piece, noise: Noise) -> Array:
        numbers = known.belief.mean[known.numbers]
        residual = np.zeros(self.equations.residual_map.shape[1])
        whole = piece._replace(duration=self.equations.dt)
        _, slopes, mapped, _ = self.kalman.dynamics.expand(state, numbers, whole, residual)
        pushes = [
            slopes[:, known.numbers] * 2.5 * np.sqrt(noise.unknowns),
            slopes[:, known.states.stop :] * self.equations.input_sizes,
        ]
        if known.basis:
            pushes.append(2.5 * mapped * known.basis.amplitudes)
        return hidden_variances(slopes[:, known.states], np.hstack(pushes))


def add_state_variances(known: Knowledge, variances: Array) -> Knowledge:
    """Return `known` with independent errors of these `variances` (nx,) added to the state."""
    covariance = known.belief.covariance.copy()
    covariance[known.states, known.states] += np.diag(variances)
    return known.believing(Belief(known.belief.mean, covariance))


def _let_drift(known: Knowledge, z: Array) -> None:
    """Forget a little of g at `z`, in place. The weights' covariance stays below the prior's I."""
    assert known.basis
    given = known.basis.hyperparameters
    drifts = given.noise_variances / given.signal_variances / MEMORY**2
    _drift(known.belief.covariance, known.residual(z)[2], drifts)


@kernel
def _drift(covariance: Array, features: Array, drifts: Array) -> None:
    outputs, points = features.shape
    for o in range(outputs):
        start, direction = len(covariance) - (outputs - o) * points, features[o].copy()
        for m, k in np.ndindex(points, points):
            direction[m] -= covariance[start + m, start + k] * features[o, k]
        explained = (features[o] * direction).sum()
        if explained > 2 * drifts[o] > 0:
            for m, k in np.ndindex(points, points):
                covariance[start + m, start + k] += (direction[m] * direction[k]) * (
                    drifts[o] / explained**2
                )
