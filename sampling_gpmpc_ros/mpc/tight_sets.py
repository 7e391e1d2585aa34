"""Plans for a set that is narrower than the samples' spread.

The QP would pay any price for a slightly smaller spread, and so drive the system to wherever these
samples happen to agree. With the spread held fixed there is nothing to gain by that.
"""

import casadi as ca

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.batched import over_samples
from sampling_gpmpc_ros.mpc.linearisation import Lineariser
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Bounds, Qp, Solution, Solver, follow
from sampling_gpmpc_ros.mpc.rows import Tuning


class TightSets:
    """Solves the QP again, as if the inputs moved all samples alike, if its plan is suspect.

    That is a plan with slack, or one that the terminal set leads to states worse than the present.
    """

    def __init__(self, problem: Problem, horizon: int) -> None:
        self._states = problem.state_size
        arguments = [problem.state, problem.input, problem.parameters]
        self._costs = ca.Function("cost", arguments, [problem.stage_cost]).map(horizon + 1)

    def review(
        self,
        solution: Solution,
        first: Bounds | None,
        qp: Qp,
        solver: Solver,
        lineariser: Lineariser,
        tuning: Tuning,
    ) -> Solution:
        """`solution` of `qp`, or one to take in its place, with its true effect on each sample."""
        rows, initial_step = lineariser.rows, solution.steps[0, 0, : self._states].copy()
        verdict = rows.judge(solution.worst_value, tuning)
        pressed = (solution.worst_value[-1] > -rows.tolerance)[rows.terminal].any()
        led_away = pressed and self._gets_worse(solution, lineariser)
        if not (verdict.slack or led_away):
            return solution
        alike = over_samples(*qp.transition.shape)
        alike[:] = qp.transition.mean(axis=0)
        solver.prepare(qp._replace(transition=alike))
        fixed = solver.solve(initial_step, first)
        other = follow(qp, initial_step, fixed.steps[0, :-1, self._states :].copy())
        if led_away and (fixed.worst_value[-1] > rows.tolerance)[rows.terminal].any():
            return other
        no_worse = rows.judge(other.worst_value, tuning).feasible or not verdict.feasible
        return other if verdict.slack and no_worse else solution

    def _gets_worse(self, solution: Solution, lineariser: Lineariser) -> bool:
        """Whether the mean planned states cost more than staying, with the same input for both."""
        plan: Array = (lineariser.guess + solution.steps).mean(axis=0)
        states, given = (
            plan[:, : self._states].T,
            (plan[0, self._states :], lineariser.parameters.T),
        )
        return float(ca.sum2(self._costs(states, *given) - self._costs(states[:, 0], *given))) > 0
