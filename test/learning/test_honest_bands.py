"""Whatever is stated of the noise, the belief holds the truth. The plant is integrated apart."""

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.traits import Traits
from sampling_gpmpc_ros.learning.trust import State
from sampling_gpmpc_ros.mpc.problem import lessons_of

DT, LAG, NOISE = 0.05, 0.15, np.array([0.003, 0.03, 0.02])


def cart(with_gp, hidden, stated, unit=1.0):
    """Its drive has an unknown gain or, `with_gp`, an unknown force acts at each speed."""
    x, (push, gain) = ca.SX.sym("x", 3), map(ca.SX.sym, ("push", "gain"))
    fields = {"unknowns": [api.Unknown(gain, 1.0, 0.25)]}
    if with_gp:
        kernel, none = api.Hyperparameters([[2 * unit]], [DT**2], [1e-8]), np.zeros((0, 1))
        gp = api.GaussianProcess(none, none, kernel, domain=([-2 * unit], [2 * unit]))
        gain, fields = 1.0, {"gp": gp, "gp_input": x[1], "residual_map": [unit * DT / 2, unit, 0]}
    return api.Problem(
        state=x,
        input=push,
        dt=DT,
        ode=ca.vertcat(x[1], gain * x[2], (unit * push - x[2]) / LAG),
        hidden=x[1:] if hidden else (),
        sensor_noise=stated and unit * stated * NOISE[: 1 if hidden else 3],
        stage_cost=push**2,
        input_lower=[-8],
        input_upper=[8],
        **fields,
    )


class Trial:
    """The cart swings under a plain feedback law, and a learner watches it."""

    def __init__(self, seed, with_gp=False, hidden=False, stated=1.0, unit=1.0):
        problem, self.random = cart(with_gp, hidden, stated, unit), np.random.default_rng(seed)
        self.learner = Learner(problem.equations, lessons_of(problem), Traits(), learn=True)
        self.with_gp, self.seen, self.unit = with_gp, slice(1 if hidden else 3), unit
        self.gain = 1 + 0.25 * self.random.normal() * (not with_gp)
        self.force = self.random.normal(0, 0.7, 2) * with_gp
        self.state, self.gust, self.errors, self.alarms = np.zeros(3), 0.0, [], []
        start = np.zeros(3)
        start[self.seen] = self.measured()
        self.learner.restart(start, Piece(DT, [0.0], []))

    def measured(self):
        return self.unit * (self.state + NOISE * self.random.normal(size=3))[self.seen]

    def pull(self, speed):
        return self.force @ [1, np.tanh(speed / 1.5)]

    def run(self, steps, gusts=0.0):
        kept = np.exp(-DT / 2)
        self.gust = gusts * self.random.normal()
        for _ in range(steps):
            push = 6 * (np.sin(1.5 * DT * len(self.errors)) - self.state[0]) - 3 * self.state[1]

            def rates(x, push=push):
                accel = self.gain * x[2] + self.pull(x[1]) + self.gust
                return np.array([x[1], accel, (push - x[2]) / LAG])

            for h in [DT / 5] * 5:
                self.state = self.state + h * rates(self.state + h / 2 * rates(self.state))
            self.gust = kept * self.gust + np.sqrt(1 - kept**2) * gusts * self.random.normal()
            self.learner.measure(self.measured(), [Piece(DT, [push], [])])
            self.learner.learn()
            self.note()
        return self

    def note(self):
        known = self.learner.known
        truth, mean, self.std = self.gain, known.belief.mean[0], known.belief.std[0]
        if self.with_gp:
            gp, z = known.gp(np.ones(1)), self.unit * self.state[1:2]
            truth, mean, self.std = self.pull(self.state[1]), gp.mean(z)[0] / DT, gp.std(z)[0] / DT
        states = (known.state - self.unit * self.state) / (known.belief.std[known.states] + 1e-99)
        self.errors.append([(mean - truth) / self.std, *states[:2]])
        self.alarms.append(bool(self.learner.mismatch))


def coverage(trials):
    """Of what is learned, the position and the speed."""
    return (np.abs([trial.errors for trial in trials]) < 2.5).mean(axis=(0, 1))


@pytest.mark.long(quick=6)
@pytest.mark.parametrize("stated", [1.0, 0.01, None])
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("with_gp", [False, True])
def test_the_band_holds_the_truth_and_still_narrows(with_gp, hidden, stated):
    trials = [Trial(seed, with_gp, hidden, stated).run(150) for seed in range(5)]
    assert coverage(trials).min() >= 0.95
    assert np.median([trial.std for trial in trials]) < (0.2 if with_gp else 0.05)
    assert np.mean([trial.alarms[5:] for trial in trials]) < 0.01


@pytest.mark.long(quick=1)
@pytest.mark.parametrize("with_gp", [False, True])
def test_gusts_that_nobody_declared_are_found(with_gp):
    trials = [Trial(seed, with_gp, stated=0.01).run(300, gusts=0.5) for seed in range(16)]
    assert coverage(trials).min() >= 0.95
    names = [each.name for each in trials[0].learner.equations.unknowns]
    name = "g[0] gust" if with_gp else "x_1 gust"
    levels = [t.learner.disturbances.noise.unknowns[names.index(name)] for t in trials]
    assert np.median(np.sqrt(levels)) / DT == pytest.approx(0.5, rel=0.4)


def test_gusts_that_set_in_later_raise_an_alarm_that_ends():
    trials = [Trial(seed).run(200).run(150, gusts=1.0) for seed in range(4)]
    for trial in trials:  # they begin with a step, which passes in part for another gain
        del trial.errors[200:260]
    assert (coverage(trials) >= [0.9, 0.95, 0.95]).all()
    assert all(any(trial.alarms[200:]) for trial in trials)
    assert [trial.learner.trust.state for trial in trials] == [State.CALM] * 4


def test_the_first_steps_are_revised_once_the_noise_is_known():
    right, wrong = (Trial(0, stated=stated).run(60) for stated in (1.0, 0.01))
    assert wrong.std == pytest.approx(right.std, rel=0.25)
    assert abs(wrong.learner.known.belief.mean[0] - right.learner.known.belief.mean[0]) < right.std
    np.testing.assert_allclose(wrong.learner.disturbances.measured.sensors**0.5, NOISE, rtol=0.4)


@pytest.mark.parametrize("with_gp", [False, True])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_no_unit_matters(unit, with_gp):
    plain, scaled = (Trial(1, with_gp, True, None, each).run(40, 0.3) for each in (1.0, unit))
    np.testing.assert_allclose(scaled.errors[5:], plain.errors[5:], atol=0.01)
