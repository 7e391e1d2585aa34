"""The generated circuit."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array


def circuit(wheelbase: float) -> Array:
    """A closed centre line (P, 2) with bends both ways, sized to the car.

    It starts at the origin, heading along x, and is about 190 wheelbases long.
    """
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radius = 1 + 0.28 * np.cos(2 * angle + 0.6) + 0.2 * np.sin(3 * angle) + 0.04 * np.cos(5 * angle)
    points = 26 * wheelbase * radius * np.exp(1j * angle)
    points = np.roll(points, -120)
    ahead = points[1] - points[-1]
    points = (points - points[0]) * abs(ahead) / ahead
    return np.column_stack([points.real, points.imag])
