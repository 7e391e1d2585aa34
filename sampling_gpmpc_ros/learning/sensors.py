"""Measuring the sensors' noise, from a filter's errors."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel

_WINDOW, _FIRST_STEPS = 48, 6
_DOUBT = 10.0
"""A variance from n steps is seldom too low by more than a factor 1 + this / n."""
_LARGEST_SQUARE = 9.0
"""No error counts for more than three deviations: one spike is no noise level."""
_USUAL = 0.7
"""The quantile of squared errors that is about their variance, and ignores spikes."""
_FINEST = 1e-3
"""No sensor is taken to resolve less than this share of the largest step of its state."""
_NEGLIGIBLE = 3e-3
"""Likewise for the errors of a model, which are heavy-tailed where the sensors are exact."""
_FADING = 0.999
"""From step to step, of that largest one."""


class SensorMeter:
    """The variance of each sensor's noise, from a first `guess` (ny,) and no lower than `least`.

    It takes each step's measured change, less the predicted one. An error of the model lasts, so
    it cancels between two steps. What is left is the noise of three measurements, n₂ − 2n₁ + n₀,
    with six times the variance of one. So the result owes nothing to the guess after a few steps.

    Attributes:
        variances: (ny,).
        cautious: those, raised by their own doubt while they rest on few steps.
    """

    def __init__(self, guess: Array, least: Array) -> None:
        self.variances = self.cautious = np.maximum(guess, least)
        self._least, self._largest_step = least, np.zeros(len(guess))
        self._squares = np.tile(self.variances, (_WINDOW, 1))  # a ring, with the guess first
        self._count, self._guessed = 0, 1.0 * (guess > 0)
        self.interrupt()

    @property
    def ready(self) -> bool:
        """Whether the sensors have been heard for long enough to judge an error by them."""
        return self._count >= _FIRST_STEPS

    @property
    def known(self) -> Array:
        """1 for each sensor that is `ready` or has a guess, and else 0."""
        return np.maximum(self._guessed, self.ready)

    @property
    def negligible(self) -> Array:
        """The variance of an error that is no surprise, however exact the sensor is: (ny,)."""
        return (_NEGLIGIBLE * self._largest_step) ** 2

    def interrupt(self) -> None:
        """The next step does not follow the last."""
        self._last = np.full(len(self.variances), np.nan)
        self._is_first = True

    def note_motion(self, change: Array) -> None:
        """Take a step's predicted `change`."""
        self._largest_step = np.fmax(_FADING * self._largest_step, np.abs(change))

    def note_error(self, error: Array) -> None:
        """Take a step's `error` (ny,), which is NaN for what was not measured.

        A sensor that had no sample in the last step keeps its variance: over a gap, its noise
        cannot be told from the prediction's error. Its sample still counts towards `ready`.
        """
        square, self._last = (error - self._last) ** 2 / 6, error
        is_first, self._is_first = self._is_first, False
        if not (usable := np.isfinite(square)).any() and (is_first or not np.isfinite(error).any()):
            return
        self._count += 1
        self._squares[self._count % _WINDOW] = np.where(usable, square, self.variances)
        measured = _robust_means(self._squares[: self._count + 1])
        least = np.maximum(self._least, (_FINEST * self._largest_step) ** 2)
        self.variances = np.maximum(measured, least)
        self.cautious = np.maximum(measured * (1 + _DOUBT / (self._count + 2)), least)


@kernel
def _robust_means(squares: Array) -> Array:
    count, means = len(squares), np.zeros(squares.shape[1])
    for a in range(len(means)):
        usual = np.sort(squares[:, a])[round(_USUAL * (count - 1))]
        for i in range(count):
            means[a] += min(squares[i, a], _LARGEST_SQUARE * usual) / count
    return means
