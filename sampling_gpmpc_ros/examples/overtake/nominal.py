"""What one would use in place of this package: a real-time iteration of the same car in acados.

It has one trajectory and no GP, and is given the true dynamics. `gpmpc bench` times it.
"""

from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.examples.overtake import problem as car
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.mpc.acados.formulation import configure
from sampling_gpmpc_ros.mpc.acados.installation import find_installation
from sampling_gpmpc_ros.mpc.acados.library import load_solver
from sampling_gpmpc_ros.mpc.acados.solver import FEEDBACK, PREPARATION
from sampling_gpmpc_ros.settings.schema import Settings

_PENALTY = 1e5
"""Of a unit of slack. It exceeds the multipliers, and more would slow HPIPM."""
_DAMPING = 100.0
"""Levenberg and Marquardt's. With none the steering flips between its bounds; more is slow."""
_CONDENSED = 4
"""Stages to a block of the partial condensing: the quickest at H = 16."""
_FURTHEST = 1e3
"""Stands for no bound on the distance from an obstacle [m]."""


class Shape(NamedTuple):
    """H, and the number of obstacles."""

    horizon: int
    obstacles: int


def formulate(acados: ModuleType, shape: Shape, folder: Path) -> Any:
    """The AcadosOcp of `overtake`, with the parameters of each `obstacle_row`."""
    state, command = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    (_, _, yaw, speed), (steer, accel) = ca.vertsplit(state), ca.vertsplit(command)
    slip = ca.atan(car.REAR / (car.FRONT + car.REAR) * ca.tan(steer))
    rates = speed * ca.vertcat(ca.cos(yaw + slip), ca.sin(yaw + slip), ca.sin(slip) / car.REAR)
    slots = ca.SX.sym("obstacle", 7, shape.obstacles)

    ocp = acados.AcadosOcp()
    model, cost, limits = ocp.model, ocp.cost, ocp.constraints
    model.x, model.u, model.p = state, command, ca.vec(slots)
    model.disc_dyn_expr = state + car.DT * ca.vertcat(rates, accel)
    ocp.parameter_values = np.ones(slots.numel())
    cost.cost_type, cost.W = "LINEAR_LS", 2 * np.diag([*car.STATE_WEIGHTS, *car.INPUT_WEIGHTS])
    cost.Vx, cost.Vu, cost.yref = np.eye(6, 4), np.eye(6, 2, -4), np.array([*car.TARGET, 0, 0])
    limits.x0, limits.idxbu = np.zeros(4), np.arange(2)
    limits.ubu = np.array([car.MAX_STEER, car.MAX_ACCEL])
    limits.lbu = -limits.ubu
    for end in ("", "_e"):
        soft = {
            "idxbx": np.arange(4),
            "idxsbx": np.arange(4),
            "lbx": -np.ones(4),
            "ubx": np.ones(4),
        }
        if count := shape.obstacles:
            rows = [car.obstacle_row(state[:2], slot) for slot in ca.horzsplit(slots)]
            setattr(model, f"con_h_expr{end}", ca.vertcat(*rows))
            soft.update(idxsh=np.arange(count), lh=np.full(count, -_FURTHEST), uh=np.zeros(count))
        for name, value in soft.items():
            setattr(limits, name + end, value)
        for name in ("zl", "zu", "Zl", "Zu"):
            setattr(cost, name + end, np.full(4 + count, _PENALTY))
    options = configure(ocp, shape.horizon, folder, "-O2")
    options.hessian_approx, options.levenberg_marquardt = "GAUSS_NEWTON", _DAMPING
    options.hpipm_mode, options.qp_solver_warm_start = "SPEED", 1
    options.qp_solver_cond_N = -(-shape.horizon // _CONDENSED)
    return ocp


class NominalRti:
    """Call `prepare` and then `feedback` once a step each."""

    def __init__(self, settings: Settings, state: Array) -> None:
        ellipses, margin = Obstacles.standing(settings.obstacles).ellipses, settings.margin
        self._acados = load_solver(find_installation(), Shape(settings.horizon, len(ellipses)))
        slots = np.column_stack([car.slots(ellipses), ellipses[:, 2:4].min(axis=1)])
        top_speed = min(settings.max_speed, car.MAX_SPEED)
        lower = np.array([car.START_X, 0.0, -car.MAX_YAW, car.MIN_SPEED]) + margin
        upper = np.array([car.END_X, car.ROAD_WIDTH, car.MAX_YAW, top_speed]) - margin
        for stage in range(settings.horizon + 1):
            self._acados.set(stage, "x", state)
            if stage:
                self._acados.constraints_set(stage, "lbx", lower)
                self._acados.constraints_set(stage, "ubx", upper)
            if len(slots):
                self._acados.set(stage, "p", slots.ravel())
            if stage and len(slots):
                self._acados.constraints_set(stage, "uh", np.full(len(slots), -margin))

    def prepare(self) -> None:
        """acados' preparation phase."""
        self._acados.options_set("rti_phase", PREPARATION)
        self._acados.solve()

    def feedback(self, state: Array) -> Array:
        """acados' feedback phase: the input to apply."""
        self._acados.set(0, "lbx", state)
        self._acados.set(0, "ubx", state)
        self._acados.options_set("rti_phase", FEEDBACK)
        self._acados.solve()
        return np.array(self._acados.get(0, "u"))
