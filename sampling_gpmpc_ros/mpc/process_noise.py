"""The white process noise that a system's transitions show, beside its fitted GP."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.posterior import GaussianProcess

_MAX_TRANSITIONS = 8192
"""A longer log is subsampled to about this many transitions."""
_STANDARD_ERRORS = 2.0
"""The estimated covariance is raised by this many of its standard errors."""
_ROUNDING = 1e-9
"""A deviation below this fraction of its quantity's size is a rounding error."""
_NEGLIGIBLE_VARIANCE = 1e-4
"""A direction with less than this fraction of each entry's variance is omitted."""


def estimate_process_noise(
    gp: GaussianProcess, inputs: Array, values: Array, declared_loadings: Array, sizes: Array
) -> Array | None:
    """Return L (ng + nx, r), such that L ξ is the noise on g and on the state; None without noise.

    Args:
        inputs: z of the transitions that `gp` was fitted to, (D, nz).
        values: their measurements y of g, and then x⁺ − f − B_d y, (D, ng + nx).
        declared_loadings: what one deviation of each of the problem's white-noise unknowns adds
            to `values`, (D, ng + nx, any). That part is not counted twice.
        sizes: the magnitude of each column's quantity, (ng + nx,).
    """
    rows, output_count = slice(None, None, -(-len(inputs) // _MAX_TRANSITIONS)), gp.output_size
    errors, declared = values[rows].copy(), declared_loadings[rows]
    errors[:, :output_count] -= gp.mean(inputs[rows])
    # The GP absorbs the fraction σ²/λ² of the noise of each transition that it was fitted to.
    absorbed = (gp.std(inputs[rows]) ** 2 / gp.hyperparameters.noise_variances).mean(axis=0)
    degrees_of_freedom = np.full(errors.shape[1], float(len(errors)))
    degrees_of_freedom[:output_count] = np.maximum(len(errors) * (1 - absorbed), 1.0)
    errors *= np.sqrt((1 + _STANDARD_ERRORS * np.sqrt(2 / degrees_of_freedom)) / degrees_of_freedom)
    deviations = np.linalg.norm(errors, axis=0)
    noisy = deviations > _ROUNDING * sizes
    if not noisy.any():
        return None
    covariance = errors.T @ errors - np.einsum("dai,dbi->ab", declared, declared) / len(errors)
    scales = deviations[noisy]
    variances, directions = np.linalg.eigh(
        covariance[np.ix_(noisy, noisy)] / np.outer(scales, scales)
    )
    kept = variances > _NEGLIGIBLE_VARIANCE
    loadings = np.zeros((len(noisy), kept.sum()))
    loadings[noisy] = scales[:, None] * directions[:, kept] * np.sqrt(variances[kept])
    return loadings if kept.any() else None
