"""The input that holds the mean model at rest, for a problem without a terminal input."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.qp import Bounds

StepFunction = Callable[[Array, Array], Array]
"""x⁺ (nx,) from x (nx,) and u (nu,)."""

_MAX_ITERATIONS = 12
_MIN_HORIZON = 4
"""Steps. An input must have time to reach the states at the end of a chain of integrators."""
_DIFFERENCE_STEP = 1e-6
"""Of the finite differences, relative to a state's magnitude or an input's range."""
_TOLERANCE = 1e-7
"""The iteration ends when no input changes by more than this fraction of its range."""
_REGULARISATION = 1e-4
"""Keeps an input that has no effect at its initial value."""


def compute_rest_input(
    step: StepFunction,
    state: Array,
    initial_input: Array,
    bounds: Bounds,
    horizon: int,
    brake: bool,
) -> Array:
    """Return the input within `bounds` that minimises the change of `state`, shape (nu,).

    Gauss-Newton on d = step(x, u) − x, which is zero at an equilibrium. Under a constant input the
    later increments are Aᵏ d. With `brake`, those of the first quarter of the `horizon` are
    minimised, which slows a moving system; otherwise only the first is. Each state is scaled by how
    much the inputs can change its increment, so the result does not depend on units.

    Returns `initial_input` if the model is not finite there.
    """
    lower, upper = bounds
    horizon = max(horizon // 4 if brake else horizon, _MIN_HORIZON)
    input, input_range = np.clip(initial_input, lower, upper), upper - lower
    free = np.flatnonzero(input_range > 0)
    last_finite_input = input
    for _ in range(_MAX_ITERATIONS if len(free) else 0):
        with np.errstate(all="ignore"):
            matrix, residual = _linearise_increments(step, state, input, bounds, horizon, brake)
        if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
            return last_finite_input
        change = lsq_linear(
            np.vstack((matrix[:, free], _REGULARISATION * np.eye(len(free)))),
            np.append(-residual, np.zeros(len(free))),
            [(bound - input)[free] / input_range[free] for bound in bounds],
            method="bvls",
        ).x
        last_finite_input, input = input, input.copy()
        input[free] = np.clip(input[free] + change * input_range[free], lower[free], upper[free])
        if np.abs(change).max() < _TOLERANCE:
            break
    return input


def _linearise_increments(
    step: StepFunction, state: Array, input: Array, bounds: Bounds, horizon: int, brake: bool
) -> tuple[Array, Array]:
    """Return the scaled increments' Jacobian in u / (upper − lower), and their value."""
    successor, (lower, upper) = step(state, input), bounds
    state_steps = _DIFFERENCE_STEP * np.maximum(np.abs(state), 1.0)
    state_jacobian = np.column_stack(
        [step(state + offset, input) - successor for offset in np.diag(state_steps)]
    )
    state_jacobian /= state_steps
    fractions = np.where(2 * input < lower + upper, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
    input_jacobian = np.column_stack(
        [step(state, input + offset) - successor for offset in np.diag(fractions * (upper - lower))]
    )
    increments = [np.column_stack((input_jacobian / fractions, successor - state))]
    for _ in range(horizon - 1):
        increments.append(state_jacobian @ increments[-1])
    stacked = np.array(increments)
    scales = np.abs(stacked[..., :-1]).max(axis=(0, 2))
    controllable = scales != 0
    scaled = stacked[: horizon if brake else 1, controllable] / scales[controllable, None]
    scaled = scaled.reshape(-1, len(input) + 1)
    return scaled[:, :-1], scaled[:, -1]
