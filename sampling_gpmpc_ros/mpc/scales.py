"""The sizes of a problem's quantities, measured on the problem itself.

Floors, tolerances and penalties are multiples of these, so the control is the same in any units.
"""

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.qp import Qp, RowArrays, Units

_HEADROOM = 10.0
"""An input's size is this many times the step that the cost asks for, if its bounds allow."""


class Scales:
    """An input's size is the half-width of its bounds, or less if the problem needs far less.

    Wide bounds that stand for none thus do no harm. The size of a state, a row or the cost is how
    far the inputs move it when they are changed by their sizes over the whole horizon.
    """

    def __init__(self) -> None:
        self._gain = 0.0  # the most cost that one input could save, in any QP so far

    def forget(self) -> None:
        """Start anew, for a guess that has nothing to do with the last."""
        self._gain = 0.0

    def measure(self, qp: Qp, bounds: Array) -> Units:
        """Along the first sample of `qp`, with inputs that have the half-widths `bounds` (nu,)."""
        moves, slope, bend = _held_inputs(qp.transition.T, qp.gradient.T, qp.hessian)
        row_moves, excess = _rows(qp.rows(), qp.enforced, moves)
        with np.errstate(all="ignore"):
            self._gain = max(self._gain, np.fmin(slope**2 / bend, slope * bounds).max())
            wanted = _HEADROOM * np.sqrt(self._gain / bend) if self._gain else bounds
            # The inputs must be able to undo the worst violation, or else reach the nearest row.
            distance = np.fmax.reduce(
                excess / (row_moves @ np.fmin(wanted, bounds)), initial=-np.inf
            )
            inputs = np.fmin(wanted * (max(abs(distance), 1.0) if len(excess) else 1.0), bounds)
            cost = float((inputs * (slope + inputs * bend)).max()) or 1.0
            variables, rows = moves @ inputs, np.maximum(row_moves @ inputs, excess)
            if not (variables.all() and rows.all()):  # no input moves them
                curvature = np.abs(np.einsum("iaa->ia", qp.hessian)).max(axis=0)
                variables = _first_usable(variables, np.sqrt(cost / curvature))
                rows = _first_usable(rows, np.abs(excess))
        if not np.isfinite(cost + variables.sum() + rows.sum()):
            raise FloatingPointError("the linearisation is not finite")
        return Units(variables, rows, cost)


def _first_usable(sizes: Array, others: Array) -> Array:
    return np.where(sizes != 0, sizes, np.where((others > 0) & (others < np.inf), others, 1.0))


@kernel
def _held_inputs(transition: Array, gradient: Array, hessian: Array) -> tuple[Array, Array, Array]:
    """What a change of each input by 1, held over the horizon, does to the first sample.

    Returns:
        The most that it moves each variable, (nx + nu, nu). The cost's slope and curvature along
        it, (nu,) each, with every term taken as positive so that none cancels another.
    """
    width, states, stages, _ = transition.shape
    inputs = width - states
    moves, slope, bend = np.zeros((width, inputs)), np.zeros(inputs), np.zeros(inputs)
    for k in range(inputs):
        response = np.zeros((stages + 1, width))
        for i in range(stages):
            response[i, states + k] = i < stages - 1
            for a in range(width):
                moves[a, k] = max(moves[a, k], abs(response[i, a]))
                slope[k] += abs(gradient[a, i, 0] * response[i, a])
                bend[k] += abs(hessian[i, a, a]) * response[i, a] ** 2
                for b in range(states):
                    response[i + 1, b] += transition[a, b, i, 0] * response[i, a]
    return moves, slope, bend


@kernel
def _rows(
    structure: RowArrays,
    enforced: NDArray[np.bool_],
    moves: Array,
) -> tuple[Array, Array]:
    """The most that each input moves each row, (nh, nu), and each row's largest value, (nh,)."""
    row_value, row_entries, row_start, row_columns = structure
    stages, rows = enforced.shape
    row_moves, excess = np.zeros((rows, moves.shape[1])), np.full(rows, -np.inf)
    for i, j in np.ndindex(stages, rows):
        if enforced[i, j]:
            excess[j] = max(excess[j], row_value[j, i, 0])
            for k in range(moves.shape[1]):
                move = 0.0
                for entry in range(row_start[j], row_start[j + 1]):
                    move += abs(row_entries[entry, i, 0]) * moves[row_columns[entry], k]
                row_moves[j, k] = max(row_moves[j, k], move)
    return row_moves, excess
