"""The topic `reference`."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from rclpy.node import Node
from rclpy.serialization import deserialize_message
from trajectory_msgs.msg import JointTrajectory

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.reference import Reference
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.ros.controller.diagnostics import Diagnostics
from sampling_gpmpc_ros.ros.controller.topics import subscribe
from sampling_gpmpc_ros.ros.conversion import Measurement, from_trajectory, seconds
from sampling_gpmpc_ros.ros.process.spinning import Worker
from sampling_gpmpc_ros.ros.qos import ANY_PUBLISHER

_QUICK_BYTES = 10_000
"""A longer message takes milliseconds to unpack, so a worker does that."""
_SAME_MESSAGE = 0.2
"""Each subscription gets a copy of a message, within this time [s]."""


class ReferenceTopic:
    """Hands each sound reference to `driver()` at the next step. One with no stamp starts then."""

    def __init__(
        self, node: Node, problem: Problem, diagnostics: Diagnostics, driver: Callable[[], Driver]
    ) -> None:
        self._problem, self._diagnostics, self._driver = problem, diagnostics, driver
        self._worker = Worker(node)
        self._last, self._heard = b"", -math.inf
        self._unread: bytes | None = None
        self._ready: tuple[float, Reference] | None = None
        subscribe(node, JointTrajectory, "reference", self._on_message, ANY_PUBLISHER, raw=True)

    def update(self, state: Measurement, now: float) -> str:
        """Bring the driver up to date."""
        ready, self._ready = self._ready, None
        if ready:
            stamp, reference = ready
            self._driver().set_reference((stamp or now) + reference.times, reference.values)
        return ""

    def time_jumped(self, now: float) -> None:
        """A reference keeps its times."""

    def close(self) -> None:
        """End the thread that reads long references."""
        self._worker.close()

    def _on_message(self, serialised: bytes) -> None:
        if serialised != self._last or time.monotonic() > self._heard + _SAME_MESSAGE:
            self._last = self._unread = serialised
            self._heard = time.monotonic()
            self._read_next()

    def _read_next(self) -> None:
        if self._worker.busy or self._unread is None:
            return
        serialised, self._unread = self._unread, None
        if len(serialised) > _QUICK_BYTES:
            self._worker.submit(partial(self._read, serialised), self._on_read)
        else:
            self._take(partial(self._read, serialised))

    def _read(self, serialised: bytes) -> tuple[float, Reference]:
        message = deserialize_message(serialised, JointTrajectory)
        times, values = from_trajectory(message, self._problem.parameter_names)
        return seconds(message.header.stamp), Reference(self._problem, times, values)

    def _on_read(self, job: Future[tuple[float, Reference]]) -> None:
        self._take(job.result)
        self._read_next()

    def _take(self, read: Callable[[], tuple[float, Reference]]) -> None:
        try:
            self._ready = read()
        except InputError as error:
            cause = str(error).removeprefix("reference: ")
            self._diagnostics.warn("reference", f"dropped a reference and kept the last: {cause}")
            self._diagnostics.flush()
