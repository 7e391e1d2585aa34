"""The limits on a robot's command, and how it brakes where its plan does not."""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.qp import Bounds
from sampling_gpmpc_ros.settings.schema import Settings


def allowed(gears: tuple[int, ...], settings: Settings, top: float = math.inf) -> Bounds:
    """The range of the twist in these `gears`, at no more than the speed `top`."""
    forwards = min(settings.max_speed, top)
    backwards = min(settings.max_reverse_speed, forwards)
    lower = np.array([0.0 - backwards * (-1 in gears), -settings.max_yaw_rate])
    return lower, np.array([forwards * (1 in gears), settings.max_yaw_rate])


def reachable(wanted: Array, last: Array, settings: Settings) -> Array:
    """`wanted` (..., 2), within one step's accelerations of the `last` twist."""
    rising = settings.max_brake if last[0] < 0 else settings.max_accel
    falling = settings.max_brake if last[0] > 0 else settings.max_accel
    dt, turn = settings.period, settings.max_yaw_accel
    return np.clip(
        wanted, last - dt * np.array([falling, turn]), last + dt * np.array([rising, turn])
    )


class RobotBrakes(NamedTuple):
    """The supervisor's `Brakes`, after the twist `last`."""

    last: Array
    settings: Settings

    def holding(self) -> Array:
        """Both rates fall by the same share, so it stays on its arc."""
        settings = self.settings
        times = np.abs(self.last) / [settings.max_brake, settings.max_yaw_accel]
        return self.last * max(1 - settings.period / max(float(times.max()), 1e-9), 0.0) + 0.0

    def along(self, input: Array) -> Array:
        """See `Brakes.along`."""
        speed = float(reachable(np.zeros(2), self.last, self.settings)[0])
        return np.array(
            [speed, input[1] * min(speed / input[0], 1.0) if speed * input[0] > 0 else 0.0]
        )

    def sparing(self, input: Array, planned: Array | None) -> Array:
        """A turn that keeps it off something goes on, as long as it rolls."""
        braked = self.along(input)
        return np.array([braked[0], input[1]]) if braked[0] else braked
