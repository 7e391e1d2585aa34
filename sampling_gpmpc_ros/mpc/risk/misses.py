"""How often the real motion leaves the samples, and the widening that makes that as rare as due.

A trial takes a few steps. Fresh samples of the model as it was at their start get the inputs that
really acted. The real state at the end is a miss if it is among the furthest twentieth of all,
each measured by its largest error in the samples' deviations. If the model is right, it is one of
them, and so misses in exactly that share of trials.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.linearisation import Situation
from sampling_gpmpc_ros.mpc.risk.launcher import draw_sample_set
from sampling_gpmpc_ros.mpc.risk.rollouts import RolloutEngine

EXPECTED = 0.05
MOST_WIDENING = 4.0

_WITNESSES = 59
_PACE = 0.15
"""A trial adds this to the widening's logarithm, times its miss less `EXPECTED`."""
_REMEMBERED = 200
"""Trials."""
_ROUNDING = 1e-9


class Moment(NamedTuple):
    """From `time` [s] on, at the `state` that a plan was made for, `input` has acted."""

    time: float
    state: Array
    input: Array
    situation: Situation


class Misses:
    """`note` each step, from any thread, and `count` in the preparation.

    Args:
        steps: of a trial, each `dt` long.
        measured: the indices of the states to compare.
        own: how many of the parameters are the problem's own, and so are known as they were.
    """

    def __init__(self, steps: int, dt: float, measured: Sequence[int], own: int, seed: int) -> None:
        self._grid, self._measured, self._own = dt * np.arange(steps + 1.0), list(measured), own
        self._random = np.random.default_rng([seed, 8])
        self._noted: deque[Moment | None] = deque(maxlen=4 * steps)
        self._trial: list[Moment] = []
        self._missed: deque[bool] = deque(maxlen=_REMEMBERED)

    @property
    def trials(self) -> int:
        """How many `rate` is of."""
        return len(self._missed)

    @property
    def rate(self) -> float:
        """The share of misses in the latest trials; NaN before the first."""
        return sum(self._missed) / len(self._missed) if self._missed else math.nan

    def note(self, moment: Moment | None) -> None:
        """Take the next step. None ends the trial in hand, as after a step without a plan."""
        self._noted.append(moment)

    def count(self, engine: RolloutEngine) -> None:
        """Judge each trial that is complete, and set the widening of `engine`."""
        while self._noted:
            moment, trial, dt = self._noted.popleft(), self._trial, self._grid[1]
            if not (moment and (not trial or 0 < moment.time - trial[-1].time < 2 * dt)):
                self._trial = []
                continue
            trial.append(moment)
            if moment.time - trial[0].time < self._grid[-1] - 0.05 * dt:
                continue
            self._trial = [moment]
            if (missed := self._judged(trial, engine)) is not None:
                self._missed.append(missed)
                widening = engine.widening * math.exp(_PACE * (missed - EXPECTED))
                engine.widening = min(max(widening, 1.0), MOST_WIDENING)

    def _judged(self, trial: list[Moment], engine: RolloutEngine) -> bool | None:
        """Whether it is a miss; None if the samples do not differ."""
        first, (before, last), grid = trial[0], trial[-2:], self._grid
        times = np.array([moment.time - first.time for moment in trial])
        # A real clock's steps are not quite dt, so each gets the mean of what acted in it.
        edges = np.append(times[:-1], np.inf)[None].clip(grid[:-1, None], grid[1:, None])
        shares = np.diff(edges) / grid[1]
        shares = np.vstack([shares, shares[-1]])
        inputs = shares @ [moment.input for moment in trial[:-1]]
        parameters = first.situation.parameters[: len(grid)].copy()
        known = [moment.situation.parameters[0, : self._own] for moment in trial[:-1]]
        parameters[:, : self._own] = np.array(known)[shares.argmax(axis=1)]
        states = np.array([moment.state for moment in trial])[
            times.searchsorted(grid).clip(max=len(trial) - 1)
        ]
        gains = np.zeros_like(first.situation.gains)
        replay = first.situation._replace(parameters=parameters, gains=gains)
        engine.set_plan(replay, np.hstack([states, inputs]))
        seeds = draw_sample_set(self._random, _WITNESSES).list_seeds()
        ends = engine.trace(seeds).variables[:, -1, self._measured]

        late = (times[-1] - grid[-1]) / (last.time - before.time)
        real = (last.state + late * (before.state - last.state))[self._measured]
        if doubt := last.situation.doubt:  # the estimate is nearer to the mean than the truth is
            errors = doubt.states[self._measured]
            real = real + errors @ self._random.standard_normal(errors.shape[1])
        differ = ends.std(axis=0) > _ROUNDING * np.abs(ends).max(axis=0)
        if not differ.any():
            return None
        everyone = np.vstack([real, ends])[:, differ]
        scores = (np.abs(everyone - everyone.mean(axis=0)) / everyone.std(axis=0)).max(axis=1)
        return bool(np.count_nonzero(scores >= scores[0]) <= EXPECTED * len(scores))
