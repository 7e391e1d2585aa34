"""A driver whose preparation, and the loading of its next model, run in threads of their own."""

import time
from collections.abc import Callable
from concurrent.futures import Future

from rclpy.node import Node

from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.ros.controller.diagnostics import OK, WARN, Diagnostics
from sampling_gpmpc_ros.ros.process.spinning import STEADY, Alarm, Worker
from sampling_gpmpc_ros.settings.schema import Settings


class Preparation:
    """Runs `driver.prepare` in a worker, then calls `done` with what it raised, if anything.

    Attributes:
        running: whether it has been started and is not done.
        seconds: how long the last one took.
    """

    def __init__(
        self,
        node: Node,
        driver: Driver,
        before: Callable[[], None],
        done: Callable[[BaseException | None], None],
    ) -> None:
        self.running = False
        self.seconds = 0.0
        self._driver, self._before, self._done = driver, before, done
        self._worker = Worker(node)
        self._timer = Alarm(node, self._on_timer, STEADY)

    def start(self) -> None:
        """Have the timer start the next preparation, once the callback in hand has returned."""
        self.running = True
        self._timer.set(0.0)

    def close(self) -> None:
        """Wait for the worker."""
        self._timer.cancel()
        self._worker.close()

    def _on_timer(self) -> None:
        started = time.perf_counter()
        self._before()
        self._worker.submit(lambda: self._prepare(started), self._on_done)

    def _prepare(self, started: float) -> None:
        self._driver.prepare()
        self.seconds = time.perf_counter() - started

    def _on_done(self, job: Future[None]) -> None:
        self.running = False
        self._done(job.exception())


class ModelSwap:
    """Builds the controller for a new `model` while the old one drives.

    Args:
        failed: called with the name of the model in use if the newest cannot be built.
    """

    def __init__(
        self, node: Node, driver: Driver, diagnostics: Diagnostics, failed: Callable[[str], None]
    ) -> None:
        self._driver, self._diagnostics, self._failed = driver, diagnostics, failed
        self._worker = Worker(node)
        self._swap: Callable[[], None] | None = None
        self._model = driver.settings.model  # in use from the next `swap` on
        self._show()

    def load(self, settings: Settings) -> None:
        """Start building for `settings.model`."""
        self._diagnostics.set("model", OK, f"loading {settings.model or 'the default'}")
        self._worker.submit(
            lambda: self._driver.load_model(settings),
            lambda job: self._on_built(job, settings.model),
        )

    def swap(self) -> None:
        """Change over if a new model is ready. Call it just before a preparation."""
        if self._swap:
            self._swap()
            self._swap = None
            self._show()

    def close(self) -> None:
        """Wait for the worker."""
        self._worker.close()

    def _on_built(self, job: Future[Callable[[], None]], model: str) -> None:
        if error := job.exception():
            self._diagnostics.set("model", WARN, f"kept the last model: {error}")
            if not self._worker.busy:
                self._failed(self._model)
        else:
            self._swap, self._model = job.result(), model
            self._diagnostics.set("model", OK, f"ready: {model or 'the default'}")

    def _show(self) -> None:
        self._diagnostics.set("model", OK, f"using {self._model or 'the default'}")
