"""The route that the parameters describe, or a path does."""

import os
from pathlib import Path

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads.bounds import Bounds, widen_to_walls
from sampling_gpmpc_ros.navigation.roads.circuit import circuit
from sampling_gpmpc_ros.navigation.roads.fastest import fastest_line
from sampling_gpmpc_ros.navigation.roads.geometry import NoPathError, Road
from sampling_gpmpc_ros.navigation.roads.given_line import on_line
from sampling_gpmpc_ros.navigation.roads.legs import has_yaws, parts_by_cusps, parts_by_yaw
from sampling_gpmpc_ros.navigation.roads.map_file import read_map
from sampling_gpmpc_ros.navigation.roads.route import Leg, Route
from sampling_gpmpc_ros.navigation.roads.shifting import Spline
from sampling_gpmpc_ros.navigation.roads.track_file import Track, read_track
from sampling_gpmpc_ros.navigation.sensing.grids import Rim, values_at
from sampling_gpmpc_ros.navigation.vehicle import Vehicle
from sampling_gpmpc_ros.settings.road import CENTRE, CIRCUIT, FASTEST
from sampling_gpmpc_ros.settings.schema import Settings

_TURN = 1.5
"""Poses are taken as they are, unless their yaws turn this much more tightly than the vehicle."""


class RoadBuilder:
    """Makes routes within the walls of `map`, on the line of `line`. It reads the map once."""

    def __init__(self, settings: Settings) -> None:
        grid = read_map(Path(settings.map)) if settings.map else None
        self._walls = Rim(grid, grid.cells != 0, beyond=True) if grid else None
        self._fastest = settings.line == FASTEST

    def along(self, path: Array, body: Vehicle, is_goal: bool = False) -> Route:
        """The route along points (P, 2) or poses (P, 3). It raises what `Road` does."""
        if not len(path):
            raise NoPathError("is empty")
        points = path[:, 0] + 1j * path[:, 1]
        posed = path.shape[1] == 3 and (is_goal or body.spin or has_yaws(points, path[:, 2]))
        if posed and body.spin and np.abs(points - points[-1]).max() < body.arrival:
            lead = body.arrival * np.array([np.cos(path[-1, 2]), np.sin(path[-1, 2]), 0.0])
            path = np.array([path[-1] - lead, path[-1]])  # a goal that is only a heading
        closed = False if is_goal else None
        return self.build(Track(path[:, :2]), body, path[:, 2] if posed else None, closed)

    def build(
        self, track: Track, body: Vehicle, yaw: Array | None = None, closed: bool | None = None
    ) -> Route:
        """The route along `track`, whose points may each have a `yaw`."""
        whole = Road(track.points, body, track.widths, track.speeds, closed=closed)
        points, reverses = track.points @ np.array([1, 1j]), body.settings.max_reverse_speed > 0
        final = None if yaw is None else float(yaw[-1])
        parts = [] if yaw is None else parts_by_yaw(points, yaw, body.wheelbase)
        if body.spin and not reverses and any(part.gear < 0 for part in parts):
            parts = []  # it turns round instead
        rows, yaw = (np.arange(len(points)), yaw) if parts else (whole.kept, None)
        parts = parts or parts_by_cusps(points[rows], body.wheelbase, reverses)
        if len(parts) == 1 and (yaw is None or whole.closed):
            road = self._on_its_line(self._walled(whole, track, body), body)
            return Route([Leg(road, parts[0].gear)], body, None if whole.closed else final)
        if whole.closed and final is None:  # a path with cusps is driven once
            rows = np.append(rows, rows[0])
            parts = parts_by_cusps(points[rows], body.wheelbase, reverses)
        legs = [
            self._leg(track.rows(rows[own]), gear, None if yaw is None else yaw[own], body)
            for own, gear in parts
        ]
        return Route(legs, body, final)

    def centre(self, track: Track, body: Vehicle, closed: bool | None = None) -> Road:
        """The road of `track` about its smoothed centre line."""
        road = Road(track.points, body, track.widths, track.speeds, closed=closed)
        return self._walled(road, track, body)

    def _leg(self, track: Track, gear: int, yaw: Array | None, body: Vehicle) -> Leg:
        try:
            smooth = self.centre(track, body, closed=False)
        except NoPathError:  # too short to smooth
            smooth = None
        if smooth and (yaw is None or self._fastest):
            return Leg(self._on_its_line(smooth, body), gear)
        road = Road(track.points, body, track.widths, track.speeds, closed=False, exact=True)
        road.walls = self._walls
        if yaw is None:
            return Leg(road, gear)
        given = np.append(0, np.abs(np.diff(road.given)).cumsum())
        yaw = np.interp(road.spacing * road.near, given, np.unwrap(yaw[road.kept]))
        drivable = np.abs(np.diff(yaw)).max() < _TURN * body.max_curvature * road.spacing
        return Leg(smooth, gear) if smooth and not drivable else Leg(road, gear, yaw)

    def _walled(self, road: Road, track: Track, body: Vehicle) -> Road:
        road.walls = self._walls
        if self._walls and track.widths is not None:
            widen_to_walls(road, body)
        return road

    def _on_its_line(self, centre: Road, body: Vehicle) -> Road:
        if not self._fastest:
            return centre
        return fastest_line(Spline(centre.points, Bounds(centre, body), body), body).road


def configured_route(body: Vehicle) -> tuple[Route, Array]:
    """That of `track`, or of the generated circuit without one, and its points as given (P, 2)."""
    settings = body.settings
    builder = RoadBuilder(settings)
    generated = settings.track in ("", CIRCUIT)
    track = Track(circuit(settings.wheelbase)) if generated else read_track(Path(settings.track))
    line = _line_file(settings)
    if not settings.track:
        return Route([Leg(Road(track.points, body))], body), track.points
    try:
        route = (
            Route([Leg(builder.centre(track, body))], body) if line else builder.build(track, body)
        )
        for leg in route.legs:
            _check_free(leg.road.centre, settings)
    except InputError as error:
        raise InputError(f"{settings.track}: the track {error}") from None
    if line:
        try:
            closed = None if route.closed else False
            wanted = Road(line.points, body, speeds=line.speeds, closed=closed)
            route = Route([Leg(on_line(route.legs[0].road, wanted, body))], body)
        except InputError as error:
            raise InputError(f"{settings.line}: the line {error}") from None
    return route, track.points


def _check_free(road: Road, settings: Settings) -> None:
    if road.walls and not (free := values_at(road.walls.grid, road.points) == 0).all():
        point = road.points[free.argmin()]
        hint = "; are both in the same frame?" if free.mean() < 0.5 else ""
        raise InputError(
            f"leaves the free cells of {settings.map} at ({point.real:.2f}, {point.imag:.2f}){hint}"
        )


def _line_file(settings: Settings) -> Track | None:
    if settings.line in (CENTRE, FASTEST):
        return None
    if not settings.line or (settings.line.isalpha() and not os.path.exists(settings.line)):
        raise InputError(f"line: expected {CENTRE}, {FASTEST} or a file, got {settings.line!r}")
    if not settings.track:
        raise InputError("line: a line file needs a track to lie on; or give that file as track")
    return read_track(Path(settings.line))
