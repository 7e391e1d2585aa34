"""Obstacles: ellipses that move at constant velocity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask, Points, checked
from sampling_gpmpc_ros.errors import InputError

MAX_OBSTACLES = 1000


@dataclass(frozen=True, eq=False)
class Obstacles:
    """M ellipses as they were at time `stamp` [s].

    Attributes:
        ellipses: x, y, semi-axis along, semi-axis across, yaw: (M, 5).
        velocities: along x and y [m/s], (M, 2).
    """

    ellipses: Array
    velocities: Array
    stamp: float = 0.0

    def __post_init__(self) -> None:
        ellipses = checked("obstacles", self.ellipses, (None, 5))
        if len(ellipses) > MAX_OBSTACLES:
            raise InputError(f"obstacles: expected at most {MAX_OBSTACLES}, got {len(ellipses)}")
        if (ellipses[:, 2:4] <= 0).any():
            raise InputError("obstacles: every semi-axis must be above 0")
        velocities = checked("obstacle velocities", self.velocities, (len(ellipses), 2))
        object.__setattr__(self, "ellipses", ellipses)
        object.__setattr__(self, "velocities", velocities)

    @classmethod
    def standing(cls, flat: Sequence[float] = ()) -> "Obstacles":
        """From the `obstacles` parameter: five numbers each."""
        ellipses = np.reshape(np.array(flat, dtype=np.float64), (-1, 5))
        return cls(ellipses, np.zeros((len(ellipses), 2)))

    def at(self, time: float) -> Array:
        """The ellipses at `time`, (M, 5)."""
        moved = self.ellipses.copy()
        moved[:, :2] += (time - self.stamp) * self.velocities
        return moved

    def joined(self, other: "Obstacles") -> "Obstacles":
        """Both sets, at `other`'s stamp."""
        return Obstacles(
            np.vstack([self.at(other.stamp), other.ellipses]),
            np.vstack([self.velocities, other.velocities]),
            other.stamp,
        )


def outlines(ellipses: Array, points: int = 49) -> Array:
    """Closed polygons (M, points, 2) on the boundaries of `ellipses` (M, 5)."""
    angle = np.linspace(0, 2 * np.pi, points)
    x, y, along, across, yaw = ellipses.T[:, :, None]
    rim = x + 1j * y + (along * np.cos(angle) + 1j * across * np.sin(angle)) * np.exp(1j * yaw)
    return np.stack([rim.real, rim.imag], axis=-1)


def in_ellipses(points: Points, ellipses: Array) -> Mask:
    """Which of `points` lie in any of `ellipses` (M, 5)."""
    inside = np.zeros(len(points), bool)
    for x, y, along, across, yaw in ellipses.tolist():
        local = (points - complex(x, y)) * complex(math.cos(yaw), -math.sin(yaw))
        inside |= (local.real / along) ** 2 + (local.imag / across) ** 2 < 1
    return inside
