"""The speed to drive at: limited by `max_speed`, by the grip, and by whatever lies in the way."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch
from sampling_gpmpc_ros.navigation.stops import Approach, Stop, allowed_speed
from sampling_gpmpc_ros.vehicles.chassis import Chassis
from sampling_gpmpc_ros.vehicles.envelope import braking, traction, tractions

_RIPPLE = 0.12
"""Curvature is averaged over about this much driving to either side [s]."""
_CATCHING_UP = 0.8
"""The share that slowing for a bend is planned with, of the braking that the bend leaves.

A car that falls behind its plan corners harder, and so has less left to catch up with.
"""


class Grip(NamedTuple):
    """What the tyres may be asked for at each of W stations [m/s²].

    Attributes:
        ceilings: while cornering and speeding up, (W,).
        sure: while braking, (W,).
        correction: the curvature that counts on top of the line's [1/m].
    """

    ceilings: Array
    sure: Array
    correction: float = 0.0
    load_transfer: float = 0.0


def without_ripples(corridor: Corridor, body: Chassis) -> Corridor:
    """With the curvature that a car at speed needs, which straightens what it passes in a moment.

    Averaging over a time T takes it up to a T² / 2 off the line, at the lateral acceleration a. So
    T is shorter where the room is less.
    """
    lateral, size = body.settings.max_lateral_accel, np.abs(corridor.way.curvature) + 1e-9
    times = np.sqrt(np.clip(corridor.sides.min(axis=0) / lateral, 0.0, _RIPPLE**2))
    lengths = times * np.minimum(np.sqrt(lateral / size), corridor.cruise)
    curvature = corridor.way.curvature.copy()
    average(curvature, lengths / corridor.way.spacing)
    return corridor._replace(way=replace(corridor.way, curvature=curvature))


@kernel
def average(values: Array, widths: Array) -> None:
    """In place, by four first-order lags in turn to either side. `widths` are the deviations."""
    for done in range(4):
        for k in range(1, len(values)):
            i, before = (k, k - 1) if done % 2 else (len(values) - 1 - k, len(values) - k)
            lag = (np.sqrt(1 + widths[i] ** 2) - 1) / 2  # its variance is lag (1 + lag)
            values[i] += (values[before] - values[i]) * lag / (1 + lag)


def speed_limits(
    limits: Array, curvature: Array, spacing: float, grip: Grip, body: Chassis
) -> Array:
    """`limits` (W,) within the `grip`, and so that the car can slow for every later one."""
    corrected = np.minimum(np.abs(curvature), body.max_curvature) + (grip.correction + 1e-9)
    limits = np.minimum(limits, np.sqrt(grip.ceilings / corrected))
    brake = body.settings.brake_share * body.settings.max_brake
    brake_for(limits, corrected, spacing, brake, grip.sure, grip.load_transfer)
    return limits


def reached(limits: Array, curvature: Array, spacing: float, grip: Grip, body: Chassis) -> Array:
    """`limits` (W,), as far as the car can speed up to them."""
    forwards = limits, np.abs(curvature) + grip.correction, grip.sure
    speeds, size, sure = (each[::-1].copy() for each in forwards)
    brake_for(speeds, size, spacing, body.settings.max_accel, sure, grip.load_transfer)
    return speeds[::-1].copy()


@kernel
def brake_for(
    limits: Array, curvature: Array, spacing: float, brake: float, grip: Array, load_transfer: float
) -> None:
    """Lower `limits` from the far end back: vᵢ² ≤ vᵢ₊₁² + 2 b Δs, with what b the bend leaves."""
    for i in range(len(limits) - 2, -1, -1):
        squared = limits[i + 1] ** 2
        lateral = min(squared * curvature[i + 1], grip[i + 1])
        spare = _CATCHING_UP * braking(lateral, grip[i + 1], load_transfer)
        limits[i] = min(limits[i], math.sqrt(squared + 2 * min(brake, spare) * spacing))


def speed_plan(
    stretch: Stretch,
    limits: Array,
    stop: Stop | None,
    start: tuple[float, float],
    body: Chassis,
    grip: Grip,
    stages: int,
) -> tuple[Array, int]:
    """Speeds (stages,) from the station and speed `start`, and the first that `stop` lowers.

    A car that is too fast for the `limits` (W,) sheds its speed with all its grip.
    """
    settings, approach = body.settings, stop.approach(body) if stop else Approach()
    line = (limits, stretch.curvature, float(stretch.stations[0]), float(stretch.spacing))
    able = (settings.max_accel, settings.max_brake, body.hardest_brake, settings.driven_share)
    tyres = Grip(grip.ceilings, grip.sure, float(grip.correction), float(grip.load_transfer))
    return _planned(*line, tyres, approach, np.array([*start, settings.period, *able]), stages)


@kernel
def _planned(
    limits: Array,
    curvature: Array,
    first: float,
    spacing: float,
    grip: Grip,
    stop: Approach,
    numbers: Array,
    stages: int,
) -> tuple[Array, int]:
    station, speed, dt, max_accel, max_brake, hardest_brake, driven_share = numbers
    speeds, stopping, transfer = np.full(stages, speed), stages, grip.load_transfer
    for stage in range(1, stages):
        station += speed * dt
        position = (station - first) / spacing
        index = int(min(position, len(limits) - 2)) if position > 0 else 0
        limit = limits[index] + min(position - index, 1) * (limits[index + 1] - limits[index])
        lateral, sure = speed**2 * abs(curvature[index]), grip.sure[index]
        corrected = lateral + speed**2 * grip.correction
        driving = traction(corrected, sure, grip.ceilings[index], transfer, driven_share)
        rise, fall = (
            dt * min(max_accel, driving),
            dt * min(max_brake, braking(lateral, sure, transfer)),
        )
        allowed = allowed_speed(stop, station, stage * dt)
        if allowed < limit:
            limit, fall = allowed, dt * hardest_brake
            stopping = min(stopping, stage) if allowed < speed + rise else stopping
        speed = max(min(limit, speed + rise), speed - fall, 0.0)
        speeds[stage] = speed
    return speeds, stopping


def compile_speed_plan() -> None:
    """Its kernels, so that the first step need not."""
    two = np.ones(2)
    average(two, two)
    brake_for(two, two, 1.0, braking(1.0, 1.0, 1.0), two, 1.0)
    tractions(two, two, two, 1.0, 1.0)
    _planned(two, two, 0.0, 1.0, Grip(two, two), Approach(), np.ones(7), 2)
    allowed_speed(Approach(), 0.0, 0.0)
