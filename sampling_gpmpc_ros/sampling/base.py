"""What every sampler does, and the scaled form of the GP that they all work in."""

from typing import NamedTuple, Protocol

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.posterior import GaussianProcess

REJECTION_TRIES = 16
"""After this many rejected candidates, a forward sampler shrinks the best one towards the mean."""

MAX_BYTES = 8e9
"""The most working memory that a forward sampler may plan to use."""

_CHUNK_WORK = 1e6
"""The multiplications, about 0.2 ms of them, for which it pays to wake a thread."""
_MOST_CHUNKS = 6


class Tie(NamedTuple):
    """What each sample's other numbers say of the weights v of a `SparseGp`.

    Attributes:
        shifts: each sample's mean of v, less the GP's, (ng, M, N).
        covariances: of v about that, (ng, M, M).
    """

    shifts: Array
    covariances: Array


class Untied(Protocol):
    """N functions from the GP posterior, truncated to μ ± √β σ.

    Attributes:
        device_note: where it runs and why, for a log.
    """

    device_note: str

    def draw(self, points: Array) -> tuple[Array, Array]:
        """Values (N, P, ng) and Jacobians (N, P, ng, nz) of function n at `points[n]` (P, nz).

        Every draw belongs to the same functions as the draws that are remembered.
        """

    def forget(self, keep: int) -> None:
        """Remember only the last `keep` draws, at most the `memory` parameter."""

    def update(self, gp: GaussianProcess) -> None:
        """Become draws of `gp`, from the same random numbers: a small change moves them little."""


class Sampler(Untied, Protocol):
    """One whose functions can be drawn jointly with other numbers."""

    def update(self, gp: GaussianProcess, tie: Tie | None = None) -> None:
        """As `Untied.update`, given the `tie`."""

    def fill(
        self, points: Array, values: Array, jacobians: Array, samples: int, stages: int
    ) -> None:
        """`draw` for the first `samples` and `stages` of these F-ordered arrays, in place."""
        part = np.s_[:samples, :stages]
        values[part], jacobians[part] = self.draw(points[part])


class ScaledGp(NamedTuple):
    """A GP with unit length scales and signal variance, one scaling for each output.

    Attributes:
        lengthscales: (ng, nz). A scaled point is (z − origin) / ℓ.
        origin: the middle of the domain, (nz,).
        amplitudes: s, (ng,). A scaled value is (g − its prior mean) / s.
        offsets: the prior mean at z = 0, (ng,).
        slopes: its gradient, (ng, nz).
        inputs: the scaled data points, (ng, D, nz).
        whitener: W for the scaled observations, (ng, M, M).
        weights: a for them, (ng, M).
        sqrt_beta: (ng,).
    """

    lengthscales: Array
    origin: Array
    amplitudes: Array
    offsets: Array
    slopes: Array
    inputs: Array
    whitener: Array
    weights: Array
    sqrt_beta: Array


def scaled(gp: GaussianProcess) -> ScaledGp:
    """`gp` in the samplers' units."""
    lengthscales, units = gp.hyperparameters.lengthscales, observation_units(gp)
    origin = (gp.domain[0] + gp.domain[1]) / 2
    return ScaledGp(
        lengthscales,
        origin,
        np.sqrt(gp.hyperparameters.signal_variances),
        *gp.hyperparameters.trend,
        np.ascontiguousarray((gp.inputs - origin) / lengthscales[:, None]),
        np.ascontiguousarray(gp.whitener * units[:, None]),
        np.ascontiguousarray(gp.weights * units),
        gp.sqrt_beta,
    )


def observation_units(gp: GaussianProcess) -> Array:
    """What 1 is for each scaled observation: s for a value and s/ℓ for a derivative, (ng, M)."""
    lengths = np.ones((gp.output_size, 1 + gp.input_size))
    lengths[:, 1:] = gp.hyperparameters.lengthscales
    per_point = np.sqrt(gp.hyperparameters.signal_variances)[:, None] / lengths
    return np.tile(per_point[:, : gp.observed_per_point], len(gp.inputs))


def chunk_size(samples: int, work: float, threads: int) -> int:
    """How many samples a thread takes at a time, if each costs `work` multiplications."""
    if threads == 1:
        return samples
    return max(int(_CHUNK_WORK / work), samples // (_MOST_CHUNKS * threads), 1)


def checked_points(points: Array, samples: int, gp: ScaledGp) -> Array:
    """A contiguous copy of `points`, which must be finite and (N, P, nz)."""
    array = np.array(points, dtype=np.float64, order="C")
    if array.ndim != 3 or array.shape[::2] != (samples, len(gp.origin)) or array.size == 0:
        raise InputError(
            f"points: expected shape ({samples}, any, {len(gp.origin)}), got {array.shape}"
        )
    if not np.isfinite(array).all():
        raise InputError("points: holds a value that is not finite")
    return array
