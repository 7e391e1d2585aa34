"""Draws each plan's samples from the learner's belief, and gives the sampler their GP."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.disturbances import with_process_noise
from sampling_gpmpc_ros.learning.draws import Drawn, Draws
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.knowledge import Knowledge
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.lookahead import Lookahead, Timeline
from sampling_gpmpc_ros.mpc.design import bound_of, needed_bound
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.mpc.problem import Problem, get_process_noise, lessons_of, traits_of
from sampling_gpmpc_ros.mpc.sqp import Sqp
from sampling_gpmpc_ros.settings.mpc import MpcSettings


def make_learner(problem: Problem, learn: bool, may_lag: bool) -> Learner | None:
    """Return the problem's learner; None if only its GP is sampled, from an exact state.

    Args:
        may_lag: whether a plan may start later than its measurement, after a delay or an age.
    """
    equations, lessons = problem.equations, lessons_of(problem)
    if (loadings := get_process_noise(problem)) is not None:
        equations = with_process_noise(equations, loadings)
    if not (Learner.filters_for(equations, learn) or may_lag):  # the belief needs no GP
        if not equations.unknowns:
            return None
        lessons = dataclasses.replace(lessons, gp=None)
    return Learner(equations, lessons, traits_of(problem), learn)


class BeliefSampler:
    """Keeps the samples, the mean `model` and the GP of `sqp` consistent with `learner`.

    Attributes:
        drawn: the latest samples.
        lookahead: predicts the belief at a plan's first stage.
    """

    def __init__(self, learner: Learner, model: Model, sqp: Sqp, settings: MpcSettings) -> None:
        self._learner, self._model, self._sqp, self._settings = learner, model, sqp, settings
        problem = model.problem
        self._sqrt_beta = problem.gp.sqrt_beta if problem.gp else np.zeros(0)
        bound = max(bound_of(problem, settings.sqrt_beta), needed_bound(settings.risk))
        self._draws = Draws(learner, settings.samples, settings.horizon + 1, settings.seed, bound)
        self.lookahead = Lookahead(learner)
        self.drawn: Drawn | None = None
        self._step = 0
        self._learned: Knowledge | None = None  # the learner's belief at the last update
        self._sampled: Knowledge | None = None  # the belief that `drawn` is of

    def invalidate(self) -> None:
        """Make the next `update` predict again, even within the same step."""
        self._learned = None

    def update(self, step: int, get_timeline: Callable[[], Timeline], first_step: Piece) -> None:
        """Draw the samples of control step `step`. See `Lookahead.predict_start`."""
        learner, model, known = self._learner, self._model, self._learner.known
        if known is self._learned and step == self._step:
            return
        for _ in range(min(step - self._step, self._settings.horizon)):
            self._draws.advance()
        self._learned, self._step = known, step
        start = self.lookahead.predict_start(get_timeline(), first_step)
        if start.known is self._sampled and learner.filter.lasting.all():
            return  # the samples are those of the last step
        self._sampled, self.drawn = start.known, self._draws.of(*start)
        own = slice(len(model.numbers))
        model.numbers = np.where(
            learner.filter.lasting[own], self.drawn.means[0, own], model.numbers
        )
        if start.known.basis:
            if self._settings.learn:
                model.gp = known.gp(self._sqrt_beta)
            self._sqp.update_model(self._get_sampled_gp(start.known), self.drawn.tie)

    def warm_up(self, piece: Piece, may_lag: bool) -> None:
        """Compile all that `update` needs, and draw the first samples."""
        learner, sqp = self._learner, self._sqp
        self.update(self._step, Timeline, piece)
        if learner.traits.stepwise and (learner.filters or may_lag):
            start = self.lookahead.propagate(Timeline([piece], [piece]), piece)
            if start.known.basis and not learner.filters:
                sqp.update_model(start.known.gp(self._sqrt_beta), self._draws.of(*start).tie)
        if learner.known.basis:
            sqp.sampler.draw(np.zeros((self._settings.samples, 1, self._model.gp.input_size)))
            sqp.sampler.forget(0)
            if not learner.filters:
                sqp.update_model(self._model.gp, None)

    def _get_sampled_gp(self, start: Knowledge) -> GaussianProcess:
        """Return the GP on the inducing points of `start`, to which the samples are tied."""
        if start.basis is not self._learner.known.basis:
            return start.gp(self._sqrt_beta)
        return self._model.gp if self._learner.filters else self._constant_gp

    @cached_property
    def _constant_gp(self) -> GaussianProcess:
        """The sparse form of the GP of a learner that has no filter, and so never changes."""
        return self._learner.known.gp(self._sqrt_beta)
