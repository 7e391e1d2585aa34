"""The reachable sets against closed forms, for x⁺ = 0.9 x + g(u) with a GP that has no data."""

import casadi as ca
import numpy as np
import pytest
from scipy.stats import truncnorm

from sampling_gpmpc_ros.analysis.reach import ellipsoids
from sampling_gpmpc_ros.analysis.reach.policy import PlannedSystem
from sampling_gpmpc_ros.analysis.reach.regions import Ellipse, Hull
from sampling_gpmpc_ros.analysis.reach.rollouts import sampled_trajectories
from sampling_gpmpc_ros.api import GaussianProcess, Hyperparameters, Plan, Problem

STD, SQRT_BETA, POWERS = 0.1, 2.0, 0.9 ** np.arange(6)


def planned(inputs, gains=((0.0,),)):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    given, none = Hyperparameters([[1.0]], [STD**2], [1e-6]), np.zeros((0, 1))
    problem = Problem(
        state=x,
        input=u,
        dt=1.0,
        known_dynamics=0.9 * x,
        residual_map=1.0,
        gp_input=u,
        gp=GaussianProcess(none, none, given, domain=([0.0], [5.0]), sqrt_beta=SQRT_BETA),
        stage_cost=u**2,
        input_lower=[0.0],
        input_upper=[5.0],
    )
    plan = Plan(np.zeros((1, 7, 1)), np.reshape(inputs, (1, 6, 1)))
    return PlannedSystem(problem, plan, np.array(gains), np.zeros((7, 0)))


def final_states(system):
    chunks = sampled_trajectories(system, 20_000, np.random.default_rng(0))
    return np.concatenate(list(chunks))[:, -1, 0]


def test_a_held_input_meets_the_same_truncated_error_at_every_stage():
    final = final_states(planned(np.zeros(6))) / (STD * POWERS.sum())
    assert len(final) == 20_000
    assert np.abs(final).max() == pytest.approx(SQRT_BETA, abs=0.01)
    assert final.std() == pytest.approx(truncnorm(-SQRT_BETA, SQRT_BETA).std(), rel=0.02)


def test_errors_are_correlated_as_the_kernel_says():
    system, inputs = planned(np.arange(6.0)), np.arange(6.0)
    system.gp = system.gp.with_sqrt_beta(100.0)
    covariance = STD**2 * np.exp(-0.5 * np.subtract.outer(inputs, inputs) ** 2)
    assert final_states(system).var() == pytest.approx(POWERS @ covariance @ POWERS, rel=0.04)


def test_the_draws_have_the_posteriors_mean_and_covariance():
    inputs, rng = np.arange(6.0) / 2, np.random.default_rng(0)
    system, data = planned(inputs), rng.uniform(0, 5, (3, 1))
    given = Hyperparameters([[1.0]], [STD**2], [1e-3], offsets=[0.2], slopes=[[0.1]])
    values, gradients = rng.normal(size=(3, 1)), rng.normal(size=(3, 1, 1))
    system.gp = GaussianProcess(data, values, given, gradients, ([0.0], [5.0]), 100.0)
    mean, covariance = system.gp.joint(inputs[:, None])
    weights, final = POWERS[::-1], final_states(system)
    expected_variance = weights @ covariance[0, ::2, ::2] @ weights
    assert final.var() == pytest.approx(expected_variance, rel=0.04)
    assert final.mean() == pytest.approx(weights @ mean[0, ::2], abs=0.03 * expected_variance**0.5)


def test_linearisation_adds_variances_and_the_tube_adds_bounds():
    system, bound = planned(np.zeros(6)), SQRT_BETA * STD
    assert ellipsoids.linearised(system)[1][-1] == pytest.approx(bound**2 * (POWERS**2).sum())
    assert ellipsoids.robust_tube(system)[1][-1] == pytest.approx((bound * POWERS.sum()) ** 2)


def test_a_regions_area_is_that_of_the_points_that_it_contains():
    points = np.random.default_rng(0).uniform(-3, 3, (100_000, 2))
    ellipse = Ellipse(np.array([0.5, 0.0]), np.array([[4.0, 1.0], [1.0, 1.0]]))
    triangle = Hull(np.array([[0, 0], [2, 0], [0, 3], [0.5, 0.5]]))
    for region, area in ((ellipse, np.pi * np.sqrt(3)), (triangle, 3.0)):
        assert region.area == pytest.approx(area)
        assert 36 * region.contains(points).mean() == pytest.approx(area, rel=0.03)


def test_the_hull_of_points_on_a_line_has_no_area():
    segment = Hull(np.array([[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]]))
    assert segment.area == 0
    assert segment.contains(np.array([[0.5, 0.5], [0.5, 0.6]])).tolist() == [True, False]


def test_each_stage_has_its_own_gain():
    gains, states = np.linspace(-1, 2, 7).reshape(7, 1, 1), np.array([[0.5], [2.0]])
    system = planned(np.ones(6), gains)
    for stage in range(6):
        np.testing.assert_allclose(system.gp_input(stage, states), 1 + gains[stage] * states)
