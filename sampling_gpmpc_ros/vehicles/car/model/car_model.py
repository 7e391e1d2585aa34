"""The posterior over cars, shared by the controller, the fit and the validation."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Expression
from sampling_gpmpc_ros.vehicles.car.grip.memory import GripMemory
from sampling_gpmpc_ros.vehicles.car.model import prior
from sampling_gpmpc_ros.vehicles.car.model.bicycle import (
    CALM,
    HIDDEN_STATES,
    Bicycle,
    Disturbance,
    Handling,
)
from sampling_gpmpc_ros.vehicles.car.model.prior import SensorNoise
from sampling_gpmpc_ros.vehicles.steps import OUTPUTS

STATE_NAMES = ("x", "y", "yaw", "v", *HIDDEN_STATES)
GP_INPUTS = ("v", "steer", "lateral_accel", "accel")
"""Steering is the tyres' mean angle δ over the step; lateral acceleration is the bicycle's."""


class Terms(NamedTuple):
    """f (7,), B_d (7, 3) and z (nz,) of x⁺ = f + B_d g(z), named as in `Problem`."""

    known_dynamics: Expression
    residual_map: Expression
    gp_input: Expression


@dataclass(frozen=True, eq=False, kw_only=True)
class CarModel:
    """A Gaussian over a bicycle's numbers, its noise, and a GP for its error per metre driven.

    The input is (steer, accel), and the state has the `STATE_NAMES`.

    Attributes:
        dt: the step [s].
        lf: from the measured point forward to the front axle [m].
        lr: from it back to the rear axle [m].
        handling: the mean of the bicycle's numbers.
        covariance: theirs, (17, 17).
        disturbance: the standard deviations of what upsets each step.
        sensor_noise: those of the measured state.
        gp: of the forward [m/m], lateral [m/m] and yaw [rad/m] error in the body frame.
        cross: the covariance of the handling with the GP's weights; see `Lessons`.
        gp_inputs: the names of z's entries, from `GP_INPUTS`.
        step_noise: the standard deviation of a logged step about the model [m, m, rad].
        delay: the time until a command acts [s]. The caller compensates it; `terms` does not.
        speed_lag: the parameter of that name under which the drive's gains were learned [s].
        grip: what the tyres have shown, and where they slid.
    """

    dt: float
    lf: float
    lr: float
    handling: Handling
    covariance: Array
    disturbance: Disturbance
    sensor_noise: SensorNoise
    gp: GaussianProcess
    cross: Array | None = None
    gp_inputs: tuple[str, ...] = ("v", "steer")
    step_noise: tuple[float, ...] = (0.0, 0.0, 0.0)
    delay: float = 0.0
    speed_lag: float = 0.0
    grip: GripMemory = field(default_factory=GripMemory)

    def __post_init__(self) -> None:
        for name in ("dt", "lf", "lr", "delay", "speed_lag", "disturbance", "sensor_noise"):
            value = getattr(self, name)
            if (checked(name, value, (None,) if isinstance(value, tuple) else ()) < 0).any():
                raise InputError(f"{name}: must not be negative")
        if self.dt <= 0 or self.wheelbase <= 0:
            raise InputError("dt and lf + lr: must be above 0")
        size = len(checked("handling", self.handling, (len(Handling._fields),)))
        if min(self.handling.rear_slip, self.handling.steer_lag) < 0:
            raise InputError("rear_slip and steer_lag: must not be negative")
        if self.wheelbase + self.handling.wheelbase_error <= 0:
            raise InputError("wheelbase_error: leaves no wheelbase")
        object.__setattr__(self, "covariance", checked("covariance", self.covariance, (size, size)))
        unit = np.where(self.belief.std > 0, self.belief.std, 1.0)
        if np.linalg.eigvalsh(self.covariance / np.outer(unit, unit))[0] < -1e-6:
            raise InputError("covariance: is not positive definite")
        checked("step_noise", self.step_noise, (len(OUTPUTS),))
        if not set(self.gp_inputs) <= set(GP_INPUTS):
            raise InputError(f"gp_inputs: expected some of {', '.join(GP_INPUTS)}")
        if (self.gp.input_size, self.gp.output_size) != (len(self.gp_inputs), len(OUTPUTS)):
            raise InputError(f"gp: expected {len(self.gp_inputs)} inputs and 3 outputs")

    @classmethod
    def prior(cls, dt: float, lf: float, lr: float, steer_lag: float = 0.0) -> "CarModel":
        """The model with no data."""
        numbers = prior.handling_prior(lf + lr, steer_lag)
        return cls(
            dt=dt,
            lf=lf,
            lr=lr,
            handling=Handling(*numbers.mean.tolist()),
            covariance=np.diag(numbers.std**2),
            disturbance=prior.disturbance_prior(lf + lr, dt)[0],
            sensor_noise=prior.sensor_prior(lf + lr),
            gp=prior.residual_prior(lf + lr),
        )

    @property
    def wheelbase(self) -> float:
        """lf + lr, as stated [m]."""
        return self.lf + self.lr

    @property
    def belief(self) -> Belief:
        """Over the `Handling`."""
        return Belief(np.array(self.handling), self.covariance)

    def widened(self, prior: Array, share: Array) -> "CarModel":
        """With `share` (17,) of the `prior` variance of each number brought back."""
        cross = None if self.cross is None else self.cross * np.sqrt(1 - share)[:, None, None]
        return replace(self, covariance=self.belief.widened(prior, share).covariance, cross=cross)

    def terms(
        self,
        state: Expression,
        steer: Expression,
        accel: Expression,
        bicycle: Bicycle | None = None,
        upset: Disturbance = CALM,
    ) -> Terms:
        """The parts of a step from `state` (7,) at the true `accel`, by default of the mean car."""
        bicycle = bicycle or Bicycle(self.dt, self.lf, self.lr, self.handling)
        x, y, yaw, speed, *hidden = ca.vertsplit(state)
        distance, course, turn, wheel, curvature, hidden = bicycle.motion(
            speed, steer, accel, hidden, upset
        )
        known = ca.vertcat(
            x + distance * ca.cos(yaw + course),
            y + distance * ca.sin(yaw + course),
            yaw + turn,
            speed + accel * bicycle.dt,
            *hidden,
        )
        residual_map = ca.SX(len(STATE_NAMES), len(OUTPUTS))
        cos, sin = distance * ca.cos(yaw), distance * ca.sin(yaw)
        residual_map[:2, :2] = ca.blockcat([[cos, -sin], [sin, cos]])
        residual_map[2, 2] = distance
        values = (bicycle.gear * speed, wheel, speed**2 * curvature, accel)
        inputs = dict(zip(GP_INPUTS, values, strict=True))
        return Terms(known, residual_map, ca.vertcat(*(inputs[name] for name in self.gp_inputs)))

    def step(
        self, state: ArrayLike, command: ArrayLike, residual: ArrayLike | None = None
    ) -> Array:
        """x⁺ (7,) of the mean car, for (steer, true accel), with g = `residual` or its mean."""
        known, residual_map, gp_input = (each.full() for each in self._function(state, command))
        residual = self.gp.mean(gp_input[:, 0]) if residual is None else residual
        return np.asarray(known[:, 0] + residual_map @ residual)

    @cached_property
    def _function(self) -> ca.Function:
        state, command = ca.SX.sym("x", len(STATE_NAMES)), ca.SX.sym("u", 2)
        return ca.Function("car", [state, command], list(self.terms(state, command[0], command[1])))
