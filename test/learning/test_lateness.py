"""The posterior over delays on a linear system, against a filter of its own for each delay."""

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.filter import Noise, Step
from sampling_gpmpc_ros.learning.lateness import Lateness
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.response import response
from sampling_gpmpc_ros.learning.traits import Late, Terms, Traits
from sampling_gpmpc_ros.loop.delay import SentCommands
from sampling_gpmpc_ros.mpc.problem import lessons_of

DT, NOISE, PUSH = 0.1, 0.01, 0.3
A = np.array([[1.0, DT], [-0.2, 0.9]])
IDLE = Piece(DT, np.zeros(1), np.zeros(0))


def learner_of(stated):
    x, u, push = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("push")
    problem = api.Problem(
        state=x,
        input=u,
        dt=DT,
        known_dynamics=A @ x + ca.vertcat(0, DT * (u + push)),
        unknowns=[api.Unknown(push, 0.0, PUSH)],
        hidden=[x[1]],
        sensor_noise=NOISE,
        stage_cost=u**2,
        input_lower=[-5],
        input_upper=[5],
    )
    traits = Traits()
    traits.late = Late(stated, np.ones(1))
    return Learner(problem.equations, lessons_of(problem), traits, learn=True)


def steps(delay, count, seed=0, size=3.0):
    """What would have acted in each step, and the position after it."""
    random, sent, x = np.random.default_rng(seed), SentCommands(DT, delay, IDLE, False), np.zeros(2)
    for now in DT * np.arange(count):
        sent.add(now, IDLE._replace(input=size * random.uniform(-1, 1, 1)))
        (piece,) = sent.pieces(now, now + DT)
        x = A @ x + [0, DT * (piece.input[0] + PUSH)]
        yield sent.acting(now, now + DT), x[:1] + NOISE * random.standard_normal(1)


def learned(stated, run):
    learner = learner_of(stated)
    learner.restart(np.zeros(2), IDLE, whole=True)
    for acting, measured in run:
        learner.measure(measured, acting.pieces(learner.lateness.delay), Terms(acting=acting))
        learner.learn()
    return learner


def test_one_filter_gives_the_likelihood_of_every_delay(monkeypatch):
    for name, value in (("_TEMPER", 1.0), ("_MOST_EVIDENCE", np.inf), ("_MEMORY", np.inf)):
        monkeypatch.setattr(f"sampling_gpmpc_ros.learning.lateness.{name}", value)
    learner, run = learner_of(0.05), list(steps(0.12, 20, size=0.7))
    own, free = learner.filter, np.ones(len(learner.equations.unknowns) + 1)
    noise = Noise(np.array([NOISE**2]), np.full(len(free) - 1, 1e-6))
    lateness = Lateness(learner.traits.late, learner.known.states.stop)
    prior = lateness.weights

    def log_likelihood(delay):
        known, total = own.started(learner.known, np.zeros(2), IDLE, noise, whole=True), 0.0
        for acting, measured in run:
            step = Step(acting.pieces(delay), measured, Terms(acting=acting), free)
            seen = own.compared(known, step, noise)
            if delay == lateness.delay:
                passed = response(known, seen, step)
                lateness.note(known.states, seen, step, passed, teaches=True)
            total -= (seen.innovation.standard**2).sum() / 2
            known = own.after(known, step, noise, seen)
        return total

    exact = np.array([log_likelihood(delay) for delay in lateness.delays])
    odds = np.log(lateness.weights / prior)
    assert np.ptp(exact) > 5
    np.testing.assert_allclose(odds - odds[0], exact - exact[0], atol=1e-6)


@pytest.mark.parametrize("stated, true", [(0, 0), (0, 0.13), (0, 0.28), (0.25, 0.02), (0.5, 0.6)])
def test_the_delay_is_found_whatever_was_stated(stated, true):
    learner = learned(stated, steps(true, 200))
    assert learner.lateness.delay == pytest.approx(true, abs=0.021)
    assert learner.lateness.std < 0.025
    assert abs(learner.known.belief.mean[0] - PUSH) < 3 * learner.known.belief.std[0] < PUSH


def test_an_input_that_never_changes_leaves_the_doubt():
    lateness = learned(0.0, steps(0.1, 200, size=0.0)).lateness
    assert lateness.delay == 0 and lateness.std > 0.07
