"""A cart of unknown mass in gusts, of which only the position is measured."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros import api

DT, LAG, WALL, RATE, MASS = 0.05, 0.15, 0.8, 40.0, 1.3
position, speed, force, push, mass, gust, target = map(
    ca.SX.sym, ("position", "speed", "force", "push", "mass", "gust", "target")
)
TIMES = np.arange(0, 20, 0.1)
SWING = np.sin(1.5 * TIMES)[:, None]


def problem(**changes):
    fields = {
        "state": ca.vertcat(position, speed, force),
        "input": push,
        "dt": DT,
        "ode": ca.vertcat(speed, force / mass + gust, (push - force) / LAG),
        "unknowns": [api.Unknown(mass, 1.0, 0.2), api.Unknown(gust, 0.0, 0.3, lasts=2.0)],
        "hidden": [speed, force],
        "sensor_noise": [0.002],
        "parameters": target,
        "stage_cost": 100 * (position - target) ** 2 + 0.01 * push**2,
        "input_lower": [-8],
        "input_upper": [8],
        "input_rate": [RATE],
        "constraints": [api.Constraint("wall", position <= WALL)],
    }
    return api.Problem(**{**fields, **changes})


def cart():
    return api.System(
        problem(), np.zeros(3), true_unknowns={"mass": MASS}, reference=(TIMES, SWING)
    )


def settings(**changes):
    values = {"learn": True, "horizon": 20, "margin": 0.01, "steps": 160}
    return api.load_settings("textbook:cart", {**values, **changes})
