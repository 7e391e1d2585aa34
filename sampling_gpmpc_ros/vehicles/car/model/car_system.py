"""A `CarModel` as a system for the core's learner, and back.

Its state is (x, y, yaw, v, last_steer, last_accel) and then the bicycle's hidden states. Its
unknowns are the `Handling`, the `Disturbance` and the `POSE_ERRORS`. Its parameters are
`Conditions`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.equations import Equations
from sampling_gpmpc_ros.learning.filter import Noise
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.learning.unknown import Unknown
from sampling_gpmpc_ros.vehicles.car.model.bicycle import (
    HIDDEN_STATES,
    STRAY_TIME,
    Bicycle,
    Disturbance,
    Handling,
)
from sampling_gpmpc_ros.vehicles.car.model.car_model import OUTPUTS, STATE_NAMES, CarModel
from sampling_gpmpc_ros.vehicles.car.model.prior import SensorNoise, handling_prior

FULL_STATE = (*STATE_NAMES[:4], "last_steer", "last_accel", *HIDDEN_STATES)
UPSETS = tuple(f"{name}_upset" for name in Disturbance._fields)
POSE_ERRORS = ("x_wander", "y_wander", "yaw_wander")
"""By how many times its sensor's noise the pose's error moves on in a step."""
_FIRST_WANDER = 0.6
HANDLING = slice(len(Handling._fields))
DISTURBANCE = slice(HANDLING.stop, HANDLING.stop + len(UPSETS))
WANDER = slice(DISTURBANCE.stop, DISTURBANCE.stop + len(POSE_ERRORS))
"""Where each is among the unknowns."""


class Conditions(NamedTuple):
    """What a step depends on besides its command.

    Attributes:
        accel_lead: see `Handling.with_leads`; `brake_lead` likewise.
        position_noise: the deviation of a measured x or y; `yaw_noise` likewise.
        firmness: see `Bicycle`; `reverse` likewise.
    """

    accel_lead: float = 0.0
    brake_lead: float = 0.0
    position_noise: float = 0.0
    yaw_noise: float = 0.0
    firmness: float = 0.0
    reverse: float = 0.0


def full_state(state: Array, applied: Array) -> Array:
    """The system's state (9,) for the car's `state` (7,), after the input `applied`."""
    return np.concatenate([state[:4], applied, state[4:]])


def car_equations(model: CarModel) -> Equations:
    """With the input (steer, accel)."""
    state, command, parameters, numbers, upsets, wander = (
        ca.vertcat(*map(ca.SX.sym, names))
        for names in (
            FULL_STATE,
            ("steer", "accel"),
            Conditions._fields,
            Handling._fields,
            UPSETS,
            POSE_ERRORS,
        )
    )
    duration, upset = ca.SX.sym("duration"), Disturbance(*upsets.elements())
    given = Conditions(*parameters.elements())
    handling = Handling(*numbers.elements()).with_leads(given.accel_lead, given.brake_lead)
    bicycle = Bicycle(duration, model.lf, model.lr, handling, given.firmness, given.reverse)
    accel = bicycle.acceleration(state[3], command[1], command[1] - state[5], upset)
    own = ca.vertcat(state[:4], state[6:])
    known, residual_map, gp_input = model.terms(own, command[0], accel, bicycle, upset)
    sensors = ca.vertcat(given.position_noise, given.position_noise, given.yaw_noise)
    known[:3] += wander * sensors * bicycle.rolling(state[3]) * duration / model.dt
    prior, noise = handling_prior(model.wheelbase, model.handling.steer_lag), model.sensor_noise
    return Equations(
        state=state,
        input=command,
        parameters=parameters,
        dt=model.dt,
        known_dynamics=ca.vertcat(known[:4], command, known[4:]),
        residual_map=ca.vertcat(residual_map[:4, :], ca.SX(2, len(OUTPUTS)), residual_map[4:, :]),
        gp_input=gp_input,
        unknowns=[
            *Unknown(numbers, prior.mean, prior.std).entries(),
            *Unknown(upsets[:-1], 0.0, model.disturbance[:-1], lasts=0.0).entries(),
            Unknown(upset.stray, 0.0, model.disturbance.stray, lasts=STRAY_TIME),
            *Unknown(wander, 0.0, _FIRST_WANDER, lasts=0.0).entries(),
        ],
        duration=duration,
        measured=[0, 1, 2, 3],
        angles=[2],
        sensor_noise=np.array([noise.position, *noise]),
        input_sizes=np.ones(2),
    )


def car_lessons(model: CarModel) -> Lessons:
    """What `model` knows."""
    return Lessons(Handling._fields, model.belief, model.gp, model.cross)


def after_lessons(model: CarModel, lessons: Lessons, noise: Noise) -> CarModel:
    """`model` with all that a learner has found."""
    disturbance, sensor_noise = noise_levels(noise)
    assert lessons.gp
    return replace(
        model,
        handling=Handling(*lessons.numbers.mean.tolist()),
        covariance=lessons.numbers.covariance,
        gp=lessons.gp,
        cross=lessons.cross,
        disturbance=disturbance,
        sensor_noise=sensor_noise,
    )


def noise_levels(noise: Noise) -> tuple[Disturbance, SensorNoise]:
    """The standard deviations."""
    x, y, yaw, speed = np.sqrt(noise.sensors).tolist()
    disturbance = Disturbance(*np.sqrt(noise.unknowns[DISTURBANCE]).tolist())
    return disturbance, SensorNoise(math.hypot(x, y) / math.sqrt(2), yaw, speed)
