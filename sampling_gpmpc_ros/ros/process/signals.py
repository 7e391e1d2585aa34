"""The signals that end a process: Ctrl-C, a request to terminate, and a closed terminal."""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def exit_at_once(status: int, message: str = "", to_the_end: bool = False) -> Iterator[None]:
    """For a block with nothing to stop.

    An exception raised inside an import or a compiler would end in a traceback or be swallowed.
    With `to_the_end` the signals are ignored after the block: one that launch repeats while Python
    shuts down would count as a crash.
    """

    def leave(*_: object) -> None:
        with contextlib.suppress(OSError):
            os.write(2, message.encode())
        os._exit(status)

    with _handled(leave, signal.SIG_IGN if to_the_end else None):
        yield


@contextlib.contextmanager
def interruption() -> Iterator[Callable[[], bool]]:
    """For a block that asks between two callbacks whether a signal has come, and ends in order."""
    received: list[int] = []
    with _handled(lambda number, _: received.append(number)):
        yield lambda: bool(received)


@contextlib.contextmanager
def _handled(handler: Any, afterwards: signal.Handlers | None = None) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, afterwards or previous[number])
