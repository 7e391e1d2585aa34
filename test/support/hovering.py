"""A drone that hovers between a floor and a ceiling, for the tests of fallbacks and saturation."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros import api

DT, GRAVITY, MAX_THRUST = 0.05, 9.81, 13.5
FLOOR, CEILING = 1.75, 2.25
HOVER_STATE = np.array([2.0, 0.0])


def make_drone(bias_std=0.1, target=2.0, **changes):
    height, climb, thrust, bias = map(ca.SX.sym, ("height", "climb", "thrust", "bias"))
    fields = {
        "state": ca.vertcat(height, climb),
        "input": thrust,
        "dt": DT,
        "ode": ca.vertcat(climb, thrust - GRAVITY + bias),
        "unknowns": [api.Unknown(bias, 0.0, bias_std)],
        "stage_cost": 80 * (height - target) ** 2 + 4 * climb**2 + 0.05 * (thrust - GRAVITY) ** 2,
        "input_lower": [0.0],
        "input_upper": [MAX_THRUST],
        "constraints": [
            api.Constraint("floor", height >= FLOOR),
            api.Constraint("ceiling", height <= CEILING),
        ],
    }
    return api.Problem(**(fields | changes))


def make_controller(problem=None, **changes):
    settings = {"horizon": 16, "samples": 10, "margin": 0.01, "feedback_riccati": True}
    return api.Controller(problem or make_drone(), api.MpcSettings(**(settings | changes)))


def step_drone(state, thrust, bias=0.0):
    """The exact solution over one period. `state` is (..., 2)."""
    acceleration = thrust - GRAVITY + bias
    height, climb = state[..., 0], state[..., 1]
    return np.stack([height + DT * (climb + DT / 2 * acceleration), climb + DT * acceleration], -1)


def simulate_flight(controller, state, step_count, bias=0.0):
    """Return the commands and the states that follow them."""
    commands, states = [], []
    for _ in range(step_count):
        controller.prepare()
        commands.append(controller.feedback(state))
        state = step_drone(state, commands[-1].input[0], bias)
        states.append(state)
    return commands, np.array(states)
