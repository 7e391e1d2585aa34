"""Whether one part of a step runs on the GPU, and its return to the CPU when that fails."""

import contextlib
import ctypes
import warnings
from collections.abc import Callable, Iterator

from sampling_gpmpc_ros.errors import InputError, explained


class GpuError(RuntimeError):
    """The GPU has failed, and the part has moved to the CPU. Repeat the call."""


class Device:
    """The placement of the part of a step that is called `name`. It starts on the CPU.

    Args:
        acquire: compiles and allocates what the part needs on the GPU.
        release: frees that, and makes the part ready for the CPU.

    Attributes:
        fault: why the GPU cannot be used; empty unless that was tried.
    """

    def __init__(self, name: str, acquire: Callable[[], None], release: Callable[[], None]) -> None:
        self.name = name
        self.uses_gpu = False
        self.fault = ""
        self._acquire = acquire
        self._release = release

    @property
    def description(self) -> str:
        """Where the part runs, and any fault, for a log."""
        location = f"{self.name} on the {'GPU' if self.uses_gpu else 'CPU'}"
        return f"{location}, since the GPU failed ({self.fault})" if self.fault else location

    def move_to_gpu(self) -> None:
        """Use the GPU from now on, or record the `fault`."""
        with contextlib.suppress(GpuError), self.catch_faults():
            if not has_cuda_driver():
                raise RuntimeError("no CUDA driver is installed")
            self._acquire()
            self.uses_gpu = True

    def move_to_cpu(self) -> None:
        """Use the CPU from now on, and free the GPU's memory."""
        self.uses_gpu = False
        self._release()

    @contextlib.contextmanager
    def catch_faults(self) -> Iterator[None]:
        """Enclose work on the GPU. Any failure moves the part to the CPU, and raises GpuError."""
        try:
            yield
        except (FloatingPointError, InputError):  # the CPU would meet it too
            raise
        except Exception as error:  # what a driver, a library's build or a full GPU raises varies
            first_line = str(error).strip().partition("\n")[0]
            self.fault = explained(error) or first_line or type(error).__name__
            self.move_to_cpu()
            warnings.warn(f"device: {self.description}", stacklevel=2)
            raise GpuError(self.fault) from error


def has_cuda_driver() -> bool:
    """Return whether NVIDIA's driver is installed, without a slow import of CuPy or torch."""
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True
