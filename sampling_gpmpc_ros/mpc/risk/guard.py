"""All that a controller does about its `risk` between two plans."""

import contextlib
import dataclasses
import math
import time
import warnings
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.mpc.fallback import Backup
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.risk.audit import Audit, audit, audit_size
from sampling_gpmpc_ros.mpc.risk.misses import Misses, Moment
from sampling_gpmpc_ros.mpc.risk.pool import Pool, pool_size
from sampling_gpmpc_ros.mpc.risk.rollouts import RolloutEngine
from sampling_gpmpc_ros.sampling.device import GpuError
from sampling_gpmpc_ros.settings.mpc import MpcSettings

LEAST_RISK = 1e-7
"""Its pool has up to 10⁹ samples, which a kernel's 32-bit indices can still count."""

_MAX_RISK = 0.5
"""The largest value of the parameter."""
_WELL_ABOVE, _PATIENCE = 3.0, 3
"""Plans are risky once the bounds of so many in a row are above this many times the risk.

By chance alone, a controller that has a third of its risk sees that once in 150,000 steps.
"""
_USUAL_DECIDING, _SHARE_OF_PERIOD = 4, 0.5
"""A risk is within reach if the roll-outs for so many deciding samples fit in this share."""
_TIMED_CPU_SAMPLES, _TIMED_GPU_SAMPLES, _TIMINGS = 8192, 2**20, 3


class Report(NamedTuple):
    """The audit of a plan, and what else is known by then.

    Attributes:
        pool: how many samples the plan's deciding ones were chosen from.
        miss_rate: see `Misses.rate`; `trials` likewise.
        widening: see `RolloutEngine`.
    """

    audit: Audit
    pool: int
    miss_rate: float
    trials: int
    widening: float


class Guard:
    """Audits plans, counts the real misses, and says when a plan is no longer `ok`.

    Attributes:
        pool: None without a risk. Then only `audit` does anything.
        report: of the latest audit.
        out_of_reach: says so if this machine is too slow for the risk; else empty.
    """

    def __init__(self, problem: Problem, settings: MpcSettings) -> None:
        self._risk, self._dt = settings.risk, problem.dt
        self.engine = RolloutEngine(settings)
        if settings.device == "cuda":
            self.engine.device.move_to_gpu()
        self.pool = Pool(settings, self.engine) if settings.risk else None
        self.report: Report | None = None
        self._random = np.random.default_rng([settings.seed, 7])
        steps, own = max(settings.horizon // 2, 1), problem.parameters.numel()
        self._misses = Misses(steps, problem.dt, problem.equations.measured, own, settings.seed)
        self._audited: Backup | None = None
        self._followed: Backup | None = None
        self._above, self._reason, self.out_of_reach = 0, "", ""
        self._threads = settings.threads

    @property
    def widening(self) -> float:
        """By how much the real motion has shown the plain samples to be too narrow."""
        return self.engine.widening

    @property
    def degradation(self) -> str:
        """Says which higher risk is checked since the GPU failed; empty if the asked one is."""
        if (risk := self.engine.get_checked_risk(self._risk)) == self._risk or not self.pool:
            return ""
        fault = self.engine.device.fault
        return (
            f"the GPU failed ({fault}), so the CPU checks a risk of {risk:.2g}, not {self._risk:g}"
        )

    def audit(self, solved: Backup) -> float:
        """The bound for this plan. The samples that fail join the pool."""
        found = self.run_audit(solved)
        misses, pool = self._misses, self.pool
        figures = (pool.size if pool else 0, misses.rate, misses.trials, self.widening)
        self.report = Report(found, *figures)
        if pool and solved is not self._audited:
            pool.join(found.failed_seeds)
            if solved.feasible:
                self._above = self._above + 1 if found.bound > _WELL_ABOVE * self._risk else 0
                self._reason = f"the audit bounds the risk at {found.bound:.2g}, not {self._risk:g}"
        self._audited = solved
        return found.bound

    def run_audit(self, solved: Backup) -> Audit:
        """Audit this plan at the risk that the device can check, and record nothing."""
        while True:
            risk = self._risk and self.engine.get_checked_risk(self._risk)
            with contextlib.suppress(GpuError), np.errstate(all="ignore"):
                return audit(solved, self.engine, self._random, audit_size(risk))

    def check(self, solved: Backup | None) -> None:
        """Audit the latest plan unless that is done, and count the misses."""
        if self.pool:
            if solved and solved is not self._audited:
                self.audit(solved)
            with np.errstate(all="ignore"):
                self._misses.count(self.engine)

    def sent(self, command: Command, solved: Backup | None, acts: float | None) -> Command:
        """`command` as it goes out. It follows the plan `solved`, and `acts` from that time on."""
        if not self.pool:
            return command
        moment = None
        if solved and solved is not self._followed and acts is not None:
            moment = Moment(acts, solved.plan.states[0, 0].copy(), command.input, solved.situation)
        self._misses.note(moment)
        self._followed = solved
        reason = self.degradation or (self._reason if self._above >= _PATIENCE else "")
        if command.outcome is Outcome.OK and reason:
            return dataclasses.replace(command, outcome=Outcome.RISKY, reason=reason)
        return command

    def start_over(self) -> None:
        """The next state does not follow from the last."""
        self._misses.note(None)
        self._above = 0

    def check_reach(self, solved: Backup) -> None:
        """Time audits of `solved`, and warn if the risk takes too long on the device in use."""
        device = self.engine.device
        uses_gpu, device.uses_gpu = device.uses_gpu, False
        limit = self._measure_risk_limit(solved, _TIMED_CPU_SAMPLES * self._threads)
        self.engine.cpu_risk_limit, device.uses_gpu = limit, uses_gpu
        if uses_gpu:
            with contextlib.suppress(GpuError):
                limit = self._measure_risk_limit(solved, _TIMED_GPU_SAMPLES)
        self.out_of_reach = ""
        if limit > self._risk:
            seconds = limit / self._risk * _SHARE_OF_PERIOD * self._dt
            self.out_of_reach = (
                f"risk: {self._risk:g} takes about {1e3 * seconds:.3g} ms of each period of "
                f"{1e3 * self._dt:g} ms; this machine reaches about {limit:.2g} in half of it. "
                "Raise risk or threads"
            )
        if self._risk < LEAST_RISK:
            raise InputError(self.out_of_reach or f"risk: expected 0, or at least {LEAST_RISK:g}")
        if warning := self.degradation or self.out_of_reach:
            warnings.warn(warning, stacklevel=2)

    def _measure_risk_limit(self, solved: Backup, sample_count: int) -> float:
        """Return the least risk whose pool and audit fit in their share of the period."""
        random, seconds = np.random.default_rng(0), math.inf
        for _ in range(_TIMINGS):
            started = time.perf_counter()
            with np.errstate(all="ignore"):
                audit(solved, self.engine, random, sample_count)
            seconds = min(seconds, time.perf_counter() - started)
        needed = pool_size(self._risk, _USUAL_DECIDING) + audit_size(self._risk)
        excess = needed * seconds / sample_count / (_SHARE_OF_PERIOD * self._dt)
        return min(excess * self._risk, _MAX_RISK)
