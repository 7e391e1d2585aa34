"""Where a path changes its direction of travel, and which way each part is driven."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Points
from sampling_gpmpc_ros.compiled import kernel

_SHORTEST_REVERSAL = 0.5  # wheelbases; without yaws, a shorter one is the noise of a recording
_SHORTEST_LEG = 0.02  # wheelbases
_REVERSAL = math.cos(math.radians(150))  # coarse points meet at an angle even in a cusp
_ALONG, _MOSTLY = 0.7, 0.9  # yaws say something if this cosine holds over this share of the way
_STRAIGHT = 0.999


class Part(NamedTuple):
    """Some `rows` of a path, which are driven forwards (`gear` 1) or backwards (−1)."""

    rows: Indices
    gear: int


def parts_by_cusps(points: Points, size: float, reverses: bool) -> list[Part]:
    """It starts forwards and, if it `reverses`, changes gear at each cusp."""
    ends = pairwise([0, *cusps(points, _SHORTEST_REVERSAL * size), len(points) - 1])
    return [
        Part(np.arange(a, b + 1), (-1) ** k if reverses else 1) for k, (a, b) in enumerate(ends)
    ]


def has_yaws(points: Points, yaw: Array) -> bool:
    """Whether they are given. A planner that sets none leaves them all alike, wherever it leads."""
    along = (np.diff(points) * np.exp(-1j * yaw[0])).real
    straight = np.abs(along).sum() >= _STRAIGHT * np.abs(np.diff(points)).sum()
    return bool(straight or np.ptp(yaw) > 1e-9)


def cusps(points: Points, shortest: float) -> list[int]:
    """Indices of the points at which the path reverses, to run back for `shortest` [m] or more."""
    found: list[int] = []
    for tip in np.unique(_tips(points, shortest)).tolist():
        if tip > 0 and not (
            found and np.abs(points[found[-1] : tip + 1] - points[tip]).max() < shortest
        ):
            found.append(tip)
    return found


def parts_by_yaw(points: Points, yaw: Array, size: float) -> list[Part]:
    """None unless the yaws run along the path. Many planners set only the last."""
    if len(points) > 2 and not has_yaws(points[:-1], yaw[:-1]):
        return []
    steps, yaw = np.diff(points), np.unwrap(yaw)
    along, lengths = (steps * np.exp(-0.5j * (yaw[1:] + yaw[:-1]))).real, np.abs(steps)
    if lengths[np.abs(along) > _ALONG * lengths].sum() <= _MOSTLY * lengths.sum():
        return []
    # A leg ends where the way driven has come back from its furthest by more than noise does.
    driven, least = np.append(0, along.cumsum()).tolist(), _SHORTEST_LEG * size
    gear = 1 if next((each for each in driven if abs(each) > least), driven[-1]) >= 0 else -1
    parts, start, tip = [], 0, 0
    for row, here in enumerate(driven):
        if gear * (here - driven[tip]) > 0:
            tip = row
        elif gear * (driven[tip] - here) > least:
            parts.append(Part(np.arange(start, tip + 1), gear))
            start, tip, gear = tip, row, -gear
    return [*parts, Part(np.arange(start, len(points)), gear)]


@kernel
def _tips(points: Points, reach: float) -> Indices:
    """For each point that the path leaves as it came, within `reach`, the farthest there; or 0."""
    tips = np.zeros(len(points), np.intp)
    for i in range(1, len(points) - 1):
        first, last = i - 1, i + 1
        while first > 0 and abs(points[first] - points[i]) < reach:
            first -= 1
        while last < len(points) - 1 and abs(points[last] - points[i]) < reach:
            last += 1
        arriving, leaving = points[i] - points[first], points[last] - points[i]
        turn = leaving * arriving.conjugate()
        if min(abs(arriving), abs(leaving)) >= reach and turn.real < _REVERSAL * abs(turn):
            tips[i] = i
            for j in range(first + 1, last):
                if ((points[j] - points[tips[i]]) * (arriving - leaving).conjugate()).real > 0:
                    tips[i] = j
    return tips
