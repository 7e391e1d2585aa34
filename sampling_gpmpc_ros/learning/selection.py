"""Working with many measurements: choosing a few, averaging, and evaluating in bounded memory."""

from collections.abc import Callable

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices

_CHUNK = 8192


def spread_out(points: Array, count: int) -> Indices:
    """Up to `count` rows of `points` (P, nz), each the farthest from those before it.

    For a stationary kernel that is about where the GP is least certain. So a rare manoeuvre gets
    its point, and an hour on the motorway gets no more than a minute there.
    """
    central = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    chosen, distance = [int(central.round(9).argmin())], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if distance.max() < 1e-12:
            break
        chosen.append(int((distance >= 0.9999 * distance.max()).argmax()))  # rounding breaks no tie
    return np.array(chosen)


def group_means(groups: Indices, values: Array, weights: Array) -> Array:
    """The weighted mean of `values` (P, n) in each of the `groups` (P,), numbered from 0."""
    sums = np.column_stack([np.bincount(groups, weights * column) for column in values.T])
    return sums / np.bincount(groups, weights)[:, None]


def in_chunks(function: Callable[[Array], Array], points: Array) -> Array:
    """`function` of `points` (P, nz), a few thousand rows at a time."""
    return np.vstack([function(points[at : at + _CHUNK]) for at in range(0, len(points), _CHUNK)])
