"""The leg of a line that is being driven, addressed by the distance along it."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch
from sampling_gpmpc_ros.navigation.vehicle import Vehicle


def way_along(
    leg: Line, speeds: Array, spacing: float, span: tuple[float, float], body: Vehicle
) -> tuple[Stretch, Array]:
    """In the direction of travel, and the station of each pose. It has no widths.

    It covers the stations within `span`. Beyond the leg's ends, its bends fade out.
    """
    first, last = min(math.floor(span[0] / spacing), 0), math.ceil(span[1] / spacing)
    even = spacing * np.arange(first, last + 1, dtype=float)
    stations, points, tangents, rows = _resampled(leg, speeds, even, 2.0 * body.wheelbase)
    heading, bends, limits, none = rows
    return Stretch(even, points, tangents, heading, bends, none, none, limits, spacing), stations


@kernel
def _resampled(
    leg: Line, speeds: Array, even: Array, fade: float
) -> tuple[Array, Points, Points, Array]:
    """The poses' stations, and at the `even` ones: point, tangent, (heading, bend, limit, 0)."""
    count = len(leg.points)
    stations, chords, curvature = np.zeros(count), np.empty(count - 1), np.empty(count)
    for i in range(count - 1):
        step = leg.points[i + 1] - leg.points[i]
        stations[i + 1] = stations[i] + max(math.sqrt(step.real**2 + step.imag**2), 1e-9)
        chords[i] = math.atan2(step.imag, step.real)
        if i:
            chords[i] += math.tau * np.rint((chords[i - 1] - chords[i]) / math.tau)
            curvature[i] = 2 * (chords[i] - chords[i - 1]) / (stations[i + 1] - stations[i - 1])
    curvature[0] = curvature[1] if count > 2 else (leg.yaw[1] - leg.yaw[0]) / stations[1]
    curvature[-1] = curvature[-2]
    heading = np.empty(count)
    for i in range(count):
        j = min(i, count - 2)
        heading[i] = chords[j] + (i - j - 0.5) * curvature[i] * (stations[j + 1] - stations[j])

    points, tangents = np.empty((2, len(even)), np.complex128)
    rows, beyond, i = np.zeros((4, len(even))), np.empty(len(even)), 0
    for k in range(len(even)):
        within = min(max(even[k], 0.0), stations[-1])
        while i < count - 2 and stations[i + 1] < within:
            i += 1
        share, beyond[k] = (
            (within - stations[i]) / (stations[i + 1] - stations[i]),
            even[k] - within,
        )
        bend = curvature[i] + share * (curvature[i + 1] - curvature[i])
        fading = math.exp(-abs(beyond[k]) / fade) if beyond[k] else 1.0
        angle = heading[i] + share * (heading[i + 1] - heading[i])
        angle += bend * math.copysign(fade * (1 - fading), beyond[k])
        rows[0, k], rows[1, k] = angle, bend * fading
        rows[2, k] = speeds[i] + share * (speeds[i + 1] - speeds[i])
        points[k] = leg.points[i] + share * (leg.points[i + 1] - leg.points[i])
        tangents[k] = complex(math.cos(angle), math.sin(angle))
    moves = np.zeros(len(even), np.complex128)
    for k in range(1, len(even)):
        moves[k] = moves[k - 1]
        if beyond[k] != beyond[k - 1]:
            moves[k] += (beyond[k] - beyond[k - 1]) * np.exp(0.5j * (rows[0, k] + rows[0, k - 1]))
    return stations, points + moves - moves[np.abs(beyond).argmin()], tangents, rows


def way_round(
    leg: Line, at: int, yaw: Array, spacing: float, body: Vehicle
) -> tuple[Stretch, Array, Array]:
    """Of a turn on the spot, with the stations of its poses, and of each `yaw` near pose `at`."""
    sense = math.copysign(1.0, leg.yaw[-1] - leg.yaw[0])
    yaw = yaw + math.tau * round((leg.yaw[at] - yaw[0]) / math.tau)
    stations, along = (sense * body.spin * (each - leg.yaw[0]) for each in (leg.yaw, yaw))
    ends = np.array([min(along.min(), 0.0), max(along.max(), stations[-1])]) / spacing
    even = spacing * np.arange(math.floor(ends[0]) - 1, math.ceil(ends[1]) + 2, dtype=float)
    angles, none = leg.yaw[0] + sense * even / body.spin, np.zeros(len(even))
    course = (none + leg.points[at], np.exp(1j * angles), angles, none + sense / body.spin)
    return Stretch(even, *course, none, none, none + np.inf, spacing), stations, along
