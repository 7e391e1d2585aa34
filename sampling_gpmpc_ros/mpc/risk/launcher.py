"""Runs the rollout kernel of one problem on a set of samples, and decodes its results."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.risk.arguments import Arguments
from sampling_gpmpc_ros.mpc.risk.layout import (
    BUFFER_NAMES,
    COUNT_NAMES,
    declare_buffers,
    get_scratch_layout,
    get_trace_offsets,
)
from sampling_gpmpc_ros.mpc.risk.program import emit_rollout
from sampling_gpmpc_ros.mpc.risk.stepping import Stepping
from sampling_gpmpc_ros.numerics.builder import VECTOR_LENGTH, DataType
from sampling_gpmpc_ros.threads import spread

Seeds = NDArray[np.uint64]
NO_SEEDS: Seeds = np.zeros(0, np.uint64)

MAX_LISTED_FAILURES = 1024

_MIN_CHUNK_SIZE = 2048
"""Fewer samples do not repay waking a thread."""
_LEAST_EXCESS = np.finfo(np.float32).tiny
_order_buffers = itemgetter(*BUFFER_NAMES)
_order_counts = itemgetter(*COUNT_NAMES)


class Kernel(Protocol):
    """A `CpuKernel` or a `CudaKernel`. It runs samples in groups of `group_size`."""

    group_size: int

    def run(self, arrays: Sequence[NDArray[Any]], scratch_size: int, start: int, stop: int) -> None:
        """Run the samples `start` to `stop`, with one contiguous array for each buffer."""


class SampleSet(NamedTuple):
    """`size` samples whose seeds count up from `first_seed`, and then those of `extra_seeds`."""

    first_seed: int
    size: int
    extra_seeds: Seeds = NO_SEEDS

    def get_seed(self, index: int) -> int:
        """Return the seed of the sample at `index`."""
        is_consecutive = index < self.size
        return (
            self.first_seed + index if is_consecutive else int(self.extra_seeds[index - self.size])
        )

    def list_seeds(self) -> Seeds:
        """Return the seeds of all samples."""
        consecutive = np.arange(self.first_seed, self.first_seed + self.size, dtype=np.uint64)
        return np.concatenate((consecutive, self.extra_seeds))


def draw_sample_set(random: np.random.Generator, count: int) -> SampleSet:
    """Return `count` samples that are independent of all others."""
    return SampleSet(int(random.integers(1, 2**63)), count)


class RolloutResult(NamedTuple):
    """Of a `SampleSet`, for K stages and the nh constraints that count.

    Attributes:
        failure_count: how many of its first `size` samples have a value above its limit, or NaN.
        failed_seeds: those, or MAX_LISTED_FAILURES of them.
        excess: the most by which a sample that does not fail exceeds the baseline, or 0, (K, nh).
        worst_indices: that sample's index where `excess` is positive, (K, nh).
    """

    failure_count: int
    failed_seeds: Seeds
    excess: NDArray[np.float32]
    worst_indices: NDArray[np.uint32]


class Trace(NamedTuple):
    """Of n samples over K stages.

    Attributes:
        variables: (x, u), (n, K, nx + nu).
        deviations: from the `sampled_parameters`, (n, K, nq).
        points: z, (n, K − 1, nz).
        rows: h of the constraints that count, (n, K, nh).
        shared_normals: η, (any, n).
        own_normals: each output's ε, and then its ξ, (ng, any, n).
    """

    variables: Array
    deviations: Array
    points: Array
    rows: Array
    shared_normals: Array
    own_normals: Array


class Launcher:
    """The kernel of `stepping` in the precision `real`, compiled by `compile_kernel`."""

    def __init__(
        self,
        stepping: Stepping,
        real: DataType,
        compile_kernel: Callable[..., Kernel],
        thread_count: int = 1,
    ) -> None:
        self._kernel = compile_kernel(partial(emit_rollout, stepping), real, declare_buffers(real))
        self._dtype = np.dtype(real.value)
        self._thread_count = thread_count
        self._normal_slot = get_scratch_layout(stepping).normals
        self._trace_offsets = get_trace_offsets(stepping)
        self._output_count = stepping.problem.residual_map.shape[1]
        self._row_count = len(stepping.counted)

    def evaluate(
        self, arguments: Arguments, samples: SampleSet, limits: Array, baselines: Array | None
    ) -> RolloutResult:
        """Count the samples above `limits` (K, nh), and with `baselines` find the worst others."""
        records_maxima = baselines is not None
        table = np.empty((*limits.shape, 2), self._dtype)
        table[..., 0] = limits
        table[..., 1] = np.inf if baselines is None else baselines
        arrays, scratch_size = self._complete(arguments, samples, table, records_maxima, 0)

        def run_part(part: slice) -> dict[str, NDArray[Any]]:
            outputs = self._allocate_outputs(limits.shape, MAX_LISTED_FAILURES, 0)
            self._run(arrays | outputs, scratch_size, part)
            return outputs

        count, threads = samples.size + len(samples.extra_seeds), self._thread_count
        parts = spread(run_part, count, max(-(-count // threads), _MIN_CHUNK_SIZE), threads)
        maxima, failure_count, failed_seeds = parts[0]["maxima"], 0, NO_SEEDS
        for part in parts:
            np.maximum(maxima, part["maxima"], out=maxima)
            failure_count += int(part["failures"][0])
        if failure_count:
            lists = [part["failures"] for part in parts]
            failed = np.concatenate([each[1:-1][: each[0]] for each in lists])
            failed_seeds = np.sort(failed)[:MAX_LISTED_FAILURES].astype(np.uint64)
            failed_seeds += np.uint64(samples.first_seed)
        halves = maxima[..., None].view(np.uint32)  # little-endian
        excess = halves[..., 1].view(np.float32)
        return RolloutResult(failure_count, failed_seeds, excess, ~halves[..., 0])

    def trace(self, arguments: Arguments, seeds: Seeds) -> Trace:
        """Return all quantities of a few samples."""
        counts, offsets, group_size = arguments.counts, self._trace_offsets, self._kernel.group_size
        stage_count, stride = counts["stage_count"], -(-len(seeds) // group_size) * group_size
        table = np.full((stage_count, self._row_count, 2), np.inf, self._dtype)
        samples = SampleSet(0, 0, seeds)
        arrays, scratch_size = self._complete(arguments, samples, table, False, stride)
        shared_start = stage_count * offsets[-1]
        own_start = shared_start + 2 * counts["shared_pairs"]
        row_count = own_start + 2 * self._output_count * counts["own_pairs"]
        outputs = self._allocate_outputs((0,), 0, (row_count, stride))
        self._run(arrays | outputs, scratch_size, slice(0, len(seeds)))
        trace = outputs["trace"][:, : len(seeds)]
        stages = trace[:shared_start].reshape(stage_count, -1, len(seeds)).transpose(2, 0, 1)
        return Trace(
            stages[..., : offsets[1]],
            stages[..., offsets[1] : offsets[2]],
            stages[:, :-1, offsets[2] : offsets[3]],
            stages[..., offsets[3] :],
            trace[shared_start:own_start],
            trace[own_start:].reshape(self._output_count, -1, len(seeds)),
        )

    def _complete(
        self,
        arguments: Arguments,
        samples: SampleSet,
        limits: Array,
        records_maxima: bool,
        trace_stride: int,
    ) -> tuple[dict[str, NDArray[Any]], int]:
        """Return all input buffers, and the scratch size that they need."""
        given, output_count = arguments.counts, self._output_count
        pair_count = given["shared_pairs"] + output_count * given["own_pairs"]
        feature_slot = self._normal_slot + 2 * pair_count
        feature_groups = max(output_count * given["kernel_groups"], given["term_groups"])
        excess_slot = feature_slot + VECTOR_LENGTH * feature_groups
        counts = given | {
            "feature_slot": feature_slot,
            "excess_slot": excess_slot,
            "consecutive_samples": samples.size,
            "records_maxima": records_maxima,
            "failure_capacity": MAX_LISTED_FAILURES,
            "trace_stride": trace_stride,
        }
        seeds = np.empty(1 + len(samples.extra_seeds), np.uint64)
        seeds[0], seeds[1:] = samples.first_seed, samples.extra_seeds
        arrays = arguments.arrays | {"seeds": seeds, "limits": limits}
        arrays["counts"] = np.array(_order_counts(counts), np.int32)
        return arrays, excess_slot + records_maxima * given["stage_count"] * self._row_count

    def _allocate_outputs(
        self, shape: tuple[int, ...], failure_capacity: int, trace_shape: tuple[int, int] | int
    ) -> dict[str, NDArray[Any]]:
        return {
            "best": np.full(shape, _LEAST_EXCESS, np.float32),
            "maxima": np.zeros(shape, np.uint64),
            "failures": np.zeros(failure_capacity + 2, np.uint32),
            "trace": np.empty(trace_shape, self._dtype),
        }

    def _run(self, arrays: dict[str, NDArray[Any]], scratch_size: int, part: slice) -> None:
        self._kernel.run(_order_buffers(arrays), scratch_size, part.start, part.stop)
