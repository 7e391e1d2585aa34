"""A road: a smooth centre line with a width to each side, addressed by distance along it."""

import copy
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sampling_gpmpc_ros.arrays import Array, Indices, Points, checked
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads import smoothing
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

if TYPE_CHECKING:
    from sampling_gpmpc_ros.navigation.sensing.grids import Rim

MAX_COORDINATE = 1e9
_STATIONS_PER_WHEELBASE = 6
_SLOWEST = 0.1  # wheelbases a second: a lower limit, as at a recorded standstill, strands the car
_NEWTON_STEPS = 3
_WIDEST = 40  # of the vehicle's widths to each side, beyond which no way is looked for


class NoPathError(InputError):
    """The points give no direction to drive in."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """W consecutive stations of a road. Points and unit tangents are complex, x + iy.

    Attributes:
        stations: distance along the road [m], (W,).
        heading: the tangent's angle, without jumps.
        right: distance to the right edge, positive; `left` likewise.
        speed: the most that a file allows there [m/s]; infinite without one.
    """

    stations: Array
    points: Points
    tangents: Points
    heading: Array
    curvature: Array
    right: Array
    left: Array
    speed: Array
    spacing: float

    def at(self, stations: ArrayLike, values: NDArray) -> NDArray:
        """`values` (W,), interpolated at `stations`."""
        return np.interp(np.asarray(stations), self.stations, values)

    def placed(self, origin: complex, yaw: float) -> "Stretch":
        """In a frame in which its own has this `origin` and `yaw`."""
        axis = complex(math.cos(yaw), math.sin(yaw))
        points, tangents = origin + axis * self.points, axis * self.tangents
        return replace(self, points=points, tangents=tangents, heading=self.heading + yaw)

    def project(self, points: Points, near: Array) -> tuple[Array, Array]:
        """Station and offset (left is positive) of `points`, by Newton's method from `near`.

        The search is local, so it never leaps to the other leg of a hairpin or a crossing.
        """
        points, near = np.broadcast_arrays(points, near)
        stations, offsets = _projected(
            np.array(points, np.complex128).ravel(),
            np.array(near, np.float64).ravel(),
            np.ascontiguousarray(self.points),
            np.ascontiguousarray(self.heading),
            np.ascontiguousarray(self.curvature),
            float(self.stations[0]),
            float(self.spacing),
        )
        return stations.reshape(near.shape), offsets.reshape(near.shape)


@kernel
def _projected(
    points: Points,
    near: Array,
    line: Points,
    heading: Array,
    curvature: Array,
    first: float,
    spacing: float,
) -> tuple[Array, Array]:
    offsets, last = np.empty(len(points)), len(line) - 1
    for k in range(len(points)):
        for _ in range(_NEWTON_STEPS):
            place = (near[k] - first) / spacing
            place = min(place, last) if place > 0 else 0.0  # NaN must not become an index
            i = int(place)
            j, share = min(i + 1, last), place - i
            angle = heading[i] + share * (heading[j] - heading[i])
            local = points[k] - line[i] - share * (line[j] - line[i])
            local *= complex(math.cos(angle), -math.sin(angle))
            bend = curvature[i] + share * (curvature[j] - curvature[i])
            near[k] += local.real / max(1 - bend * local.imag, 0.5)
            offsets[k] = local.imag
    return near, offsets


class Road:
    """The road along `points` (P, 2), for the car `body`.

    Args:
        widths: to the right and to the left of each point, (P, 2). By default half of `road_width`.
        speeds: the most at each point, (P,). By default there is no limit.
        closed: whether it is a loop. By default `path_shape` decides.
        exact: whether the points are free of noise, so that they need no smoothing.

    Attributes:
        points: the stations of the line to follow, complex, (N,). `tangents`, `curvature` and
            `speed` are as in a `Stretch`; `right` and `left` too, but only on a centre line.
        centre: this road about its centre line; itself, unless it follows another line.
        near: the index of the centre line's station beside each one. On a loop it counts on.
        walls: those of the map that bounds it, if any.
        given: the distinct points as given, complex, (P,), and `given_widths` (P, 2), the
            most that the road may reach to each side of them.
        kept: the indices of those among all that were given.
        length: of the smoothed line; of one lap if `closed`.
    """

    def __init__(
        self,
        points: ArrayLike,
        body: Vehicle,
        widths: ArrayLike | None = None,
        speeds: Array | None = None,
        *,
        closed: bool | None = None,
        exact: bool = False,
    ) -> None:
        settings = body.settings
        if np.size(points) == 0:
            raise NoPathError("is empty")
        xy = checked("points", points, (None, 2))
        if np.abs(xy).max() > MAX_COORDINATE:
            raise InputError(f"has a coordinate above {MAX_COORDINATE:g} m")
        if widths is None:
            widths = np.full(xy.shape, settings.road_width / 2)
        given = xy[:, 0] + 1j * xy[:, 1]
        spacing = body.wheelbase / _STATIONS_PER_WHEELBASE
        kept = smoothing.distinct(given, spacing / (100 if exact else 2))
        if len(kept) < 2:
            raise NoPathError("has only one distinct point")
        if closed is None and settings.path_shape == "auto":
            closed = smoothing.is_loop(given[kept], spacing)
        self.closed = settings.path_shape == "closed" if closed is None else closed
        if self.closed and abs(given[kept[-1]] - given[0]) < spacing:
            kept = kept[:-1]
        if self.closed and len(kept) < 3:
            raise InputError("has fewer than three distinct points, but path_shape is closed")
        self.kept, self.given = kept, given[kept]
        self.given_widths = checked("widths", widths, xy.shape)[kept]

        typical = float(np.median(np.abs(np.diff(self.given))))
        # Any narrower, and each corner between two given points ripples the steering and speed.
        width = min(max(0.55 * typical, 0.6 * body.wheelbase), 1.5 * body.wheelbase)
        line = np.vstack([self.given - given[0], self.given - given[0], self.given_widths.T])
        if speeds is not None:
            squares = np.maximum(speeds[kept], _SLOWEST * body.wheelbase) ** 2
            line = np.vstack([line, squares])  # linear in distance at even acceleration
        if exact:
            line, self.spacing = smoothing.splined(line, spacing)
        else:
            line, self.spacing = smoothing.smoothed(line, spacing, width, self.closed)
        self.tangents, self.curvature = smoothing.directions(line[0], self.closed)
        shift = ((line[0] - line[1]) / self.tangents).imag
        self.points = line[0] + given[0]
        self.right, self.left = line[2].real + shift, line[3].real - shift
        self.length = self.spacing * (len(self.points) - (not self.closed))
        self.speed = np.full(len(shift), np.inf) if speeds is None else np.sqrt(line[4].real)
        self.centre: Road = self
        self.near: Indices = np.arange(len(shift))
        self.walls: Rim | None = None

    def following(self, points: Points, spacing: float, first: int, body: Vehicle) -> "Road":
        """This road about other evenly spaced `points` (N,), which begin near its index `first`."""
        road, across = copy.copy(self), 2 * widest(self, body) + body.length
        # Inside a right-angled corner, the two edges meet a width before and after it.
        window = min(int(1.5 * across / self.spacing), len(self.points) // 2) + 1
        road.near = _nearest_stations(points, first, window, self.points, self.closed)
        beside = road.near % len(self.points)
        road.points, road.spacing, road.speed = points, spacing, self.speed[beside]
        road.right, road.left = self.right[beside], self.left[beside]
        road.tangents, road.curvature = smoothing.directions(points, self.closed)
        road.length = spacing * (len(points) - (not self.closed))
        return road

    def stretch(self, start: float, end: float) -> Stretch:
        """The road from `start` to `end` [m]. A loop repeats; an open road runs on straight."""
        index = np.arange(math.floor(start / self.spacing), math.ceil(end / self.spacing) + 1)
        count = len(self.points)
        inside = index % count if self.closed else np.minimum(np.maximum(index, 0), count - 1)
        points, tangents = self.points[inside], self.tangents[inside]
        if not self.closed:
            points = points + (index - inside) * self.spacing * tangents
        turns = np.angle(tangents[1:] / tangents[:-1])
        heading = np.concatenate([np.angle(tangents[:1]), turns]).cumsum()
        sides = self.curvature[inside], self.right[inside], self.left[inside]
        stations = index.astype(np.float64) * self.spacing
        return Stretch(
            stations, points, tangents, heading, *sides, self.speed[inside], self.spacing
        )

    def locate(self, point: complex, yaw: float, scale: float) -> float:
        """The station of the `best_fit`."""
        return self.spacing * best_fit(
            self.points, self.tangents, (point, yaw), scale, 0, self.closed
        )


def widest(centre: Road, body: Vehicle) -> float:
    """As far as a way may lie to a side of this road's centre [m]."""
    return min(float(max(centre.right.max(), centre.left.max())), 2 * _WIDEST * body.half_width)


def best_fit(
    points: Points,
    facing: Points,
    pose: tuple[complex, float],
    scale: float,
    hint: int,
    closed: bool,
) -> int:
    """The index of the nearest to a `pose`, where facing the wrong way is 4 `scale` metres off.

    Among passes that fit about equally, as where a path runs over itself, that nearest `hint` wins.
    """
    agreement = (facing * complex(math.cos(pose[1]), -math.sin(pose[1]))).real
    misfit = np.abs(points - pose[0]) + 2 * scale * (1 - agreement)
    good = np.flatnonzero(misfit <= misfit.min() + 0.25 * scale)
    passes = np.split(good, np.flatnonzero(np.diff(good) > 1) + 1)
    found = np.array([each[misfit[each].argmin()] for each in passes])
    if closed:
        found += len(points) * np.rint((hint - found) / len(points)).astype(np.intp)
    return int(found[np.abs(found - hint).argmin()])


@kernel
def _nearest_stations(
    points: Points, first: int, window: int, centre: Points, closed: bool
) -> Indices:
    """For each point in turn, the nearest station within `window` of the last. Loops count on."""
    found = np.empty(len(points), np.intp)
    count, last = len(centre), first
    for i in range(len(points)):
        least = np.inf
        for j in range(last - window, last + window + 1):
            if closed or 0 <= j < count:
                gap = points[i] - centre[j % count]
                misfit = gap.real**2 + gap.imag**2
                if misfit < least:
                    least, found[i] = misfit, j
        last = found[i]
    return found
