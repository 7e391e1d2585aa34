"""A constraint as a user writes it, and its scalar rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.learning.equations import Expression


@dataclass(frozen=True, eq=False)
class Constraint:
    """A condition for every sample: a comparison such as x <= 1, or else `expression` ≤ 0.

    Attributes:
        name: what a status calls it.
        expression: a vector gives a row for each entry.
        tighten: whether the `margin` parameter applies.
        weight: scales `slack_penalty`, so that other constraints give way first.
        advisory: whether it only shapes the plan, by its penalty. Breaking it then shows in no
            outcome, slack or margin.
    """

    name: str
    expression: Expression
    tighten: bool = True
    weight: float = 1.0
    advisory: bool = False


def scalar_rows(constraint: Constraint, variables: ca.SX) -> list[Constraint]:
    """Each in the form h ≤ 0, for a `constraint` whose expression is SX."""
    entries = ca.vertsplit(ca.densify(ca.vec(constraint.expression)))
    rows = [row for entry in entries for row in _rows(constraint, entry)]
    for row in rows:
        h = row.expression
        if h.is_one():
            raise InputError(
                f"constraint {row.name}: is constant, as a comparison that always holds"
            )
        if ca.depends_on(h, variables) and ca.jacobian(h, variables).is_zero() and _compares(h):
            raise InputError(
                f"constraint {row.name}: has no slope to follow; write a <= b, or an expression "
                "that must stay at most 0, and no sum, product or alternative of comparisons"
            )
    return rows


def _rows(constraint: Constraint, entry: ca.SX) -> Iterator[Constraint]:
    if entry.is_op(ca.OP_AND):
        yield from _rows(constraint, entry.dep(0))
        yield from _rows(constraint, entry.dep(1))
    elif entry.is_op(ca.OP_LE) or entry.is_op(ca.OP_LT):
        less, more = entry.dep(0), entry.dep(1)
        if not any(side.is_constant() and float(side) == end for side, end in _ends(less, more)):
            yield replace(constraint, expression=less - more)
    elif entry.is_op(ca.OP_EQ):
        for sign in (1, -1):  # a margin would leave no room
            difference = sign * (entry.dep(0) - entry.dep(1))
            yield replace(constraint, expression=difference, tighten=False)
    else:
        yield replace(constraint, expression=entry)


def _compares(expression: ca.SX) -> bool:
    graph = ca.Function("graph", ca.symvar(expression), [expression])
    operations = {graph.instruction_id(k) for k in range(graph.n_instructions())}
    return bool(operations & {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE})


def _ends(less: ca.SX, more: ca.SX) -> tuple[tuple[ca.SX, float], ...]:
    """Each side of a comparison, with the value at which that bounds nothing."""
    return (less, -ca.inf), (more, ca.inf)
