"""How Numba compiles and caches the kernels. Import Numba only through this package."""

import contextlib
import os
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def _hide_coverage() -> Iterator[None]:
    """Numba's import fails on the `coverage` of Ubuntu 22.04 and 24.04, but not on its absence."""
    if os.environ.get("NUMBA_JIT_COVERAGE", "0") != "0":
        yield
        return
    loaded = sys.modules.get("coverage")
    sys.modules["coverage"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["coverage"]
        if loaded:
            sys.modules["coverage"] = loaded


with _hide_coverage():
    import numba
    import numba.extending

__all__ = ["numba"]
