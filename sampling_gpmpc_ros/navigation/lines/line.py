"""A line: poses in the plane, a short step apart, each driven or turned to."""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Points
from sampling_gpmpc_ros.compiled import kernel

_LOYALTY = 0.05
"""What each metre of leaping along the guide adds to the distance from it, in a match."""
_STEEPEST = 1.2
"""The largest angle to the guide that a line which is led back to it starts with [rad]."""


class Line(NamedTuple):
    """N poses of a `Vehicle`.

    Attributes:
        yaw: without jumps.
        gears: of the step that leads to each: 1 forwards, −1 backwards, 0 on the spot.
        lengths: what that step should measure [m]; on the spot, at the radius `Vehicle.spin`.
    """

    points: Points
    yaw: Array
    gears: Array
    lengths: Array

    @classmethod
    def through(cls, points: Points, yaw: Array, gears: Array, spin: float = 0.0) -> "Line":
        """With the lengths that the steps have."""
        lengths = np.maximum(np.abs(points[1:] - points[:-1]), 1e-9)
        if spin:
            lengths += spin * np.abs(yaw[1:] - yaw[:-1]) * (gears[1:] == 0)
        return cls(points, yaw, gears.astype(np.float64), np.concatenate([lengths[:1], lengths]))

    @classmethod
    def turning(cls, point: complex, yaw: float, to: float, spacing: float, spin: float) -> "Line":
        """On the spot, the shorter way round, in steps of at most `spacing`."""
        turn = math.remainder(to - yaw, math.tau)
        yaws = yaw + np.linspace(0, turn, max(math.ceil(spin * abs(turn) / spacing), 2) + 1)
        return cls.through(np.full(len(yaws), point), yaws, np.zeros(len(yaws)), spin)

    @property
    def size(self) -> int:
        """N."""
        return len(self.points)

    @property
    def distances(self) -> Array:
        """From the first pose, (N,)."""
        return self.lengths.cumsum() - self.lengths[0]

    def part(self, start: int, end: int | None = None) -> "Line":
        """The poses from `start` to before `end`."""
        own = slice(start, end)
        return Line(self.points[own], self.yaw[own], self.gears[own], self.lengths[own])

    def then(self, other: "Line") -> "Line":
        """This, and `other` after it."""
        if not (self.size and other.size):
            return self if self.size else other
        yaw = other.yaw + math.tau * round((self.yaw[-1] - other.yaw[0]) / math.tau)
        pairs = zip(self, other._replace(yaw=yaw), strict=True)
        return Line._make(np.concatenate(pair) for pair in pairs)

    def leg(self, index: int) -> tuple[int, int]:
        """The first and the last pose between which the step from `index` on has its gear."""
        return _leg(self.gears, int(index))

    def steps(self, pivot: float) -> tuple[Array, Array, Array]:
        """Each step's length and curvature at the `pivot`, and the angle that it slips by."""
        return _steps(self, float(pivot))

    def matched(self, guide: "Line", scale: float, hint: int = 0) -> Indices:
        """For each pose in turn, the index of the most alike of `guide`, from near `hint` on.

        Facing the other way counts as 2 `scale` metres, and the other gear as half of one.
        """
        return _matched(self, guide, float(scale), int(hint))

    def led_back(self, guide: "Line", index: int, pivot: float, length: float) -> "Line":
        """This, and then `guide` after `index`. The difference between them fades over `length`."""
        if index >= guide.size - 1:
            return self
        rest = guide.part(index)
        facing, askew = np.exp(1j * rest.yaw), math.remainder(self.yaw[-1] - rest.yaw[0], math.tau)
        pivots = rest.points - pivot * facing
        apart = (self.points[-1] - pivot * np.exp(1j * self.yaw[-1]) - pivots[0]) / facing[0]
        slope = rest.gears[1] * math.tan(min(max(askew, -_STEEPEST), _STEEPEST))
        rise, along = apart.imag + slope * length, rest.distances / length
        fading = np.exp(-along)
        yaw = rest.yaw + rest.gears * np.arctan((slope - rise * along / length) * fading)
        points = pivots + facing * (apart + 1j * rise * along) * fading + pivot * np.exp(1j * yaw)
        if not rest.gears.all():  # on the spot, only the difference in yaw can fade
            rolled = np.maximum.accumulate(np.arange(rest.size) * (rest.gears != 0))
            points, yaw = points[rolled], yaw + (rolled == 0) * askew * (1 - along / along[-1])
        line = Line.through(points, yaw, rest.gears)
        lengths = np.where(rest.gears == 0, rest.lengths, line.lengths)
        return self.then(line._replace(lengths=lengths).part(1))


@kernel
def _leg(gears: Array, index: int) -> tuple[int, int]:
    first, last = max(min(index, len(gears) - 2), 0), min(index + 1, len(gears) - 1)
    while first and gears[first] == gears[first + 1]:
        first -= 1
    while last < len(gears) - 1 and gears[last + 1] == gears[last]:
        last += 1
    return first, last


@kernel
def _steps(line: Line, pivot: float) -> tuple[Array, Array, Array]:
    along, curvature, slip = np.empty((3, len(line.points) - 1))
    for i in range(len(along)):
        turn, length = line.yaw[i + 1] - line.yaw[i], line.lengths[i + 1]
        yaw = line.yaw[i] + turn / 2
        step = (line.points[i + 1] - line.points[i]) * complex(math.cos(yaw), -math.sin(yaw))
        along[i] = line.gears[i + 1] * step.real
        if line.gears[i + 1]:
            curvature[i] = turn / max(along[i], 0.3 * length)
            slip[i] = math.hypot(step.imag - pivot * turn, min(along[i], 0.0)) / length
        else:
            curvature[i], slip[i] = 0.0, abs(step) / (length + 1e-3)
    return along, curvature, slip


@kernel
def _matched(line: Line, guide: Line, scale: float, hint: int) -> Indices:
    found, stride = np.empty(len(line.points), np.intp), guide.lengths.max()
    for i in range(len(found)):
        gear = line.gears[min(max(i, 1), len(found) - 1)]
        hint = min(max(hint, 0), len(guide.points) - 1)
        least, j, found[i] = np.inf, -1, hint
        while j < len(guide.points):
            at = hint if j < 0 else j
            apart = line.points[i] - guide.points[at]
            misfit = math.sqrt(apart.real**2 + apart.imag**2) + _LOYALTY * stride * abs(at - hint)
            j += 1
            if misfit < least:
                misfit += scale * (1 - math.cos(line.yaw[i] - guide.yaw[at]))
                misfit += scale / 2 * (gear != guide.gears[at])
                if misfit < least:
                    least, found[i] = misfit, at
            elif misfit < np.inf:
                j += int((misfit - least) / ((1 + _LOYALTY) * stride))
        hint = found[i] + 1
    return found
