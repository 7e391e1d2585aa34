"""Transforms in space, as the plane in which a car drives sees them. Needs no ROS."""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.sensing import Pose

MAX_TILT = math.radians(30)
"""Beyond this, lengths in a frame's plane are over an eighth too long on the ground."""
SHORTEST_QUATERNION = 0.1

Quaternion = tuple[float, float, float, float]
"""x, y, z and w, of any length."""


def yaw_of(rotation: Quaternion) -> float:
    """The heading of the rotated x axis."""
    x, y, z, w = rotation
    if math.hypot(x, y, z, w) < SHORTEST_QUATERNION:
        raise InputError("its orientation is a zero quaternion")
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


class Placement(NamedTuple):
    """Where one frame lies in the plane of another.

    Attributes:
        mirrored: whether its z axis points down, so that its y axis lies to the right.
    """

    x: float = 0.0
    y: float = 0.0
    yaw: float = 0.0
    mirrored: bool = False

    @classmethod
    def of(cls, x: float, y: float, rotation: Quaternion) -> "Placement":
        """From a translation and a rotation in space. InputError unless it is about level."""
        if not all(map(math.isfinite, (x, y, *rotation))):
            raise InputError("it holds NaN or infinity")
        yaw, (qx, qy, qz, qw) = yaw_of(rotation), rotation
        tilt = 2 * math.atan2(math.hypot(qx, qy), math.hypot(qz, qw))
        if MAX_TILT < tilt < math.pi - MAX_TILT:
            raise InputError(f"it is tilted by {math.degrees(tilt):.0f}°")
        return cls(x, y, yaw, tilt > MAX_TILT)

    @property
    def pose(self) -> Pose:
        """x, y and yaw."""
        return self.x, self.y, self.yaw

    @property
    def sense(self) -> float:
        """1 if an anticlockwise angle stays so, else −1."""
        return -1.0 if self.mirrored else 1.0

    def vectors(self, vectors: Array) -> Array:
        """Directions (..., 2) of this frame, in the outer one."""
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        return vectors @ np.array([[cos, sin], [-self.sense * sin, self.sense * cos]])

    def points(self, points: Array) -> Array:
        """Points (..., 2) of this frame, in the outer one."""
        return self.vectors(points) + np.array([self.x, self.y])

    def shapes(self, rows: Array) -> Array:
        """Rows of x, y, two sizes and yaw (M, 5) of this frame, in the outer one."""
        yaw = self.yaw + self.sense * rows[:, 4]
        return np.column_stack([self.points(rows[:, :2]), rows[:, 2:4], yaw])

    def obstacles(self, obstacles: Obstacles) -> Obstacles:
        """`obstacles` of this frame, in the outer one."""
        if self == Placement():
            return obstacles
        return Obstacles(
            self.shapes(obstacles.ellipses), self.vectors(obstacles.velocities), obstacles.stamp
        )
