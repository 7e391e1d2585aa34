"""The room about a line: at each stage of a plan, and along the way."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.navigation.lines.keeper import Chosen
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook
from sampling_gpmpc_ros.navigation.locating import Place
from sampling_gpmpc_ros.navigation.picture.room import ALL, KNOWN, sideways_room
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch
from sampling_gpmpc_ros.navigation.stopping import stops_along
from sampling_gpmpc_ros.navigation.stops import Stop
from sampling_gpmpc_ros.navigation.vehicle import Shape
from sampling_gpmpc_ros.navigation.way import way_along, way_round

_MOST_ASKEW = 0.6  # a body that lies further across its line is measured as if at this angle [rad]
_FURTHEST = 4.0  # wheelbases of room that are looked for along the way, and twice that at a stage
_STRIDE = 4  # stations between two looks
_DRIFT_TIME = 0.05  # a gap is taken no faster than its spare width in this time [s]
_SWERVE_TIME = 0.12  # added beside a thing in the way, whose far side may yet narrow the gap [s]
_CRAWL = 1.8  # × √wheelbase: what any gap allows, 1 m/s for a 1:10 car and 3 m/s at full size


class Corridor(NamedTuple):
    """Where the vehicle may be at each of K = H + 1 stages, along the W stations of `way`.

    Right and left are those of the direction of travel.

    Attributes:
        gear: 1 forwards, −1 backwards, 0 on the spot. Stations are then a bumper's.
        stations: of the guess, (K,); `offsets` likewise, to the left.
        origin: of each stage's frame on the way, x + iy in the state's frame, (K,).
        heading: of that frame's first axis: within π of the guessed yaw, less π in reverse.
        lower: the least offset in it of the body's axis at its rear, middle and front, (K, 3).
        upper: the greatest.
        sides: the room for a slide to the right and to the left, (2, W).
        stops: what the vehicle must stay behind.
        cruise: the highest speed wanted [m/s].
        relaxed: why the bounds leave less than the margin; empty if they do not.
    """

    way: Stretch
    gear: int
    stations: Array
    offsets: Array
    origin: Points
    heading: Array
    lower: Array
    upper: Array
    sides: Array
    stops: list[Stop]
    cruise: float
    relaxed: str


def corridor_along(
    behind: Line,
    chosen: Chosen,
    look: Outlook,
    place: Place,
    states: Array,
    cruise: float,
    reach: float,
) -> Corridor:
    """About the first leg of the `chosen` line, up to `reach` ahead, for the guess `states`."""
    body, gear, last = look.body, look.now.gear, chosen.line.leg(0)[1]
    line = behind.then(chosen.line.part(0, last + 1))
    leg = line.part(line.leg(behind.size)[0])
    first, near = leg.size - last - 1, chosen.near[: last + 1]
    limits = np.minimum(place.speeds[np.append(np.zeros(first, np.intp), near)], 1e3)
    start, spacing = float(leg.distances[first]), float(look.guide.lengths.max())
    if gear:
        span, points = (start - 2 * body.length, start + reach), states[:, 0] + 1j * states[:, 1]
        way, stations = way_along(leg, limits, spacing, span, body)
        driven = np.append(0, np.abs(points[1:] - points[:-1]).cumsum())
        along, offsets = way.project(points, stations[first] + driven)
    else:
        way, stations, along = way_round(leg, first, states[:, 2], spacing, body)
        offsets = np.zeros(len(along))
    stations = stations[first:]
    heading, facing = way.at(along, way.heading), states[:, 2] - math.pi * (gear < 0)
    heading += math.tau * round((facing[0] - heading[0]) / math.tau)
    stops = stops_along(chosen, stations, float(along[0]), look, place.cut)

    # Beyond a stop, the room is that at the stop.
    within, end, margin = along, float(stations[-1]), body.settings.margin
    for stop in stops:
        moved = stop.speed * body.settings.period * np.arange(len(along))
        within, end = (
            np.minimum(within, stop.line - margin + moved),
            end if stop.speed else min(end, stop.line - margin),
        )
    within, (give, relaxed) = np.maximum(within, along[0]), _give(chosen, look, along - along[0])
    bounds = _stage_bounds(
        look, way.at(within, way.points), way.at(within, way.heading), facing - heading, give
    )
    apart = (leg.points[first:] - look.guide.points[near]) * np.exp(-1j * look.guide.yaw[near])
    way, sides = _with_room(
        way, float(stations[0]), end, np.interp(way.stations, stations, np.abs(apart.imag)), look
    )
    return Corridor(
        way,
        gear,
        along,
        offsets,
        way.at(along, way.points),
        heading,
        *bounds,
        sides,
        stops,
        cruise,
        relaxed,
    )


def _give(chosen: Chosen, look: Outlook, distances: Array) -> tuple[Array, str]:
    """How much of the margin the plan may use at these `distances` ahead, and what to say of it."""
    margin, verdict = look.body.settings.margin, chosen.verdict
    least = min(look.gap, float(verdict.gaps[0, : verdict.closed].min(initial=np.inf)))
    if least >= margin and look.gap >= margin + look.body.play / 2:
        return np.zeros(len(distances)), ""
    give = margin - np.maximum(look.at(distances, look.needs), least / 2)
    return give, "moving out of the margin" if least < margin else ""


def _stage_bounds(
    look: Outlook, points: Points, heading: Array, askew: Array, give: Array
) -> tuple[Array, Array]:
    """`Corridor.lower` and `upper` about `points`, for a body turned `askew` from `heading`.

    Within them the outline touches nothing: neither its corners, nor its flanks in between. They
    are wider by `give` (K,).
    """
    body, gear, margin = look.body, look.now.sense, look.body.settings.margin
    askew, times = (
        askew.clip(-_MOST_ASKEW, _MOST_ASKEW),
        body.settings.period * np.arange(len(points), dtype=float),
    )
    facing = np.exp(1j * (heading + askew))
    halves = (
        _room(look, body.shape, points, facing, times, 2 * _FURTHEST)[:, ALL]
        + (margin + give)[:, None, None]
    )
    room = np.stack([halves[..., 0], halves.min(axis=2), halves[..., 1]], axis=-1)[..., ::gear]
    axis = gear * body.levers * np.sin(askew)[:, None]
    return axis - room[:, 0], axis + room[:, 1]


def _with_room(
    way: Stretch, start: float, end: float, aside: Array, look: Outlook
) -> tuple[Stretch, Array]:
    """`way`, slower through narrow gaps, and `Corridor.sides`. It is driven from `start` to `end`.

    It lies `aside` (W,) of the guide.
    """
    if not look.now.gear:
        return way, np.zeros((2, len(way.stations)))
    body, first = look.body, max(int((start - way.stations[0]) / way.spacing), 0)
    last = max(int(np.searchsorted(way.stations, end, "right")), first + 1)
    index = np.append(np.arange(first, last - 1, _STRIDE), min(last, len(way.stations)) - 1)
    stations, bends = (
        way.stations[index],
        way.curvature[index].clip(-body.max_curvature, body.max_curvature),
    )
    facing = way.tangents[index] * np.exp(-1j * look.now.gear * np.arcsin(body.pivot * bends))
    section = body.shape._replace(middle=0.0, half_length=_STRIDE * way.spacing / 2)
    room = _room(
        look, section, way.points[index], facing, look.at(stations - start, look.times), _FURTHEST
    ).min(axis=3)
    sides = np.array([np.interp(way.stations, stations, each) for each in room[:, ALL].T])
    narrowed = (room[:, KNOWN] - room[:, ALL]).max(axis=1) > body.clearance
    if not narrowed.any():
        return way, sides
    time = _DRIFT_TIME + _SWERVE_TIME * np.minimum(aside[index] / body.half_width, 1)
    safe = np.maximum(room[:, ALL].sum(axis=1) / time, _CRAWL * math.sqrt(body.wheelbase))
    # Slow by the distance at which it could still wait, it has time to see the whole gap.
    before = math.ceil(body.standoff / (2 * _STRIDE * way.spacing))
    early = minimum_filter1d(
        np.where(narrowed, safe, 1e3), 2 * before + 1, mode="nearest", origin=-before
    )
    return dataclasses.replace(
        way, speed=np.minimum(way.speed, np.interp(way.stations, stations, early))
    ), sides


def _room(
    look: Outlook, shape: Shape, points: Points, facing: Points, times: Array, furthest: float
) -> Array:
    """Beyond the margin, for poses that face the direction of travel."""
    body = look.body
    shape = shape._replace(
        middle=look.now.sense * shape.middle, radius=shape.radius + body.settings.margin
    )
    return sideways_room(
        look.picture.things,
        look.picture.all_movers,
        shape,
        points,
        facing,
        times,
        furthest * body.wheelbase,
    )
