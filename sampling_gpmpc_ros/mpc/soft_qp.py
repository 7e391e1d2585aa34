"""A dense QP with soft rows, solved by DAQP within a bounded amount of work."""

import daqp
import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel

TOLERANCE = 1e-7
INFINITY = 1e30

_LEAST_WORK, _WORK_PER_CUBE = 1.6e7, 30
"""The allowance is the first, or the second times the cube of the variables if that is more."""
_LEAST_SOLVES = 8
"""It must pay for this many times the cube of the variables and slacks."""
_SOLVED, _ACTIVE_AT_UPPER, _ACTIVE_AT_LOWER = 1, 1, 3  # DAQP's exit flag, and those to start from


class SoftQp:
    """Minimises ½ vᵀHv + gᵀv + Σ penalty (s + ½ s²), for ever more rows Cv ≤ upper + s.

    Rows come in groups that share a slack s ≥ 0, and group i·nh + j has `penalty[j]`. Slacks make
    most of DAQP's work, so a constraint gets its own only once it needs them: when its multipliers
    exceed its penalty, or when the rows cannot all hold and it is the cheapest to give way. If the
    slacks get too many for the allowance, a constraint has one for all stages.

    Work is counted in operations, so that a run can be repeated. With n variables, DAQP takes
    about n² for each row that it is given and for each iteration.

    Args:
        hard_rows: (C, upper, lower) of further rows, which never get a slack and must be feasible.

    Attributes:
        trouble: why `solve` last gave no solution.
    """

    def __init__(
        self,
        hessian: Array,
        gradient: Array,
        penalty: Array,
        hard_rows: tuple[Array, Array, Array] | None = None,
    ) -> None:
        self._hard_rows = hard_rows
        self._hard_multipliers = np.zeros(len(hard_rows[0]) if hard_rows else 0)
        self.trouble = "its work is used up"
        self._hessian, self._gradient, self._penalty = hessian, gradient, penalty
        self._work = max(_LEAST_WORK, _WORK_PER_CUBE * len(gradient) ** 3)
        self._most_variables = (self._work / _LEAST_SOLVES) ** (1 / 3)
        self._soft = np.zeros(len(penalty), dtype=bool)
        self._last: tuple[Indices, Array] | None = None  # the groups with slack, all multipliers

    @property
    def has_slacks(self) -> bool:
        """Whether a constraint has had to give way."""
        return bool(self._soft.any())

    def solve(
        self, matrix: Array, upper: Array, lower: Array, groups: Indices
    ) -> tuple[Array, Array] | None:
        """v and the rows' multipliers. The limits are those of v, and then those of the rows.

        The rows must begin with those of the last call.
        """
        kinds = groups % max(len(self._penalty), 1)
        while self._work > 0:
            soft = self._soft[kinds]
            if soft.any():
                found = self._with_slacks(matrix, upper, lower, groups, soft)
            else:
                found = self._run(self._hessian, self._gradient, matrix, upper, lower)
            if found:
                multipliers = found[1][len(found[0]) :]
                giving = _outbid(multipliers, groups, self._penalty, self._soft)
                if not giving.any():
                    return found[0][: len(self._gradient)], multipliers
            elif soft.all():
                break
            else:
                giving = self._penalty <= self._penalty[kinds[~soft]].min()
            self._soft |= giving
        return None

    def _with_slacks(
        self, matrix: Array, upper: Array, lower: Array, groups: Indices, soft: NDArray[np.bool_]
    ) -> tuple[Array, Array] | None:
        groups = self._sharing(groups, soft)
        distinct = np.unique(groups[soft])
        penalty = self._penalty[distinct % len(self._penalty)]
        size, slacks = len(self._gradient), len(distinct)
        hessian = np.diag(np.concatenate((np.zeros(size), penalty)))
        hessian[:size, :size] = self._hessian
        problem = (
            hessian,
            np.concatenate((self._gradient, penalty)),
            np.hstack((matrix, -1.0 * (groups[:, None] == distinct))),
            np.concatenate((upper[:size], np.full(slacks, INFINITY), upper[size:])),
            np.concatenate((lower[:size], np.zeros(slacks), lower[size:])),
        )
        cold = np.zeros(len(upper) + slacks + len(self._hard_multipliers), dtype=np.intc)
        cold[size : size + slacks] = _ACTIVE_AT_LOWER
        starts = [cold]
        if self._last and np.isin(self._last[0], distinct).all():
            old, signs = self._last[0], np.sign(self._last[1])
            rows = size + slacks + np.arange(len(signs) - size - len(old))
            places = np.concatenate((np.arange(size), size + np.searchsorted(distinct, old), rows))
            starts.insert(0, cold.copy())
            starts[0][places] = _get_active_flags(signs)
            starts[0][len(upper) + slacks :] = _get_active_flags(self._hard_multipliers)
        for sense in starts:
            if found := self._run(*problem, sense):
                self._last = distinct, found[1]
                return found
            if not soft.all():  # more slacks are the likelier cure
                break
        return None

    def _sharing(self, groups: Indices, soft: NDArray[np.bool_]) -> Indices:
        """`groups`, of which the dearest constraints' are merged until the slacks are few."""
        groups, kinds = groups.copy(), groups % len(self._penalty)
        for penalty in np.unique(self._penalty)[::-1]:
            if len(self._gradient) + len(np.unique(groups[soft])) <= self._most_variables:
                break
            merged = soft & (self._penalty[kinds] == penalty)
            groups[merged] = kinds[merged]
        return groups

    def _run(self, *problem: Array | NDArray[np.intc]) -> tuple[Array, Array] | None:
        """The variables and all multipliers of a problem in DAQP's terms, if it finds them."""
        limit_count = len(problem[3])
        if self._hard_rows:
            matrix, upper, lower = (np.asarray(each, float) for each in problem[2:5])
            joined = _append_rows(matrix, upper, lower, self._hard_rows)
            problem = (*problem[:2], *joined, *problem[5:])
        rows, size = problem[2].shape
        limit = min(max(int(self._work / size**2), 2 * size), 10_000)
        variables, _, flag, info = daqp.solve(*problem, primal_tol=TOLERANCE, iter_limit=limit)
        self._work -= size**2 * (rows + info["iterations"])
        if flag != _SOLVED:
            self.trouble = f"DAQP ended with exit flag {flag}"
            return None
        self._hard_multipliers = info["lam"][limit_count:]
        return variables, info["lam"][:limit_count]


def _get_active_flags(multipliers: Array) -> Indices:
    return _ACTIVE_AT_UPPER * (multipliers > 0) + _ACTIVE_AT_LOWER * (multipliers < 0)


def _append_rows(
    matrix: Array, upper: Array, lower: Array, rows: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """Append `rows`, which lack the slacks' columns."""
    joined = np.zeros((len(matrix) + len(rows[0]), matrix.shape[1]))
    joined[: len(matrix)], joined[len(matrix) :, : rows[0].shape[1]] = matrix, rows[0]
    return joined, np.concatenate((upper, rows[1])), np.concatenate((lower, rows[2]))


@kernel
def _outbid(
    multipliers: Array, groups: Indices, penalty: Array, soft: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The constraints without slack of which a group's multipliers add up to over the penalty."""
    outbid = np.zeros(len(penalty), dtype=np.bool_)
    totals = np.zeros(groups.max() + 1 if len(groups) else 0)
    for r, group in enumerate(groups):
        totals[group] += multipliers[r]
        kind = group % len(penalty)
        outbid[kind] |= totals[group] > penalty[kind] and not soft[kind]
    return outbid
