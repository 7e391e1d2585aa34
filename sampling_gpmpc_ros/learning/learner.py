"""One belief over the state, the unknowns and the GP, kept up while the system runs."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.disturbances import Disturbances, with_disturbances
from sampling_gpmpc_ros.learning.equations import Equations, Piece, split_into_steps
from sampling_gpmpc_ros.learning.filter import Comparison, Filter, Step, add_state_variances
from sampling_gpmpc_ros.learning.inducing import amplified
from sampling_gpmpc_ros.learning.knowledge import Knowledge, Lessons
from sampling_gpmpc_ros.learning.lateness import Finding, Lateness
from sampling_gpmpc_ros.learning.response import Response, response
from sampling_gpmpc_ros.learning.revision import Change, Revision
from sampling_gpmpc_ros.learning.traits import Terms, Traits
from sampling_gpmpc_ros.learning.trust import ALARM, Action, State, Surprise, Trust

USUAL = Terms()

_WIDENING, _MOST_WIDENING = 2.0, 0.25
"""An alarm adds twice its error to the doubt, and at most this share of the prior's variance."""
_GUESS_THRESHOLD = 3.0
"""An early error above this many deviations is attributed to the guess of the initial state."""
_GUESS_SAMPLES = 4
"""A sensor's errors are early ones for this many samples after a start, plus one for each state."""


class Learned(NamedTuple):
    """The belief, and what is known of the delay."""

    known: Knowledge
    delay: Finding | None


class Learner:
    """`measure` gives the state in the feedback phase, and `learn` does the rest in the other.

    Having the state in the belief keeps sensor noise from passing for dynamics. The cost of a step
    is bounded. `known` and `state` are replaced whole, so another thread may read them.

    Args:
        learn: whether anything but the state and the noise is inferred.

    Attributes:
        equations: the given ones, with the disturbances that were added.
        known: as of the last step that was learned.
        state: the estimate at the latest measurement, (nx,).
        transition: ∂x⁺/∂x of the last step, (nx, nx).
        lateness: what is known of the delay, if that is learned.
        steps_since_start: the steps that were measured since the last `restart`.
        reinitialisations: how often the state's covariance was set anew or inflated.
    """

    def __init__(self, equations: Equations, lessons: Lessons, traits: Traits, learn: bool) -> None:
        declared, size = len(equations.unknowns), equations.state.numel()
        self.filters = self.filters_for(equations, learn)
        if self.filters and not traits.disturbances:
            equations = with_disturbances(equations, lasting=learn)
        self.equations, self.traits, self._learns = equations, traits, learn
        self.filter = Filter(equations, lessons, traits)
        self.disturbances = Disturbances(self.filter, declared, traits)
        self.known, self.state, self.transition = self.filter.first, np.zeros(size), np.eye(size)
        self._revision = Revision(self.known, traits.revised)
        self._pending: tuple[Step, Comparison] | None = None
        self._after_outlier = False
        self.steps_since_start = 0
        self.reinitialisations = 0
        self._guessed_states = np.zeros(size, dtype=bool)
        self._sample_counts = np.zeros(equations.measurement_size)  # since the last start
        self._before_inflation: Comparison | None = None  # of the pending step
        self.lateness: Lateness | None = None
        if not learn:
            self._revision.end()
        elif traits.late:
            entries = self.known.states.stop + len(self.known.outputs)
            self.lateness = Lateness(traits.late, entries)
        self.trust, self._surprise = Trust(self.learned), Surprise(equations.measurement_size)

    @staticmethod
    def filters_for(equations: Equations, learn: bool) -> bool:
        """Whether the state is estimated. If not it is taken as measured, and nothing changes."""
        hidden = len(equations.measured) < equations.state.numel()
        indirect = equations.measurement is not None
        return learn or hidden or indirect or equations.sensor_noise is not None

    @property
    def mismatch(self) -> str:
        """How the system differs from the belief; empty if it does not."""
        return self._surprise.reason

    @property
    def learned(self) -> Learned:
        """All that `take_back` may return to."""
        return Learned(self.known, self.lateness.finding if self.lateness else None)

    @property
    def surprises(self) -> Array:
        """The recent errors on each axis, (ny,): standard normal while the belief is right."""
        return self._surprise.sums

    @property
    def latest(self) -> Comparison | None:
        """Of the step that was measured and is not yet learned."""
        return self._pending[1] if self._pending else None

    @property
    def sound(self) -> Knowledge:
        """`known`, without what may yet be taken back."""
        return self._sound.known

    @property
    def sound_delay(self) -> float | None:
        """Likewise the delay [s], if it is learned."""
        finding = self._sound.delay
        return float(self.lateness.delays[finding.aim]) if self.lateness and finding else None

    def warm_up(self, piece: Piece) -> None:
        """Compile all that a step needs. Nothing is learned."""
        if self.filters:
            measured = np.zeros(self.equations.measurement_size)
            step = Step([piece], measured, USUAL, self._free(USUAL))
            seen = self.filter.compared(self.known, step, self.disturbances.noise)
            self.filter.after(self.known, step, self.disturbances.noise, seen)
            self.filter.warm_up()
            self.disturbances.warm_up(response(self.known, seen, step))

    def restart(
        self,
        state: Array,
        piece: Piece,
        whole: bool = False,
        measured: Array | None = None,
        initial_std: Array | None = None,
    ) -> None:
        """Start from `state` (nx,), with `piece` acting. What was learned stays.

        Its hidden entries are a guess, unless it is known as a `whole`. See `Filter.placed`.
        """
        self._pending, self.state = None, state
        if not self.filters:
            return
        if self.lateness:
            self.lateness.interrupt(self.known.states)
        with np.errstate(all="ignore"):
            exact = self.known.with_entries(np.r_[self.known.states], state, 0 * state)
            self.disturbances.restart(exact, piece)
            self._apply(
                lambda k: self.filter.started(
                    k, state, piece, self.disturbances.noise, whole, measured, initial_std
                )
            )
        if not self.filter.kalman.measurement_model.is_selection:
            self.state = self.known.state
        self.steps_since_start = 0
        self.reinitialisations += 1
        self._guessed_states = self.filter.find_guessed_states(measured) & (not whole)
        self._sample_counts[:] = 0

    def measure(self, measured: Array, pieces: Sequence[Piece], terms: Terms = USUAL) -> Array:
        """The state, from `measured` (ny,) at the end of `pieces`. NaN is not measured."""
        if self.traits.stepwise and len(pieces) > 1:
            *unmeasured, pieces = split_into_steps(pieces, self.equations.dt)
            for earlier in unmeasured:
                self.measure(np.full(len(measured), np.nan), earlier, terms)
        self.learn()  # nothing is left, unless no preparation has run
        known, step = self.known, Step(pieces, measured, terms, self._free(terms))
        with np.errstate(all="ignore"):
            seen = self.filter.compared(known, step, self.disturbances.noise)
            self._before_inflation, score = None, np.abs(seen.scores).max()
            if _GUESS_THRESHOLD < score < np.inf and self._inflate_hidden_states(step, seen):
                self._before_inflation, known = seen, self.known
                seen = self.filter.compared(known, step, self.disturbances.noise)
                score = np.abs(seen.scores).max()
            expected, innovation = seen.forecast.mean[known.states], seen.innovation
            if score <= ALARM:
                self.state = expected + innovation.loadings[known.states] @ innovation.standard
            elif self.filter.kalman.measurement_model.is_selection:
                self.state = self.filter.as_measured(known, expected, measured)
            else:
                self.state = self.filter.after(known, step, self.disturbances.noise, seen).state
        self._pending = step, seen
        self.steps_since_start += 1
        self._sample_counts += ~np.isnan(measured)
        return self.state

    def learn(self) -> None:
        """Update the belief from the latest measurement, if that has not been done."""
        pending, self._pending = self._pending, None
        if pending is None:
            return
        (step, seen), before = pending, self.known
        with np.errstate(all="ignore"):
            self.known = self.filter.after(before, step, self.disturbances.noise, seen)
            self._revision.add(partial(self._again, step))
            passed = response(before, seen, step)
            self.known = self.disturbances.note(before, self.known, step, seen, passed)
            self._find_delay(step, seen, passed)
            if self._before_inflation:  # that error was no sensor noise
                self.disturbances.sensors.interrupt()
            is_repeated_outlier = self._after_outlier and self._before_inflation
            self._judge(step, is_repeated_outlier or seen)
            self.known = self._revision.advance() or self.known
        self.state, self._after_outlier = self.known.state, seen.outlier
        if not seen.outlier:
            self.transition = seen.forecast.slopes[:, before.states]

    def take_back(self, earlier: Learned, piece: Piece) -> None:
        """Forget all that was learned since `earlier`. The state stays, with `piece` acting."""
        self._revision.end()
        noise, state = self.disturbances.noise, self.known.state
        self.known = self.filter.started(earlier.known, state, piece, noise, False)
        if self.lateness and earlier.delay:
            self.lateness.finding = earlier.delay
            self.lateness.interrupt(slice(None))

    def rolled(self, state: Array, pieces: Sequence[Piece]) -> Array:
        """`state` after `pieces`, by the mean of the belief."""
        kalman, known, pending = self.filter.kalman, self.known, self._pending
        if not (self.traits.stepwise and pieces):
            return kalman.rolled(known, state, pieces)
        elapsed = pending[0].duration if pending else 0.0
        for step in split_into_steps(pieces, self.equations.dt):
            state = kalman.rolled(known, state, step, elapsed)
            elapsed += sum(piece.duration for piece in step)
        return state

    @property
    def _sound(self) -> Learned:
        return self.learned if self.trust.state is State.CALM else self.trust.sound

    def _apply(self, change: Change) -> None:
        self.known = change(self.known)
        self._revision.add(change)

    def _inflate_hidden_states(self, step: Step, seen: Comparison) -> bool:
        """Inflate the variance of the states that a large error shows to be wrong, if any.

        Those are the guessed states soon after a start. They are also the hidden states at a
        second outlier in a row, since the first has reset the measured ones.
        """
        known, rows = (
            self.known,
            np.abs(seen.scores) * self.disturbances.sensors.known > _GUESS_THRESHOLD,
        )
        if self._after_outlier and seen.outlier:
            states = self.filter.find_guessed_states(None) | self._guessed_states
        else:
            states = self._guessed_states
            rows &= self._sample_counts < _GUESS_SAMPLES + len(states)
        if not (rows.any() and states.any()):
            return False
        if self.traits.unseen(known.state, known.belief.marginal(np.r_[known.numbers])) is not None:
            return False  # the system states its own variances
        noise = self.disturbances.noise
        variances = self.filter.compute_inflation(known, step, noise, seen, rows, states)
        if not variances.any():
            return False
        self._apply(partial(add_state_variances, variances=variances))
        self.disturbances.sensors.interrupt()
        self.reinitialisations += 1
        return True

    def _again(self, step: Step, known: Knowledge) -> Knowledge:
        """`step` from `known`, with the noise and the delay as they now seem."""
        if self.lateness and step.terms.acting:
            step = step._replace(pieces=step.terms.acting.pieces(self.lateness.delay))
        return self.filter.after(known, step, self.disturbances.noise)

    def _find_delay(self, step: Step, seen: Comparison, passed: Response) -> None:
        if self.lateness and step.terms.acting:
            teaches = bool(step.free[:-1][self.filter.lasting].any())
            self.lateness.note(self.known.states, seen, step, passed, teaches)
            if (known := self.lateness.decide(self.known)) is not self.known:
                self.known = known
                self._revision.start_over()

    def _free(self, terms: Terms) -> Array:
        """A step from a state that may be wrong teaches nothing."""
        teaching = self._learns and self.trust.state is not State.PAUSED and not self._after_outlier
        numbers = np.where(self.filter.lasting, teaching * terms.teaches, self._learns)
        numbers[self.disturbances.levels.measured] = True
        return np.append(numbers, teaching and terms.teaches_gp).astype(float)

    def _judge(self, step: Step, seen: Comparison) -> None:
        """Report a surprise, widen on an alarm, and take back what a long one has taught."""
        beats = step.duration / (self.traits.beat or self.equations.dt)
        ready = self.disturbances.sensors.ready
        judged = step.terms.judged * self.disturbances.sensors.known
        scores = np.where(judged > 0, judged * seen.scores, 0.0)
        alarm = self._surprise.note(scores, beats)
        axis = int(np.abs(self._surprise.sums if alarm else scores).argmax())
        if alarm or (seen.outlier and scores.any()):
            size = self._surprise.sums[axis] if alarm else scores[axis]
            self._surprise.report(self._wording(axis, size, seen), held=alarm and ready)
        if step.terms.alarm and judged.any():
            alarm = True
            self._surprise.report(step.terms.alarm)
        if not (judged.any() and self._learns and ready):
            return
        action = self.trust.note(alarm, beats, self.learned)
        if action is Action.TAKE_BACK:
            self.take_back(self.trust.sound, step.pieces[-1])
        if action is not Action.NONE:
            self._widen(axis if action is Action.WIDEN else None, seen)
        if step.free[-1] and not seen.outlier:
            factors = self.disturbances.beyond_prior(self.known, seen.forecast.residual_map)
            if (factors > 1).any():  # the GP takes over from the disturbance
                self._revision.resume(self.known)
                self._apply(partial(amplified, factors=factors))
                self._apply(partial(self.disturbances.forgotten, kept=0.0))

    def _widen(self, axis: int | None, seen: Comparison) -> None:
        numbers, gp = self.traits.suspects(axis, self.known.belief.mean[self.known.numbers]), 0.0
        if numbers is None:
            gp = self._explaining(seen)
            numbers = gp * self.filter.lasting
        self._revision.resume(self.known)
        self._apply(partial(self.filter.widened, numbers=numbers, gp=gp))
        self._apply(partial(self.disturbances.forgotten, kept=1.0))

    def _explaining(self, seen: Comparison) -> float:
        """The share of the prior's variance that makes the largest errors of `seen` usual."""
        known, forecast = self.known, seen.forecast
        by_unknowns, by_state = np.split(seen.innovation.jacobian, [known.states.start], axis=1)
        slopes = by_unknowns + by_state @ forecast.slopes[:, known.numbers]
        variances = slopes**2 @ (self.filter.priors * self.filter.lasting)
        if known.basis:
            variances += (by_state @ forecast.residual_map) ** 2 @ known.basis.amplitudes**2
        blamed = (variances > 0) & (np.abs(seen.scores) > np.abs(seen.scores).max() / 2)
        if not blamed.any():  # an error of the model may show only through a hidden state
            return _MOST_WIDENING * bool(self.filter.find_guessed_states(None).any())
        needed = (_WIDENING * seen.errors[blamed]) ** 2 / variances[blamed]
        return float(min(needed.max(), _MOST_WIDENING))

    def _wording(self, axis: int, deviations: float, seen: Comparison) -> str:
        name = self.equations.measurement_names[axis]
        return self.traits.wording(axis, deviations) or (
            f"{name} moves {seen.errors[axis]:+.3g} a step off the model, "
            f"whose deviation is {seen.spread[axis]:.2g}"
        )
