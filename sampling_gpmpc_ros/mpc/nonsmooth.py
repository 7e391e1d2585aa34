"""Rewrites expressions that have no derivative somewhere, or names them."""

import warnings
from collections.abc import Callable

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array

Rule = Callable[..., ca.SX | None]
"""From an operation and its operands to the expression that replaces it; None keeps it."""

_TINY = 1e-150
"""Below this a root's argument counts as 0. Its second derivative would overflow."""
_ROUNDED = 1e-3
"""A cost's kink is rounded over this share of the furthest that a plan has been from it."""
_MOST_BRANCHES = 16
_JUMPS = {
    ca.OP_SIGN: "sign",
    ca.OP_COPYSIGN: "copysign",
    ca.OP_FLOOR: "floor",
    ca.OP_CEIL: "ceil",
}
_BRANCHES = dict.fromkeys((ca.OP_LT, ca.OP_LE), "a comparison or if_else")


def rewritten(expression: ca.SX, rule: Rule) -> ca.SX:
    """`expression` with `rule` applied to each operation, from the symbols up.

    One that calls an outside function, such as an interpolant, stays as it is.
    """
    symbols = ca.symvar(expression)
    function = ca.Function("graph", [ca.vertcat(ca.SX(0, 1), *symbols)], [expression])
    work: dict[int, ca.SX] = {}
    result = ca.SX(expression)
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation == ca.OP_CALL:
            return expression
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            result.nz[targets[1]] = work[sources[0]]
        elif operation == ca.OP_INPUT:
            work[targets[0]] = symbols[sources[1]]
        elif operation == ca.OP_CONST:
            work[targets[0]] = ca.SX(function.instruction_constant(k))
        else:
            operands = [work[source] for source in sources]
            new = rule(operation, *operands)
            work[targets[0]] = _applied(operation, *operands) if new is None else new
    return result


def differentiable(expression: ca.SX) -> ca.SX:
    """The same values, with derivatives of 0 in place of NaN at the origin of a root or an angle.

    So |v| v has its true derivative at rest.
    """

    def away_from_zero(operation: int, a: ca.SX, b: ca.SX | None = None) -> ca.SX | None:
        if operation in (ca.OP_HYPOT, ca.OP_ATAN2):
            at_zero = ca.fabs(a) + ca.fabs(b) < _TINY**0.5
        elif operation == ca.OP_SQRT or _is_root(operation, b):
            at_zero = ca.fabs(a) < _TINY
        else:
            return None
        return (1 - at_zero) * _applied(operation, a + at_zero, b)

    return rewritten(expression, away_from_zero)


class Kinks:
    """Gives a cost's norms, `fabs`, `fmin` and `fmax` a curvature, without which steps overshoot.

    A norm √q becomes (q / m + m) / 2, where m = max(√q, ε) is held fixed in the derivatives. The
    gradient is then that of Huber's loss, and the Hessian that of reweighted least squares.

    Attributes:
        widths: the symbols ε, (nk,).
        distances: each √q, (nk,).
    """

    def __init__(self, variables: ca.SX) -> None:
        self._variables = variables
        self._weights, self.widths, self.distances = ca.SX(0, 1), ca.SX(0, 1), ca.SX(0, 1)
        self._furthest: Array | float = 0.0

    def rounded(self, cost: ca.SX) -> ca.SX:
        """`cost` with a symbol for each 1 / m. After differentiating it, call `put_in`."""
        originals: dict[int, tuple[ca.SX, ca.SX]] = {}

        def rule(operation: int, a: ca.SX, b: ca.SX | None = None) -> ca.SX | None:
            if operation == ca.OP_SQ and a.element_hash() in originals:
                return originals[a.element_hash()][1] ** 2  # which has a derivative
            if (new := self._round(operation, a, b)) is not None:
                originals[new.element_hash()] = new, _applied(operation, a, b)
            return new

        return rewritten(cost, rule)

    def put_in(self, derivative: ca.SX) -> ca.SX:
        """`derivative` with the value of each 1 / m."""
        for k in reversed(range(self.widths.numel())):  # an outer kink's m holds the inner ones
            m = ca.fmax(self.distances[k], self.widths[k])
            derivative = ca.substitute(derivative, self._weights[k], ca.if_else(m > 0, 1 / m, 0))
        return derivative

    def widths_for(self, distances: Array) -> Array:
        """ε (nk,), after a plan with these `distances` (N, H + 1, nk)."""
        self._furthest = np.fmax(self._furthest, distances.max(axis=(0, 1)))
        return _ROUNDED * np.asarray(self._furthest)

    def forget(self) -> None:
        """Start anew, for a guess that has nothing to do with the last."""
        self._furthest = 0.0

    def _round(self, operation: int, a: ca.SX, b: ca.SX | None) -> ca.SX | None:
        if operation == ca.OP_FABS:
            return self._norm(a**2)
        if operation == ca.OP_HYPOT:
            return self._norm(a**2 + b**2)  # type: ignore[operator]
        if operation == ca.OP_SQRT and not ca.is_linear(a, self._variables):
            return self._norm(a)
        if operation in (ca.OP_FMIN, ca.OP_FMAX) and (gap := self._norm((a - b) ** 2)) is not None:
            return (a + b + (gap if operation == ca.OP_FMAX else -gap)) / 2
        return None

    def _norm(self, squared: ca.SX) -> ca.SX | None:
        if not ca.depends_on(squared, self._variables):
            return None
        weight = ca.SX.sym("weight")
        self._weights = ca.vertcat(self._weights, weight)
        self.widths = ca.vertcat(self.widths, ca.SX.sym("width"))
        self.distances = ca.vertcat(self.distances, ca.sqrt(squared))
        return (weight * squared + ca.if_else(weight > 0, 1 / weight, 0)) / 2


def branches(row: ca.SX) -> list[ca.SX]:
    """Smooth rows that together say `row` ≤ 0, as a − 1 and −a − 1 do for |a| − 1.

    A linearised kink would show the solver only the side that the guess is on.
    """
    done: list[ca.SX] = []
    waiting = [row]
    while waiting:
        current = waiting.pop()
        room = len(done) + len(waiting) + 2 <= _MOST_BRANCHES
        if room and (pair := _split(current)):
            waiting += pair
        else:
            done.append(current)
    return done


def warn_of_jumps(name: str, expression: ca.SX, variables: ca.SX, is_cost: bool) -> None:
    """Name an operation of `expression` whose jump or kink the derivatives do not show."""
    known, found = _JUMPS | (_BRANCHES if is_cost else {}), []

    def note(operation: int, *operands: ca.SX) -> None:
        if operation in known and ca.depends_on(ca.vertcat(*operands), variables):
            found.append(known[operation])

    rewritten(expression, note)
    if found:
        warnings.warn(
            f"{name}: {found[0]} may not be smooth, and the solver sees only one side of it. "
            "Write a kink with fabs, fmin or fmax, and smooth a jump at a = 0 as tanh(a / width).",
            stacklevel=2,
        )


def _split(row: ca.SX) -> list[ca.SX]:
    """The two sides of a kink of which `row` takes the worse, or none."""
    kinks = []

    def mark(operation: int, a: ca.SX, b: ca.SX | None = None) -> ca.SX | None:
        if operation not in (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX):
            return None
        kinks.append((ca.SX.sym("kink"), operation, a, b))
        return kinks[-1][0]

    marked = rewritten(row, mark)
    for symbol, operation, a, b in reversed(kinks):
        slope = ca.jacobian(marked, symbol) * (-1 if operation == ca.OP_FMIN else 1)
        if slope.is_constant() and float(slope) > 0:
            sides = [ca.substitute(marked, symbol, side) for side in (a, -a if b is None else b)]
            for other, *parts in reversed(kinks):
                sides = ca.substitute(sides, [other], [_applied(*parts)])
            return sides
        marked = ca.substitute(marked, symbol, _applied(operation, a, b))
    return []


def _is_root(operation: int, exponent: ca.SX | None) -> bool:
    """Whether it is a power whose first or second derivative is infinite at 0."""
    if exponent is None or operation not in (ca.OP_POW, ca.OP_CONSTPOW):
        return False
    return bool(exponent.is_constant() and 0 < float(exponent) < 2)


def _applied(operation: int, a: ca.SX, b: ca.SX | None = None) -> ca.SX:
    return ca.SX.unary(operation, a) if b is None else ca.SX.binary(operation, a, b)
