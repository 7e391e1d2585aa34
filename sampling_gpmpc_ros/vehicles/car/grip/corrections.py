"""How much grip and room the samples' corrections take."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.learning.equations import Expression

_MEMORY, _CALMING = 3.0, 0.5
"""Of the curvature, and of the spread [s]."""
_WALKING = 10.0
"""Plans that are all far slower than this many wheelbases a second say little."""


def lateral(before: Expression, after: Expression, wheelbase: float, dt: float) -> Expression:
    """The rear axle's lateral acceleration v (r + ḃ) in a step between two of a car's states."""
    speed = before[3]
    return speed * (speed * (after[7] - after[8]) / wheelbase + (after[8] - before[8]) / dt)


def cornering(state: Expression, wheelbase: float) -> Expression:
    """`lateral` while the `state` stays as it is."""
    return lateral(state, state, wheelbase, 1.0)


class Corrections:
    """How far the samples of recent plans differ, since each one's feedback corrects its errors.

    Attributes:
        peak: by how much a sample's lateral acceleration exceeds the mean, in the last plan [m/s²].
        spread: how far a sample is from the middle of all, across their path [m].
    """

    def __init__(self, wheelbase: float, dt: float) -> None:
        self._wheelbase, self._dt, self._sums = wheelbase, dt, np.zeros(2)
        self.peak = self.spread = 0.0
        self.note(np.zeros((1, 3, 9)))  # compiles

    @property
    def curvature(self) -> float:
        """The lateral accelerations' deviation is v² times this, by least squares [1/m]."""
        return float(self._sums[0] / (self._sums[1] + (_WALKING * self._wheelbase) ** 4))

    def note(self, states: Array) -> None:
        """Take a feasible plan's `states` (N, H + 1, 9)."""
        fit, weight, peak, spread = _scatter(
            np.ascontiguousarray(states.T), self._wheelbase, self._dt
        )
        if math.isfinite(fit + weight + peak + spread):
            self._sums = math.exp(-self._dt / _MEMORY) * self._sums + [fit, weight]
            self.peak = peak
            self.spread += (spread - self.spread) * min(self._dt / _CALMING, 1.0)


_lateral = kernel(lateral)


@kernel
def _scatter(states: Array, wheelbase: float, dt: float) -> tuple[float, float, float, float]:
    """Σ deviation v², Σ v⁴, and the stages' mean peak and spread. `states` are transposed."""
    _, stages, samples = states.shape
    fit = weight = peak = spread = 0.0
    across, offsets = np.empty(samples), np.empty(samples)
    for i in range(stages):
        cos, sin = np.cos(states[2, i, 0]), np.sin(states[2, i, 0])
        for n in range(samples):
            offsets[n] = states[1, i, n] * cos - states[0, i, n] * sin
        spread += (offsets.max() - offsets.min()) / 2 / stages
        if 0 < i < stages - 1:  # their errors enter in the first step
            for n in range(samples):
                across[n] = _lateral(states[:, i, n], states[:, i + 1, n], wheelbase, dt)
            fit, weight = fit + across.std() * states[3, i, 0] ** 2, weight + states[3, i, 0] ** 4
            peak += (across.max() - across.min()) / 2 / (stages - 2)
    return fit, weight, peak, spread
