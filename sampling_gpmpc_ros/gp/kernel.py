"""The squared-exponential kernel and its derivative kernel."""

from dataclasses import dataclass

import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.compiled import bounded_exp, kernel
from sampling_gpmpc_ros.errors import InputError

_FURTHEST = 1200.0
"""Beyond this squared distance in length scales, the kernel is 0."""


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """For each output, k(a, b) = s² exp(−½ Σ ((a − b) / ℓ)²), the prior mean, and the data's noise.

    Attributes:
        lengthscales: ℓ, (ng, nz).
        signal_variances: s², (ng,).
        noise_variances: λ² of a measured value, (ng,).
        gradient_noise_variances: of a measured gradient, (ng, nz). By default λ² too.
        offsets: c of the prior mean c + bᵀz, (ng,). By default 0.
        slopes: b, (ng, nz). By default 0.
    """

    lengthscales: Array
    signal_variances: Array
    noise_variances: Array
    gradient_noise_variances: Array | None = None
    offsets: Array | None = None
    slopes: Array | None = None

    def __post_init__(self) -> None:
        outputs, size = checked("lengthscales", self.lengthscales, (None, None)).shape
        for name, shape, positive, optional in (
            ("lengthscales", (outputs, size), True, False),
            ("signal_variances", (outputs,), True, False),
            ("noise_variances", (outputs,), True, False),
            ("gradient_noise_variances", (outputs, size), True, True),
            ("offsets", (outputs,), False, True),
            ("slopes", (outputs, size), False, True),
        ):
            if optional and getattr(self, name) is None:
                continue
            array = checked(name, getattr(self, name), shape)
            if positive and (array.size == 0 or (array <= 0).any()):
                raise InputError(f"{name}: every value must be above 0")
            object.__setattr__(self, name, array)

    @property
    def trend(self) -> tuple[Array, Array]:
        """c (ng,) and b (ng, nz) of the prior mean."""
        offsets = np.zeros(len(self.lengthscales)) if self.offsets is None else self.offsets
        return offsets, np.zeros(self.lengthscales.shape) if self.slopes is None else self.slopes

    @property
    def entry_noise(self) -> Array:
        """The noise variances of a value and of its gradient, (ng, 1 + nz)."""
        noise = np.tile(self.noise_variances[:, None], 1 + self.lengthscales.shape[1])
        if self.gradient_noise_variances is not None:
            noise[:, 1:] = self.gradient_noise_variances
        return noise

    def prior_mean(self, points: Array) -> Array:
        """The prior mean of g and of its gradient at `points` (P, nz): (ng, P, 1 + nz)."""
        offsets, slopes = self.trend
        entries = np.empty((len(slopes), len(points), 1 + slopes.shape[1]))
        entries[..., 0], entries[..., 1:] = offsets[:, None] + slopes @ points.T, slopes[:, None]
        return entries


def value_kernel(a: Array, b: Array, hyperparameters: Hyperparameters) -> Array:
    """k between points `a` (A, nz) and `b` (B, nz) for each output: (ng, A, B)."""
    a, b = (np.array(each, dtype=np.float64, order="C") for each in (a, b))
    return scaled_kernel(a, b, hyperparameters.lengthscales, hyperparameters.signal_variances)


@kernel
def scaled_kernel(a: Array, b: Array, lengthscales: Array, variances: Array) -> Array:
    """`value_kernel` for these `lengthscales` (ng, nz) and `variances` (ng,)."""
    result, by_axis = np.empty((len(lengthscales), len(a), len(b))), b.T.copy()
    squared = np.empty(len(b))
    for o, p in np.ndindex(result.shape[:2]):
        squared[:] = 0.0
        for i in range(len(by_axis)):
            at, inverse = a[p, i], 1 / lengthscales[o, i]
            for j in range(len(b)):
                squared[j] += ((at - by_axis[i, j]) * inverse) ** 2
        for j in range(len(b)):
            value = variances[o] * bounded_exp(-0.5 * squared[j])
            result[o, p, j] = 0.0 if squared[j] > _FURTHEST else value
    return result


def derivative_kernel(a: Array, b: Array, hyperparameters: Hyperparameters) -> Array:
    """k_d, the covariance of (g, ∂g/∂z) at `a` with that at `b`: (ng, A, 1 + nz, B, 1 + nz)."""
    precision = hyperparameters.lengthscales**-2
    outputs, size = precision.shape
    slope = (a[:, None] - b[None]) * precision[:, None, None]
    blocks = np.ones((outputs, len(a), len(b), 1 + size, 1 + size))
    blocks[..., 0, 1:] = slope
    blocks[..., 1:, 0] = -slope
    blocks[..., 1:, 1:] = (precision[:, :, None] * np.eye(size))[:, None, None]
    blocks[..., 1:, 1:] -= slope[..., :, None] * slope[..., None, :]
    blocks *= value_kernel(a, b, hyperparameters)[..., None, None]
    return blocks.transpose(0, 1, 3, 2, 4)
