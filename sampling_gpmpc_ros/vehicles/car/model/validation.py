"""Scoring a car's model on logs that it was not fitted on."""

from collections.abc import Sequence

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.selection import in_chunks
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.follower import CarFollower
from sampling_gpmpc_ros.vehicles.car.model.replay import Replay
from sampling_gpmpc_ros.vehicles.steps import Stretch
from sampling_gpmpc_ros.vehicles.validation import (
    BAND,
    Validation,
    rmse,
    sampled,
    spread,
    starts_of,
)


def validate(model: CarModel, stretches: Sequence[Stretch], samples: int = 20) -> Validation:
    """Roll the model out from every moving step, fed with the logged speed and steering."""
    known, scale, inputs = map(
        np.vstack, zip(*(Replay(model, [each]).terms() for each in stretches), strict=True)
    )
    motion = np.vstack([each.motion for each in stretches])
    nominal = np.vstack([_bicycle(each, model.lf, model.lr) for each in stretches])
    moving = np.concatenate([each.moving for each in stretches])
    found, starts = (
        sampled(CarFollower(model), model.gp.sqrt_beta, stretches, samples),
        starts_of(stretches),
    )
    predicted = scale * in_chunks(model.gp.mean, inputs)
    band = BAND * np.hypot(scale * in_chunks(model.gp.std, inputs), _step_noise(model, scale))

    lower, upper = model.gp.domain
    return Validation(
        "kinematic bicycle",
        model.dt,
        (motion - known)[moving],
        predicted[moving],
        band[moving],
        float(np.all((lower <= inputs[moving]) & (inputs[moving] <= upper), axis=1).mean()),
        len(starts),
        rmse(known + predicted, motion, starts),
        rmse(nominal, motion, starts),
        *spread(found, lambda part: _bicycle(part, model.lf, model.lr)),
    )


def _step_noise(model: CarModel, scale: Array) -> Array:
    """As the fit found it or, in a model that was learned while driving, from its noise levels."""
    if any(model.step_noise):
        return np.array(model.step_noise)
    upset, sensor = model.disturbance, model.sensor_noise
    per_metre = np.array(
        [upset.distance, np.hypot(upset.slip, upset.stray), upset.steer / model.wheelbase]
    )
    two_poses = np.sqrt(2) * np.array([sensor.position, sensor.position, sensor.yaw])
    return np.asarray(np.hypot(scale * per_metre, two_poses))


def _bicycle(stretch: Stretch, lf: float, lr: float) -> Array:
    """The paper's model: an Euler step with the steering as logged, (S, 3)."""
    curvature = np.tan(stretch.log.commands.at(stretch.times[:-1])[:, 0]) / (lf + lr)
    slip = np.arctan(lr * curvature)
    per_metre = np.column_stack([np.cos(slip), np.sin(slip), curvature * np.cos(slip)])
    return per_metre * stretch.states[:-1, 3:] * stretch.dt
