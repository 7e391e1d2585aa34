"""The paper's forward sampling as batched torch operations, for a GPU."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.sampling.base import REJECTION_TRIES, checked_points, scaled

# The variance, as a share of the signal's, that keeps the covariance of close points definite.
_NUGGET = 1e-11


def _compute_covariance(a: Tensor, b: Tensor, components: int) -> Tensor:
    """k_d for scaled points (..., A, nz) and (..., B, nz), with `components` rows for each of A.

    The result is written once in its final layout, since memory traffic bounds a large batch.
    """
    offset = a[..., :, None, :] - b[..., None, :, :]
    value = torch.exp(-0.5 * offset.square().sum(-1, keepdim=True))
    left = torch.cat([value, -value * offset[..., : components - 1]], dim=-1).mT.contiguous()
    right = torch.cat([torch.ones_like(value), offset], dim=-1)
    blocks = left[..., None] * right[..., None, :, :]
    blocks.diagonal(dim1=-3, dim2=-1)[..., 1:] += value
    return blocks.flatten(-4, -3).flatten(-2)


class _Block(NamedTuple):
    """The scaled `points` of one draw, their W k, and their posterior `covariance`."""

    points: Tensor
    whitened: Tensor
    covariance: Tensor


class TorchForwardSampler:
    """The distribution of `ForwardSampler`, from a dense Cholesky factor that grows by blocks.

    Tensors have the batch shape (N, ng). The remembered draws' deviations from the posterior mean
    are `factor @ weights`. They stay on the device, and the host waits for it once in a draw.
    """

    def __init__(
        self, gp: GaussianProcess, samples: int, memory: int, seed: int, device: str
    ) -> None:
        self.device_note = f"forward sampling with torch on {device}"
        self._device = torch.device(device)
        self._batch = (samples, gp.output_size)
        self._random = torch.Generator(self._device).manual_seed(seed)
        self._take(gp)
        self._draws: deque[tuple[_Block, Tensor]] = deque(maxlen=memory)
        self._has_failed = torch.zeros((), dtype=torch.bool, device=self._device)
        self._weights: Tensor
        self.forget(0)

    @staticmethod
    def bytes_needed(gp: GaussianProcess, samples: int, entries: int) -> float:
        """An estimate of the working memory, with `entries` values and derivatives remembered."""
        return 32.0 * samples * gp.output_size * entries * (entries + gp.weights.shape[1])

    def draw(self, points: Array) -> tuple[Array, Array]:
        """See `Sampler.draw`."""
        points = checked_points(points, self._batch[0], self._gp)
        scaled_points = self._tensor(points - self._gp.origin)[:, None] / self._lengthscales
        block, cross = self._build_block(scaled_points)
        earlier, own = self._grow(block)
        stride = 1 + points.shape[-1]
        std = block.covariance.diagonal(dim1=-2, dim2=-1)[..., ::stride].clamp(min=_NUGGET).sqrt()

        shape = (*self._batch, own.shape[-1], REJECTION_TRIES)
        weights = torch.randn(shape, generator=self._random, dtype=own.dtype, device=self._device)
        candidates = earlier @ self._weights + own @ weights
        worst = (candidates[..., ::stride, :].abs() / std[..., None]).amax(-2, keepdim=True)
        # Accepted candidates tie, and the first of them is taken.
        least, chosen = torch.maximum(worst, self._sqrt_beta).min(-1, keepdim=True)
        shrinkage = self._sqrt_beta / least
        deviation = candidates.take_along_dim(chosen, -1) * shrinkage
        self._weights = shrinkage * torch.cat(
            [self._weights, weights.take_along_dim(chosen, -1)], -2
        )
        for _, remembered in self._draws:
            remembered *= shrinkage
        self._draws.append((block, deviation))

        total = self._amplitudes * (cross.mT @ self._mean_weights + deviation).unflatten(
            -2, (-1, stride)
        ).squeeze(-1)
        # A failed factorisation is reported through the result, which is the only download.
        failed, self._has_failed = self._has_failed, torch.zeros_like(self._has_failed)
        total[..., 1:] /= self._lengthscales
        result = total.masked_fill(failed, torch.nan).permute(3, 1, 2, 0).contiguous().cpu().numpy()
        if np.isnan(result[0, 0, 0, 0]):
            raise FloatingPointError("the covariance of a draw is not positive definite")
        # In Fortran order, which is the lineariser's.
        values, jacobians = result[0].T, result[1:].T
        values += self._gp.offsets + points @ self._gp.slopes.T
        jacobians += self._gp.slopes
        return values, jacobians

    def forget(self, keep: int) -> None:
        """See `Sampler.forget`."""
        while len(self._draws) > keep:
            self._draws.popleft()
        self._clear()
        self._weights = self._inputs.new_zeros((*self._batch, 0, 1))
        for block, deviation in self._draws:
            earlier, own = self._grow(block)
            rest = deviation - earlier @ self._weights
            weights = torch.linalg.solve_triangular(own, rest, upper=False)
            self._weights = torch.cat([self._weights, weights], -2)

    def update(self, gp: GaussianProcess) -> None:
        """See `Sampler.update`. The remembered draws keep their weights."""
        self.forget(len(self._draws))
        origin = self._gp.origin
        self._take(gp)
        self._clear()
        shift = self._tensor(origin - self._gp.origin) / self._lengthscales
        for _ in range(len(self._draws)):
            block, _ = self._build_block(self._draws.popleft()[0].points + shift)
            rows = torch.cat(self._grow(block), -1)
            self._draws.append((block, rows @ self._weights[..., : rows.shape[-1], :]))

    def _take(self, gp: GaussianProcess) -> None:
        self._gp, self._per_point = scaled(gp), gp.observed_per_point
        self._lengthscales = self._tensor(self._gp.lengthscales)[:, None]
        self._amplitudes = self._tensor(self._gp.amplitudes)[:, None, None]
        self._inputs = self._tensor(self._gp.inputs)
        self._whitener = self._tensor(self._gp.whitener)
        self._mean_weights = self._tensor(self._gp.weights)[..., None]
        self._sqrt_beta = self._tensor(self._gp.sqrt_beta)[:, None, None]

    def _clear(self) -> None:
        self._factored: list[tuple[_Block, Tensor, Tensor]] = []  # with their rows of the factor

    def _build_block(self, points: Tensor) -> tuple[_Block, Tensor]:
        """Return the block of these scaled `points`, and their prior covariance with the data."""
        cross = _compute_covariance(self._inputs, points, self._per_point)
        whitened = self._whitener @ cross
        covariance = _compute_covariance(points, points, 1 + points.shape[-1])
        covariance -= whitened.mT @ whitened
        covariance.diagonal(dim1=-2, dim2=-1).add_(_NUGGET)
        return _Block(points, whitened, covariance), cross

    def _grow(self, block: _Block) -> tuple[Tensor, Tensor]:
        """Add `block` to the factor; return its rows, against earlier entries and its own."""
        covariance = block.covariance
        earlier = covariance[..., :0]
        for old, old_earlier, old_own in self._factored:
            cross = _compute_covariance(old.points, block.points, 1 + block.points.shape[-1])
            cross -= old.whitened.mT @ block.whitened
            if earlier.numel():
                cross -= old_earlier @ earlier.mT
            rows = torch.linalg.solve_triangular(old_own, cross, upper=False).mT
            earlier = torch.cat([earlier, rows], -1) if earlier.numel() else rows
        if earlier.numel():
            covariance = covariance - earlier @ earlier.mT
        own, failed = torch.linalg.cholesky_ex(covariance)
        self._has_failed |= failed.any()
        self._factored.append((block, earlier, own))
        return earlier, own

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, dtype=torch.float64).to(self._device, non_blocking=True)
