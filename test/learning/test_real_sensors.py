"""Measurement functions, initial deviations, missing samples and applied inputs."""

import math

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.settings.loading import make_settings

DT, SENSOR_STD = 0.1, 0.005
POSITION, SPEED, FORCE, MASS, BIAS = map(ca.SX.sym, ("position", "speed", "force", "mass", "bias"))
RANGE = ca.sqrt((POSITION + 3) ** 2 + 1)


def build_cart(**changes):
    fields = {
        "state": ca.vertcat(POSITION, SPEED),
        "input": FORCE,
        "dt": DT,
        "ode": ca.vertcat(SPEED, FORCE / MASS),
        "unknowns": [api.Unknown(MASS, 1.0, 0.1)],
        "sensor_noise": SENSOR_STD,
        "stage_cost": (POSITION - 1.2) ** 2 + 0.1 * SPEED**2 + 0.01 * FORCE**2,
        "input_lower": [-2],
        "input_upper": [2],
        "constraints": [api.Constraint("wall", POSITION <= 1)],
    }
    return api.Problem(**{**fields, **changes})


def build_settings(**values):
    common = {"scenario": "cart:build", "learn": True, "feedback_riccati": True, "margin": 0.02}
    return make_settings({**common, "steps": 60, **values})


def step_cart(state, force, mass=1.1):
    return state + DT * np.array([state[1] + DT / 2 * force / mass, force / mass])


@pytest.mark.parametrize("initial_std", [None, [2.0, 0.5]])
@pytest.mark.parametrize("sample_steps", [1, 3, 8])
def test_a_range_sensor_brings_the_simulated_cart_to_the_wall(initial_std, sample_steps):
    problem = build_cart(measurement=RANGE, initial_std=initial_std)
    system = api.System(problem, [-1.5, 0.3], true_unknowns={"mass": 1.1})
    run = api.simulate(Scenario(build_settings(**{"plant.sample_steps": [sample_steps]}), system))
    sampled = np.arange(60) % sample_steps == 0
    assert np.isnan(run.measured[~sampled]).all()
    ranges = np.hypot(run.states[sampled, 0] + 3, 1)
    np.testing.assert_allclose(run.measured[sampled, 0], ranges, atol=5 * SENSOR_STD)
    assert run.violations == 0 and run.final_state[0] > 0.75


def test_a_start_is_the_posterior_of_initial_std_and_the_first_measurement():
    rows, prior_std, prior_mean = np.array([[1.0, 2.0]]), np.array([0.3, 0.1]), np.array([0.5, 0.0])
    problem = build_cart(
        measurement=POSITION + 2 * SPEED,
        sensor_noise=0.2,
        initial_std=prior_std,
        operating_point=[*prior_mean, 0],
    )
    controller = api.Controller(problem)
    controller.reset([0.9])
    controller.prepare()
    controller.feedback([0.9])  # the same sample must not count twice
    covariance = np.linalg.inv(np.diag(prior_std**-2) + rows.T @ rows / 0.2**2)
    mean = covariance @ (prior_mean / prior_std**2 + rows[0] * 0.9 / 0.2**2)
    known = controller.learner.known
    np.testing.assert_allclose(controller.estimated, mean)
    np.testing.assert_allclose(known.belief.covariance[known.states, known.states], covariance)


def test_reset_tells_a_state_from_a_measurement_of_the_same_length():
    controller = api.Controller(build_cart(measurement=[3 - POSITION, 2 * SPEED]))
    controller.reset([2.5, 0.4])
    np.testing.assert_allclose(controller.estimated, [0.5, 0.2], atol=1e-6)
    controller.reset([2.5, 0.4], is_state=True)
    np.testing.assert_array_equal(controller.estimated, [2.5, 0.4])


def test_initial_std_spreads_the_samples_of_a_hidden_state():
    problem = build_cart(hidden=[SPEED], initial_std=[9.0, 0.4], input_lower=[0], input_upper=[0])
    controller = api.Controller(problem, api.MpcSettings(samples=400, horizon=3, sqrt_beta=6))
    controller.feedback([-5.0])
    expected = [math.hypot(SENSOR_STD, DT * 0.4), 0.4]
    np.testing.assert_allclose(controller.plan.states[:, 1].std(axis=0), expected, rtol=0.1)


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("true_level", [0.25, 0.6, 4.0])
def test_a_wrong_guess_of_a_hidden_state_converges(learn, true_level):
    """The input hardly moves a tank's level, so the default deviation of the guess is small."""
    level, volume, inflow, area = map(ca.SX.sym, ("level", "volume", "inflow", "area"))
    problem = api.Problem(
        state=ca.vertcat(level, volume),
        input=inflow,
        dt=1.0,
        known_dynamics=ca.vertcat(
            level + (inflow - ca.sqrt(level)) / area, volume + ca.sqrt(level)
        ),
        unknowns=[api.Unknown(area, 2000.0, 20.0)],
        hidden=[level],
        sensor_noise=[0.002],
        operating_point=[0.2, 0.0, 0.0],
        stage_cost=(level - 1) ** 2 + inflow**2,
        input_lower=[0.0],
        input_upper=[1.0],
    )
    controller = api.Controller(problem, api.MpcSettings(horizon=4, learn=learn))
    random, state = np.random.default_rng(0), np.array([true_level, 0.0])
    for _ in range(15):
        controller.prepare()
        command = controller.feedback([state[1] + 0.002 * random.normal()])
        error = controller.estimated[0] - state[0]
        state += [(command.input[0] - np.sqrt(state[0])) / 2000, np.sqrt(state[0])]
    assert abs(error) < 0.02 * true_level


def test_an_unknown_sensor_bias_is_learned():
    unknowns = [api.Unknown(MASS, 1.0, 0.1), api.Unknown(BIAS, 0.0, 0.2)]
    problem = build_cart(measurement=[POSITION, SPEED + BIAS], unknowns=unknowns)
    assert problem.measured_names == ("position", "y1")
    system = api.System(problem, [0.0, 0.0], true_unknowns={"bias": 0.15})
    _, mean, std = api.simulate(Scenario(build_settings(), system)).learned["bias"][-1]
    assert abs(mean - 0.15) < 4 * std < 0.1


def test_an_angle_in_the_measurement_wraps():
    bearing = POSITION + 3.0
    system = api.System(build_cart(measurement=bearing, angles=[bearing]), [0.0, 0.0])
    run = api.simulate(Scenario(build_settings(), system))
    assert run.measured.min() < -2 and run.measured.max() > 2
    assert run.violations == 0 and run.final_state[0] > 0.9


def test_a_sensor_without_a_first_sample_is_found_later():
    controller = api.Controller(build_cart(), build_settings())
    random, state = np.random.default_rng(0), np.array([-4.0, 0.0])
    for step in range(20):
        measured = state + SENSOR_STD * random.normal(size=2)
        measured[0] = measured[0] if step % 7 == 6 else np.nan
        controller.prepare()
        force = controller.feedback(measured).input[0]
        error, state = controller.estimated - state, step_cart(state, force)
    assert np.abs(error).max() < 6 * SENSOR_STD


@pytest.mark.parametrize("delay_steps", [None, 0, 2])
def test_the_applied_input_is_learned_from(delay_steps):
    """Another controller halves the force, which without `applied` looks like twice the mass."""
    settings = build_settings(delay=DT * (delay_steps or 0))
    controller = (api.Controller if delay_steps is None else Driver)(build_cart(), settings)
    random, state = np.random.default_rng(0), np.array([-3.0, 0.0])
    forces, applied = [0.0] * (delay_steps or 0), None
    for _ in range(40):
        controller.prepare()
        command = controller.feedback(state + SENSOR_STD * random.normal(size=2), applied=applied)
        assert command.outcome is not api.Outcome.MISMATCH
        forces.append(command.input[0])
        applied = [forces.pop(0) / 2]
        state = step_cart(state, applied[0])
    mean, std = controller.learned()["mass"]
    assert abs(mean - 1.1) < 4 * std < 0.3


def test_the_input_rate_counts_from_the_applied_input():
    controller = api.Controller(build_cart(input_rate=[1.0]))
    controller.feedback([-5.0, 0.0])
    assert controller.feedback([-5.0, -0.1], applied=[-1.0]).input[0] == pytest.approx(-0.9)


def test_a_robot_accelerates_from_the_applied_twist():
    driver = api.Driver(api.load_settings("track", {"motion_model": "differential", "track": ""}))
    driver.set_path(np.array([[0.0, 0.0], [10.0, 0.0]]))
    speeds = []
    for _ in range(25):  # a collision monitor holds the robot
        driver.prepare()
        command = driver.feedback(np.zeros(4), applied=[0.0, 0.0])
        assert command.outcome is not api.Outcome.MISMATCH
        speeds.append(command.speed)
    assert 0 < max(speeds) <= driver.settings.max_accel * driver.settings.period + 1e-9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurement": RANGE, "hidden": [SPEED]}, "hidden and measurement"),
        ({"measurement": FORCE}, "measurement: expected a column that depends on the state"),
        ({"measurement": POSITION + BIAS}, "measurement: uses bias"),
        ({"measurement": RANGE, "sensor_noise": [1, 1]}, r"sensor_noise: expected shape \(1\)"),
        ({"measurement": RANGE, "angles": [2 * SPEED]}, "angles: expected symbols"),
        ({"initial_std": [1]}, r"initial_std: expected shape \(2\)"),
        ({"initial_std": [1, -1]}, "initial_std: must not be negative"),
    ],
)
def test_a_bad_sensor_declaration_is_refused(changes, message):
    with pytest.raises(api.InputError, match=message):
        build_cart(**changes)


def test_bad_feedback_arguments_are_refused():
    with pytest.raises(api.InputError, match="NaN marks a missing sample only"):
        api.Controller(build_cart(sensor_noise=None)).feedback([0.0, np.nan])
    controller = api.Controller(build_cart())
    with pytest.raises(api.InputError, match="state: holds a value that is not finite"):
        controller.feedback([np.inf, np.nan])
    with pytest.raises(api.InputError, match=r"applied: expected shape \(1\)"):
        controller.feedback([0.0, 0.0], applied=[0.0, 0.0])
