"""One sweep of a laser in the state's frame: what it hit, and how far it saw."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.compiled import cos_sin, elementary, kernel
from sampling_gpmpc_ros.loop.sensing import Scan
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

HIDDEN, HIT, FREE = -1, 0, 1

_RANGE_ERROR, _RANGE_ERROR_SHARE = 0.05, 0.01  # ranges this alike are one surface [m], [m/m]
_LEAST_SKIN = 0.01  # round the body, for the noise of hits on it [m]
_POSES = 5  # between which the laser's is interpolated during a sweep
_MOST_BEAMS = 24  # to each side, that must have passed a point


class Fan(NamedTuple):
    """B beams. Each has its own origin, if the laser moved while it swept.

    Attributes:
        origins: (B,) or (1,); `axes` likewise, the direction of the first beam at that moment.
        clear: how far each is [m]: NaN without an echo, and 0 where the body is in its way.
        hits: NaN where there is none.
    """

    origins: Points
    axes: Points
    clear: Array
    hits: Points
    increment: float
    nearest: float
    stamp: float


def fan_of(scan: Scan, pose_at: Callable[[float], Frame], body: Vehicle) -> Fan:
    """For a vehicle whose pose is `pose_at` a time."""
    count = len(scan.ranges)
    moments = np.linspace(0, count - 1, _POSES if scan.time_increment else 1)
    poses = [pose_at(scan.stamp + beam * scan.time_increment) for beam in moments.tolist()]
    origins, axes = np.array([(pose.origin, pose.axis) for pose in poses]).T.copy()
    if scan.time_increment:
        origins, axes = (np.interp(np.arange(count), moments, each) for each in (origins, axes))
        axes /= np.abs(axes)
    mount, skin = Frame.at(scan.mount), max(body.settings.margin / 2, _LEAST_SKIN)
    outline = (body.lead - body.rear - skin, body.lead + body.front + skin, body.half_width + skin)
    beams = (scan.angle_min + mount.yaw, scan.angle_increment, scan.range_min, scan.range_max)
    clear, hits = _returns(scan.ranges, beams, mount.origin, outline)
    laser = (origins + mount.origin * axes, axes * np.exp(1j * beams[0]))
    return Fan(
        *laser, clear, origins + hits * axes, scan.angle_increment, scan.range_min, scan.stamp
    )


@elementary
def range_error(distance: float) -> float:
    """Within which two ranges show one surface [m]."""
    return _RANGE_ERROR + _RANGE_ERROR_SHARE * distance


@kernel
def beam_to(fan: Fan, point: complex) -> tuple[float, float]:
    """The index, with a fraction, of the beam that points there, and the distance along it."""
    at, position, distance = len(fan.origins) // 2, 0.0, 0.0
    for _ in range(3 if len(fan.origins) > 1 else 1):
        local = (point - fan.origins[at]) * fan.axes[at].conjugate()
        distance, position = (
            math.sqrt(local.real**2 + local.imag**2),
            math.atan2(local.imag, local.real) / fan.increment,
        )
        position += math.tau / abs(fan.increment) if position < -0.5 else 0.0
        at = min(int(position + 0.5), len(fan.origins) - 1)
    return position, distance


@kernel
def sight(fan: Fan, points: Points, doubt: float) -> np.ndarray:
    """Whether each point was `HIDDEN`, `HIT`, or `FREE` for `doubt` range errors around."""
    found = np.full(len(points), HIDDEN, np.int8)
    for each in range(len(points)):
        if math.isnan(points[each].real):
            continue
        position, distance = beam_to(fan, points[each])
        beam, error = int(position + 0.5), range_error(distance)
        if beam >= len(fan.clear) or distance < fan.nearest:
            continue
        free = fan.clear[beam] > distance + doubt * error
        if abs(fan.clear[beam] - distance) <= error:
            found[each] = HIT
        width = (
            min(math.ceil(doubt * error / (distance * abs(fan.increment) + 1e-9)), _MOST_BEAMS)
            if free
            else -1
        )
        for other in range(max(beam - width, 0), min(beam + width + 1, len(fan.clear))):
            free = free and not fan.clear[other] <= distance + doubt * error
        found[each] = FREE if free else found[each]
    return found


@kernel
def _returns(
    ranges: Array,
    beams: tuple[float, float, float, float],
    mount: complex,
    outline: tuple[float, float, float],
) -> tuple[Array, Points]:
    """How far each beam is clear, and its hit in the vehicle's frame; see `Fan`."""
    first, increment, nearest, furthest = beams
    rear, front, side = outline
    clear = np.full(len(ranges), np.nan)
    hits = np.full(len(ranges), complex(np.nan, np.nan))
    for beam in range(len(ranges)):
        distance = nearest if ranges[beam] == -np.inf else ranges[beam]
        if distance >= furthest:
            clear[beam] = furthest
        elif distance >= nearest and distance > 0:
            cos, sin = cos_sin((first + beam * increment) / math.tau)
            hit = mount + distance * complex(cos, sin)
            clear[beam] = 0.0
            if not (rear <= hit.real <= front and abs(hit.imag) <= side):
                clear[beam], hits[beam] = distance, hit
    return clear, hits
