"""Numba's disk cache, made to depend on what a kernel imports as well as on its own file."""

import functools
import hashlib
import inspect
import logging
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from sampling_gpmpc_ros.jit import numba

_DIGEST_LENGTH = 12
_DECORATOR_MODULE = "sampling_gpmpc_ros.compiled"


def enable_cache(dispatcher: Any) -> None:
    """Store the machine code of `dispatcher` on disk, if any cache directory is writable."""
    function = dispatcher.py_func
    qualified_name = function.__qualname__
    # Numba checks only the function's own file, and names the cache files after the function.
    function.__qualname__ += "-" + _hash_imports(function.__module__)[:_DIGEST_LENGTH]
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        _warn_of_no_cache()
    finally:
        function.__qualname__ = qualified_name


def is_cache_writable() -> bool:
    """Return whether every kernel that was defined so far has a cache directory."""
    return _warn_of_no_cache.cache_info().currsize == 0


@functools.cache
def _hash_imports(module_name: str) -> str:
    """Hash the module's constants defined so far, and the sources of the kernels it imports."""
    digest, source_modules = hashlib.sha256(), set()
    for value in list(vars(sys.modules[module_name]).values()):
        if isinstance(value, int | float | tuple | np.ndarray):
            digest.update(_serialize_numbers(value))
        elif numba.extending.is_jitted(value):
            source_modules.add(value.__module__)
        elif isinstance(value, ModuleType) and _defines_kernels(value):
            source_modules.add(value.__name__)
    for name in sorted(source_modules - {module_name}):
        digest.update(Path(inspect.getfile(sys.modules[name])).read_bytes())
        digest.update(_hash_imports(name).encode())
    return digest.hexdigest()


def _defines_kernels(module: ModuleType) -> bool:
    decorators = (vars(module).get(name) for name in ("kernel", "elementary"))
    return any(getattr(value, "__module__", "") == _DECORATOR_MODULE for value in decorators)


def _serialize_numbers(value: object) -> bytes:
    """Return the numbers in `value`. The rest of it may differ from one process to the next."""
    if isinstance(value, tuple):
        return b",".join(map(_serialize_numbers, value))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.tobytes()
    return repr(value).encode() if isinstance(value, int | float) else b""


@functools.cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "Compiled code cannot be saved, so every start compiles it again. "
        "Set NUMBA_CACHE_DIR to a writable directory."
    )
