"""A ground vehicle's outline, and what it can do."""

import numpy as np

from sampling_gpmpc_ros.navigation.vehicle import Shape
from sampling_gpmpc_ros.settings.schema import Settings

_PLANNED_BRAKE = 0.87
"""The most of what the tyres surely give that a stop is planned with."""
_SWERVING = 1.5
"""Of max_lateral_accel."""
_SURE_BRAKE = 0.85
"""The share of max_brake that the terminal set counts on."""


class Chassis:
    """It is navigation's `Vehicle`, which see. Each kind sets how it turns, brakes and creeps.

    Args:
        grip: the acceleration that every sample's tyres hold nearby [m/s²].
        lengthwise: likewise on a straight.

    Attributes:
        sure_brake: the deceleration that the terminal set counts on [m/s²].
        hardest_brake: the most that a plan may count on [m/s²].
        response_time: in which the default weights take back an offset [s].
    """

    lead = pivot = spin = 0.0
    curvature_rate: float
    brake_time: float
    creep: float
    arrival: float
    response_time: float

    def __init__(
        self,
        settings: Settings,
        shape: Shape,
        curvatures: tuple[float, float],
        grip: float = 1e3,
        lengthwise: float = 1e3,
    ) -> None:
        self.settings, self.shape, self.grip = settings, shape, grip
        self.wheelbase, (self.max_curvature, self.tightest) = settings.wheelbase, curvatures
        self.length = 2 * (shape.half_length + shape.radius)
        self.front, self.rear = self.length / 2 + shape.middle, self.length / 2 - shape.middle
        self.half_width = shape.half_width + shape.radius
        self.levers = shape.middle + shape.half_length * np.array([-1.0, 0.0, 1.0])
        self.planned_lateral = min(settings.max_lateral_accel, grip)
        self.swerving_lateral = min(_SWERVING * settings.max_lateral_accel, grip)
        share = settings.brake_share
        self.planned_brake = min(share * settings.max_brake, _PLANNED_BRAKE * lengthwise)
        self.sure_brake = min(max(_SURE_BRAKE, (1 + share) / 2) * settings.max_brake, lengthwise)
        self.hardest_brake = min(settings.max_brake, grip)
        self.play = 0.05 * self.wheelbase
        self.clearance = 0.2 * self.wheelbase
        self.standoff = settings.margin + min(1.6 / self.max_curvature, 4 * self.wheelbase)

    def stopping_distance(self, speed: float) -> float:
        """The distance in which it can surely stop from `speed` [m]."""
        return speed * (self.brake_time + speed / (2 * self.sure_brake))
