"""From a posterior with many data to one with few inducing points."""

import itertools

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.confidence import covering_points
from sampling_gpmpc_ros.gp.pivoting import least_explained
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.gp.sparse import NUGGET, Basis, SparseGp, clipped

TOLERANCE = 0.05
"""How far compression may move μ and σ at any checked point, in units of σ."""

_SMALL_POINTS, _SMALL_OBSERVATIONS = 64, 256
"""A GP within both sizes is quick as it is."""
_CHECKED_DATA = 512
_WORTHWHILE = 0.8
"""The largest share of the observations that a compressed GP may need."""
_FIRST_SIZE, _GROWTH = 16, 1.15
_NEAR = 0.1
"""A measured gradient is held by points this many length scales from its own."""


def compressed(gp: GaussianProcess) -> GaussianProcess:
    """`gp` on the fewest inducing points that meet TOLERANCE, or itself if that saves little."""
    observations = gp.weights.shape[1]
    if len(gp.inputs) <= _SMALL_POINTS and observations <= _SMALL_OBSERVATIONS:
        return gp
    return _smallest(gp, int(_WORTHWHILE * observations))[0] or gp


def as_sparse(gp: GaussianProcess, most: int) -> SparseGp:
    """`gp` on at most `most` inducing points, within TOLERANCE if so few can be."""
    if len(gp.inputs) <= most and isinstance(gp, SparseGp):
        return gp
    if len(gp.inputs) <= min(most, _SMALL_POINTS) and gp.gradients is None:
        return projected(gp, gp.inputs)
    found, tried = _smallest(gp, most)
    return found or projected(gp, tried)


def projected(gp: GaussianProcess, inputs: Array) -> SparseGp:
    """The GP that equals `gp` at the inducing points `inputs`, and has the prior's rest."""
    basis = Basis.at(inputs, gp.hyperparameters)
    cross = gp.value_covariance_with_data(inputs) / basis.amplitudes[:, None, None]
    means = basis.solve(cross.transpose(0, 2, 1) @ gp.weights[..., None])[..., 0]
    explained = basis.solve((gp.whitener @ cross).transpose(0, 2, 1))
    covariances = clipped(np.eye(len(inputs)) - explained @ explained.transpose(0, 2, 1))
    return SparseGp(basis, means, covariances, gp.domain, gp.sqrt_beta)


def _smallest(gp: GaussianProcess, most: int) -> tuple[SparseGp | None, Array]:
    """The first of ever larger projections that is accurate, if any, and the last points tried."""
    checks = _checked_points(gp)
    mean = gp.mean(checks)
    std = np.maximum(gp.std(checks), np.sqrt(0.01 * NUGGET * gp.hyperparameters.signal_variances))
    order = least_explained(checks, gp.hyperparameters, std.T**2, most)
    chosen: list[tuple[int, float]] = []
    while more := list(itertools.islice(order, max(int((_GROWTH - 1) * len(chosen)), _FIRST_SIZE))):
        chosen += more
        if chosen[-1][1] > 1:  # the rest alone is wider than the posterior
            continue
        sparse = projected(gp, checks[[index for index, _ in chosen]])
        if (np.abs(sparse.mean(checks) - mean) <= TOLERANCE * std).all() and (
            np.abs(sparse.std(checks) - std) <= TOLERANCE * std
        ).all():
            return sparse, sparse.inputs
    return None, checks[[index for index, _ in chosen]]


def _checked_points(gp: GaussianProcess) -> Array:
    """Points that cover the domain, and some of the data, which may lie outside it."""
    stride = -(-gp.weights.shape[1] // _CHECKED_DATA)
    data = gp.inputs[::stride]
    if gp.gradients is not None:
        steps = _NEAR * np.diag(gp.hyperparameters.lengthscales.min(axis=0))
        data = np.vstack([data, *(data + step for step in steps)])
    return np.vstack([data, covering_points(gp, with_data=False)])
