"""The samples of a belief: each with its own unknowns, error of the state, and share of the GP."""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.learning.belief import stratified
from sampling_gpmpc_ros.learning.knowledge import Knowledge
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.sampling.base import Tie

_CAUTION = 1.25
"""A measured disturbance is drawn this much larger: real ones are not quite of the kind assumed."""


class Doubt(NamedTuple):
    """The belief that samples are drawn from, as linear maps of standard normal numbers η.

    Attributes:
        numbers: θ less its mean, (nθ, nη).
        states: the state less its estimate, (nx, nη).
        weights: what η says of the GP's weights, (ng, M, nη); None without those.
        transition: what a step makes of the state's error, (nx, nx).
        kept: the share of each θ that remains after a step, (nθ,).
        fresh: the standard deviation of what a step adds to it.
        unknown_steps: how many steps the θ of `numbers` precedes that of stage 0: 1 or 2.
    """

    numbers: Array
    states: Array
    weights: Array | None
    transition: Array
    kept: Array
    fresh: Array
    unknown_steps: int = 2

    def as_process(self) -> tuple[Array, Array, Indices, Array]:
        """Return the process of θ and then of the state's error, from stage 0 on.

        That is the map from normal numbers to their first values, the share of each that remains
        after a step, the indices of those that receive noise, and that noise's deviations.
        """
        passing, (count, head) = np.flatnonzero(self.kept < 1), self.numbers.shape
        first = np.zeros((count + len(self.states), head + len(passing)))
        first[:count, :head] = self.kept[:, None] ** self.unknown_steps * self.numbers
        first[count:, :head] = self.transition @ self.states
        added = self.fresh * np.sqrt(1 + (self.unknown_steps - 1) * self.kept**2)
        first[passing, head + np.arange(len(passing))] = added[passing]
        return first, np.append(self.kept, np.zeros(len(self.states))), passing, self.fresh[passing]


class Drawn(NamedTuple):
    """N samples over K stages.

    Attributes:
        means: of θ, (K, nθ).
        deviations: each sample's from those, (N, K, nθ).
        errors: each sample's state less the estimate, (N, nx).
        tie: what these say of each sample's g; None without a GP.
        doubt: what they are drawn from.
    """

    means: Array
    deviations: Array
    errors: Array
    tie: Tie | None
    doubt: Doubt


class Draws:
    """Draws of `learner`'s belief, from standard normal numbers within ±`bound`.

    A sample keeps its numbers, so it stays the same system as the belief moves. Its disturbances
    are drawn once for each instant, and move towards stage 0 as time passes.
    """

    def __init__(
        self, learner: Learner, samples: int, stages: int, seed: int, bound: float
    ) -> None:
        self._learner, self._samples, self._bound = learner, samples, bound
        self._random = np.random.default_rng([seed, 2])
        self._passing = np.flatnonzero(~learner.filter.lasting)
        self._kept = learner.filter.kalman.kept(learner.equations.dt)
        self._decay = self._kept ** np.arange(1, stages + 2)[:, None]
        self._standard = self._draw(learner.known.states.stop)
        self._gusts = np.stack([self._draw(len(self._passing)) for _ in range(stages + 1)], 1)

    def advance(self) -> None:
        """Move on by one step."""
        self._gusts[:, :-1] = self._gusts[:, 1:]
        self._gusts[:, -1] = self._draw(len(self._passing))

    def of(
        self, known: Knowledge, transition: Array | None = None, unknown_steps: int = 2
    ) -> Drawn:
        """The samples of `known`. See `Doubt`; by default the `transition` is the learner's."""
        learner, head = self._learner, known.states.stop
        levels, centre = learner.disturbances.levels, learner.equations.means
        root = known.belief.root(head)
        drawn = root @ self._standard.T
        fresh = np.sqrt((1 - self._kept**2) * levels.variances)
        fresh[levels.measured] *= _CAUTION
        process = self._kept, self._passing, fresh, self._gusts
        deviations = _paths(drawn[known.numbers], *process, unknown_steps)
        decay = self._decay[1:] if unknown_steps == 2 else self._decay[:-1]
        means = centre + decay * (known.belief.mean[known.numbers] - centre)
        tie = weights = None
        if known.basis:
            covariance = known.belief.covariance
            weights = root[head:].reshape(len(known.outputs), known.points, head)
            tie = Tie(
                np.array([drawn[own] for own in known.outputs]),
                np.array([covariance[own, own] - root[own] @ root[own].T for own in known.outputs]),
            )
        states = (root[known.states].T * learner.traits.doubted(known.state)).T
        transition = learner.transition if transition is None else transition
        doubt = Doubt(
            root[known.numbers], states, weights, transition, self._kept, fresh, unknown_steps
        )
        return Drawn(means, deviations.T, self._standard @ states.T, tie, doubt)

    def _draw(self, size: int) -> Array:
        return stratified(self._random, self._samples, size, self._bound)


@kernel
def _paths(
    first: Array, kept: Array, passing: Indices, fresh: Array, gusts: Array, unknown_steps: int
) -> Array:
    """θᵢ₊₁ = a θᵢ + `fresh` ξᵢ, from `unknown_steps` after the `first` (nθ, N) on: (nθ, K, N)."""
    samples, steps, _ = gusts.shape
    paths = np.empty((len(first), steps - 1, samples))
    for j, i in np.ndindex(len(first), steps - 1):
        for n in range(samples):
            paths[j, i, n] = first[j, n]
    for k, j in enumerate(passing):
        for n in range(samples):
            value = first[j, n]
            if unknown_steps == 2:
                value = kept[j] * value + fresh[j] * gusts[n, 0, k]
            for i in range(1, steps):
                paths[j, i - 1, n] = value = kept[j] * value + fresh[j] * gusts[n, i, k]
    return paths
