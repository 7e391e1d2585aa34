"""The robot's outline and what it can do, from the settings and its lag."""

import dataclasses
import functools
import math

from sampling_gpmpc_ros.navigation.vehicle import Shape
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.chassis import Chassis

_TIGHTEST = 0.5
"""The radius of the tightest bend, in sizes. For a tighter one it stops, and turns on the spot."""
_RESPONSE_TIME = 0.25
"""[s]"""


class RobotBody(Chassis):
    """A rectangle or a circle. Its speed follows a command after at most `lag` seconds.

    What follows the line is the point that it turns about, `lead` ahead of the odometry's. That
    stays in place in a turn on the spot, and never swings out in a bend.
    """

    def __init__(self, settings: Settings, lag: float = 0.1, lead: float = 0.0) -> None:
        size, offset, radius = (
            settings.wheelbase,
            settings.body_offset - lead,
            settings.robot_radius,
        )
        halves = (0.0, 0.0) if radius else (settings.car_length / 2, settings.car_width / 2)
        tightest = 1 / (_TIGHTEST * size)
        super().__init__(settings, Shape(offset, *halves, radius), (tightest, tightest))
        self.spin = math.hypot(abs(offset) + halves[0], halves[1]) + radius
        self.curvature_rate = settings.max_yaw_accel / max(settings.max_speed / 2, size)
        self.response_time = max(_RESPONSE_TIME, 2 * settings.period)
        self.brake_time, self.creep = lag, 0.05 * size
        self.lead = lead
        self.arrival = max(min(0.2 * size, 0.6 * settings.xy_goal_tolerance), self.play)

    def in_gear(self, gear: int) -> "RobotBody":
        """On the spot, its limits are those of a bumper."""
        if gear:
            return self
        return RobotBody(_spinning(self.settings, self.spin), self.brake_time, self.lead)


@functools.lru_cache(maxsize=1)
def _spinning(settings: Settings, spin: float) -> Settings:
    accel = min(max(spin * settings.max_yaw_accel, 0.01), 30.0)
    return dataclasses.replace(settings, max_accel=accel, max_brake=accel)
