"""From a guess and the sampled dynamics to the QP."""

import copy
import dataclasses
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.draws import Doubt
from sampling_gpmpc_ros.mpc import feedback
from sampling_gpmpc_ros.mpc.batched import Batched, all_finite, average, over_samples
from sampling_gpmpc_ros.mpc.curvature import MOST_SAMPLES, Curvature
from sampling_gpmpc_ros.mpc.expressions import Expressions
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Qp
from sampling_gpmpc_ros.mpc.riccati import riccati_gains
from sampling_gpmpc_ros.mpc.risk.stepping import Stepping
from sampling_gpmpc_ros.mpc.rows import Rows, Tuning
from sampling_gpmpc_ros.mpc.saturation import (
    RateLimits,
    Saturation,
    condense_mean_inputs,
    extend_beyond_limits,
    saturate_guess,
)
from sampling_gpmpc_ros.mpc.scales import Scales

_NEVER_BINDS = -1e30


class Situation(NamedTuple):
    """The model and the task of one QP, kept while `lineariser` moves on. See its attributes.

    Attributes:
        given: the `deviations` that `doubt` does not describe, of the plain samples.
    """

    lineariser: "Lineariser"
    gp: GaussianProcess
    doubt: Doubt | None
    parameters: Array
    given: Array
    gains: Array
    tuning: Tuning


class Lineariser:
    """Expands a problem about `guess`, for N samples and H + 1 stages.

    With a feedback `gain` K, each sample has inputs of its own, and the QP's shared variable is
    Δv in Δu = KΔx + Δv. With `riccati`, each QP gives the next one a K for every stage.

    The last `deciding` samples are no fair draws, but were chosen from a pool. They have no cost,
    and no advisory constraints.

    With a gain and `rate_limits`, the samples' inputs saturate: see `saturation`. With a gain
    alone, each sample's input has soft bounds.

    Attributes:
        guess: (x̂, û), (N, H + 1, nx + nu) from `over_samples`, to be changed in place. The last
            input is a filler.
        parameters: p, (H + 1, np), likewise.
        deviations: each sample's from the problem's `sampled_parameters`, (N, H + 1, nq), likewise.
        values: each sample's g at its `points`, (N, H + 1, ng), likewise; also its `jacobians`.
        gains: K of the latest QP, (H + 1, nu, nx).
        mean_transition: the plain samples' mean [A + BK, B] in the latest QP, (H + 1, nx, nx + nu).
        gp: the posterior whose mean gives the Hessian.
        doubt: what the last of the `deviations` are drawn from, if that is known.
    """

    def __init__(
        self,
        problem: Problem,
        guess: Array,
        gain: Array,
        riccati: bool = False,
        threads: int = 1,
        deciding: int = 0,
        rate_limits: RateLimits | None = None,
    ) -> None:
        samples, stages, width = guess.shape
        states, gp, terms = problem.state_size, problem.gp, Expressions(problem)
        self._states, self._riccati, self._threads = states, riccati, threads
        self._problem, self._plain = problem, samples - deciding
        self.doubt: Doubt | None = None
        self._kinks, self._scales = terms.kinks, None if problem.own_scale else Scales()
        self.guess, self.gp, self.has_gain = guess, gp, riccati or bool(gain.any())
        self._rate_limits = rate_limits if self.has_gain else None
        saturates = self._rate_limits is not None
        self.rows = Rows(problem, stages - 1, self.has_gain and not saturates, saturates)
        self._saturation: Saturation | None = None
        self._excess, self._is_saturated = over_samples(samples, stages, width - states), False
        self.gains = np.tile(gain.astype(float), (stages, 1, 1))
        self._next_gains = self.gains.copy()
        self.mean_transition = np.zeros((stages, states, width))
        mask = np.ones_like(gain) if problem.feedback_mask is None else problem.feedback_mask
        self._mask = mask != 0
        free_gain = ca.SX.sym("K", gain.size * riccati)
        to_step = ca.SX.eye(width)
        to_step[states:, :states] = ca.sparsify(
            ca.reshape(free_gain, states, -1).T * ca.DM(mask) if riccati else ca.SX(ca.DM(gain))
        )

        # One vector holds all that the samples share at a stage.
        w, added = terms.variables, ca.SX.sym("added", len(self.rows.names))
        parts = (terms.last, added, free_gain, terms.kinks.widths, problem.parameters)
        sizes = np.cumsum([part.numel() for part in parts])
        schedule = (ca.vertcat(*parts), np.zeros((stages, sizes[-1])))
        last, self._added, self._free_gain, self._kink_widths, self.parameters = np.split(
            schedule[1], sizes[:-1], axis=1
        )
        last[-1], self.parameters[:] = 1.0, problem.parameter_values
        self._tuning: Tuning | None = None  # the one that `_added` is of
        deviation = ca.SX.sym("deviation", problem.sampled_parameters)
        self.deviations = over_samples(samples, stages, deviation.numel())

        def batched(inputs: list[tuple[ca.SX, Array]], outputs: list[ca.SX]) -> Batched:
            outputs = [terms.kinks.put_in(output) for output in outputs]
            if deviation.numel():
                sampled = problem.parameters[-deviation.numel() :]
                outputs = ca.substitute(outputs, [sampled], [sampled + deviation])
                inputs = [*inputs, (deviation, self.deviations)]
            return Batched([(w, guess), schedule, *inputs], outputs, threads)

        value, slope = ca.SX.sym("g", gp.output_size), ca.SX.sym("G", gp.output_size, gp.input_size)
        self.values = over_samples(samples, stages, gp.output_size)
        self.jacobians = over_samples(samples, stages, *slope.shape)
        self._defect = over_samples(samples, stages, states)
        residual_map = ca.sparsify(terms.residual_map)
        successor = terms.known_dynamics + residual_map @ value
        transition = ca.jacobian(successor, w) + residual_map @ slope @ ca.jacobian(
            terms.gp_input, w
        )
        transition = ca.sparsify(transition @ to_step)
        self._pattern = np.ascontiguousarray(ca.DM(transition.sparsity(), 1).full() != 0)
        by_row = (ca.jacobian(self.rows.expressions, w) @ to_step).T
        self._row_start, self._row_columns = (
            np.array(indices, dtype=np.int64) for indices in by_row.sparsity().get_ccs()
        )
        rows = self.rows.expressions + added
        entries = ca.vertcat(ca.SX(0, 1), *by_row.nonzeros())
        self._uniform = _constant(transition), _constant(entries).ravel()
        gradient = to_step.T @ ca.gradient(terms.cost, w)
        self._points = batched([], [terms.gp_input, terms.kinks.distances])
        self._expand = batched(
            [(value, self.values), (slope, self.jacobians)],
            [transition, successor, gradient, rows, entries, ca.sum1(ca.vertcat(0, rows, entries))],
        )
        self._curvature = Curvature(terms, schedule, problem.gauss_newton)
        self._row_values = ca.Function("rows", [w, problem.parameters], [self.rows.expressions])

    @cached_property
    def stepping(self) -> Stepping:
        """The problem as roll-outs need it."""
        problem, rows, limits = self._problem, self.rows, self._rate_limits
        if limits and (limits.state_indices >= 0).any():  # roll-outs only apply the bounds
            input, rows = limits.saturate_symbols(problem.state, problem.input), copy.copy(rows)
            rows.expressions = ca.substitute(rows.expressions, problem.input, input)
            changes = {
                name: ca.substitute(getattr(problem, name), problem.input, input)
                for name in ("known_dynamics", "residual_map", "gp_input")
            }
            problem = dataclasses.replace(problem, **changes)
        return Stepping(problem, rows)

    def situation(self, tuning: Tuning) -> Situation:
        """Take the new K, give each sample the inputs that follow from it, and note all that."""
        if self._riccati:
            if len(self.guess) > self._plain:
                self.guess[self._plain :] = self.guess[: self._plain].mean(axis=0)
            self.gains = np.where(np.isfinite(self._next_gains) & self._mask, self._next_gains, 0.0)
            self._free_gain[:] = self.gains.reshape(len(self.gains), -1)
            feedback.share_inputs(self.guess.T, self.gains)
        drawn = len(self.doubt.numbers) + len(self.doubt.states) if self.doubt else 0
        given = self.deviations[: self._plain, :, : self.deviations.shape[2] - drawn].copy()
        return Situation(
            self, self.gp, self.doubt, self.parameters.copy(), given, self.gains, tuning
        )

    def saturate_inputs(self, tuning: Tuning) -> None:
        """Saturate the inputs of `guess` until `qp` restores them. Call it after `situation`."""
        if self._rate_limits:
            bounds = np.array((tuning.input_lower, tuning.input_upper), dtype=float)
            limits = (bounds, *self._rate_limits, np.zeros(len(self.guess), dtype=bool))
            self._saturation = Saturation(self.guess.T, self.gains, *limits)
            self._is_saturated = saturate_guess(self._saturation, self._plain, self._excess.T)

    def points(self) -> Array:
        """Ẑ, where the samples are needed, and a filler: (N, H + 1, nz). Call it before `qp`."""
        points, distances = self._points()
        if distances.size:
            self._kink_widths[:] = self._kinks.widths_for(distances)
        if not all_finite(points.T):
            raise FloatingPointError("the GP's input is not finite")
        return points

    def qp(self, tuning: Tuning) -> Qp:
        """The QP for the `values` and `jacobians`. The next call overwrites its arrays."""
        if tuning is not self._tuning:
            self._added[:] = self.rows.offsets(tuning) + self.rows.margins(tuning)
            self._tuning = tuning
        transition, successor, gradient, row_value, row_entries, row_sum = self._expand()
        bounds = np.array((tuning.input_lower, tuning.input_upper), dtype=float)
        room = _from_guess(self.guess.T, successor.T, bounds, self._defect.T)
        # A row that is NaN would pass for one that holds.
        if not all_finite(row_sum.T):
            raise FloatingPointError("a constraint is not finite")
        if deciding := len(gradient) - self._plain:
            row_value[self._plain :, :, ~self.rows.judged] = _NEVER_BINDS
            feedback.tame(transition.T, self._plain)
        points = self._points.outputs[0]
        qp = Qp(
            transition,
            self._defect,
            self._curvature.exact(self.gp, self.guess, points, transition, gradient, self._plain),
            gradient,
            row_value,
            row_entries,
            self._row_start,
            self._row_columns,
            self.rows.enforced,
            tuning.slack_penalty * self.rows.weights,
            room[0],
            room[1],
            pattern=self._pattern,
            uniform=self._uniform,
            deciding=deciding,
        )
        if self._scales:
            units = self._scales.measure(qp, (bounds[1] - bounds[0]) / 2)
            self.rows.count_in(units)
            qp = qp._replace(units=units)
        self._curvature.make_convex(qp.hessian, qp.units)
        if self.has_gain:
            feedback.close_loop(qp.hessian, self.gains)
            room[0], room[1] = -np.inf, np.inf
        self.mean_transition = _average_samples(transition, min(self._plain, MOST_SAMPLES))
        if self._riccati:
            self._next_gains = self.gains + riccati_gains(self.mean_transition, qp.hessian)
        if self._saturation:
            qp = self._add_saturation(qp, self._saturation)
        if self._scales and (deciding or self._saturation):
            max_slack = self.rows.margins(tuning) + self.rows.tolerance
            qp = qp._replace(max_slack=np.where(self.rows.judged, max_slack, np.inf))
        return qp

    @property
    def has_riccati_gains(self) -> bool:
        """Whether each QP computes the gains of the next."""
        return self._riccati

    def in_inputs(self, steps: Array) -> Array:
        """The QP's `steps` (Δx, Δv), (N, H + 1, nx + nu), turned into (Δx, Δu) in place."""
        if self.has_gain:
            feedback.add_feedback(steps.T, self.gains)
        return steps

    def shift_gains(self) -> None:
        """Move the next gains on by a stage, as the guess is."""
        if self._riccati:
            self._next_gains[:-1] = self._next_gains[1:]

    def take_gains(self, other: "Lineariser") -> None:
        """Go on with the gains that `other` has found."""
        if self._riccati:
            self._next_gains = other._next_gains.copy()

    def forget(self) -> None:
        """Start the gains and the scales anew, for a guess that has nothing to do with the last."""
        self._kinks.forget()
        if self._scales:
            self._scales.forget()
        if self._riccati:
            self._next_gains[:] = 0.0

    def row_values(self, points: Array, parameters: Array, tuning: Tuning) -> Array:
        """h without margins, (P, nh), at `points` (P, nx + nu) with `parameters` (P, np)."""
        values = self._row_values.map(len(points))(points.T, parameters.T).full().T
        return values.reshape(len(points), -1) + self.rows.offsets(tuning)

    def _add_saturation(self, qp: Qp, saturation: Saturation) -> Qp:
        """Restore the unsaturated inputs of `guess`, and return `qp` expanded about those."""
        if self._is_saturated:
            self.guess[..., self._states :] += self._excess
            # The evaluator writes its constant outputs only once, so they must stay unchanged.
            qp = qp._replace(row_value=qp.row_value.copy("F"), gradient=qp.gradient.copy("F"))
            arrays = (qp.transition.T, qp.hessian, qp.rows(), qp.defect.T, qp.gradient.T)
            extend_beyond_limits(self._excess.T, *arrays)
        rows = condense_mean_inputs(saturation, self.mean_transition, qp.defect.T, self._plain)
        return qp._replace(saturation=saturation, mean_input_rows=rows)


def _average_samples(values: Array, sample_count: int) -> Array:
    """Return the C-ordered mean of the first samples of `values`, an array from `over_samples`."""
    transposed = values.T
    means = np.empty(transposed.shape[:-1])
    flat = transposed.reshape(-1, *transposed.shape[-2:])
    average(flat, means.reshape(flat.shape[:-1]), sample_count)
    return np.ascontiguousarray(means.T)


def _constant(matrix: ca.SX) -> Mask:
    flags = [entry.is_constant() for entry in matrix.T.elements()]
    return np.array(flags, dtype=bool).reshape(matrix.shape)


@kernel
def _from_guess(guess: Array, successor: Array, bounds: Array, defect: Array) -> Array:
    """Write the defects (these arrays are transposed), and give `bounds` as steps, (2, H, nu)."""
    states, stages, samples = defect.shape
    for a, i in np.ndindex(states, stages - 1):
        for n in range(samples):
            defect[a, i, n] = successor[a, i, n] - guess[a, i + 1, n]
    room = np.empty((2, stages - 1, bounds.shape[1]))
    for side, i, a in np.ndindex(room.shape):
        room[side, i, a] = bounds[side, a] - guess[states + a, i, 0]
    return room
