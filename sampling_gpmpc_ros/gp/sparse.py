"""A posterior held at a few inducing points, whatever the number of its data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.blas import dtrsm

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.gp.kernel import Hyperparameters, value_kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess

NUGGET = 1e-10
"""The share of s² added at the inducing points, so that close ones keep K definite."""

_ROUNDING = 1e-12
"""What rounding may take from an eigenvalue of a matrix whose entries are at most 1."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Writes each output as g(z) = its prior mean + s (φ(z)ᵀv + r(z)).

    φ = L⁻¹k(Z, z)/s², so the M weights v are standard normal under the prior. The rest r is what
    the values at Z leave open. It is independent of v, and has the variance 1 − |φ|².

    Attributes:
        inputs: the inducing points Z, (M, nz).
        roots: L, with L Lᵀ = k(Z, Z)/s², (ng, M, M).
    """

    inputs: Array
    hyperparameters: Hyperparameters
    roots: Array

    @classmethod
    def at(cls, inputs: Array, hyperparameters: Hyperparameters) -> "Basis":
        """The basis of these inducing points."""
        correlations = correlation(inputs, inputs, hyperparameters) + NUGGET * np.eye(len(inputs))
        return cls(inputs, hyperparameters, np.asarray(np.linalg.cholesky(correlations), float))

    @cached_property
    def amplitudes(self) -> Array:
        """s, (ng,)."""
        return np.sqrt(self.hyperparameters.signal_variances)

    def features(self, points: Array, entry: int = 0) -> Array:
        """φ at `points` (P, nz): (ng, M, P). For `entry` 1 + i it is ℓᵢ ∂φ/∂zᵢ."""
        cross = correlation(self.inputs, points, self.hyperparameters)
        if entry:
            offsets = np.subtract.outer(self.inputs[:, entry - 1], points[:, entry - 1])
            cross *= offsets / self.hyperparameters.lengthscales[:, entry - 1, None, None]
        return self.solve(cross)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times `right` (ng, M, P)."""
        if right.size == 0:
            return right
        # BLAS is by columns, so it gets the transposed system, X Lᵀ = Bᵀ, and copies nothing more.
        pairs = zip(self.roots, right, strict=True)
        return np.array([dtrsm(1.0, a.T, b.T, side=1, trans_a=transposed).T for a, b in pairs])


class SparseGp(GaussianProcess):
    """The posterior in which the weights v of `basis` are N(`means`, `covariances`).

    Its `inputs` are the inducing points, and its `values` are μ there. They are no measurements.

    Args:
        means: (ng, M).
        covariances: (ng, M, M), each between 0 and the prior's I.
    """

    def __init__(
        self,
        basis: Basis,
        means: ArrayLike,
        covariances: ArrayLike,
        domain: tuple[ArrayLike, ArrayLike],
        sqrt_beta: ArrayLike,
    ) -> None:
        self.basis, self.inputs, self.hyperparameters = basis, basis.inputs, basis.hyperparameters
        self.output_size, self.input_size = basis.hyperparameters.lengthscales.shape
        self.gradients, self.observed_per_point = None, 1
        self.domain = self._checked_domain(domain)
        self.sqrt_beta = self._checked_sqrt_beta(sqrt_beta)
        self.means = checked("means", means, basis.roots.shape[:2])
        self.covariances = checked("covariances", covariances, basis.roots.shape)
        amplitudes = basis.amplitudes[:, None, None]
        # σ²/s² = 1 − φᵀ(I − S)φ. With I − S = UUᵀ and U upper triangular, UᵀL⁻¹ is lower.
        explained = np.eye(len(self.inputs)) - (1 - 1e3 * _ROUNDING) * self.covariances
        upper = _root(explained[:, ::-1, ::-1])[:, ::-1, ::-1]
        solved = basis.solve(np.concatenate((upper, self.means[..., None]), axis=2), True)
        self.whitener = np.ascontiguousarray(solved[..., :-1].transpose(0, 2, 1) / amplitudes)
        self.weights = solved[..., -1] / amplitudes[..., 0]
        self.squared_norms = (self.means**2).sum(axis=1)

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        """μ at the inducing points, (M, ng)."""
        prior, roots = self.hyperparameters.prior_mean(self.inputs)[..., 0], self.basis.roots
        amplitudes = self.basis.amplitudes[:, None, None]
        return (prior + (amplitudes * roots @ self.means[..., None])[..., 0]).T

    def information(self) -> Array:
        """See `GaussianProcess.information`."""
        return -np.log(np.diagonal(covariance_roots(self.covariances), axis1=1, axis2=2)).sum(
            axis=1
        )


def covariance_roots(covariances: Array) -> Array:
    """The Cholesky factors of the weights' `covariances`, (ng, M, M)."""
    return _root(covariances + 0.01 * _ROUNDING * np.eye(covariances.shape[1]))


def correlation(a: Array, b: Array, hyperparameters: Hyperparameters) -> Array:
    """k/s² between points `a` (A, nz) and `b` (B, nz): (ng, A, B)."""
    return value_kernel(a, b, hyperparameters) / hyperparameters.signal_variances[:, None, None]


def clipped(matrices: Array, least: float = 0.0) -> Array:
    """Symmetric `matrices` with their eigenvalues brought between `least` and 1."""
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return vectors * np.clip(eigenvalues, least, 1.0)[:, None] @ vectors.transpose(0, 2, 1)


def _root(matrices: Array) -> Array:
    """The Cholesky factors of `matrices` that lie between 0 and I but for rounding."""
    try:
        return np.asarray(np.linalg.cholesky(matrices), float)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.cholesky(clipped(matrices, _ROUNDING)), float)
