"""Hyperparameters by maximum likelihood, with GPyTorch."""

from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.optimize import minimize

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import MAX_OBSERVATIONS

_STARTS = ((0.5, 1e-2), (2.0, 1e-1), (1.0, 1e-4))
"""Each search starts from a length scale, in ranges of the input, and a share of noise."""

# The search has each input in units of its range, and each output in units of its deviation.
SIGNAL_RANGE, NOISE_RANGE, LENGTHSCALE_RANGE = (1e-4, 1e3), (1e-8, 10.0), (0.05, 100.0)
_ROUNDING = 1e-10
"""Data that vary by less than this share of their size are constant."""
_POWER_OF_ZEROS = 1e-12
"""Stands for the variance of data that are all 0, and so have no unit to go by."""


def fit_hyperparameters(
    inputs: ArrayLike,
    values: ArrayLike,
    gradients: ArrayLike | None = None,
    *,
    noise_variances: ArrayLike | None = None,
    gradient_noise_variances: ArrayLike | None = None,
    lengthscale_bounds: tuple[ArrayLike, ArrayLike] | None = None,
    progress: Callable[[], object] | None = None,
) -> Hyperparameters:
    """Maximise log N(Y | the prior mean, K + noise) for each output.

    The prior mean is the values' mean, and its slope the gradients' mean. So the result does not
    depend on the data's units or offsets. The same data give the same result.

    Args:
        inputs: Z, (D, nz).
        values: (D, ng).
        gradients: (D, ng, nz).
        noise_variances: λ² of the values, one number or (ng,). By default it is fitted too.
        gradient_noise_variances: likewise of the gradients, one number or (ng, nz).
        lengthscale_bounds: (lower, upper), each (nz,). By default 0.05 and 100 times each
            input's range.
        progress: called after each search; there are three for each output.
    """
    inputs = checked("inputs", inputs, (None, None))
    targets = checked("values", values, (len(inputs), None))[..., None]
    outputs, size = targets.shape[1], inputs.shape[1]
    noise = _given_noise("noise_variances", noise_variances, (outputs,))[:, None]
    if gradients is not None:
        measured = checked("gradients", gradients, (len(inputs), outputs, size))
        targets = np.concatenate([targets, measured], axis=-1)
        given = _given_noise("gradient_noise_variances", gradient_noise_variances, (outputs, size))
        noise = np.hstack([noise, given])
    if len(inputs) < 2 or inputs.size == 0 or outputs == 0:
        raise InputError("inputs: expected at least 2 points, with an input and an output")
    if targets[:, 0].size > MAX_OBSERVATIONS:
        raise InputError(
            f"inputs: expected at most {MAX_OBSERVATIONS} observations, got "
            f"{targets[:, 0].size}; choose a subset, or use fit_system"
        )
    span = ranges(inputs)
    bounds = np.outer(LENGTHSCALE_RANGE, span)
    if lengthscale_bounds is not None:
        bounds = checked("lengthscale_bounds", np.asarray(lengthscale_bounds), bounds.shape)
        if not ((bounds[0] > 0) & (bounds[0] <= bounds[1])).all():
            raise InputError("lengthscale_bounds: expected 0 < lower ≤ upper")

    centred, means = inputs - inputs.mean(axis=0), targets.mean(axis=0)
    slopes = means[:, 1:] if gradients is not None else np.zeros((outputs, size))
    rest = targets - means
    rest[..., 0] -= centred @ slopes.T
    lengths = np.append(1.0, span)[: targets.shape[2]]
    powers = np.maximum(rest**2, (_ROUNDING * targets) ** 2) * lengths**2
    powers = np.maximum(powers.mean(axis=(0, 2)), (noise * lengths**2).max(axis=1))
    powers = np.where(powers > 0, powers, _POWER_OF_ZEROS)
    units = np.sqrt(powers)[:, None] / lengths
    found = np.array(
        [
            _fit_output(
                centred / span, rest[:, o] / unit, noise[o] / unit**2, bounds / span, progress
            )
            for o, unit in enumerate(units)
        ]
    )
    noise = np.where(noise > 0, noise, found[:, : len(lengths)] * units**2)
    return Hyperparameters(
        found[:, -size:] * span,
        found[:, len(lengths)] * powers,
        noise[:, 0],
        None if gradients is None else noise[:, 1:],
        means[:, 0] - slopes @ inputs.mean(axis=0),
        None if gradients is None else slopes,
    )


def ranges(inputs: Array) -> Array:
    """Of each column of `inputs` (D, nz); 1 for one that is constant."""
    return np.where(np.ptp(inputs, axis=0) > 0, np.ptp(inputs, axis=0), 1.0)


def _given_noise(name: str, variances: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """`variances` in `shape`, or zeros for those to be fitted."""
    if variances is None:
        return np.zeros(shape)
    noise = checked(
        name, np.full(shape, variances) if np.ndim(variances) == 0 else variances, shape
    )
    if (noise <= 0).any():
        raise InputError(f"{name}: every value must be above 0")
    return noise


def _fit_output(
    inputs: Array,
    targets: Array,
    noise: Array,
    lengthscale_bounds: Array,
    progress: Callable[[], object] | None,
) -> Array:
    """The noise variance of each column of `targets`, then s² and ℓ, in the search's units."""
    size = inputs.shape[1]
    noise_ranges = [(given, given) if given else NOISE_RANGE for given in noise]
    kernel, parameters = scaled_kernel(size, gradients=len(noise) > 1)
    points = torch.tensor(inputs)
    log_noise = torch.zeros(len(noise), dtype=torch.float64, requires_grad=True)
    return maximise_likelihood(
        lambda: kernel(points).to_dense() + log_noise.exp().repeat(len(points)).diag(),
        [log_noise, *parameters],
        targets.ravel(),
        [[*[share] * len(noise), 1.0, *[lengthscale] * size] for lengthscale, share in _STARTS],
        [*noise_ranges, SIGNAL_RANGE, *lengthscale_bounds.T],
        progress,
    )


def scaled_kernel(size: int, *, gradients: bool = False) -> tuple[Any, list[Any]]:
    """GPyTorch's squared-exponential kernel over `size` inputs, and its tensors log s², log ℓ."""
    kind = gpytorch.kernels.RBFKernelGrad if gradients else gpytorch.kernels.RBFKernel
    base = kind(ard_num_dims=size, lengthscale_constraint=positive())
    kernel = gpytorch.kernels.ScaleKernel(base, outputscale_constraint=positive()).double()
    return kernel, [kernel.raw_outputscale, base.raw_lengthscale]


def positive() -> Any:
    """The constraint under which a GPyTorch parameter's raw tensor is its logarithm."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


def maximise_likelihood(
    covariance: Callable[[], Any],
    parameters: list[Any],
    targets: Array,
    starts: list[list[float]],
    bounds: list[Any],
    progress: Callable[[], object] | None = None,
) -> Array:
    """The positive numbers that make `targets` most likely under N(0, `covariance`()).

    `parameters` are the tensors that hold their logarithms; L-BFGS-B runs from each of `starts`.
    """
    limits = np.log(bounds)

    def loss(logarithms: Array) -> tuple[float, Array]:
        torch.nn.utils.vector_to_parameters(torch.tensor(logarithms), parameters)
        matrix = covariance()
        try:
            value, matrix_gradient = compute_likelihood_loss(matrix.detach().numpy(), targets)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(logarithms))
        gradients = torch.autograd.grad(matrix, parameters, torch.from_numpy(matrix_gradient))
        return value, torch.cat([each.ravel() for each in gradients]).numpy()

    results = []
    for start in np.clip(np.log(starts), *limits.T):
        options = {"maxiter": 150, "ftol": 1e-10}
        results.append(minimize(loss, start, jac=True, bounds=limits, options=options))
        if progress:
            progress()
    # Searches that end at the same optimum differ by rounding, which must not choose among them.
    least = min(result.fun for result in results)
    return np.exp(next(result.x for result in results if result.fun <= least + 1e-4))


def compute_likelihood_loss(covariance: Array, targets: Array) -> tuple[float, Array]:
    """Return −log N(`targets` | 0, K) / D, and its gradient (K⁻¹ − ααᵀ) / 2D by K = `covariance`.

    Here α = K⁻¹ `targets`. Automatic differentiation of the Cholesky factorisation takes several
    times as long. Raises LinAlgError unless K (D, D) is positive definite.
    """
    count = len(targets)
    factor = cholesky(covariance, lower=True, check_finite=False)
    weights = cho_solve((factor, True), targets, check_finite=False)
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    loss = (targets @ weights + log_determinant + count * np.log(2 * np.pi)) / (2 * count)
    if not np.isfinite(loss):
        raise np.linalg.LinAlgError("the covariance is not finite")
    lower_inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    gradient = lower_inverse + lower_inverse.T - np.outer(weights, weights)
    gradient[np.diag_indices(count)] -= lower_inverse.diagonal()
    return float(loss), gradient / (2 * count)
