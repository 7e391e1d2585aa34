"""The compiled kernel of the forward sampler.

A task is one output of one sample. A block is the E = (1 + nz) P entries of a draw: the values at
its P points, then each derivative in turn. The last point is repeated to fill whole `Lanes`.
`factor` holds the rows of a Cholesky factor over the block: M for the data, then one for each
anchor. The block's deviation from the posterior mean is the sum of the anchors' rows times their
weights, which are standard normal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.lanes import (
    WIDTH,
    combine,
    full,
    gaussian,
    load,
    lower_product,
    store,
)
from sampling_gpmpc_ros.sampling.base import REJECTION_TRIES, ScaledGp

DRAW, RECALL, REPLAY = range(3)
"""What `extend` does with a block. It draws it; or finds the anchors and weights that give its
remembered deviations; or takes those as found under another posterior, and writes new deviations.
"""

# Anchors are added until each entry's unexplained variance is below this share of its posterior
# variance. A remembered draw is read more coarsely than it was made: its finest parts carry too
# little variance, which would leak into every later draw.
_DRAW_TOLERANCE = 1e-6
_RECALL_TOLERANCE = 1e-5
# Added to each anchor's variance, so that rounding errors stay bounded in any order of anchors.
_NUGGET = 1e-13


class Anchors(NamedTuple):
    """For each task, up to C anchors.

    Attributes:
        used: how many, (T,).
        points: scaled, (T, C, nz).
        components: 0 for a value, 1 + i for the derivative along i, (T, C).
        pivots: each one's entry in the block that it came from, (T, C).
        rows: each anchor's row of the Cholesky factor of data and anchors, (T, C, M + C).
        weights: (T, C).
    """

    used: NDArray[np.int64]
    points: Array
    components: NDArray[np.int64]
    pivots: NDArray[np.int64]
    rows: Array
    weights: Array


class Block(NamedTuple):
    """One draw of every task.

    Attributes:
        points: (N, P, nz).
        deviations: from the posterior mean, scaled, (T, E).
        ends: the anchors in use after this block, (T,).
        data_rows: of `factor`, which spare RECALL most of its work, (T, M, E). May be empty.
    """

    points: Array
    deviations: Array
    ends: NDArray[np.int64]
    data_rows: Array


class Drawn(NamedTuple):
    """`values` (N, P, ng), `jacobians` (N, P, ng, nz), and each task's `shrinkage` (T,)."""

    values: Array
    jacobians: Array
    shrinkage: Array


@kernel
def extend(
    gp: ScaledGp,
    anchors: Anchors,
    block: Block,
    mode: int,
    first: int,
    last: int,
    streams: NDArray[np.uint64],
    drawn: Drawn,
) -> int:
    """Add `block` to the tasks from `first` to `last`. Each has random numbers of its own.

    Returns `last`, or else a task that ran out of room for anchors. That one is unchanged.
    """
    (outputs, data), size = gp.weights.shape, len(gp.origin)
    entries, deviations = block.deviations.shape[1], block.deviations
    count, width = block.points.shape[1], entries // (1 + size)
    stride = entries | WIDTH  # an odd number of cache lines, so that a column uses the whole cache
    y, cross = np.empty((size, width)), np.empty((data, stride))
    factor = np.empty((data + anchors.weights.shape[1], stride))
    weights = np.empty((2, len(factor)))  # for the rows of `factor`: chosen, and on trial
    variance, unexplained, total = np.empty(entries), np.empty(entries), np.empty(entries)
    for task in range(first, last):
        n, o = task // outputs, task % outputs
        for i in range(size):
            for p in range(width):
                z = block.points[n, min(p, count - 1), i]
                y[i, p] = (z - gp.origin[i]) / gp.lengthscales[o, i]
        if mode == RECALL and block.data_rows.size:
            _copy(block.data_rows[task], factor, data, entries)
        else:
            _condition_on_data(gp.inputs[o], gp.whitener[o], y, cross, factor)
            if block.data_rows.size:
                _copy(factor, block.data_rows[task], data, entries)
        for e in range(0, entries, WIDTH):
            left = full(1.0)
            for m in range(data):
                left -= load(factor, (m, e)) * load(factor, (m, e))
            store(variance, (e,), left)
            store(unexplained, (e,), left)
        at, components, rows = anchors.points[task], anchors.components[task], anchors.rows[task]
        pivots, old = anchors.pivots[task], anchors.used[task]
        for r in range(old):
            _add_row(at, components[r], rows, r, y, factor, data + r, unexplained)
        tolerance = _DRAW_TOLERANCE if mode == DRAW else _RECALL_TOLERANCE
        new = old
        while True:
            if mode == REPLAY:
                pivot = pivots[new] if new < block.ends[task] else -1
            else:
                pivot = _next_pivot(unexplained, variance, tolerance)
            if pivot < 0:
                break
            if new == len(rows):
                return task
            pivots[new], components[new] = pivot, pivot // width
            for i in range(size):
                at[new, i] = y[i, pivot % width]
            for k in range(data + new):
                rows[new, k] = factor[k, pivot]
            rows[new, data + new] = np.sqrt(max(unexplained[pivot], 0.0) + _NUGGET)
            _add_row(at, components[new], rows, new, y, factor, data + new, unexplained)
            new += 1
        anchors.used[task] = block.ends[task] = new
        if mode == RECALL:
            for r in range(old, new):
                rest = deviations[task, pivots[r]]
                for k in range(r):
                    rest -= rows[r, data + k] * anchors.weights[task, k]
                anchors.weights[task, r] = rest / rows[r, data + r]
            continue
        for r in range(new):
            weights[0, data + r] = weights[1, data + r] = anchors.weights[task, r]
        if mode == DRAW:
            drawn.shrinkage[task] = _draw_weights(
                factor, weights, (data, data + old, data + new), variance[:width],
                gp.sqrt_beta[o], streams, task, total,
            )  # fmt: skip
            for r in range(new):
                anchors.weights[task, r] = weights[0, data + r]
        for e in range(0, entries, WIDTH):
            deviation = combine(weights, 0, factor, data, data + new, e)
            store(deviations, (task, e), deviation)
            store(total, (e,), deviation + combine(gp.weights, o, cross, 0, data, e))
        if mode == DRAW:
            _write(gp, n, o, block.points, total, drawn)
    return last


@elementary
def _write(gp: ScaledGp, n: int, o: int, points: Array, total: Array, drawn: Drawn) -> None:
    """The scaled entries `total` of one task, in the GP's own units."""
    count, size = points.shape[1:]
    width = len(total) // (1 + size)
    for p in range(count):
        drawn.values[n, p, o] = gp.offsets[o] + gp.amplitudes[o] * total[p]
    for i in range(size):
        unit, trend = gp.amplitudes[o] / gp.lengthscales[o, i], gp.slopes[o, i]
        for p in range(count):
            drawn.values[n, p, o] += trend * points[n, p, i]
            drawn.jacobians[n, p, o, i] = trend + unit * total[(1 + i) * width + p]


@kernel
def _copy(source: Array, target: Array, rows: int, entries: int) -> None:
    for m in range(rows):
        for e in range(0, entries, WIDTH):
            store(target, (m, e), load(source, (m, e)))


@kernel
def _condition_on_data(
    inputs: Array, whitener: Array, y: Array, cross: Array, factor: Array
) -> None:
    per_point = len(cross) // max(len(inputs), 1)
    for c in range(len(inputs)):
        for component in range(per_point):
            _prior_row(inputs, c, component, y, cross, c * per_point + component)
    for e in range(0, y.size + y.shape[1], WIDTH):
        lower_product(whitener, cross, factor, e)


@elementary
def _prior_row(points: Array, index: int, component: int, y: Array, table: Array, row: int) -> None:
    """`table[row]` = the covariance of the block with a value or derivative at `points[index]`."""
    size, width = y.shape
    for p in range(0, width, WIDTH):
        squared = full(0.0)
        for i in range(size):
            offset = points[index, i] - load(y, (i, p))
            squared += offset * offset
        value = bell = gaussian(squared)
        if component > 0:
            value = bell * (load(y, (component - 1, p)) - points[index, component - 1])
        store(table, (row, p), value)
        for i in range(size):
            slope = (points[index, i] - load(y, (i, p))) * value
            store(table, (row, (1 + i) * width + p), slope + bell if component == 1 + i else slope)


@kernel
def _add_row(
    points: Array,
    component: int,
    rows: Array,
    anchor: int,
    y: Array,
    factor: Array,
    index: int,
    unexplained: Array,
) -> None:
    """Fill `factor[index]` for the anchor whose own row of the factor is `rows[anchor]`."""
    _prior_row(points, anchor, component, y, factor, index)
    scale = 1.0 / rows[anchor, index]
    for e in range(0, len(unexplained), WIDTH):
        entry = scale * (load(factor, (index, e)) - combine(rows, anchor, factor, 0, index, e))
        store(factor, (index, e), entry)
        store(unexplained, (e,), load(unexplained, (e,)) - entry * entry)


@elementary
def _next_pivot(unexplained: Array, variance: Array, tolerance: float) -> int:
    """The entry with the most unexplained variance among those above the tolerance, or −1."""
    pivot, largest = -1, 10 * _NUGGET
    for e in range(len(variance)):
        if unexplained[e] > largest and unexplained[e] > tolerance * variance[e]:
            pivot, largest = e, unexplained[e]
    return pivot


@kernel
def _draw_weights(
    factor: Array,
    weights: Array,
    rows: tuple[int, int, int],
    variance: Array,
    sqrt_beta: float,
    streams: NDArray[np.uint64],
    task: int,
    deviation: Array,
) -> float:
    """Draw the new anchors' weights until the values lie within the bounds; return the shrinkage.

    `rows` are where in `factor` the anchors begin, where the new ones begin, and where they end.
    A function that earlier draws have put at the edge can leave no candidate inside. The best one
    is then scaled towards the mean, earlier draws included, so that it stays one smooth function.
    """
    start, fresh, end = rows
    least = np.inf
    for _ in range(REJECTION_TRIES):
        for r in range(fresh, end):
            weights[1, r] = standard_normal(streams, task)
        for p in range(0, len(variance), WIDTH):
            store(deviation, (p,), combine(weights, 1, factor, start, end, p))
        worst = 0.0
        for p in range(len(variance)):
            worst = max(worst, deviation[p] ** 2 / max(variance[p], _NUGGET))
        if worst < least:
            least = worst
            for r in range(fresh, end):
                weights[0, r] = weights[1, r]
        if least <= sqrt_beta**2:
            return 1.0
    shrinkage = sqrt_beta / np.sqrt(least)
    for r in range(start, end):
        weights[0, r] *= shrinkage
    return shrinkage


@elementary
def standard_normal(streams: NDArray[np.uint64], index: int) -> float:
    """The next number of stream `index`, by Marsaglia's polar method on SplitMix64.

    NumPy's generators are objects, and a kernel cannot take one for each task.
    """
    while True:
        streams[index] += np.uint64(0x9E3779B97F4A7C15)
        bits = streams[index]
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        a = (bits >> np.uint64(32)) * 2.0**-31 - 1.0
        b = (bits & np.uint64(0xFFFFFFFF)) * 2.0**-31 - 1.0
        squared = a * a + b * b
        if 0.0 < squared < 1.0:
            return float(a * np.sqrt(-2.0 * np.log(squared) / squared))
