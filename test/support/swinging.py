"""A pendulum with an unknown pull, a gust and a wiggly GP, and the same again in plain NumPy."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros import api

DT, HORIZON, LIMIT, PULL, GUST, LASTS = 0.1, 10, 1.0, (3.0, 0.4), 0.4, 0.3
GAIN = (-1.0, -0.8)
GP = api.GaussianProcess(
    [[-1.0], [0.0]],
    [[0.3], [-0.2]],
    api.Hyperparameters([[0.4]], [0.36], [1e-3]),
    domain=([-1], [2]),
)


def swinging(soften=lambda x: x, **changes):
    angle, rate, push, pull, gust = map(ca.SX.sym, ("angle", "rate", "push", "pull", "gust"))
    accel = push - pull * ca.sin(angle) + soften(gust)
    fields = {
        "state": ca.vertcat(angle, rate),
        "input": push,
        "dt": DT,
        "known_dynamics": ca.vertcat(angle + DT * rate, rate + DT * accel),
        "unknowns": [api.Unknown(pull, *PULL), api.Unknown(gust, 0.0, GUST, lasts=LASTS)],
        "gp": GP,
        "gp_input": angle,
        "residual_map": [0, DT],
        "stage_cost": 10 * (angle - 2) ** 2 + 0.3 * rate**2 + 0.05 * push**2,
        "input_lower": [-30],
        "input_upper": [30],
        "constraints": [api.Constraint("limit", angle <= LIMIT)],
    }
    return api.Problem(**{**fields, **changes})


def controller(problem=None, **changes):
    values = {"horizon": HORIZON, "margin": 0.0, "sampler": "pathwise", "feedback_gain": GAIN}
    return api.Controller(problem or swinging(), api.MpcSettings(**{**values, **changes}))


class Truths:
    """`count` true systems. Each g is an exact draw on a fine grid."""

    def __init__(self, count, seed=0):
        random, self._grid = np.random.default_rng(seed), np.linspace(-1, 2, 61)
        mean, covariance = GP.joint(self._grid[:, None])
        self._g = random.multivariate_normal(mean[0, ::2], covariance[0, ::2, ::2], count)
        self._pull, steps = random.normal(*PULL, count), np.arange(HORIZON)
        correlation = np.exp(-abs(steps - steps[:, None]) * DT / LASTS)
        self._gusts = GUST * random.multivariate_normal(0 * steps, correlation, count)

    def states(self, plan):
        """(count, H, 2) under the `plan` and its feedback, from stage 1 on."""
        x, path = np.tile(plan.states[0, 0], (len(self._g), 1)), []
        for i in range(HORIZON):
            push = plan.inputs[0, i, 0] + (x - plan.states[0, i]) @ GAIN
            cell, share = np.divmod((x[:, 0].clip(-1, 1.9) + 1) / 0.05, 1)
            left, right = (self._g[np.arange(len(x)), cell.astype(int) + k] for k in (0, 1))
            accel = push - self._pull * np.sin(x[:, 0]) + self._gusts[:, i]
            x = x + DT * np.column_stack([x[:, 1], accel + left + share * (right - left)])
            path.append(x)
        return np.stack(path, axis=1)

    def risk(self, plan):
        return (self.states(plan)[..., 0] > LIMIT + 1e-4).any(axis=1).mean()
