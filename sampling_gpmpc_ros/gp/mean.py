"""The posterior mean with its first and second derivatives, compiled."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.lanes import WIDTH, Lanes, full, gaussian, load, store


def mean_derivatives(gp: GaussianProcess, points: Array) -> tuple[Array, Array, Array]:
    """μ (P, ng), ∂μ/∂z (P, ng, nz) and ∂²μ/∂z² (P, ng, nz, nz) at `points` (P, nz)."""
    hyperparameters = gp.hyperparameters
    return _expand(
        np.ascontiguousarray(points),
        gp.inputs,
        gp.weights.reshape(gp.output_size, len(gp.inputs), gp.observed_per_point),
        hyperparameters.lengthscales**-2,
        hyperparameters.signal_variances,
        *hyperparameters.trend,
    )


@kernel
def _expand(
    points: Array,
    inputs: Array,
    weights: Array,
    precisions: Array,
    variances: Array,
    offsets: Array,
    trends: Array,
) -> tuple[Array, Array, Array]:
    """Each datum adds (a + bᵀ(z − zₘ)) k(z, zₘ), where b comes from an observed gradient."""
    (outputs, size), count = precisions.shape, len(points)
    value, jacobian = np.empty((count, outputs)), np.empty((count, outputs, size))
    hessian = np.empty((count, outputs, size, size))
    z, slope, b = np.empty((size, WIDTH)), np.empty((size, WIDTH)), np.zeros(size)
    # The sums for WIDTH points: of the Hessian's lower triangle, of the gradient, of the value.
    sums = np.empty((size + 1, size + 1, WIDTH))
    for o in range(outputs):
        for start in range(0, count, WIDTH):
            for lane in range(WIDTH):
                for i in range(size):
                    z[i, lane] = points[min(start + lane, count - 1), i]
            sums.fill(0.0)
            for m in range(len(inputs)):
                squared, factor = full(0.0), full(weights[o, m, 0])
                for i in range(size):
                    offset = load(z, (i, 0)) - inputs[m, i]
                    store(slope, (i, 0), offset * precisions[o, i])
                    squared += offset * load(slope, (i, 0))
                    if weights.shape[2] > 1:
                        b[i] = weights[o, m, 1 + i] * precisions[o, i]
                        factor += b[i] * offset
                k = variances[o] * gaussian(squared)
                _add(sums, size, size, factor * k)
                for i in range(size):
                    first = (b[i] - factor * load(slope, (i, 0))) * k
                    _add(sums, size, i, first)
                    _add(sums, i, i, -precisions[o, i] * factor * k)
                    for j in range(i + 1):
                        across = -b[j] * k * load(slope, (i, 0))
                        _add(sums, i, j, across - first * load(slope, (j, 0)))
            for lane in range(min(WIDTH, count - start)):
                p = start + lane
                value[p, o] = offsets[o] + sums[size, size, lane]
                for i in range(size):
                    value[p, o] += trends[o, i] * points[p, i]
                    jacobian[p, o, i] = trends[o, i] + sums[size, i, lane]
                    for j in range(i + 1):
                        hessian[p, o, i, j] = hessian[p, o, j, i] = sums[i, j, lane]
    return value, jacobian, hessian


@elementary
def _add(sums: Array, i: int, j: int, term: Lanes) -> None:
    store(sums, (i, j, 0), load(sums, (i, j, 0)) + term)
