"""Scores a simulated car against the road as it was given, with none of the controller's logic."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.loop.sensing import Grid
from sampling_gpmpc_ros.navigation.roads.geometry import Road
from sampling_gpmpc_ros.navigation.sensing.grids import in_cells
from sampling_gpmpc_ros.vehicles.chassis import Chassis

_DIRECTIONS = np.exp(2j * np.pi * np.arange(180) / 180)
_LEAP = 8.0  # offsets; the nearest point leaps this far as the car cuts a corner of 150°


class Judge:
    """Follows the car along the unsmoothed polyline. Give it the states of one run in order.

    Attributes:
        length: of the polyline, round to its start if it is closed [m].
        travelled: the progress since the first state [m].
        station: the latest distance along the polyline [m].
    """

    def __init__(self, road: Road, body: Chassis) -> None:
        road = road.centre
        self._road, self._body = road, body
        self._corners, self._widths = road.given, road.given_widths
        if road.closed:
            self._corners = np.append(road.given, road.given[0])
            self._widths = np.vstack([road.given_widths, road.given_widths[0]])
        self._along = np.concatenate([[0.0], np.abs(np.diff(self._corners)).cumsum()])
        self.length = float(self._along[-1])
        sides = np.linspace(body.levers[0], body.levers[2], 5)[
            :, None
        ] + body.half_width * np.array([1j, -1j])
        self._outline = np.append(0, sides)
        self._position: complex | None = None
        self.station = self.travelled = self._offset = 0.0

    def place(self, state: Array) -> tuple[float, float]:
        """The car's offset from the centre line, and its body's distance inside the edges [m]."""
        position, first = complex(state[0], state[1]), self._position is None
        if self._position is None:
            found = self._road.locate(position, state[2], self._body.wheelbase)
            self.station = found * self.length / self._road.length
            moved = abs(self.length - self._road.length)
        else:
            moved = abs(position - self._position)
        self._position = position
        outline = position + self._outline * np.exp(1j * state[2])
        reach = moved + 1.5 * self._body.length + _LEAP * abs(self._offset)
        stations, offsets, widths = self._nearest(outline, reach)
        self.travelled += 0.0 if first else stations[0] - self.station
        self.station, self._offset = float(stations[0]), float(offsets[0])
        inside = np.minimum(widths[:, 0] + offsets, widths[:, 1] - offsets)
        rim = self._road.walls
        walls = wall_distance(state, rim.grid, self._body) if rim else np.inf
        return self._offset, min(float(inside.min()), walls)

    def _nearest(self, points: Points, reach: float) -> tuple[Array, Array, Array]:
        """Station, signed distance and widths at the nearest segment within `reach` of the car."""
        count = len(self._along) - 1
        laps, rest = np.divmod([self.station - reach, self.station + reach], self.length)
        ends = np.searchsorted(self._along, rest, side="right") - 1 + laps.astype(int) * count
        if not self._road.closed:
            ends = np.clip(ends, 0, count - 1)
        lap, index = np.divmod(np.arange(ends[0], ends[1] + 1), count)
        segments = self._corners[index + 1] - self._corners[index]
        local = (points[:, None] - self._corners[index]) / segments
        endless = not self._road.closed
        lowest = np.where(endless & (index == 0), -np.inf, 0)
        share = np.clip(local.real, lowest, np.where(endless & (index == count - 1), np.inf, 1))
        distance = np.abs((local - share) * segments)
        stations = lap * self.length + self._along[index] + share * np.abs(segments)
        best = (distance + 1e-6 * np.abs(stations - self.station)).argmin(axis=1)
        chosen = np.arange(len(points)), best
        blend = np.clip(share[chosen], 0, 1)[:, None]
        widths = (1 - blend) * self._widths[index[best]] + blend * self._widths[index[best] + 1]
        return stations[chosen], np.copysign(distance[chosen], local.imag[chosen]), widths


def wall_distance(state: Array, grid: Grid, body: Chassis) -> float:
    """From the car's rectangle to the nearest cell that is not free, up to the car's length.

    It is the widest gap along a side of either, so never too large, and negative on overlap.
    """
    facing = np.exp(1j * state[2])
    middle = in_cells(grid, np.array([complex(state[0], state[1]) + body.levers[1] * facing]))[0]
    facing *= np.exp(-1j * grid.origin[2])
    reach = math.ceil((1.5 * body.length + body.half_width) / grid.resolution)
    rows, columns = (np.arange(-reach, reach + 1) + int(at) for at in (middle.imag, middle.real))
    cells = grid.cells[np.ix_(rows % grid.cells.shape[0], columns % grid.cells.shape[1])] != 0
    cells[(rows < 0) | (rows >= grid.cells.shape[0])] = True
    cells[:, (columns < 0) | (columns >= grid.cells.shape[1])] = True
    row, column = np.nonzero(cells)
    centres = (columns[column] + 0.5 + 1j * (rows[row] + 0.5) - middle) * grid.resolution
    axes = np.array([1, 1j, facing, 1j * facing])
    own = axes / facing
    shadows = _shadows(own, body)
    shadows += grid.resolution / 2 * (np.abs(axes.real) + np.abs(axes.imag))
    gaps = np.abs((centres[:, None] / axes).real) - shadows
    return float(gaps.max(axis=1).min(initial=body.length))


def obstacle_distance(state: Array, ellipses: Array, body: Chassis) -> float:
    """From the car's rectangle to the nearest of `ellipses` (M, 5); negative where they overlap.

    It is the widest gap between their shadows on any of many axes, so never too large.
    """
    facing = np.exp(1j * state[2])
    centres = (ellipses[:, 0] + 1j * ellipses[:, 1] - complex(state[0], state[1])) / facing
    centres = centres[:, None] - body.levers[1]
    turns = np.exp(1j * ellipses[:, 4:]) / facing
    axes = np.hstack([np.tile(_DIRECTIONS, (len(ellipses), 1)), turns * np.array([1, 1j, -1, -1j])])
    own = axes / turns
    gaps = (
        (centres / axes).real
        - np.hypot(ellipses[:, 2:3] * own.real, ellipses[:, 3:4] * own.imag)
        - _shadows(axes, body)
    )
    return float(gaps.max(axis=1).min())


def _shadows(axes: Points, body: Chassis) -> Array:
    """Half of the outline's, on these `axes` of its own frame."""
    _, half_length, half_width, radius = body.shape
    return half_length * np.abs(axes.real) + half_width * np.abs(axes.imag) + radius
