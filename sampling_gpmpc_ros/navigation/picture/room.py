"""How far an outline may move sideways."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.navigation.picture.moving import FORESIGHT, Moving, at_time
from sampling_gpmpc_ros.navigation.picture.standing import SENSED, WALL, Standing, cells_under
from sampling_gpmpc_ros.navigation.vehicle import Shape

ROAD, KNOWN, ALL = range(3)
"""The road's edges and walls; also the ellipses, which are wholly known; also what was sensed."""


@kernel
def sideways_room(
    things: Standing,
    movers: Moving,
    shape: Shape,
    points: Points,
    facing: Points,
    times: Array,
    furthest: float,
) -> Array:
    """At K poses, up to `furthest`: (K, `ROAD` to `ALL`, right or left, rear or front half).

    What lies straight ahead or behind does not count: no sideways move avoids it.
    """
    found = np.full((len(points), ALL + 1, 2, 2), furthest)
    along, across = shape.half_length + shape.radius, shape.half_width + shape.radius + furthest
    for k in range(len(points)):
        middle, back = points[k] + shape.middle * facing[k], facing[k].conjugate()
        bottom, top, left, right = cells_under(things, middle, facing[k], along, across)
        for row in range(bottom * things.columns, top * things.columns, things.columns):
            for each in range(things.starts[row + left], things.starts[row + right]):
                a = (things.pieces[each, 0] - middle) * back
                if abs(a.real) <= along + things.cell:
                    kind = (things.owners[each] > WALL) + (things.owners[each] == SENSED)
                    _beside(shape, a, (things.pieces[each, 1] - middle) * back, found, k, kind)
        for each in range(len(movers.radii) if times[k] < FORESIGHT else 0):
            centre = (at_time(movers.places, each, times[k]) - middle) * back
            turn = at_time(movers.turns, each, times[k]) * back
            if abs(centre.real) < along + movers.radii[each]:
                for corner in range(movers.rims.shape[1] - 1):
                    a, b = movers.rims[each, corner] * turn, movers.rims[each, corner + 1] * turn
                    _beside(shape, centre + a, centre + b, found, k, KNOWN)
    return found


@elementary
def _beside(shape: Shape, start: complex, end: complex, found: Array, k: int, kind: int) -> None:
    """Lower `found` by one piece, given from the outline's middle."""
    if start.real > end.real:
        start, end = end, start
    reach = shape.half_length + shape.radius
    if start.real > reach or end.real < -reach:
        return
    last = max(end.real, start.real + 1e-9)
    slope = (end.imag - start.imag) / (last - start.real)
    for half in range(2):
        low, high = max(start.real, (half - 1) * reach), min(last, half * reach)
        y = start.imag + slope * (low - start.real)
        if low > high or y * (start.imag + slope * (high - start.real)) <= 0:
            continue
        # The outline is convex, so it first touches where its tangent is the piece's, or at an end.
        tangent = shape.half_length + shape.radius * abs(slope) / math.sqrt(1 + slope**2)
        x = min(max(math.copysign(tangent, -slope * y), low), high)
        gap = abs(start.imag + slope * (x - start.real)) - shape.half_width
        beyond = max(abs(x) - shape.half_length, 0.0)
        if beyond == 0 or gap > 0:
            room = gap - math.sqrt(max(shape.radius**2 - beyond**2, 0.0))
            for each in range(kind, ALL + 1):
                found[k, each, int(y > 0), half] = min(found[k, each, int(y > 0), half], room)
