"""The paper's Algorithm 2: the receding horizon, from a state that is known."""

import contextlib
import dataclasses
import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.learning.equations import Equations
from sampling_gpmpc_ros.mpc.command import Command, Outcome, Plan
from sampling_gpmpc_ros.mpc.design import feedback_gain, with_gp
from sampling_gpmpc_ros.mpc.device_selection import select_devices
from sampling_gpmpc_ros.mpc.fallback import Backup
from sampling_gpmpc_ros.mpc.fallback_policy import FallbackPolicy, StepContext, translate_backup
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.mpc.planned import NO_GP, planned, rate_limited
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Bounds
from sampling_gpmpc_ros.mpc.risk.guard import Guard
from sampling_gpmpc_ros.mpc.rows import Tuning
from sampling_gpmpc_ros.mpc.saturation import RateLimits
from sampling_gpmpc_ros.mpc.sqp import FAILURES, Sqp
from sampling_gpmpc_ros.mpc.state_check import StateCheck
from sampling_gpmpc_ros.mpc.validity import Validity
from sampling_gpmpc_ros.sampling.factory import make_sampler
from sampling_gpmpc_ros.sampling.mean import MeanSampler
from sampling_gpmpc_ros.settings.mpc import MpcSettings

_START_ITERATIONS = 4


class Planner:
    """Call `prepare()` and then `respond(state)` once for each step.

    Construction compiles all that a step needs. The QP's states are those of `planned`, which
    takes `sampled`. A subclass gives its parameters, in `_update_parameters`.

    Attributes:
        planned: the problem as the QP has it.
        gain: K of the predictions' feedback, (nu, nx).
        guard: what watches over the `risk`.
    """

    def __init__(self, model: Model, settings: MpcSettings, sampled: Equations | None) -> None:
        self.model, self.settings, problem = model, settings, model.problem
        self.planned = with_gp(planned(problem, sampled), model.gp or NO_GP)
        self._size, self._limited = problem.state_size, rate_limited(problem)
        gain = feedback_gain(self.planned, settings, self._size)
        sampler = make_sampler(model.gp, settings) if model.gp else MeanSampler(NO_GP)
        self.guard, self.gain = Guard(problem, settings), gain[:, : self._size]
        rates = problem.input_rate
        limits = None if rates is None else RateLimits.from_rates(rates, problem.dt, self._size)
        self._sqp = Sqp(self.planned, settings, gain, sampler, self.guard.pool, limits)
        self._validity = Validity(self.planned, settings.horizon + 1)
        self._tuning = Tuning(
            settings.margin, settings.slack_penalty, problem.input_lower, problem.input_upper
        )
        self._state: Array | None = None  # the latest one given, as the QP has it
        self._latest: Backup | None = None  # feasible or not
        self._fallback = FallbackPolicy(model, settings)
        self._state_check = StateCheck(self.planned, self._sqp.lineariser.rows)
        self._state_violation = ""  # of the latest state that had a feasible plan
        self._step = 0  # of the next command
        self._guess_step: int | None = None  # of the guess's stage 0; None while there is no guess
        self._solved = self._prepared = False
        self._failure = ""
        self._last_input = self.idle_input
        self._parameters = problem.parameter_values  # the problem's own, at stage 0
        self._device_reason = select_devices(self._sqp, self.guard, self._tuning, settings)
        self._sqp.warm_up(self._tuning)

    @property
    def plan(self) -> Plan | None:
        """The latest solution, feasible or not."""
        plan = self._latest.plan if self._latest else None
        if plan and len(self._limited):
            return dataclasses.replace(plan, states=plan.states[..., : self._size])
        return plan

    @property
    def idle_input(self) -> Array:
        """The input nearest to zero within the bounds."""
        return self._bounded(self.model.idle_input)

    @property
    def last_input(self) -> Array:
        """The last command, or what was acting at the start."""
        return self._last_input.copy()

    @property
    def estimated(self) -> Array:
        """The state (nx,) at the latest measurement."""
        assert self._state is not None
        return self._state[: self._size]

    @property
    def gains(self) -> Array:
        """K of the latest preparation at each stage, (H + 1, nu, nx)."""
        return self._sqp.lineariser.gains[..., : self._size].copy()

    @property
    def device_note(self) -> str:
        """Where the sampler and the rollouts run and why, for a log."""
        parts = self._sqp.sampler.device_note, self.guard.engine.device.description
        return f"{'; '.join(parts)}: {self._device_reason}"

    @property
    def parameters(self) -> Array:
        """p of the latest preparation, (H + 1, np)."""
        return self._sqp.lineariser.parameters[:, : len(self._parameters)].copy()

    def as_planned(self) -> tuple[Problem, Plan, Array, Array]:
        """The latest plan as the QP has it: its problem, the plan, K and p."""
        assert self._latest
        parameters = self._sqp.lineariser.parameters.copy()
        return self.planned, self._latest.plan, self._latest.gains, parameters

    def start_over(self, state: Array, applied: Array | None = None) -> None:
        """Forget every plan and start from `state` (nx,), with the input `applied` acting."""
        self._last_input = self.idle_input if applied is None else self._bounded(applied)
        self._fallback.restart(self._step, state, self._last_input)
        self._state = self._with_last_input(state)
        self._latest = self._guess_step = None
        self._solved = self._prepared = False
        self.guard.start_over()

    def audit(self) -> float:
        """A 95 % upper bound on the chance that `plan` breaks a constraint, from fresh samples."""
        if self._latest is None:
            raise InputError("audit: there is no plan yet")
        return self.guard.audit(self._latest)

    def sent(self, command: Command, acts: float | None) -> Command:
        """The last word on this step's `command`. It `acts` from that time on, if not None."""
        latest = self._latest
        if command.outcome is Outcome.OK and (reason := self._state_violation):
            command = dataclasses.replace(command, outcome=Outcome.RELAXED, reason=reason)
        return self.guard.sent(
            command, latest if latest and latest.step == self._step - 1 else None, acts
        )

    def prepare(self) -> None:
        """Audit the last plan and finish its SQP iterations, learn, and sample and linearise."""
        if self._state is None or (self._prepared and self._guess_step == self._step):
            return
        step, tuning, self._failure = self._step, self._tuning, ""
        try:
            self.guard.check(self._latest)
            if self._guess_step is not None:
                self._finish_iterations(self._state, tuning)
                for _ in range(min(step - self._guess_step, self.settings.horizon)):
                    self._sqp.shift()
            self._sqp.sampler.forget(self.settings.memory)
            self.learn()
            if self._guess_step is None:
                self._start(self._state, tuning)
            self._update_parameters()
            self._sqp.prepare(tuning)
        except FAILURES as error:
            self._failure = f"the preparation failed: {error}"
        self._guess_step, self._solved, self._prepared = step, False, True

    def learn(self) -> None:
        """Bring the samples up to date with what was measured. `prepare` does so."""

    def respond(self, state: Array, bounds: Bounds | None = None) -> Command:
        """Solve the prepared QP from `state` (nx,) and return the input to apply.

        `bounds` (lower, upper) are hard limits on this step's input alone.
        """
        state = self._with_last_input(state)
        if len(self._limited):
            lower, upper = bounds or (self._tuning.input_lower, self._tuning.input_upper)
            bounds = self.reachable(lower), self.reachable(upper)
        if not self._prepared:
            if self._guess_step is None:
                self._state = state
            self.prepare()
        self._state, misplaced = state, bool(self._failure)
        expected, latest = self._sqp.guess[0].copy(), self._latest
        plan, trouble = self._solve_prepared(state, bounds)
        if misplaced or self._misplaced(state, expected, solved=plan is not None):
            self._guess_step, self._latest = None, latest
            self.prepare()
            plan, trouble = self._solve_prepared(state, bounds)
        self._fallback.record_state(self._step, state)
        if plan is None or trouble:
            return self._fall_back(state, plan, trouble)
        assert self._latest
        self._fallback.record_plan(self._latest)
        if self.guard.pool and self.guard.pool.exceeds_risk:
            reason = f"no plan meets the risk; {self._describe_risk(self._latest)}"
            return self._issue(plan.inputs[0, 0], Outcome.RISKY, reason, plan)
        lineariser = self._sqp.lineariser
        self._state_violation = self._state_check.describe_violation(
            state, self.estimated, lineariser.parameters[0], lineariser.rows
        )
        return self._issue(plan.inputs[0, 0], Outcome.OK, "", plan)

    def skip(self, reason: str) -> Command:
        """A step without a state or a solve. Safe while `prepare` runs in another thread.

        It continues the last valid plan, and then applies `terminal_input` to the predicted state.
        """
        return self._issue(*self._fallback.select_without_state(self._get_step_context()), reason)

    def terminal_input(self, state: Array) -> Array:
        """u_f(`state`) within the bounds or, without one, the input that stops the model."""
        return self._fallback.compute_terminal_input(self._get_step_context(), state)

    def reachable(self, input: Array, last: Array | None = None) -> Array:
        """`input` within the `input_rate` of the `last` one, by default the last command."""
        if (rate := self.model.problem.input_rate) is not None:
            last, step = self._last_input if last is None else last, rate * self.planned.dt
            input = np.clip(self._bounded(input), last - step, last + step)
        return self._bounded(input)

    def retune(self, **changes: float | Array) -> None:
        """Set `margin`, `slack_penalty`, `input_lower` or `input_upper` for later preparations."""
        self._tuning = dataclasses.replace(self._tuning, **changes)  # type: ignore[arg-type]

    def translate(self, offset: Array) -> None:
        """Add `offset` (nx,) to every state held, as when the frame's origin moves."""
        offset = np.pad(offset, (0, len(self._limited)))
        self._sqp.guess[..., : len(offset)] += offset
        if self._state is not None:
            self._state = self._state + offset
        self._latest = self._latest and translate_backup(self._latest, offset)
        self._fallback.translate(offset)

    def take_over(self, other: "Planner") -> None:
        """Go on from where `other` is, which has the same states and settings."""
        self._sqp.guess[:] = other._sqp.guess
        self._state, self._latest = other._state, other._latest
        self._fallback.copy_state_from(other._fallback)
        self._step, self._guess_step = other._step, other._guess_step
        self._tuning, self._last_input = other._tuning, other._last_input
        self._solved = self._prepared = False

    def _update_parameters(self) -> None:
        """Write the parameters and their deviations along the present guess to the lineariser."""

    def _get_step_context(self) -> StepContext:
        return StepContext(self._step, self._last_input, self._parameters, self._tuning)

    def _with_last_input(self, state: Array) -> Array:
        return np.append(state, self._last_input[self._limited]) if len(self._limited) else state

    def _misplaced(self, state: Array, expected: Array, solved: bool) -> bool:
        """Whether the QP was prepared too far from `state`, along sample 0's `expected` guess."""
        if not self._validity.jumped(state, expected):
            return False
        size, lineariser = self._size, self._sqp.lineariser
        if self.model.far_apart(state[:size], expected[0, :size], expected[0, len(state) :]):
            return True
        return solved and not self._validity.holds(
            expected, self._sqp.guess[0], lineariser.parameters
        )

    def _solve_prepared(self, state: Array, bounds: Bounds | None) -> tuple[Plan | None, str]:
        """The solution if there is one, and why it cannot be used; empty if it can."""
        self._prepared, self._guess_step = False, None
        if self._failure:
            return None, self._failure
        try:
            plan = self._keep(self._sqp.feedback(state, bounds))
        except FAILURES as error:
            return None, f"the QP failed: {error}"
        self._solved, self._guess_step = True, self._step
        if not self._sqp.feasible:
            return plan, f"no plan within the constraints: {plan.constraint} by {-plan.margin:.3g}"
        return plan, ""

    def _keep(self, plan: Plan) -> Plan:
        sqp = self._sqp
        policy = (sqp.lineariser.mean_transition, sqp.unsaturated_inputs)
        self._latest = Backup(plan, self._step, sqp.situation, sqp.feasible, *policy)
        return plan

    def _start(self, state: Array, tuning: Tuning) -> None:
        self._roll_out(state)
        for _ in range(_START_ITERATIONS):
            self._update_parameters()
            self._sqp.approach(state, tuning)
            self._sqp.sampler.forget(self.settings.memory)

    def _roll_out(self, state: Array) -> None:
        """Guess a constant input, the last one or else the rest input, and forget every draw."""
        self._sqp.restart()
        state, previous = state[: self._size], self._last_input
        input = self._fallback.compute_guess_input(self._get_step_context(), state)
        for stage in range(self.settings.horizon + 1):
            self._sqp.guess[:, stage] = np.concatenate((state, previous[self._limited], input))
            state, previous = self.model.step(state, input), input

    def _finish_iterations(self, state: Array, tuning: Tuning) -> None:
        remaining = self.settings.sqp_iterations - 1
        if remaining and self._solved and not self._sqp.converged:
            with contextlib.suppress(*FAILURES):
                self._sqp.iterate(state, remaining, tuning)

    def _fall_back(self, state: Array, relaxed: Plan | None, reason: str) -> Command:
        solved = self._latest if relaxed else None
        input, outcome = self._fallback.select_with_state(
            self._get_step_context(), state, solved, self._sqp.lineariser
        )
        follows_solution = outcome in (Outcome.RISKY, Outcome.RELAXED)
        # A vehicle does not follow such a plan: it brakes, and must not wait for the audit.
        if solved and follows_solution and self.guard.pool and not self.planned.own_scale:
            reason += f"; {self._describe_risk(solved)}"
        return self._issue(input, outcome, reason, relaxed)

    def _describe_risk(self, solved: Backup) -> str:
        """Audit `solved` now, in place of the next preparation, and return the result as text."""
        bound = self.guard.audit(solved)
        return f"the audit bounds the risk at {bound:.2g}, not {self.settings.risk:g}"

    def _issue(
        self, input: Array, outcome: Outcome, reason: str, plan: Plan | None = None
    ) -> Command:
        self._step += 1
        self._last_input = self.reachable(input)
        figures = (plan.slack, plan.margin) if plan else (math.nan, math.nan)
        return Command(self._last_input.copy(), outcome, reason, *figures)

    def _bounded(self, input: Array) -> Array:
        """`input` within the bounds. An entry that is NaN takes the value of the last command."""
        tuning = self._tuning
        if np.isnan(input).any():
            input = np.where(np.isnan(input), self._last_input, input)
        return np.minimum(np.maximum(input, tuning.input_lower), tuning.input_upper)
