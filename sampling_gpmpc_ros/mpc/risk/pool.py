"""A large pool of samples, and the few of it that decide the plan.

If s of P samples decide a convex problem, its solution fails for a further one with a chance that
is Beta(s, P − s + 1): about Gamma(s) / P. So the pool grows with the s that it finds, until that
chance is below `risk` for 99 % of pools. One that is given up counts as deciding. The samples keep
their seeds from step to step.

If no plan keeps all samples, the most extreme ones are given up until one does. That is the safest
plan that exists, whatever lower `risk` was asked.
"""

import functools
import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.linearisation import Situation
from sampling_gpmpc_ros.mpc.risk.launcher import (
    NO_SEEDS,
    RolloutResult,
    SampleSet,
    Seeds,
    draw_sample_set,
)
from sampling_gpmpc_ros.mpc.risk.rollouts import RolloutEngine
from sampling_gpmpc_ros.sampling.device import GpuError
from sampling_gpmpc_ros.sampling.tube import evaluate_samples
from sampling_gpmpc_ros.settings.mpc import MpcSettings

_CONFIDENCE = 0.99
_LEAST_SLOTS = 16
_TOUCHING = 0.1
"""A sample decides if it is nearer to a constraint than this share of its way from the mean."""
_RELAXING = 0.25
"""By how much the count of those may fall from one QP to the next."""
_FAR, _LOST_SHARE = (6.0, 24.0), 0.4
"""A sample that breaks a constraint this many of its deviations from the mean is given up, as one
that has gone unstable. The second number applies if those take more than this share of the risk."""
_CUTOFF_DECREASES, _CUTOFF_INCREASE, _MIN_CUTOFF = (0.93, 0.85), 0.003, 2.5
"""After a conflict, a lower cutoff replaces those numbers. The second factor applies if the QP
before had one too. The k-th QP in a row without one raises the cutoff by k times the increase."""
_STAY = 8
"""The failures of so many audits are in the pool. Keeping all would drive the risk towards 0."""


class _Values(NamedTuple):
    """Of the constraints that count.

    Attributes:
        mean: under the mean of the model, (K, nh).
        zero: at which each binds, with its margin, (nh,).
        tolerance: see `Rows`.
    """

    mean: Array
    zero: Array
    tolerance: Array


@functools.lru_cache
def pool_size(risk: float, deciding: int) -> int:
    """P for s = `deciding`."""
    return math.ceil(gammaincinv(deciding, _CONFIDENCE) / risk)


class Pool:
    """Call `choose` and then `fill` for each QP.

    Attributes:
        slots: how many of its samples the QP has.
        size: how many the last choice was among.
        exceeds_risk: whether conflicts made it give up more samples than the risk allows.
    """

    def __init__(self, settings: MpcSettings, engine: RolloutEngine) -> None:
        self.slots, self.size = max(settings.horizon, _LEAST_SLOTS), 0
        self._asked, self._risk = settings.risk, 0.5  # until the warm-up ends, with `forget`
        self._engine = engine
        self._first_seed = draw_sample_set(np.random.default_rng([settings.seed, 6]), 0).first_seed
        self._joined: deque[Seeds] = deque(maxlen=_STAY)
        self._deciding = 1.0
        self._cutoff = math.inf
        self._feasible_count = 0  # QPs since the last conflict
        self._largest_score = 0.0  # of the chosen samples that violate a constraint, in deviations
        self.exceeds_risk = False

    def join(self, failed: Seeds) -> None:
        """Take the samples that an audit has found to fail."""
        self._joined.append(failed)

    def forget(self) -> None:
        """Start anew, for a guess that has nothing to do with the last."""
        self._joined.clear()
        self._deciding, self._risk = 1.0, self._asked
        self._cutoff, self._feasible_count, self.exceeds_risk = math.inf, 0, False

    def record_solution(self, has_conflict: bool) -> None:
        """Adapt the cutoff to whether the last choice had a conflict between constraints."""
        if has_conflict:
            score = min(self._cutoff, self._largest_score or _FAR[0])
            self._cutoff = max(_CUTOFF_DECREASES[self._feasible_count == 0] * score, _MIN_CUTOFF)
            self._feasible_count = 0
        else:
            self._feasible_count += 1
            cutoff = (1 + _CUTOFF_INCREASE * self._feasible_count) * self._cutoff
            self._cutoff = cutoff if cutoff < _FAR[-1] else math.inf

    def choose(self, situation: Situation, guess: Array, deviations: Array) -> None:
        """Write the deciding samples under the first of `guess` to the last `slots` of both."""
        engine, reference, tuning = self._engine, guess[0], situation.tuning
        rows, counted = situation.lineariser.rows, situation.lineariser.stepping.counted
        pilots = engine.set_plan(situation, reference)
        mean, spreads = pilots.mean_rows, pilots.row_std
        zero = -(rows.offsets(tuning) + rows.margins(tuning))[counted]
        values = _Values(mean, zero, rows.tolerance[counted])
        usual = np.where(rows.enforced[:, counted], spreads.max(axis=0) + values.tolerance, np.inf)
        self._deciding = max(self._deciding - _RELAXING, 1.0)
        for far in sorted({min(far, self._cutoff) for far in _FAR}):
            limits = np.maximum(mean + far * usual, zero)
            chosen, affordable, excess = self._search(values, limits)
            if affordable:
                break
        self.exceeds_risk = not affordable and self._cutoff < math.inf
        is_violated = (mean + excess > zero) & (excess < np.inf)
        self._largest_score = float((excess / usual).max(where=is_violated, initial=0.0))
        trace = engine.trace(chosen)
        sound = np.isfinite(trace.variables).all(axis=(1, 2), keepdims=True)
        guess[-self.slots :] = np.where(sound, trace.variables, reference)
        deviations[-self.slots :] = trace.deviations
        self._tube, self._trace = engine.tube, trace

    def fill(self, points: Array, values: Array, jacobians: Array) -> None:
        """Write the chosen samples' g and its Jacobian at their `points` (slots, H, nz)."""
        normals = self._trace.shared_normals, self._trace.own_normals
        values[:], jacobians[:] = evaluate_samples(self._tube, *normals, points)

    def _search(self, values: _Values, limits: Array) -> tuple[Seeds, bool, Array]:
        """The samples for the slots, and whether few enough are beyond `limits` to be given up.

        Also returns by how much the worst remaining sample exceeds each mean, (K, nh).
        """
        baselines = np.where(limits < np.inf, values.mean + values.tolerance, np.inf)
        joined = np.concatenate([NO_SEEDS, *self._joined])
        while True:
            allowed, risk = math.ceil(self._deciding), self._engine.get_checked_risk(self._risk)
            self.size = pool_size(risk, allowed)
            samples = SampleSet(self._first_seed, self.size, joined)
            try:
                result = self._engine.evaluate(samples, limits, baselines)
            except GpuError:
                continue
            ranked, binding = _rank_samples(result, values)
            lost = result.failure_count
            affordable = lost <= math.ceil(_LOST_SHARE * risk * self.size)
            if affordable:
                self._deciding = max(self._deciding, min(binding + lost, self.slots))
            if self._deciding <= allowed:
                seeds = self._fill_slots(samples, ranked, result.failed_seeds)
                return seeds, affordable, result.excess.astype(float)

    def _fill_slots(self, samples: SampleSet, ranked: list[int], failed_seeds: Seeds) -> Seeds:
        """Return the seeds of the `ranked` indices, and then of the first that have not failed."""
        failed, first = set(failed_seeds.tolist()), samples.first_seed
        others = range(first, first + min(self.slots + len(failed), samples.size))
        seeds = [*map(samples.get_seed, ranked), *(seed for seed in others if seed not in failed)]
        return np.array(((seeds or [first]) * self.slots)[: self.slots], np.uint64)


def _rank_samples(result: RolloutResult, values: _Values) -> tuple[list[int], int]:
    """The worst samples of the constraints, those nearest to binding first; and how many do bind.

    Nearness counts in each constraint's own spread, so no unit matters.
    """
    uncertain = (result.excess > 0) & (result.excess < np.inf)
    spread = (result.excess + values.tolerance)[uncertain]
    room = (values.zero - values.mean)[uncertain] / spread - 1
    ranked = result.worst_indices[uncertain][room.argsort()].tolist()
    binding_count = len(set(ranked[: np.count_nonzero(room < _TOUCHING)]))
    return list(dict.fromkeys(ranked)), binding_count
