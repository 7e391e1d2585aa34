"""The check of a plan on samples that have not shaped it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from sampling_gpmpc_ros.mpc.fallback import Backup
from sampling_gpmpc_ros.mpc.risk.launcher import Seeds, draw_sample_set
from sampling_gpmpc_ros.mpc.risk.rollouts import RolloutEngine

_WITHOUT_RISK = 0.001
"""What an audit can show for a controller that was given no risk."""


class Audit(NamedTuple):
    """The failures among `samples` fresh ones, the 95 % `bound` on their rate, and their seeds."""

    samples: int
    failure_count: int
    bound: float
    failed_seeds: Seeds


def upper_bound(failures: int, trials: int, confidence: float = 0.95) -> float:
    """The exact one-sided upper bound on a chance (Clopper and Pearson)."""
    if failures >= trials:
        return 1.0
    return float(betaincinv(failures + 1, trials - failures, confidence))


def audit_size(risk: float) -> int:
    """The fewest samples that show `risk`, if none fails."""
    return math.ceil(math.log(0.05) / math.log1p(-(risk or _WITHOUT_RISK)))


def audit(solved: Backup, engine: RolloutEngine, random: np.random.Generator, count: int) -> Audit:
    """A sample fails if it breaks any constraint that is not advisory. Margins do not count."""
    situation, rows = solved.situation, solved.situation.lineariser.rows
    engine.set_plan(situation, solved.reference)
    limits = np.where(rows.enforced, rows.tolerance - rows.offsets(situation.tuning), np.inf)
    counted = limits[:, situation.lineariser.stepping.counted]
    result = engine.evaluate(draw_sample_set(random, count), counted)
    bound = upper_bound(result.failure_count, count)
    return Audit(count, result.failure_count, bound, result.failed_seeds)
