"""The system under one planned input sequence."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.batched import Batched, over_samples
from sampling_gpmpc_ros.mpc.command import Plan
from sampling_gpmpc_ros.mpc.nonsmooth import differentiable
from sampling_gpmpc_ros.mpc.problem import Problem


class PlannedSystem:
    """x⁺ = f + B_d g(z) with uᵢ = ûᵢ + Kᵢ(x − x̂ᵢ), for P states at once.

    `gains` is one K (nu, nx), or one for each stage, (H + 1, nu, nx).
    """

    def __init__(self, problem: Problem, plan: Plan, gains: Array, parameters: Array) -> None:
        self.gp = problem.gp
        self.start = plan.states[0, 0]
        self.horizon = plan.inputs.shape[1]
        gains = np.broadcast_to(gains, (self.horizon + 1, *gains.shape[-2:]))[:-1]
        fed_back = np.einsum("iab,ib->ia", gains, plan.states[:, :-1].mean(axis=0))
        offsets = plan.inputs.mean(axis=0) - fed_back
        self._by_stage = np.hstack([offsets, gains.reshape(self.horizon, -1), parameters[:-1]])
        gain = ca.SX.sym("K", problem.state_size, problem.input_size)
        state, offset = problem.state, ca.SX.sym("v", problem.input_size)
        residual = ca.SX.sym("g", self.gp.output_size)
        z, residual_map, successor = ca.substitute(
            [
                differentiable(problem.gp_input),
                problem.residual_map,
                differentiable(problem.known_dynamics + problem.residual_map @ residual),
            ],
            [problem.input],
            [offset + gain.T @ state],
        )
        self._symbols = (state, residual, ca.vertcat(offset, ca.vec(gain), problem.parameters))
        self._outputs = [z, successor]
        self._batches: dict[int, tuple[list[Array], Batched]] = {}
        self._expand = ca.Function(
            "expand",
            list(self._symbols),
            [ca.jacobian(successor, state), residual_map, ca.jacobian(z, state)],
        )

    def gp_input(self, stage: int, states: Array) -> Array:
        """z, (P, nz)."""
        return self._evaluate(stage, states, np.zeros(self.gp.output_size))[0]

    def step(self, stage: int, states: Array, residuals: Array) -> Array:
        """x⁺ (P, nx) where g takes the values `residuals` (P, ng)."""
        return self._evaluate(stage, states, residuals)[1]

    def expand(self, stage: int, state: Array, residual: Array) -> list[Array]:
        """At one state: ∂x⁺/∂x with g held at `residual`, B_d, and ∂z/∂x."""
        return [each.full() for each in self._expand(state, residual, self._by_stage[stage])]

    def _evaluate(self, stage: int, states: Array, residuals: Array) -> list[Array]:
        if len(states) not in self._batches:
            arrays = [over_samples(len(states), 1, symbol.numel()) for symbol in self._symbols]
            batched = Batched(list(zip(self._symbols, arrays, strict=True)), self._outputs)
            self._batches[len(states)] = arrays, batched
        arrays, batched = self._batches[len(states)]
        for array, value in zip(arrays, (states, residuals, self._by_stage[stage]), strict=True):
            array[:, 0] = value
        return [output[:, 0].copy() for output in batched()]
