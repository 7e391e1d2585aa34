"""The core's filter on a system that shows its GP directly."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Equations, Piece
from sampling_gpmpc_ros.learning.filter import WANDER, Filter, Noise, Step
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.learning.traits import Terms, Traits


class Regression:
    """x⁺ = g(u), so that each step measures g at one z, with the GP's own λ²."""

    def __init__(self, gp, points=Traits.points):
        x, z = ca.SX.sym("x", gp.output_size), ca.SX.sym("z", gp.input_size)
        equations = Equations(
            state=x,
            input=z,
            parameters=ca.SX(0, 1),
            dt=1.0,
            known_dynamics=0 * x,
            residual_map=ca.SX.eye(gp.output_size),
            gp_input=z,
            measured=list(range(gp.output_size)),
            input_sizes=np.ones(gp.input_size),
        )
        traits, nothing = Traits(), Belief(np.zeros(0), np.zeros((0, 0)))
        traits.points = points
        self._filter = Filter(equations, Lessons((), nothing, gp), traits)
        self._noise = Noise(gp.hyperparameters.noise_variances / (1 + WANDER), np.zeros(0))
        self.known, self._sqrt_beta = self._filter.first, gp.sqrt_beta

    def add(self, z, value, noise=None):
        step = Step([Piece(1.0, z, np.zeros(0))], value, Terms(), np.ones(1))
        self.known = self._filter.after(
            self.known, step, self._noise if noise is None else Noise(noise, np.zeros(0))
        )

    @property
    def posterior(self):
        return self.known.gp(self._sqrt_beta)
