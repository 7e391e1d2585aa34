"""Which frame an odometry's twist is in."""

import cmath
import math
from typing import Any

import numpy as np

_SLOWEST = 0.3
"""Below this speed the direction of motion is noise [m/s]."""
_ROLLING, _SIDEWAYS = math.sin(math.radians(15)), math.sin(math.radians(45))
"""The shares of its speed that a car has sideways: at most as a rule, and only in a spin."""
_MOST_VOTES = 10


def evidence(twist: Any, turned: Any) -> Any:
    """1 for a `twist` that is in the pose's frame, −1 for one in the car's, and 0 if it is unclear.

    `turned` is the twist less the yaw. Both are x + iy, or arrays of those.
    """
    speed, as_given, as_fixed = abs(twist), abs(twist.imag), abs(turned.imag)
    fixed = (as_fixed < _ROLLING * speed) & (as_given > _SIDEWAYS * speed)
    own = (as_given < _ROLLING * speed) & (as_fixed > _SIDEWAYS * speed)
    return (speed > _SLOWEST) * (1 * fixed - 1 * own)


def speed_of(twist: Any, skids: bool) -> Any:
    """Of a `twist` in the vehicle's frame, or an array of those; see `TwistFrame`."""
    return twist.real if skids else np.copysign(abs(twist), twist.real)


class TwistFrame:
    """nav_msgs/Odometry has the twist in the car's frame, but some simulators use the pose's.

    The speed is the same in both, and its sign is not. A car rolls along its heading, so a message
    counts for the reading in which it does and against that in which it slides sideways. While the
    car heads along the x axis the two look alike, and the verdict so far stands.
    """

    def __init__(self, skids: bool = False) -> None:
        """A robot that `skids` moves sideways as it turns, which is no part of its speed."""
        self._votes, self._skids = 0, skids

    @property
    def is_fixed(self) -> bool:
        """Whether the twist seems to be in the frame of the pose."""
        return self._votes > 0

    def speed(self, velocity: complex, yaw: float) -> float:
        """The speed over ground for a twist of `velocity` x + iy; negative if the car reverses."""
        turned = velocity * cmath.rect(1.0, -yaw)
        vote = int(evidence(velocity, turned))
        self._votes = min(max(self._votes + vote, -_MOST_VOTES), _MOST_VOTES)
        return float(speed_of(turned if self.is_fixed else velocity, self._skids))
