"""The GP where one plan's samples go, as a few kernels whose weights are linear in normal numbers.

Over a horizon the samples stay in a thin tube, in which a smooth function has few degrees of
freedom. So any number of exactly Gaussian functions cost a handful of kernels a point, however
many data the GP has. They are not truncated.

Any rotation of the normal numbers leaves the distribution as it is. The one that is nearest to the
last plan's tube keeps each sample the same function from step to step.
"""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.gp.kernel import scaled_kernel
from sampling_gpmpc_ros.gp.pivoting import Pivoting, pivoting, take, worst_explained
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.gp.sparse import NUGGET, SparseGp
from sampling_gpmpc_ros.sampling.tied import add_kernels

MOST_CENTRES = 128

TARGET_ERROR, _ACCEPTED_ERROR = 0.04, 0.15
"""What the centres may leave open, in units of σ: where they are chosen, and where checked."""
USUAL_NORM = 6.0
"""μ errs by at most its norm times that, so a rougher one than this needs more centres."""
_NEGLIGIBLE = 1e-4
"""A share of the least variance."""


class Tube(NamedTuple):
    """Output o is `offsets` + `slopes` z + Σⱼ aⱼ exp(−½ |(z − cⱼ) / ℓ|²) + `rest` ε at a stage.

    The weights are a = `means` + `tied` η + `own` ξ, for standard normal η and ξ. Each output has
    an ε and a ξ of its own, and η also draws the unknowns.

    Attributes:
        centres: c, (J, nz).
        lengthscales: ℓ, (ng, nz).
        means: (ng, J).
        tied: (ng, J, nη).
        own: (ng, J, R).
        rest: the most deviation that the centres leave open at each stage, (ng, P).
        levels: σ²/s² at each stage, or less for a rough μ, (ng, P).
    """

    centres: Array
    lengthscales: Array
    offsets: Array
    slopes: Array
    means: Array
    tied: Array
    own: Array
    rest: Array
    levels: Array


def tube_around(
    gp: GaussianProcess, cloud: Array, ties: Array | None = None, last: Tube | None = None
) -> Tube:
    """`gp` near the S trajectories `cloud` (S, P, nz), of which the first is in the middle.

    Args:
        ties: by how much each η moves the weights v of a `SparseGp`, (ng, M, nη).
        last: an earlier tube, whose functions are to be kept.
    """
    given, stages = gp.hyperparameters, cloud.shape[1]
    variances, points = given.signal_variances, cloud.reshape(-1, gp.input_size)
    levels = compute_levels(gp, cloud[0])
    state, taken, roots = _centres(points, given.lengthscales, levels)
    centres, amplitudes = points[taken], np.sqrt(variances)
    cross = gp.value_covariance_with_data(centres).transpose(0, 2, 1) / amplitudes[:, None, None]
    tied = np.zeros((*cross.shape[:2], 0))
    if ties is not None:
        assert isinstance(gp, SparseGp)
        tied = cross @ gp.basis.solve(ties, transposed=True) / amplitudes[:, None, None]
    parts = (cross @ gp.weights[..., None], tied, cross @ gp.whitener.transpose(0, 2, 1))
    weights = _weights(np.concatenate(parts, axis=2), tied.shape[2], roots, levels)
    weights *= amplitudes[:, None, None]
    rest = state.rest[:, : len(points)].reshape(len(levels), -1, stages).max(axis=1)
    first = 1 + tied.shape[2]
    own = weights[..., first:].copy()
    return Tube(
        centres,
        given.lengthscales,
        *given.trend,
        weights[..., 0].copy(),
        weights[..., 1:first].copy(),
        _aligned(own, centres, last) if last else own,
        amplitudes[:, None] * np.sqrt(rest),
        levels,
    )


def compute_levels(gp: GaussianProcess, points: Array) -> Array:
    """Return `Tube.levels` along the trajectory `points` (P, nz)."""
    whitened = gp.whitener @ gp.value_covariance_with_data(points)
    return _compute_levels(whitened, gp.hyperparameters.signal_variances, gp.squared_norms)


def covers(tube: Tube, cloud: Array, levels: Array) -> bool:
    """Whether `tube` is full, or accurate along the trajectories `cloud` (S, P, nz) of `levels`."""
    if len(tube.centres) == MOST_CENTRES and levels is tube.levels:
        return True
    points = np.concatenate((cloud.reshape(-1, cloud.shape[2]), tube.centres))
    return _left_open(points, len(tube.centres), tube.lengthscales, levels) <= _ACCEPTED_ERROR**2


def evaluate_samples(
    tube: Tube, shared_normals: Array, own_normals: Array, points: Array
) -> tuple[Array, Array]:
    """Return g (n, P, ng) and its Jacobian at each sample's `points` (n, P, nz).

    The samples have the η `shared_normals` (any, n), and the ε and ξ `own_normals` (ng, any, n).
    """
    points = np.ascontiguousarray(points)
    normals = np.ascontiguousarray(shared_normals), np.ascontiguousarray(own_normals)
    weights, values, jacobians = _start_samples(tube, *normals, points)
    add_kernels(weights, tube.centres.T.copy(), tube.lengthscales**-2, points, values, jacobians)
    return values, jacobians


def _aligned(own: Array, centres: Array, last: Tube) -> Array:
    """`own` (ng, J, r) rotated so that the values at the `centres` are nearest to `last`'s."""
    both = np.concatenate((centres, last.centres))
    kernels = scaled_kernel(centres, both, last.lengthscales, np.ones(len(own)))
    new, old = kernels[..., : len(centres)] @ own, kernels[..., len(centres) :] @ last.own
    overlap = np.zeros((len(own), own.shape[2], max(own.shape[2], old.shape[2])))
    overlap[..., : old.shape[2]] = new.transpose(0, 2, 1) @ old
    overlap[~np.isfinite(overlap)] = 0.0
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return np.asarray(own @ (left @ right))


@kernel
def _compute_levels(whitened: Array, variances: Array, squared_norms: Array) -> Array:
    output_count, data_count, stage_count = whitened.shape
    levels = np.ones((output_count, stage_count))
    for o in range(output_count):
        for m in range(data_count):
            for p in range(stage_count):
                levels[o, p] -= whitened[o, m, p] ** 2 / variances[o]
        roughness = max(squared_norms[o] / USUAL_NORM**2, 1.0)
        for p in range(stage_count):
            levels[o, p] = max(levels[o, p] / roughness, NUGGET / TARGET_ERROR**2)
    return levels


@kernel
def _start_samples(
    tube: Tube, shared_normals: Array, own_normals: Array, points: Array
) -> tuple[Array, Array, Array]:
    """Return the weights (ng, n, J), and g and its Jacobian without the kernels."""
    (sample_count, stage_count, size), (output_count, centre_count) = points.shape, tube.means.shape
    weights = np.empty((output_count, sample_count, centre_count))
    values = np.empty((sample_count, stage_count, output_count))
    jacobians = np.empty((sample_count, stage_count, output_count, size))
    for o in range(output_count):
        for n in range(sample_count):
            for j in range(centre_count):
                total = tube.means[o, j]
                for k in range(tube.tied.shape[2]):
                    total += tube.tied[o, j, k] * shared_normals[k, n]
                for k in range(tube.own.shape[2]):
                    total += tube.own[o, j, k] * own_normals[o, 1 + k, n]
                weights[o, n, j] = total
            for p in range(stage_count):
                total = tube.offsets[o] + tube.rest[o, p] * own_normals[o, 0, n]
                for i in range(size):
                    total += tube.slopes[o, i] * points[n, p, i]
                    jacobians[n, p, o, i] = tube.slopes[o, i]
                values[n, p, o] = total
    return weights, values, jacobians


@kernel
def _start(points: Array, lengthscales: Array, levels: Array, most: int) -> Pivoting:
    weights = np.empty((len(levels), len(points)))
    for o in range(len(levels)):
        for p in range(len(points)):
            weights[o, p] = 1 / levels[o, p % levels.shape[1]]
    return pivoting(points, lengthscales, weights, most)


@kernel
def _centres(points: Array, lengthscales: Array, levels: Array) -> tuple[Pivoting, Indices, Array]:
    """The factorisation, the `points` that it took, and their L (ng, J, J)."""
    most = min(MOST_CENTRES, len(points))
    state, taken = _start(points, lengthscales, levels, most), np.empty(most, np.int64)
    pivots, count = np.empty((len(levels), most)), 0
    while count < most:
        best, score = worst_explained(state)
        if count and not score > TARGET_ERROR**2:
            break
        for o in range(len(levels)):
            pivots[o, count] = np.sqrt(state.rest[o, best] + NUGGET)
        take(state, count, best)
        taken[count], count = best, count + 1
    roots = np.zeros((len(levels), count, count))
    for o in range(len(levels)):
        for j in range(count):
            roots[o, j, j] = pivots[o, j]
            for k in range(j):
                roots[o, j, k] = state.factor[o, k, taken[j]]
    return state, taken[:count], roots


@kernel
def _left_open(points: Array, count: int, lengthscales: Array, levels: Array) -> float:
    """The largest share of σ² that the last `count` of `points` leave open at the others."""
    state = _start(points, lengthscales, levels, count)
    for row in range(count):
        take(state, row, len(points) - count + row)
    return worst_explained(state)[1]


@kernel
def _weights(parts: Array, ties: int, roots: Array, levels: Array) -> Array:
    """`means`, `tied` and `own` side by side, in units of s.

    `parts` (ng, J, 1 + nη + M) holds at each centre the mean, what each η adds, and W k. It is
    overwritten. In the weights of φ, the last two are what the prior's I has lost.
    """
    (outputs, count, columns), first = parts.shape, 1 + ties
    result, used = np.zeros((outputs, count, first + count)), first + 1
    covariance, column = np.empty((count, count)), np.empty(count)
    for o in range(outputs):
        own, root, found = parts[o], roots[o], result[o]
        for j in range(count):
            for k in range(j):
                _subtract(own, j, k, root[j, k])
            for c in range(columns):
                own[j, c] /= root[j, j]
            for c in range(1 + ties):
                found[j, c] = own[j, c]
            for k in range(j + 1):
                total = 1.0 * (j == k)
                for c in range(1, columns):
                    total -= own[j, c] * own[k, c]
                covariance[j, k] = covariance[k, j] = total
        for c in range(count):
            best = 0
            for j in range(count):
                best = j if covariance[j, j] > covariance[best, best] else best
            variance = covariance[best, best]
            if not variance > _NEGLIGIBLE * levels[o].min():
                break
            for j in range(count):
                column[j] = covariance[best, j]
            used, scale = max(used, first + c + 1), 1 / np.sqrt(variance)
            for j in range(count):
                found[j, first + c] = scale * column[j]
                for k in range(count):
                    covariance[j, k] -= scale * scale * column[j] * column[k]
        for j in range(count - 1, -1, -1):
            for k in range(j + 1, count):
                _subtract(found, j, k, root[k, j])
            for c in range(found.shape[1]):
                found[j, c] /= root[j, j]
    return result[:, :, :used]


@kernel
def _subtract(rows: Array, j: int, k: int, factor: float) -> None:
    for c in range(rows.shape[1]):
        rows[j, c] -= factor * rows[k, c]
