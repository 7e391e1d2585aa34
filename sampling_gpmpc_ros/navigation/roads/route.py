"""A path's legs as one run of poses, with the edges about them."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Points
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.roads.edges import Sections
from sampling_gpmpc_ros.navigation.roads.geometry import Road, best_fit, widest
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_SMALLEST_TURN = 0.02  # [rad]


class Leg(NamedTuple):
    """A `road` that is driven forwards (`gear` 1) or backwards (−1), perhaps with a `yaw`."""

    road: Road
    gear: int = 1
    yaw: Array | None = None


class Route:
    """Its N poses are addressed by index. That of a loop counts on over the laps.

    Attributes:
        start: the index of the path's first point. Before it, an open route leads straight in.
        last: the index of its last point; infinite on a loop.
        final_yaw: the heading to end on, if the path gives one.
    """

    def __init__(self, legs: Sequence[Leg], body: Vehicle, final_yaw: float | None = None) -> None:
        self.legs, self.final_yaw, first = legs, final_yaw, legs[0].road
        self.closed, self.spacing = first.closed, first.spacing
        self._manoeuvre = 2 * body.length + 3 / body.max_curvature
        self.widest = max(widest(leg.road.centre, body) for leg in legs)
        self.start = 0 if self.closed else math.ceil((self.widest + 2 * body.length) / self.spacing)
        columns = [_columns(leg, index, body) for index, leg in enumerate(legs)]
        table, self._spin = columns[0], body.spin
        for each in columns[1:]:
            table = np.hstack([self._turned(table, float(np.angle(each[1, 0]))), each[:, 1:]])
        if final_yaw is not None:
            table = self._turned(table, final_yaw)
        lead_in = np.repeat(table[:, :1], self.start, axis=1)
        lead_in[0] -= self.spacing * np.arange(self.start, 0, -1) * first.tangents[0]
        table = np.hstack([lead_in, table])
        self.points, self._facing = table[0].copy(), table[1].copy()
        gears, self._speed, self._stations = table[2:5].real.copy()
        # With the step that closes a loop before the first pose.
        ring = np.arange(-1 if self.closed else 0, len(gears))
        line = Line.through(
            self.points[ring], np.unwrap(np.angle(table[1, ring])), gears[ring], self._spin
        )
        self._line, self._turn = line.part(int(self.closed)), line.yaw[-1] - line.yaw[0]
        self._leg = table[5].real.astype(np.intp)
        self.last = math.inf if self.closed else len(self.points) - 1

    def poses(self, first: int, last: int) -> tuple[Line, Array]:
        """Those from one index to another, and the speed limit at each."""
        laps, index = np.divmod(np.arange(first, last + 1), len(self.points))
        line = Line._make(each[index] for each in self._line)
        return line._replace(yaw=line.yaw + laps * self._turn), self._speed[index]

    def place(self, index: int) -> tuple[Road, float]:
        """The centre of the leg that leads to `index`, and the station on it."""
        laps, index = divmod(index, len(self.points))
        centre = self.legs[self._leg[index]].road.centre
        before = max(self.start - index, 0) * self.spacing
        return centre, float(self._stations[index] + laps * centre.length - before)

    def end_of_leg(self, index: int) -> float:
        """The last index of the leg that leads on from `index`."""
        if index >= self.last or self.closed:
            return self.last
        return int(np.searchsorted(self._leg, self._leg[index + 1], side="right")) - 1

    def locate(self, point: complex, yaw: float, scale: float, hint: int) -> int:
        """See `best_fit`."""
        return best_fit(self.points, self._facing, (point, yaw), scale, hint, self.closed)

    def sections(self, first: int, last: int, more: tuple[float, float]) -> Sections:
        """Of each leg between two indices, and as far beyond as a manoeuvre may need."""
        if not self.closed:
            first, last = max(first, 0), min(last, len(self.points) - 1)
        changes: Sequence[int] | Indices = (
            [] if self.closed else first + np.flatnonzero(np.diff(self._leg[first : last + 1]))
        )
        stretches = []
        for start, end in pairwise([first - 1, *changes, last]):
            (centre, begin), (_, finish) = self.place(int(start) + 1), self.place(int(end))
            stretches.append(centre.stretch(begin - self._manoeuvre, finish + self._manoeuvre))
        return Sections.of(stretches, more)

    def _turned(self, table: Points, yaw: float) -> Points:
        """`table`, and then on the spot to `yaw`, if the vehicle can and needs to."""
        turn = Line.turning(0j, float(np.angle(table[1, -1])), yaw, self.spacing, self._spin)
        if not self._spin or abs(turn.yaw[-1] - turn.yaw[0]) < _SMALLEST_TURN:
            return table
        more = np.repeat(table[:, -1:], turn.size - 1, axis=1)
        more[1], more[2] = np.exp(1j * turn.yaw[1:]), 0.0
        return np.hstack([table, more])


def _columns(leg: Leg, index: int, body: Vehicle) -> Points:
    """Each station's point, facing, gear, speed, station on the centre line, and leg: (6, N)."""
    road, ones = leg.road, np.ones(len(leg.road.points))
    if leg.yaw is None:
        slip = _slip(leg.gear * road.curvature[:: leg.gear], road, body)[:: leg.gear]
        facing = leg.gear * road.tangents * np.exp(-1j * slip)
    else:
        facing = np.exp(1j * leg.yaw)
    stations = road.near * road.centre.spacing
    return np.array([road.points, facing, leg.gear * ones, road.speed, stations, index * ones])


def _slip(curvature: Array, road: Road, body: Vehicle) -> Array:
    """The angle from the body to the way of its point, as the pivot trails behind that point."""
    if not body.pivot:
        return np.zeros(len(curvature))
    kept, laps = math.exp(-road.spacing / body.pivot), 1 + road.closed
    steady = np.tile(body.pivot * curvature.clip(-body.max_curvature, body.max_curvature), laps)
    means = np.append(steady[0], (steady[1:] + steady[:-1]) / 2).tolist()
    lagged = list(accumulate(means, lambda slip, mean: mean + kept * (slip - mean)))
    return np.arcsin(lagged[-len(curvature) :])
