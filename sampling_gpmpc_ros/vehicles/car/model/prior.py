"""What is plausible of a car that has not been seen: from 1:43 to full size, dry or wet."""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.vehicles.car.model.bicycle import LEAST_PEAK_SLIP, Disturbance, Handling
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

TYRES = ("saturation", "rear_slip", "understeer")
STEERING = ("ratio_error", "steer_offset", "steer_lag")
DRIVE = ("accel_gain", "brake_gain", "drive_lag", "pull", "lead_ignored")
MOST_GRIP = 2.0
"""No friction coefficient is taken to be higher."""

_FULL_SIZE = 2.8
_GUST = 0.06
"""A disturbance lasts about this long [s]. Shorter steps need larger ones for the same effect."""


class SensorNoise(NamedTuple):
    """Standard deviations of a measured x or y [m], yaw [rad] and speed [m/s]."""

    position: float = 0.0
    yaw: float = 0.0
    speed: float = 0.0


class Prior(NamedTuple):
    """For each number of a `Handling`, as arrays (17,).

    Attributes:
        lower: the least mean that learning may reach; `upper` likewise.
        memory: after about this much driving, what was learned is as uncertain as the prior [s].
        in_bends: whether only cornering counts as such driving.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    memory: Array
    in_bends: Array


def handling_prior(wheelbase: float, steer_lag: float = 0.0) -> Prior:
    """Independent normals, with the stated `steer_lag` [s].

    Two deviations reach a friction coefficient of 0.4, and a drive of half or twice the stated
    strength. Model cars' tyres are four to six times as soft as road tyres.
    """
    size, soft = wheelbase, min((_FULL_SIZE / wheelbase) ** 0.7, 6.0)
    rows = {
        # mean, deviation, lower, upper, memory, in bends
        "saturation": (2.0, 2.0, -0.5, 50.0, 600, True),
        "rear_slip": (0.004 * soft, 0.0025 * soft, 1e-6, 0.2, 600, True),
        "understeer": (0.001 * soft, 0.0012 * soft, -0.1, 0.1, 600, True),
        "load_transfer": (0.04, 0.025, 0.0, 0.15, 3000, True),
        "agility": (0.2, 0.25, -1.0, 0.8, 3000, True),
        "ratio_error": (0.0, 0.12, -0.6, 1.0, 3000, True),
        "steer_offset": (0.0, 0.005 * math.sqrt(soft) + 0.003, -0.2, 0.2, 600, False),
        "steer_lag": (steer_lag + 0.01, 0.03 + 0.2 * steer_lag, 0.001, 2.5, 3000, True),
        "wheelbase_error": (0.0, 0.02 * size, -0.75 * size, 4 * size, 3000, True),
        "lr_error": (0.0, 0.15 * size, -size, size, 3000, True),
        "yaw_offset": (0.0, 0.01, -0.5, 0.5, 300, False),
        "distance_error": (0.0, 0.02, -0.3, 0.3, 600, False),
        "accel_gain": (0.0, 0.3, -3.2, 2.5, 300, False),
        "brake_gain": (0.0, 0.4, -3.2, 2.5, 300, False),
        "drive_lag": (0.0, 0.01, -0.03, 0.04, 600, False),
        "pull": (0.0, 0.3, -3.0, 3.0, 30, False),
        "lead_ignored": (0.0, 0.3, 0.0, 1.0, 3000, False),
    }
    return Prior(*np.array([rows[name] for name in Handling._fields], dtype=np.float64).T)


def among(names: tuple[str, ...]) -> Array:
    """1 for these numbers of a `Handling` and 0 for the others, (17,)."""
    return np.isin(Handling._fields, names).astype(np.float64)


def grip(car: Handling, weakened: float = 0.0) -> float:
    """The friction coefficient μ of `car` at its weaker axle, with so much more `saturation`."""
    softer = GRAVITY * max(car.rear_slip, car.rear_slip + car.understeer, 1e-9)
    squared = 1 / max(car.saturation + weakened, 1e-9) + (LEAST_PEAK_SLIP / softer) ** 2
    return min(math.sqrt(squared), MOST_GRIP)


def _coarseness(wheelbase: float) -> float:
    """How much coarser than a full-size car's the steering is."""
    return math.sqrt(_FULL_SIZE / max(wheelbase, 0.3))


def disturbance_prior(wheelbase: float, dt: float = _GUST) -> list[Disturbance]:
    """The deviations of a step before any are measured, and the least and most they may be."""
    coarse = _coarseness(wheelbase)
    rows = [
        (0.02, 0.004, 0.003, 0.3, 0.002),
        (0.005, 0.001, 0.001, 0.08, 0.0005),
        (0.1, 0.03, 0.012, 0.5, 0.03),
    ]
    scale = np.append(np.array([1, coarse, coarse, 1]) * math.sqrt(max(_GUST / dt, 1.0)), 1.0)
    return [Disturbance(*(row * scale).tolist()) for row in np.array(rows)]


def sensor_prior(wheelbase: float) -> SensorNoise:
    """The noise of a usual localisation, until it is measured."""
    return SensorNoise(0.015 * math.sqrt(wheelbase), 0.005, 0.03)


def residual_prior(wheelbase: float) -> GaussianProcess:
    """The GP over (v, steer) for what no `Handling` explains.

    One standard deviation is 0.5 % of the distance driven and, at full size, 0.003 rad of side
    slip and the turn that 0.005 rad of steering gives. It varies over 0.15 rad of steering, as a
    linkage or a servo does. The turn hardly varies with speed: that is for the tyres to explain.
    """
    speed, coarse = math.sqrt(GRAVITY * wheelbase), _coarseness(wheelbase)
    variances = np.array([0.005, 0.003 * math.sqrt(coarse), 0.005 * coarse / wheelbase]) ** 2
    lengthscales = np.array([[4 * speed, 0.3], [4 * speed, 0.15], [16 * speed, 0.15]])
    kernel = Hyperparameters(lengthscales, variances, variances)
    domain = ([-speed, -1.2], [12 * speed, 1.2])
    return GaussianProcess(np.zeros((0, 2)), np.zeros((0, 3)), kernel, domain=domain)
