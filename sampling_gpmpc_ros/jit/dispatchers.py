"""Creates the object that compiles a function on its first call, with any release of Numba."""

from collections.abc import Callable
from typing import Any

from sampling_gpmpc_ros.jit import numba
from sampling_gpmpc_ros.jit.cache import enable_cache
from sampling_gpmpc_ros.jit.progress import watch_dispatcher

TESTED_NUMBA_RELEASES = ((0, 68),)
"""`pipeline` is used with these. Any other release compiles the same kernels, more slowly."""


def create_dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """Return `function` under `numba.njit(cache=True, **options)`, or a quicker equivalent."""
    if numba.config.DISABLE_JIT:
        return function
    if numba.version_info.short in TESTED_NUMBA_RELEASES:
        from sampling_gpmpc_ros.jit.pipeline import KernelDispatcher

        dispatcher = KernelDispatcher(function, options)
    else:
        dispatcher = numba.njit(**options)(function)
    enable_cache(dispatcher)
    watch_dispatcher(dispatcher)
    return dispatcher
