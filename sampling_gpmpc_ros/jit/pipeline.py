"""A quicker compiler pipeline for the kernels. It extends private classes of Numba.

`dispatchers` imports it only for the Numba releases that it was tested with.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import compiler, typed_passes
from numba.core.registry import CPUDispatcher

from sampling_gpmpc_ros.jit import numba
from sampling_gpmpc_ros.jit.deferred_library import defer_code_generation
from sampling_gpmpc_ros.jit.lowering import BorrowingLowering


class KernelDispatcher(CPUDispatcher):
    """Compiles a function for calls from Python. Other kernels call a copy with no wrapper."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = {**options, "nopython": True, "no_cfunc_wrapper": True}
        self._callee = numba.jit(
            function, **options, no_cpython_wrapper=True, pipeline_class=_KernelCompiler
        )
        super().__init__(function, targetoptions=options, pipeline_class=_KernelCompiler)

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._callee)


class _KernelCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (BorrowingLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with _pause_garbage_collection(), defer_code_generation(self.state.targetctx.codegen()):
            return super().compile_extra(function)


@contextlib.contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """A kernel's IR is millions of objects, all of which are live until it is compiled."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
