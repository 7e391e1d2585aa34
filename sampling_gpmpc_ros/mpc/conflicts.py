"""Which samples give way when the constraints cannot hold for all of them.

A sample that no input can save would push the others out of an opposite constraint, and its slack
would free them of its own constraint. A lower `risk` would then be less safe. In such a conflict
the QP is solved again, with priority for the plain samples' constraints. If a large violation
opposes another constraint, the deciding samples no longer saturate there, nor do the plain ones
that caused it.

The plain samples get slacks of their own. With nh constraints, the group 2 i nh + j is constraint j
at stage i for all samples, and the group (2 i + 1) nh + j is the same for the plain samples alone.
"""

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Mask
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.qp import Qp, Solution, follow

_DECIDING_PENALTY_FACTOR = 1e-2
MAX_SMALL_VIOLATION = 0.25
"""Of the row's size. The best effort for a sample that is this near harms no other much."""
MAX_PARTIAL_EXEMPTIONS = 4
"""After so many conflicts in one QP, no sample saturates."""
_MAX_COSINE = -0.1
"""Two rows oppose each other if the cosine between their gradients is below this."""


@kernel
def find_conflicting_rows(
    matrix: Array, values: Array, multipliers: Array, constraints: Indices, max_slack: Array
) -> Mask:
    """Return which rows are violated and oppose an active row of another constraint.

    Args:
        matrix: the rows' gradients; `values` and `multipliers` are those at the solution.
        constraints: the index of each row's constraint.
        max_slack: each constraint is violated above this, (nh,). Infinite for an advisory one.
    """
    conflicting = np.zeros(len(matrix), dtype=np.bool_)
    for r, s in np.ndindex(len(matrix), len(matrix)):
        first, second = constraints[r], constraints[s]
        if first == second or values[r] <= max_slack[first] or max_slack[second] == np.inf:
            continue
        if multipliers[r] > 0 and multipliers[s] > 0:
            norms = np.sqrt((matrix[r] ** 2).sum() * (matrix[s] ** 2).sum())
            conflicting[r] |= (matrix[r] * matrix[s]).sum() < _MAX_COSINE * norms
    return conflicting


def exempt_samples(qp: Qp, samples: Indices) -> Qp:
    """Return `qp` without saturation of `samples` and, if there are any, the deciding ones."""
    if qp.saturation is None or not len(samples):
        return qp
    is_exempt = qp.saturation.is_exempt.copy()
    is_exempt[samples] = is_exempt[len(is_exempt) - qp.deciding :] = True
    saturation = None if is_exempt.all() else qp.saturation._replace(is_exempt=is_exempt)
    return qp._replace(saturation=saturation)


def compute_priority_penalties(qp: Qp) -> Array:
    """Return the penalties for all samples and then those for the plain samples, (2 nh,)."""
    assert qp.max_slack is not None
    factors = np.where(qp.max_slack < np.inf, _DECIDING_PENALTY_FACTOR, 1.0)
    return np.concatenate((factors * qp.penalty, qp.penalty))


def add_plain_samples(qp: Qp, solution: Solution, threads: int) -> tuple[Array, Indices]:
    """Return the worst values and samples of all samples and of the plain ones, (2 (H + 1), nh)."""
    assert qp.max_slack is not None
    plain_count, shape = len(qp.gradient) - qp.deciding, (-1, len(qp.penalty))
    plain = follow(qp, *solution.split_shared_steps(qp), threads, plain_count)
    plain_values = np.where(qp.max_slack < np.inf, plain.worst_value, -np.inf)
    return (
        np.hstack((solution.worst_value, plain_values)).reshape(shape),
        np.hstack((solution.worst_sample, plain.worst_sample)).reshape(shape),
    )
