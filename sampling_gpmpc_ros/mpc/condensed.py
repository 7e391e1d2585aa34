"""The QP condensed onto the shared inputs and solved by DAQP."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.condensing import condense_cost, condense_rows
from sampling_gpmpc_ros.mpc.conflicts import (
    MAX_PARTIAL_EXEMPTIONS,
    MAX_SMALL_VIOLATION,
    add_plain_samples,
    compute_priority_penalties,
    exempt_samples,
    find_conflicting_rows,
)
from sampling_gpmpc_ros.mpc.qp import Bounds, Qp, Solution, SolverError, follow, transposed
from sampling_gpmpc_ros.mpc.soft_qp import INFINITY, TOLERANCE, SoftQp

_MOST_ROUNDS = 40
_CUT_TOLERANCE = 1e-2
"""A sample gives another cutting plane if it exceeds its last by this fraction of the slack."""


class _Start(NamedTuple):
    """The parts of the dense QP that follow from the initial state, in its units."""

    initial_step: Array
    gradient: Array
    bounds: Bounds
    hard_rows: tuple[Array, Array, Array] | None


class CondensedSolver:
    """Solves the full QP while handing DAQP only the rows that matter, in the QP's `units`.

    A group is one constraint at one stage, with a row for each sample and one slack. The solver
    starts from the groups that were active last time, then adds the worst row of every group that
    the solution violates until there is none. With saturation those rows are cutting planes, and a
    sample may give several. If the QP has `conflicts`, it is solved again by their rules.

    Its work is bounded. When that is used up, the least violating round so far is the solution,
    or else no step at all, and the next QP starts from the groups that were active by then.
    """

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._active = np.zeros(0, dtype=np.int64)

    def prepare(self, qp: Qp) -> None:
        """See `Solver.prepare`."""
        self._qp = qp
        self._head = head = 1 + qp.defect.shape[2]
        cost = condense_cost(qp, self._threads)
        self._lower, self._upper = qp.lower.ravel(), qp.upper.ravel()
        if qp.units:
            self._unit = unit = np.tile(qp.units.variables[head - 1 :], len(qp.lower))
            self._lower, self._upper = self._lower / unit, self._upper / unit
            cost *= unit[:, None] / qp.units.cost
            cost[:, head:] *= unit
        self._cost, self._hessian = cost, cost[:, head:].copy()
        self._mean_input_rows = qp.mean_input_rows and self._scale_mean_input_rows(qp)
        groups, samples = _likely(self._active, qp.enforced, transposed(qp.row_value))
        self._first = (groups, samples, self._rows(qp, groups, samples))

    def solve(self, initial_step: Array, first: Bounds | None = None) -> Solution:
        """See `Solver.solve`."""
        qp, bounds = self._qp, (self._lower, self._upper)
        if first:
            inputs, bounds = slice(len(first[0])), (self._lower.copy(), self._upper.copy())
            for bound, given in zip(bounds, first, strict=True):
                bound[inputs] = given / self._unit[inputs] if qp.units else given
        hard_rows = self._get_hard_rows(initial_step, skip_first_stage=first is not None)
        start = _Start(initial_step, _known_part(self._cost, initial_step), bounds, hard_rows)
        result, conflict_count = self._generate_rows(qp, start, *self._first, is_conflict=False), 0
        while not isinstance(result, Solution):
            conflict_count += 1
            is_last = conflict_count > MAX_PARTIAL_EXEMPTIONS
            qp = exempt_samples(qp, np.arange(len(qp.gradient)) if is_last else result)
            groups, samples = _likely(self._active, qp.enforced, transposed(qp.row_value))
            rows = self._rows(qp, groups, samples)
            result = self._generate_rows(qp, start, groups, samples, rows, is_conflict=True)
        if not conflict_count:
            return result
        solution = follow(self._qp, *result.split_shared_steps(qp), self._threads)
        return solution._replace(has_conflict=True)

    def _generate_rows(
        self,
        qp: Qp,
        start: _Start,
        groups: Indices,
        samples: Indices,
        rows: Array,
        is_conflict: bool,
    ) -> Solution | Indices:
        """Solve `qp`, starting with the given `rows`, or return the samples of a new conflict."""
        row_count, has_priorities = len(qp.penalty), is_conflict and qp.deciding > 0
        penalty = compute_priority_penalties(qp) if has_priorities else qp.penalty
        slack_groups: Indices = groups
        if has_priorities:
            slack_groups = groups + groups // row_count * row_count
        dense, steps = SoftQp(self._hessian, start.gradient, penalty, start.hard_rows), []

        def find_worst(solution: Solution) -> tuple[Array, Indices]:
            values, worst_samples = solution.worst_value, solution.worst_sample
            if has_priorities:
                values, worst_samples = add_plain_samples(qp, solution, self._threads)
            return values / qp.units.rows if qp.units else values, worst_samples

        def compute_violation(solution: Solution) -> float:
            excess = np.maximum(find_worst(solution)[0], 0.0)
            return float(excess.reshape(len(qp.enforced), -1).sum(axis=0) @ penalty)

        for _ in range(_MOST_ROUNDS):
            matrix, upper, lower = _inequalities(rows, start.initial_step, *start.bounds)
            if not (found := dense.solve(matrix, upper, lower, slack_groups)):
                break
            step, multipliers = found
            self._active = groups[multipliers > 0]
            if qp.max_slack is not None and qp.units and dense.has_slacks:
                values, max_slack = matrix @ step - upper[len(step) :], qp.max_slack / qp.units.rows
                found_rows = (matrix, values, multipliers, groups % row_count)
                conflicting = find_conflicting_rows(*found_rows, max_slack)
                is_large = values > max_slack[groups % row_count] + MAX_SMALL_VIOLATION
                is_exempt = qp.saturation.is_exempt[samples] if qp.saturation else True
                causes = samples[conflicting & is_large & np.logical_not(is_exempt)]
                masks_others = is_large & (samples >= len(qp.gradient) - qp.deciding)
                if len(causes) or (not is_conflict and (conflicting | masks_others).any()):
                    return causes
            solution = self._followed(qp, start.initial_step, step)
            seen = (slack_groups, samples, matrix, upper, step, qp.saturation is not None)
            worst_values, worst_samples = find_worst(solution)
            new_groups, new_samples = _unsettled(worst_values, worst_samples, *seen)
            if len(new_groups) == 0:
                return solution
            steps.append(step)
            slack_groups = np.concatenate((slack_groups, new_groups))
            if has_priorities:
                new_groups = new_groups // (2 * row_count) * row_count + new_groups % row_count
            groups = np.concatenate((groups, new_groups))
            samples = np.concatenate((samples, new_samples))
            rows = np.concatenate((rows, self._rows(qp, new_groups, new_samples, solution.steps)))
        if not (steps or is_conflict):
            raise SolverError(dense.trouble)
        steps.append(np.clip(0.0, *start.bounds))
        solutions = (self._followed(qp, start.initial_step, step) for step in steps)
        return min(solutions, key=compute_violation)

    def _scale_mean_input_rows(self, qp: Qp) -> tuple[Array, Array, Array]:
        assert qp.mean_input_rows and qp.units
        matrix, lower, upper, inputs = qp.mean_input_rows
        sizes = qp.units.variables[self._head - 1 + inputs]
        matrix = matrix / sizes[:, None]
        matrix[:, self._head :] *= self._unit
        return matrix, upper / sizes, lower / sizes

    def _get_hard_rows(
        self, initial_step: Array, skip_first_stage: bool
    ) -> tuple[Array, Array, Array] | None:
        """Return the limits of the mean input as `SoftQp` takes them."""
        if not self._mean_input_rows:
            return None
        first = len(self._mean_input_rows[0]) // len(self._qp.lower) if skip_first_stage else 0
        matrix, upper, lower = (each[first:] for each in self._mean_input_rows)
        known = _known_part(matrix, initial_step)
        return matrix[:, self._head :], upper - known, lower - known

    def _followed(self, qp: Qp, initial_step: Array, step: Array) -> Solution:
        input_steps = (step * self._unit if qp.units else step).reshape(qp.lower.shape)
        return follow(qp, initial_step, input_steps, self._threads)

    def _rows(self, qp: Qp, groups: Indices, samples: Indices, steps: Array | None = None) -> Array:
        rows = condense_rows(qp, groups, samples, steps)
        if units := qp.units:
            rows[:, self._head :] *= self._unit
            rows /= units.rows[groups % len(units.rows), None]
        return rows


@kernel
def _likely(
    active: Indices, enforced: NDArray[np.bool_], row_value: Array
) -> tuple[Indices, Indices]:
    """The `active` groups and those a stage earlier, where they may have moved; and their worst."""
    stages, rows = enforced.shape
    likely = np.zeros(enforced.size, dtype=np.bool_)
    for group in active:
        likely[group] = likely[group - rows] = True
    groups, samples, count = np.empty(len(likely), np.int64), np.empty(len(likely), np.int64), 0
    for i, j in np.ndindex(stages, rows):
        if likely[i * rows + j] and enforced[i, j]:
            groups[count], samples[count] = i * rows + j, row_value[j, i].argmax()
            count += 1
    return groups[:count], samples[:count]


@kernel
def _known_part(rows: Array, initial_step: Array) -> Array:
    """`rows`, which are functions of y, at Δu = 0."""
    values = np.empty(len(rows))
    for r in range(len(rows)):
        values[r] = rows[r, 0]
        for a in range(len(initial_step)):
            values[r] += rows[r, 1 + a] * initial_step[a]
    return values


@kernel
def _inequalities(
    rows: Array, initial_step: Array, lower: Array, upper: Array
) -> tuple[Array, ...]:
    """DAQP's matrix, upper limits and lower limits: the bounds on Δu, and then `rows`."""
    size, known = len(upper), _known_part(rows, initial_step)
    matrix, limits = np.empty((len(rows), size)), np.empty((2, size + len(rows)))
    for c in range(size):
        limits[0, c], limits[1, c] = min(upper[c], INFINITY), max(lower[c], -INFINITY)
    for r in range(len(rows)):
        limits[0, size + r], limits[1, size + r] = -known[r], -INFINITY
        for c in range(size):
            matrix[r, c] = rows[r, 1 + len(initial_step) + c]
    return matrix, limits[0], limits[1]


@kernel
def _unsettled(
    worst_value: Array,
    worst_sample: Indices,
    groups: Indices,
    samples: Indices,
    matrix: Array,
    upper: Array,
    step: Array,
    has_saturation: bool,
) -> tuple[Indices, Indices]:
    """The groups with a sample worse than the rows that DAQP has seen, and that sample."""
    worst, sample, allowed = worst_value.ravel(), worst_sample.ravel(), np.zeros(worst_value.size)
    for r, group in enumerate(groups):
        seen = -upper[len(step) + r]
        for c in range(len(step)):
            seen += matrix[r, c] * step[c]
        if samples[r] == sample[group]:
            seen = max(seen, 0.0) * (1 + _CUT_TOLERANCE) + TOLERANCE if has_saturation else np.inf
        allowed[group] = max(allowed[group], seen)
    found, count = np.empty((2, len(worst)), np.int64), 0
    for group in range(len(worst)):
        if worst[group] > allowed[group] * (1 + 1e-9) + TOLERANCE:
            found[0, count], found[1, count] = group, sample[group]
            count += 1
    return found[0, :count], found[1, :count]
