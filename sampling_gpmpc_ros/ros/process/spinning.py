"""One thread runs all of a node's callbacks. Slow work goes to a `Worker`."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

STEADY = Clock(clock_type=ClockType.STEADY_TIME)
"""For timers that go on while simulated time stands still."""
_POLL = 0.02


class Spinner:
    """Runs the callbacks of `node`, and destroys it at the end of a `with` block."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)

    def until(self, done: Callable[[], object], timeout: float = math.inf) -> bool:
        """Run callbacks until `done()`, for at most `timeout` seconds. Returns whether it is."""
        end = time.monotonic() + timeout
        while not done():
            if (remaining := end - time.monotonic()) <= 0:
                return False
            self._executor.spin_once(timeout_sec=min(remaining, _POLL))
        return True

    def __enter__(self) -> "Spinner":
        return self

    def __exit__(self, *_: object) -> None:
        self._node.destroy_node()
        self._executor.shutdown()


class Alarm:
    """A timer that fires once for each `set`, on `clock` or else the node's."""

    def __init__(self, node: Node, callback: Callable[[], None], clock: Clock = None) -> None:
        self._callback = callback
        self._timer = node.create_timer(1.0, self._ring, clock=clock)
        self.cancel()

    def set(self, seconds: float) -> None:
        """Fire in `seconds`, and not at any time set before."""
        self._timer.timer_period_ns = max(round(seconds * 1e9), 1)
        self._timer.reset()

    def cancel(self) -> None:
        """Do not fire."""
        self._timer.cancel()

    def _ring(self) -> None:
        self.cancel()
        self._callback()


class Worker:
    """A thread that does jobs in order, and reports on each in the node's own thread."""

    def __init__(self, node: Node) -> None:
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._jobs: deque[tuple[Future[Any], Callable[[Future[Any]], None]]] = deque()
        self._guard = node.create_guard_condition(self._report)

    @property
    def busy(self) -> bool:
        """Whether a job has not been reported on yet."""
        return bool(self._jobs)

    def submit(self, job: Callable[[], Any], done: Callable[[Future[Any]], None]) -> None:
        """Start `job`. `done` gets its result or its exception."""
        future = self._thread.submit(job)
        self._jobs.append((future, done))
        future.add_done_callback(lambda _: self._guard.trigger())

    def close(self) -> None:
        """Wait for the job in hand, drop the rest and report on none."""
        self._thread.shutdown(cancel_futures=True)
        self._jobs.clear()

    def _report(self) -> None:
        while self._jobs and self._jobs[0][0].done():
            future, done = self._jobs.popleft()
            done(future)
