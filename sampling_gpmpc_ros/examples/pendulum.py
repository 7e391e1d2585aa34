"""The paper's pendulum, whose dynamics are wholly learned."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.examples.grid import training_grid
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.loop.scenario import System
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem

DT = 0.015
GRAVITY_OVER_LENGTH = 10.0
MAX_ANGLE, MAX_RATE, MAX_INPUT = 2.14, 2.5, 8.0


def true_step(z: Array) -> Array:
    """(θ⁺, ω⁺) from (θ, ω, α), over any leading axes."""
    angle, rate, acceleration = np.moveaxis(z, -1, 0)
    pull = acceleration - GRAVITY_OVER_LENGTH * np.sin(angle)
    return np.stack([angle + DT * rate, rate + DT * pull], axis=-1)


def pendulum() -> System:
    """Swing from rest towards θ = 2.5, which lies beyond the bound on θ."""
    inputs = training_grid((-MAX_ANGLE, -MAX_RATE, -MAX_INPUT), (MAX_ANGLE, MAX_RATE, MAX_INPUT))
    gradients = np.tile([[1.0, DT, 0.0], [0.0, 1.0, DT]], (len(inputs), 1, 1))
    gradients[:, 1, 0] = -DT * GRAVITY_OVER_LENGTH * np.cos(inputs[:, 0])
    hyperparameters = Hyperparameters(
        lengthscales=np.array([[5.2649, 4.5967, 7.0177], [3.9696, 2.1265, 6.6749]]),
        signal_variances=np.array([0.65, 0.55]),
        noise_variances=np.full(2, 1e-6),
    )
    angle, rate, acceleration = ca.SX.sym("theta"), ca.SX.sym("omega"), ca.SX.sym("alpha")
    problem = Problem(
        state=ca.vertcat(angle, rate),
        input=acceleration,
        dt=DT,
        known_dynamics=np.zeros(2),
        residual_map=np.eye(2),
        gp_input=ca.vertcat(angle, rate, acceleration),
        gp=GaussianProcess(inputs, true_step(inputs), hyperparameters, gradients),
        stage_cost=50 * (angle - 2.5) ** 2 + 0.1 * acceleration**2,
        input_lower=np.array([-MAX_INPUT]),
        input_upper=np.array([MAX_INPUT]),
        constraints=[
            Constraint(symbol.name(), sign * symbol - bound)
            for symbol, bound in ((angle, MAX_ANGLE), (rate, MAX_RATE))
            for sign in (1, -1)
        ],
        operating_point=np.zeros(3),
    )
    return System(problem, np.zeros(2), true_step)
