"""The multi-sample QP of one SQP iteration, and what a solver of it does."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array, Mask
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.lanes import WIDTH, exceeds, load
from sampling_gpmpc_ros.mpc.saturation import (
    NO_SATURATION,
    MeanInputRows,
    Saturation,
    saturate_steps,
)
from sampling_gpmpc_ros.threads import spread

CHUNK = 256
"""So many samples go to a thread at a time. Their share of a stage fits the CPU's first cache."""
_MOST_CHUNKS = 8

Bounds = tuple[Array, Array]
"""Lower and upper, (nu,) each."""
DynamicsArrays = tuple[Array, Array, NDArray[np.bool_]]
RowArrays = tuple[Array, Array, NDArray[np.int64], NDArray[np.int64]]


class Units(NamedTuple):
    """How large a QP's quantities are. A solver's tolerances apply to their multiples of these.

    Attributes:
        variables: (nx + nu,).
        rows: (nh,).
    """

    variables: Array
    rows: Array
    cost: float


class Qp(NamedTuple):
    """With wⁿᵢ = (Δxⁿᵢ, Δuᵢ), Δu_H = 0 and Δxⁿ₀ given, minimise over Δu and s ≥ 0

        1/N Σₙ Σᵢ (½ wᵀ hessian[i] w + gradient[n, i]ᵀ w) + Σᵢ Σⱼ penalty[j] (sᵢⱼ + ½ sᵢⱼ²)

    subject to

        Δxⁿᵢ₊₁ = transition[n, i] w + defect[n, i]
        row_value[n, i, j] + Cⁿᵢⱼ w ≤ sᵢⱼ   where enforced[i, j]
        lower[i] ≤ Δuᵢ ≤ upper[i].

    With `units`, the penalty's term and s count in those of the cost and the rows. Arrays over the
    samples are quickest if they come from `batched.over_samples`.

    Attributes:
        transition: [A B], (N, H + 1, nx, nx + nu). The last stage is unused.
        defect: (N, H + 1, nx), likewise.
        hessian: (H + 1, nx + nu, nx + nu), positive semi-definite, and definite in Δu.
        gradient: (N, H + 1, nx + nu).
        row_value: h plus its margin, (N, H + 1, nh).
        row_entries: the nonzeros of C, (N, H + 1, nnz). Those of row j are
            `row_start[j]:row_start[j + 1]`, in the columns `row_columns`.
        enforced: (H + 1, nh).
        penalty: (nh,).
        lower: (H, nu); may be infinite.
        upper: likewise.
        units: None if all are 1.
        pattern: where `transition` may be other than 0, (nx, nx + nu); None for everywhere.
        uniform: which entries of `transition` (nx, nx + nu) and of `row_entries` (nnz,) are the
            same for all samples, so that one is read for all; None for none.
        deciding: so many of the last samples count neither in the cost nor in its N.
        saturation: if given, the rows are those of samples whose inputs saturate.
        mean_input_rows: further hard limits, which come with `saturation`.
        max_slack: a larger slack is a violation, (nh,); infinite for an advisory row. If it is
            given, with `units`, the solver resolves `conflicts`.
    """

    transition: Array
    defect: Array
    hessian: Array
    gradient: Array
    row_value: Array
    row_entries: Array
    row_start: NDArray[np.int64]
    row_columns: NDArray[np.int64]
    enforced: NDArray[np.bool_]
    penalty: Array
    lower: Array
    upper: Array
    units: Units | None = None
    pattern: NDArray[np.bool_] | None = None
    uniform: tuple[Mask, Mask] | None = None
    deciding: int = 0
    saturation: Saturation | None = None
    mean_input_rows: MeanInputRows | None = None
    max_slack: Array | None = None

    def dynamics(self) -> DynamicsArrays:
        """As kernels take them: the transposes of `transition` and `defect`, and `pattern`."""
        pattern = np.ones(self.transition.shape[2:], bool) if self.pattern is None else self.pattern
        return transposed(self.transition), transposed(self.defect), pattern

    def rows(self) -> RowArrays:
        """Likewise `row_value` and `row_entries`, then `row_start` and `row_columns`."""
        values, entries = transposed(self.row_value), transposed(self.row_entries)
        return values, entries, self.row_start, self.row_columns


class Solution(NamedTuple):
    """A step of the QP's variables.

    Attributes:
        steps: w, (N, H + 1, nx + nu).
        worst_value: each row's largest value over the samples, (H + 1, nh); −∞ if not enforced.
        worst_sample: the sample that has it.
        is_saturated: whether an input saturates. `steps` has the shared Δu all the same.
        has_conflict: whether the QP had one; see `conflicts`.
    """

    steps: Array
    worst_value: Array
    worst_sample: NDArray[np.int64]
    is_saturated: bool = False
    has_conflict: bool = False

    def split_shared_steps(self, qp: Qp) -> tuple[Array, Array]:
        """Return Δx₀ (nx,) and Δu (H, nu), as `follow` takes them."""
        states = qp.defect.shape[2]
        return self.steps[0, 0, :states].copy(), self.steps[0, :-1, states:].copy()


class SolverError(RuntimeError):
    """The QP solver found no solution."""


class Solver(Protocol):
    """Solves QPs of one size and sparsity, in the two phases of a real-time iteration."""

    def prepare(self, qp: Qp) -> None:
        """Do all that is possible without the initial state."""

    def solve(self, initial_step: Array, first: Bounds | None = None) -> Solution:
        """Solve the prepared QP for Δx₀ = `initial_step` (nx,), or raise SolverError.

        `first` takes the place of the QP's bounds on Δu₀.
        """


def transposed(array: Array) -> Array:
    """`array` with its axes reversed, C-ordered. It is no copy if that came from `over_samples`."""
    return np.ascontiguousarray(array.T)


def follow(
    qp: Qp, initial_step: Array, input_steps: Array, threads: int = 1, sample_count: int = 0
) -> Solution:
    """The states and rows under `input_steps` (H, nu), of the first `sample_count` or else all."""
    steps = np.empty(qp.gradient.shape[::-1])
    uniform = qp.uniform or (
        np.zeros(qp.transition.shape[2:], bool),
        np.zeros(len(qp.row_columns), bool),
    )
    model = (qp.dynamics(), qp.rows(), uniform, qp.enforced, qp.saturation or NO_SATURATION)
    given = (*model, initial_step, input_steps, steps)
    samples = sample_count or len(qp.gradient)
    parts = spread(
        lambda part: _follow(*given, part.start, part.stop), samples, CHUNK, threads, _MOST_CHUNKS
    )
    worst = worst_of([part[:2] for part in parts])
    return Solution(steps.T, *worst, any(part[2] for part in parts))


def worst_of(parts: Sequence[tuple[Array, NDArray[np.int64]]]) -> tuple[Array, NDArray[np.int64]]:
    """Each part's largest values and the samples that have them, merged into the first part's."""
    (worst, sample), *others = parts
    for values, samples in others:
        np.copyto(sample, samples, where=values > worst)
        np.maximum(worst, values, out=worst)
    return worst, sample


@kernel
def _follow(
    dynamics: DynamicsArrays,
    structure: RowArrays,
    uniform: tuple[Mask, Mask],
    enforced: NDArray[np.bool_],
    saturation: Saturation,
    initial_step: Array,
    input_steps: Array,
    steps: Array,
    first: int,
    last: int,
) -> tuple[Array, NDArray[np.int64], bool]:
    """Write the `steps` of samples `first` to `last`, and return the rest of their `Solution`."""
    transition, defect, pattern = dynamics
    row_value, row_entries, row_start, row_columns = structure
    width, states, stages, _ = transition.shape
    own = range(np.uint64(first), np.uint64(last))  # unsigned, or each index is tested for n < 0
    worst_value = np.full(enforced.shape, -np.inf)
    worst_sample = np.zeros(enforced.shape, dtype=np.int64)
    values, is_saturated = np.empty(last + WIDTH), False
    for i in range(stages):
        for a in range(states if i else 0, width):
            shared = initial_step[a] if a < states else 0.0
            if a >= states and i < stages - 1:
                shared = input_steps[i, a - states]
            for n in own:
                steps[a, i, n] = shared
        for a in range(states if i else 0):
            for n in own:
                steps[a, i, n] = defect[a, i - 1, n]
            for b in range(width):
                if pattern[a, b] and uniform[0][a, b]:
                    entry = transition[b, a, i - 1, 0]
                    for n in own:
                        steps[a, i, n] += entry * steps[b, i - 1, n]
                elif pattern[a, b]:
                    for n in own:
                        steps[a, i, n] += transition[b, a, i - 1, n] * steps[b, i - 1, n]
        if i < len(saturation.gains) - 1:
            is_saturated |= saturate_steps(saturation, steps, i, first, last, values)
        for j in range(enforced.shape[1]):
            if not enforced[i, j]:
                continue
            for n in own:
                values[n] = row_value[j, i, n]
            for k in range(row_start[j], row_start[j + 1]):
                b, entry = row_columns[k], row_entries[k, i, 0]
                if uniform[1][k]:
                    for n in own:
                        values[n] += entry * steps[b, i, n]
                else:
                    for n in own:
                        values[n] += row_entries[k, i, n] * steps[b, i, n]
            worst, sample = -np.inf, np.uint64(first)
            for start in range(first, last, WIDTH):
                if exceeds(load(values, (start,)), worst):
                    for n in range(np.uint64(start), np.uint64(min(start + WIDTH, last))):
                        if values[n] > worst:
                            worst, sample = values[n], np.uint64(n)
            worst_value[i, j], worst_sample[i, j] = worst, sample
    for a, i in np.ndindex(width - states if is_saturated else 0, stages - 1):
        for n in own:
            steps[states + a, i, n] = input_steps[i, a]
    return worst_value, worst_sample, is_saturated
