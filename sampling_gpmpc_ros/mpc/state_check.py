"""The check of the present state, which no input can change and so no QP constrains."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.rows import Rows


class StateCheck:
    """Evaluates the path constraints that involve no input, without their margins."""

    def __init__(self, problem: Problem, rows: Rows) -> None:
        indices = np.flatnonzero(rows.state_only).tolist()
        expressions = [rows.expressions[index] for index in indices]
        self._names = [rows.names[index] for index in indices]
        self._time_invariant = np.array(
            [not ca.depends_on(each, problem.parameters) for each in expressions], dtype=bool
        )
        values = ca.densify(ca.vertcat(ca.SX(0, 1), *expressions))
        self._function = ca.Function("state_rows", [problem.state, problem.parameters], [values])
        self._state = np.zeros(problem.state_size)
        self._parameters = np.zeros(problem.parameters.numel())
        self._values = np.zeros(len(indices))
        # A buffered call takes a tenth of the time of a plain one.
        self._buffer, self._evaluate = self._function.buffer()
        self._buffer.set_arg(0, self._state.data)
        self._buffer.set_arg(1, self._parameters.data)
        self._buffer.set_res(0, self._values.data)

    def describe_violation(
        self, state: Array, measured_state: Array, parameters: Array, rows: Rows
    ) -> str:
        """Name the most violated constraint; return an empty string if all hold.

        Args:
            state: at stage 0 of the plan, when the command acts.
            measured_state: the estimate at the latest measurement. With a delay it is older than
                `parameters`, so only constraints without parameters apply to it.
            parameters: p at stage 0.
            rows: gives the present tolerances.
        """
        if not self._names:
            return ""
        self._state[:], self._parameters[:] = state, parameters
        self._evaluate()
        values = self._values.copy()
        if self._time_invariant.any():
            self._state[: len(measured_state)] = measured_state
            self._evaluate()
            np.maximum(values, self._values, out=values, where=self._time_invariant)
        relative = values / rows.tolerance[rows.state_only]
        index = relative.argmax()
        if relative[index] <= 1:
            return ""
        return f"the state violates the constraint {self._names[index]} by {values[index]:.3g}"
