"""A simulated car that can lose its grip: CommonRoad's single-track drift model."""

import cmath
import math
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from scipy.integrate import odeint

from sampling_gpmpc_ros.arrays import Array

CREEP_SPEED = 0.3
"""Below it the library's model fades into a kinematic bicycle [m/s]."""

_GRAVITY = 9.81
_SIDEWAYS = (1.2, 1.5)
"""Slip angles between which the tyre model gives way to plain sliding [rad].

The library's slip angles change sign at a right angle, after which its tyres would add energy.
"""
_TOLERANCE = 1e-5
_LOCKING_TIME = 1e-3
"""The time constant with which a braked wheel comes to rest, and does not turn backwards [s]."""
_SPEED, _TURN, _SLIP = 3, 4, 5
"""Places in the integrated state, after x, y and yaw and before the treads' speeds."""


def scaled_bmw(wheelbase: float, grip: float = 1.0) -> SimpleNamespace:
    """CommonRoad's BMW 320i at another size, with its peak friction times `grip`.

    The limits of its steering and engine are lifted, since the controller has its own.
    """
    from vehiclemodels.parameters_vehicle2 import parameters_vehicle2

    car = parameters_vehicle2()
    scale = wheelbase / (car.a + car.b)
    tire = SimpleNamespace(**vars(car.tire))
    tire.p_dx1, tire.p_dy1 = grip * tire.p_dx1, grip * tire.p_dy1
    return SimpleNamespace(
        a=car.a * scale,
        b=car.b * scale,
        h_s=car.h_s * scale,
        R_w=car.R_w * scale,
        m=car.m * scale**3,
        I_z=car.I_z * scale**5,
        I_y_w=car.I_y_w * scale**5,
        T_sb=car.T_sb,
        T_se=car.T_se,
        tire=tire,
        steering=SimpleNamespace(min=-2.0, max=2.0, v_min=-1.0, v_max=1.0),
        longitudinal=SimpleNamespace(
            a_max=car.longitudinal.a_max, v_switch=math.inf, v_min=0.0, v_max=math.inf
        ),
    )


class Drifting:
    """Model STD, above `CREEP_SPEED`: Pacejka tyres, rear drive, and wheels that spin and lock.

    Args:
        lr: from the rear axle forward to the point whose pose and speed are exchanged [m].
    """

    def __init__(self, wheelbase: float, lr: float, grip: float) -> None:
        from vehiclemodels.vehicle_dynamics_std import vehicle_dynamics_std

        self._library = vehicle_dynamics_std
        self._car = scaled_bmw(wheelbase, grip)
        self._ahead = lr - self._car.b
        self._hidden: Array | None = None
        """The centre of mass's speed, the yaw rate, the slip angle, and both treads' speeds."""
        self._speed = math.nan

    def time_above_creep(self, speed: float) -> float:
        """How long the car stays above `CREEP_SPEED` at least [s]; negative below it."""
        if self._hidden is not None and speed == self._speed:
            speed = self._hidden[0]
        return (speed - CREEP_SPEED) / (self._car.tire.p_dx1 * _GRAVITY)

    def advance(
        self, state: Array, wheel: Callable[[float], float], accel: float, duration: float
    ) -> Array:
        """(x, y, yaw, v) after `duration`, with the steering angle `wheel`(t).

        A speed other than the one last returned starts the car anew, rolling without slip.
        """
        x, y, yaw, speed = state.tolist()
        if self._hidden is None or speed != self._speed:
            self._hidden = self._rolling(speed, wheel(0.0))
        after = odeint(
            lambda moving, time: self._rates(moving, wheel(time), accel),
            np.concatenate([np.zeros(3), self._hidden]),
            (0.0, duration),
            rtol=_TOLERANCE,
            atol=_TOLERANCE,
            mxstep=100_000,
        )[-1]
        after[_SLIP] = math.remainder(after[_SLIP], math.tau)
        self._hidden = after[_SPEED:]
        self._speed = abs(cmath.rect(after[_SPEED], after[_SLIP]) + 1j * after[_TURN] * self._ahead)
        moved = complex(*after[:2]) + cmath.rect(self._ahead, after[2]) - self._ahead
        position = complex(x, y) + moved * cmath.rect(1, yaw)
        return np.array([position.real, position.imag, yaw + after[2], self._speed])

    def _rolling(self, speed: float, wheel: float) -> Array:
        car = self._car
        curvature = math.tan(wheel) / (car.a + car.b)
        rear = speed / math.hypot(1, (car.b + self._ahead) * curvature)
        centre, slip = cmath.polar(complex(rear, rear * curvature * car.b))
        return np.array([centre, rear * curvature, slip, rear / math.cos(wheel), rear])

    def _rates(self, moving: Array, wheel: float, accel: float) -> list[float]:
        car = self._car
        x, y, yaw, speed, turn, slip, *treads = moving.tolist()
        spins = [max(tread, 0.0) / car.R_w for tread in treads]
        rates = self._library([x, y, wheel, speed, yaw, turn, slip, *spins], [0.0, accel], car)
        rates[2:5] = rates[4], rates[3]
        for k, tread in enumerate(treads, start=_SLIP + 1):
            rates[k] = max(rates[k] * car.R_w, -tread / _LOCKING_TIME)
        first, last = _SIDEWAYS
        share = min((abs(math.remainder(slip, math.tau)) - first) / (last - first), 1.0)
        if share > 0:
            # Friction against the motion, which ends the travel and the spin together.
            fading = car.tire.p_dy1 * _GRAVITY / math.hypot(speed, turn * car.b, CREEP_SPEED / 10)
            for k, sliding in ((_SPEED, -fading * speed), (_TURN, -fading * turn), (_SLIP, -turn)):
                rates[k] += share * (sliding - rates[k])
        return list(rates)
