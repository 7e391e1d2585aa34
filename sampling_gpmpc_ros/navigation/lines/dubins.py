"""The shortest way between two poses by an arc, a straight and an arc (Dubins, 1957)."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel


@kernel
def shortest(
    start: complex, yaw: float, end: complex, final: float, radius: float, gear: float
) -> Array:
    """Each piece's length and curvature, (3, 2). The lengths have the sign of `gear`."""
    best = np.full((3, 2), np.inf)
    leaving, arriving = yaw + math.pi * (gear < 0), final + math.pi * (gear < 0)
    for first in (-1.0, 1.0):
        for last in (-1.0, 1.0):
            between = (
                end
                - start
                + 1j * radius * (last * np.exp(1j * arriving) - first * np.exp(1j * leaving))
            )
            sideways = (first - last) * radius
            squared = between.real**2 + between.imag**2 - sideways**2
            if squared < 0:
                continue
            straight = math.sqrt(squared)
            course = math.atan2(between.imag, between.real) + math.atan2(sideways, straight)
            before = radius * (first * (course - leaving) % math.tau)
            after = radius * (last * (arriving - course) % math.tau)
            if before + straight + after < abs(best[0, 0] + best[1, 0] + best[2, 0]):
                best[0, 0], best[1, 0], best[2, 0] = gear * before, gear * straight, gear * after
                best[0, 1], best[1, 1], best[2, 1] = (
                    gear * first / radius,
                    0.0,
                    gear * last / radius,
                )
    return best
