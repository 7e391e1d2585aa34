"""How braking, cornering and speeding up share one grip G, an acceleration."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.learning.equations import Expression

GRAVITY = 9.81
_ALWAYS_SPARE = 0.01
"""The share of the grip that no bend takes from changing the speed."""
_TRACTION_USED = 0.9
"""Of the driven wheels' grip, on a straight."""


def used(along: Expression, across: Expression, grip: Expression, most: Expression) -> Expression:
    """The share of the grip that these accelerations take: across / G + (along / A)².

    A is the `most` on a straight. The parabola follows the friction circle of the axle that `along`
    unloads, and keeps clear of it under hard braking, where a slide would be a spin.
    """
    return across / grip + (along / most) ** 2


def lengthwise(grip: Expression, load_transfer: float) -> Expression:
    """A, at which the unloaded axle lets go: A = G (1 − load_transfer A) [m/s²]."""
    return grip / (1 + load_transfer * grip)


_lengthwise = kernel(lengthwise)


@kernel
def braking(lateral: float, grip: float, load_transfer: float) -> float:
    """The braking that a bend's `lateral` acceleration leaves room for [m/s²].

    A car that is too fast for its bend leaves it least if it gives up cornering to brake, the more
    so the faster it is: it turns with G / lateral of its grip.
    """
    cornering = min(lateral / grip, grip / max(lateral, 1e-9))
    return float(_lengthwise(grip, load_transfer)) * math.sqrt(max(1 - cornering, _ALWAYS_SPARE))


@kernel
def traction(
    lateral: float, grip: float, hoped: float, load_transfer: float, driven_share: float
) -> float:
    """Likewise the speeding up, which must also spin no driven wheel [m/s²].

    In a bend it counts on the `hoped` grip only as far as all wheels are driven. Power on one axle
    may swing the tail out.
    """
    grip += (hoped - grip) * max(2 * driven_share - 1, 0.0)
    cornering = min(lateral / grip, 1 - _ALWAYS_SPARE)
    driven = _TRACTION_USED * driven_share * hoped * math.sqrt(1 - cornering**2)
    return min(float(_lengthwise(hoped, load_transfer)) * math.sqrt(1 - cornering), driven)


@kernel
def tractions(
    lateral: Array, grip: Array, hoped: Array, load_transfer: float, driven_share: float
) -> Array:
    """The `traction` at each of K stages."""
    found = np.empty(len(lateral))
    for k in range(len(found)):
        found[k] = traction(lateral[k], grip[k], hoped[k], load_transfer, driven_share)
    return found


def needed(along: Expression, across: Expression, load_transfer: float) -> Expression:
    """The least grip with which any car holds these accelerations, whichever wheels drive it."""
    unloaded = np.maximum(1 - load_transfer * np.abs(along), 0.5)
    return np.maximum(np.hypot(along, across), np.abs(across) / unloaded)
