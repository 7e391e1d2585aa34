"""The points that one laser has shown, kept until it shows them to be gone."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array, Mask, Points
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.loop.obstacles import in_ellipses
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.sensing.fans import FREE, Fan, beam_to, range_error, sight

_GRAZING = 4.0  # tan 76°: the steepest incidence at which neighbouring hits count as joined
_BELIEVED = 3  # sightings, by neighbouring beams or by successive scans; fewer may be dust
_MISSES = 2  # scans that must see through a point, since one may lose a dark surface
_NO_ECHO = 2.0  # so long without an echo from its direction counts as that [s]
_MEMORY = 20.0  # wheelbases driven, after which odometry has drifted too far to place a point
_CELLS_PER_WHEELBASE = 32  # one hidden point is kept in each
_MOST_HIDDEN = 6000
_FANS = 40  # that are kept over that way, to tell what was free

_POINT = np.dtype([("at", "c16"), ("travelled", "f8"), ("sightings", "i4"), ("misses", "f4")])


class ScanMemory:
    """What the latest scan hit, and what earlier ones hit where it could not look.

    Attributes:
        points: those that are believed, x + iy in the state's frame.
        stamp: of the latest scan.
    """

    def __init__(self, wheelbase: float) -> None:
        self._known, self._wheelbase, self.stamp = np.zeros(0, _POINT), wheelbase, -math.inf
        self.points: Points = np.zeros(0, np.complex128)
        self._fans: deque[tuple[float, Fan]] = deque(maxlen=_FANS)  # the last is the latest

    def add(self, fan: Fan, travelled: float, moving: Array) -> None:
        """Take `fan`, made after `travelled` metres, and forget all in the ellipses `moving`."""
        hits, elapsed, self.stamp = (
            fan.hits,
            min(abs(fan.stamp - self.stamp), _NO_ECHO / 4),
            fan.stamp,
        )
        if len(moving):
            hits = np.where(in_ellipses(hits, moving), np.nan, hits)
            self._known = self._known[~in_ellipses(self._known["at"].copy(), moving)]
        sightings = _neighbours(fan.clear, hits, abs(fan.increment))
        oldest = travelled - _MEMORY * self._wheelbase
        kept = _compare(self._known, oldest, fan, sightings, _MISSES * elapsed / _NO_ECHO)
        known = np.empty(len(hits) + min(len(kept), _MOST_HIDDEN), _POINT)
        cell = self._wheelbase / _CELLS_PER_WHEELBASE
        taken = np.zeros(2 << len(known).bit_length(), np.int64)
        count = _merge(known, hits, sightings, travelled, self._known, kept, taken, cell)
        self._keep(known[:count])
        if (
            len(self._fans) > 1
            and self._fans[-1][0] - self._fans[-2][0] < _MEMORY * self._wheelbase / _FANS
        ):
            self._fans.pop()
        self._fans.append((travelled, fan))

    def adopt(self, other: "ScanMemory") -> None:
        """Take over the points of a laser that has fallen silent, or whose mount has changed."""
        self._keep(np.concatenate([self._known, other._known]))

    def seen(self, points: Points) -> Mask:
        """Which of `points` a beam has passed."""
        seen = np.zeros(len(points), bool)
        for _, fan in reversed(self._fans):
            seen[~seen] = sight(fan, points[~seen], 0.0) == FREE
        return seen

    def move(self, frame: Frame) -> None:
        """Carry all along with a pose that has jumped."""
        self._known["at"] = frame.outward(self._known["at"])
        self._keep(self._known)
        moved = [
            (at, fan._replace(origins=frame.outward(fan.origins), axes=frame.axis * fan.axes))
            for at, fan in self._fans
        ]
        self._fans = deque(moved, _FANS)

    def _keep(self, known: NDArray) -> None:
        self._known, self.points = known, known["at"][known["sightings"] >= _BELIEVED]


@kernel
def _neighbours(clear: Array, hits: Points, increment: float) -> NDArray[np.int64]:
    """The sightings of each beam's hit in this scan: 0, 1, or enough if it is part of a surface."""
    sightings, run = np.zeros(len(hits), np.int64), 0
    for beam in range(len(hits)):
        if math.isnan(hits[beam].real):
            run = 0
            continue
        alike = range_error(clear[beam]) + clear[beam] * _GRAZING * increment
        run = run + 1 if run and abs(clear[beam] - clear[beam - 1]) < alike else 1
        sightings[beam] = 1
        if run >= _BELIEVED:
            for member in range(_BELIEVED):
                sightings[beam - member] = _BELIEVED
    return sightings


@kernel
def _compare(
    known: NDArray, oldest: float, fan: Fan, sightings: NDArray[np.int64], unanswered: float
) -> NDArray[np.int64]:
    """The indices of the `known` points to keep, judged by the two beams beside each.

    A point that is hit again gives way to the new hit, and adds to its `sightings`. A beam without
    an echo counts as `unanswered` of a miss: that is how some lasers tell of open space.
    """
    kept, count, clear = np.empty(len(known), np.int64), 0, fan.clear
    for index in range(len(known)):
        point = known[index]
        position, distance = beam_to(fan, point["at"])
        beam, error = int(position + 0.5), range_error(distance)
        in_view = beam < len(clear) and distance >= fan.nearest
        if in_view and math.isnan(clear[beam]) and distance > fan.nearest + error:
            point["misses"] += unanswered
        visible = in_view and clear[beam] > distance - error
        hit_again = False
        if visible:
            other = min(max(beam + (1 if position > beam else -1), 0), len(clear) - 1)
            visible = not clear[other] < distance - error
            for each in (beam, other):
                if sightings[each] and abs(clear[each] - distance) <= error:
                    hit_again = True
                    sightings[each] = max(sightings[each], min(point["sightings"] + 1, _BELIEVED))
        if visible or point["sightings"] < _BELIEVED:
            point["misses"] += 1
        if not hit_again and point["misses"] < _MISSES and point["travelled"] >= oldest:
            kept[count] = index
            count += 1
    return kept[:count]


@kernel
def _merge(
    merged: NDArray,
    hits: Points,
    sightings: NDArray[np.int64],
    travelled: float,
    known: NDArray,
    kept: NDArray[np.int64],
    taken: NDArray[np.int64],
    cell: float,
) -> int:
    """Fill `merged` with the hits, then the newest `kept` point of each other cell. How many."""
    count = 0
    for beam in range(len(hits)):
        if sightings[beam]:
            point = merged[count]
            point["at"], point["travelled"] = hits[beam], travelled
            point["sightings"], point["misses"] = sightings[beam], 0
            count += 1
            if sightings[beam] >= _BELIEVED:
                _claim(taken, hits[beam], cell)
    most = min(count + _MOST_HIDDEN, len(merged))
    for index in kept:
        point = known[index]
        if count < most and (point["sightings"] < _BELIEVED or _claim(taken, point["at"], cell)):
            merged[count] = point
            count += 1
    return count


@kernel
def _claim(taken: NDArray[np.int64], point: complex, cell: float) -> bool:
    """Enter the cell of `point` in the hash table `taken` (2ⁿ,); false if it is there already."""
    # Two large primes spread neighbouring cells over the table. No key is 0, which means free.
    mixed = math.floor(point.real / cell) * 73_856_093 + math.floor(point.imag / cell) * 19_349_663
    key, slot = 2 * mixed + 1, mixed & (len(taken) - 1)
    while taken[slot] and taken[slot] != key:
        slot = (slot + 1) & (len(taken) - 1)
    free = taken[slot] == 0
    taken[slot] = key
    return bool(free)
