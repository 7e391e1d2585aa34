"""A planar frame, for points written x + iy."""

import cmath
from typing import NamedTuple, TypeVar

from sampling_gpmpc_ros.arrays import Points
from sampling_gpmpc_ros.loop.sensing import Pose

P = TypeVar("P", complex, Points)


class Frame(NamedTuple):
    """An inner frame, by its `origin` and `yaw` in an outer one."""

    origin: complex = 0j
    yaw: float = 0.0

    @classmethod
    def at(cls, pose: Pose) -> "Frame":
        """From x, y and yaw."""
        return cls(complex(pose[0], pose[1]), float(pose[2]))

    @property
    def axis(self) -> complex:
        """The inner x axis, as a unit vector of the outer frame."""
        return cmath.rect(1.0, self.yaw)

    def outward(self, points: P) -> P:
        """`points` of the inner frame, in the outer one."""
        return self.origin + points * self.axis

    def inward(self, points: P) -> P:
        """`points` of the outer frame, in the inner one."""
        return (points - self.origin) * self.axis.conjugate()

    def holding(self, inner: "Frame") -> "Frame":
        """`inner`, which is given in this frame, in the outer one."""
        return Frame(self.outward(inner.origin), self.yaw + inner.yaw)
