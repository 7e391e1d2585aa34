"""Input saturation of the samples under feedback: u = sat(ū + K (x − x̄)).

The guess holds the unsaturated inputs. The model is linearised at the saturated ones and extended
linearly beyond them, so the QP's arrays describe a system without limits. That gives the cost. The
limits are hard for the samples' mean input, and the constraints see each sample saturate.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Mask
from sampling_gpmpc_ros.compiled import elementary, kernel

_MAX_SATURATION_OFFSET = 1.0
"""Saturation moves a linearisation point by at most this multiple of the samples' spread."""


class RateLimits(NamedTuple):
    """Limits on each input's change in one step.

    Attributes:
        state_indices: of the state that holds the input's previous value, (nu,); −1 for no limit.
        max_changes: (nu,).
    """

    state_indices: Indices
    max_changes: Array

    @classmethod
    def from_rates(cls, rates: Array, dt: float, state_size: int) -> "RateLimits":
        """For `rates` (nu,) per second. The previous inputs follow `state_size` states."""
        limited = np.isfinite(rates)
        return cls(np.where(limited, state_size + np.cumsum(limited) - 1, -1), rates * dt)

    def saturate_symbols(self, state: ca.SX, input: ca.SX) -> ca.SX:
        """Return `input` within its rate limits, as an expression."""
        entries = ca.vertsplit(input)
        for index in np.flatnonzero(self.state_indices >= 0):
            previous, change = state[int(self.state_indices[index])], self.max_changes[index]
            entries[index] = ca.fmin(ca.fmax(entries[index], previous - change), previous + change)
        return ca.vertcat(*entries)


class Saturation(NamedTuple):
    """What a QP's solver needs to saturate the inputs of the samples.

    Attributes:
        guess: the transposed (x̂, û) with unsaturated inputs, (nx + nu, H + 1, N).
        gains: K, (H + 1, nu, nx). It is empty if nothing saturates.
        bounds: lower and upper, (2, nu).
        state_indices: see `RateLimits`; `max_changes` likewise.
        is_exempt: the samples whose inputs do not saturate, (N,).
    """

    guess: Array
    gains: Array
    bounds: Array
    state_indices: Indices
    max_changes: Array
    is_exempt: Mask


NO_SATURATION = Saturation(
    np.zeros((0, 0, 0)),
    np.zeros((0, 0, 0)),
    np.zeros((0, 0)),
    np.zeros(0, np.int64),
    np.zeros(0),
    np.zeros(0, bool),
)


class MeanInputRows(NamedTuple):
    """The limits of the mean input: lower ≤ matrix y ≤ upper, with y = (1, Δx₀, Δv).

    Attributes:
        inputs: the input that each row limits. The rows are ordered by stage.
    """

    matrix: Array
    lower: Array
    upper: Array
    inputs: Indices


@elementary
def get_input_limits(
    saturation: Saturation, steps: Array, input: int, stage: int, sample: int
) -> tuple[float, float]:
    """Return the range of one sample's input, after the transposed `steps` from the guess."""
    if saturation.is_exempt[sample]:
        return -np.inf, np.inf
    lower, upper = saturation.bounds[0, input], saturation.bounds[1, input]
    index = saturation.state_indices[input]
    if index >= 0:
        previous = saturation.guess[index, stage, sample] + steps[index, stage, sample]
        change = saturation.max_changes[input]
        return min(max(previous - change, lower), upper), max(min(previous + change, upper), lower)
    return lower, upper


@kernel
def saturate_steps(
    saturation: Saturation, steps: Array, stage: int, first: int, last: int, scratch: Array
) -> bool:
    """Change Δv of the samples `first` to `last` at `stage` so that their inputs keep the limits.

    Returns whether any input saturates. `scratch` has `last` entries or more.
    """
    guess, gains, saturated_count = saturation.guess, saturation.gains, 0
    states, samples = gains.shape[2], range(np.uint64(first), np.uint64(last))
    for a in range(gains.shape[1]):
        for n in samples:
            scratch[n] = guess[states + a, stage, n] + steps[states + a, stage, n]
        for b in range(states):
            gain = gains[stage, a, b]
            for n in samples:
                scratch[n] += gain * steps[b, stage, n]
        for n in samples:
            lower, upper = get_input_limits(saturation, steps, a, stage, n)
            correction = min(max(scratch[n], lower), upper) - scratch[n]
            steps[states + a, stage, n] += correction
            saturated_count += correction != 0.0
    return saturated_count > 0


@kernel
def saturate_guess(saturation: Saturation, plain_count: int, excess: Array) -> bool:
    """Saturate the guess's inputs in place, and write by how much each `excess` (nu, H + 1, N).

    The samples after the first `plain_count` first get the unsaturated inputs of sample 0's policy.
    Returns whether any input saturates.
    """
    guess, gains, saturated_count = saturation.guess, saturation.gains, 0
    (stages, inputs, states), samples = gains.shape, guess.shape[2]
    for i, a in np.ndindex(stages, inputs):
        values, index = guess[states + a, i], saturation.state_indices[a]
        for n in range(plain_count, samples):
            values[n] = values[0]
            for b in range(states):
                values[n] += gains[i, a, b] * (guess[b, i, n] - guess[b, i, 0])
        for n in range(samples):
            value = values[n]
            if index >= 0:
                previous, change = guess[index, i, n], saturation.max_changes[a]
                value = min(max(value, previous - change), previous + change)
            value = min(max(value, saturation.bounds[0, a]), saturation.bounds[1, a])
            excess[a, i, n] = values[n] - value
            saturated_count += values[n] != value
            values[n] = value
    return saturated_count > 0


@kernel
def extend_beyond_limits(
    excess: Array,
    transition: Array,
    hessian: Array,
    rows: tuple[Array, Array, Indices, Indices],
    defect: Array,
    gradient: Array,
) -> None:
    """Move the QP's expansion point by `excess` in the inputs: to the unsaturated ones.

    Changes the row values, `defect` and `gradient` in place. Arrays over samples are transposed.
    """
    row_value, row_entries, row_start, row_columns = rows
    width, states, stages, samples = transition.shape
    for a, i, n in np.ndindex(width - states, stages - 1, samples):
        change = excess[a, i, n]
        if change == 0.0:
            continue
        for b in range(states):
            defect[b, i, n] += transition[states + a, b, i, n] * change
        for b in range(width):
            gradient[b, i, n] += hessian[i, b, states + a] * change
        for j in range(len(row_value)):
            for k in range(row_start[j], row_start[j + 1]):
                if row_columns[k] == states + a:
                    row_value[j, i, n] += row_entries[k, i, n] * change


@kernel
def condense_mean_inputs(
    saturation: Saturation, mean_transition: Array, defect: Array, plain_count: int
) -> MeanInputRows:
    """Return the bounds and rate limits of the plain samples' mean input, as rows."""
    guess, gains = saturation.guess, saturation.gains
    stages, inputs, states = gains.shape
    head, rows_per_stage = 1 + states, inputs + (saturation.state_indices >= 0).sum()
    count, columns = (stages - 1) * rows_per_stage, head + (stages - 1) * inputs
    matrix, lower, upper = np.zeros((count, columns)), np.empty(count), np.empty(count)
    limited_inputs, row = np.empty(count, np.int64), 0
    sensitivity = np.zeros((2, states, columns))  # ∂Δx̄/∂y, at this stage and the next
    for b in range(states):
        sensitivity[0, b, 1 + b] = 1.0
    for i in range(stages - 1):
        present, following, used = sensitivity[i % 2], sensitivity[(i + 1) % 2], head + i * inputs
        for a in range(inputs):
            for b in range(states):
                for c in range(used):
                    matrix[row, c] += gains[i, a, b] * present[b, c]
            matrix[row, 0] += guess[states + a, i, :plain_count].mean()
            matrix[row, used + a] = 1.0
            lower[row], upper[row] = saturation.bounds[0, a], saturation.bounds[1, a]
            limited_inputs[row] = a
            row += 1
            index = saturation.state_indices[a]
            if index >= 0:
                for c in range(columns):
                    matrix[row, c] = matrix[row - 1, c] - present[index, c]
                matrix[row, 0] -= guess[index, i, :plain_count].mean()
                lower[row], upper[row] = -saturation.max_changes[a], saturation.max_changes[a]
                limited_inputs[row] = a
                row += 1
        for a in range(states):
            following[a] = 0.0
            following[a, 0] = defect[a, i, :plain_count].mean()
            for b in range(states):
                entry = mean_transition[i, a, b]
                for c in range(used if entry != 0.0 else 0):
                    following[a, c] += entry * present[b, c]
            for b in range(inputs):
                following[a, used + b] = mean_transition[i, a, states + b]
    return MeanInputRows(matrix, lower, upper, limited_inputs)


@kernel
def limit_saturation_offset(
    guess: Array, saturated: Array, steps: Array, states: int, plain_count: int
) -> bool:
    """Move the unsaturated `steps` to the `saturated` ones, but not far beyond the samples' spread.

    An unstable sample diverges once it saturates. As a linearisation point it would spoil the mean
    that gives the gains and the Hessian. The arrays are transposed; returns whether any is limited.
    """
    is_limited = False
    for a in range(states):
        spread = 0.0
        for i in range(guess.shape[1]):
            lowest, highest = np.inf, -np.inf
            for n in range(plain_count):
                value = guess[a, i, n] + steps[a, i, n]
                lowest, highest = min(lowest, value), max(highest, value)
            spread = max(spread, (highest - lowest) / 2)
        limit = _MAX_SATURATION_OFFSET * spread
        for i, n in np.ndindex(guess.shape[1], plain_count):
            offset = saturated[a, i, n] - steps[a, i, n]
            is_limited |= abs(offset) > limit
            steps[a, i, n] += min(max(offset, -limit), limit)
    return is_limited


def compile_saturation_kernels() -> None:
    """Compile those that a warm-up without feedback or without saturation does not reach."""
    guess, excess, indices = np.ones((2, 2, 1)), np.zeros((1, 2, 1)), np.zeros(1, np.int64)
    saturation = Saturation(
        guess, np.ones((2, 1, 1)), np.ones((2, 1)), indices, np.ones(1), np.zeros(1, bool)
    )
    saturate_guess(saturation, 1, excess)
    rows = (np.zeros((0, 2, 1)), np.zeros((0, 2, 1)), indices, indices)
    extend_beyond_limits(excess, np.ones((2, 1, 2, 1)), np.ones((2, 2, 2)), rows, excess, guess)
    condense_mean_inputs(saturation, np.ones((2, 1, 2)), excess, 1)
    limit_saturation_offset(guess, guess, guess, 1, 1)
