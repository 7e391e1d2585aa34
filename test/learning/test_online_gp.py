"""The posterior that is updated step by step, against a refit on the same data."""

import pickle

import numpy as np
import pytest
from learners import Regression
from toy import random_gp

from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess

MEMORY = "sampling_gpmpc_ros.learning.filter.MEMORY"
NOISE = np.array([0.01**2])
KERNEL = Hyperparameters([[1.0, 1.5]], [0.25], NOISE)
POINTS = np.random.default_rng(1).uniform(-1.3, 1.3, (200, 2))


def truth(z):
    return 0.4 * np.sin(z[..., :1]) + 0.2 * z[..., 1:] ** 2


def prior():
    return GaussianProcess(np.zeros((0, 2)), np.zeros((0, 1)), KERNEL, domain=([-1, -1], [1, 1]))


def fed(online, inputs, function=truth, seed=0):
    values = function(inputs) + np.random.default_rng(seed).normal(0, 0.01, (len(inputs), 1))
    for z, value in zip(inputs, values, strict=True):
        online.add(z, value)
    return values


def scattered(count, seed=2):
    return np.random.default_rng(seed).uniform(-1, 1, (count, 2))


def assert_alike(gp, exact, tolerance):
    std = exact.std(POINTS)
    np.testing.assert_allclose((gp.mean(POINTS) - exact.mean(POINTS)) / std, 0, atol=tolerance)
    np.testing.assert_allclose(gp.std(POINTS) / std, 1, atol=tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_without_forgetting_it_equals_a_refit(seed, monkeypatch):
    monkeypatch.setattr(MEMORY, np.inf)
    start, inputs = random_gp(seed), scattered(6, seed + 10)
    values = start.mean(inputs) + start.std(inputs) * np.random.default_rng(seed).normal(
        size=(6, 2)
    )
    online = Regression(start)
    for z, value in zip(inputs, values, strict=True):
        online.add(z, value)
    data = np.vstack([start.inputs, inputs]), np.vstack([start.values, values])
    assert_alike(online.posterior, GaussianProcess(*data, start.hyperparameters), 1e-4)


def test_with_its_defaults_it_stays_close_to_a_refit_on_few_points():
    online, inputs = Regression(prior()), scattered(300)
    values = fed(online, inputs)
    assert len(online.posterior.inputs) < 60
    refit = GaussianProcess(inputs, values, KERNEL)
    assert_alike(online.posterior, refit, 0.5)
    np.testing.assert_allclose(online.posterior.std(POINTS), refit.std(POINTS), rtol=0.05)


def test_it_starts_from_gradient_data_too():
    start = random_gp(0, gradients=True)
    inside = scattered(100)
    gp = Regression(start).posterior
    assert (np.abs(gp.mean(inside) - start.mean(inside)) < 0.06 * start.std(inside)).all()
    np.testing.assert_allclose(gp.std(inside), start.std(inside), rtol=0.06)


def test_its_points_follow_the_data_and_its_size_stays():
    online, sizes = Regression(prior(), points=20), []
    for shift in range(4):  # ever further from the domain
        inputs = scattered(150, shift) + np.array([1.5 * shift, 0])
        fed(online, inputs)
        sizes.append(len(pickle.dumps([online.posterior, online.known.belief])))
    gp = online.posterior
    assert len(gp.inputs) == 20 and len(set(sizes)) == 1
    everywhere = scattered(200) * [3.0, 0.9] + [2.25, 0]
    assert np.mean(np.abs(gp.mean(everywhere) - truth(everywhere)) < 2.5 * gp.std(everywhere)) > 0.9
    assert np.median(gp.std(everywhere)) < 0.1 * np.sqrt(KERNEL.signal_variances)


def test_it_forgets_so_that_a_slow_change_is_followed(monkeypatch):
    errors = []
    for memory in (50, np.inf):
        monkeypatch.setattr(MEMORY, memory)
        online = Regression(prior())
        fed(online, np.zeros((600, 2)))
        fed(online, np.zeros((200, 2)), lambda z: truth(z) + 0.02, seed=1)
        errors.append(abs(online.posterior.mean([0, 0])[0] - 0.02))
    assert errors[0] < 0.004 and errors[1] > 0.012


@pytest.mark.parametrize("increment", [0.2, 1.0])
def test_at_capacity_it_keeps_learning_at_the_present_input(increment):
    online = Regression(prior(), points=20)
    inputs = np.column_stack([increment * np.arange(400), np.zeros(400)])
    for chunk in np.split(inputs, 10):
        fed(online, chunk)
        gp, recent = online.posterior, chunk[-4:]
        assert len(gp.inputs) <= 20
        assert gp.std(recent).max() < 3 * np.sqrt(NOISE[0])
        np.testing.assert_allclose(gp.mean(recent), truth(recent), atol=0.05)
