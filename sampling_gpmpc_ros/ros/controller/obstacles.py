"""The topic `obstacles`."""

import contextlib
import dataclasses
import math
from collections import deque
from collections.abc import Callable

import numpy as np
from rclpy.node import Node

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.msg import ObstacleArray
from sampling_gpmpc_ros.ros.controller.frames import Anchor, FrameError, Frames
from sampling_gpmpc_ros.ros.controller.topics import subscribe
from sampling_gpmpc_ros.ros.conversion import Measurement, frame_of, from_obstacles
from sampling_gpmpc_ros.ros.geometry import Placement
from sampling_gpmpc_ros.ros.qos import ANY_PUBLISHER

_OLDEST = 60.0
"""Moving obstacles stamped further than this from now are on another clock [s]."""
_MOST_A_STEP = 4


class ObstacleTopic:
    """Hands obstacles to `driver()` at each step, and the latest again if their frame has moved.

    Attributes:
        placed: those last handed over, in the odometry's frame.
    """

    def __init__(self, node: Node, frames: Frames, driver: Callable[[], Driver]) -> None:
        self.placed = self._given = Obstacles.standing()
        self._clock, self._frames, self._driver = node.get_clock(), frames, driver
        self._anchor = Anchor(frames, "", 0.0)
        self._placement: Placement | None = Placement()  # None until `_given` is handed over
        # Replaced within a step, yet of use to a driver that remembers what drops out.
        self._earlier: deque[tuple[Obstacles, Anchor]] = deque(maxlen=_MOST_A_STEP)
        self._refusal = ""
        self._heard, self._refused_since = -math.inf, math.inf
        subscribe(node, ObstacleArray, "obstacles", self._on_obstacles, ANY_PUBLISHER)

    def update(self, state: Measurement, now: float) -> str:
        """Bring the driver up to date. Returns a warning, if any. InputError stops the car."""
        settings = self._driver().settings
        if now - self._refused_since > settings.get_state_timeout(settings.period):
            raise InputError(self._refusal)
        if 0 < settings.obstacle_timeout < now - self._heard:
            raise InputError(f"no message within obstacle_timeout, {settings.obstacle_timeout:g} s")
        while self._earlier:
            obstacles, anchor = self._earlier.popleft()
            with contextlib.suppress(FrameError):  # only the latest has to have a place
                self._driver().set_obstacles(anchor.place(state, now).obstacles(obstacles))
        if (placement := self._anchor.place(state, now)) != self._placement:
            placed = placement.obstacles(self._given)
            self._driver().set_obstacles(placed)
            self.placed, self._placement = placed, placement
        return self._refusal

    def time_jumped(self, now: float) -> None:
        """Take the obstacles to be where they were last seen."""
        self._earlier.clear()
        self._heard = min(self._heard, now)
        if self._refusal:
            self._refused_since = now
        if len(self._given.ellipses):
            self._given, self._placement = dataclasses.replace(self._given, stamp=now), None

    def _on_obstacles(self, message: ObstacleArray) -> None:
        now = 1e-9 * self._clock.now().nanoseconds
        try:
            obstacles = from_obstacles(message, now)
            if obstacles.velocities.any() and (age := abs(now - obstacles.stamp)) > _OLDEST:
                raise InputError(f"its stamp is {age:.3g} s from now")
        except InputError as error:
            self._refusal = f"dropped a message: {error}"
            self._refused_since = min(self._refused_since, now)
            return
        if self._placement is None and not np.array_equal(obstacles.ellipses, self._given.ellipses):
            self._earlier.append((self._given, self._anchor))
        frame = frame_of(message.header) if message.obstacles else ""
        self._anchor = Anchor(self._frames, frame, obstacles.stamp)
        self._given, self._placement, self._heard = obstacles, None, now
        self._refusal, self._refused_since = "", math.inf
