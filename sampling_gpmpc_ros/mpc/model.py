"""A problem's expressions as functions of numbers."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.mean import mean_derivatives
from sampling_gpmpc_ros.learning.equations import Dynamics, Expression, Piece
from sampling_gpmpc_ros.mpc.problem import Problem, lessons_of

Residual = Callable[[Array], Array]
"""A function g: z (nz,) in, (ng,) out."""

_DOMAIN_TOLERANCE = 0.02
"""The share of the domain's width by which z may leave it unremarked."""


class Model:
    """Evaluates one state at a time, by default with the problem's parameters. Thread-safe.

    Attributes:
        idle_input: the input nearest to zero within the bounds.
        gp: the posterior in use, at first the problem's. None if that has none.
        numbers: the value of each unknown, (nθ,): the mean, as learned for one that lasts.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.gp, self._dynamics = problem, problem.gp, Dynamics(problem.equations)
        self.numbers = problem.equations.means.copy()
        lasting = np.isinf([each.lasts for each in problem.unknowns])
        self.numbers[lasting] = lessons_of(problem).numbers.mean
        self.idle_input = np.clip(0.0, problem.input_lower, problem.input_upper)
        self._rows = self._function(ca.vertcat(*(row.expression for row in problem.constraints)))
        self._terminal_rows = self._function(
            ca.vertcat(*(row.expression for row in problem.terminal_constraints))
        )
        terminal = self.idle_input if problem.terminal_input is None else problem.terminal_input
        self._terminal_input = self._function(terminal)

    def gp_input(self, state: Array, input: Array) -> Array:
        """z, (nz,)."""
        return self._dynamics.gp_input(_flat(state), self.numbers, self._piece(input))

    def step(self, state: Array, input: Array, residual: Residual | None = None) -> Array:
        """f(x, u) + B_d g(z), where g is `residual` or else the posterior mean."""
        return self.rolled(_flat(state), [self._piece(input)], residual)

    def predict_state(self, state: Array, input: Array, parameters: Array) -> Array:
        """Return the mean model's next state with these `parameters`, (nx,)."""
        return self.rolled(state, [Piece(self.problem.dt, input, parameters)])

    def keeps_constraints(
        self, state: Array, input: Array, parameters: Array, step_count: int
    ) -> bool:
        """Whether the mean model keeps its constraints for `step_count` steps of constant `input`.

        It must end in the terminal set. Advisory constraints and margins do not count.
        """
        path = [not row.advisory for row in self.problem.constraints]
        terminal = [not row.advisory for row in self.problem.terminal_constraints]
        with np.errstate(all="ignore"):
            for _ in range(step_count):
                state = self.predict_state(state, input, parameters)
                if not (self._rows(state, input, parameters)[path] <= 0).all():
                    return False
        return bool((self._terminal_rows(state, input, parameters)[terminal] <= 0).all())

    def rolled(
        self, state: Array, pieces: Sequence[Piece], residual: Residual | None = None
    ) -> Array:
        """Likewise, over `pieces`."""
        gp, numbers, value = self.gp, self.numbers, np.zeros(0)
        for piece in pieces:
            if gp:
                z = self._dynamics.gp_input(state, numbers, piece)
                value = _flat(residual(z)) if residual else mean_derivatives(gp, z[None])[0][0]
            state = self._dynamics.step(state, numbers, piece, value)
        return state

    def terminal_input(self, state: Array, parameters: Array) -> Array:
        """u_f(x), or the idle input if the problem has none."""
        return self._terminal_input(state, self.idle_input, parameters)

    def margins(
        self, state: Array, input: Array, parameters: Array | None = None
    ) -> dict[str, float]:
        """The smallest −h(x, u) of the path constraints of each name."""
        margins: dict[str, float] = {}
        given = self.problem.parameter_values if parameters is None else parameters
        for row, value in zip(
            self.problem.constraints, self._rows(state, input, given), strict=True
        ):
            margins[row.name] = float(np.minimum(-value, margins.get(row.name, np.inf)))
        return margins

    def far_apart(self, state: Array, other: Array, input: Array) -> bool:
        """Whether z at `state` is more than a length scale from z at the `other` one."""
        if self.gp is None:
            return False
        distance = np.abs(self.gp_input(state, input) - self.gp_input(other, input))
        return not (distance <= self.gp.hyperparameters.lengthscales).all()

    def outside_domain(self, state: Array, input: Array) -> str:
        """Says which entry of z lies outside the GP's domain; empty if none does."""
        if self.gp is None:
            return ""
        z, (lower, upper) = self.gp_input(state, input), self.gp.domain
        outside = np.maximum(lower - z, z - upper) > _DOMAIN_TOLERANCE * (upper - lower)
        for i in np.flatnonzero(outside):
            entry = self.problem.gp_input[int(i)]
            name = entry.name() if entry.is_symbolic() else f"z[{i}]"
            return f"{name} = {z[i]:.3g} is outside the model's [{lower[i]:.3g}, {upper[i]:.3g}]"
        return ""

    def _piece(self, input: Array) -> Piece:
        return Piece(self.problem.dt, _flat(input), self.problem.parameter_values)

    def _function(self, expression: Expression) -> Callable[..., Array]:
        problem = self.problem
        arguments = [problem.state, problem.input, problem.parameters, problem.equations.numbers]
        function = ca.Function("f", arguments, [ca.SX(expression)])
        return lambda *values: function(*values, self.numbers).full().ravel()


def _flat(values: Array) -> Array:
    """A number, a list or a column does too."""
    return np.asarray(values, dtype=np.float64).ravel()
