"""The controller's entries on /diagnostics."""

import math
import time

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from sampling_gpmpc_ros.ros.process.spinning import STEADY

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_PERIOD = 1.0
_EVENT_SECONDS = 2.0


class Diagnostics:
    """One entry per subject, published once a second and at `flush` after a change of level."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._name = f"{node.get_namespace()}/{node.get_name()}".lstrip("/")
        self._conditions: dict[str, tuple[bytes, str]] = {}
        self._events: dict[str, tuple[float, str]] = {}
        self._values: dict[str, dict[str, str]] = {}
        self._published: dict[str, bytes] = {}
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        node.create_timer(_PERIOD, self._publish, clock=STEADY)

    def set(self, subject: str, level: bytes = OK, message: str = "ok") -> None:
        """State a condition, which lasts until the next one."""
        self._conditions[subject] = (level, message)

    def warn(self, subject: str, message: str) -> None:
        """Report an event. It shows for two seconds, unless the subject's condition is an error."""
        self._events[subject] = (math.inf, message)  # they count from its first showing
        self._conditions.setdefault(subject, (OK, "ok"))

    def attach(self, subject: str, values: dict[str, str]) -> None:
        """Show these keys and values with the subject's entry."""
        self._values[subject] = values

    def clear(self) -> None:
        """Drop every entry."""
        self._conditions.clear()
        self._events.clear()
        self._values.clear()

    def flush(self) -> None:
        """Publish now if a level has changed."""
        if {subject: self._entry(subject)[0] for subject in self._conditions} != self._published:
            self._publish()

    def _entry(self, subject: str) -> tuple[bytes, str]:
        condition = self._conditions[subject]
        end, message = self._events.get(subject, (-math.inf, ""))
        return (WARN, message) if condition[0] != ERROR and time.monotonic() < end else condition

    def _publish(self) -> None:
        array, logger = DiagnosticArray(), self._node.get_logger()
        array.header.stamp = self._node.get_clock().now().to_msg()
        previous, self._published = self._published, {}
        for subject in self._conditions:
            level, message = self._entry(subject)
            self._published[subject] = level
            if (event := self._events.get(subject)) and event[0] == math.inf:
                self._events[subject] = (time.monotonic() + _EVENT_SECONDS, event[1])
            status = DiagnosticStatus(level=level, name=f"{self._name}: {subject}", message=message)
            status.hardware_id, values = self._name, self._values.get(subject, {})
            status.values = [KeyValue(key=key, value=value) for key, value in values.items()]
            array.status.append(status)
            if level == ERROR != previous.get(subject):
                logger.error(f"{subject}: {message}")
            elif level == WARN != previous.get(subject):
                logger.warning(f"{subject}: {message}", throttle_duration_sec=_PERIOD)
        self._publisher.publish(array)
