"""What the samples' tyres may be asked for at one step."""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.vehicles.car.grip.memory import GripMemory

PEAK = 1.15
"""Over a speed plan's grip, what one sample may ask for in one step."""
_STEP, _LEAST_STEP, _LONGEST_STEP = 0.17, 0.06, 0.4
"""Exploring asks for this share more than was shown, corrections included.

In a fast bend those would take it all, and nothing new be shown. There the line alone gets the
second share, and the sum at most the third.
"""


class Tyres(NamedTuple):
    """Grips are accelerations [m/s²]. Those of a speed plan leave room for its `PEAK`s.

    Attributes:
        weakest: what a speed plan may ask of every sample on the usual road without a slide.
        delays: until each one's steering answers a command [s], (N,).
        shown: what exploring goes on from; 0 if the car does not explore.
        most: beyond this, there is no hope that the tyres hold.
        correction: the curvature to allow for on top of the line's [1/m].
        peak: see `Corrections`.
        spread: the room to allow for on either side of the line [m].
        frame: the road's, in that of the state.
    """

    weakest: float
    delays: Array
    shown: float
    most: float
    correction: float
    peak: float
    spread: float
    memory: GripMemory
    frame: Frame
    wheelbase: float

    def at_most(self, points: Points, curvature: Array) -> Array:
        """What to ask for along a line through `points` (W,) of the state's frame, given room."""
        fast = (1 + _LEAST_STEP) * (1 + self.correction / (np.abs(curvature) + 1e-9))
        step = np.where(fast < 1 + _LONGEST_STEP, np.maximum(fast, 1 + _STEP), 1 + _STEP)
        hoped = np.minimum(np.maximum(step * self.shown, PEAK * self.weakest), self.most)
        limits = self.memory.limits(self.frame.inward(points), self.wheelbase)
        return np.minimum(limits / PEAK, hoped)
