"""From the corridor to a target and bounds for each stage."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.stops import Stop, most_pressing
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.grip.tyres import PEAK, Tyres
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.planning.demands import demands
from sampling_gpmpc_ros.vehicles.car.planning.pace import pace
from sampling_gpmpc_ros.vehicles.envelope import lengthwise, tractions
from sampling_gpmpc_ros.vehicles.room import FREE, room_ahead, target_offsets
from sampling_gpmpc_ros.vehicles.speed import Grip, speed_plan, without_ripples

_LONGEST_SAMPLE = 1.03
"""Its distance, over the bicycle's."""
_STEERING_WHILE_STARTING = 0.2
"""A standing car waits until its wheels are within this time of their angle [s]."""
_ACCEL_FREEDOM = 0.25
"""The share of max_accel by which a plan may outdo the speed plan."""
_SPEED_LOOKAHEAD = 4
"""A plan may speed up as the speed plan does over this many stages. A stop shows within them."""


@dataclass(frozen=True, eq=False)
class Guidance:
    """For each of K = H + 1 stages, a frame along the line, and targets and bounds in it.

    Attributes:
        origin: of the frame, x + iy, (K,).
        heading: of its first axis, as in a `Corridor`.
        curvature: the line's, with which the target course turns along the first axis.
        offset: the target along its second axis.
        course: that for the yaw plus the drift of the measured point.
        turn: that for the front axle's drift less the rear's.
        steer: the steering that the line needs; `speed` and `accel` likewise.
        most_brake: the hardest braking that the grip allows there; `most_accel` likewise.
        steer_limit: the most steering to either side, but for catching a slide.
        front_limit: the most from the rear axle's drift.
        grip: the most that a sample may ask of its tyres; `lengthwise` likewise on a straight.
        tried: `grip`, or more where some sample could not hold the line with that.
        lower: the least offset of the body's axis at its rear, middle and front, (K, 3).
        upper: the greatest.
        room: how far along the first axis the car may be.
        braking_room: how far along it the car may come to rest, braking from that stage.
        stop: see `Task`; `relaxed` and `overrun` likewise.
        gear: see `Corridor`.
    """

    origin: Points
    heading: Array
    curvature: Array
    offset: Array
    course: Array
    turn: Array
    steer: Array
    speed: Array
    accel: Array
    most_brake: Array
    most_accel: Array
    steer_limit: Array
    front_limit: Array
    grip: Array
    lengthwise: Array
    tried: Array
    lower: Array
    upper: Array
    room: Array
    braking_room: Array
    stop: Stop | None = None
    relaxed: str = ""
    overrun: float = 0.0
    gear: int = 1


def guidance(
    corridor: Corridor, states: Array, body: Body, car: Handling, tyres: Tyres
) -> Guidance:
    """For the mean `car` along the guess `states` (K, nx): x, y, yaw, v, then the last input."""
    corridor = without_ripples(corridor, body)
    way, stations = corridor.way, corridor.stations
    here, speed = float(stations[0]), max(float(states[0, 3]), 0.0)
    grip, limits = pace(corridor, tyres, body, car.load_transfer)
    stop = most_pressing(corridor.stops, here, body)
    course, turn, steer = _steering(corridor, states[:, 3], body, car)
    count = len(states) + _SPEED_LOOKAHEAD
    speeds, stopping = speed_plan(way, limits, stop, (here, speed), body, grip, count)
    if speed < body.creep < speeds.max():
        waiting = _steps_to_steer(float(steer[0] - states[0, 4]), count, body)
        speeds, stopping = (
            np.append(np.zeros(waiting), speeds)[:count],
            stopping + count * bool(waiting),
        )
    braked = partial(_braked, len(stations), speed, float(states[0, 5]), body)
    room, braking_room, over = room_ahead(corridor, speed, braked, body)
    curvature, *grips = (way.at(stations, each) for each in (way.curvature, *grip[:2]))
    staged = Grip(grips[0], grips[1])
    accel, most_brake, most_accel = _drive(speeds, curvature, staged, body, car)
    asked = demands(states, curvature, staged, tyres.peak, body, car)
    if over:  # nothing is lost by trying more than was shown
        most_brake[:], asked.lengthwise[:] = body.settings.max_brake, FREE
    elif stopping < len(speeds):
        most_brake[:] = min(body.settings.max_brake, body.grip / math.exp(car.brake_gain))
        asked.lengthwise[:] = np.maximum(asked.lengthwise, PEAK * body.hardest_brake)
    return Guidance(
        corridor.origin,
        corridor.heading,
        curvature.clip(-body.max_curvature, body.max_curvature),
        target_offsets(corridor, tyres.spread, body),
        course,
        turn,
        steer,
        speeds[: len(states)],
        accel,
        most_brake,
        most_accel,
        *asked,
        corridor.lower,
        corridor.upper,
        room,
        braking_room,
        stop if stopping <= _SPEED_LOOKAHEAD or over else None,
        corridor.relaxed,
        over,
        corridor.gear,
    )


def _steps_to_steer(lack: float, most: int, body: Body) -> int:
    """For which a standing car waits, while its steering turns by `lack`."""
    time = abs(lack) / body.settings.max_steer_rate - _STEERING_WHILE_STARTING
    return min(math.ceil(max(time, 0) / body.settings.period), most)


def _braked(stages: int, speed: float, accel: float, body: Body) -> tuple[Array, float]:
    """The distances of a plan that brakes fully, from `accel`, and its last speed."""
    settings, driven, dt = body.settings, [0.0], body.settings.period
    for _ in range(1, stages):
        accel = max(accel - settings.max_jerk * dt, -body.hardest_brake)
        accel = max(accel, -body.gentle_brake(speed, dt))
        driven.append(driven[-1] + _LONGEST_SAMPLE * dt * (speed + accel * dt / 2))
        speed += accel * dt
    return np.array(driven), speed


def _steering(
    corridor: Corridor, speed: Array, body: Body, car: Handling
) -> tuple[Array, Array, Array]:
    """`Guidance.course`, `turn` and `steer` at `speed` (K,), from steady cornering."""
    way, stations, gear, dt = corridor.way, corridor.stations, corridor.gear, body.settings.period
    curvature = gear * np.clip(way.curvature, -body.max_curvature, body.max_curvature)
    slip, squares = body.turning(curvature)[1], speed**2 * (gear > 0)
    course = way.at(stations, np.tan(slip) - slip if gear > 0 else math.pi - slip) - car.yaw_offset
    # The yaw leads the line by as much as the slip angle, (lr − rear_slip v²) κ, changes.
    lead = car.rear_slip * squares - gear * body.settings.lr
    lead = np.clip(lead, -body.wheelbase, speed * 3 * dt + body.wheelbase * (gear < 0))
    turning = (body.wheelbase + car.wheelbase_error) * curvature / np.cos(slip)
    ahead = stations + lead + speed * (dt / 2 + car.steer_lag)
    wheel = np.arctan(way.at(ahead, turning)) + car.understeer * squares * way.at(ahead, curvature)
    steer = (wheel - car.steer_offset) / (1 + car.ratio_error)
    return corridor.heading + course, way.at(stations + lead, turning), steer


def _drive(
    speeds: Array, curvature: Array, grip: Grip, body: Body, car: Handling
) -> tuple[Array, Array, Array]:
    """`Guidance.accel`, `most_brake` and `most_accel`, as commands to the drive of `car`.

    The `curvature` and the `grip` are those at each stage.
    """
    settings, stages = body.settings, len(curvature)
    dt, transfer = settings.period, car.load_transfer
    rising, falling = math.exp(car.accel_gain), math.exp(car.brake_gain)

    def commanded(accel: Array) -> Array:
        needed = accel - car.pull * (speeds[:stages] > body.creep)
        return needed / np.where(needed > 0, rising, falling)

    sure, lateral = grip.sure, speeds[:stages] ** 2 * np.abs(curvature)
    driven = tractions(lateral, sure, grip.ceilings, float(transfer), float(settings.driven_share))
    planned = np.diff(speeds[: stages + 1]) / dt
    later = (speeds[_SPEED_LOOKAHEAD:] - speeds[:stages]) / (_SPEED_LOOKAHEAD * dt)
    most = np.maximum(planned, later) + _ACCEL_FREEDOM * settings.max_accel * speeds.any()
    return (
        commanded(planned),
        np.maximum(-commanded(-lengthwise(sure, transfer)), 0),
        commanded(np.minimum(most, driven)),
    )
