"""From dx/dt to a step: the classical Runge-Kutta method, in as many parts as the system needs."""

import math
import warnings

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError

_ACCURATE, _STABLE = 0.7, 2.0
"""Of a part's length times the fastest rate. At the first a part errs by about 0.1 %."""
_MOST_PARTS = 64


class Integrator:
    """Steps of `ode`, a function of `state` and of the symbols `others`.

    The parts suit the fastest mode at `probe`, a value of both. A nonlinear system may be
    faster elsewhere, and gets at least two.
    """

    def __init__(self, ode: ca.SX, state: ca.SX, others: ca.SX, dt: float, probe: Array) -> None:
        self._ode, self._state, self._dt = ode, state, dt
        slopes = ca.jacobian(ode, state)
        self._slopes = ca.Function("slopes", [ca.vertcat(state, others)], [slopes])
        fastest = self._fastest(probe)
        self._parts = max(math.ceil(dt * fastest / _ACCURATE), 1 + ca.depends_on(slopes, state))
        if self._parts > _MOST_PARTS:
            raise InputError(
                f"ode: has a time constant of {1 / fastest:.2g}, too short beside dt = {dt:g}; "
                "leave that mode out, or give known_dynamics"
            )

    def step(self, duration: ca.SX, push: ca.SX | float = 0.0) -> ca.SX:
        """The state after `duration`, at most dt, with a `push` that adds so much over dt."""
        state, h = self._state, duration / self._parts

        def rates(at: ca.SX) -> ca.SX:
            return ca.substitute(self._ode, self._state, at) + push / self._dt

        for _ in range(self._parts):
            k1 = rates(state)
            k2 = rates(state + h / 2 * k1)
            k3 = rates(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(state + h * k3))
        return state

    def check(self, point: Array) -> None:
        """Warn if the system is too fast for the parts at `point`."""
        if self._dt * (fastest := self._fastest(point)) > _STABLE * self._parts:
            warnings.warn(
                f"ode: its time constant of {1 / fastest:.2g} at this state is too short for the "
                "steps that integrate it. Give an operating_point near here.",
                stacklevel=3,
            )

    def _fastest(self, point: Array) -> float:
        slopes = self._slopes(point).full()
        return float(np.abs(np.linalg.eigvals(slopes)).max()) if np.isfinite(slopes).all() else 0.0
