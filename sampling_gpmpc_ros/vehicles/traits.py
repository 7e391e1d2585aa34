"""What the core's learner must know of any ground vehicle."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.traits import Traits

_WORDS = (
    ("covers less ground than", "covers more ground than"),
    ("slides further right than", "slides further left than"),
    ("turns further right than", "turns further left than"),
    ("is slower than", "is faster than"),
)


class GroundTraits(Traits):
    """Errors of (x, y, yaw, v) are judged along, across, in yaw and in speed."""

    noun, beat = "car", 0.06
    stepwise = False
    local_gp = False

    def axes(self, state: Array) -> Array:
        """See `Traits.axes`."""
        axes, (cos, sin) = np.eye(4), (np.cos(state[2]), np.sin(state[2]))
        axes[:2, :2] = [[cos, sin], [-sin, cos]]
        return axes

    def wording(self, axis: int, deviations: float) -> str:
        """See `Traits.wording`."""
        words = _WORDS[axis][int(deviations > 0)]
        return f"the {self.noun} {words} its samples, by {abs(deviations):.0f} standard deviations"
