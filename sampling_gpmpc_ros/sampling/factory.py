"""From the `sampler`, `device` and `backend` parameters to a sampler."""

import contextlib
import sys

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.sampling.base import MAX_BYTES, Sampler, Tie
from sampling_gpmpc_ros.sampling.device import Device, GpuError
from sampling_gpmpc_ros.sampling.forward import ForwardSampler
from sampling_gpmpc_ros.sampling.mean import MeanSampler
from sampling_gpmpc_ros.sampling.pathwise import PathwiseSampler
from sampling_gpmpc_ros.sampling.tied import TiedSampler
from sampling_gpmpc_ros.settings.mpc import MpcSettings

GPU = "cuda"
"""torch's name of the device."""


def make_sampler(gp: GaussianProcess, settings: MpcSettings) -> Sampler:
    """The sampler that `settings` ask for, or InputError if it cannot run here.

    With `device` auto it starts on the CPU; see `select_devices`.
    """
    if settings.mean_only:
        return MeanSampler(gp)
    if settings.sampler == "pathwise":
        return PathwiseSampler(gp, settings.samples, settings.seed, settings.threads)
    sampler = PortableForwardSampler(gp, settings)
    if settings.device == "cuda":
        sampler.device.move_to_gpu()
    return sampler


class PortableForwardSampler(Sampler):
    """The forward sampler on its `device`. A move discards the remembered draws.

    If the GPU fails during a draw, pathwise samples replace it: the CPU evaluates as many of those
    in about the time that the GPU took.
    """

    def __init__(self, gp: GaussianProcess, settings: MpcSettings) -> None:
        self._settings = settings
        self._model: tuple[GaussianProcess, Tie | None] = gp, None
        self._reserve: Sampler | None = None
        self._sampler = self._build_forward_sampler("cpu")
        self.device = Device("forward sampling", self._acquire_gpu, self._release_gpu)

    @property
    def device_note(self) -> str:  # type: ignore[override]
        """See `Sampler.device_note`."""
        return self.device.description

    def draw(self, points: Array) -> tuple[Array, Array]:
        """See `Sampler.draw`."""
        with contextlib.suppress(GpuError), self._catch_gpu_faults():
            return self._sampler.draw(points)
        return self._sampler.draw(points)

    def forget(self, keep: int) -> None:
        """See `Sampler.forget`."""
        with contextlib.suppress(GpuError), self._catch_gpu_faults():
            self._sampler.forget(keep)

    def update(self, gp: GaussianProcess, tie: Tie | None = None) -> None:
        """See `Sampler.update`."""
        self._model = gp, tie
        with contextlib.suppress(GpuError), self._catch_gpu_faults():
            self._sampler.update(gp, tie)

    def _catch_gpu_faults(self) -> contextlib.AbstractContextManager[None]:
        return self.device.catch_faults() if self.device.uses_gpu else contextlib.nullcontext()

    def _acquire_gpu(self) -> None:
        gp, settings = self._model[0], self._settings
        points = np.tile(np.mean(gp.domain, axis=0), (settings.samples, 1, 1))
        sampler = self._build_forward_sampler(GPU)
        reserve = PathwiseSampler(gp, settings.samples, settings.seed, settings.threads)
        for each in (sampler, reserve):  # tests the GPU, and compiles the reserve's kernels
            each.draw(points)
            each.forget(0)
        self._sampler, self._reserve = sampler, reserve

    def _release_gpu(self) -> None:
        reserve, self._reserve = self._reserve, None
        if reserve and self.device.fault:
            self._sampler, self.device.name = reserve, "pathwise sampling"
            reserve.update(*self._model)
        elif reserve:
            self._sampler = self._build_forward_sampler("cpu")
        if torch := sys.modules.get("torch"):
            with contextlib.suppress(RuntimeError):  # a lost GPU refuses this too
                torch.cuda.empty_cache()

    def _build_forward_sampler(self, device: str) -> Sampler:
        (gp, tie), settings = self._model, self._settings
        arguments = gp, settings.samples, settings.memory, settings.seed
        draw_count = settings.sqp_iterations + settings.memory
        sizes = gp, settings.samples, draw_count * settings.horizon * (1 + gp.input_size)
        if device == "cpu" and settings.backend != "torch":
            _check_memory(ForwardSampler.bytes_needed(*sizes))
            sampler = TiedSampler(ForwardSampler(*arguments, settings.threads))
        else:
            from sampling_gpmpc_ros.sampling.forward_torch import TorchForwardSampler

            if device == "cpu":  # a full GPU reports that itself
                _check_memory(TorchForwardSampler.bytes_needed(*sizes))
            sampler = TiedSampler(TorchForwardSampler(*arguments, device))
        if tie:
            sampler.update(gp, tie)
        return sampler


def _check_memory(needed: float) -> None:
    if needed > MAX_BYTES:
        raise InputError(
            f"samples: the forward sampler would need about {needed / 1e9:.0f} GB, above the limit "
            f"of {MAX_BYTES / 1e9:.0f} GB; lower samples, horizon or sqp_iterations, "
            "or set sampler=pathwise"
        )
