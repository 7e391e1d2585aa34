"""A forward sampler whose functions each have a mean of their own."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import bounded_exp, kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.gp.sparse import SparseGp
from sampling_gpmpc_ros.sampling.base import Sampler, Tie, Untied


class TiedSampler(Sampler):
    """Under a `Tie`, `sampler` draws what that leaves open, and each sample's shift is added.

    So it is each sample's own mean ± √β σ that bounds it.
    """

    def __init__(self, sampler: Untied) -> None:
        self.device_note, self._sampler = sampler.device_note, sampler
        self._shifts: tuple[Array, Array, Array] | None = None

    def draw(self, points: Array) -> tuple[Array, Array]:
        """See `Sampler.draw`."""
        values, jacobians = self._sampler.draw(points)
        if self._shifts:
            values, jacobians = map(np.ascontiguousarray, (values, jacobians))
            add_kernels(*self._shifts, np.ascontiguousarray(points), values, jacobians)
        return values, jacobians

    def forget(self, keep: int) -> None:
        """See `Sampler.forget`."""
        self._sampler.forget(keep)

    def update(self, gp: GaussianProcess, tie: Tie | None = None) -> None:
        """See `Sampler.update`."""
        self._shifts = None
        if tie:
            assert isinstance(gp, SparseGp)
            basis = gp.basis
            weights = basis.solve(tie.shifts, transposed=True) * basis.amplitudes[:, None, None]
            by_sample = np.ascontiguousarray(weights.transpose(0, 2, 1))
            self._shifts = by_sample, gp.inputs.T.copy(), gp.hyperparameters.lengthscales**-2
            gp = SparseGp(basis, gp.means, tie.covariances, gp.domain, gp.sqrt_beta)
        self._sampler.update(gp)


@kernel
def add_kernels(
    weights: Array, inputs: Array, precisions: Array, points: Array, values: Array, jacobians: Array
) -> None:
    """Add Σ aₘ k(z, zₘ)/s² and its gradient, for `weights` (ng, N, M) and `inputs` (nz, M)."""
    size, count = inputs.shape
    terms = np.empty(count)
    for n, p, o in np.ndindex(values.shape):
        terms[:] = 0.0
        for i in range(size):
            at, precision = points[n, p, i], precisions[o, i]
            for m in range(count):
                terms[m] += (inputs[i, m] - at) ** 2 * precision
        total = 0.0
        for m in range(count):
            terms[m] = weights[o, n, m] * bounded_exp(max(-0.5 * terms[m], -700.0))
            total += terms[m]
        values[n, p, o] += total
        for i in range(size):
            at, total = points[n, p, i], 0.0
            for m in range(count):
                total += terms[m] * (inputs[i, m] - at)
            jacobians[n, p, o, i] += total * precisions[o, i]
