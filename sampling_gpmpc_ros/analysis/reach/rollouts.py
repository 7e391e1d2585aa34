"""Exact simulations of dynamics drawn from the truncated posterior."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from sampling_gpmpc_ros.analysis.reach.policy import PlannedSystem
from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.errors import InputError

_CHUNK = 250
_NUGGET = 1e-11
_LEAST_ACCEPTANCE = 0.01


class _History(NamedTuple):
    """What P functions have been conditioned on along their H stages.

    Attributes:
        points: z, (P, H, nz).
        whitened: the GP's whitener times the covariance of its M data with g(z), (ng, H, M, P).
        factor: the Cholesky factor of the posterior covariance at `points`, (ng, P, H, H).
        normals: the standard normal numbers that `factor` multiplies, (ng, P, H).
    """

    points: Array
    whitened: Array
    factor: Array
    normals: Array


def sampled_trajectories(
    system: PlannedSystem, count: int, random: np.random.Generator
) -> Iterator[Array]:
    """`count` trajectories in chunks (P, H + 1, nx), each of a function of its own.

    Each value of g is drawn given the data and that function's earlier values. A function is
    discarded if it leaves μ ± √β σ anywhere along its trajectory.
    """
    found = tried = 0
    while found < count:
        chunk = _chunk(system, random)[: count - found]
        found, tried = found + len(chunk), tried + _CHUNK
        if found < count and found + 10 < _LEAST_ACCEPTANCE * tried:
            raise InputError(f"sqrt_beta: only {found} of {tried} functions stay within the bounds")
        yield chunk


def trajectory(system: PlannedSystem, residual: Callable[[Array], Array]) -> Array:
    """The states (H + 1, nx) when g is `residual`."""
    states = [system.start]
    for stage in range(system.horizon):
        value = residual(system.gp_input(stage, states[-1][None])[0])
        states.append(system.step(stage, states[-1][None], np.asarray(value))[0])
    return np.array(states)


def _chunk(system: PlannedSystem, random: np.random.Generator) -> Array:
    gp, horizon = system.gp, system.horizon
    hyperparameters = gp.hyperparameters
    batch = (gp.output_size, _CHUNK, horizon)
    states = np.tile(system.start, (_CHUNK, horizon + 1, 1))
    history = _History(
        points=np.empty((_CHUNK, horizon, gp.input_size)),
        whitened=np.empty((gp.output_size, horizon, gp.weights.shape[1], _CHUNK)),
        factor=np.zeros((*batch, horizon)),
        normals=random.standard_normal(batch),
    )
    inside = np.ones(_CHUNK, dtype=bool)
    for stage in range(horizon):
        history.points[:, stage] = z = system.gp_input(stage, states[:, stage])
        cross = gp.value_covariance_with_data(z)
        mean = (gp.weights[:, None] @ cross)[:, 0] + hyperparameters.prior_mean(z)[..., 0]
        for output, whitener in enumerate(gp.whitener if cross.size else ()):
            # BLAS is column-major, so this is the transposed product, with an upper triangle.
            product = dtrmm(1.0, whitener.T, cross[output].T, side=1, overwrite_b=True)
            history.whitened[output, stage] = product.T
        deviation, variance = _draw_deviations(
            history, stage, hyperparameters.lengthscales, hyperparameters.signal_variances
        )
        inside &= (np.abs(deviation) <= gp.sqrt_beta[:, None] * np.sqrt(variance)).all(axis=0)
        states[:, stage + 1] = system.step(stage, states[:, stage], (mean + deviation).T)
    return states[inside & np.isfinite(states).all(axis=(1, 2))]


@kernel
def _draw_deviations(
    history: _History, stage: int, lengthscales: Array, signal_variances: Array
) -> tuple[Array, Array]:
    """Add row `stage` to each Cholesky factor. Return g − μ and σ² at that stage, each (ng, P)."""
    points, whitened, factor, normals = history
    output_count, sample_count = len(factor), len(points)
    deviation = np.zeros((output_count, sample_count))
    variance = np.empty((output_count, sample_count))
    explained = np.empty((stage + 1, sample_count))
    for output in range(output_count):
        signal = signal_variances[output]
        for earlier in range(stage + 1):
            total = explained[earlier]
            total[:] = 0.0
            for datum in range(whitened.shape[2]):
                first, second = whitened[output, stage, datum], whitened[output, earlier, datum]
                for sample in range(sample_count):
                    total[sample] += first[sample] * second[sample]
        for sample in range(sample_count):
            rows = factor[output, sample]
            variance[output, sample] = max(signal - explained[stage, sample], 0.0)
            variance[output, sample] += _NUGGET * signal
            remaining = variance[output, sample]
            for earlier in range(stage):
                squared_distance = 0.0
                for axis in range(points.shape[2]):
                    difference = points[sample, stage, axis] - points[sample, earlier, axis]
                    squared_distance += (difference / lengthscales[output, axis]) ** 2
                covariance = signal * math.exp(-0.5 * squared_distance) - explained[earlier, sample]
                for column in range(earlier):
                    covariance -= rows[stage, column] * rows[earlier, column]
                rows[stage, earlier] = covariance / rows[earlier, earlier]
                remaining -= rows[stage, earlier] ** 2
            rows[stage, stage] = math.sqrt(max(remaining, _NUGGET * signal))
            for column in range(stage + 1):
                deviation[output, sample] += rows[stage, column] * normals[output, sample, column]
    return deviation, variance
