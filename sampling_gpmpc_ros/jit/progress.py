"""Reports the progress of compilation. A start that finds all code in the cache reports nothing."""

import contextlib
import logging
import math
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

LOGGER = logging.getLogger("sampling_gpmpc_ros.compilation")
"""Progress has the level WARNING, since an unconfigured `logging` prints nothing lower."""

REPORT_INTERVAL = 5.0  # [s]
_IDLE_TIMEOUT = 120.0  # [s] without a report, after which the count restarts
_FIRST_MESSAGE = (
    "Compiling numerical kernels for this machine, which can take a minute. "
    "They are cached for later starts; `gpmpc precompile` does this at installation."
)

Observer = Callable[[Any], None]
_observers: list[Observer] = []


class ProgressReporter:
    """Logs a notice before the first kernel, and then a count every `REPORT_INTERVAL`."""

    def __init__(self) -> None:
        self._kernel_count = 0
        self._start_time = -math.inf
        self._report_time = -math.inf

    def report_kernel(self, name: str) -> None:
        """Count the kernel `name`, whose compilation begins now."""
        now = time.monotonic()
        self._kernel_count += 1
        if now - self._report_time > _IDLE_TIMEOUT:
            self._kernel_count = 1
            self._start_time = self._report_time = now
            LOGGER.warning(_FIRST_MESSAGE)
        elif now - self._report_time >= REPORT_INTERVAL:
            self._report_time = now
            elapsed = now - self._start_time
            LOGGER.warning(f"Compiling kernel {self._kernel_count} after {elapsed:.0f} s: {name}")


REPORTER = ProgressReporter()


def get_kernel_name(dispatcher: Any) -> str:
    """Return the kernel's module and name, without the package."""
    function = dispatcher.py_func
    return f"{function.__module__.removeprefix('sampling_gpmpc_ros.')}.{function.__qualname__}"


def watch_dispatcher(dispatcher: Any) -> None:
    """Report whenever `dispatcher` compiles."""
    _listener.dispatchers.add(dispatcher)


@contextlib.contextmanager
def observe_compilation(observer: Observer) -> Iterator[None]:
    """Call `observer(dispatcher)` before each kernel that is compiled within this block."""
    _observers.append(observer)
    try:
        yield
    finally:
        _observers.remove(observer)


@contextlib.contextmanager
def redirect_progress(write_line: Callable[[str], object]) -> Iterator[None]:
    """Pass the progress messages within this block to `write_line`, and not to `logging`."""

    def divert(record: logging.LogRecord) -> bool:
        write_line(record.getMessage())
        return False

    LOGGER.addFilter(divert)
    try:
        yield
    finally:
        LOGGER.removeFilter(divert)


class _CompileListener(event.Listener):
    def __init__(self) -> None:
        self.dispatchers: weakref.WeakSet[Any] = weakref.WeakSet()

    def on_start(self, compile_event: Any) -> None:
        dispatcher = compile_event.data["dispatcher"]
        if dispatcher in self.dispatchers:
            REPORTER.report_kernel(get_kernel_name(dispatcher))
            for observer in list(_observers):
                observer(dispatcher)

    def on_end(self, compile_event: Any) -> None:
        """Numba requires this method."""


_listener = _CompileListener()
event.register("numba:compile", _listener)
