"""The edges of a road: the rim of all its cross-sections together.

Where it crosses itself, or two legs overlap, an edge that runs over the other's road is none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Points
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch

_HAIR = 0.05  # stations; keeps an edge from lying within its own cross-section
_HALVINGS = 4
_ACROSS = np.linspace(0, 1, 10)[1:-1]


class Sections(NamedTuple):
    """The W cross-sections of several stretches, one after the other.

    Attributes:
        widths: to the right and to the left, (2, W).
        ends: the index after each stretch's last.
    """

    points: Points
    tangents: Points
    widths: Array
    ends: Indices
    spacing: float

    @classmethod
    def of(cls, stretches: Sequence[Stretch], more: tuple[float, float] = (0, 0)) -> "Sections":
        """With `more` width to the right and the left."""
        return cls(
            np.concatenate([each.points for each in stretches]),
            np.concatenate([each.tangents for each in stretches]),
            np.hstack([[each.right + more[0], each.left + more[1]] for each in stretches]),
            np.cumsum([len(each.points) for each in stretches]),
            float(max(each.spacing for each in stretches)),
        )

    def depth(self, points: Points, outside: float = 0.0) -> Array:
        """How far inside the edges `points` are; below 0 for up to `outside`, and then −∞."""
        return _depth(self, np.ascontiguousarray(points), float(self.widths.max() + outside))

    def edges(self) -> Points:
        """As pieces, (P, 2). Each stretch is closed at both ends."""
        right, left = self.points + np.array([[-1j], [1j]]) * self.widths * self.tangents
        rims = []
        for first, end in zip([0, *self.ends[:-1]], self.ends, strict=True):
            before, after = (
                right[at]
                + _ACROSS * (left[at] - right[at])
                + way * self.spacing * self.tangents[at]
                for at, way in ((first, -_HAIR), (end - 1, _HAIR))
            )
            ring = [
                right[first:end],
                after,
                left[first:end][::-1],
                before[::-1],
                right[first : first + 1],
            ]
            rims.append(self._uncovered(np.concatenate(ring)))
        return np.concatenate(rims)

    def _uncovered(self, ring: Points) -> Points:
        covered = self.depth(ring) > _HAIR * self.spacing
        pieces = np.column_stack([ring[:-1], ring[1:]])
        pieces[covered[:-1]] = pieces[covered[:-1], ::-1]
        partly = covered[:-1] != covered[1:]
        free, hidden = pieces[partly].T
        for _ in range(_HALVINGS if partly.any() else 0):
            middle = (free + hidden) / 2
            inside = self.depth(middle) > _HAIR * self.spacing
            free, hidden = np.where(inside, free, middle), np.where(inside, middle, hidden)
        pieces[partly, 1] = free
        return pieces[~(covered[:-1] & covered[1:])]


@kernel
def _depth(road: Sections, points: Points, reach: float) -> Array:
    found = np.full(len(points), -np.inf)
    for i in range(len(points)):
        j = 0
        for end in road.ends:
            while j < end - 1:
                before = (points[i] - road.points[j]) * road.tangents[j].conjugate()
                after = (points[i] - road.points[j + 1]) * road.tangents[j + 1].conjugate()
                if before.real * after.real <= 0:
                    share = abs(before.real) / (abs(before.real - after.real) + 1e-300)
                    offset = before.imag + share * (after.imag - before.imag)
                    right = road.widths[0, j] + share * (road.widths[0, j + 1] - road.widths[0, j])
                    left = road.widths[1, j] + share * (road.widths[1, j + 1] - road.widths[1, j])
                    found[i] = max(found[i], min(left - offset, right + offset))
                spare = math.sqrt(after.real**2 + after.imag**2) - reach
                j += int(min(spare / road.spacing, end)) if spare > road.spacing else 1
            j = end
    return found
