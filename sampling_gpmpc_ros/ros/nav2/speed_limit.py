"""The topic `speed_limit`, on which Nav2's speed filter and route server lower the speed."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from sampling_gpmpc_ros.ros.controller.diagnostics import Diagnostics
from sampling_gpmpc_ros.settings.schema import Settings

try:
    from nav2_msgs.msg import SpeedLimit
except ImportError:
    SpeedLimit = None


class SpeedLimitTopic:
    """Calls `changed` when a new limit has come. Without nav2_msgs none ever does."""

    def __init__(self, node: Node, diagnostics: Diagnostics, changed: Callable[[], None]) -> None:
        self._diagnostics, self._changed = diagnostics, changed
        self._share, self._speed = 1.0, math.inf
        if SpeedLimit:
            node.create_subscription(SpeedLimit, "speed_limit", self._on_limit, 10)

    def applied(self, settings: Settings) -> Settings:
        """`settings`, with no higher speeds than the limit allows."""
        speeds: dict[str, Any] = {
            name: min(self._share * getattr(settings, name), self._speed)
            for name in ("max_speed", "max_reverse_speed")
        }
        return dataclasses.replace(settings, **speeds)

    def _on_limit(self, message: Any) -> None:
        if not (limit := message.speed_limit) >= 0:
            self._diagnostics.warn(
                "speed_limit", f"dropped a limit of {limit:g}, and kept the last"
            )
            return
        self._share = min(limit / 100, 1.0) if limit and message.percentage else 1.0
        self._speed = limit if limit and not message.percentage else math.inf
        self._changed()
