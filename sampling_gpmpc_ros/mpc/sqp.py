"""The paper's Algorithm 1: sequential quadratic programming over sampled dynamics."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.mpc import feedback
from sampling_gpmpc_ros.mpc.batched import over_samples
from sampling_gpmpc_ros.mpc.command import Plan
from sampling_gpmpc_ros.mpc.condensed import CondensedSolver
from sampling_gpmpc_ros.mpc.conflicts import find_conflicting_rows
from sampling_gpmpc_ros.mpc.linearisation import Lineariser, Situation
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import CHUNK, Bounds, Qp, Solution, Solver, SolverError, follow
from sampling_gpmpc_ros.mpc.riccati import riccati_gains
from sampling_gpmpc_ros.mpc.risk.pool import Pool
from sampling_gpmpc_ros.mpc.rows import Tuning
from sampling_gpmpc_ros.mpc.saturation import (
    RateLimits,
    compile_saturation_kernels,
    limit_saturation_offset,
    saturate_guess,
)
from sampling_gpmpc_ros.mpc.tight_sets import TightSets
from sampling_gpmpc_ros.sampling.base import Sampler, Tie
from sampling_gpmpc_ros.sampling.pathwise import PathwiseSampler
from sampling_gpmpc_ros.settings.mpc import MpcSettings
from sampling_gpmpc_ros.threads import spread

FAILURES = (SolverError, FloatingPointError, np.linalg.LinAlgError)

_LARGEST_STEP = 1e9
"""With `own_scale`, a larger step counts as not finite."""
_TAKEN_BACK = 0.7
_MANY, _FEW = 500, 20
"""With more samples than the first, a start is found with the second."""


class _Damping:
    """Halves the steps of `guess` whenever one takes back most of the last, as in a cycle."""

    def __init__(self, guess: Array) -> None:
        self._guess, self._before = guess, guess.copy("K")
        self._last, self._share = np.zeros_like(guess), 1.0

    def apply(self, units: Array) -> None:
        step = self._guess - self._before
        last = self._last / units
        if (step / units * last).sum() < -_TAKEN_BACK * (last * last).sum():
            self._share /= 2
        self._guess -= (1 - self._share) * step
        self._before[:], self._last = self._guess, step


class Sqp:
    """The iterate (x̂ⁿ, û) and the two phases that improve it.

    Either phase may raise one of `FAILURES`, and then leaves the iterate as it was.

    With a `pool`, the samples that decide it follow the plain ones of `sampler`. With feedback, the
    samples' inputs saturate at their bounds and `rate_limits`, unless the problem has `own_scale`
    or the solver is acados.

    Attributes:
        situation: of the latest preparation.
        feasible: whether the latest plan keeps the constraints.
        converged: whether its step was within `sqp_tolerance`.
        unsaturated_inputs: those of its first sample, (H, nu).
    """

    situation: Situation
    unsaturated_inputs: Array

    def __init__(
        self,
        problem: Problem,
        settings: MpcSettings,
        gain: Array,
        sampler: Sampler,
        pool: Pool | None = None,
        rate_limits: RateLimits | None = None,
    ) -> None:
        unlimited = RateLimits.from_rates(np.full(problem.input_size, np.inf), problem.dt, 0)
        can_saturate = settings.solver == "condensed" and not problem.own_scale
        self._rate_limits = (rate_limits or unlimited) if can_saturate else None
        self._problem, self._settings, self._states = problem, settings, problem.state_size
        width = problem.state_size + problem.input_size
        self._pool, self._deciding = pool, pool.slots if pool else 0
        self.guess = over_samples(settings.samples + self._deciding, settings.horizon + 1, width)
        riccati = settings.feedback_riccati and len(self.guess) > 1 and not gain.any()
        self.lineariser = self._make_lineariser(gain, riccati)
        self.solver = _make_solver(settings)
        self.sampler = sampler
        self.feasible = self.converged = False
        reviewed = len(self.guess) > 1 and not problem.own_scale
        self._tight_sets = TightSets(problem, settings.horizon) if reviewed else None
        self._units = np.ones(width)
        self._restarted = self._may_add_feedback = False
        self._few = None
        if settings.samples > _MANY:
            few = replace(settings, samples=_FEW, solver="condensed")
            few_sampler = PathwiseSampler(problem.gp, _FEW, settings.seed)
            self._few = Sqp(problem, few, gain, few_sampler, None, rate_limits)

    def warm_up(self, tuning: Tuning) -> None:
        """Compile all that a step may need. Call it once, before anything else."""
        with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
            self.guess[:] = 0.5
            self.iterate(self.guess[0, 0, : self._states].copy(), 1, tuning)
        self._compile_the_rest()
        if self._pool:
            self._pool.forget()
        if self._few:
            self._few.warm_up(tuning)
        self.sampler.forget(0)
        self.lineariser.forget()
        chosen = self.lineariser.has_gain or self._settings.feedback_gain
        self._may_add_feedback = not (chosen or self._problem.own_scale)

    def restart(self) -> None:
        """Forget every draw and all that earlier plans taught, since `guess` was set anew."""
        self.sampler.forget(0)
        self.lineariser.forget()
        self._restarted = not self._problem.own_scale
        if self._pool:
            self._pool.forget()
        if self._few:
            self._few.restart()

    def update_model(self, gp: GaussianProcess, tie: Tie | None) -> None:
        """From the next preparation on, sample from `gp`, which has the same inputs and outputs."""
        self.sampler.update(gp, tie)
        self.lineariser.gp = gp

    def iterate(self, state: Array, iterations: int, tuning: Tuning) -> Plan:
        """Algorithm 1 from `state`, for `iterations` ≥ 1 or until it converges."""
        damping = _Damping(self.guess[: self._settings.samples])
        for _ in range(iterations):
            self.prepare(tuning)
            plan = self.feedback(state)
            damping.apply(self._units)
            if self.converged:
                break
        return plan

    def approach(self, state: Array, tuning: Tuning) -> None:
        """One iteration that only has to improve a rough guess, and so is quick for any N."""
        if not (few := self._few):
            self.iterate(state, 1, tuning)
            return
        few.guess[:] = self.guess[:_FEW]
        few.lineariser.parameters[:] = self.lineariser.parameters
        few.lineariser.deviations[:] = self.lineariser.deviations[:_FEW]
        few.update_model(self.lineariser.gp, None)
        few.iterate(state, 1, tuning)
        self.guess[:], self._restarted = few.guess.mean(axis=0), False
        self.lineariser.take_gains(few.lineariser)

    def prepare(self, tuning: Tuning) -> None:
        """The preparation phase: sample at the guess, linearise, and condense."""
        qp = self._linearise(tuning)
        if (self._restarted or self._may_add_feedback) and feedback.is_unstable(
            qp.transition[0, 0], self.lineariser.gains[0], self._settings.horizon
        ):
            qp = self._stabilise(tuning)
        elif self._restarted and self.lineariser.has_riccati_gains:
            # The gains were still zero, and samples that diverge in open loop would ruin the guess.
            qp = self._linearise(tuning)
        self.solver.prepare(qp)
        self._qp, self._tuning, self._restarted = qp, tuning, False
        if qp.units:
            self._units = qp.units.variables

    def feedback(self, state: Array, bounds: Bounds | None = None) -> Plan:
        """The feedback phase: solve the QP from `state` and take the step.

        `bounds` are hard limits on the first input alone.
        """
        initial_step, first = state - self.guess[0, 0, : self._states], None
        if bounds:
            unchanged = self.guess[0, 0, self._states :] + self.lineariser.gains[0] @ initial_step
            first = (bounds[0] - unchanged, bounds[1] - unchanged)
        solution = self.solver.solve(initial_step, first)
        if self._pool:
            self._pool.record_solution(solution.has_conflict)
        if self._tight_sets:
            given = (self._qp, self.solver, self.lineariser, self._tuning)
            solution = self._tight_sets.review(solution, first, *given)
        verdict = self.lineariser.rows.judge(solution.worst_value, self._tuning)
        limited_steps = self._limit_saturation(solution) if solution.is_saturated else None
        moved, size, relative = self._add_steps(solution.steps)
        guess = moved
        if limited_steps is not None:
            guess, size, relative = self._add_steps(limited_steps)
        self.guess[:] = guess
        self.feasible, self.converged = verdict.feasible, relative <= self._settings.sqp_tolerance
        states, inputs = moved[..., : self._states], moved[:, :-1, self._states :]
        self.unsaturated_inputs = inputs[0].copy()
        if solution.is_saturated:
            assert self._qp.saturation
            saturation = self._qp.saturation._replace(guess=moved.T)
            saturate_guess(saturation, len(moved), np.empty(moved[..., self._states :].T.shape))
        return Plan(states, inputs, *verdict[1:], size)

    def shift(self) -> None:
        """Move the guess on by a stage. The last state is extrapolated, the last input repeated."""
        _shift(self.guess.T, self.lineariser.gains[-1], self._settings.samples)
        self.lineariser.shift_gains()

    def _add_steps(self, steps: Array) -> tuple[Array, float, float]:
        """Turn the QP's `steps` into the new iterate, in place. See `_add_guess` for the sizes."""
        moved = self.lineariser.in_inputs(steps)
        arrays, threads = (moved.T, self.guess.T, self._units), self._settings.threads
        parts = spread(
            lambda part: _add_guess(*arrays, part.start, part.stop), len(moved), 4 * CHUNK, threads
        )
        size, relative = map(max, zip(*parts, strict=True))
        if not size < (np.inf if self._qp.units else _LARGEST_STEP):
            raise SolverError("the solution is not finite")
        return moved, size, relative

    def _limit_saturation(self, solution: Solution) -> Array | None:
        """Return the steps for the guess if a saturated sample diverges, and otherwise None."""
        unsaturated, size = self._qp._replace(saturation=None), self._states
        steps = follow(
            unsaturated, *solution.split_shared_steps(unsaturated), self._settings.threads
        ).steps
        arrays = (self.guess.T, solution.steps.T, steps.T)
        return steps if limit_saturation_offset(*arrays, size, self._settings.samples) else None

    def _linearise(self, tuning: Tuning) -> Qp:
        lineariser, plain = self.lineariser, self._settings.samples
        self.situation = lineariser.situation(tuning)
        if self._pool:
            with np.errstate(all="ignore"):
                self._pool.choose(self.situation, self.guess, lineariser.deviations)
        lineariser.saturate_inputs(tuning)
        arrays = (lineariser.points(), lineariser.values, lineariser.jacobians)
        self.sampler.fill(*arrays, plain, self._settings.horizon)
        if self._pool:
            self._pool.fill(*(each[plain:, :-1] for each in arrays))
        return lineariser.qp(tuning)

    def _make_lineariser(self, gain: Array, riccati: bool) -> Lineariser:
        options = (self._settings.threads, self._deciding, self._rate_limits)
        return Lineariser(self._problem, self.guess, gain, riccati, *options)

    def _stabilise(self, tuning: Tuning) -> Qp:
        """The QP for a system whose predictions diverge without feedback."""
        if self._restarted:
            self.guess[:] = self.guess[:, :1].copy()  # under a held input it has fallen over
        if self._may_add_feedback:
            warnings.warn(
                "The system is unstable over the horizon, so its predictions get feedback. "
                "Set feedback_riccati to have that from the start, or feedback_gain for another.",
                stacklevel=2,
            )
            old = self.lineariser
            new = self._make_lineariser(old.gains[0], True)
            new.parameters[:], new.deviations[:] = old.parameters, old.deviations
            new.gp, new.doubt = old.gp, old.doubt
            self.lineariser, self.solver = new, _make_solver(self._settings)
            self._may_add_feedback = False
        self.lineariser.forget()
        self._linearise(tuning)  # gives the gains of the next
        return self._linearise(tuning)

    def _compile_the_rest(self) -> None:
        """The kernels that the first iteration did not reach."""
        guess, gains, hessian = np.ones((2, 2, 1)), np.ones((2, 1, 1)), np.ones((2, 2, 2))
        _shift(guess, gains[0], 1)
        if not self._problem.own_scale:
            feedback.add_feedback(guess, gains)
            feedback.share_inputs(guess, gains)
            feedback.close_loop(hessian, gains)
            riccati_gains(np.ones((2, 1, 2)), hessian)
            compile_saturation_kernels()
            find_conflicting_rows(
                np.ones((1, 1)), np.ones(1), np.ones(1), np.zeros(1, np.int64), np.ones(1)
            )


@kernel
def _add_guess(
    steps: Array, guess: Array, units: Array, first: int, last: int
) -> tuple[float, float]:
    """Add `guess` to `steps`, both transposed. Gives the largest step, plain and in `units`."""
    size, relative, total = 0.0, 0.0, 0.0
    largest, own = np.empty(last - first), slice(first, last)
    for a in range(len(steps)):
        largest[:] = 0.0
        for i in range(steps.shape[1]):
            row, start = steps[a, i, own], guess[a, i, own]
            for n in range(len(row)):
                largest[n], total = max(largest[n], abs(row[n])), total + abs(row[n])
                row[n] += start[n]
        size, relative = max(size, largest.max()), max(relative, largest.max() / units[a])
    return size if total < np.inf else np.inf, relative


@kernel
def _shift(guess: Array, gain: Array, plain: int) -> None:
    """See `Sqp.shift`. `guess` is transposed, and `gain` is the last stage's."""
    (width, stages, samples), states = guess.shape, gain.shape[1]
    change = np.empty((states, samples))
    for a in range(width):
        last = stages - 1
        for n in range(samples):
            if a < states:
                change[a, n] = guess[a, last, n] - guess[a, last - 1, n]
            else:
                guess[a, last, n] = guess[a, last - 1, n]
                for b in range(states):
                    guess[a, last, n] += gain[a - states, b] * change[b, n]
        for i in range(last):
            for n in range(samples):
                guess[a, i, n] = guess[a, i + 1, n]
        for n in range(samples if a < states else 0):
            guess[a, last, n] += change[a, n]
        guess[a, 0] = guess[a, 0, :plain].mean()


def _make_solver(settings: MpcSettings) -> Solver:
    if settings.solver == "acados":
        from sampling_gpmpc_ros.mpc.acados.solver import AcadosSolver

        return AcadosSolver()
    return CondensedSolver(settings.threads)
