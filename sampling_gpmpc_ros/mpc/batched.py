"""CasADi expressions evaluated over all samples and stages, in place."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc import tape
from sampling_gpmpc_ros.threads import spread

_CHUNK, _MOST_CHUNKS = 4096, 12  # points


def over_samples(*shape: int) -> Array:
    """Zeros (N, ...) with the samples side by side in memory, so that loops over them vectorise.

    Kernels take the transpose, which is C-ordered: (..., N).
    """
    return np.zeros(shape, order="F")


@kernel
def all_finite(array: Array) -> bool:
    """Of a C-ordered array with three axes, at a fraction of NumPy's cost for a small one."""
    flat, total = array.ravel(), 0.0
    for k in range(len(flat)):
        total += abs(flat[k])
    return total < np.inf


@kernel
def average(values: Array, means: Array, samples: int) -> None:
    """Write the `means` (any, H + 1) of the transposed `values` over their first `samples`."""
    for a, i in np.ndindex(means.shape):
        total = 0.0
        for n in range(samples):
            total += values[a, i, n]
        means[a, i] = total / samples


class Batched:
    """Evaluates `outputs` at every sample and stage, reading and writing fixed arrays.

    Args:
        inputs: each symbol with its array: (N, S, ...), best from `over_samples`, or, shared by
            the samples, (S, size) and C-ordered. The first is not shared.
        outputs: expressions. A column gives an array (N, S, rows), a matrix (N, S, rows, columns).
    """

    def __init__(
        self, inputs: Sequence[tuple[ca.SX, Array]], outputs: Sequence[ca.SX], threads: int = 1
    ) -> None:
        self._samples, stages = inputs[0][1].shape[:2]
        self._points, self._threads = self._samples * stages, threads
        outputs = [ca.sparsify(ca.SX(output)) for output in outputs]
        symbols, flat = [ca.vec(each) for each, _ in inputs], [ca.vec(each) for each in outputs]
        self._function = ca.Function("stage", symbols, flat, {"cse": True})
        self._shared = [index for index, (_, array) in enumerate(inputs) if array.ndim == 2]
        self._tape = tape.record(self._function, self._shared)
        self.outputs = [
            over_samples(self._samples, stages, *each.shape[: 1 if each.shape[1] == 1 else 2])
            for each in outputs
        ]
        given = [array for _, array in inputs]
        ordered = [array if array.ndim == 2 else np.asfortranarray(array) for array in given]
        self._copies = [pair for pair in zip(ordered, given, strict=True) if pair[0] is not pair[1]]
        self._inputs = self._arguments(ordered)
        self._outputs = self._arguments(self.outputs)
        if self._tape:
            self()
            self._tape = tape.without_constants(self._tape)

    def __call__(self) -> list[Array]:
        """Evaluate; the next call overwrites the arrays returned, which must not be changed."""
        for copy, array in self._copies:
            copy[:] = array
        if self._tape:
            spread(self._run, self._points, _CHUNK, self._threads, _MOST_CHUNKS)
        else:
            self._run_in_casadi()
        return self.outputs

    def _run(self, part: slice) -> None:
        assert self._tape
        tape.run(*self._tape, self._inputs, self._outputs, self._samples, part.start, part.stop)

    def _run_in_casadi(self) -> None:
        columns = [
            np.repeat(array.T, self._samples, axis=1) if index in self._shared else array
            for index, array in enumerate(self._inputs[: self._function.n_in()])
        ]
        results = self._function.map(self._points).call(columns)
        for array, result in zip(self._outputs, results, strict=False):
            array[:] = result.full().reshape(array.shape)

    def _arguments(self, arrays: list[Array]) -> tuple[Array, ...]:
        """Views of `arrays` as `tape.run` takes them."""
        views = [each if each.ndim == 2 else each.T.reshape(-1, self._points) for each in arrays]
        return (*views, *[np.zeros((1, 1))] * (tape.ARGUMENTS - len(views)))
