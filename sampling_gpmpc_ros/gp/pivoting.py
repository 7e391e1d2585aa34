"""Inducing points in the order of a pivoted Cholesky factorisation of the prior.

Each is the candidate whose variance, given those before it, is the largest multiple of its level.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.sparse import NUGGET
from sampling_gpmpc_ros.lanes import WIDTH, full, gaussian, load, store


class Pivoting(NamedTuple):
    """Among P candidates, padded to whole lanes.

    Attributes:
        points: the candidates in length scales, (ng, nz, P).
        weights: s² over each one's level, or −1 once it is taken, (ng, P).
        factor: φ of each, (ng, most, P). Row r is written when the r-th point is taken.
        rest: 1 − |φ|², (ng, P).
    """

    points: Array
    weights: Array
    factor: Array
    rest: Array


def least_explained(
    candidates: Array, hyperparameters: Hyperparameters, levels: Array, most: int
) -> Iterator[tuple[int, float]]:
    """Up to `most` rows of `candidates` (P, nz), and their multiples of `levels` (ng, P or 1)."""
    most = min(most, len(candidates))
    weights = hyperparameters.signal_variances[:, None] / levels * np.ones(len(candidates))
    state = pivoting(np.ascontiguousarray(candidates), hyperparameters.lengthscales, weights, most)
    for row in range(most):
        best, score = worst_explained(state)
        yield best, score
        take(state, row, best)


@kernel
def pivoting(candidates: Array, lengthscales: Array, weights: Array, most: int) -> Pivoting:
    """The start, for `candidates` (P, nz) with these `weights` (ng, P), and up to `most` points."""
    (outputs, size), count = lengthscales.shape, len(candidates)
    width = (count + WIDTH - 1) // WIDTH * WIDTH
    points, own = np.zeros((outputs, size, width)), np.full((outputs, width), -1.0)
    for o in range(outputs):
        for p in range(count):
            own[o, p] = weights[o, p]
            for i in range(size):
                points[o, i, p] = (candidates[p, i] - candidates[0, i]) / lengthscales[o, i]
    return Pivoting(points, own, np.empty((outputs, most, width)), np.ones((outputs, width)))


@kernel
def worst_explained(state: Pivoting) -> tuple[int, float]:
    """The next candidate, and its multiple. Rounding breaks no tie."""
    scores, largest = np.full(state.rest.shape[1], -1.0), -1.0
    for o in range(len(state.rest)):
        for p in range(len(scores)):
            score = state.rest[o, p] * state.weights[o, p] if state.weights[o, p] >= 0 else -1.0
            scores[p] = score if score > scores[p] else scores[p]
    for score in scores:
        largest = score if score > largest else largest
    best = 0
    while scores[best] < 0.9999 * largest and best < len(scores) - 1:
        best += 1
    return best, scores[best]


@kernel
def take(state: Pivoting, row: int, best: int) -> None:
    """Make the candidate `best` the inducing point number `row`."""
    points, weights, factor, rest = state
    for o in range(len(points)):
        weights[o, best], scale = -1.0, 1 / np.sqrt(rest[o, best] + NUGGET)
        for p in range(0, rest.shape[1], WIDTH):
            squared = known = full(0.0)
            for i in range(points.shape[1]):
                offset = load(points, (o, i, p)) - points[o, i, np.uint64(best)]
                squared += offset * offset
            for r in range(row):
                known += factor[o, r, np.uint64(best)] * load(factor, (o, r, p))
            store(factor, (o, row, p), scale * (gaussian(squared) - known))
        for p in range(rest.shape[1]):
            rest[o, p] = max(rest[o, p] - factor[o, row, p] ** 2, 0.0)
