"""The optimal feedback of an unconstrained QP, stage by stage."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel


@kernel
def riccati_gains(transition: Array, hessian: Array) -> Array:
    """Kᵢ = −Q_uu⁻¹ Q_ux, with Q = Hᵢ + [A B]ᵀ Pᵢ₊₁ [A B] and Pᵢ = Q_xx + Q_xu Kᵢ.

    Args:
        transition: [A B], (H + 1, nx, nx + nu).
        hessian: (H + 1, nx + nu, nx + nu), positive definite.

    Returns:
        (H + 1, nu, nx). The last stage repeats the one before.
    """
    stages, states, width = transition.shape
    gains = np.zeros((stages, width - states, states))
    to_go = hessian[-1, :states, :states].copy()
    for i in range(stages - 2, -1, -1):
        q = hessian[i] + transition[i].T @ (to_go @ transition[i])
        for pivot in range(width - 1, states - 1, -1):  # Gauss-Jordan elimination of the inputs
            scale = 1.0 / q[pivot, pivot]
            for b in range(width):
                q[pivot, b] *= scale
            for a in range(width):
                share = q[a, pivot] if a != pivot else 0.0
                for b in range(width):
                    q[a, b] -= share * q[pivot, b]
        for b in range(states):
            for a in range(states):
                to_go[a, b] = (q[a, b] + q[b, a]) / 2
            for a in range(width - states):
                gains[i, a, b] = -q[states + a, b]
    for a in range(width - states):
        for b in range(states):
            gains[-1, a, b] = gains[-2, a, b]
    return gains
