"""What a plan may demand of the tyres at each stage."""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.grip.tyres import PEAK
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.envelope import lengthwise
from sampling_gpmpc_ros.vehicles.speed import Grip

_BRAKING_BEGINS = 0.15
"""From this share of the grip on, a plan that brakes has only what was shown."""
_LEAST_STEERING = 0.05  # enough for a steering offset and for understeer at speed [rad]
_SWERVE, _STEERING_PLAY = 1.3, 0.01
"""The steering may ask for this many times the grip or the bend, and by this much more [rad]."""


class Demands(NamedTuple):
    """See the attributes of `Guidance`."""

    steer_limit: Array
    front_limit: Array
    grip: Array
    lengthwise: Array
    tried: Array


def demands(
    states: Array, curvature: Array, grip: Grip, peak: float, body: Body, car: Handling
) -> Demands:
    """Along the guess `states` (K, nx), at which the line has this `curvature` and `grip`.

    The samples' corrections reach `peak` [m/s²].
    """
    braking = np.clip(-states[:, 5] / (_BRAKING_BEGINS * grip.sure), 0, 1)
    ceiling = grip.ceilings - (grip.ceilings - grip.sure) * braking
    bend = states[:, 3] ** 2 * np.minimum(np.abs(curvature), body.max_curvature)
    return Demands(
        *_steer_limits(states[:, 3], bend, ceiling, body, car),
        PEAK * ceiling,
        lengthwise(PEAK * ceiling, car.load_transfer),
        np.maximum(PEAK * np.maximum(ceiling, bend), bend + peak),
    )


def _steer_limits(
    speed: Array, bend: Array, grip: Array, body: Body, car: Handling
) -> tuple[Array, Array]:
    """`steer_limit` and `front_limit`, where the line needs `bend` [m/s²].

    More would only saturate the front tyres, and swing the tail out.
    """
    settings, squares = body.settings, np.maximum(speed**2, 1e-9)
    comfort = max(2 * settings.max_lateral_accel, settings.max_brake)
    asked = np.maximum([np.full(len(bend), comfort), _SWERVE * grip], _SWERVE * bend)
    wheels = np.arctan((body.wheelbase + car.wheelbase_error) * asked / squares)
    wheels += max(car.understeer, 0.0) * asked + abs(car.steer_offset)
    most, front = np.maximum(wheels[0], _LEAST_STEERING), wheels[1] + car.rear_slip * asked[1]
    front += _STEERING_PLAY
    return np.minimum(most, front) / (1 + car.ratio_error), front / (1 + car.ratio_error)
