"""How a car brakes where its plan does not."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.grip.corrections import lateral
from sampling_gpmpc_ros.vehicles.car.grip.meter import HELD
from sampling_gpmpc_ros.vehicles.car.planning.targets import Guidance
from sampling_gpmpc_ros.vehicles.envelope import used

_HOLDING_BRAKE = 0.5
"""The share of max_brake that holds a standing car, also on a slope."""
_BEYOND = 1.1
"""Of the allowed grip. A plan that rides on that limit is over it by its linearisation's error."""


class CarBrakes(NamedTuple):
    """The supervisor's `Brakes` at this `speed`, after the command `last`.

    Attributes:
        spare: the braking that the car's cornering leaves room for [m/s²].
    """

    speed: float
    last: Array
    body: Body
    spare: float = math.inf

    def holding(self) -> Array:
        """With the steering held, and eased at its end to what holds the car."""
        settings = self.body.settings
        gentle = self.body.gentle_brake(self.speed, settings.period)
        brake = max(gentle, _HOLDING_BRAKE * settings.max_brake)
        return np.array([self.last[0], -min(brake, settings.max_brake)])

    def along(self, input: Array) -> Array:
        """See `Brakes.along`."""
        return np.array([input[0], self.holding()[1]])

    def sparing(self, input: Array, planned: Array | None) -> Array:
        """It leaves the tyres the grip to steer."""
        most = min(-self.spare, 0.0 if planned is None else planned[1])
        return np.array([input[0], max(self.holding()[1], most)])


def beyond_grip(states: Array, guidance: Guidance, body: Body) -> str:
    """Says so if a plan's mean `states` (K, 9) stay on the road only by more grip than allowed."""
    dt, grips = body.settings.period, guidance.grip[1:-1]
    across = np.abs(lateral(states[1:-1].T, states[2:].T, body.wheelbase, dt))
    # A stage that was linearised at standstill predicts a speed of 0, whatever its input is.
    along = np.where(states[2:, 3] > body.creep, np.diff(states[1:, 3]) / dt, 0.0)
    shares = used(along, across, grips, guidance.lengthwise[1:-1])
    if not len(shares) or shares.max() <= _BEYOND:
        return ""
    # A moment's excess is no slide, and the plan's later half will be made anew.
    shares = uniform_filter1d(shares, math.ceil(HELD / 2 / dt))[: (len(shares) + 1) // 2]
    if shares.max() <= _BEYOND:
        return ""
    needed, grip = shares.max() * grips[shares.argmax()], grips[shares.argmax()]
    return f"the bend needs {needed:.1f} m/s², but the car is sure only of {grip:.1f} m/s²"
