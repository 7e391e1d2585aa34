"""The least gap between an outline and the picture, over the whole of each step along a line.

Seen from the vehicle, a piece sweeps a quadrilateral during a step. So the gap is a rectangle's
distance from a few segments, and no corner can slip through a thing between two poses.
"""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Points
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.navigation.picture.moving import FORESIGHT, TICK, Moving, at_time, mistiming
from sampling_gpmpc_ros.navigation.picture.standing import Standing, cells_under
from sampling_gpmpc_ros.navigation.vehicle import Shape

GAP, BY_X, BY_Y, BY_YAW, SHARE, OWNER = range(6)
"""A contact: its gap, that's derivatives by the pose, how far into the step it is, and whose."""
QUARTERS = 4
"""Each quarter of the outline has a contact of its own."""

_MOST_TURN = 0.12
"""In a part of a step. A point's arc is taken for its chord, which errs by 0.2 % of its radius."""

Pose = tuple[complex, complex]
"""Of the outline's middle: its place, and the unit vector that it faces along."""


@kernel
def contacts(
    things: Standing,
    movers: Moving,
    shape: Shape,
    points: Points,
    yaw: Array,
    times: Array,
    reach: Array,
) -> Array:
    """Those of each step between N poses: (N − 1, standing or moving, `QUARTERS`, 6).

    A gap is at most that step's `reach`. Below 0 it shows an overlap, but not how deep.
    """
    found = np.zeros((len(points) - 1, 2, QUARTERS, OWNER + 1))
    for i in range(len(found)):
        step = (points[i], yaw[i], points[i + 1], yaw[i + 1])
        sweep(things, movers, shape, step, (times[i], times[i + 1]), reach[i], found[i])
    return found


@kernel
def sweep(
    things: Standing,
    movers: Moving,
    shape: Shape,
    step: tuple[complex, float, complex, float],
    times: tuple[float, float],
    reach: float,
    found: Array,
) -> float:
    """Write the `contacts` of an arc from one point and yaw to another. Gives the least gap."""
    for quarter in range(QUARTERS):
        found[0, quarter, GAP] = found[1, quarter, GAP] = reach
    turn = abs(step[3] - step[1])
    parts = int(turn / _MOST_TURN) + 1 if turn < math.tau else 1
    swing = (shape.half_length + shape.half_width + reach) * turn / parts
    start = _pose(step, shape.middle, 0.0)
    for part in range(parts):
        end, shares = _pose(step, shape.middle, (part + 1) / parts), (part / parts, 1 / parts)
        back, shift = start[1].conjugate(), (end[0] - start[0]) / 2
        middle, own = start[0] + shift, shift * back
        along = shape.half_length + shape.radius + abs(own.real) + swing
        across = shape.half_width + shape.radius + abs(own.imag) + swing
        bottom, top, left, right = cells_under(
            things, middle, start[1], along + reach, across + reach
        )
        for row in range(bottom * things.columns, top * things.columns, things.columns):
            for each in range(things.starts[row + left], things.starts[row + right]):
                first, second = things.pieces[each, 0], things.pieces[each, 1]
                a, b = (first - middle) * back, (second - middle) * back
                ahead = max(min(a.real, b.real), -max(a.real, b.real)) - along
                beside = max(min(a.imag, b.imag), -max(a.imag, b.imag)) - across
                if max(ahead, beside) < reach:
                    ends = (first, second, first, second)
                    _touch(shape, start, end, ends, shares, things.owners[each], found, 0)
        now = times[0] + shares[0] * (times[1] - times[0])
        for each in range(len(movers.radii) if times[1] < FORESIGHT else 0):
            then, near = now + (times[1] - times[0]) / parts, 2 * (reach + along + across)
            for timing in range(-1, 2):  # early, on time, and late
                span = (now + timing * mistiming(now), then + timing * mistiming(then))
                _meet(movers, each, shape, start, end, span, shares, near, found)
        start = end
    least = reach
    for quarter in range(QUARTERS):
        least = min(least, found[0, quarter, GAP], found[1, quarter, GAP])
    return least


@kernel
def passing(
    movers: Moving, first: int, shape: Shape, points: Points, yaw: Array, times: Array, reach: float
) -> tuple[Array, Indices]:
    """How near the things from index `first` on come to an outline that stands, and which does.

    It stands at each of N poses from the first to the second of its `times` (N, 2). A gap is at
    most `reach`.
    """
    gaps, owners = np.full(len(points), reach), np.zeros(len(points), np.intp)
    found, size = np.zeros((2, QUARTERS, OWNER + 1)), shape.half_length + shape.half_width
    for i in range(len(points)):
        pose = _pose((points[i], yaw[i], points[i], yaw[i]), shape.middle, 0.0)
        found[1, :, GAP], time, end = reach, times[i, 0], min(times[i, 1], FORESIGHT)
        while time < end:
            span, near = (time, min(time + TICK, end)), size + shape.radius + reach
            for each in range(first, len(movers.radii)):
                _meet(movers, each, shape, pose, pose, span, (0.0, 1.0), near, found)
            time += TICK
        quarter = found[1, :, GAP].argmin()
        gaps[i], owners[i] = found[1, quarter, GAP], found[1, quarter, OWNER]
    return gaps, owners


@elementary
def _pose(step: tuple[complex, float, complex, float], middle: float, share: float) -> Pose:
    chord, turn = step[2] - step[0], step[3] - step[1]
    facing = complex(math.cos(step[1] + share * turn), math.sin(step[1] + share * turn))
    if share in (0.0, 1.0):
        return step[0] + share * chord + middle * facing, facing
    size = math.sin(share * turn / 2) / math.sin(turn / 2) if abs(turn) > 1e-6 else share
    bulge = size * complex(math.cos((share - 1) * turn / 2), math.sin((share - 1) * turn / 2))
    return step[0] + chord * bulge + middle * facing, facing


@elementary
def _meet(
    movers: Moving,
    each: int,
    shape: Shape,
    start: Pose,
    end: Pose,
    times: tuple[float, float],
    shares: tuple[float, float],
    reach: float,
    found: Array,
) -> None:
    """With one moving thing, if that is within about `reach` of the outline's middle."""
    here, there = at_time(movers.places, each, times[0]), at_time(movers.places, each, times[1])
    apart, moved = here - start[0], there - here
    near = movers.radii[each] + reach + abs(moved.real) + abs(moved.imag)
    if apart.real**2 + apart.imag**2 > near**2:
        return
    turn, turned = at_time(movers.turns, each, times[0]), at_time(movers.turns, each, times[1])
    for corner in range(movers.rims.shape[1] - 1):
        a, b = movers.rims[each, corner], movers.rims[each, corner + 1]
        ends = (here + a * turn, here + b * turn, there + a * turned, there + b * turned)
        _touch(shape, start, end, ends, shares, each, found, 1)


@kernel
def _touch(
    shape: Shape,
    start: Pose,
    end: Pose,
    ends: tuple[complex, complex, complex, complex],
    shares: tuple[float, float],
    owner: int,
    found: Array,
    kind: int,
) -> None:
    """With a piece, whose two `ends` are given at the start and then at the end."""
    back, onward = start[1].conjugate(), end[1].conjugate()
    a, b = (ends[2] - end[0]) * onward, (ends[3] - end[0]) * onward
    least, place, share = _nearest(shape, (ends[0] - start[0]) * back, a)
    if a != b:
        other = _nearest(shape, (ends[1] - start[0]) * back, b)
        if other[0] < least:
            least, place, share = other
        other = _nearest(shape, a, b)
        if other[0] < least:
            least, place, share = other[0], other[1], 1.0
    gap = math.copysign(math.sqrt(abs(least)), least) - shape.radius
    quarter = 2 * (place.real > 0) + (place.imag > 0)
    if gap < found[kind, quarter, GAP]:
        ahead = math.copysign(max(abs(place.real) - shape.half_length, 0.0), place.real)
        beside = math.copysign(max(abs(place.imag) - shape.half_width, 1e-12), place.imag)
        away = -complex(ahead, beside) / math.sqrt(ahead**2 + beside**2)
        outward = away * (start[1] + share * (end[1] - start[1]))
        found[kind, quarter, GAP], found[kind, quarter, OWNER] = gap, owner
        found[kind, quarter, BY_X], found[kind, quarter, BY_Y] = outward.real, outward.imag
        found[kind, quarter, BY_YAW] = ((place + shape.middle).conjugate() * away).imag
        found[kind, quarter, SHARE] = shares[0] + share * shares[1]


@elementary
def _nearest(shape: Shape, start: complex, end: complex) -> tuple[float, complex, float]:
    """A segment's signed squared distance from the rectangle, the point that has it, its share.

    That is an end, or the foot of the corner that faces the segment, or else of the middle.
    """
    along = end - start
    normal = 1j * along * math.copysign(1.0, (start * along.conjugate()).imag)
    corner = complex(
        math.copysign(shape.half_length, normal.real), math.copysign(shape.half_width, normal.imag)
    )
    scale = 1 / (along.real**2 + along.imag**2 + 1e-24)
    to_middle = -(start * along.conjugate()).real * scale
    to_corner = to_middle + (corner * along.conjugate()).real * scale
    least, best = np.inf, 0.0
    for foot in (0.0, 1.0, to_corner, to_middle):
        share = min(max(foot, 0.0), 1.0)
        ahead = abs(start.real + share * along.real) - shape.half_length
        beside = abs(start.imag + share * along.imag) - shape.half_width
        value = max(ahead, 0.0) ** 2 + max(beside, 0.0) ** 2 - min(max(ahead, beside), 0.0) ** 2
        if value < least:
            least, best = value, share
    return least, start + best * along, best
