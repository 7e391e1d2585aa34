"""A Gaussian, and the draws that follow it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel

_ROUNDING = 1e-10
"""A share of a variance."""


@dataclass(frozen=True, eq=False)
class Belief:
    """w ~ N(`mean` (M,), `covariance` (M, M))."""

    mean: Array
    covariance: Array

    @property
    def std(self) -> Array:
        """Each entry's standard deviation, (M,)."""
        return np.sqrt(np.maximum(np.diagonal(self.covariance), 0.0))

    def marginal(self, entries: Indices) -> "Belief":
        """Of the entries with these indices."""
        return Belief(self.mean[entries], self.covariance[np.ix_(entries, entries)])

    def widened(self, prior: Array, share: Array) -> "Belief":
        """With `share` (M,) of each entry's variance drawn anew from N(0, `prior` (M,)).

        The mean stays, so nothing is unlearned, and no variance outgrows the prior's.
        """
        return Belief(self.mean, _widened(self.covariance, np.sqrt(1 - share), share * prior))

    def draws(self, standard: Array) -> Array:
        """wⁿ = mean + L ξⁿ for `standard` normal ξ (N, M), with L Lᵀ the covariance.

        With the same ξ after every update, each sample moves as little as the belief does.
        """
        return self.mean + standard @ self.root(len(self.mean)).T

    def root(self, columns: int) -> Array:
        """The first `columns` of Cholesky's L, (M, columns).

        An entry that the earlier ones determine, up to rounding, has a column of zeros.
        """
        return _root(self.covariance, columns)


@kernel
def _widened(covariance: Array, kept: Array, fresh: Array) -> Array:
    result = np.empty_like(covariance)
    for i in range(len(kept)):
        for j in range(len(kept)):
            result[i, j] = kept[i] * kept[j] * covariance[i, j]
        result[i, i] += fresh[i]
    return result


@kernel
def _root(covariance: Array, columns: int) -> Array:
    root = np.zeros((len(covariance), columns))
    for i in range(len(covariance)):
        for j in range(min(i + 1, columns)):
            rest = covariance[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if j < i and root[j, j] > 0:
                most = np.sqrt(max(covariance[i, i], 0.0))
                root[i, j] = min(max(rest / root[j, j], -most), most)
            elif j == i and rest > _ROUNDING * abs(covariance[i, i]):
                root[i, i] = np.sqrt(rest)
    return root


def stratified(random: np.random.Generator, samples: int, size: int, bound: float) -> Array:
    """A Latin hypercube (N, size) of standard normals within ±`bound`.

    Each column holds the N quantiles in an order of its own, so no seed misses a tail.
    """
    return random.permuted(_quantiles(samples, size, bound), axis=0)


@lru_cache(maxsize=4)
def _quantiles(samples: int, size: int, bound: float) -> Array:
    tail = ndtr(-bound)
    quantiles = ndtri(tail + (1 - 2 * tail) * (np.arange(samples) + 0.5) / samples)
    return np.tile(quantiles[:, None], size)
