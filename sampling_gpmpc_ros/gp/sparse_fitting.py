"""A GP of more data than an exact one can take, by Titsias's sparse variational method."""

import dataclasses
import itertools

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.fitting import (
    LENGTHSCALE_RANGE,
    NOISE_RANGE,
    SIGNAL_RANGE,
    ranges,
)
from sampling_gpmpc_ros.gp.kernel import Hyperparameters, value_kernel
from sampling_gpmpc_ros.gp.sparse import NUGGET, Basis

_CHUNK = 2048
_ITERATIONS = 25


def summarise(
    basis: Basis, inputs: Array, values: Array, gradients: Array | None
) -> tuple[Array, Array]:
    """The means (ng, M) and covariances of the weights of `basis`, given all these data.

    What the inducing points leave open at a datum counts as noise, so too few of them make the
    posterior wide and not wrong. The data's shapes are those of `GaussianProcess`.
    """
    given, (outputs, count) = basis.hyperparameters, basis.roots.shape[:2]
    targets = values[..., None] if gradients is None else np.dstack([values, gradients])
    lengths = np.column_stack([np.ones(outputs), given.lengthscales])
    units = basis.amplitudes[:, None] / lengths
    precision, weighted = np.tile(np.eye(count), (outputs, 1, 1)), np.zeros((outputs, count, 1))
    for start, entry in itertools.product(range(0, len(inputs), _CHUNK), range(targets.shape[2])):
        points, unit = inputs[start : start + _CHUNK], units[:, entry, None]
        features = basis.features(points, entry)
        rest = np.maximum(1 - (features**2).sum(axis=1), 0.0)
        noise = given.entry_noise[:, entry, None] / unit**2 + rest + NUGGET
        surprises = (
            targets[start : start + _CHUNK, :, entry].T - given.prior_mean(points)[..., entry]
        )
        trusted = features / noise[:, None]
        precision += trusted @ features.transpose(0, 2, 1)
        weighted += trusted @ (surprises / unit)[..., None]
    inverse_roots = np.linalg.inv(np.linalg.cholesky(precision))
    transposed = inverse_roots.transpose(0, 2, 1)
    return (transposed @ (inverse_roots @ weighted))[..., 0], transposed @ inverse_roots


def refined(
    start: Hyperparameters, inducing: Array, inputs: Array, values: Array, fit_noise: bool
) -> Hyperparameters:
    """`start` with the ℓ, s² and λ² that maximise the sparse bound on the values' likelihood."""
    middle, span = inputs.mean(axis=0), ranges(inputs)
    surprises = values.T - start.prior_mean(inputs)[..., 0]
    powers = np.maximum(np.mean(surprises**2, axis=1), start.noise_variances)
    numbers = np.column_stack(
        [start.noise_variances / powers, start.signal_variances / powers, start.lengthscales / span]
    )
    for output, power in enumerate(powers):
        noise = NOISE_RANGE if fit_noise else (numbers[output, 0],) * 2
        values = surprises[output] / np.sqrt(power)
        data = (inducing - middle) / span, (inputs - middle) / span, values
        bounds = [noise, SIGNAL_RANGE, *[LENGTHSCALE_RANGE] * len(span)]
        numbers[output] = _maximise_bound(data, numbers[output], np.array(bounds))
    return dataclasses.replace(
        start,
        lengthscales=numbers[:, 2:] * span,
        signal_variances=numbers[:, 1] * powers,
        noise_variances=numbers[:, 0] * powers if fit_noise else start.noise_variances,
    )


def _maximise_bound(data: tuple[Array, Array, Array], start: Array, bounds: Array) -> Array:
    """Return the best (λ², s², ℓ) within `bounds` that L-BFGS-B finds from `start`."""

    def compute_loss(logarithms: Array) -> tuple[float, Array]:
        try:
            return compute_sparse_loss(logarithms, *data)
        except np.linalg.LinAlgError:  # a matrix is singular to rounding
            return 1e10, np.zeros(len(logarithms))

    limits = np.log(bounds)
    first = np.clip(np.log(start), *limits.T)
    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-6}
    return np.exp(minimize(compute_loss, first, jac=True, bounds=limits, options=options).x)


def compute_sparse_loss(
    logarithms: Array, inducing: Array, inputs: Array, values: Array
) -> tuple[float, Array]:
    """Return the negative of Titsias's bound per datum, and its gradient by log (λ², s², ℓ).

    The bound is log N(y | 0, AᵀA + λ²I) − (D s² − tr AᵀA) / 2λ², where A = L⁻¹ K_uf and LLᵀ is
    K_uu with a nugget. The shapes are `inducing` (M, nz), `inputs` (D, nz) and `values` (D,).
    """
    parameters = np.exp(logarithms)
    noise, signal, lengthscales = parameters[0], parameters[1], parameters[2:]
    hyperparameters = Hyperparameters(lengthscales[None], parameters[1:2], parameters[:1])
    count, identity = len(inputs), np.eye(len(inducing))
    prior = value_kernel(inducing, inducing, hyperparameters)[0] + NUGGET * signal * identity
    cross = value_kernel(inducing, inputs, hyperparameters)[0]
    inverse_factor = solve_triangular(np.linalg.cholesky(prior), identity, lower=True)
    features = inverse_factor @ cross
    gram = features @ features.T
    precision_factor = np.linalg.cholesky(identity + gram / noise)
    covariance = cho_solve((precision_factor, True), identity)
    weights = cho_solve((precision_factor, True), features @ values / noise)
    scaled_errors = (values - weights @ features) / noise
    squared_error = noise * scaled_errors @ scaled_errors
    trace_term = (count * signal - np.trace(gram)) / noise
    log_determinant = count * np.log(noise) + 2 * np.log(precision_factor.diagonal()).sum()
    loss = count * np.log(2 * np.pi) + log_determinant + squared_error + weights @ weights
    loss = (loss + trace_term) / 2

    # The loss's gradient by A is `mixing` A − `weights` `scaled_errors`ᵀ, and A `scaled_errors` is
    # `weights`. The gradients by K_uf and K_uu follow; each is multiplied by its matrix.
    mixing = inverse_factor.T @ (covariance - identity) / noise
    kernel_weights = inverse_factor.T @ weights
    cross_terms = mixing @ features
    cross_terms -= np.outer(kernel_weights, scaled_errors)
    cross_terms *= cross
    prior_terms = (np.outer(kernel_weights, weights) - mixing @ gram) @ inverse_factor * prior / 2
    noise_gradient = (count - len(inducing) + np.trace(covariance) - squared_error - trace_term) / 2
    signal_gradient = cross_terms.sum() + prior_terms.sum() + count * signal / (2 * noise)
    distance_terms = _sum_squared_differences(cross_terms, inducing, inputs)
    distance_terms += _sum_squared_differences(prior_terms, inducing, inducing)
    gradient = np.array([noise_gradient, signal_gradient, *(distance_terms / lengthscales**2)])
    return float(loss / count), gradient / count


def _sum_squared_differences(weights: Array, first: Array, second: Array) -> Array:
    """Return Σ `weights[a, b]` (`first[a]` − `second[b]`)² for each input, (nz,)."""
    squares = weights.sum(axis=1) @ first**2 + weights.sum(axis=0) @ second**2
    return squares - 2 * (first * (weights @ second)).sum(axis=0)
