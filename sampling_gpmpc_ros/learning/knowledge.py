"""All that is known of a system at one time, and the part of it that lasts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.gp.sparse import Basis, SparseGp
from sampling_gpmpc_ros.learning.belief import Belief


@dataclass(frozen=True, eq=False)
class Lessons:
    """What is known of the unknowns that last for ever, and of g. A model file holds this.

    Attributes:
        names: of those unknowns.
        numbers: the belief over them.
        gp: None for a system without one.
        cross: the covariance of the numbers with the weights of a `SparseGp`, (nθ, ng, M). None
            if they are independent.
    """

    names: tuple[str, ...]
    numbers: Belief
    gp: GaussianProcess | None
    cross: Array | None = None


@dataclass(frozen=True, eq=False)
class Knowledge:
    """One Gaussian over the unknowns θ (nθ,), the state x (nx,) and the GP's weights v (ng, M).

    Attributes:
        belief: over these, in this order. θ is what acted in the step that led to x.
        numbers: where θ is in it; `states` likewise for x.
        basis: what the weights multiply; None without a GP.
        domain: the box of z that the GP is for, or has seen, (2, nz).
    """

    belief: Belief
    numbers: slice
    states: slice
    basis: Basis | None = None
    domain: Array | None = None

    @property
    def state(self) -> Array:
        """The mean of x."""
        return self.belief.mean[self.states]

    @property
    def points(self) -> int:
        """M."""
        return len(self.basis.inputs) if self.basis else 0

    @cached_property
    def outputs(self) -> list[slice]:
        """Where each output's weights are."""
        first, count = self.states.stop, len(self.basis.roots) if self.basis else 0
        return [slice(first + o * self.points, first + (o + 1) * self.points) for o in range(count)]

    def believing(self, belief: Belief) -> "Knowledge":
        """With another belief over the same entries."""
        return Knowledge(belief, self.numbers, self.states, self.basis, self.domain)

    def with_entries(self, entries: Indices, means: Array, variances: Array) -> "Knowledge":
        """With the `entries` set anew, and independent of all others."""
        mean, covariance = self.belief.mean.copy(), self.belief.covariance.copy()
        covariance[entries] = covariance[:, entries] = 0.0
        mean[entries], covariance[entries, entries] = means, variances
        return self.believing(Belief(mean, covariance))

    def gp(self, sqrt_beta: Array) -> SparseGp:
        """The posterior of g alone."""
        assert self.basis and self.domain is not None
        means = [self.belief.mean[each] for each in self.outputs]
        covariances = [self.belief.covariance[each, each] for each in self.outputs]
        return SparseGp(self.basis, means, covariances, tuple(self.domain), sqrt_beta)

    def residual(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """At `z`: μ (ng,), ∂μ/∂z (ng, nz), φ (ng, M) and the variance of the rest r (ng,)."""
        assert self.basis
        given = self.basis.hyperparameters
        basis = self.basis.inputs, given.lengthscales, self.basis.roots, self.basis.amplitudes
        return _expanded(z, *basis, *given.trend, self.belief.mean[self.states.stop :])

    def seeing(self, z: Array) -> "Knowledge":
        """With a domain that holds `z`."""
        assert self.domain is not None
        if (self.domain[0] <= z).all() and (z <= self.domain[1]).all():
            return self
        return replace(self, domain=np.array([self.domain[0].clip(max=z), self.domain[1].clip(z)]))


@kernel
def _expanded(
    z: Array,
    inputs: Array,
    lengthscales: Array,
    roots: Array,
    amplitudes: Array,
    offsets: Array,
    trend: Array,
    all_weights: Array,
) -> tuple[Array, Array, Array, Array]:
    """The trend + sφᵀv and its gradient, φ = L⁻¹k, and 1 − |φ|². The gradient is of kᵀL⁻ᵀv."""
    (outputs, size), count = lengthscales.shape, len(inputs)
    value, slope, rest = np.zeros(outputs), np.zeros((outputs, size)), np.ones(outputs)
    features, cross = np.empty((outputs, count)), np.empty(count)
    for o in range(outputs):
        weights = all_weights[o * count : (o + 1) * count]
        for m in range(count):
            squared = 0.0
            for i in range(size):
                squared += ((z[i] - inputs[m, i]) / lengthscales[o, i]) ** 2
            cross[m] = left = np.exp(-0.5 * squared)
            for k in range(m):
                left -= roots[o, m, k] * features[o, k]
            features[o, m] = left / roots[o, m, m]
            value[o] += features[o, m] * weights[m]
            rest[o] -= features[o, m] ** 2
        solved = weights.copy()
        for m in range(count - 1, -1, -1):
            own = solved[m] / roots[o, m, m]
            for k in range(m):
                solved[k] -= roots[o, m, k] * own
            for i in range(size):
                slope[o, i] += own * cross[m] * (inputs[m, i] - z[i]) / lengthscales[o, i] ** 2
        rest[o], value[o] = max(rest[o], 0.0), amplitudes[o] * value[o] + offsets[o]
        for i in range(size):
            value[o] += trend[o, i] * z[i]
            slope[o, i] = amplitudes[o] * slope[o, i] + trend[o, i]
    return value, slope, features, rest
