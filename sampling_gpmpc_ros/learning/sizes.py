"""Sizes that nobody has stated, read from one linearised step. They hold in any units."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask

_SOON = 5
"""In steps."""
_NOTICED = 0.1
"""An effect below this share of the sensors' noise is as good as none."""


def hidden_variances(transition: Array, pushes: Array) -> Array:
    """How uncertain each state (nx,) is, if any of the `pushes` (nx, P) may have been held.

    A push is what one step makes of an input at its bound, or of an unknown at 2.5 deviations.
    A state that none of them moves gets a variance of 1.
    """
    moved = _effects(transition, pushes).sum(axis=0) / 2.5
    variances = (moved**2).sum(axis=1)
    return np.where((variances > 0) & np.isfinite(variances), variances, 1.0)


def least_noticed(
    transition: Array, pushes: Array, white: Mask, jacobian: Array, sensors: Array
) -> Array:
    """The variance (P,) at which each of the `pushes` (nx, P), `white` or held, hardly shows.

    It is 0 for one that no sensor ever shows. `jacobian` is ∂y/∂x, (ny, nx).
    """
    effects = jacobian @ _effects(transition, pushes)
    squares = np.where(white, (effects**2).sum(axis=0), effects.sum(axis=0) ** 2)
    shown = 1 / np.maximum(sensors, 1e-200) @ squares
    return np.divide(_NOTICED**2, shown, out=np.zeros_like(shown), where=shown > 0)


def find_observed_states(transition: Array, jacobian: Array) -> Mask:
    """Return which states (nx,) affect y within nx steps, for `jacobian` ∂y/∂x of (any, nx)."""
    observed = (jacobian != 0).any(axis=0)
    for _ in range(len(transition)):
        observed = observed | (transition[observed] != 0).any(axis=0)
    return np.asarray(observed)


def _effects(transition: Array, pushes: Array) -> Array:
    """On each of the next states, (steps, nx, P)."""
    effects = [pushes]
    for _ in range(_SOON - 1):
        effects.append(transition @ effects[-1])
    return np.array(effects)
