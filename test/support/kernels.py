"""The three ways to run generated code: LLVM, the CUDA source built for the host, and a GPU."""

import ctypes
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from sampling_gpmpc_ros.numerics.builder import KERNEL_NAME
from sampling_gpmpc_ros.numerics.cpu_kernel import CpuKernel
from sampling_gpmpc_ros.numerics.cuda_source import BLOCK_SIZE, CudaBuilder
from sampling_gpmpc_ros.sampling.device import has_cuda_driver

CUPY_OPTIONS = "--std=c++17", "--ftz=true", "--device-as-default-execution-space"
BLOCK_COUNT = 3
HOST_HEADER = f"""
#include <math.h>
#include <string.h>
#define __device__
#define __global__
#define __launch_bounds__(count)
struct Dimension {{ unsigned x; }};
Dimension blockIdx, threadIdx, blockDim{{{BLOCK_SIZE}}}, gridDim{{{BLOCK_COUNT}}};
const int warpSize = 1;
bool __any_sync(unsigned, bool condition) {{ return condition; }}
template <class T> T __shfl_xor_sync(unsigned, T value, int) {{ return value; }}
template <class T> T min(T a, T b) {{ return a < b ? a : b; }}
template <class T> T atomicAdd(T* sum, T value) {{ return (*sum += value) - value; }}
template <class T> void atomicMax(T* maximum, T value) {{ if (value > *maximum) *maximum = value; }}
extern "C" void select_thread(int block, int thread) {{ blockIdx.x = block; threadIdx.x = thread; }}
"""

requires_gpu = pytest.mark.skipif(
    not (has_cuda_driver() and find_spec("cupy")), reason="needs a CUDA GPU and CuPy"
)


def generate_cuda_source(emit_program, real, buffers):
    builder = CudaBuilder(real, buffers)
    emit_program(builder)
    return builder.get_source()


def compile_with_nvrtc(source, architecture):
    """Return the machine code for a GPU of this `architecture`. It needs no GPU."""
    from cuda.bindings import nvrtc

    options = [each.encode() for each in (*CUPY_OPTIONS, f"--gpu-architecture={architecture}")]
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    binary = b" " * nvrtc.nvrtcGetCUBINSize(program)[1]
    nvrtc.nvrtcGetCUBIN(program, binary)
    return binary


class HostKernel:
    """Runs the threads of the CUDA source one after another, each as a warp of its own."""

    group_size = BLOCK_SIZE

    def __init__(self, emit_program, real, buffers):
        self.source = generate_cuda_source(emit_program, real, buffers)
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "kernel.so")
            command = ["c++", "-std=c++17", "-shared", "-fPIC", "-xc++", "-", "-o", path]
            subprocess.run(command, input=HOST_HEADER + self.source, text=True, check=True)
            self._library = ctypes.CDLL(path)

    def run(self, arrays, scratch_size, start, stop):
        scratch = np.full(BLOCK_COUNT * BLOCK_SIZE * scratch_size, np.nan)
        pointers = [ctypes.c_void_p(each.ctypes.data) for each in (*arrays, scratch)]
        for block, thread in np.ndindex(BLOCK_COUNT, BLOCK_SIZE):
            self._library.select_thread(block, thread)
            self._library[KERNEL_NAME](*pointers, start, stop, scratch_size)


def compile_for_gpu(*arguments):
    from sampling_gpmpc_ros.numerics.cuda_kernel import CudaKernel

    return CudaKernel(*arguments)


BACKENDS = [
    pytest.param(CpuKernel, id="cpu"),
    pytest.param(HostKernel, id="cuda_on_host"),
    pytest.param(compile_for_gpu, id="gpu", marks=requires_gpu),
]
