"""The noise that `fit_system` finds is sampled, and is kept in the model file."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.mpc.problem import get_process_noise

DT = 0.1
NOISE_LOADINGS = np.array([[0.004, 0.0], [0.006, 0.008]])
NOISE_COVARIANCE = NOISE_LOADINGS @ NOISE_LOADINGS.T


def build_problem(declared_std=0.0):
    """A cart whose GP acts on the speed only, while the noise acts on both states."""
    position, speed, force, noise = map(ca.SX.sym, ("position", "speed", "force", "noise"))
    empty, prior = np.zeros((0, 1)), api.Hyperparameters([[1.0]], [1.0], [0.01])
    return api.Problem(
        state=ca.vertcat(position, speed),
        input=force,
        dt=DT,
        ode=ca.vertcat(speed + (noise / DT if declared_std else 0), force),
        unknowns=[api.Unknown(noise, 0.0, declared_std, lasts=0)] if declared_std else [],
        residual_map=[0, DT],
        gp_input=speed,
        gp=api.GaussianProcess(empty, empty, prior, domain=([-2], [2])),
        stage_cost=position**2 + speed**2 + force**2,
        input_lower=[-5],
        input_upper=[5],
    )


def fit_problem(problem, loadings):
    random = np.random.default_rng(0)
    states, forces = random.uniform(-2, 2, (1500, 2)), random.uniform(-2, 2, 1500)
    rates = np.column_stack([states[:, 1] + DT / 2 * forces, forces - np.tanh(states[:, 1])])
    noise = random.normal(size=states.shape) @ loadings.T
    return api.fit_system(problem, states, forces[:, None], states + DT * rates + noise)


def compute_step_covariance(problem, **settings):
    """Return the covariance of the samples' states after one step from a known state."""
    settings = api.MpcSettings(samples=2000, horizon=2, sampler="pathwise", sqrt_beta=6, **settings)
    controller = api.Controller(problem, settings)
    controller.feedback([0.0, 0.0])
    return np.cov(controller.plan.states[:, 1].T)


@pytest.fixture(scope="module")
def fitted():
    return fit_problem(build_problem(), NOISE_LOADINGS)


def test_the_samples_have_the_fitted_covariance(fitted):
    np.testing.assert_allclose(compute_step_covariance(fitted), NOISE_COVARIANCE, rtol=0.2)


@pytest.mark.parametrize(("learn", "sensor_noise"), [(True, None), (False, 1e-4), (True, 1e-4)])
def test_an_estimator_keeps_the_fitted_noise(fitted, learn, sensor_noise):
    problem = dataclasses.replace(fitted, sensor_noise=sensor_noise)
    ratios = np.diag(compute_step_covariance(problem, learn=learn)) / np.diag(NOISE_COVARIANCE)
    assert (ratios > 0.9).all() and (ratios < 2).all()


def test_declared_noise_is_not_counted_twice():
    fitted = fit_problem(build_problem(declared_std=0.004), np.diag([0.004, 0.01]))
    variances = np.diag(compute_step_covariance(fitted))
    np.testing.assert_allclose(variances, [0.004**2, 0.01**2], rtol=0.2)


def test_the_model_file_and_the_learned_model_keep_the_noise(fitted, tmp_path):
    saved, learned = tmp_path / "fitted.model", tmp_path / "learned.model"
    api.save_model(fitted, saved)
    settings = api.load_settings(
        "cart:build", {"model": str(saved), "learned_model": str(learned), "learn": True}
    )
    driver = Driver(build_problem(), settings)
    driver.feedback([0.0, 0.0])
    driver.close()
    for path in (saved, learned):
        loaded = api.load_model(build_problem(), path)
        np.testing.assert_array_equal(get_process_noise(loaded), get_process_noise(fitted))


def test_a_model_file_without_noise_replaces_the_fitted_noise(fitted, tmp_path):
    api.save_model(build_problem(), tmp_path / "prior.model")
    assert get_process_noise(api.load_model(fitted, tmp_path / "prior.model")) is None
