"""A planned problem's step and constraints without derivatives, as rollouts evaluate them."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.batched import Batched, over_samples
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.rows import Rows


class Stepping:
    """Two SX functions of (x, u), the deviations of the `sampled_parameters`, p and g.

    Attributes:
        counted: the indices of the `Rows` that are not advisory, (nh,).
        gp_input_function: gives z. It does not read g.
        transition_function: gives x⁺ and h of the `counted` rows.
    """

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self.problem = problem
        self.counted = np.flatnonzero(rows.judged)
        self._variables = ca.vertcat(problem.state, problem.input)
        self._gp_input_evaluators: dict[int, tuple[Array, Array, Batched]] = {}
        deviations = ca.SX.sym("deviation", problem.sampled_parameters)
        residual = ca.SX.sym("g", problem.residual_map.shape[1])
        successor = problem.known_dynamics + ca.sparsify(problem.residual_map) @ residual
        values = ca.vertcat(ca.SX(0, 1), *(rows.expressions[int(j)] for j in self.counted))
        outputs = [problem.gp_input, successor, values]
        if deviations.numel():
            sampled = problem.parameters[-deviations.numel() :]
            outputs = ca.substitute(outputs, [sampled], [sampled + deviations])
        outputs = [ca.densify(each) for each in outputs]
        inputs = [self._variables, deviations, problem.parameters, residual]
        self.gp_input_function = ca.Function("gp_input", inputs, outputs[:1], {"cse": True})
        self.transition_function = ca.Function("transition", inputs, outputs[1:], {"cse": True})

    def compute_gp_inputs(self, variables: Array, parameters: Array) -> Array:
        """Return z (K − 1, nz) along `variables` (K, nx + nu), with 0 where it is not finite."""
        count = len(variables) - 1
        if count not in self._gp_input_evaluators:
            arrays = over_samples(1, count, variables.shape[1]), np.zeros_like(parameters[:count])
            inputs = list(zip((self._variables, self.problem.parameters), arrays, strict=True))
            self._gp_input_evaluators[count] = *arrays, Batched(inputs, [self.problem.gp_input])
        own_variables, own_parameters, evaluate = self._gp_input_evaluators[count]
        own_variables[0] = variables[:count]
        own_parameters[:] = parameters[:count]
        z = evaluate()[0][0]
        return np.ascontiguousarray(np.where(np.isfinite(z), z, 0.0))
