"""A line that the user gives, checked against the road."""

import numpy as np

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads.bounds import Bounds
from sampling_gpmpc_ros.navigation.roads.geometry import Road, widest
from sampling_gpmpc_ros.navigation.vehicle import Vehicle


def on_line(centre: Road, wanted: Road, body: Vehicle) -> Road:
    """`centre` about the line `wanted`; InputError unless that runs along all of it, and on it."""
    if centre.closed and not wanted.closed:
        gap = abs(wanted.points[-1] - wanted.points[0])
        raise InputError(f"ends {gap:.1f} m from its start, but the track is a loop")
    start, ahead = complex(wanted.points[0]), float(np.angle(wanted.tangents[0]))
    first = round(centre.locate(start, ahead, body.wheelbase) / centre.spacing)
    road = centre.following(wanted.points, wanted.spacing, first, body)
    points, near, count = road.points, road.near, len(centre.points)
    on_road = Bounds(centre, body).contain(points)
    if (road.tangents / centre.tangents[near % count]).real.mean() < 0 and on_road.all():
        raise InputError("runs against the track's direction; reverse its rows")
    if not on_road.all():
        at = int(on_road.argmin())
        raise InputError(
            f"leaves the road at ({points[at].real:.2f}, {points[at].imag:.2f}), "
            f"{at * road.spacing:.1f} m from its start"
        )
    covered = (near[-1] - near[0]) * centre.spacing
    if abs(centre.length - covered) > 3 * widest(centre, body) + body.length:
        raise InputError(
            f"covers {covered:.1f} m of the track's {centre.length:.1f} m; it must run once "
            + ("round" if centre.closed else "from end to end")
        )
    road.speed = np.minimum(road.speed, wanted.speed)
    return road
