"""The noise of a system, as it is measured while the system runs."""

import copy
from dataclasses import replace

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Equations, Piece
from sampling_gpmpc_ros.learning.filter import Comparison, Filter, Noise, Step
from sampling_gpmpc_ros.learning.kalman import Forecast
from sampling_gpmpc_ros.learning.knowledge import Knowledge
from sampling_gpmpc_ros.learning.levels import Levels
from sampling_gpmpc_ros.learning.response import Response
from sampling_gpmpc_ros.learning.sensors import SensorMeter
from sampling_gpmpc_ros.learning.sizes import least_noticed
from sampling_gpmpc_ros.learning.traits import Traits
from sampling_gpmpc_ros.learning.unknown import Unknown

_LASTS = 50
"""A disturbance that nobody declared lasts this many steps."""
_FIRST_SHARES = 0.5, 0.05
"""At first it is this share of all that is unknown of a step; the second beside a declared one."""
_DOUBT = 0.7, 2.0
"""Of the logarithm of a variance that is stated, and of one that is guessed."""
_TOO_NARROW = 2.0
"""One that is over this many times the GP's s shows that s is too small."""


def with_disturbances(equations: Equations, lasting: bool) -> Equations:
    """With white noise on each state and, if `lasting`, a disturbance on each state and on g.

    Without those on g, a gust would differ a little from anything that the GP can stand for, and
    the filter would take that for evidence about g.
    """
    states = [str(symbol) for symbol in equations.state.elements()]
    outputs = [f"g[{output}]" for output in range(equations.residual_map.shape[1])]
    noise, on_states, on_g = (
        ca.vertcat(ca.SX(0, 1), *(ca.SX.sym(f"{name} {kind}") for name in names))
        for names, kind in ((states, "noise"), (states, "gust"), (outputs, "gust"))
    )
    push, added = noise, Unknown(noise, 0.0, 0.0, 0.0).entries()
    if lasting:
        push = noise + on_states
        added += Unknown(ca.vertcat(on_states, on_g), 0.0, 0.0, _LASTS * equations.dt).entries()
    known = equations.pushed(push) if equations.pushed else equations.known_dynamics + push
    if lasting:
        known += equations.residual_map @ on_g
    return replace(equations, known_dynamics=known, unknowns=(*equations.unknowns, *added))


def with_process_noise(equations: Equations, loadings: Array) -> Equations:
    """Add white noise L ξ to g and to the state, for the `loadings` L of shape (ng + nx, r)."""
    output_count = equations.residual_map.shape[1]
    standard = ca.SX.sym("fitted noise", loadings.shape[1])
    noise = ca.sparsify(ca.DM(loadings)) @ standard
    fraction = 1.0 if equations.duration is None else equations.duration / equations.dt
    term = equations.residual_map @ noise[:output_count] + fraction * noise[output_count:]
    pushed = equations.pushed
    return replace(
        equations,
        known_dynamics=equations.known_dynamics + term,
        pushed=(lambda push: pushed(push) + term) if pushed else None,
        unknowns=(*equations.unknowns, *Unknown(standard, 0.0, 1.0, 0.0).entries()),
    )


class Disturbances:
    """The levels of the sensors' noise, and of the unknowns whose size is measured.

    Those are the `Traits.disturbances`, or all unknowns after the first `declared`, which are
    those of `with_disturbances`.
    """

    def __init__(self, filter: Filter, declared: int, traits: Traits) -> None:
        equations, self._filter, count = filter.equations, filter, len(filter.priors)
        self._added = np.arange(declared, count)
        _, self._on_states, self._on_g = np.split(
            self._added, equations.state.numel() * np.r_[1, 2]
        )
        lasts = filter.kalman.lasts[:declared]
        self._first_share = _FIRST_SHARES[bool((np.isfinite(lasts) & (lasts > 0)).any())]
        self._range = np.array([np.zeros(count), np.full(count, np.inf)])
        for index, each in enumerate(equations.unknowns[:declared]):
            self._range[:, index] = np.square(traits.disturbances.get(each.name, (0.0, 0.0)))
        own, size = np.flatnonzero(self._range[1]), filter.first.states.stop
        doubt = np.where(own < declared, *_DOUBT)
        self.levels = Levels(
            filter.priors.copy(), own, doubt, size + equations.residual_map.shape[1]
        )
        self._passing = np.ix_(*2 * [np.r_[own, filter.first.states]])
        none, stated = np.zeros(equations.measurement_size), equations.sensor_noise
        self.sensors = SensorMeter(none if stated is None else stated**2, none)
        self._left_over, self._begun = none, False

    @property
    def noise(self) -> Noise:
        """What the filter goes by now."""
        return Noise(self.sensors.cautious, self.levels.variances, self.sensors.negligible)

    @property
    def measured(self) -> Noise:
        """The same without its caution."""
        return Noise(self.sensors.variances, self.levels.variances)

    def warm_up(self, passed: Response) -> None:
        """Compile all that `note` needs, on copies."""
        levels, sensors = copy.deepcopy((self.levels, self.sensors))
        idle = Response(*(np.zeros_like(each) for each in passed))
        levels.note(idle, 0 * sensors.variances, 0 * levels.variances)
        levels.caught_up(levels.variances)
        for _ in range(2):
            sensors.note_error(0 * sensors.variances)

    def restart(self, known: Knowledge, piece: Piece) -> None:
        """The next step starts from `known`, and does not follow the last."""
        self.sensors.interrupt()
        self.levels.interrupt(slice(None))
        self._left_over = 0 * self._left_over
        if len(self._added) and not self._begun:
            self._guess(known, piece._replace(duration=self._filter.equations.dt))
        self._begun = True

    def note(
        self, before: Knowledge, after: Knowledge, step: Step, seen: Comparison, passed: Response
    ) -> Knowledge:
        """Take a step between these two. Gives `after`, as uncertain as the new levels make it."""
        error, levels = seen.innovation.error, self.levels
        jacobian = seen.innovation.jacobian[:, before.states]
        expected, old = seen.forecast.mean[before.states], levels.variances
        self.sensors.note_error(np.where(np.isnan(step.measured), np.nan, error - self._left_over))
        self._left_over = error - jacobian @ (after.state - expected)
        if np.isfinite(seen.scores).all():
            counted = step.terms.teaches * self.sensors.ready * np.ones(len(old))
            levels.note(passed, seen.innovation.standard, counted)
        if seen.outlier:
            levels.interrupt(before.states)
            return after
        changes = np.abs(([expected, after.state] - before.state) @ jacobian.T)
        self.sensors.note_motion(changes.min(axis=0))
        if not self.sensors.ready:
            self._guess_levels(before, seen.forecast)
        self._bound(before, seen.forecast, jacobian)
        covariance, passing = after.belief.covariance.copy(), self._passing
        covariance[passing] += levels.caught_up(old)[passing]
        return after.believing(Belief(after.belief.mean, covariance))

    def beyond_prior(self, known: Knowledge, residual_map: Array) -> Array:
        """By what factor each s (ng,) must grow for g to explain the disturbances that last."""
        if known.basis is None or not len(self._on_g):
            return np.ones(0)
        gusts = known.belief.marginal(np.append(self._on_states, self._on_g))
        pushes = np.hstack([np.eye(len(residual_map)), residual_map])
        variances = ((pushes @ gusts.covariance) * pushes).sum(axis=1)
        weights = np.nan_to_num(residual_map / variances[:, None], posinf=0, neginf=0)
        std, amplitudes = (weights * residual_map).sum(axis=0) ** -0.5, known.basis.amplitudes
        size = np.abs(pushes @ gusts.mean @ weights) * std**2
        return np.where(size - std > _TOO_NARROW * amplitudes, size / amplitudes, 1.0)

    def forgotten(self, known: Knowledge, kept: float) -> Knowledge:
        """`known`, unsure of the disturbances that last, and with this share of their means."""
        own = np.append(self._on_states, self._on_g)
        return known.with_entries(own, kept * known.belief.mean[own], self.levels.variances[own])

    def _guess(self, known: Knowledge, piece: Piece) -> None:
        """The GP's λ² is the noise of two measurements, unless the sensors' is stated."""
        forecast = self._filter.kalman.forecast(
            known, [piece], self.levels.variances, 0 * known.state
        )
        point = known.belief.mean[: known.states.stop]
        jacobian = self._filter.kalman.measurement_model.linearise(point, piece)[1][:, known.states]
        if known.basis and self._filter.equations.sensor_noise is None:
            output_map = jacobian @ forecast.residual_map
            noise = output_map**2 @ known.basis.hyperparameters.noise_variances
            guess = np.nan_to_num(noise / 2, posinf=0)
            self.sensors = SensorMeter(guess, guess)
        self._guess_levels(known, forecast)
        self._bound(known, forecast, jacobian)

    def _guess_levels(self, known: Knowledge, forecast: Forecast) -> None:
        if not len(self._on_states):
            return
        unknown, first = np.zeros(len(self._range[0])), self._filter.first.belief
        doubt = first.std[known.numbers] * self._filter.lasting
        unknown[self._on_states] = forecast.slopes[:, known.numbers] ** 2 @ doubt**2
        for index, own, row, rest in zip(
            self._on_g, known.outputs, forecast.features, forecast.rest, strict=True
        ):
            unknown[index] = row @ known.belief.covariance[own, own] @ row + rest
        guess = np.nan_to_num(self._first_share**2 * unknown, posinf=0)
        self.levels.variances = np.maximum(self.levels.variances, guess)

    def _bound(self, known: Knowledge, forecast: Forecast, jacobian: Array) -> None:
        least, added, filter = self._range[0].copy(), self._added, self._filter
        if len(added):
            step = forecast.slopes[:, known.states], forecast.slopes[:, added]
            white = filter.kalman.lasts[added] == 0
            least[added] = least_noticed(*step, white, jacobian, self.sensors.variances)
        self.levels.bound(least, self._range[1])
