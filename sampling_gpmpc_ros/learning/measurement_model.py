"""The measurement equation y = h(x), and the state estimate that one measurement gives."""

import math

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import BufferedFunction, Equations, Piece
from sampling_gpmpc_ros.learning.knowledge import Knowledge
from sampling_gpmpc_ros.learning.trust import ALARM

_MAX_ITERATIONS, _MAX_STEP_HALVINGS = 20, 12
_TOLERANCE = 0.01
"""The iteration ends once the squared linearisation error is below this many noise variances."""
_DIFFUSE_SCALE = 1e8
"""A diffuse prior has this many times the variance of the default one."""
_MIN_NOISE_RATIO = 1e-12
"""The lower bound of a sensor's variance, as a fraction of its predicted variance."""


class MeasurementModel:
    """Evaluates h at a point (θ, x) of shape (nθ + nx,). Thread-safe.

    Attributes:
        is_selection: whether h only selects the states `Equations.measured`.
    """

    def __init__(self, equations: Equations) -> None:
        self._unknown_count = len(equations.unknowns)
        self._angle_rows = list(equations.measurement_angles)
        self.is_selection = equations.measurement is None
        point = ca.vertcat(equations.numbers, equations.state)
        if self.is_selection:
            self._selected = self._unknown_count + np.array(equations.measured, dtype=np.intp)
            self._selection_matrix = np.eye(point.numel())[self._selected]
            return
        table = ca.horzcat(equations.measurement, ca.jacobian(equations.measurement, point))
        arguments = ca.vertcat(point, equations.input, equations.parameters, ca.SX.sym("duration"))
        self._function = BufferedFunction(
            ca.Function("h", [arguments], [ca.densify(ca.vec(table.T))])
        )

    def linearise(self, point: Array, piece: Piece) -> tuple[Array, Array]:
        """Return h (ny,) and its Jacobian H (ny, nθ + nx) at `point`, while `piece` acts."""
        if self.is_selection:
            return point[self._selected], self._selection_matrix
        unknowns, state = point[: self._unknown_count], point[self._unknown_count :]
        table = self._function(state, unknowns, piece, np.zeros(0)).reshape(-1, 1 + len(point))
        return table[:, 0], table[:, 1:]

    def linearise_at_mode(
        self, prior: Belief, measured: Array, noise_variances: Array, piece: Piece
    ) -> tuple[Array, Array]:
        """Return the innovation (ny,) and H of the iterated extended Kalman filter.

        Gauss-Newton with step halving finds the posterior mode of (θ, x) under `prior`. The
        innovation is NaN where `measured` is.
        """
        mean, covariance = prior.mean, prior.covariance
        present = ~np.isnan(measured)
        error, jacobian = self._compute_error(mean, measured, piece)
        if not np.isfinite(error[present].sum() + jacobian.sum() + covariance.sum()):
            return np.where(present, np.inf, np.nan), jacobian
        noise = _bound_noise(noise_variances, jacobian, covariance)[present]
        # The iterate is mean + covariance @ dual, so a singular covariance needs no inverse.
        dual, cost = np.zeros(len(mean)), (error[present] ** 2 / noise).sum()
        innovation = error
        for _ in range(_MAX_ITERATIONS):
            rows = jacobian[present]
            weights = np.linalg.solve(
                rows @ covariance @ rows.T + np.diag(noise), innovation[present]
            )
            direction = rows.T @ weights - dual
            for halving in range(_MAX_STEP_HALVINGS):
                trial = dual + direction / 2**halving
                shift = covariance @ trial
                error, trial_jacobian = self._compute_error(mean + shift, measured, piece)
                trial_cost = trial @ shift + (error[present] ** 2 / noise).sum()
                if trial_cost <= cost and np.isfinite(trial_jacobian).all():
                    break
            else:
                break
            linearisation_error = (error - innovation + jacobian @ shift)[present]
            dual, cost, jacobian = trial, trial_cost, trial_jacobian
            innovation = error + jacobian @ shift
            if not halving and (linearisation_error**2 / noise).sum() < _TOLERANCE:
                break
        return innovation, jacobian

    def initialise_state(
        self,
        known: Knowledge,
        measured: Array,
        noise_variances: Array,
        piece: Piece,
        is_prior_stated: bool,
    ) -> Knowledge:
        """Return `known` with the state, and nothing else, conditioned on `measured` (ny,).

        The gain is that of a diffuse prior, unless the state's prior is stated and agrees with
        `measured`. Joseph's form gives the covariance for either gain.
        """
        size, states, present = known.states.stop, known.states, ~np.isnan(measured)
        prior = known.belief.marginal(np.arange(size))
        for scale in (1.0, _DIFFUSE_SCALE) if is_prior_stated else (_DIFFUSE_SCALE,):
            assumed = prior.covariance.copy()
            assumed[states, states] *= scale
            innovation, jacobian = self.linearise_at_mode(
                Belief(prior.mean, assumed), measured, noise_variances, piece
            )
            innovation, rows = innovation[present], jacobian[present]
            if not np.isfinite(innovation).all():
                return known
            noise = np.diag(_bound_noise(noise_variances, jacobian, assumed)[present])
            innovation_covariance = rows @ assumed @ rows.T + noise
            if (innovation**2 <= ALARM**2 * np.diagonal(innovation_covariance)).all():
                break
        gain = np.linalg.solve(innovation_covariance, rows @ assumed[:, states]).T
        update = np.eye(size)[states] - gain @ rows
        mean, covariance = known.belief.mean.copy(), known.belief.covariance.copy()
        mean[states] += gain @ innovation
        state_rows = update @ covariance[:size]
        state_rows[:, states] = (
            state_rows[:, :size] @ update.T + gain * noise_variances[present] @ gain.T
        )
        covariance[states], covariance[:, states] = state_rows, state_rows.T
        return known.believing(Belief(mean, covariance))

    def _compute_error(self, point: Array, measured: Array, piece: Piece) -> tuple[Array, Array]:
        """Return `measured` − h(`point`), with each angle within ±π, and H."""
        predicted, jacobian = self.linearise(point, piece)
        error = measured - predicted
        error[self._angle_rows] = (error[self._angle_rows] + math.pi) % math.tau - math.pi
        return np.where(np.isnan(predicted) & ~np.isnan(measured), np.inf, error), jacobian


def _bound_noise(noise_variances: Array, jacobian: Array, covariance: Array) -> Array:
    """Return `noise_variances` (ny,), raised so that H P Hᵀ + R is invertible."""
    predicted_variances = (jacobian @ covariance * jacobian).sum(axis=1)
    return np.maximum(noise_variances, np.maximum(_MIN_NOISE_RATIO * predicted_variances, 1e-100))
