"""The belief and its samples on a linear system, against one conditioning of the whole run."""

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.gp.kernel import value_kernel
from sampling_gpmpc_ros.learning.draws import Draws
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.filter import WANDER, Noise, Step
from sampling_gpmpc_ros.learning.learner import Learner
from sampling_gpmpc_ros.learning.traits import Terms, Traits
from sampling_gpmpc_ros.mpc.problem import lessons_of
from sampling_gpmpc_ros.sampling.factory import make_sampler

DT, STEPS, NOISE, LASTS = 0.1, 30, 0.02, 0.8
A = np.array([[1.0, DT], [-0.2, 0.9]])
STDS = np.array([0.5, 0.3, 0.2])  # of the gain, the gust and the white noise
KERNEL = api.Hyperparameters([[0.7]], [0.4**2], [1e-10])
LEVELS = np.linspace(-1, 1, 5)
"""The inputs. Each becomes an inducing point, so the sparse GP is the exact one."""


def problem():
    x, (u, gain, gust, white) = ca.SX.sym("x", 2), map(ca.SX.sym, ("u", "gain", "gust", "white"))
    return api.Problem(
        state=x,
        input=u,
        dt=DT,
        known_dynamics=A @ x + ca.vertcat(0, DT * (gain * u + gust + white)),
        unknowns=[
            api.Unknown(gain, 1.0, STDS[0]),
            api.Unknown(gust, 0.0, STDS[1], lasts=LASTS),
            api.Unknown(white, 0.0, STDS[2], lasts=0),
        ],
        residual_map=[0, DT],
        gp_input=u,
        gp=api.GaussianProcess(np.zeros((0, 1)), np.zeros((0, 1)), KERNEL, domain=([-1], [1])),
        hidden=[x[1]],
        sensor_noise=NOISE,
        stage_cost=u**2,
        input_lower=[-1],
        input_upper=[1],
    )


def run(seed, steps=STEPS):
    """Inputs, measurements, and the exact posterior of (gain, gust, x, g at the LEVELS).

    Every quantity is a row of coefficients on 1 and on independent standard normal numbers.
    """
    random = np.random.default_rng(seed)
    one, *fresh = np.eye(8 + len(LEVELS) + 4 * steps)
    g = np.linalg.cholesky(value_kernel(*[LEVELS[:, None]] * 2, KERNEL)[0]) @ [
        fresh.pop() for _ in LEVELS
    ]
    gain, gust, kept = one + STDS[0] * fresh.pop(), STDS[1] * fresh.pop(), np.exp(-DT / LASTS)
    x, seen, chosen = np.array([NOISE * fresh.pop(), 0 * one]), [], random.integers(5, size=steps)
    for level in chosen:
        gust = kept * gust + np.sqrt(1 - kept**2) * STDS[1] * fresh.pop()
        push = gain * LEVELS[level] + gust + STDS[2] * fresh.pop() + g[level]
        x = A @ x + [np.sqrt(WANDER) * NOISE * fresh.pop(), DT * push]
        seen.append(x[0] + NOISE * fresh.pop())
    seen, wanted = np.array(seen), np.vstack([gain, gust, x, g])
    measured = seen @ np.append(1.0, random.standard_normal(len(one) - 1))
    weights = np.linalg.solve(seen[:, 1:] @ seen[:, 1:].T, seen[:, 1:] @ wanted[:, 1:].T).T
    left = wanted[:, 1:] - weights @ seen[:, 1:]
    return LEVELS[chosen], measured, wanted[:, 0] + weights @ (measured - seen[:, 0]), left @ left.T


class AsDeclared(Traits):
    """No disturbance is added, and the one that is measured cannot move."""

    def __init__(self):
        self.disturbances = {"white": (STDS[2], STDS[2])}


def filtered(inputs, measured):
    """A learner whose filter has taken the steps at the true noise."""
    learner = Learner(problem().equations, lessons_of(problem()), AsDeclared(), learn=True)
    noise, pieces = Noise(np.array([NOISE**2]), STDS**2), [Piece(DT, [u], []) for u in inputs]
    known = learner.filter.started(learner.known, np.zeros(2), pieces[0], noise, whole=True)
    for piece, value in zip(pieces, measured, strict=True):
        step = Step([piece], np.array([value]), Terms(), np.ones(4))
        known = learner.filter.after(known, step, noise)
    return learner, known


@pytest.fixture(autouse=True)
def without_forgetting(monkeypatch):
    monkeypatch.setattr("sampling_gpmpc_ros.learning.filter.MEMORY", np.inf)


@pytest.mark.parametrize("seed", range(3))
def test_the_belief_is_the_exact_kalman_posterior(seed):
    inputs, measured, mean, covariance = run(seed)
    _, known = filtered(inputs, measured)
    features = known.basis.amplitudes * known.basis.features(LEVELS[:, None])[0].T
    size = len(known.belief.mean)
    read = np.vstack([np.eye(size)[[0, 1, 3, 4]], np.pad(features, ((0, 0), (5, 0)))])
    np.testing.assert_allclose(read @ known.belief.mean, mean, atol=1e-7)
    np.testing.assert_allclose(read @ known.belief.covariance @ read.T, covariance, atol=1e-8)


@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
def test_the_samples_are_joint_draws_of_it(sampler):
    """The gain and the slope of g stand in for each other, so their samples must too."""
    inputs, measured, mean, covariance = run(0)
    (learner, known), count = filtered(inputs, measured), 4000
    drawn, gp = Draws(learner, count, 3, 0, np.inf).of(known), known.gp(np.array([1e6]))
    functions = make_sampler(gp, api.MpcSettings(samples=count, sampler=sampler))
    functions.update(gp, drawn.tie)
    g = functions.draw(np.tile(LEVELS[:, None], (count, 1, 1)))[0][..., 0]
    gain = drawn.means[0, 0] + drawn.deviations[:, 0, 0]
    samples, rows = np.column_stack([gain, known.state + drawn.errors, g]), np.r_[0, 2:9]
    std = np.sqrt(np.diagonal(covariance))[rows]
    correlation = covariance[np.ix_(rows, rows)] / np.outer(std, std)
    assert correlation[0, -1] < -0.4
    np.testing.assert_allclose((samples.mean(axis=0) - mean[rows]) / std, 0, atol=0.06)
    np.testing.assert_allclose(np.cov(samples.T) / np.outer(std, std), correlation, atol=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_measuring_the_noise_as_well_costs_little(seed):
    inputs, measured, mean, covariance = run(seed, steps=150)
    learner = Learner(problem().equations, lessons_of(problem()), Traits(), learn=True)
    learner.restart(np.zeros(2), Piece(DT, [0.0], []), whole=True)
    for u, value in zip(inputs, measured, strict=True):
        learner.measure(np.array([value]), [Piece(DT, [u], [])])
        learner.learn()
    belief, std = learner.known.belief, np.sqrt(covariance[0, 0])
    assert abs(belief.mean[0] - mean[0]) < 0.3 * std
    assert belief.std[0] == pytest.approx(std, rel=0.1)


def test_without_learn_each_sample_has_the_declared_process():
    settings = api.MpcSettings(samples=4000, horizon=6, sampler="pathwise", sqrt_beta=1e6)
    controller = api.Controller(problem(), settings)
    controller.solve(np.zeros(2))
    gain, gust, white = controller.drawn.deviations[..., :3].T / STDS[:, None, None]
    lags = np.abs(np.subtract.outer(*[np.arange(7)] * 2))
    for drawn, expected in ((gain, 1), (gust, np.exp(-lags * DT / LASTS)), (white, lags == 0)):
        np.testing.assert_allclose(np.cov(drawn), 1.0 * expected, atol=0.06)
