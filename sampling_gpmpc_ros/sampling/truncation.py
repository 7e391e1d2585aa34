"""Keeps pathwise functions within μ ± √β σ. The lanes are any points of any functions.

That takes σ, which costs M times as much as the function itself. But the samples' points at one
stage lie close together, and σ(y) ≥ |cov(y, y₀)| / σ(y₀) for any y₀. With their mean as y₀ this
bound is cheap and tight, and σ is needed only where it leaves a doubt.
"""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.lanes import (
    WIDTH,
    full,
    gaussian,
    load,
    lower_product,
    store,
    transposed_product,
)
from sampling_gpmpc_ros.sampling.base import ScaledGp

BEND = 0.1
"""A function bends into its bound, from this share of √β σ inside it to as much beyond."""

_LEAST_VARIANCE = 1e-14
"""A scaled variance below this is rounding."""
_FAINTEST = 1e-60
"""A kernel below this may have been rounded up."""
TOTAL, MEAN, _STD = range(3)
"""The rows of `Doubtful.figures`."""


class Guides(NamedTuple):
    """At each of P stages, cov(y, y₀) / σ(y₀) = `scales` k(y, y₀) − Σ `weights`ₘ kₘ(y).

    Attributes:
        points: y₀, (ng, P, nz).
        scales: (ng, P).
        weights: (ng, P, M).
        cross: kₘ(y₀), (ng, P, M).
        reach: the distance from y₀ to the furthest data point, (ng, P).
    """

    points: Array
    scales: Array
    weights: Array
    cross: Array
    reach: Array

    @classmethod
    def empty(cls, gp: ScaledGp, stages: int) -> "Guides":
        """For `find_guides` to write."""
        outputs, data = gp.weights.shape
        sizes = ((len(gp.origin),), (), (data,), (data,), ())
        return cls(*(np.empty((outputs, stages, *size)) for size in sizes))


class Doubtful(NamedTuple):
    """Points that may be beyond the bound. Each array has WIDTH columns.

    Attributes:
        point: y, (nz,).
        slope: the function's gradient, (nz,).
        figures: its value, μ and σ.
        cross: scratch for kₘ(y), (M,); `whitened` likewise for W k, and `terms` for Wᵀ W k.
    """

    point: Array
    slope: Array
    figures: Array
    cross: Array
    whitened: Array
    terms: Array


@kernel
def no_doubts(gp: ScaledGp) -> Doubtful:
    """An empty batch."""
    size, data = len(gp.origin), gp.weights.shape[1]
    return Doubtful(
        np.zeros((size, WIDTH)),
        np.zeros((size, WIDTH)),
        np.zeros((3, WIDTH)),
        np.empty((data, WIDTH)),
        np.empty((data, WIDTH)),
        np.empty((data, WIDTH)),
    )


@kernel
def find_guides(gp: ScaledGp, points: Array, samples: int, guides: Guides) -> None:
    """Write the `guides` at the mean of the first `samples` of `points` (nz, P or more, N)."""
    at, scales, weights, cross, reach = guides
    (outputs, count, data), size, batch = weights.shape, len(points), no_doubts(gp)
    middle = np.empty((count, size))
    for p, i in np.ndindex(count, size):
        total = 0.0
        for n in range(samples):
            total += points[i, p, n] - gp.origin[i]
        middle[p, i] = total / samples
    for o in range(outputs):
        for start in range(0, count, WIDTH):
            for lane, i in np.ndindex(WIDTH, size):
                p = min(start + lane, count - 1)
                batch.point[i, lane] = at[o, p, i] = middle[p, i] / gp.lengthscales[o, i]
            _exact_std(gp, o, batch)
            transposed_product(gp.whitener[o], batch.whitened, batch.terms, 0)
            for lane in range(min(WIDTH, count - start)):
                p, scale, least = start + lane, 1 / batch.figures[_STD, lane], 1.0
                for m in range(data):
                    weights[o, p, m] = scale * batch.terms[m, lane]
                    cross[o, p, m] = batch.cross[m, lane]
                for m in range(0, data, max(data // max(gp.inputs.shape[1], 1), 1)):
                    least = min(least, batch.cross[m, lane])
                scales[o, p], reach[o, p] = scale, np.sqrt(-2 * np.log(least))
                if least < _FAINTEST:
                    reach[o, p] = np.inf


@elementary
def _covariances(inputs: Array, y: Array, cross: Array) -> None:
    """`cross` = kₘ(y): exp(−½|y − c|²) for a value at c, and (y − c) times that for a gradient."""
    count, size = inputs.shape
    per_point = len(cross) // max(count, 1)
    for c in range(count):
        squared = full(0.0)
        for i in range(size):
            offset = load(y, (i, 0)) - inputs[c, i]
            squared += offset * offset
        store(cross, (c * per_point, 0), squared)
    for c in range(count):
        store(cross, (c * per_point, 0), gaussian(load(cross, (c * per_point, 0))))
    for i in range(per_point - 1):
        for c in range(count):
            m = c * per_point
            store(cross, (m + 1 + i, 0), (load(y, (i, 0)) - inputs[c, i]) * load(cross, (m, 0)))


@kernel
def _exact_std(gp: ScaledGp, o: int, batch: Doubtful) -> None:
    whitener = gp.whitener[o]
    _covariances(gp.inputs[o], batch.point, batch.cross)
    lower_product(whitener, batch.cross, batch.whitened, 0)
    variance = full(1.0)
    for m in range(len(whitener)):
        variance -= load(batch.whitened, (m, 0)) * load(batch.whitened, (m, 0))
    store(batch.figures, (_STD, 0), variance)
    for lane in range(WIDTH):
        batch.figures[_STD, lane] = np.sqrt(max(batch.figures[_STD, lane], _LEAST_VARIANCE))


@kernel
def truncate(gp: ScaledGp, o: int, batch: Doubtful) -> None:
    """Turn g = μ + tσ into μ + h(t)σ, where h levels off at ±√β.

    The gradient becomes h′∇g + (1 − h′)∇μ + (h − th′)∇σ, with σ∇σ = −(WᵀWk)ᵀ∇k.
    """
    y, slope, figures, cross, whitened, weights = batch
    bound = gp.sqrt_beta[o]
    _exact_std(gp, o, batch)
    shares = np.empty((3, WIDTH))  # of ∇g, ∇μ and (WᵀWk)ᵀ∇k
    for lane in range(WIDTH):
        std, mean = figures[_STD, lane], figures[MEAN, lane]
        t = (figures[TOTAL, lane] - mean) / std
        level, rate = t, 1.0
        if abs(t) > (1 - BEND) * bound:
            rate = max((1 + BEND) * bound - abs(t), 0.0) / (2 * BEND * bound) if bound else 0.0
            level = np.copysign(bound * (1 - BEND * rate**2), t)
            figures[TOTAL, lane] = mean + level * std
        shares[0, lane], shares[1, lane], shares[2, lane] = rate, 1 - rate, (t * rate - level) / std
    transposed_product(gp.whitener[o], whitened, weights, 0)
    for m in range(len(cross)):
        own = load(shares, (2, 0)) * load(weights, (m, 0))
        store(weights, (m, 0), own + load(shares, (1, 0)) * gp.weights[o, m])
    count, size = gp.inputs.shape[1:]
    per_point = len(cross) // max(count, 1)
    for i in range(size):
        along = load(shares, (0, 0)) * load(slope, (i, 0))
        for c in range(count):
            m, offset = c * per_point, gp.inputs[o, c, i] - load(y, (i, 0))
            for j in range(m, m + per_point):
                along += load(weights, (j, 0)) * load(cross, (j, 0)) * offset
            if per_point > 1:
                along += load(weights, (m + 1 + i, 0)) * load(cross, (m, 0))
        store(slope, (i, 0), along)
