"""The two steps of the extended Kalman filter over a `Knowledge`. Neither changes its arguments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Dynamics, Equations, Piece
from sampling_gpmpc_ros.learning.knowledge import Knowledge
from sampling_gpmpc_ros.learning.measurement_model import MeasurementModel

_FINEST = 1e-10
"""A measurement cuts no variance to less than this share, which rounding would swamp."""
_TINY = 1e-200


class Forecast(NamedTuple):
    """The belief after some pieces, without the work that grows with the square of its size n.

    Attributes:
        mean: (n,).
        rows: the state's rows of the covariance, (nx, n).
        kept: a of each entry, (n,); `fresh` is the share 1 − a² that is drawn anew.
        variances: those from which it is drawn, (n,).
        slopes: ∂x⁺ by each entry, (nx, n).
        residual_map: ∂x⁺/∂g, (nx, ng).
        input_slopes: ∂x⁺/∂u, for the same change of each piece's input, (nx, nu).
        features: sφ of the last piece, so that g = its prior mean + sφᵀv + the rest, (ng, M).
        rest: the variance of that, (ng,).
    """

    mean: Array
    rows: Array
    kept: Array
    variances: Array
    slopes: Array
    residual_map: Array
    input_slopes: Array
    features: Array
    rest: Array


class Innovation(NamedTuple):
    """A measurement against its forecast. What was not measured has an `error` of 0.

    Attributes:
        error: e, (ny,).
        covariance: S = L Lᵀ, (ny, ny).
        whitener: L⁻¹, (ny, ny).
        standard: L⁻¹e, (ny,).
        loadings: U = P Hᵀ L⁻ᵀ, (n, ny). The mean moves by U L⁻¹e, and the covariance by −U Uᵀ.
        jacobian: the columns of H for θ and x, (ny, nθ + nx).
    """

    error: Array
    covariance: Array
    whitener: Array
    standard: Array
    loadings: Array
    jacobian: Array


class Kalman:
    """The filter of `equations`. Thread-safe.

    Attributes:
        lasts: of each unknown, (nθ,).
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.dynamics = equations, Dynamics(equations)
        self.measurement_model = MeasurementModel(equations)
        self.lasts = np.array([each.lasts for each in equations.unknowns], dtype=float)
        self._measured = np.array(equations.measured, dtype=np.int64)
        self._rates = 1 / np.maximum(self.lasts, _TINY)
        self._no_residual = np.zeros(equations.residual_map.shape[1])

    def kept(self, duration: float) -> Array:
        """a of each unknown over `duration`, (nθ,)."""
        return np.exp(-duration * self._rates)

    def rolled(
        self, known: Knowledge, state: Array, pieces: Sequence[Piece], elapsed: float = 0.0
    ) -> Array:
        """`state` after `pieces`, which start `elapsed` after `known`, with the mean θ and g."""
        duration, means = sum((piece.duration for piece in pieces), elapsed), self.equations.means
        numbers = _relaxed(
            known.belief.mean[known.numbers], means, self.lasts, means, duration, 1.0
        )[0]
        for piece in pieces:
            residual = self._no_residual
            if known.basis:
                residual = known.residual(self.dynamics.gp_input(state, numbers, piece))[0]
            state = self.dynamics.step(state, numbers, piece, residual)
        return state

    def forecast(
        self, known: Knowledge, pieces: Sequence[Piece], variances: Array, slack: Array
    ) -> Forecast:
        """θ takes one step as long as all `pieces`, and then holds while x follows them.

        Args:
            variances: of each unknown, (nθ,). White noise has its own over a step of dt.
            slack: what each state's variance grows by besides, (nx,).
        """
        duration, states = sum(piece.duration for piece in pieces), known.states
        unknowns = (self.equations.means, self.lasts, variances)
        mean, kept, drawn_from = _relaxed(known.belief.mean, *unknowns, duration, self.equations.dt)
        mean[states], slopes, *others = self._linearised(known, mean[known.numbers], pieces)
        noise = (others[0], others[3], slack)
        rows = _rows(known.belief.covariance, slopes, kept, drawn_from, *noise, states.start)
        return Forecast(mean, rows, kept, drawn_from, slopes, *others)

    def innovation(
        self, known: Knowledge, forecast: Forecast, measured: Array, sensors: Array, piece: Piece
    ) -> Innovation:
        """Of `measured` (ny,), whose noise has the variances `sensors`, at the end of `piece`.

        NaN is not measured.
        """
        model, size, head = self.measurement_model, len(forecast.mean), known.states.stop
        if model.is_selection:
            expected, jacobian = model.linearise(forecast.mean, piece)
            error = self.equations.unwrapped(measured, forecast.mean[known.states]) - expected
            rows, columns = forecast.rows[self._measured], known.states.start + self._measured
            return Innovation(*_whitened(rows, columns, error, sensors), jacobian)
        predicted = self.predicted(known, forecast).belief
        prior = predicted.marginal(np.arange(head))
        error, jacobian = model.linearise_at_mode(prior, measured, sensors, piece)
        # With H P Hᵀ appended to H P, y is a selection of the last ny entries.
        rows = jacobian @ predicted.covariance[:head]
        rows = np.hstack([rows, rows[:, :head] @ jacobian.T])
        columns = np.arange(size, rows.shape[1], dtype=np.int64)
        error, covariance, whitener, standard, loadings = _whitened(rows, columns, error, sensors)
        loadings = np.asfortranarray(loadings[:size])
        return Innovation(error, covariance, whitener, standard, loadings, jacobian)

    def predicted(self, known: Knowledge, forecast: Forecast) -> Knowledge:
        """`forecast` in full."""
        covariance = known.belief.widened(forecast.variances, 1 - forecast.kept**2).covariance
        covariance[known.states], covariance[:, known.states] = forecast.rows, forecast.rows.T
        return known.believing(Belief(forecast.mean, covariance))

    def conditioned(self, predicted: Knowledge, innovation: Innovation, free: Array) -> Knowledge:
        """Schmidt's update: an entry whose `free` (n,) is 0 keeps its mean and its doubt."""
        belief, loadings = predicted.belief, innovation.loadings
        covariance = belief.covariance - loadings @ loadings.T
        if not free.all():
            held = loadings * (1 - free)[:, None]
            covariance += held @ held.T
        mean = belief.mean + free * (loadings @ innovation.standard)
        return predicted.believing(Belief(mean, covariance))

    def _linearised(
        self, known: Knowledge, numbers: Array, pieces: Sequence[Piece]
    ) -> tuple[Array, ...]:
        """x⁺, and the fields of a `Forecast` from `slopes` on."""
        state, states, size = known.state, known.states, len(known.belief.mean)
        residual = rest = amplitudes = self._no_residual
        slope, features = np.zeros((0, 0)), np.zeros((0, 0))
        # By the belief's entries, by g and by u, side by side.
        chained = np.eye(len(state), size + len(residual) + len(pieces[0].input), states.start)
        for piece in pieces:
            if known.basis:
                z, amplitudes = (
                    self.dynamics.gp_input(state, numbers, piece),
                    known.basis.amplitudes,
                )
                residual, slope, features, rest = known.residual(z)
            state, direct, mapped, by_z = self.dynamics.expand(state, numbers, piece, residual)
            chained = _chained(
                chained, direct, mapped, by_z, slope, features, amplitudes, states.start
            )
        by_g = size + len(residual)
        parts = (chained[:, :size].copy(), chained[:, size:by_g].copy(), chained[:, by_g:].copy())
        return state, *parts, features * amplitudes[:, None], rest * amplitudes**2


@kernel
def _relaxed(
    mean: Array, centres: Array, lasts: Array, variances: Array, duration: float, dt: float
) -> tuple[Array, Array, Array]:
    """`Forecast.mean`, `kept` and `variances` after `duration`, but for x. θ comes first."""
    mean, kept, drawn_from = mean.copy(), np.ones(len(mean)), np.zeros(len(mean))
    for j in range(len(lasts)):
        kept[j] = np.exp(-duration / max(lasts[j], _TINY))
        drawn_from[j] = variances[j] * (1.0 if lasts[j] else dt / duration)
        if kept[j] < 1:
            mean[j] = centres[j] + kept[j] * (mean[j] - centres[j])
    return mean, kept, drawn_from


@kernel
def _chained(
    before: Array,
    direct: Array,
    mapped: Array,
    gp_slopes: Array,
    slope: Array,
    features: Array,
    amplitudes: Array,
    numbers: int,
) -> Array:
    """The slopes `before` a piece, carried through it by its `Expansion` and the GP's `slope`."""
    (states, width), (outputs, points) = direct.shape, features.shape
    head, after, row = numbers + states, np.zeros(before.shape), np.empty(width)
    by_g = head + outputs * points
    for a in range(states):
        for j in range(width):
            row[j] = direct[a, j]
            for o in range(outputs):
                for i in range(slope.shape[1]):
                    row[j] += mapped[a, o] * slope[o, i] * gp_slopes[i, j]
        for b in range(states):
            for j in range(before.shape[1]):
                after[a, j] += row[numbers + b] * before[b, j]
        for j in range(numbers):
            after[a, j] += row[j]
        for j in range(width - head):
            after[a, by_g + outputs + j] += row[head + j]
        for o in range(outputs):
            after[a, by_g + o] += mapped[a, o]
            for m in range(points):
                after[a, head + o * points + m] += mapped[a, o] * amplitudes[o] * features[o, m]
    return after


@kernel
def _rows(
    covariance: Array,
    slopes: Array,
    kept: Array,
    variances: Array,
    residual_map: Array,
    rest: Array,
    slack: Array,
    first: int,
) -> Array:
    """`Forecast.rows`, where x begins at `first`: F P⁻, and F P⁻ Fᵀ + the noise for x itself."""
    rows = (slopes * kept) @ covariance
    for a in range(len(rows)):
        for j in range(len(kept)):
            rows[a, j] = rows[a, j] * kept[j] + slopes[a, j] * (1 - kept[j] ** 2) * variances[j]
    own = rows @ slopes.T
    for a in range(len(rows)):
        for b in range(len(rows)):
            rows[a, first + b] = (own[a, b] + own[b, a]) / 2
            for o in range(len(rest)):
                rows[a, first + b] += residual_map[a, o] * residual_map[b, o] * rest[o]
        rows[a, first + a] += slack[a]
    return rows


@kernel
def _whitened(
    rows: Array, columns: NDArray[np.int64], error: Array, sensors: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The fields of an `Innovation`, from H P. One measurement after another is taken out."""
    count = len(columns)
    # Plain loops, since array expressions would take seconds to compile.
    innovation = np.empty(count)
    covariance, whitener = np.empty((count, count)), np.zeros((count, count))
    for a in range(count):
        innovation[a] = 0.0 if np.isnan(error[a]) else error[a]
        whitener[a, a] = 1.0
        for b in range(count):
            covariance[a, b] = rows[a, columns[b]]
    whitened, loadings = np.zeros(count), rows.copy()
    for a in range(count):
        noise = max(sensors[a], _FINEST * covariance[a, a], _TINY)
        covariance[a, a] = max(covariance[a, a], 0.0) + noise
        scale = (not np.isnan(error[a])) / np.sqrt(max(loadings[a, columns[a]], 0.0) + noise)
        for j in range(count):
            whitener[a, j] *= scale
            whitened[a] += whitener[a, j] * innovation[j]
        for j in range(rows.shape[1]):
            loadings[a, j] *= scale
        for b in range(a + 1, count):
            shared = loadings[a, columns[b]]
            for j in range(count):
                whitener[b, j] -= shared * whitener[a, j]
            for j in range(rows.shape[1]):
                loadings[b, j] -= shared * loadings[a, j]
    return innovation, covariance, whitener, whitened, loadings.T
