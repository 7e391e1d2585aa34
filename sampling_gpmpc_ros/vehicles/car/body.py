"""The car's outline and what it can do, from the settings and its grip."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.navigation.vehicle import Shape
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.chassis import Chassis
from sampling_gpmpc_ros.vehicles.envelope import lengthwise

_RESPONSE_TIME = 0.3
"""Of a car with a wheelbase of 1 m [s]. It goes with √L."""


class Body(Chassis):
    """A rectangle centred between the axles. `load_transfer` is that of `Handling`."""

    def __init__(self, settings: Settings, grip: float = 1e3, load_transfer: float = 0.0) -> None:
        size, length = settings.wheelbase, max(settings.car_length, settings.wheelbase)
        shape = Shape((settings.lf - settings.lr) / 2, length / 2, settings.car_width / 2, 0.0)
        radius = size / math.tan(settings.max_steer)
        curvatures = 1 / math.hypot(radius, settings.lr), 1 / radius
        super().__init__(settings, shape, curvatures, grip, float(lengthwise(grip, load_transfer)))
        self.pivot, self.curvature_rate = float(settings.lr), settings.max_steer_rate / size
        self.response_time = max(_RESPONSE_TIME * math.sqrt(size), 2 * settings.period)
        self.brake_time = 0.5 * settings.max_brake / settings.max_jerk
        self.creep, self.arrival = 0.03 * size, self.play

    def gentle_brake(self, speed: float, dt: float) -> float:
        """The hardest braking that the jerk limit can still release before standstill [m/s²]."""
        speed = max(speed, 0.0)
        return min(math.sqrt(self.settings.max_jerk * speed), speed / dt)

    def turning(self, curvature: Array) -> tuple[Array, Array]:
        """The bicycle's steering angle and slip angle on a circle of `curvature` [rad]."""
        bounded = np.minimum(np.maximum(curvature, -self.max_curvature), self.max_curvature)
        slip = np.arcsin(self.settings.lr * bounded)
        return np.arctan(self.wheelbase * bounded / np.cos(slip)), slip
