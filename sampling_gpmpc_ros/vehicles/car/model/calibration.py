"""Giving a fitted model the noise and the doubt with which its samples hold the car."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sampling_gpmpc_ros.settings.mpc import MpcSettings
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Disturbance
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import noise_levels
from sampling_gpmpc_ros.vehicles.car.model.follower import CarFollower, car_roll_outs
from sampling_gpmpc_ros.vehicles.car.model.prior import handling_prior
from sampling_gpmpc_ros.vehicles.car.model.residual_fit import Fold
from sampling_gpmpc_ros.vehicles.steps import Stretch, evenly

WANTED_COVERAGE = 0.88
"""Twenty samples of the right spread reach 19/21, less the scatter of a few hundred roll-outs."""

_AGES = (50.0, 150.0, 450.0)
"""The seconds of forgetting that are tried.

Even the first adds doubt: a model is for later drives, whose offsets and tyres no log has shown.
"""
_FILTERED_STEPS = 3000
_ROLL_OUTS = 200


def with_noise(model: CarModel, stretches: Sequence[Stretch]) -> CarModel:
    """`model` with the median noise levels that the controller's filter measures on the log.

    Those of the speed and the acceleration stay: a log holds no command to judge them by.
    """
    follower = CarFollower(aged(model, _AGES[0]))
    levels = [
        np.concatenate(noise_levels(follower.learner.disturbances.measured))
        for stretch in evenly(stretches, _FILTERED_STEPS)
        for step in follower.along(stretch)
        if stretch.moving[step]
    ]
    *upsets, position, yaw, _ = np.median(levels, axis=0).tolist()
    return replace(
        model,
        disturbance=Disturbance(*upsets)._replace(accel=model.disturbance.accel),
        sensor_noise=model.sensor_noise._replace(position=position, yaw=yaw),
    )


def calibrated(model: CarModel, folds: Sequence[Fold]) -> tuple[CarModel, float | None]:
    """`model`, `aged` until its samples hold the car in roll-outs that its GP has not seen.

    Laplace's covariance takes the bicycle to be right, so alone it is too sure of any real car.

    Returns:
        The model, and the share of those roll-outs that it covers: None if the log has none.
    """
    for age in _AGES:
        result = aged(model, age)
        covered = [
            each.covered
            for fold in folds
            for each in car_roll_outs(
                replace(result, gp=fold.gp),
                evenly(fold.stretches, _FILTERED_STEPS // len(folds)),
                MpcSettings.samples,
                _ROLL_OUTS // len(folds),
            )
        ]
        coverage = float(np.mean(covered)) if covered else None
        if coverage is None or coverage >= WANTED_COVERAGE:
            break
    return result, coverage


def aged(model: CarModel, seconds: float) -> CarModel:
    """`model` with the doubt that the filter's forgetting adds in so much driving."""
    prior = handling_prior(model.wheelbase, model.handling.steer_lag)
    return model.widened(prior.std**2, -np.expm1(-seconds / prior.memory))
