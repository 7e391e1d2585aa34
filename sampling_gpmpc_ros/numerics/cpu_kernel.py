"""Compiles a program for this CPU with llvmlite, which needs no C compiler, and runs it."""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from llvmlite import binding as llvm
from numpy.typing import NDArray

from sampling_gpmpc_ros.numerics.builder import KERNEL_NAME, Buffer, Builder, DataType
from sampling_gpmpc_ros.numerics.llvm_source import GROUP_BYTES, LlvmBuilder

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
_get_pointer = (ctypes.c_char * 0).from_buffer
"""Several times quicker than `array.ctypes`, and it refuses an array that is not contiguous."""


class CpuKernel:
    """The machine code of what `emit_program(builder)` describes. `run` releases the GIL."""

    def __init__(
        self, emit_program: Callable[[Builder], None], real: DataType, buffers: Sequence[Buffer]
    ) -> None:
        builder = LlvmBuilder(real, buffers)
        emit_program(builder)
        self.group_size = builder.lane_count
        self._engine = _compile_source(builder.get_source())
        callees = [_Callee(each.map(builder.lane_count)) for each in builder.callees]
        self._callback = _CALLBACK(lambda index, *addresses: callees[index].evaluate(*addresses))
        pointers = [ctypes.c_void_p] * (len(buffers) + 1)
        signature = ctypes.CFUNCTYPE(None, *pointers, ctypes.c_int, ctypes.c_int, _CALLBACK)
        self._function = signature(self._engine.get_function_address(KERNEL_NAME))

    def run(self, arrays: Sequence[NDArray[Any]], scratch_size: int, start: int, stop: int) -> None:
        """Run the samples `start` to `stop`, with one contiguous array for each buffer."""
        scratch = _get_pointer(np.empty((scratch_size + 1) * GROUP_BYTES, np.uint8))
        aligned = -(-ctypes.addressof(scratch) // GROUP_BYTES) * GROUP_BYTES
        self._function(*map(_get_pointer, arrays), aligned, start, stop, self._callback)


class _Callee(threading.local):
    """Evaluates a CasADi `function` through buffers, of which each thread has its own."""

    def __init__(self, function: ca.Function) -> None:
        self._inputs, self._outputs = np.empty(function.nnz_in(0)), np.empty(function.nnz_out(0))
        self._buffer, self._run = function.buffer()
        self._buffer.set_arg(0, self._inputs.data)
        self._buffer.set_res(0, self._outputs.data)

    def evaluate(self, inputs: int, outputs: int) -> None:
        """Read and write the arrays at these addresses. If the function fails, write NaN."""
        ctypes.memmove(_get_pointer(self._inputs), inputs, self._inputs.nbytes)
        self._outputs.fill(np.nan)
        try:
            self._run()
        finally:
            ctypes.memmove(outputs, _get_pointer(self._outputs), self._outputs.nbytes)


@functools.lru_cache(maxsize=32)
def _compile_source(source: str) -> llvm.ExecutionEngine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine
