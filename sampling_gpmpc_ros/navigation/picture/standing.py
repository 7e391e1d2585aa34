"""All that stands, as straight pieces that are quick to find by their place.

An edge, the side of a map's cell and the rim of an ellipse are pieces, and a laser's hit is one of
no length. Nothing is rounded to a grid: its cells only sort the pieces.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Points
from sampling_gpmpc_ros.compiled import elementary, kernel

EDGE, WALL, SENSED = -3, -2, -1
"""A piece's owner: the road's widths, its map, or a sensor. From 0 on, the index of an ellipse."""

_MOST_CELLS = 30_000
_SIDES = 16
_RIM = np.exp(1j * math.tau * (np.arange(_SIDES + 1) + 0.5) / _SIDES) / math.cos(math.pi / _SIDES)


class Box(NamedTuple):
    """A rectangle along the axes, by two corners."""

    low: complex
    high: complex

    @classmethod
    def around(cls, points: Points, reach: float) -> "Box":
        """The least that holds all within `reach` of `points`."""
        x, y = points.real, points.imag
        return cls(
            complex(x.min() - reach, y.min() - reach), complex(x.max() + reach, y.max() + reach)
        )

    @property
    def corners(self) -> Points:
        """(4,)."""
        low, high = self
        return np.array([low, complex(high.real, low.imag), high, complex(low.real, high.imag)])

    def meets(self, points: Points, reach: Array | float = 0.0) -> np.ndarray:
        """Which of `points` are within about `reach` of it."""
        apart, half = points - (self.low + self.high) / 2, (self.high - self.low) / 2
        return (np.abs(apart.real) <= half.real + reach) & (np.abs(apart.imag) <= half.imag + reach)

    def cells(self, least: float, most: int) -> tuple[float, int, int]:
        """The side, rows and columns of about `most` or fewer squares that cover it."""
        size = self.high - self.low
        side = max(least, math.sqrt(size.real * size.imag / most))
        return side, int(size.imag / side) + 1, int(size.real / side) + 1


class Standing(NamedTuple):
    """Pieces of at most a cell's length, sorted by the cell of their middle, row by row.

    Attributes:
        pieces: their two ends, (P, 2); `owners` (P,).
        starts: where each cell's begin, (rows × columns + 1,).
    """

    pieces: Points
    owners: Indices
    starts: Indices
    corner: complex
    cell: float
    rows: int
    columns: int


def standing(layers: Sequence[tuple[Points, Indices | int]], box: Box, cell: float) -> Standing:
    """What lies within `box`, of each layer's pieces (P, 2) with their owners."""
    pieces = np.concatenate([each for each, _ in layers])
    owners = np.concatenate([np.full(len(each), owner, np.intp) for each, owner in layers])
    grid = (box.low, *box.cells(cell, _MOST_CELLS))
    parts, owned, starts = _sorted(pieces, owners, *grid)
    return Standing(parts, owned, starts, *grid)


def rims(ellipses: Array) -> Points:
    """Closed polygons (M, 17) that hold `ellipses` (M, 5), about their centres."""
    along, across, yaw = ellipses.T[2:, :, None]
    return np.asarray((along * _RIM.real + 1j * across * _RIM.imag) * np.exp(1j * yaw))


def ellipse_layer(ellipses: Array, box: Box) -> tuple[Points, Indices]:
    """For `standing`."""
    centres = ellipses[:, 0] + 1j * ellipses[:, 1]
    near = np.flatnonzero(box.meets(centres, 2 * ellipses[:, 2:4].max(axis=1)))
    corners = centres[near, None] + rims(ellipses[near])
    return np.stack([corners[:, :-1], corners[:, 1:]], axis=-1).reshape(-1, 2), near.repeat(_SIDES)


@elementary
def cells_under(
    things: Standing, middle: complex, facing: complex, along: float, across: float
) -> tuple[int, int, int, int]:
    """The first and the after-last row and column of any piece within a turned rectangle."""
    scale, cos, sin = 1 / things.cell, abs(facing.real), abs(facing.imag)
    place = (middle - things.corner) * scale
    wide = (cos * along + sin * across) * scale + 0.5
    tall = (sin * along + cos * across) * scale + 0.5
    return (
        _within(place.imag - tall, things.rows),
        _within(place.imag + tall + 1, things.rows),
        _within(place.real - wide, things.columns),
        _within(place.real + wide + 1, things.columns),
    )


@elementary
def _within(place: float, count: int) -> int:
    return int(min(place, count)) if place > 0 else 0  # NaN must not become an index


@elementary
def _inside(start: float, change: float, size: float) -> tuple[float, float]:
    """The shares of a `change` between which a coordinate lies from 0 to `size`."""
    if change == 0:
        return (0.0, 1.0) if 0 <= start <= size else (1.0, 0.0)
    first, last = -start / change, (size - start) / change
    return max(min(first, last), 0.0), min(max(first, last), 1.0)


@kernel
def _sorted(
    pieces: Points, owners: Indices, corner: complex, cell: float, rows: int, columns: int
) -> tuple[Points, Indices, Indices]:
    """A counting sort: the first pass counts each cell's parts, and the second writes them."""
    starts, scale = np.zeros(rows * columns + 2, np.intp), 1 / cell
    parts, owned = np.empty((0, 2), np.complex128), np.empty(0, np.intp)
    for writing in range(2):
        for each in range(len(pieces)):
            change = pieces[each, 1] - pieces[each, 0]
            start, step = (pieces[each, 0] - corner) * scale, change * scale
            first, share, count = 0.0, 1.0, 1
            inside = 0 <= start.real <= columns and 0 <= start.imag <= rows
            if not (inside and step.real**2 + step.imag**2 < 1):
                left, right = _inside(start.real, step.real, columns)
                bottom, top = _inside(start.imag, step.imag, rows)
                first, share = max(left, bottom), min(right, top) - max(left, bottom)
                if not share >= 0:
                    continue
                count = int(share * math.sqrt(step.real**2 + step.imag**2)) + 1
                share /= count
            for part in range(count):
                middle = start + (first + share * (part + 0.5)) * step
                at = _within(middle.imag, rows - 1) * columns + _within(middle.real, columns - 1)
                if writing:
                    for end in range(2):
                        along = first + share * (part + end)
                        parts[starts[at + 1], end] = pieces[each, 0] + along * change
                    owned[starts[at + 1]] = owners[each]
                starts[at + 2 - writing] += 1
        if not writing:
            for at in range(1, len(starts)):
                starts[at] += starts[at - 1]
            parts, owned = np.empty((starts[-1], 2), np.complex128), np.empty(starts[-1], np.intp)
    return parts, owned, starts[:-1]
