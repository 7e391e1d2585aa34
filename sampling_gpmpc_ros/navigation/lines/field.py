"""What is left to pay from each place to a gate, for a disc that fits within the outline.

It leads the search, and shows at once where there is no way at all.
"""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Mask, Points
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.navigation.lines.heap import new_heap, pop, push
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook
from sampling_gpmpc_ros.navigation.picture.moving import Moving
from sampling_gpmpc_ros.navigation.picture.standing import Box, Standing
from sampling_gpmpc_ros.navigation.picture.sweeps import OWNER, QUARTERS, sweep
from sampling_gpmpc_ros.navigation.vehicle import Shape

_CELL, _MOST_CELLS = 0.65, 50_000  # half widths
_ASIDE, _FURTHEST, _LEFT_BIAS = 0.2, 6.0, 0.97
"""A metre's surcharge for each half width from the guide, up to so many; less on its left."""
_CRAMPED, _AMPLE = 3.0, 3.0
"""And up to this much more where the disc has less than so many clearances to spare."""
_DETOUR = 1.5
"""Places that cost more than this many times the start, and two turns, are left out."""


class Gate(NamedTuple):
    """Where a search may end: about this pose, from `right` to `left` of it [m], within `angle`."""

    point: complex
    yaw: float
    right: float
    left: float
    angle: float


class Field(NamedTuple):
    """Square cells, row by row.

    Attributes:
        to_go: from each; infinite where the disc does not get.
        price: of a metre there.
        near: the index of the guide's nearest pose.
        seen: whether the vehicle may back into it.
    """

    to_go: Array
    price: Array
    near: Indices
    seen: Mask
    corner: complex
    cell: float
    rows: int
    columns: int


def field_to(
    gate: Gate, start: complex, span: tuple[int, int], look: Outlook
) -> tuple[Field, bool]:
    """For the outline's middle, which is at `start`, about the guide's poses within `span`.

    Also whether the disc gets there from `start`.
    """
    body, (things, movers, *_), guide = look.body, look.picture, look.guide
    middles = guide.points + body.shape.middle * np.exp(1j * guide.yaw)
    reach = max(gate.right, gate.left, body.half_width) + 2 * body.length + 2 / body.max_curvature
    wanted = Box.around(np.append(middles[span[0] : span[1] + 1], start), reach)
    known = things.corner, things.corner + things.cell * complex(things.columns, things.rows)
    low, high = (
        np.clip([each.real, each.imag], *np.column_stack([np.real(known), np.imag(known)]))
        for each in wanted
    )
    cell, rows, columns = Box(complex(*low), complex(*high)).cells(
        _CELL * body.half_width, _MOST_CELLS
    )
    count = rows * columns
    arrays = (
        np.full(count, np.inf),
        np.zeros(count),
        np.zeros(count, np.intp),
        np.ones(count, bool),
    )
    field = Field(*arrays, complex(*low), cell, rows, columns)
    offsets = np.linspace(-gate.right, gate.left, int(2 * (gate.right + gate.left) / cell) + 2)
    seeds = gate.point + (body.shape.middle + 1j * offsets) * np.exp(1j * gate.yaw)
    # A cell is free if any place in it may be.
    disc = min(body.half_width, body.length / 2)
    least = disc + float(look.needs.min()) - cell / math.sqrt(2)
    sizes = (
        body.half_width,
        least,
        disc + body.settings.margin,
        _AMPLE * body.clearance,
    )
    tangents: Points = np.asarray(np.exp(1j * guide.yaw) * guide.gears, complex)
    lines = (middles, tangents, look.times_along(guide))
    heap, turn = new_heap(4 * count + len(seeds)), 2 * math.tau / body.max_curvature
    return field, _flood(
        field,
        things,
        movers,
        lines,
        span,
        seeds,
        np.abs(offsets),
        complex(start),
        sizes,
        turn,
        heap,
    )


def centres(field: Field, cells: Indices) -> Points:
    """Of the cells with these indices."""
    rows, columns = np.divmod(cells, field.columns)
    return np.asarray(field.corner + field.cell * (columns + 0.5 + 1j * (rows + 0.5)))


@elementary
def cell_of(field: Field, point: complex) -> int:
    """Its index; −1 outside."""
    place = (point - field.corner) / field.cell
    if not (0 <= place.real < field.columns and 0 <= place.imag < field.rows):
        return -1
    return int(place.imag) * field.columns + int(place.real)


@kernel
def _flood(
    field: Field,
    things: Standing,
    movers: Moving,
    guide: tuple[Points, Points, Array],
    span: tuple[int, int],
    seeds: Points,
    tolls: Array,
    start: complex,
    sizes: tuple[float, float, float, float],
    turn: float,
    heap: Array,
) -> bool:
    """Dijkstra's method, from the `seeds`. A cell is priced when it is first reached."""
    (points, tangents, times), (half_width, least, keep, ample) = guide, sizes
    best, found = np.full(len(field.to_go), np.inf), np.zeros((2, QUARTERS, OWNER + 1))
    stride, most, goal = np.abs(points[1:] - points[:-1]).max(), np.inf, cell_of(field, start)
    for each in range(len(seeds)):
        cell = cell_of(field, seeds[each])
        if cell >= 0 and tolls[each] < best[cell]:
            best[cell] = tolls[each]
            push(heap, tolls[each], cell)
    while heap[0, 0]:
        cost, cell = pop(heap)
        if cost > most:
            break
        if field.price[cell]:
            continue
        row, column = divmod(cell, field.columns)
        place = field.corner + field.cell * complex(column + 0.5, row + 0.5)
        distance, j = np.inf, span[0]
        while j <= span[1]:
            apart = math.sqrt((place - points[j]).real ** 2 + (place - points[j]).imag ** 2)
            if apart < distance:
                distance, field.near[cell] = apart, j
            j += 1 + int((apart - distance) / stride)
        j = field.near[cell]
        pose, disc = (place, 0.0, place, 0.0), Shape(0.0, 0.0, 0.0, 0.0)
        gap = sweep(things, movers, disc, pose, (times[j], times[j]), keep + ample, found)
        distance *= _LEFT_BIAS if ((place - points[j]) * tangents[j].conjugate()).imag > 0 else 1.0
        price = 1 + _ASIDE * min(distance / half_width, _FURTHEST)
        field.price[cell] = price = price + _CRAMPED * min(1 - (gap - keep) / ample, 1.0) ** 2
        if gap < least and cell != goal:
            continue
        field.to_go[cell] = cost
        if cell == goal:
            most = _DETOUR * cost + turn
        for up in range(max(row - 1, 0), min(row + 2, field.rows)):
            for right in range(max(column - 1, 0), min(column + 2, field.columns)):
                other = up * field.columns + right
                onward = cost + price * field.cell * math.sqrt(abs(up - row) + abs(right - column))
                if onward < best[other] and heap[0, 0] < len(heap) - 1:
                    best[other] = onward
                    push(heap, onward, other)
    return bool(most < np.inf)
