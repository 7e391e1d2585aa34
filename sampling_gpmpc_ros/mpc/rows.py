"""A problem's constraints as the rows of the QP."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.nonsmooth import branches, differentiable
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Units

_OWN_TOLERANCE = 1e-4
"""With `own_scale`, how far above 0 a constraint may be and still count as held."""

_RELATIVE_TOLERANCE = 1e-5
"""Likewise without it, as a share of the row's size."""
_LEAST_SLACK = 0.01
"""Less slack than this share of the tolerance is the solver's rounding."""
INPUT_WEIGHT = 100.0
"""Limits of the inputs give way last."""


@dataclass(frozen=True, eq=False)
class Tuning:
    """What may change between two steps. It is replaced whole, so a step sees all or none."""

    margin: float
    slack_penalty: float
    input_lower: Array
    input_upper: Array


class Verdict(NamedTuple):
    """Whether a plan keeps the constraints, and its figures as `Plan` describes them."""

    feasible: bool
    slack: float
    margin: float
    constraint: str


class Rows:
    """The path constraints, the terminal ones and, with `bound_each_input`, each sample's inputs.

    Args:
        qp_saturates: whether the QP saturates the samples' inputs, which then need no rows.

    Attributes:
        expressions: (nh,). Row j holds where expressions[j] + offsets[j] + margins[j] ≤ 0.
        enforced: at which stages, (H + 1, nh).
        judged: which rows are not advisory, (nh,).
        terminal: those of them that make the terminal set.
        state_only: likewise, the path constraints that involve no input.
        saturate: whether an input beyond its bounds saturates, and so is no violation.
        tolerance: how far above 0 each may be and still count as held, (nh,).
    """

    def __init__(
        self, problem: Problem, horizon: int, bound_each_input: bool, qp_saturates: bool = False
    ) -> None:
        own = problem.own_scale
        self._bounds = [
            Constraint(f"{name} bound", sign * problem.input[i], False, INPUT_WEIGHT, own)
            for sign in ((-1, 1) if bound_each_input else ())
            for i, name in enumerate(problem.input_names)
        ]
        path, terminal = (
            [
                replace(row, expression=branch)
                for row in group
                for branch in ([row.expression] if own else branches(row.expression))
            ]
            for group in (problem.constraints, problem.terminal_constraints)
        )
        self.saturate = qp_saturates or (own and bound_each_input)
        rows = [*self._bounds, *path, *terminal]
        self.names = [row.name for row in rows]
        self.expressions = differentiable(
            ca.vertcat(ca.SX(0, 1), *(row.expression for row in rows))
        )
        self.tighten = np.array([row.tighten for row in rows], dtype=bool)
        self.weights = np.array([row.weight for row in rows], dtype=float)
        self.judged = np.array([not row.advisory for row in rows], dtype=bool)
        final = np.arange(len(rows)) >= len(rows) - len(terminal)
        with_input = np.array([ca.depends_on(row.expression, problem.input) for row in rows], bool)
        self.terminal, self.state_only = final & self.judged, ~with_input & ~final & self.judged
        self.enforced = np.tile(~final, (horizon + 1, 1))
        self.enforced[0], self.enforced[-1] = with_input, ~with_input
        self.tolerance = np.full(len(rows), _OWN_TOLERANCE)

    def count_in(self, units: Units) -> None:
        """Make the tolerance a share of each row's size."""
        self.tolerance = _RELATIVE_TOLERANCE * units.rows

    def offsets(self, tuning: Tuning) -> Array:
        """The input bounds' part of each row, (nh,)."""
        offsets = np.zeros(len(self.names))
        if self._bounds:
            offsets[: len(self._bounds)] = np.concatenate((tuning.input_lower, -tuning.input_upper))
        return offsets

    def margins(self, tuning: Tuning) -> Array:
        """The margin of each row, (nh,)."""
        return tuning.margin * self.tighten

    def judge(self, worst_value: Array, tuning: Tuning) -> Verdict:
        """Of a plan whose rows have these values, margins included: (H + 1, nh)."""
        if not self.names:
            return Verdict(True, 0.0, np.inf, "")
        rules = (float(tuning.margin), self.judged, self.tighten, self.tolerance)
        broken, slack, excess, row = _judge(worst_value, *rules)
        return Verdict(not broken, slack, -excess, self.names[row])


@kernel
def _judge(
    worst_value: Array,
    margin: float,
    judged: NDArray[np.bool_],
    tighten: NDArray[np.bool_],
    tolerance: Array,
) -> tuple[bool, float, float, int]:
    """Whether a row is broken; the slack; and the largest h of a broken or else tightened row."""
    broken, slack, largest, closest = False, 0.0, -np.inf, 0
    for j in range(len(tighten)):
        worst = -np.inf
        for i in range(len(worst_value) if judged[j] else 0):
            worst = max(worst, worst_value[i, j])
        if worst > _LEAST_SLACK * tolerance[j]:
            slack = max(slack, worst)
        excess = worst - margin * tighten[j]
        if excess > tolerance[j]:
            if excess > largest or not broken:
                broken, largest, closest = True, excess, j
        elif tighten[j] and excess > largest and not broken:
            largest, closest = excess, j
    return broken, slack, largest, closest
