"""√β of the paper's Lemma 1."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.kernel import value_kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess

_COVERING_POINTS = 2048


def covering_points(gp: GaussianProcess, with_data: bool = True) -> Array:
    """Points (P, nz) that fill the GP's domain, faces and edges included, and the data in it."""
    from scipy.stats import qmc

    lower, upper = gp.domain
    unit = qmc.Sobol(gp.input_size, scramble=False).random(_COVERING_POINTS)
    stretched = np.clip(1.3 * unit - 0.15, 0.0, 1.0)
    points = lower + (upper - lower) * stretched
    if with_data:
        points = np.vstack([points, np.clip(gp.inputs, lower, upper)])
    _, first = np.unique(points, axis=0, return_index=True)
    return points[np.sort(first)]


def information_gain(gp: GaussianProcess) -> Array:
    """γ_D for each output: a bound on max ½ log det(I + K/λ²) over D points of the domain.

    Choosing points greedily from `covering_points` gains at least 1 − 1/e of that maximum, since
    the gain is submodular. The result is never below the gain of the actual data, whose observed
    gradients each count as a point. For a sparse GP, D is the number of its inducing points.
    """
    candidates = covering_points(gp)
    noise = gp.hyperparameters.noise_variances
    outputs, count = gp.weights.shape
    variance = np.tile(gp.hyperparameters.signal_variances[:, None], len(candidates))
    factor = np.zeros((outputs, count, len(candidates)))
    each = np.arange(outputs)
    greedy = np.zeros(outputs)
    for row in range(count):
        best = variance.argmax(axis=1)
        greedy += 0.5 * np.log1p(variance[each, best] / noise)
        column = value_kernel(candidates[best], candidates, gp.hyperparameters)[each, each]
        column -= np.einsum("or,orp->op", factor[each, :row, best], factor[:, :row])
        factor[:, row] = column / np.sqrt(variance[each, best] + noise)[:, None]
        variance = np.maximum(variance - factor[:, row] ** 2, 0.0)
    return np.maximum(greedy / (1 - np.exp(-1.0)), gp.information())


def lemma_sqrt_beta(gp: GaussianProcess, rkhs_bound: float, failure_probability: float) -> Array:
    """√β = B_g + 4λ √(γ_D + 1 + log(ng / p)) for each output; all ng hold together with 1 − p."""
    confidence = np.log(gp.output_size / failure_probability)
    noise = np.sqrt(gp.hyperparameters.noise_variances)
    return rkhs_bound + 4 * noise * np.sqrt(information_gain(gp) + 1 + confidence)
