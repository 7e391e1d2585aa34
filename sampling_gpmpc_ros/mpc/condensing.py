"""Eliminates the states from the QP.

What remains is a function of y = (1, Δx₀, Δu₀, …, Δu_{H−1}), whatever the number of samples.
"""

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.lanes import WIDTH, aligned_zeros, full, load, store
from sampling_gpmpc_ros.mpc.curvature import MOST_SAMPLES
from sampling_gpmpc_ros.mpc.qp import CHUNK, DynamicsArrays, Qp, RowArrays, transposed
from sampling_gpmpc_ros.mpc.saturation import NO_SATURATION, Saturation, get_input_limits
from sampling_gpmpc_ros.threads import spread

_COLUMNS = 4  # of a product at a time, which share each load
_CURVATURE_CHUNK = 56  # samples, each of which takes O(H²)


def condense_cost(qp: Qp, threads: int = 1) -> Array:
    """The matrix (H nu, 1 + nx + H nu) that maps y to the cost's gradient in Δu.

    The first column is the mean over all samples. The others only shape the step, and are the
    mean over the first `MOST_SAMPLES`.
    """
    dynamics, gradient = qp.dynamics(), transposed(qp.gradient)
    samples = len(qp.gradient) - qp.deciding

    def curvature(part: slice) -> Array:
        return _cost_curvature(dynamics, qp.hessian, part.start, part.stop)

    def slope(part: slice) -> Array:
        return _cost_slope(dynamics, qp.hessian, gradient, part.start, part.stop)

    count = min(samples, MOST_SAMPLES)
    cost = _mean(spread(curvature, count, _CURVATURE_CHUNK, threads), count)
    cost[:, 0] = _mean(spread(slope, samples, CHUNK, threads), samples)
    return cost


def _mean(sums: list[Array], count: int) -> Array:
    total = sum(sums[1:], sums[0])
    total /= count
    return total


@kernel
def _cost_curvature(dynamics: DynamicsArrays, hessian: Array, first: int, last: int) -> Array:
    """All columns but the first, summed over samples `first` to `last`. The lanes are samples.

    A backward pass gives the Hessian Wᵢ of the cost from stage i on, in (xᵢ, uᵢ). With ∂Δxᵢ/∂y from
    a forward pass, that gives stage i the columns up to its own input; symmetry gives the others.
    """
    transition, _, pattern = dynamics
    width, states, stages, _ = transition.shape
    inputs, head = width - states, 1 + states
    size, square = (stages - 1) * inputs, (width + _COLUMNS) * WIDTH
    sums = aligned_zeros(size, (head + size + _COLUMNS) * WIDTH)
    moved = aligned_zeros(2 * states, (head + size + _COLUMNS) * WIDTH)
    steps, to_go = aligned_zeros(stages * states, square), aligned_zeros(stages * width, square)
    flipped, product = aligned_zeros(width, square), aligned_zeros(states, square)
    by_row, by_column = _nonzeros(pattern[:, :states]), _nonzeros(pattern.T)
    dense, real = _nonzeros(np.ones((1, states), np.bool_))[0], np.zeros(WIDTH)
    for start in range(first, last, WIDTH):
        used = min(WIDTH, last - start)
        real[:used], real[used:] = 1.0, 0.0
        for i in range(stages - 1, -1, -1):
            here, step = i * width, i * states
            for a in range(width):
                for b in range(width):
                    store(to_go, (here + a, b * WIDTH), hessian[i, a, b] * load(real, (0,)))
            for b in range(width if i < stages - 1 else 0):
                for k in range(by_column[b, -1]):
                    a = by_column[b, k]
                    if used == WIDTH:
                        store(steps, (step + a, b * WIDTH), load(transition, (b, a, i, start)))
                    for lane in range(used % WIDTH):
                        steps[step + a, b * WIDTH + lane] = transition[b, a, i, start + lane]
                    store(flipped, (b, a * WIDTH), load(steps, (step + a, b * WIDTH)))
            for a in range(states if i < stages - 1 else 0):
                _product(product, a, False, to_go, here + width + a, dense, steps, step, width)
            for b in range(width if i < stages - 1 else 0):
                _product(to_go, here + b, True, flipped, b, by_column[b], product, 0, width)
        for a in range(states):
            for c in range(head + _COLUMNS):
                store(moved, (a, c * WIDTH), full(1.0 * (c == 1 + a)))
        for i in range(stages - 1):
            now, then, known = i % 2 * states, (i + 1) % 2 * states, head + i * inputs
            for a in range(inputs):
                row, own = i * inputs + a, i * width + states + a
                _product(sums, row, True, to_go, own, dense, moved, now, known)
                for b in range(inputs):
                    at = (row, (known + b) * WIDTH)
                    store(sums, at, load(sums, at) + load(to_go, (own, (states + b) * WIDTH)))
            for a in range(states):
                _product(
                    moved, then + a, False, steps, i * states + a, by_row[a], moved, now, known
                )
                for b in range(inputs + _COLUMNS - 1):
                    entry = load(steps, (i * states + a, (states + b) * WIDTH))
                    store(moved, (then + a, (known + b) * WIDTH), entry)
    result = np.empty((size, head + size))
    for a in range(size):
        for c in range(head + a + 1):
            total = 0.0
            for lane in range(WIDTH):
                total += sums[a, c * WIDTH + lane]
            result[a, c] = total
            if c >= head:
                result[c - head, head + a] = total
    return result


@kernel
def _nonzeros(pattern: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The columns that each row has. Its last entry is their number."""
    found = np.zeros((len(pattern), pattern.shape[1] + 1), np.int64)
    for a, b in np.ndindex(pattern.shape):
        if pattern[a, b]:
            found[a, found[a, -1]] = b
            found[a, -1] += 1
    return found


@elementary
def _product(
    target: Array,
    to: int,
    add: bool,
    left: Array,
    row: int,
    nonzeros: NDArray[np.int64],
    right: Array,
    top: int,
    columns: int,
) -> None:
    """Write or `add` a row of `left` times the rows of `right` from `top` on. Entries are Lanes.

    It takes `_COLUMNS` at a time, so `right` must be zero for a few beyond `columns`.
    """
    for c in range(0, columns * WIDTH, _COLUMNS * WIDTH):
        d, e, f = c + WIDTH, c + 2 * WIDTH, c + 3 * WIDTH
        first = second = third = fourth = full(0.0)
        for k in range(nonzeros[-1]):
            entry, b = load(left, (row, nonzeros[k] * WIDTH)), top + nonzeros[k]
            first += entry * load(right, (b, c))
            second += entry * load(right, (b, d))
            third += entry * load(right, (b, e))
            fourth += entry * load(right, (b, f))
        for at, total in ((c, first), (d, second), (e, third), (f, fourth)):
            store(target, (to, at), load(target, (to, at)) + total if add else total)


@kernel
def _cost_slope(
    dynamics: DynamicsArrays,
    hessian: Array,
    gradient: Array,
    first: int,
    last: int,
) -> Array:
    """The first column, summed over samples `first` to `last`: the same two passes for y = 1."""
    transition, defect, pattern = dynamics
    width, states, stages, _ = transition.shape
    inputs, count, start = width - states, last - first, max(first, 0)  # or n < 0 is tested for
    result = np.zeros((stages - 1) * inputs)
    drift, slopes = np.zeros((stages, states, last - first)), np.empty((2, width, last - first))
    for i, a in np.ndindex(stages - 1, states):
        for n in range(count):
            drift[i + 1, a, n] = defect[a, i, start + n]
        for b in range(states):
            if pattern[a, b]:
                for n in range(count):
                    drift[i + 1, a, n] += transition[b, a, i, start + n] * drift[i, b, n]
    for i in range(stages - 1, -1, -1):
        now, later, inner = i % 2, (i + 1) % 2, i < stages - 1
        for a in range(width if inner else states):
            for n in range(count):
                slopes[now, a, n] = gradient[a, i, start + n]
            for b in range(states):
                weight = hessian[i, a, b]
                if weight != 0.0:
                    for n in range(count):
                        slopes[now, a, n] += weight * drift[i, b, n]
                if inner and pattern[b, a]:
                    for n in range(count):
                        slopes[now, a, n] += transition[a, b, i, start + n] * slopes[later, b, n]
            if a >= states:
                total = 0.0
                for n in range(count):
                    total += slopes[now, a, n]
                result[i * inputs + a - states] = total
    return result


def condense_rows(
    qp: Qp, groups: NDArray[np.int64], samples: NDArray[np.int64], steps: Array | None = None
) -> Array:
    """Chosen rows as functions of y, one adjoint pass each. Group i·nh + j is row j of stage i.

    With saturation a row is piecewise linear, and this is a cutting plane at the `steps` of a
    solution, or else at the guess. An input is held at its limit where that raises the row, which
    is the convex part. Where saturation lowers the row it is ignored, which is conservative: a
    plane without that input's slope would hide that a smaller input helps.
    """
    saturation = qp.saturation or NO_SATURATION
    at = np.zeros(saturation.guess.shape) if steps is None else transposed(steps)
    return _rows(qp.dynamics(), qp.rows(), saturation, at, groups, samples)


@kernel
def _rows(
    dynamics: DynamicsArrays,
    structure: RowArrays,
    saturation: Saturation,
    steps: Array,
    groups: NDArray[np.int64],
    samples: NDArray[np.int64],
) -> Array:
    transition, defect, pattern = dynamics
    row_value, row_entries, row_start, row_columns = structure
    width, states, stages, _ = transition.shape
    inputs, head = width - states, 1 + states
    rows = np.zeros((len(groups), head + (stages - 1) * inputs))
    adjoints = np.empty((stages, width))
    for r in range(len(groups)):
        n, stage, j = samples[r], groups[r] // len(row_value), groups[r] % len(row_value)
        rows[r, 0] = row_value[j, stage, n]
        adjoints[:] = 0.0
        for k in range(row_start[j], row_start[j + 1]):
            adjoints[stage, row_columns[k]] = row_entries[k, stage, n]
        for i in range(stage, -1, -1):
            for a in range(states if i < stage else 0):
                weight = adjoints[i + 1, a]
                if weight != 0.0:
                    rows[r, 0] += weight * defect[a, i, n]
                    for b in range(width):
                        if pattern[a, b]:
                            adjoints[i, b] += weight * transition[b, a, i, n]
            if i < len(saturation.gains) - 1:
                rows[r, 0] += _hold_saturated_inputs(saturation, steps, i, n, adjoints[i])
        for a in range(states):
            rows[r, 1 + a] = adjoints[0, a]
        for i, a in np.ndindex(stages - 1, inputs):
            rows[r, head + i * inputs + a] = adjoints[i, states + a]
    return rows


@kernel
def _hold_saturated_inputs(
    saturation: Saturation, steps: Array, stage: int, sample: int, adjoint: Array
) -> float:
    """Substitute Δv = limit − û − KΔx in `adjoint` where that raises it; return the constant."""
    guess, gains, constant = saturation.guess, saturation.gains[stage], 0.0
    inputs, states = gains.shape
    for a in range(inputs):
        weight, base = adjoint[states + a], guess[states + a, stage, sample]
        input = base + steps[states + a, stage, sample]
        for b in range(states):
            input += gains[a, b] * steps[b, stage, sample]
        lower, upper = get_input_limits(saturation, steps, a, stage, sample)
        limit = min(max(input, lower), upper)
        if weight * (limit - input) <= 0:
            continue
        if saturation.bounds[0, a] < limit < saturation.bounds[1, a]:  # a rate limit
            index = saturation.state_indices[a]
            adjoint[index] += weight
            limit -= steps[index, stage, sample]
        constant += weight * (limit - base)
        for b in range(states):
            adjoint[b] -= weight * gains[a, b]
        adjoint[states + a] = 0.0
    return constant
