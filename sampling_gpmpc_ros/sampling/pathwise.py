"""Samples that are fixed, smooth functions."""

from functools import cached_property

import numpy as np
from scipy.special import gammaincinv, gammaln

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.gp.sparse import NUGGET, Basis, SparseGp, covariance_roots
from sampling_gpmpc_ros.lanes import WIDTH, aligned_zeros, padded
from sampling_gpmpc_ros.sampling import pathwise_kernel
from sampling_gpmpc_ros.sampling.base import (
    Sampler,
    ScaledGp,
    Tie,
    checked_points,
    chunk_size,
    observation_units,
    scaled,
)
from sampling_gpmpc_ros.sampling.pathwise_kernel import AXES, Functions
from sampling_gpmpc_ros.sampling.truncation import Guides, find_guides
from sampling_gpmpc_ros.threads import spread

WAVES = 32
_ORDERS = 8
"""The frequencies suit a posterior whose data explain a Taylor series up to below this order."""
_MANY, _SINGLE_ERROR = 500, 1e-6
"""Of more samples than the first, the waves may be in single precision. They err by the second
times s, and as much again for each length scale from the origin. The kernels cancel too much."""
_WORK_PER_TERM = 30
"""The multiplications for one wave or data point at one z."""


class PathwiseSampler(Sampler):
    """N functions g(z) = f(z) + Σ aₘ k(z, zₘ), each the same at every step.

    f is a draw of the prior made of `waves` cosines, with frequencies of its own. The weights a
    correct it at the data, by Matheron's rule. So the mean and covariance over samples are exact
    everywhere, and the distribution tends to the normal one with more waves. Wherever a function
    would leave μ ± √β σ, it follows that bound instead.
    """

    device_note = "pathwise sampling on the CPU"

    def __init__(
        self,
        gp: GaussianProcess,
        samples: int,
        seed: int | np.random.SeedSequence,
        threads: int = 1,
        waves: int = WAVES,
    ) -> None:
        self._samples, self._threads = samples, threads
        self._random = np.random.default_rng(seed)
        self._waves = _in_blocks(
            prior_waves(self._random, (gp.output_size, samples, waves), gp.input_size)
        )
        self._normals = np.zeros((2, gp.output_size, 0, samples))
        self._prior: tuple[Basis, Array, Array] | None = None  # a basis, an origin, and their v
        self.update(gp)
        self._guides = Guides.empty(self._gp, 0)

    def draw(self, points: Array) -> tuple[Array, Array]:
        """See `Sampler.draw`."""
        points = np.asfortranarray(checked_points(points, self._samples, self._gp))
        shape = (*points.shape[:2], len(self._gp.amplitudes))
        values, jacobians = (
            np.empty(shape, order="F"),
            np.empty((*shape, points.shape[2]), order="F"),
        )
        self.fill(points, values, jacobians, *shape[:2])
        return values, jacobians

    def fill(
        self, points: Array, values: Array, jacobians: Array, samples: int, stages: int
    ) -> None:
        """See `Sampler.fill`."""
        gp, arrays = self._gp, (points.T, values.T, jacobians.T)
        if self._guides.weights.shape[1:] != (stages, gp.weights.shape[1]):
            self._guides = Guides.empty(gp, stages)
        find_guides(gp, arrays[0], samples, self._guides)
        given = (gp, self._functions, self._guides)
        work = (
            _WORK_PER_TERM
            * stages
            * len(gp.amplitudes)
            * (gp.inputs.shape[1] + self._waves.shape[2])
        )
        spread(
            lambda part: pathwise_kernel.evaluate(*given, part.start, part.stop, *arrays),
            samples,
            padded(chunk_size(samples, work, self._threads)),
            self._threads,
        )

    def forget(self, keep: int) -> None:
        """Nothing to do: the functions are fixed."""

    def update(self, gp: GaussianProcess, tie: Tie | None = None) -> None:
        """See `Sampler.update`."""
        self._gp = unit = scaled(gp)
        noise, fresh = self._standard_normals(unit.weights.shape[1])
        if isinstance(gp, SparseGp):
            # The posterior's weights v take the place of the prior's.
            own = self._prior_weights(gp.basis, noise)
            drawn = covariance_roots(tie.covariances if tie else gp.covariances) @ fresh
            correction = gp.basis.solve(drawn + (tie.shifts if tie else 0) - own, transposed=True)
        else:
            prior = self._at_data()
            prior += (np.sqrt(gp.observation_noise()) / observation_units(gp))[..., None] * noise
            correction = -unit.whitener.transpose(0, 2, 1) @ (unit.whitener @ prior)
        single = self._samples > _MANY and _single_suffices(gp, unit)
        weights = _in_blocks(unit.weights[..., None] + correction)
        self._functions = Functions(weights, self._single_waves if single else self._waves)

    @cached_property
    def _single_waves(self) -> Array:
        single = aligned_zeros(1, self._waves.size // 2).view(np.float32).reshape(self._waves.shape)
        single[:] = self._waves
        return np.asarray(single)

    def _at_data(self) -> Array:
        return pathwise_kernel.at_data(self._gp, self._waves)[..., : self._samples]

    def _prior_weights(self, basis: Basis, noise: Array) -> Array:
        """The v of each f, (ng, M, N). Learning seldom changes them."""
        kept, origin = self._prior, self._gp.origin
        if not (kept and kept[0] is basis and (kept[1] == origin).all()):
            prior = self._at_data()
            self._prior = kept = basis, origin, basis.solve(prior + np.sqrt(NUGGET) * noise)
        return kept[2]

    def _standard_normals(self, count: int) -> Array:
        """Two for each output, observation and sample, (2, ng, `count`, N). Each is drawn once."""
        two, outputs, drawn, samples = self._normals.shape
        if count > drawn:
            more = self._random.standard_normal((two, outputs, count - drawn, samples))
            self._normals = np.concatenate((self._normals, more), axis=2)
        return self._normals[:, :, :count]


def _single_suffices(gp: GaussianProcess, unit: ScaledGp) -> bool:
    """Whether rounding the waves moves no function by more than a hundredth of σ, at the data."""
    least = (gp.std(gp.inputs) / unit.amplitudes).min(initial=1.0) if len(gp.inputs) else 1.0
    return bool(_SINGLE_ERROR * (1 + np.abs(unit.inputs).max(initial=0.0)) < 0.01 * least)


def _in_blocks(array: Array) -> Array:
    """(ng, ..., N) as (ng, B, ..., WIDTH)."""
    whole = np.zeros((*array.shape[:-1], padded(array.shape[-1])))
    whole[..., : array.shape[-1]] = array
    blocks = whole.reshape(*array.shape[:-1], whole.shape[-1] // WIDTH, WIDTH)
    blocks = blocks.transpose(0, -2, *range(1, array.ndim - 1), -1)
    result = aligned_zeros(1, blocks.size).reshape(blocks.shape)
    result[:] = blocks
    return result


def prior_waves(random: np.random.Generator, shape: tuple[int, int, int], size: int) -> Array:
    """For `shape` (ng, N, W), draws of the scaled prior: `Functions.waves`, with N last.

    The kernel's spectrum is ω ~ N(0, I). Data explain its slow waves, and the term of order j that
    they leave open has the spectrum times |ω|²ʲ, which a few plain draws would miss. So |ω| is
    drawn for each j in equal shares, and the amplitudes undo that bias.
    """
    waves = shape[2]
    orders, strata = np.arange(waves) % _ORDERS, waves // _ORDERS
    quantiles = (np.arange(waves) // _ORDERS + random.random(shape)) / strata
    half_squared = gammaincinv(size / 2 + orders, quantiles)  # |ω|²/2
    moments = np.exp(gammaln(size / 2 + np.arange(_ORDERS)) - gammaln(size / 2))
    bias = np.polynomial.polynomial.polyval(half_squared, 1 / moments) / _ORDERS
    directions = random.standard_normal((size, *shape))
    frequencies = directions * np.sqrt(2 * half_squared / (directions**2).sum(axis=0))
    amplitudes = random.rayleigh(size=shape) / np.sqrt(waves * bias)
    unused = np.zeros((-size % AXES, *shape))
    rows = np.array([random.random(shape), amplitudes, *(frequencies / (2 * np.pi)), *unused])
    return rows.transpose(1, 3, 0, 2)
