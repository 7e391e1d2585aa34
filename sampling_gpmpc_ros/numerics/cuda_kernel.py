"""Compiles a program for a CUDA GPU with CuPy, an optional dependency, and runs it."""

from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.numerics.builder import KERNEL_NAME, Buffer, Builder, DataType
from sampling_gpmpc_ros.numerics.cuda_source import BLOCK_SIZE, CudaBuilder

_ALIGNMENT = 16


class CudaKernel:
    """The counterpart of `CpuKernel`. Its device memory is freed with the object."""

    group_size = BLOCK_SIZE

    def __init__(
        self, emit_program: Callable[[Builder], None], real: DataType, buffers: Sequence[Buffer]
    ) -> None:
        builder = CudaBuilder(real, buffers)
        emit_program(builder)
        self._buffers = buffers
        self._real_bytes = np.dtype(real.value).itemsize
        self._kernel = cupy.RawKernel(builder.get_source(), KERNEL_NAME)
        blocks_per_processor = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(
            self._kernel.kernel.ptr, BLOCK_SIZE, 0
        )
        processor_count = cupy.cuda.Device().attributes["MultiProcessorCount"]
        self._max_block_count = blocks_per_processor * processor_count
        self._memory: Any = None

    def run(self, arrays: Sequence[NDArray[Any]], scratch_size: int, start: int, stop: int) -> None:
        """Upload the `arrays`, launch once, and download the writable ones, which come last."""
        offsets = np.cumsum([0, *(-(-each.nbytes // _ALIGNMENT) * _ALIGNMENT for each in arrays)])
        staging = np.empty(offsets[-1], np.uint8)
        views = [staging[o : o + each.nbytes] for o, each in zip(offsets, arrays, strict=False)]
        for view, array in zip(views, arrays, strict=True):
            view[:] = array.reshape(-1).view(np.uint8)
        block_count = min(-(-(stop - start) // BLOCK_SIZE), self._max_block_count)
        scratch_offset = -(-len(staging) // 512) * 512  # a warp then reads whole cache lines
        scratch_bytes = block_count * BLOCK_SIZE * scratch_size * self._real_bytes
        memory = self._reserve_memory(scratch_offset + scratch_bytes)
        memory.copy_from_host(staging.ctypes.data, len(staging))
        pointers = [np.uint64(memory.ptr + int(each)) for each in (*offsets[:-1], scratch_offset)]
        counts = map(np.int32, (start, stop, scratch_size))
        self._kernel((block_count,), (BLOCK_SIZE,), (*pointers, *counts))
        first = next(index for index, each in enumerate(self._buffers) if each.writable)
        results = staging[offsets[first] :]
        (memory + int(offsets[first])).copy_to_host(results.ctypes.data, len(results))
        for view, array in zip(views[first:], arrays[first:], strict=True):
            array.reshape(-1).view(np.uint8)[:] = view

    def _reserve_memory(self, byte_count: int) -> Any:
        """Return a pointer to at least `byte_count` bytes. No pool keeps them after this object."""
        if self._memory is None or self._memory.size < byte_count:
            self._memory = None
            self._memory = cupy.cuda.Memory(byte_count * 5 // 4)
        return cupy.cuda.MemoryPointer(self._memory, 0)
