"""Maximum likelihood, and the fit of any system from its transitions."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from learning_drives import gpmpc
from scipy.stats import multivariate_normal

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.examples.pendulum import pendulum, true_step
from sampling_gpmpc_ros.gp.fitting import fit_hyperparameters
from sampling_gpmpc_ros.gp.kernel import Hyperparameters, derivative_kernel
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.selection import spread_out
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.system_fit import fit_system
from sampling_gpmpc_ros.mpc.system_model import load_model, save_model
from sampling_gpmpc_ros.vehicles.car.model.drift import Blocks, DriftingOutput

X, U = ca.vertcat(ca.SX.sym("position"), ca.SX.sym("speed")), ca.SX.sym("force")


def friction(z):
    return -np.sin(z[..., :1]) + 0.3 * z[..., 1:] ** 2


def cart():
    """g of (speed, force) enters both states, by a map that depends on the position."""
    unit = Hyperparameters(np.ones((1, 2)), np.ones(1), np.ones(1))
    return Problem(
        state=X,
        input=U,
        dt=0.1,
        known_dynamics=X + 0.1 * ca.vertcat(X[1], U),
        residual_map=ca.vertcat(0.01, 0.1) * X[0],
        gp_input=ca.vertcat(X[1], 2 * U),
        gp=GaussianProcess(np.zeros((1, 2)), np.zeros((1, 1)), unit, sqrt_beta=3.0),
        stage_cost=U**2,
        input_lower=[-1.0],
        input_upper=[1.0],
    )


def cart_step(both):
    residual = friction(both[:, 1:] * [1, 2])
    return both[:, :2] + 0.1 * both[:, 1:] + [0.01, 0.1] * both[:, :1] * residual


def transitions(count):
    both = np.random.default_rng(0).uniform([1, -2, -1], [2, 2, 1], (count, 3))
    return both[:, :2], both[:, 2:], cart_step(both)


def error_and_std(problem):
    points = np.random.default_rng(1).uniform(-1.6, 1.6, (200, 2))
    return np.abs(problem.gp.mean(points) - friction(points)), problem.gp.std(points)


@pytest.mark.parametrize("observed", [1, 3], ids=["values", "gradients"])
def test_hyperparameters_maximise_the_likelihood(observed):
    random = np.random.default_rng(0)
    inputs = random.uniform(-2, 2, (60 // observed, 2))
    truth = np.array([0.9, 2.0, 4.0, *[0.01, 0.1, 0.03][:observed]])

    def density(numbers):
        kernel = Hyperparameters(numbers[None, :2], numbers[2:3], numbers[3:4])
        blocks = derivative_kernel(inputs, inputs, kernel)[0, :, :observed, :, :observed]
        noise = np.diag(np.tile(numbers[3:], len(inputs)))
        return multivariate_normal(cov=blocks.reshape(60, 60) + noise)

    targets = np.linalg.cholesky(density(truth).cov) @ random.standard_normal(60)
    table = targets.reshape(-1, 1, observed)
    fit = fit_hyperparameters(inputs, table[..., 0], table[..., 1:] if observed > 1 else None)
    found = np.concatenate([*fit.lengthscales, fit.signal_variances, fit.entry_noise[0, :observed]])
    targets -= fit.prior_mean(inputs)[0, :, :observed].ravel()
    for other in (
        truth,
        *(found * (1 + step * axis) for axis in np.eye(len(found)) for step in (-0.02, 0.02)),
    ):
        assert density(found).logpdf(targets) > density(other).logpdf(targets)
    np.testing.assert_allclose(found[:2], truth[:2], rtol=0.4)


@pytest.mark.parametrize("with_gradients", [False, True])
def test_the_fit_does_not_depend_on_units_or_offsets(with_gradients):
    random = np.random.default_rng(0)
    z, points = random.uniform(-2, 2, (2, 16, 2))
    values = friction(z) + random.normal(0, 0.02, (16, 1))
    slopes = np.column_stack([-np.cos(z[:, 0]), 0.6 * z[:, 1]]) + random.normal(0, 0.1, (16, 2))

    def predictions(unit, origin, size, offset, tilt):
        """With z in other units, and g too after a plane is added."""
        tilt = np.multiply(tilt, with_gradients)
        data = z * unit + origin, (values + offset + z @ tilt[:, None]) * size
        gradients = (slopes + tilt)[:, None] * size / unit if with_gradients else None
        gp = GaussianProcess(*data, fit_hyperparameters(*data, gradients), gradients)
        mean, std = gp.mean(points * unit + origin) / size, gp.std(points * unit + origin) / size
        return mean - offset - points @ tilt[:, None], std

    plain = predictions(np.ones(2), 0, 1, 0, [0, 0])
    other = predictions(np.array([1e-6, 1e5]), [1e-3, -1e8], 1e-6, 1e4, [50, -7])
    np.testing.assert_allclose(other, plain, atol=1e-4)


def test_transitions_give_the_true_residual():
    problem = fit_system(cart(), *transitions(40))
    np.testing.assert_allclose(problem.gp.values, friction(problem.gp.inputs), atol=1e-12)
    error, _ = error_and_std(problem)
    assert error.max() < 0.01
    assert problem.gp.sqrt_beta == 3.0


def test_jacobians_become_gradients_of_the_residual():
    states, inputs, after = transitions(12)
    both, nudges = np.hstack([states, inputs]), 1e-6 * np.eye(3)
    slopes = [(cart_step(both + each) - cart_step(both - each)) / 2e-6 for each in nudges]
    problem = fit_system(cart(), states, inputs, after, np.stack(slopes, -1), noise_variances=1e-6)
    speed, push = problem.gp.inputs.T
    wanted = np.column_stack([-np.cos(speed), 0.6 * push])
    np.testing.assert_allclose(problem.gp.gradients[:, 0], wanted, atol=1e-7)
    assert problem.gp.hyperparameters.noise_variances == 1e-6
    assert error_and_std(problem)[0].max() < 0.03


def test_many_noisy_transitions_give_a_small_honest_gp():
    states, inputs, after = transitions(20_000)
    after += [0.01, 0.1] * states[:, :1] * np.random.default_rng(2).normal(0, 0.05, (20_000, 1))
    problem = fit_system(cart(), states, inputs, after, points=50)
    error, std = error_and_std(problem)
    assert len(problem.gp.inputs) == 50
    assert problem.gp.hyperparameters.noise_variances == pytest.approx(0.05**2, rel=0.3)
    assert np.mean(error <= 2.5 * std) > 0.95 and np.median(std) < 0.003  # 50 alone: 0.03


def test_states_in_other_units_give_the_same_measurements():
    states, inputs, after = transitions(12)
    after += np.random.default_rng(0).normal(0, 0.01, after.shape)
    unit, plain = np.array([1e6, 1e-6]), cart()
    terms = [plain.known_dynamics * unit, plain.residual_map * unit, plain.gp_input]
    known, residual_map, gp_input = ca.substitute(terms, [X], [X / unit])
    other = replace(plain, known_dynamics=known, residual_map=residual_map, gp_input=gp_input)
    np.testing.assert_allclose(
        fit_system(other, states * unit, inputs, after * unit).gp.values,
        fit_system(plain, states, inputs, after).gp.values,
    )


def test_transitions_that_do_not_show_the_residual_are_left_out():
    states, inputs, after = transitions(20)
    states[:5, 0] = 0.0
    assert len(fit_system(cart(), states, inputs, after).gp.inputs) == 15


def test_bad_transitions_are_named():
    states, inputs, after = transitions(5)
    with pytest.raises(InputError, match=r"inputs: expected shape \(5, 1\), got \(4, 1\)"):
        fit_system(cart(), states, inputs[1:], after)
    with pytest.raises(InputError, match="next_states: holds a value that is not finite"):
        fit_system(cart(), states, inputs, after * np.nan)
    with pytest.raises(InputError, match="residual_map: its columns are dependent"):
        fit_system(cart(), 0 * states, inputs, after)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"dt": 0.2}, r"dt = 0.1 \(here 0.2\)"),
        ({"state": X[::-1]}, r"states position speed \(here speed position\)"),
        ({"known_dynamics": X + 0.1 * ca.vertcat(X[1], U / 2)}, "another known_dynamics: entry 1"),
        ({"residual_map": [0.0, 1.0]}, "another residual_map"),
        ({"gp_input": X}, "another gp_input"),
    ],
)
def test_the_model_of_a_changed_system_is_refused_with_the_difference(change, difference, tmp_path):
    save_model(cart(), tmp_path / "cart.model")
    assert (
        load_model(replace(cart(), stage_cost=X[0] ** 2), tmp_path / "cart.model").gp.sqrt_beta == 3
    )
    with pytest.raises(InputError, match=difference):
        load_model(replace(cart(), **change), tmp_path / "cart.model")


def test_a_fitted_pendulum_swings_up_to_its_bound(tmp_path):
    both = np.random.default_rng(0).uniform([-2.2, -2.6, -8], [2.2, 2.6, 8], (100, 3))
    problem = fit_system(pendulum().problem, both[:, :2], both[:, 2:], true_step(both))
    save_model(problem, tmp_path / "m")
    overrides = ("--set", f"model={tmp_path / 'm'}", "--set", "samples=4", "--set", "steps=90")
    assert (
        gpmpc("simulate", "pendulum", *overrides, "--set", "sqp_iterations=2", "--out", tmp_path)
        == 0
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert 1.9 < summary["final_state"]["theta"] < 2.14


def test_a_rare_manoeuvre_gets_its_point():
    points = np.random.default_rng(0).normal(0, 0.05, (50_000, 2))
    points[1234] = 1.0
    assert 1234 in spread_out(points, 4)


def test_the_summary_of_a_drifting_log_has_the_exact_posterior_mean():
    random = np.random.default_rng(0)
    times, inputs = np.cumsum(random.uniform(0.2, 1, 80)), random.uniform(-1, 1, (80, 1))
    values, noise = np.sin(2 * inputs) + random.normal(0.2, 0.1, (80, 1)), random.uniform(1, 2, 80)
    kernel = Hyperparameters(np.ones((1, 1)), np.array([2.0]), np.array([0.01]))
    output = DriftingOutput(0, (np.array([-1.0]), -1.0), 0.4, kernel, 0.05, 6.0)
    points = np.linspace(-1, 1, 10)[:, None]
    summary, variance = output.summarise(Blocks(times, inputs, values, noise), points)
    gp = GaussianProcess(points, summary[:, None], replace(kernel, noise_variances=[variance]))

    def prior(a, b):
        own, image = (2 * np.exp(-0.5 * (a - sign * b.T) ** 2) for sign in (1, -1))
        return (own - image) / 2 + 0.4**2 * (own + image) / 2

    errors = 0.05 * np.exp(-np.abs(times - times[:, None]) / 6) + np.diag(0.01 * noise)
    exact = prior(inputs, inputs) @ np.linalg.solve(prior(inputs, inputs) + errors, values)
    np.testing.assert_allclose(gp.mean(inputs), exact, atol=1e-3)
