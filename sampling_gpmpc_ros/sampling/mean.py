"""The posterior mean in place of samples."""

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.mean import mean_derivatives
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.sampling.base import Sampler, Tie


class MeanSampler(Sampler):
    """Every function is μ: the baseline of `mean_only`."""

    device_note = "the posterior mean on the CPU"

    def __init__(self, gp: GaussianProcess) -> None:
        self._gp = gp

    def draw(self, points: Array) -> tuple[Array, Array]:
        """See `Sampler.draw`."""
        values, jacobians, _ = mean_derivatives(self._gp, points.reshape(-1, points.shape[2]))
        shape = (*points.shape[:2], self._gp.output_size)
        return values.reshape(shape), jacobians.reshape(*shape, -1)

    def forget(self, keep: int) -> None:
        """Nothing to do: the function is fixed."""

    def update(self, gp: GaussianProcess, tie: Tie | None = None) -> None:
        """See `Sampler.update`."""
        self._gp = gp
