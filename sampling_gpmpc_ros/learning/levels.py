"""The sizes of the disturbances, by recursive maximum likelihood.

With ρ the logarithm of a variance, each step carries ∂x̂/∂ρ and ∂P/∂ρ through the filter. They give
the slope of that step's log-likelihood and its Fisher information, which update a Gaussian over all
ρ. So disturbances that look alike are told apart as fast as the data allow.
"""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.learning.response import Response

_DRIFT = 0.002
"""The variance by which a ρ may change in a step."""
_LARGEST_ERROR = 5.0
"""No step counts for more deviations than this."""
_LARGEST_CHANGE = 0.25
"""Of a ρ in one step, in its first variances. A level that is known is slow to hide a surprise."""
_TREND_STEPS, _TREND_WEIGHT = 5.0, 3.0
"""With a weight above 2, a level that is far off keeps its pace. Chance adds a third of that."""


class Levels:
    """The variance of each unknown. Those that are `measured` follow the evidence.

    Args:
        doubt: the deviation of each measured one's ρ, at the start and at most, (p,).
        size: of a `Response`.

    Attributes:
        variances: (nθ,). It is replaced whole.
        measured: indices, (p,).
    """

    def __init__(self, variances: Array, measured: Indices, doubt: Array, size: int) -> None:
        self.variances, self.measured = variances, measured
        self._prior, self._covariance = doubt**2, np.diag(doubt**2)
        self._trend, self._pace = np.zeros(len(measured)), _LARGEST_CHANGE * doubt**2
        self._mean_slopes = np.zeros((len(measured), size))
        self._covariance_slopes = np.zeros((len(measured), size, size))

    def interrupt(self, entries: slice) -> None:
        """These entries of the belief have started anew."""
        self._mean_slopes[:, entries] = 0.0
        self._covariance_slopes[:, entries] = self._covariance_slopes[:, :, entries] = 0.0

    def note(self, step: Response, standard: Array, counted: Array) -> None:
        """Take a `step` with the whitened errors `standard`. The `counted` (nθ,) levels follow."""
        slopes, counted = (self._mean_slopes, self._covariance_slopes), counted[self.measured]
        standard = standard * min(1.0, _LARGEST_ERROR / (np.abs(standard).max() + 1e-300))
        _keep_within(*slopes, step.variances)
        _carry(*slopes, step.transition, step.noise[self.measured])
        score, roots = _condition(*slopes, step.whitener, standard, step.free)
        _carry(*slopes, step.left, np.zeros_like(self._mean_slopes))
        roots *= counted[:, None]
        self._follow(counted * score, roots @ roots.T, counted)

    def bound(self, least: Array, most: Array) -> None:
        """Keep the measured variances between these, (nθ,) each."""
        variances = self.variances.copy()
        variances[self.measured] = np.minimum(np.maximum(variances, least), most)[self.measured]
        self.variances = variances

    def caught_up(self, before: Array) -> Array:
        """What P (size, size) lacks now that the variances have risen from those `before`.

        Without it the errors would stay large for some steps, and the levels would overshoot.
        """
        old, new = before[self.measured], self.variances[self.measured]
        return _scaled(self._covariance_slopes, old, new, self._pace)

    def _follow(self, score: Array, information: Array, counted: Array) -> None:
        system = np.eye(len(score)) + self._covariance @ information
        covariance = np.asarray(np.linalg.solve(system, self._covariance), float)
        change = counted * np.minimum(np.maximum(covariance @ score, -self._pace), self._pace)
        if math.isfinite(change.sum()):
            self._covariance = _drifted(covariance, self._prior, self._trend, change, counted)
            variances = self.variances.copy()
            variances[self.measured] *= np.exp(change)
            self.variances = variances


# These change the `means` ∂x̂/∂ρ (p, n) and the `covariances` ∂P/∂ρ (p, n, n) in place.


@kernel
def _keep_within(means: Array, covariances: Array, whole: Array) -> None:
    """No level accounts for more than all of a variance, however far it has moved since."""
    for j, a in np.ndindex(means.shape):
        most = _LARGEST_ERROR * np.sqrt(whole[a])
        means[j, a] = min(max(means[j, a], -most), most)
        if covariances[j, a, a] > whole[a]:
            kept = np.sqrt(whole[a] / covariances[j, a, a])
            for b in range(len(whole)):
                covariances[j, a, b] *= kept
                covariances[j, b, a] *= kept


@kernel
def _carry(means: Array, covariances: Array, transition: Array, noise: Array) -> None:
    """Through a `transition`, after which each level adds its own `noise` (p, n)."""
    for j in range(len(means)):
        mean, covariance = transition @ means[j], transition @ covariances[j] @ transition.T
        for a in range(len(mean)):
            means[j, a] = mean[a]
            for b in range(len(mean)):
                covariances[j, a, b] = covariance[a, b] + noise[j, a] * noise[j, b]


@kernel
def _condition(
    means: Array, covariances: Array, whitener: Array, standard: Array, free: Array
) -> tuple[Array, Array]:
    """Add what a change of the gain does. Gives the score (p,) and a root of the information."""
    count = len(standard)
    score, roots = np.zeros(len(means)), np.empty((len(means), count * (count + 1)))
    for j in range(len(means)):
        cross = covariances[j] @ whitener.T
        spread, shift = whitener @ cross, whitener @ means[j]
        for a in range(count):
            score[j] += shift[a] * standard[a] - spread[a, a] / 2
            roots[j, count * count + a] = shift[a]
            for b in range(count):
                score[j] += spread[a, b] * standard[a] * standard[b] / 2
                roots[j, a * count + b] = spread[a, b] / np.sqrt(2)
            for b in range(len(free)):
                means[j, b] += free[b] * cross[b, a] * standard[a]
    return score, roots


@kernel
def _scaled(covariances: Array, old: Array, new: Array, pace: Array) -> Array:
    """To the `new` levels. Gives the sum of what has risen."""
    risen = np.zeros(covariances.shape[1:])
    for j in range(len(old)):
        ratio = min(new[j] / old[j], np.exp(pace[j])) if old[j] > 0 else 1.0
        for a in range(len(risen)):
            for b in range(len(risen)):
                risen[a, b] += max(ratio - 1, 0.0) * covariances[j, a, b]
                covariances[j, a, b] *= ratio
    return risen


@kernel
def _drifted(covariance: Array, prior: Array, trend: Array, change: Array, counted: Array) -> Array:
    """ρ's `covariance` a step later. A level with a `trend`, which is updated, is still far off."""
    result = np.empty(covariance.shape)
    for j in range(len(prior)):
        for k in range(len(prior)):
            result[j, k] = (covariance[j, k] + covariance[k, j]) / 2
        trend[j] += (change[j] - trend[j]) / _TREND_STEPS
        room = max(prior[j] - covariance[j, j], 0.0)
        result[j, j] += min(counted[j] * _DRIFT + _TREND_WEIGHT * trend[j] ** 2, room)
    return result
