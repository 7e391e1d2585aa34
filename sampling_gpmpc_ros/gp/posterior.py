"""The GP posterior given the data."""

import copy

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.kernel import Hyperparameters, derivative_kernel, value_kernel

MAX_OBSERVATIONS = 4000


class GaussianProcess:
    """One independent GP for each output of g, conditioned on data.

    Args:
        inputs: Z, (D, nz). D may be 0, which leaves the prior.
        values: measured g(Z), (D, ng).
        hyperparameters: of the kernel and the noise.
        gradients: measured ∂g/∂z, (D, ng, nz).
        domain: (lower, upper), each (nz,): the box where the model is meant to be used.
            By default the data's range.
        sqrt_beta: √β, one number or one for each output. Samples stay within μ ± √β σ.

    Attributes:
        whitener: the lower triangular W in σ² = s² − |W k|², (ng, M, M). Here k is the covariance
            with the M observations, which are ordered by point, then value before gradient.
        weights: a in μ = the prior mean + aᵀk, (ng, M).
        squared_norms: of aᵀk in the kernel's own space, (ng,). A rough μ has a large one.
    """

    def __init__(
        self,
        inputs: ArrayLike,
        values: ArrayLike,
        hyperparameters: Hyperparameters,
        gradients: ArrayLike | None = None,
        domain: tuple[ArrayLike, ArrayLike] | None = None,
        sqrt_beta: ArrayLike = 2.5,
    ) -> None:
        self.hyperparameters = hyperparameters
        self.output_size, self.input_size = hyperparameters.lengthscales.shape
        self.inputs = checked("inputs", inputs, (None, self.input_size))
        shape = (len(self.inputs), self.output_size)
        self.values = checked("values", values, shape)
        self.gradients = None
        targets = self.values[..., None]
        if gradients is not None:
            self.gradients = checked("gradients", gradients, (*shape, self.input_size))
            targets = np.concatenate([targets, self.gradients], axis=-1)
        self.observed_per_point = targets.shape[-1]
        self.domain = self._checked_domain(domain)
        self.sqrt_beta = self._checked_sqrt_beta(sqrt_beta)
        self.whitener = self._factorise()
        prior = hyperparameters.prior_mean(self.inputs)[..., : self.observed_per_point]
        surprises = targets.transpose(1, 0, 2) - prior
        whitened = self.whitener @ surprises.reshape(self.output_size, -1, 1)
        self.weights = (self.whitener.transpose(0, 2, 1) @ whitened)[..., 0]
        fitted = surprises.reshape(self.weights.shape) - self.observation_noise() * self.weights
        self.squared_norms = (self.weights * fitted).sum(axis=1)

    def with_sqrt_beta(self, sqrt_beta: ArrayLike) -> "GaussianProcess":
        """The same posterior with other confidence bounds."""
        other = copy.copy(self)
        other.sqrt_beta = self._checked_sqrt_beta(sqrt_beta)
        return other

    def mean(self, points: ArrayLike) -> Array:
        """μ at `points` (..., nz): (..., ng)."""
        flat = self._flat(points)
        mean = np.einsum("omp,om->op", self.value_covariance_with_data(flat), self.weights)
        return self._shaped(mean + self.hyperparameters.prior_mean(flat)[..., 0], points)

    def std(self, points: ArrayLike) -> Array:
        """σ at `points` (..., nz), without the noise: (..., ng)."""
        whitened = self.whitener @ self.value_covariance_with_data(self._flat(points))
        variance = self.hyperparameters.signal_variances[:, None] - (whitened**2).sum(axis=1)
        return self._shaped(np.sqrt(np.maximum(variance, 0.0)), points)

    def joint(self, points: ArrayLike) -> tuple[Array, Array]:
        """μ_d (ng, P (1 + nz)) and Σ_d at `points` (P, nz), by point, value before gradient."""
        flat = self._flat(points)
        size = len(flat) * (1 + self.input_size)
        cross = self._covariance_with_data(flat).reshape(*self.weights.shape, size)
        whitened = self.whitener @ cross
        prior = derivative_kernel(flat, flat, self.hyperparameters).reshape(-1, size, size)
        mean = np.einsum("omp,om->op", cross, self.weights)
        mean += self.hyperparameters.prior_mean(flat).reshape(mean.shape)
        return mean, prior - whitened.transpose(0, 2, 1) @ whitened

    def information(self) -> Array:
        """What the data tell of each output, ½ log det(I + K/λ²): (ng,)."""
        diagonal = np.diagonal(self.whitener, axis1=1, axis2=2)
        return -np.log(diagonal * np.sqrt(self.observation_noise())).sum(axis=1)

    def observation_noise(self) -> Array:
        """The noise variance of each observation, (ng, M)."""
        return np.tile(
            self.hyperparameters.entry_noise[:, : self.observed_per_point], len(self.inputs)
        )

    def value_covariance_with_data(self, points: Array) -> Array:
        """The prior covariance of the observations with g at `points` (P, nz): (ng, M, P)."""
        cross = value_kernel(self.inputs, points, self.hyperparameters)[:, :, None]
        if self.gradients is not None:
            precision = self.hyperparameters.lengthscales[:, None, :, None] ** -2
            slope = (points.T - self.inputs[..., None]) * precision
            cross = np.concatenate([cross, cross * slope], axis=2)
        return cross.reshape(*self.weights.shape, len(points))

    def _covariance_with_data(self, points: Array) -> Array:
        blocks = derivative_kernel(self.inputs, points, self.hyperparameters)
        return blocks[:, :, : self.observed_per_point]

    def _factorise(self) -> Array:
        size = len(self.inputs) * self.observed_per_point
        if size > MAX_OBSERVATIONS:
            raise InputError(
                f"inputs: expected at most {MAX_OBSERVATIONS} observations, got {size}; "
                "choose a subset, or use fit_system"
            )
        if size == 0:
            return np.zeros((self.output_size, 0, 0))
        if self.gradients is None:
            prior = value_kernel(self.inputs, self.inputs, self.hyperparameters)
        else:
            prior = self._covariance_with_data(self.inputs).reshape(-1, size, size)
        noise = self.observation_noise()[..., None] * np.eye(size)
        try:
            factors = np.linalg.cholesky(prior + noise)
        except np.linalg.LinAlgError:
            raise InputError(
                "noise_variances: too small for these data; the kernel matrix is singular"
            ) from None
        return np.array([solve_triangular(each, np.eye(size), lower=True) for each in factors])

    def _checked_domain(self, domain: tuple[ArrayLike, ArrayLike] | None) -> tuple[Array, Array]:
        if domain is None:
            if len(self.inputs) == 0:
                raise InputError("domain: needed when there are no data")
            return self.inputs.min(axis=0), self.inputs.max(axis=0)
        lower, upper = checked("domain", np.asarray(domain), (2, self.input_size))
        if (lower > upper).any():
            raise InputError("domain: a lower bound is above its upper bound")
        return lower, upper

    def _checked_sqrt_beta(self, sqrt_beta: ArrayLike) -> Array:
        if np.ndim(sqrt_beta) == 0:
            sqrt_beta = np.full(self.output_size, sqrt_beta)
        array = checked("sqrt_beta", sqrt_beta, (self.output_size,))
        if (array < 0).any():
            raise InputError("sqrt_beta: must not be negative")
        return array

    def _flat(self, points: ArrayLike) -> Array:
        array = np.asarray(points, dtype=np.float64)
        if array.shape[-1:] != (self.input_size,):
            raise InputError(f"points: expected shape (..., {self.input_size}), got {array.shape}")
        return array.reshape(-1, self.input_size)

    def _shaped(self, per_output: Array, points: ArrayLike) -> Array:
        return per_output.T.reshape(*np.shape(points)[:-1], self.output_size)
