"""How late the commands act: a posterior over a grid of delays, from the filter's own errors.

Under another delay each step would have had another input, and the filter another mean. That
difference δ is linear, and goes through the filter's gains like any error. So one filter gives the
likelihood of every delay, with all that it would have learned otherwise, such as a longer lag.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.filter import Comparison, Step
from sampling_gpmpc_ros.learning.knowledge import Knowledge
from sampling_gpmpc_ros.learning.response import Response
from sampling_gpmpc_ros.learning.traits import Late

LONGEST, SPACING = 0.3, 0.01
"""Of the grid, which reaches at least half as far beyond the stated delay [s]."""

_STATED_SHARE, _STATED_DOUBT = 0.8, 0.015
"""The prior's weight near the stated delay, and how near [s]. The rest is spread evenly."""
_TEMPER = 0.5
"""The share of a step's evidence that counts: the model is not exact, and its errors last."""
_MOST_EVIDENCE = 3.0
"""That one step can give for or against a delay, as a logarithm."""
_MEMORY = 1000
"""In steps."""
_TAIL = 0.35
"""A delay in use gives way to the median once it lies in this share of the posterior, at an end.

The most likely one would not do: within a period, a longer lag makes up for a shorter delay.
"""


class Finding(NamedTuple):
    """The logarithm of each delay's likelihood (C,), and the index of the one to go by."""

    evidence: Array
    aim: int


class Lateness:
    """The delays that a system may have. `size` is a `Response`'s.

    Attributes:
        delays: the grid, (C,).
        delay: the one that the filter's steps are cut by.
        finding: all that was learned. It is replaced whole, and an earlier one may be put back.
    """

    def __init__(self, late: Late, size: int) -> None:
        stated, self._shown_by = late
        count = max(LONGEST - stated, LONGEST / 2) / SPACING
        steps = np.arange(-int(stated / SPACING + 1e-6), round(count) + 1)
        self.delays, self._used = np.maximum(stated + SPACING * steps, 0.0), int(-steps[0])
        # What would lie below a delay of 0 is in the first cell, so the stated one is the median.
        near = np.diff(ndtr(SPACING * (steps + 0.5) / _STATED_DOUBT), prepend=0.0)
        self._prior = _STATED_SHARE * near + (1 - _STATED_SHARE) / len(steps)
        self.finding = Finding(np.zeros(len(steps)), self._used)
        self._shifts = np.zeros((len(steps), size))  # δ

    @property
    def delay(self) -> float:
        """[s]"""
        return float(self.delays[self._used])

    @property
    def weights(self) -> Array:
        """The posterior, (C,)."""
        return self._posterior(self.finding.evidence)

    @property
    def std(self) -> float:
        """About `delay` [s]."""
        return float(np.sqrt(self.weights @ (self.delays - self.delay) ** 2 + SPACING**2 / 12))

    def draws(self, quantiles: Array) -> Array:
        """The delays at these `quantiles` of the posterior [s]."""
        return np.asarray(self.delays[self._at(self.finding.evidence, quantiles)])

    def note(
        self, states: slice, seen: Comparison, step: Step, passed: Response, teaches: bool
    ) -> None:
        """Take a `step` that was cut by `delay`."""
        assert step.terms.acting
        inputs = step.terms.acting.means(self.delays) * self._shown_by
        shifts = self._shifts @ passed.transition.T
        shifts[:, states] += (inputs - inputs[self._used]) @ seen.forecast.input_slopes.T
        if not np.isfinite(shifts.sum() + seen.scores.sum()):
            self.interrupt(slice(None))
            return
        moved = shifts @ passed.whitener.T
        if teaches:
            gain = moved @ seen.innovation.standard - (moved**2).sum(axis=1) / 2
            self._weigh((_TEMPER * gain).clip(-_MOST_EVIDENCE, _MOST_EVIDENCE))
        if seen.outlier:
            self.interrupt(states)
        else:
            self._shifts = shifts @ passed.left.T

    def interrupt(self, entries: slice) -> None:
        """These entries of the belief have started anew."""
        self._shifts[:, entries] = 0.0

    def decide(self, known: Knowledge) -> Knowledge:
        """Move towards the delay that was found. Gives what is `known` under it.

        It moves by one of the grid's steps, so that the last plan is still a fair guess.
        """
        aim, head = self.finding.aim, known.states.stop
        if aim == self._used:
            return known
        self._used += 1 if aim > self._used else -1
        shift, mean = self._shifts[self._used].copy(), known.belief.mean.copy()
        self._shifts -= shift
        mean[:head] += shift[:head]
        return known.believing(Belief(mean, known.belief.covariance))

    def _posterior(self, evidence: Array) -> Array:
        odds = self._prior * np.exp(evidence - evidence.max())
        return np.asarray(odds / odds.sum())

    def _at(self, evidence: Array, quantiles: Array) -> Indices:
        return self._posterior(evidence).cumsum().searchsorted(quantiles)

    def _weigh(self, gain: Array) -> None:
        evidence, aim = (self.finding.evidence + gain) * (1 - 1 / _MEMORY), self.finding.aim
        low, median, high = self._at(evidence, np.array([_TAIL, 0.5, 1 - _TAIL])).tolist()
        self.finding = Finding(evidence, aim if low <= aim <= high else median)
