"""A user's own system, for the nodes: a cart with unknown drag that rolls to x = 1."""

import dataclasses

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.loop.scenario import System
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem

DT = 0.1


def drag(speed):
    return -0.05 * np.tanh(speed)


def cart():
    position, speed, force = (ca.SX.sym(name) for name in ("position", "speed", "force"))
    speeds = np.linspace(-2, 2, 7)[:, None]
    problem = Problem(
        state=ca.vertcat(position, speed),
        input=force,
        dt=DT,
        known_dynamics=ca.vertcat(position + DT * speed, speed + DT * force),
        residual_map=np.array([[0.0], [1.0]]),
        gp_input=speed,
        gp=GaussianProcess(speeds, drag(speeds), Hyperparameters([[1.5]], [0.01], [1e-6])),
        stage_cost=10 * (position - 1) ** 2 + speed**2 + 0.1 * force**2,
        input_lower=np.array([-2.0]),
        input_upper=np.array([2.0]),
        constraints=[Constraint("speed", speed - 0.8)],
        terminal_input=-3 * speed,
    )
    return System(problem, np.zeros(2), drag)


def cart_with_range_sensor():
    """It measures its speed, and its distance to a wall at x = 3."""
    system = cart()
    position, speed = ca.vertsplit(system.problem.state)
    problem = dataclasses.replace(
        system.problem, measurement=[3 - position, speed], sensor_noise=0.001, initial_std=1.0
    )
    return dataclasses.replace(system, problem=problem)
