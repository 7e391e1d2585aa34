"""A corridor as bounds of each stage, and as constraints on every sample."""

from collections.abc import Callable
from types import SimpleNamespace

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.equations import Expression
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.vehicles.chassis import Chassis

FREE = 1e3
"""Further than any plan reaches, besides its braking distance [m]."""
ACTUATOR_WEIGHT = 10.0
"""Limits of the actuators give way last."""
_PARTS = ("rear", "middle", "front")
BOUNDS = tuple(f"{bound}_{part}" for bound in ("lower", "upper") for part in _PARTS)
"""The names of the parameters that hold a `Corridor`'s `lower` and `upper`."""

_EDGE_WEIGHT = 0.1
_LARGEST_ERROR = 0.6
"""A line further off than this many wheelbases is joined as if it were that near."""


def in_frame(s: SimpleNamespace, p: SimpleNamespace) -> tuple[Expression, Expression]:
    """How far the state `s` is along and to the left of the frame x, y, heading of a stage `p`."""
    cos, sin = ca.cos(p.heading), ca.sin(p.heading)
    return (s.x - p.x) * cos + (s.y - p.y) * sin, (s.y - p.y) * cos - (s.x - p.x) * sin


def room_rows(
    s: SimpleNamespace,
    p: SimpleNamespace,
    body: Chassis,
    rolls: Expression = 1.0,
    lead: Expression = 0.0,
) -> list[Constraint]:
    """What every sample must keep to for a plan to be `ok`, by its `along` and `offset`.

    Those are of a point `lead` ahead of the one that `body` is measured from.
    On the spot `rolls` is 0: the yaw is then the way itself, and no means to gain room.
    """
    rows = [Constraint("stop line", s.along - p.room)]
    for part, lever in zip(_PARTS, body.levers.tolist(), strict=True):
        axis = s.offset + rolls * (lever - lead) * ca.sin(s.yaw - p.heading)
        left, right = axis - getattr(p, f"upper_{part}"), getattr(p, f"lower_{part}") - axis
        rows.append(Constraint("room on the left", left, True, _EDGE_WEIGHT))
        rows.append(Constraint("room on the right", right, True, _EDGE_WEIGHT))
    return rows


def target_offsets(corridor: Corridor, keep: float, body: Chassis) -> Array:
    """From the line at each stage: up to `keep`, so as to have that room on either side."""
    right, left = (corridor.way.at(corridor.stations, each) for each in corridor.sides)
    kept, error = np.minimum(keep, (right + left) / 2), _LARGEST_ERROR * body.wheelbase
    clear = np.clip(0.0, kept - right, left - kept).clip(-keep, keep)
    return np.asarray(np.clip(clear, corridor.offsets - error, corridor.offsets + error))


def room_ahead(
    corridor: Corridor, speed: float, braked: Callable[[], tuple[Array, float]], body: Chassis
) -> tuple[Array, Array, float]:
    """How far along its frame each stage may be, and may come to rest; and `Task.overrun`.

    Args:
        braked: gives the distances (K,) of a plan that brakes fully, and its last speed.
    """
    stations, fastest = corridor.stations, 2 * max(speed, corridor.cruise)
    room = braking_room = np.full(len(stations), FREE + body.stopping_distance(fastest))
    if not corridor.stops:
        return room, braking_room, 0.0
    times, (driven, last) = body.settings.period * np.arange(len(stations)), braked()
    lines = np.array([stop.line + stop.speed * times for stop in corridor.stops])
    theirs = np.array([stop.speed**2 / (2 * body.sure_brake) for stop in corridor.stops])
    beyond = stations[0] + driven - lines
    over = max(beyond.max(), (beyond[:, -1] + body.stopping_distance(last) - theirs).max())
    for stop in corridor.stops:
        if stop.coasting:  # that may use half of the margin
            over = max(over, stations[0] + stop.coasting - stop.line - body.settings.margin / 2)
    # A line that braking cannot keep is no constraint: the plan would swerve to delay it.
    if over + body.settings.margin > 0:
        return room, braking_room, float(over + body.settings.margin)
    left = lines - stations
    stopping = np.minimum(braking_room, (left + theirs[:, None]).min(axis=0))
    return np.minimum(room, left.min(axis=0)), stopping, 0.0
