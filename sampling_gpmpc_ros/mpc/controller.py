"""The controller: a planner whose state and samples come from a belief."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.compression import compressed
from sampling_gpmpc_ros.learning.draws import Drawn
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.learning.learner import USUAL
from sampling_gpmpc_ros.learning.lookahead import Timeline
from sampling_gpmpc_ros.learning.traits import Terms
from sampling_gpmpc_ros.mpc.batched import average
from sampling_gpmpc_ros.mpc.belief_sampler import BeliefSampler, make_learner
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan
from sampling_gpmpc_ros.mpc.design import with_confidence
from sampling_gpmpc_ros.mpc.fallback import Backup
from sampling_gpmpc_ros.mpc.measurement import check_measurement
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.mpc.planner import Planner
from sampling_gpmpc_ros.mpc.problem import (
    Problem,
    check_integration,
    lessons_of,
    traits_of,
    with_lessons,
)
from sampling_gpmpc_ros.mpc.qp import Bounds
from sampling_gpmpc_ros.settings.mpc import MpcSettings

Schedule = Callable[[Array], Array | tuple[Array, Array]]
"""Gives p (H + 1, np) for the coming step, from the mean of the guessed states (H + 1, nx).

For a problem with `sampled_parameters` it gives their deviations (N, H + 1, nq) too.
"""

_LONGEST_GAP = 5.0
"""Measurements that are more beats apart than this, and than three steps, teach nothing."""
_LONGEST_STEPWISE_GAP = 20.5
"""Likewise in steps, for a system whose gaps are predicted step by step."""


class Controller(Planner):
    """Sampling-based GP-MPC. Call `prepare()` and then `feedback(state)` once for each step.

    Args:
        get_timeline: returns the inputs that act until the next plan starts. None if that is one
            step after each measurement.

    Attributes:
        learner: None where the measured state is taken as true and only the GP is sampled, as in
            the paper: without `learn`, unknowns, fitted noise, an estimated state and a timeline.
    """

    def __init__(
        self,
        problem: Problem,
        settings: MpcSettings | None = None,
        schedule: Schedule | None = None,
        get_timeline: Callable[[], Timeline] | None = None,
    ) -> None:
        settings = settings or MpcSettings()
        if settings.mean_only:
            settings = dataclasses.replace(settings, samples=1, risk=0.0)
        self._given, self._get_timeline = lessons_of(problem), get_timeline
        self._problem = problem = with_confidence(problem, settings)
        self._schedule, self._equations, model = schedule, problem.equations, Model(problem)
        self.learner = make_learner(problem, settings.learn, may_lag=bool(get_timeline))
        if self.learner and self.learner.filters and self.learner.known.basis:
            model.gp = self.learner.known.gp(problem.gp.sqrt_beta)
        elif problem.gp:
            model.gp = compressed(problem.gp)
        super().__init__(model, settings, self.learner.equations if self.learner else None)
        self._initial_guess = np.zeros(problem.state_size)  # of the last restart
        self._acted: deque[Piece] = deque(maxlen=100)  # since the last measurement
        self._estimate: Array | None = None
        self._fresh = self._whole = False  # since a reset: no measurement; hidden states given
        self._samples: BeliefSampler | None = None
        if self.learner:
            self._samples = BeliefSampler(self.learner, model, self._sqp, settings)
            with np.errstate(all="ignore"):
                self.learner.warm_up(self.piece())
                model.step(np.zeros(self._size), self._last_input)
                self._samples.warm_up(self.piece(), may_lag=bool(get_timeline))
        if settings.risk:
            self._check_reach()

    @property
    def problem(self) -> Problem:
        """The problem, with the √β in use and, with `learn`, all that was learned so far."""
        if not (self.learner and self.settings.learn):
            return self._problem
        return with_lessons(
            self._problem, self.learner.filter.lessons(self.learner.known, self._sqrt_beta)
        )

    @property
    def estimated(self) -> Array:
        """The state (nx,) at the latest measurement."""
        assert self._estimate is not None
        return self.learner.state if self.learner else self._estimate

    @property
    def drawn(self) -> Drawn | None:
        """The learner's latest samples."""
        return self._samples.drawn if self._samples else None

    @property
    def estimates_state(self) -> bool:
        """Whether a filter estimates the state. If not, it is taken as measured."""
        return bool(self.learner and self.learner.filters)

    @property
    def mismatch(self) -> str:
        """How the system differs from the belief, as of the last step that was learned."""
        return self.learner.mismatch if self.learner else ""

    def sound_lessons(self) -> tuple[object, Callable[[], Lessons]]:
        """What is worth keeping, with the GP's own √β: a key to tell it by, and its maker."""
        given, learner = self._given, self.learner
        if not (learner and self.settings.learn):
            return given, lambda: given
        known, sqrt_beta = learner.sound, given.gp.sqrt_beta if given.gp else self._sqrt_beta
        return known, lambda: learner.filter.lessons(known, sqrt_beta)

    def learned(self) -> dict[str, tuple[float, float]]:
        """The mean and the standard deviation of each unknown, by its symbol's name."""
        if not self.learner:
            return {}
        belief = self.learner.known.belief
        pairs = zip(belief.mean.tolist(), belief.std.tolist(), strict=True)
        return {each.name: pair for each, pair in zip(self._problem.unknowns, pairs, strict=False)}

    def reset(
        self,
        state: Array,
        applied: Array | None = None,
        guess: Array | None = None,
        is_state: bool = False,
    ) -> None:
        """Forget every plan and start from `state`, with the input `applied` acting.

        It is a measurement (ny,) or, if `is_state` or by its length, the whole state (nx,). What a
        measurement omits starts at `guess` (nx,), by default the `operating_point` or else 0.
        """
        equations, measured = self._equations, None
        if is_state or np.shape(state) == (self._size,) != (equations.measurement_size,):
            state = checked("state", state, (self._size,))
        else:
            measured, point = self.checked(state), self._problem.operating_point
            guess = point if guess is None else guess
            state = np.zeros(self._size) if guess is None else guess[: self._size].copy()
            if equations.measurement is None:
                present = ~np.isnan(measured)
                state[np.array(equations.measured)[present]] = measured[present]
        self._whole = measured is None or (
            equations.measurement is None and np.count_nonzero(~np.isnan(measured)) == self._size
        )
        self.start_over(state, applied)
        self.restart_estimate(state, measured, is_initial=True)
        if equations.measurement is not None:
            self.start_over(self.estimated, applied)
        check_integration(self._problem, self.estimated, self._last_input)
        self._fresh = True
        self.discard_preparation()

    def feedback(
        self, state: Array, bounds: Bounds | None = None, applied: Array | None = None
    ) -> Command:
        """Solve the prepared QP from the measurement `state` (ny,) and return the input to apply.

        Args:
            state: NaN for a sensor that has no sample, where the state is estimated.
            bounds: (lower, upper), hard limits on this step's input alone.
            applied: the input (nu,) that acted since the last step, if it was not the command.
        """
        if applied is not None:
            applied = self.check_applied(applied)
            self._acted = deque(
                (each._replace(input=applied) for each in self._acted), self._acted.maxlen
            )
            self.replace_last_input(applied)
        command = self.respond(self.estimate(self.checked(state), list(self._acted)), bounds)
        return self.sent(self.judged(command), self._step * self._problem.dt)

    def solve(self, state: Array | None = None) -> Plan:
        """Algorithm 1 alone, from `state` or else the latest one. May raise SolverError."""
        if state is not None:
            self.reset(state)
        elif self._state is None:
            raise InputError("state: none has been given yet")
        else:
            self.start_over(self._state[: self._size])
        assert self._state is not None
        self._roll_out(self._state)
        self.learn()
        self._update_parameters()
        self._keep(self._sqp.iterate(self._state, self.settings.sqp_iterations, self._tuning))
        assert self.plan
        return self.plan

    def checked(self, measured: Array) -> Array:
        """`measured` as an array (ny,); InputError if it is none."""
        allow_nan = self.estimates_state and traits_of(self._problem).stepwise
        return check_measurement(measured, self._equations.measurement_size, allow_nan)

    def check_applied(self, applied: Array) -> Array:
        """Return `applied` as a finite array (nu,), or raise InputError."""
        return checked("applied", applied, (self._problem.input_size,))

    def replace_last_input(self, applied: Array) -> None:
        """Take `applied` (nu,) as the last command, from which the `input_rate` counts."""
        self._last_input = self._bounded(applied)

    def discard_preparation(self) -> None:
        """Make `respond` prepare again, since the samples omit some of this step's uncertainty."""
        if self._samples:
            self._prepared = False
            self._samples.invalidate()

    def estimate(self, measured: Array, pieces: Sequence[Piece], terms: Terms = USUAL) -> Array:
        """The state (nx,), from what was `measured` after `pieces` have acted since the last."""
        self._acted.clear()
        if self._estimate is None:
            self.reset(measured, self._last_input)
        assert self._estimate is not None
        learner, last, fresh = self.learner, self._estimate, self._fresh
        self._fresh = False
        if not (learner and learner.filters):
            self.restart_estimate(self._equations.unwrapped(measured, last))
            return self._estimate
        reinitialisations = learner.reinitialisations + fresh
        if pieces and not fresh and sum(piece.duration for piece in pieces) < self._longest_gap:
            self._estimate = learner.measure(measured, pieces, terms)
        else:
            self._whole &= fresh
            expected = learner.rolled(self._initial_guess if fresh else learner.state, pieces)
            state = learner.filter.as_measured(learner.known, expected, measured)
            self.restart_estimate(state, measured, is_initial=fresh)
        if self._samples and learner.traits.stepwise:
            lacks_more = self._samples.lookahead.record_measurement(measured)
            if lacks_more or learner.reinitialisations > reinitialisations:
                self.discard_preparation()
        return self._estimate

    def restart_estimate(
        self, state: Array, measured: Array | None = None, is_initial: bool = False
    ) -> None:
        """The belief goes on from `state` (nx,), which does not follow from the last.

        See `Filter.placed` for `measured`. The problem's `initial_std` applies if `is_initial`.
        """
        self._estimate = self._initial_guess = state
        self._fresh = False
        self._acted.clear()
        if self.learner:
            initial_std = self._problem.initial_std if is_initial else None
            self.learner.restart(state, self.piece(), self._whole, measured, initial_std)
            self._estimate = self.learner.state

    def piece(self, input: Array | None = None) -> Piece:
        """A step with `input`, or else with the last command."""
        return Piece(
            self._problem.dt, self._last_input if input is None else input, self._parameters
        )

    def rolled(self, state: Array, pieces: Sequence[Piece]) -> Array:
        """`state` (nx,) after `pieces`, by the mean model. Safe while `prepare` runs."""
        if self.learner and self.learner.filters:
            return self.learner.rolled(state, pieces)
        return self.model.rolled(state, pieces)

    def judged(self, command: Command) -> Command:
        """`command`, with what the latest learned step says of the model."""
        if not (mismatch := self.mismatch):
            return command
        if command.outcome is Outcome.OK:
            return dataclasses.replace(command, outcome=Outcome.MISMATCH, reason=mismatch)
        return dataclasses.replace(command, reason=f"{command.reason}; {mismatch}")

    def learn(self) -> None:
        """Update the belief from the latest measurement, and draw the samples from it."""
        if self.learner and self._samples:
            self.learner.learn()
            self._samples.update(self._step, self._get_next_timeline, self.piece())

    def translate(self, offset: Array) -> None:
        """See `Planner.translate`."""
        super().translate(offset)
        if self._estimate is not None:
            self.restart_estimate(self._estimate + offset)
            self._fresh = True

    def take_over(self, other: Planner) -> None:
        """Go on from where `other` is, with this one's model."""
        super().take_over(other)
        if isinstance(other, Controller) and other._estimate is not None:
            self._parameters = other._parameters
            self.restart_estimate(other.estimated)
            self._acted = other._acted

    @property
    def _sqrt_beta(self) -> Array:
        return self._problem.gp.sqrt_beta if self._problem.gp else np.zeros(0)

    @property
    def _longest_gap(self) -> float:
        dt, traits = self._problem.dt, traits_of(self._problem)
        if traits.stepwise:
            return _LONGEST_STEPWISE_GAP * dt
        return max(_LONGEST_GAP * (traits.beat or dt), 3 * dt)

    def _get_next_timeline(self) -> Timeline:
        """Return the next plan's, without a gap after which the filter restarts."""
        timeline = self._get_timeline() if self._get_timeline else Timeline(list(self._acted))
        gap = sum(piece.duration for piece in timeline.before_measurement)
        return timeline if gap < self._longest_gap else timeline._replace(before_measurement=())

    def _issue(
        self, input: Array, outcome: Outcome, reason: str, plan: Plan | None = None
    ) -> Command:
        command = super()._issue(input, outcome, reason, plan)
        self._acted.append(self.piece())
        return command

    def _update_parameters(self) -> None:
        """The schedule's come first, then the unknowns, and last the state's error."""
        lineariser, own, size = self._sqp.lineariser, len(self._parameters), self._size
        plain, given = slice(self.settings.samples), self._problem.sampled_parameters
        deviations = lineariser.deviations[plain]
        if self._schedule:
            means = np.empty((size, self.settings.horizon + 1))
            average(self._sqp.guess.T, means, self.settings.samples)
            parameters = self._schedule(means.T)
            if isinstance(parameters, tuple):
                parameters, deviations[..., :given] = parameters
            lineariser.parameters[:, :own] = parameters
            self._parameters = lineariser.parameters[0, :own].copy()
        if drawn := self.drawn:
            lineariser.parameters[:, own:-size] = drawn.means
            deviations[..., given:-size], lineariser.doubt = drawn.deviations, drawn.doubt
            # All samples start from the estimate, so the error shows after the first step.
            deviations[:, 0, -size:] = drawn.errors @ drawn.doubt.transition.T

    def _check_reach(self) -> None:
        """Along the warm-up's guess, with all that the samples will differ in."""
        sqp, size = self._sqp, self.planned.state_size
        sqp.lineariser.doubt = self.drawn.doubt if self.drawn else None
        plan = Plan(sqp.guess[..., :size], sqp.guess[:, :-1, size:])
        self.guard.check_reach(Backup(plan, 0, sqp.lineariser.situation(self._tuning), False))
