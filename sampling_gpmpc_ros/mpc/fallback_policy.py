"""Chooses the input of a step that has no feasible new plan."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.command import Outcome
from sampling_gpmpc_ros.mpc.fallback import Backup
from sampling_gpmpc_ros.mpc.linearisation import Lineariser
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.mpc.rest_input import compute_rest_input
from sampling_gpmpc_ros.mpc.rows import Tuning
from sampling_gpmpc_ros.settings.mpc import MpcSettings


class StepContext(NamedTuple):
    """What a fallback needs to know of the present control step.

    Attributes:
        step: its index.
        last_input: the previous command, (nu,).
        parameters: the problem's own p at stage 0.
    """

    step: int
    last_input: Array
    parameters: Array
    tuning: Tuning


class FallbackPolicy:
    """Continues the last valid plan, and then applies the terminal input or the rest input.

    At a start, the last valid plan is to keep the input that was acting. Every input that it
    returns is finite, but may exceed the bounds. States are those of the QP.

    Attributes:
        backup: the plan that the last command came from, if it may be continued.
    """

    def __init__(self, model: Model, settings: MpcSettings) -> None:
        self.backup: Backup | None = None
        self._model, self._problem, self._settings = model, model.problem, settings
        self._start_input: Array | None = None
        self._start_input_end = 0  # the first step at which `_start_input` is no longer kept
        self._predicted: tuple[int, Array] | None = None  # a step index and its state, (nx,)

    def restart(self, step: int, state: Array, applied: Array) -> None:
        """Forget the plan: at `step` the system is at `state`, with the input `applied` acting."""
        self.backup = None
        self._start_input = None if self._is_default(applied) or self._has_safe_stop else applied
        self._start_input_end = step + self._settings.horizon
        self.record_state(step, state)

    def record_state(self, step: int, state: Array) -> None:
        """Store the `state` at `step`, from which steps without a state are predicted."""
        self._predicted = step, state[: self._problem.state_size]

    def record_plan(self, backup: Backup) -> None:
        """Store the plan that this step's command comes from."""
        self.backup, self._start_input = backup, None

    def translate(self, offset: Array) -> None:
        """Add `offset` to every stored state."""
        self.backup = self.backup and translate_backup(self.backup, offset)
        if self._predicted:
            step, state = self._predicted
            self._predicted = step, state + offset[: len(state)]

    def copy_state_from(self, other: "FallbackPolicy") -> None:
        """Continue from where `other` is."""
        self.backup, self._predicted = other.backup, other._predicted
        self._start_input, self._start_input_end = other._start_input, other._start_input_end

    def select_with_state(
        self, context: StepContext, state: Array, solved: Backup | None, lineariser: Lineariser
    ) -> tuple[Array, Outcome]:
        """Return the input for a step whose QP failed, or gave the infeasible plan `solved`."""
        step, tuning, problem = context.step, context.tuning, self._problem
        if backup := self._get_valid_backup(context, state, solved, lineariser):
            return backup.input(step, state), _get_outcome(backup)
        self.backup = None
        if solved is None:
            return self._select_without_plan(context, state[: problem.state_size])
        self._start_input, input = None, solved.plan.inputs[0, 0]
        if problem.terminal_input is None:
            self.backup = solved
            is_risky = self._holds_without_risk(solved, state, lineariser, tuning)
            return input, Outcome.RISKY if is_risky else Outcome.RELAXED
        terminal_input = self.compute_terminal_input(context, state[: problem.state_size])
        point, rows = np.concatenate((state, terminal_input)), lineariser.rows
        values = lineariser.row_values(point[None], lineariser.parameters[:1], tuning)[0]
        if (values > rows.tolerance)[rows.state_only].any():
            return input, Outcome.RELAXED
        if self._holds_without_risk(solved, state, lineariser, tuning):
            self.backup = None if self._has_safe_stop else solved
            return input, Outcome.RISKY
        evasive = list(problem.evasive_inputs)
        terminal_input[evasive] = input[evasive]
        return terminal_input, Outcome.TERMINAL_INPUT

    def select_without_state(self, context: StepContext) -> tuple[Array, Outcome]:
        """Return the input for a step without a state. Safe while a preparation runs."""
        step, backup = context.step, self.backup
        if backup and backup.has_input(step):
            self.record_state(step + 1, backup.get_mean_state(step + 1))
            return backup.input(step, None), _get_outcome(backup)
        if self._predicted is None:  # no state has ever been given
            return context.last_input, Outcome.TERMINAL_INPUT
        predicted_step, state = self._predicted
        if predicted_step < step:
            with np.errstate(all="ignore"):
                successor = self._model.predict_state(state, context.last_input, context.parameters)
            state = successor if np.isfinite(successor).all() else state
        self.record_state(step, state)
        return self._select_without_plan(context, state)

    def compute_terminal_input(self, context: StepContext, state: Array) -> Array:
        """Return u_f(`state`) within the bounds or, without a finite one, the rest input."""
        if self._problem.terminal_input is not None:
            input = self._model.terminal_input(state, context.parameters)
            if not np.isnan(input).any():
                return np.clip(input, context.tuning.input_lower, context.tuning.input_upper)
        return self._compute_rest_input(context, state, brake=True)

    def compute_guess_input(self, context: StepContext, state: Array) -> Array:
        """Return the constant input of a first guess: the last one, if that is known."""
        if self._problem.own_scale or not self._is_default(context.last_input):
            return context.last_input
        return self._compute_rest_input(context, state, brake=False)

    @property
    def _has_safe_stop(self) -> bool:
        """Whether the terminal input is preferred to anything but a feasible plan: a vehicle's."""
        return self._problem.own_scale and self._problem.terminal_input is not None

    def _is_default(self, input: Array) -> bool:
        """Whether `input` is the one that stands in for an unknown `applied`."""
        return np.array_equal(input, self._model.idle_input)

    def _get_valid_backup(
        self, context: StepContext, state: Array, solved: Backup | None, lineariser: Lineariser
    ) -> Backup | None:
        backup, problem = self.backup, self._problem
        if not (backup and backup.has_input(context.step)):
            return None
        # Without a terminal set or input, an old plan only postpones what the new one foresees.
        ends_safely = bool(problem.terminal_constraints) or problem.terminal_input is not None
        if solved and not (backup.feasible and ends_safely):
            return None
        check = backup.still_holds if backup.feasible else backup.is_no_worse
        with np.errstate(all="ignore"):
            holds = check(context.step, state, lineariser, context.tuning)
            return (
                backup if holds and np.isfinite(backup.input(context.step, state)).all() else None
            )

    def _holds_without_risk(
        self, solved: Backup, state: Array, lineariser: Lineariser, tuning: Tuning
    ) -> bool:
        """Whether only the deciding samples of a `risk` violate the constraints of `solved`."""
        settings = self._settings
        return bool(settings.risk) and solved.still_holds(
            solved.step, state, lineariser, tuning, settings.samples
        )

    def _select_without_plan(self, context: StepContext, state: Array) -> tuple[Array, Outcome]:
        input, horizon = self._start_input, self._settings.horizon
        if (
            input is not None
            and context.step < self._start_input_end
            and self._model.keeps_constraints(state, input, context.parameters, horizon)
        ):
            return input, Outcome.FALLBACK_PLAN
        self._start_input = None
        return self.compute_terminal_input(context, state), Outcome.TERMINAL_INPUT

    def _compute_rest_input(self, context: StepContext, state: Array, brake: bool) -> Array:
        initial_input, point = context.last_input, self._problem.operating_point
        if self._has_safe_stop:
            initial_input = self._model.idle_input
        elif point is not None and self._is_default(initial_input):
            initial_input = point[len(state) :]
        return compute_rest_input(
            lambda x, u: self._model.predict_state(x, u, context.parameters),
            state,
            initial_input,
            (context.tuning.input_lower, context.tuning.input_upper),
            self._settings.horizon,
            brake,
        )


def translate_backup(backup: Backup, offset: Array) -> Backup:
    """Return `backup` with `offset` added to its states."""
    plan = dataclasses.replace(backup.plan, states=backup.plan.states + offset)
    return dataclasses.replace(backup, plan=plan)


def _get_outcome(backup: Backup) -> Outcome:
    return Outcome.FALLBACK_PLAN if backup.feasible else Outcome.RELAXED
