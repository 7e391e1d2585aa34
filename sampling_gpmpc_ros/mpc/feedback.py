"""Feedback in the predictions: Δu = KΔx + Δv, with a K for each stage, (H + 1, nu, nx)."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel

_MOST_GROWTH = 50.0
"""Samples whose differences grow more than this over the horizon cannot share their inputs."""
_FASTEST_MODE = 2.0
"""A mode that grows more than this in one step shows a state beyond the model, not the system."""
_WILD = 10.0
"""Times the most that a held input moves any plain sample."""


def is_unstable(transition: Array, gain: Array, horizon: int) -> bool:
    """Whether the open loop diverges over the horizon, from one stage's [A + BK, B] and K."""
    states = len(transition)
    modes = np.linalg.eigvals(transition[:, :states] - transition[:, states:] @ gain)
    rates = np.abs(modes[modes.real > 0])
    return bool(((rates > _MOST_GROWTH ** (1 / horizon)) & (rates < _FASTEST_MODE)).any())


@kernel
def add_feedback(steps: Array, gains: Array) -> None:
    """Turn the transposed `steps` (nx + nu, H + 1, N) from (Δx, Δv) into (Δx, Δu)."""
    states = gains.shape[2]
    for i, a, b in np.ndindex(gains.shape):
        gain = gains[i, a, b]
        for n in range(steps.shape[2]):
            steps[states + a, i, n] += gain * steps[b, i, n]


@kernel
def share_inputs(guess: Array, gains: Array) -> None:
    """Make each input of the transposed `guess` ū + K(x − x̄), about the samples' means."""
    stages, inputs, states = gains.shape
    means = np.empty(len(guess))
    for i in range(stages):
        for a in range(len(guess)):
            means[a] = guess[a, i].mean()
        for a in range(inputs):
            guess[states + a, i] = means[states + a]
            for b in range(states):
                gain, mean = gains[i, a, b], means[b]
                for n in range(guess.shape[2]):
                    guess[states + a, i, n] += gain * (guess[b, i, n] - mean)


@kernel
def close_loop(hessian: Array, gains: Array) -> None:
    """Turn `hessian` (H + 1, nx + nu, nx + nu) from (x, u) into (x, v)."""
    width, states = hessian.shape[1], gains.shape[2]
    for i, a, b in np.ndindex(gains.shape):
        for c in range(width):
            hessian[i, c, b] += hessian[i, c, states + a] * gains[i, a, b]
    for i, a, b in np.ndindex(gains.shape):
        for c in range(width):
            hessian[i, b, c] += hessian[i, states + a, c] * gains[i, a, b]


@kernel
def tame(transition: Array, plain: int) -> None:
    """Give the `plain` samples' mean [A B] to each later one that is far more sensitive.

    A pool holds samples that the gains destabilise. Their derivatives grow by orders of magnitude,
    and hold for no step that the QP could take. `transition` is transposed.
    """
    width, states, stages, samples = transition.shape
    wild = np.zeros(samples, dtype=np.bool_)
    for k in range(states, width):
        response, most = np.zeros((2, states, samples)), np.zeros((states, samples))
        for i in range(stages - 1):
            now, then = response[i % 2], response[(i + 1) % 2]
            for a in range(states):
                for n in range(samples):
                    then[a, n] = transition[k, a, i, n]
                for b in range(states):
                    for n in range(samples):
                        then[a, n] += transition[b, a, i, n] * now[b, n]
                for n in range(samples):
                    most[a, n] += abs(then[a, n])
        for a in range(states):
            usual = most[a, :plain].max()
            for n in range(plain, samples if usual > 0 else 0):
                wild[n] |= not most[a, n] <= _WILD * usual
    for other in np.flatnonzero(wild):
        for b, a, i in np.ndindex(width, states, stages):
            transition[b, a, i, other] = transition[b, a, i, :plain].mean()
