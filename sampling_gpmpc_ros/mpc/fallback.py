"""A stored plan, to be followed while there is no new one (the paper's Theorem 1)."""

from dataclasses import dataclass

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.command import Plan
from sampling_gpmpc_ros.mpc.linearisation import Lineariser, Situation
from sampling_gpmpc_ros.mpc.rows import Tuning

_MOST_CHECKED_SAMPLES = 50


@dataclass(frozen=True, eq=False)
class Backup:
    """A `plan` whose stage 0 was control step `step`, and the `situation` that it was made in.

    Attributes:
        transition: the samples' mean [A + BK, B], (H + 1, nx, nx + nu). `still_holds` needs it.
        unsaturated_inputs: the first sample's, (H, nu); None if they are those of `plan`.
    """

    plan: Plan
    step: int
    situation: Situation
    feasible: bool
    transition: Array | None = None
    unsaturated_inputs: Array | None = None

    @property
    def gains(self) -> Array:
        """K, (H + 1, nu, nx)."""
        return self.situation.gains

    @property
    def reference(self) -> Array:
        """(x̄, ū) of the policy u = ū + K (x − x̄), (H + 1, nx + nu). The last input is a filler."""
        inputs = self._reference_inputs
        return np.concatenate((self.plan.states[0], np.concatenate((inputs, inputs[-1:]))), axis=1)

    def has_input(self, step: int) -> bool:
        """Whether the plan reaches as far as `step`."""
        return step - self.step < self.plan.inputs.shape[1]

    def get_mean_state(self, step: int) -> Array:
        """Return the plain samples' mean state at `step`, (nx,)."""
        return self.plan.states[: len(self.situation.given), step - self.step].mean(axis=0)

    def input(self, step: int, state: Array | None) -> Array:
        """The unsaturated policy at `step`, for `state` or else for the mean planned state."""
        state = self.get_mean_state(step) if state is None else state
        return self._evaluate_policy(step - self.step, state)

    def still_holds(
        self,
        step: int,
        state: Array,
        lineariser: Lineariser,
        tuning: Tuning,
        samples: int = _MOST_CHECKED_SAMPLES,
    ) -> bool:
        """Whether the rest of the plan, followed from `state`, keeps the present constraints.

        The terminal set is included, and the first `samples` are checked.
        """
        points = self._propagate(step, state, tuning, samples)
        worst = _compute_worst_values(points, lineariser.parameters, lineariser, tuning)
        return bool((worst <= lineariser.rows.tolerance).all())

    def is_no_worse(self, step: int, state: Array, lineariser: Lineariser, tuning: Tuning) -> bool:
        """Like `still_holds`, but a constraint that the plan violated may be violated as much."""
        points = self._propagate(step, state, tuning, _MOST_CHECKED_SAMPLES)
        worst = _compute_worst_values(points, lineariser.parameters, lineariser, tuning)
        original = self._propagate(self.step, self.plan.states[0, 0], tuning, _MOST_CHECKED_SAMPLES)
        accepted = _compute_worst_values(original, self.situation.parameters, lineariser, tuning)
        limits = np.where(accepted > 0, accepted + lineariser.rows.margins(tuning), 0.0)
        return bool((worst <= limits + lineariser.rows.tolerance).all())

    @property
    def _reference_inputs(self) -> Array:
        return self.plan.inputs[0] if self.unsaturated_inputs is None else self.unsaturated_inputs

    def _evaluate_policy(self, stage: int, states: Array) -> Array:
        errors = states - self.plan.states[0, stage]
        return self._reference_inputs[stage] + errors @ self.gains[stage].T

    def _propagate(self, step: int, state: Array, tuning: Tuning, sample_count: int) -> Array:
        """Return (x, u) of the samples from `state` at `step` to the plan's end, (n, K, nx + nu).

        Each sample's offset from its planned trajectory follows the linearised dynamics, under the
        plan's feedback and with saturated inputs. After the first step the samples have the spread
        that they had after the plan's first step, which includes the error of the state estimate.
        """
        assert self.transition is not None
        first, size = step - self.step, len(state)
        planned_states = self.plan.states[:sample_count]
        planned_inputs = self.plan.inputs[:sample_count]
        stage_count = planned_inputs.shape[1] - first
        points = np.empty((len(planned_states), stage_count + 1, self.transition.shape[2]))
        states = np.tile(state, (len(planned_states), 1))
        for index, stage in enumerate(range(first, first + stage_count)):
            inputs = self._evaluate_policy(stage, states)
            inputs = np.minimum(np.maximum(inputs, tuning.input_lower), tuning.input_upper)
            points[:, index, :size], points[:, index, size:] = states, inputs
            offsets = states - planned_states[:, stage]
            feedforward = inputs - planned_inputs[:, stage] - offsets @ self.gains[stage].T
            change = np.hstack((offsets, feedforward)) @ self.transition[stage].T
            states = planned_states[:, stage + 1] + change
            if index == 0 and first > 0:
                spread = planned_states[:, 1] - self.get_mean_state(self.step + 1)
                states = states[: len(self.situation.given)].mean(axis=0) + spread
        points[:, -1, :size], points[:, -1, size:] = states, points[:, -2, size:]
        return points


def _compute_worst_values(
    points: Array, parameters: Array, lineariser: Lineariser, tuning: Tuning
) -> Array:
    """Return each row's maximum over `points` (n, K, nx + nu), (nh,); −∞ for an advisory row."""
    rows, (count, stages, width) = lineariser.rows, points.shape
    tiled = np.tile(parameters[:stages], (count, 1))
    values = lineariser.row_values(points.reshape(-1, width), tiled, tuning)
    enforced = np.vstack((rows.enforced[: stages - 1], rows.enforced[-1:])) & rows.judged
    worst = values.reshape(count, stages, len(rows.names)).max(axis=0)
    return np.where(enforced, worst, -np.inf).max(axis=0)
