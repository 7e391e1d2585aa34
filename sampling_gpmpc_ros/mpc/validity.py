"""Whether a QP says anything of a state that is far from where it was prepared."""

from functools import cached_property

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.nonsmooth import differentiable
from sampling_gpmpc_ros.mpc.problem import Problem

_UNUSUAL, _STEPS = 5.0, 2.0
"""A jump is this many times a state's usual miss, and this many times its largest planned step."""
_MEMORY = 10.0
"""Of the usual miss, in steps."""
_TOLERANCE = 0.1


class Validity:
    """After a jump, it compares the linearisation along the QP's step with the functions.

    They are f, whose errors add up over the horizon, the constraints, and the cost's gradient.
    Each error counts against how far that function moves, so no unit matters.
    """

    def __init__(self, problem: Problem, stages: int) -> None:
        self._problem, self._stages = problem, stages
        self._usual, self._missed = np.zeros((2, problem.state_size))
        self.jumped(self._usual, np.zeros((stages, problem.state_size)))  # compiles

    def jumped(self, state: Array, guess: Array) -> bool:
        """Whether `state` is far off one sample's `guess` (H + 1, nx + nu)."""
        return _jumped(state, guess, self._usual, self._missed)

    def holds(self, before: Array, after: Array, parameters: Array) -> bool:
        """Whether the linearisation at that sample's guess `before` a jump is good `after` it."""
        size = self._problem.state_size
        old, new, change = (
            each.full() for each in self._expand(before.T, (after - before).T, parameters.T)
        )
        error, extent = np.abs(new - old - change), np.ptp(np.hstack([old, new]), axis=1)
        worst = np.append(error[:size].sum(axis=1), error[size:].max(axis=1))
        good = bool((worst <= _TOLERANCE * extent + 1e-9 * np.abs(old).max(axis=1)).all())
        if good:  # it is this system's noise
            self._usual += (self._missed - self._usual) / _MEMORY
        return good

    @cached_property
    def _expand(self) -> ca.Function:
        problem = self._problem
        variables = ca.vertcat(problem.state, problem.input)
        step = ca.SX.sym("step", variables.numel())
        rows = [row.expression for row in (*problem.constraints, *problem.terminal_constraints)]
        cost = differentiable(problem.stage_cost + problem.terminal_cost)
        terms = differentiable(ca.vertcat(problem.known_dynamics, *rows))
        terms = ca.vertcat(terms, ca.gradient(cost, variables))
        moved = ca.substitute(terms, variables, variables + step)
        outputs = [terms, moved, ca.jtimes(terms, variables, step)]
        return ca.Function("expand", [variables, step, problem.parameters], outputs).map(
            self._stages
        )


@kernel
def _jumped(state: Array, guess: Array, usual: Array, missed: Array) -> bool:
    """Writes how far each state is `missed` and, without a jump, adds that to the `usual`."""
    jumped = False
    for a in range(len(state)):
        missed[a], step = abs(state[a] - guess[0, a]), 0.0
        for i in range(1, len(guess)):
            step = max(step, abs(guess[i, a] - guess[i - 1, a]))
        jumped |= not missed[a] <= max(_UNUSUAL * usual[a], _STEPS * step)
    for a in range(0 if jumped else len(state)):
        usual[a] += (missed[a] - usual[a]) / _MEMORY
    return jumped
