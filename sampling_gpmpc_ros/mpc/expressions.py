"""A problem's expressions in the form that is differentiated."""

import casadi as ca

from sampling_gpmpc_ros.mpc.nonsmooth import Kinks, differentiable, warn_of_jumps
from sampling_gpmpc_ros.mpc.problem import Problem


class Expressions:
    """Those of `Problem`, with derivatives everywhere. With `own_scale` the costs keep their kinks.

    Attributes:
        variables: (x, u).
        last: a symbol that is 1 at stage H and else 0.
        cost: l, or l_H where `last`.
    """

    def __init__(self, problem: Problem) -> None:
        self.variables = ca.vertcat(problem.state, problem.input)
        self.last, self.kinks = ca.SX.sym("last"), Kinks(self.variables)
        self.known_dynamics = differentiable(problem.known_dynamics)
        self.residual_map = differentiable(problem.residual_map)
        self.gp_input = differentiable(problem.gp_input)
        costs = ca.vertcat(problem.terminal_cost, problem.stage_cost)
        if not problem.own_scale:
            self._warn(problem)
            costs = self.kinks.rounded(costs)
        self.cost = ca.if_else(self.last, *ca.vertsplit(differentiable(costs)))

    def _warn(self, problem: Problem) -> None:
        for name in ("stage_cost", "terminal_cost", "known_dynamics", "residual_map", "gp_input"):
            warn_of_jumps(name, getattr(problem, name), self.variables, name.endswith("cost"))
        for row in (*problem.constraints, *problem.terminal_constraints):
            warn_of_jumps(f"constraint {row.name}", row.expression, self.variables, False)
