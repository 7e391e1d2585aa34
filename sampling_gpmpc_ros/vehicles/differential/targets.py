"""From the corridor to a target and bounds for each stage."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.stops import Stop, most_pressing
from sampling_gpmpc_ros.vehicles.differential.body import RobotBody
from sampling_gpmpc_ros.vehicles.differential.model import Response
from sampling_gpmpc_ros.vehicles.room import FREE, room_ahead, target_offsets
from sampling_gpmpc_ros.vehicles.speed import Grip, speed_limits, speed_plan, without_ripples

_YAW_RATE_USED, _YAW_ACCEL_USED = 0.75, 0.6
"""The shares of those limits that following the line may take. The rest is for corrections."""
_SLOWEST_WINDING = 0.5
"""The yaw acceleration never asks for less speed than this [sizes a second]."""
_LOOKAHEAD = 4
"""A stop shows within this many stages."""


class RobotGuidance(NamedTuple):
    """The supervisor's `Task` for K stages. Speeds count along the line, as its stations do.

    Attributes:
        offset: the target to the left of the line.
        drift: the angle from its heading to its course, as it skids [rad].
        commands: the twist that the mean robot needs for the targets, (K, 2).
        room: how far along the line it may be from each stage's frame; `braking_room` at rest.
    """

    corridor: Corridor
    speed: Array
    curvature: Array
    offset: Array
    drift: Array
    commands: Array
    room: Array
    braking_room: Array
    stop: Stop | None
    relaxed: str
    overrun: float


def guidance(
    corridor: Corridor, along: tuple[float, float], body: RobotBody, robot: Response, keep: float
) -> RobotGuidance:
    """For the mean `robot`, whose speed and last command are `along` the line.

    It would `keep` this much room to either side [m].
    """
    gear, settings, (speed, command) = corridor.gear, body.settings, np.maximum(along, 0.0).tolist()
    corridor, body = without_ripples(corridor, body) if gear else corridor, body.in_gear(gear)
    way, stations, dt = corridor.way, corridor.stations, settings.period
    unlimited = np.full(len(way.stations), FREE)
    grip, here, count = Grip(unlimited, unlimited), float(stations[0]), len(stations)
    limits = speed_limits(_limits(corridor, body, robot), way.curvature, way.spacing, grip, body)
    stop = most_pressing(corridor.stops, here, body)
    speeds, stopping = speed_plan(way, limits, stop, (here, speed), body, grip, count + _LOOKAHEAD)
    braked = partial(_braked, count, speed, command, robot.lags[not gear], body)
    room, braking_room, over = room_ahead(corridor, speed, braked, body)

    # A first-order lag needs a command that leads by its time constant.
    curvature, speeds = way.at(stations, way.curvature), speeds[: count + 1]
    twists = np.column_stack([gear * speeds, np.append(curvature, curvature[-1]) * speeds])
    commands = twists[:-1] + np.diff(twists, axis=0) / -np.expm1(-dt / np.array(robot.lags))
    commands[:, 0] /= robot.speed_gain
    commands[:, 1] = (commands[:, 1] - robot.bias * commands[:, 0]) / robot.yaw_gain
    return RobotGuidance(
        corridor,
        speeds[:-1],
        curvature,
        target_offsets(corridor, keep, body),
        np.arctan(-(gear * (robot.pivot - body.lead) + robot.slip * speeds[:-1]) * curvature),
        commands,
        room,
        braking_room,
        stop if stopping <= _LOOKAHEAD or over else None,
        corridor.relaxed,
        over,
    )


def _limits(corridor: Corridor, body: RobotBody, robot: Response) -> Array:
    """The highest speed at each station, (W,)."""
    way, settings = corridor.way, body.settings
    size, gain = np.abs(way.curvature) + 1e-9, min(robot.yaw_gain, 1.0)
    if not corridor.gear:
        return np.minimum(way.speed, gain * corridor.cruise)
    winding = np.abs(np.diff(way.curvature, append=way.curvature[-1])) / way.spacing + 1e-9
    weaving = np.sqrt(_YAW_ACCEL_USED * gain * settings.max_yaw_accel / winding)
    limits = np.minimum(way.speed, np.maximum(weaving, _SLOWEST_WINDING * body.wheelbase))
    limits = np.minimum(limits, _YAW_RATE_USED * gain * settings.max_yaw_rate / size)
    limits = np.minimum(limits, np.sqrt(settings.max_lateral_accel / size))
    return np.asarray(np.minimum(limits, corridor.cruise))


def _braked(
    stages: int, speed: float, command: float, lag: float, body: RobotBody
) -> tuple[Array, float]:
    """The distances of a plan whose `command` falls as fast as it may, and its last speed."""
    dt, driven = body.settings.period, [0.0]
    closed = -math.expm1(-dt / lag)
    for _ in range(1, stages):
        command = max(command - body.hardest_brake * dt, 0.0)
        driven.append(driven[-1] + dt * command + (speed - command) * closed * lag)
        speed += closed * (command - speed)
    return np.array(driven), speed
