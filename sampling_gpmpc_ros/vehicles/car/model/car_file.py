"""A car's model file. docs/learning.md gives the format."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.model_file import damaged, read_model, write_model
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.stored import cross_entry, stored_cross
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.car.grip.memory import GripMemory
from sampling_gpmpc_ros.vehicles.car.grip.stored import grip_entry, stored_grip
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Disturbance, Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.prior import (
    DRIVE,
    SensorNoise,
    among,
    grip,
    handling_prior,
)
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

_NUMBERS = ("dt", "lf", "lr", "delay")
_VERSION_1_HANDLING = (
    *("wheelbase_error", "lr_error", "yaw_offset"),
    *("rear_slip", "understeer", "load_transfer"),
)
_VERSION_1_DOUBT = 0.15
"""Version 1 has point estimates. They get this share of the prior's deviation."""
_VERSION_1_GRIP_USED = 0.7
"""The hardest cornering in its data is taken to have used this share of the grip, at most."""
_VERSION_2_GRIP_SHOWN = 0.5


def save_car(model: CarModel, path: Path | str) -> None:
    """Write the model file. An earlier one stays whole if that fails."""
    car = {name: getattr(model, name) for name in (*_NUMBERS, "speed_lag", "gp_inputs")}
    for name in ("handling", "disturbance", "sensor_noise"):
        car[name] = getattr(model, name)._asdict()
    car.update(step_noise=model.step_noise, covariance=model.covariance.tolist())
    car.update(cross=cross_entry(model.cross), grip=grip_entry(model.grip))
    write_model(Path(path), model.gp, {"car": car})


def load_car(path: Path | str) -> CarModel:
    """The model that `gpmpc fit` or `learned_model` wrote to `path`, of any version."""
    gp, sections = read_model(Path(path))
    if "robot" in sections:
        raise InputError(f"{path}: a robot's model; it needs motion_model differential")
    if "car" not in sections or gp is None:
        raise InputError(f"{path}: the model of another system, not a road car's from gpmpc fit")
    try:
        car = sections["car"]
        common: dict[str, Any] = {name: float(car[name]) for name in _NUMBERS}
        common.update(gp=gp, gp_inputs=tuple(car["gp_inputs"]))
        common.update(step_noise=tuple(map(float, car["step_noise"])))
        if sections["version"] == 1:
            return _from_version_1(car, common)
        if sections["version"] == 2:
            car = {"cross": None, **car, "disturbance": {"stray": 0.0, **car["disturbance"]}}
        model = CarModel(
            handling=_named(Handling, car["handling"]),
            covariance=car["covariance"],
            cross=stored_cross(car["cross"], len(Handling._fields), gp),
            disturbance=_named(Disturbance, car["disturbance"]),
            sensor_noise=_named(SensorNoise, car["sensor_noise"]),
            speed_lag=float(car["speed_lag"]),
            **common,
        )
        known = stored_grip(car["grip"]) if "grip" in car else _grip_of_version_2(model)
        return replace(model, grip=known)
    except (KeyError, TypeError, ValueError, ArithmeticError) as error:
        raise damaged(Path(path), error) from None


def car_model(settings: Settings) -> CarModel:
    """The prior, or the model of the `model` parameter; InputError if that is another car's.

    A log of the tyres' measured angle does not show the actuator, so `delay` and `steer_lag`
    take the place of the fitted pair if their sum is larger by more than the fit's doubt.
    """
    stated = CarModel.prior(settings.period, settings.lf, settings.lr, settings.steer_lag)
    if not settings.model:
        return replace(stated, delay=settings.delay, speed_lag=settings.speed_lag)
    model = load_car(settings.model)
    differences = [
        f"{name} = {getattr(model, name):g} (here {getattr(stated, name):g})"
        for name, tolerance in (("dt", 1e-6), ("lf", 1e-3), ("lr", 1e-3))
        if abs(getattr(model, name) - getattr(stated, name)) > tolerance
    ]
    if differences:
        raise InputError(
            f"model {settings.model}: fitted for {', '.join(differences)}; "
            "set the same values, or fit again"
        )
    later = settings.delay + settings.steer_lag > model.delay + model.handling.steer_lag
    if later and (
        model.delay != settings.delay or model.handling.steer_lag < settings.steer_lag / 2
    ):
        stated = replace(stated, handling=stated.handling._replace(steer_lag=settings.steer_lag))
        model = replace(_reset(model, stated, among(("steer_lag",))), delay=settings.delay)
    if model.speed_lag != settings.speed_lag:
        model = replace(_reset(model, stated, among(DRIVE)), speed_lag=settings.speed_lag)
    return model


def _reset(model: CarModel, stated: CarModel, chosen: Array) -> CarModel:
    """`model` with the `chosen` (17,) numbers of its handling as in `stated`."""
    mean = np.where(chosen, stated.handling, model.handling)
    return replace(model.widened(stated.belief.std**2, chosen), handling=Handling(*mean.tolist()))


def _named(kind: Any, entries: dict[str, Any]) -> Any:
    return kind(*(float(entries[name]) for name in kind._fields))


def _grip_of_version_2(model: CarModel) -> GripMemory:
    """It has only the tyres' curve, which may overrate them by half."""
    weakest = GRAVITY * grip(model.handling, 2 * model.belief.std[0])
    return GripMemory().holding(_VERSION_2_GRIP_SHOWN * weakest)


def _from_version_1(car: dict[str, Any], common: dict[str, Any]) -> CarModel:
    """The mean predicts as version 1 did. What that lacks is as uncertain as in the prior."""
    numbers = {name: float(car["handling"][name]) for name in _VERSION_1_HANDLING}
    numbers.update({name: float(car[name]) for name in ("steer_offset", "steer_lag")})
    if min(common["lf"], common["lr"]) < 0:
        raise InputError("lf and lr: must not be negative")
    prior = handling_prior(common["lf"] + common["lr"], numbers["steer_lag"])
    std = prior.std * np.where(among(DRIVE), 1.0, _VERSION_1_DOUBT)
    # Two deviations reach the prior's lowest grip, or that which the data prove.
    shown = _hardest_cornering(common["gp"], common["gp_inputs"])
    proven, common["grip"] = shown / _VERSION_1_GRIP_USED, GripMemory().holding(shown)
    std[0] = min(prior.mean[0] + 2 * prior.std[0], (GRAVITY / max(proven, 1e-3)) ** 2) / 2
    unseen = CarModel.prior(common["dt"], common["lf"], common["lr"])
    return replace(unseen, handling=Handling(**numbers), covariance=np.diag(std**2), **common)


def _hardest_cornering(gp: GaussianProcess, names: tuple[str, ...]) -> float:
    reach = dict(zip(names, np.abs(gp.domain).max(axis=0).tolist(), strict=True))
    return float(reach.get("lateral_accel", 0.0))
