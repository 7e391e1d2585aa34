"""Tells what moves in one laser's scans from what stands.

Hits that lie close together are a group, and each small group is tracked. A velocity alone proves
nothing, since a new view of a thing that stands has one too. The group must also lie where a scan
of a moment ago saw through, or have lain where this one does.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array, Indices, Mask
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.loop.obstacles import Obstacles, in_ellipses
from sampling_gpmpc_ros.navigation.sensing.fans import FREE, HIT, Fan, sight
from sampling_gpmpc_ros.navigation.sensing.tracks import TRACK, followed
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_AGES = (0.5, 0.2)
"""Of the scans to compare with: slow things need the first, and new ones the second [s]."""
_RESTED = 0.4  # the least age of one that can show a thing to stand [s]
_LINK, _BEAMS, _LOOKED_BACK = 0.07, 3.0, 3
"""Hits that lie this near [m], and so many beams, join any of the latest few groups."""
_LEG, _STRIDE = 0.15, 0.25  # a group as narrow as the first reaches as far as the second [m]
_LARGEST = 3.0  # of a group that may move, in the vehicle's lengths
_FEWEST, _TELLING, _UNCHANGED = 3, 0.15, 0.8  # hits; the shares that show motion, and rest
_ERROR, _ERROR_SHARE = 0.008, 0.005  # of a group's centre, besides half a beam [m], [m/m]
_SLOWEST = 0.15  # less is a changing view, or the pose's error [m/s]
_WALKING = 3.0  # a speed that is looked for, however slow the vehicle is [m/s]
_HIDING, _TRUST = 5.0, 10.0
"""A thing that is lost goes on for so many times as long as it was seen, but at most the first [s].

While its place is seen to be free, that time runs out as much faster."""


class _View(NamedTuple):
    """A scan, and the name of each beam's track; −1 for none."""

    fan: Fan
    names: Indices


class MotionFinder:
    """A thing counts as moving from when that is shown, until it is shown to stand.

    Attributes:
        movers: those that do, at the time of the last scan.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Start anew, as after a jump of the pose."""
        self._earlier: deque[_View] = deque()
        self._tracks, self._name = np.zeros(0, TRACK), 0
        self.movers = Obstacles.standing()

    def add(self, fan: Fan, reported: Array, body: Vehicle) -> Array:
        """Take `fan`, but for the ellipses `reported`. Gives those that hold what has moved."""
        if len(reported):
            fan = fan._replace(hits=np.where(in_ellipses(fan.hits, reported), np.nan, fan.hits))
        earlier = self._earlier
        while earlier and not 0 < fan.stamp - earlier[0].fan.stamp < 1.5 * _AGES[0]:
            earlier.popleft()
        elapsed = fan.stamp - earlier[-1].fan.stamp if earlier else 0.0
        if elapsed <= 0:
            self._tracks = self._tracks[:0]
        labels, ellipses, errors = _small_groups(fan, _LARGEST * max(body.length, 0.5))
        fastest, count = max(_WALKING, 2 * body.settings.max_speed), len(ellipses)
        tracks = followed(self._tracks, ellipses, errors, elapsed, fastest, self._name)
        now, self._name = (
            _View(fan, np.append(tracks["name"][:count], -1)[labels]),
            self._name + count,
        )
        speeds = np.abs(tracks["velocity"])
        tracks["moves"] &= speeds > _SLOWEST
        significant = (speeds > _SLOWEST + np.sqrt(tracks["vv"])) & (speeds < fastest)
        suspects = significant | tracks["moves"]
        suspects[count:] = False
        for age in _AGES if suspects.any() else ():
            before = earlier[
                int(np.argmin([abs(fan.stamp - each.fan.stamp - age) for each in earlier]))
            ]
            moved, stayed = _compared(tracks["name"][suspects], before, now)
            stayed &= fan.stamp - before.fan.stamp > _RESTED
            tracks["moves"][suspects] = (tracks["moves"][suspects] | moved) & ~stayed
        earlier.append(now)
        self._tracks = tracks
        if not (tracks["moves"].any() or len(self.movers.ellipses)):
            return self.movers.ellipses
        free = sight(fan, tracks["place"][count:].copy(), 1.0) == FREE
        rates = np.append(_TRUST * tracks["moves"][:count], np.where(free, -_TRUST, -1.0))
        tracks["credit"] = np.minimum(tracks["credit"] + elapsed * rates, _HIDING) * tracks["moves"]
        tracks["moves"] &= tracks["credit"] > 0
        self.movers = _obstacles(tracks[tracks["moves"]], fan.stamp)
        # Those in view have left hits behind, from before they were known to move.
        seen = int(tracks["moves"][:count].sum())
        return np.vstack([self.movers.at(fan.stamp - age)[:seen] for age in (0.0, *_AGES)])


def _obstacles(tracks: NDArray, stamp: float) -> Obstacles:
    place, velocity = tracks["place"], tracks["velocity"]
    outlines = (tracks[name] for name in ("along", "across", "yaw"))
    return Obstacles(
        np.column_stack([place.real, place.imag, *outlines]),
        np.column_stack([velocity.real, velocity.imag]),
        stamp,
    )


@kernel
def _compared(names: Indices, before: _View, now: _View) -> tuple[Mask, Mask]:
    """Which of these tracks one scan shows where the other saw through, and which as they were."""
    moved, stayed = np.zeros((2, len(names)), np.bool_)
    for each in range(len(names)):
        come = sight(before.fan, now.fan.hits[now.names == names[each]], 1.0)
        gone = sight(now.fan, before.fan.hits[before.names == names[each]], 1.0)
        first, second = (come == FREE).sum(), (gone == FREE).sum()
        unchanged = (come == HIT).sum() >= _UNCHANGED * len(come)
        shown = (
            first + second >= _FEWEST and first / len(come) + second / max(len(gone), 1) > _TELLING
        )
        moved[each], stayed[each] = shown and not unchanged, unchanged and not shown
    return moved, stayed


@kernel
def _small_groups(fan: Fan, longest: float) -> tuple[Indices, Array, Array]:
    """Each beam's group or −1, the ellipses (G, 5) that hold those, and their centres' errors."""
    hits, spread = fan.hits, abs(fan.increment)
    labels, count = np.full(len(hits), -1, np.intp), 0
    ends, sizes = np.empty((len(hits), 2), np.complex128), np.zeros(len(hits), np.intp)
    errors = np.empty(len(hits))
    for beam in range(len(hits)):
        if math.isnan(hits[beam].real):
            continue
        label = count
        for other in range(max(count - _LOOKED_BACK, 0), count):
            apart, chord = hits[beam] - ends[other, 1], ends[other, 1] - ends[other, 0]
            narrow = chord.real**2 + chord.imag**2 < _LEG**2
            link = max(_LINK + _BEAMS * spread * fan.clear[beam], _STRIDE * narrow)
            label = other if apart.real**2 + apart.imag**2 < link**2 else label
        if label == count:
            ends[label, 0], count = hits[beam], count + 1
        labels[beam], ends[label, 1], sizes[label] = label, hits[beam], sizes[label] + 1
        errors[label] = _ERROR + (_ERROR_SHARE + spread / 2) * fan.clear[beam]
    ellipses = np.zeros((count, 5))
    for label in range(count):
        middle, chord = (ends[label, 0] + ends[label, 1]) / 2, ends[label, 1] - ends[label, 0]
        ellipses[label, 0], ellipses[label, 1] = middle.real, middle.imag
        ellipses[label, 4] = math.atan2(chord.imag, chord.real)
        ends[label, 0], ends[label, 1] = middle, chord.conjugate() / (abs(chord) + 1e-12)
    for beam in range(len(hits)):
        label = labels[beam]
        if label < 0:
            continue
        # The ellipse through the corners of their rectangle. Its far side is hidden, so it is at
        # least a third as deep as wide, and a small one is round.
        local = math.sqrt(2) * (hits[beam] - ends[label, 0]) * ends[label, 1]
        ellipses[label, 2] = max(ellipses[label, 2], abs(local.real), _LEG / 3)
        least = max(ellipses[label, 2] / 3, min(ellipses[label, 2], _STRIDE))
        ellipses[label, 3] = max(ellipses[label, 3], abs(local.imag), least)
    numbers, kept = np.full(count + 1, -1, np.intp), 0
    for label in range(count):
        if sizes[label] >= _FEWEST and math.sqrt(2) * ellipses[label, 2:4].max() < longest:
            numbers[label], ellipses[kept], errors[kept] = kept, ellipses[label], errors[label]
            kept += 1
    return numbers[labels], ellipses[:kept], errors[:kept]
