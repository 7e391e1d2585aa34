"""The compiled kernels of the pathwise sampler. The lanes are samples at one stage.

Their points y = y₀ + d are as a rule near their mean. A kernel is then its value at y₀ times the
exponential of a small number, for which a short polynomial is exact up to rounding.

Loops take three axes at a time, which stay in registers. Arrays over the axes are padded for that.
"""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.lanes import (
    SMALL,
    WIDTH,
    Lanes,
    aligned_zeros,
    as_in,
    cos_sin,
    exceeds,
    full,
    gaussian,
    load,
    prefetch,
    small_exp,
    store,
)
from sampling_gpmpc_ros.sampling.base import ScaledGp
from sampling_gpmpc_ros.sampling.truncation import (
    BEND,
    MEAN,
    TOTAL,
    Doubtful,
    Guides,
    no_doubts,
    truncate,
)

AXES = 3


class Functions(NamedTuple):
    """Functions of a scaled point y: Σ aₘ kₘ(y) + Σ r cos 2π(ωᵀy + t), in B blocks of lanes.

    Attributes:
        weights: a for each observation, (ng, B, M, WIDTH).
        waves: t, r, then ω: (ng, B, W, 2 + the padded nz, WIDTH).
    """

    weights: Array
    waves: Array


@kernel
def evaluate(
    gp: ScaledGp,
    functions: Functions,
    guides: Guides,
    first: int,
    last: int,
    points: Array,
    values: Array,
    jacobians: Array,
) -> None:
    """Write the samples `first`, which begins a block, to `last`, at the stages of `guides`.

    The arrays are transposed: `points` (nz, P, N), `values` (ng, P, N), `jacobians` (nz, ng, P, N).
    """
    size, axes, data = len(points), functions.waves.shape[3] - 2, gp.inputs.shape[1]
    y, d, slope = aligned_zeros(axes, WIDTH), aligned_zeros(axes, WIDTH), aligned_zeros(axes, WIDTH)
    terms, spare = (
        aligned_zeros(max(data, functions.waves.shape[2]), WIDTH),
        aligned_zeros(3, WIDTH),
    )
    factors = aligned_zeros(data, WIDTH)
    centres, batch, places = np.zeros((data, axes)), no_doubts(gp), np.zeros((WIDTH, 2), np.int64)
    for o in range(len(gp.amplitudes)):
        for c, i in np.ndindex(data, size):
            centres[c, i] = gp.inputs[o, c, i]
        inverse, amplitude, waiting = 1 / gp.lengthscales[o], gp.amplitudes[o], 0
        bend = ((1 - BEND) * gp.sqrt_beta[o]) ** 2
        for n in range(first, last, WIDTH):
            weights, waves = functions.weights[o, n // WIDTH], functions.waves[o, n // WIDTH]
            used = min(WIDTH, last - n)
            for p in range(guides.scales.shape[1]):
                trend, apart, shift = full(gp.offsets[o]), full(0.0), full(0.0)
                prefetch(values, (o, p, n + 2 * WIDTH))
                for i in range(size):
                    prefetch(points, (i, p, n + 2 * WIDTH))
                    prefetch(jacobians, (i, o, p, n + 2 * WIDTH))
                    if used == WIDTH:
                        z = load(points, (i, p, n))
                    else:
                        for lane in range(WIDTH):
                            spare[0, lane] = points[i, p, n + min(lane, used - 1)]
                        z = load(spare, (0, 0))
                    scaled = (z - gp.origin[i]) * inverse[i]
                    offset = scaled - guides.points[o, p, i]
                    store(y, (i, 0), scaled)
                    store(d, (i, 0), offset)
                    trend, apart = trend + gp.slopes[o, i] * z, apart + offset * offset
                    shift += offset * guides.points[o, p, i]
                if exceeds(apart, (SMALL / (guides.reach[o, p] + 1)) ** 2):
                    _far_kernels(centres, y, terms)
                else:
                    _near_kernels(centres, d, -0.5 * apart - shift, guides.cross[o, p], terms)
                sums = (weights, gp.weights[o], guides.weights[o, p])
                total, mean, explained = _kernel_sum(centres, terms, *sums, y, factors, slope)
                total += _wave_sum(waves, y, terms, slope)
                if used == WIDTH:
                    store(values, (o, p, n), trend + amplitude * total)
                    for i in range(size):
                        scaled = amplitude * inverse[i] * load(slope, (i, 0))
                        store(jacobians, (i, o, p, n), gp.slopes[o, i] + scaled)
                least = guides.scales[o, p] * gaussian(apart) - explained
                excess = (total - mean) * (total - mean) - bend * least * least
                if used == WIDTH and not exceeds(excess, 0.0):
                    continue
                store(spare, (0, 0), total)
                store(spare, (1, 0), mean)
                store(spare, (2, 0), excess)
                for lane in range(used):
                    if used < WIDTH:
                        _write(gp, o, p, n + lane, spare, slope, lane, points, values, jacobians)
                    if spare[2, lane] > 0:
                        for i in range(size):
                            batch.point[i, waiting] = y[i, lane]
                            batch.slope[i, waiting] = slope[i, lane]
                        batch.figures[TOTAL, waiting] = spare[0, lane]
                        batch.figures[MEAN, waiting] = spare[1, lane]
                        places[waiting, 0], places[waiting, 1] = p, n + lane
                        waiting = (waiting + 1) % WIDTH
                        if not waiting:
                            _settle(gp, o, batch, places, points, values, jacobians)
        if waiting:
            _settle(gp, o, batch, places[:waiting], points, values, jacobians)


@kernel
def at_data(gp: ScaledGp, waves: Array) -> Array:
    """What each observation would be for the sum of each sample's `waves`: (ng, M, B WIDTH)."""
    (outputs, count, size), (_, blocks, number, rows, _) = gp.inputs.shape, waves.shape
    result = np.empty((outputs, gp.weights.shape[1], blocks * WIDTH))
    y, slope = aligned_zeros(rows - 2, WIDTH), aligned_zeros(rows - 2, WIDTH)
    per_point, terms = result.shape[1] // max(count, 1), aligned_zeros(number, WIDTH)
    for o, b in np.ndindex(outputs, blocks):
        own = waves[o, b]
        for c in range(count):
            for i in range(size):
                store(y, (i, 0), full(gp.inputs[o, c, i]))
                store(slope, (i, 0), full(0.0))
            store(result, (o, c * per_point, b * WIDTH), _wave_sum(own, y, terms, slope))
            for i in range(per_point - 1):
                store(result, (o, c * per_point + 1 + i, b * WIDTH), load(slope, (i, 0)))
    return result


@kernel
def _settle(
    gp: ScaledGp,
    o: int,
    batch: Doubtful,
    places: Indices,
    points: Array,
    values: Array,
    jacobians: Array,
) -> None:
    """Write the `batch` again, within its bounds, to the stages and samples in `places`."""
    truncate(gp, o, batch)
    for lane in range(len(places)):
        p, n = places[lane, 0], places[lane, 1]
        _write(gp, o, p, n, batch.figures, batch.slope, lane, points, values, jacobians)


@elementary
def _write(
    gp: ScaledGp,
    o: int,
    p: int,
    n: int,
    figures: Array,
    slope: Array,
    lane: int,
    points: Array,
    values: Array,
    jacobians: Array,
) -> None:
    value = gp.offsets[o] + gp.amplitudes[o] * figures[TOTAL, lane]
    for i in range(len(points)):
        value += gp.slopes[o, i] * points[i, p, n]
        jacobians[i, o, p, n] = (
            gp.slopes[o, i] + gp.amplitudes[o] / gp.lengthscales[o, i] * slope[i, lane]
        )
    values[o, p, n] = value


@elementary
def _far_kernels(centres: Array, y: Array, kernels: Array) -> None:
    """exp(−½|y − c|²) for each data point c."""
    for i in range(0, centres.shape[1], AXES):
        a, b, c = load(y, (i, 0)), load(y, (i + 1, 0)), load(y, (i + 2, 0))
        for m in range(len(centres)):
            e, f, g = _axes(centres, m, i)
            e, f, g, start = a - e, b - f, c - g, load(kernels, (m, 0)) if i else full(0.0)
            store(kernels, (m, 0), start + e * e + f * f + g * g)
    for m in range(len(centres)):
        store(kernels, (m, 0), gaussian(load(kernels, (m, 0))))


@elementary
def _near_kernels(centres: Array, d: Array, shift: Lanes, middle: Array, kernels: Array) -> None:
    """The same as exp(`shift` + cᵀd) times those at y₀, among the `middle` (M,)."""
    per_point = len(middle) // max(len(centres), 1)
    for i in range(0, centres.shape[1], AXES):
        a, b, c = load(d, (i, 0)), load(d, (i + 1, 0)), load(d, (i + 2, 0))
        for m in range(len(centres)):
            (e, f, g), start = _axes(centres, m, i), load(kernels, (m, 0)) if i else shift
            store(kernels, (m, 0), start + a * e + b * f + c * g)
    for m in range(len(centres)):
        store(kernels, (m, 0), middle[np.uint64(m * per_point)] * small_exp(load(kernels, (m, 0))))


@elementary
def _axes(centres: Array, m: int, i: int) -> tuple[float, float, float]:
    return centres[m, np.uint64(i)], centres[m, np.uint64(i + 1)], centres[m, np.uint64(i + 2)]


@elementary
def _kernel_sum(
    centres: Array,
    kernels: Array,
    weights: Array,
    means: Array,
    guide: Array,
    y: Array,
    factors: Array,
    slope: Array,
) -> tuple[Lanes, Lanes, Lanes]:
    """Σ aₘ kₘ(y) for a = `weights`, `means` and `guide`. Sets `slope` to the first's gradient.

    A value at c has its kernel as kₘ, and a gradient there (y − c) times that.
    """
    per_point = len(weights) // max(len(centres), 1)
    total = mean = explained = full(0.0)
    for i in range(len(slope)):
        along = full(0.0)
        for c in range(len(centres) if i < per_point - 1 else 0):
            m, k = np.uint64(c * per_point + 1 + i), load(kernels, (c, 0))
            offset, own = load(y, (i, 0)) - centres[c, i], load(weights, (m, 0))
            start = load(factors, (c, 0)) if i else load(weights, (c * per_point, 0))
            store(factors, (c, 0), start + own * offset)
            mean += means[m] * (offset * k)
            explained += guide[m] * (offset * k)
            along += own * k
        store(slope, (i, 0), along)
    if per_point == 1:
        factors = weights
    for i in range(0, len(slope), AXES):
        total = own_mean = own_explained = a = b = e = full(0.0)
        for c in range(len(centres)):
            m, k = np.uint64(c * per_point), load(kernels, (c, 0))
            term, (f, g, h) = load(factors, (c, 0)) * k, _axes(centres, c, i)
            own_mean += means[m] * k
            own_explained += guide[m] * k
            total, a, b, e = total + term, a + f * term, b + g * term, e + h * term
        for axis, along in ((i, a), (i + 1, b), (i + 2, e)):
            store(slope, (axis, 0), load(slope, (axis, 0)) + (along - total * load(y, (axis, 0))))
    return total, mean + own_mean, explained + own_explained


@elementary
def _wave_sum(waves: Array, y: Array, terms: Array, slope: Array) -> Lanes:
    """The sum of one block's `waves`, in their precision. Adds its gradient to `slope`."""
    total, last = as_in(waves, 0.0), len(y) - AXES
    for i in range(0, last, AXES):
        for w in range(len(waves)):
            start = as_in(waves, load(terms, (w, 0))) if i else load(waves, (w, 0, 0))
            store(terms, (w, 0), _turns(waves, w, y, i, start))
    for i in range(last, -1, -AXES):
        a = b = c = as_in(waves, 0.0)
        for w in range(len(waves)):
            if i == last:
                start = as_in(waves, load(terms, (w, 0))) if i else load(waves, (w, 0, 0))
                cos, sin = cos_sin(_turns(waves, w, y, i, start))
                total, term = total + load(waves, (w, 1, 0)) * cos, load(waves, (w, 1, 0)) * sin
                if i:
                    store(terms, (w, 0), term)
            else:
                term = as_in(waves, load(terms, (w, 0)))
            a += load(waves, (w, i + 2, 0)) * term
            b += load(waves, (w, i + 3, 0)) * term
            c += load(waves, (w, i + 4, 0)) * term
        for axis, along in ((i, a), (i + 1, b), (i + 2, c)):
            store(slope, (axis, 0), load(slope, (axis, 0)) - 2 * np.pi * along)
    return total


@elementary
def _turns(waves: Array, w: int, y: Array, i: int, start: Lanes) -> Lanes:
    for axis in range(i, i + AXES):
        start += as_in(waves, load(y, (axis, 0))) * load(waves, (w, axis + 2, 0))
    return start
