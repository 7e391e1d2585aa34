"""The fields of `Problem` that let a system be written as in a textbook."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from textbook import DT, RATE, force, gust, mass, position, problem, push, speed
from toy import cart

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.mpc.model import Model

STATE = ca.vertcat(position, speed, force)


@pytest.mark.parametrize("lag", [0.15, 0.02, 0.002])
def test_an_ode_is_integrated_as_scipy_does_however_fast(lag):
    def rates(x, u, sin):
        return [x[1], x[2] - 9 * sin(x[0]), (u - x[2]) / lag]

    model = Model(problem(ode=rates(STATE, push, ca.sin)))
    for *state, command in np.random.default_rng(0).uniform(-2, 2, (5, 4)):
        exact = solve_ivp(lambda _, x, u=command: rates(x, u, np.sin), (0, DT), state, rtol=1e-10)
        np.testing.assert_allclose(model.step(state, [command]), exact.y[:, -1], atol=2e-3)


def test_an_ode_that_is_faster_at_the_start_than_at_the_origin_is_told():
    stiff = problem(ode=[speed, force, push - 500 * position**2 * force])
    controller = api.Controller(stiff, api.MpcSettings(samples=2, horizon=3))
    with pytest.warns(UserWarning, match="operating_point"):
        controller.reset([1.0])
    told = dataclasses.replace(stiff, operating_point=[1, 0, 0, 0])
    assert abs(Model(told).step([1, 0, 1], [0])[2]) < 1e-6


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (position <= 1, [-0.7]),
        (position < 1, [-0.7]),
        (position >= speed, [1.7]),
        (position - 1, [-0.7]),
        (ca.DM([1, np.inf, 2]) >= STATE, [-0.7, 1.0]),
        ([position <= 1, speed - 1], [-0.7, 1.0]),
        (ca.logic_and(position >= -1, position <= 1), [-1.3, -0.7]),
        (position == 1, [-0.7, 0.7]),
        (ca.if_else(speed > 0, position, -position), [0.3]),
    ],
    ids=str,
)
def test_a_constraint_means_what_it_says(written, values):
    once = problem(constraints=[api.Constraint("it", written)])
    for each in (once, dataclasses.replace(once)):
        rows = ca.vertcat(*(row.expression for row in each.constraints))
        assert ca.Function("rows", [STATE], [rows])([0.3, 2, 3]).elements() == pytest.approx(values)


@pytest.mark.parametrize(
    "written",
    [10 * (position <= 1), position != 1, ca.logic_or(position < 0, speed < 0), position**2 >= 0],
    ids=str,
)
def test_a_comparison_that_cannot_be_followed_is_refused(written):
    with pytest.raises(api.InputError, match="constraint wall: "):
        problem(terminal_constraints=[api.Constraint("wall", written)])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"known_dynamics": STATE}, "known_dynamics and ode: give one"),
        ({"ode": None}, "known_dynamics and ode: give one"),
        ({"ode": speed}, r"ode: expected shape \(3, 1\)"),
        ({"ode": [speed, force, -1e5 * force]}, "ode: has a time constant of 1e-05"),
        ({"unknowns": [api.Unknown(mass, 1, 1)]}, "ode: uses gust"),
        ({"unknowns": []}, "gp, gp_input, residual_map: missing"),
        ({"gp_input": speed}, "gp, residual_map: missing"),
        ({"unknowns": [mass, gust]}, "unknowns: expected a list of Unknown"),
        ({"unknowns": [api.Unknown(speed, 0, 1)]}, "unknowns: speed needs a symbol"),
        ({"unknowns": 2 * [api.Unknown(mass, 0, 1)]}, "unknowns: mass needs a symbol"),
        ({"hidden": ["speed"]}, "hidden: expected symbols of the state"),
        ({"hidden": STATE}, "hidden: at least one"),
        ({"angles": [push]}, "angles: expected symbols of the state"),
        ({"sensor_noise": [1, 2, 3]}, r"sensor_noise: expected shape \(1\)"),
        ({"sensor_noise": -1}, "sensor_noise: must not be negative"),
        ({"input_rate": [0]}, "input_rate: must be above 0"),
        ({"input_rate": [np.nan]}, "input_rate: holds a value"),
    ],
)
def test_a_wrong_field_is_named(changes, words):
    with pytest.raises(api.InputError, match=words):
        problem(**changes)


@pytest.mark.parametrize(
    "arguments",
    [
        ("mass", 1, 1),
        (2 * mass, 1, 1),
        (mass, np.nan, 1),
        (mass, 1, -1),
        (mass, 1, 1, -1),
        (mass, [1, 2], 1),
    ],
)
def test_a_wrong_unknown_is_refused(arguments):
    with pytest.raises(api.InputError, match=r"(?i)unknown"):
        api.Unknown(*arguments)


def test_a_column_of_unknowns_is_one_for_each():
    both = problem(unknowns=[api.Unknown(ca.vertcat(mass, gust), [1, 0], 0.2)])
    learned = api.Controller(both, api.MpcSettings(samples=2, horizon=3)).learned()
    assert learned == {"mass": (1, pytest.approx(0.2)), "gust": (0, pytest.approx(0.2))}


@pytest.mark.parametrize(
    "feedback", [{}, {"feedback_riccati": True}, {"feedback_gain": (-3, -1, 0)}]
)
def test_the_rate_holds_in_the_plan_and_in_every_command(feedback):
    far = problem(parameter_values=[-3.0], terminal_input=8)
    controller = api.Controller(far, api.MpcSettings(samples=5, horizon=8, **feedback))
    controller.reset(state := np.zeros(3), applied=[1.0])
    inputs, ok_count = [1.0], 0
    for _ in range(10):
        command = controller.feedback(state[:1])
        assert controller.plan.states.shape == (5, 9, 3)
        if command.outcome == "ok":
            ok_count += 1
            assert np.abs(np.diff(controller.plan.inputs, axis=1)).max() < 1.001 * RATE * DT
        else:  # feedback can spread the samples' second inputs by more than 2 × RATE × DT
            assert feedback and "push rate" in command.reason
        inputs.append(command.input[0])
        state = controller.model.step(state, command.input)
    assert ok_count >= 8
    inputs += [controller.skip("late").input[0] for _ in range(20)]
    assert inputs[1] == pytest.approx(1 - RATE * DT) and inputs[-1] == 8
    assert np.abs(np.diff(inputs)).max() <= RATE * DT + 1e-12


def test_a_state_of_the_wrong_size_is_refused():
    controller = api.Controller(problem(), api.MpcSettings(samples=2, horizon=3))
    with pytest.raises(api.InputError, match=r"state: expected shape \(1\), got \(3,\)"):
        controller.feedback(np.zeros(3))


def test_without_anything_new_the_samples_carry_no_noise():
    """As in the paper: the position's first step is known, so all samples share it."""
    plan = api.Controller(cart(), api.MpcSettings(samples=5, horizon=4)).solve([0.3, 0.5])
    assert np.ptp(plan.states[:, 1, 0]) == 0
    noisy = api.Controller(cart(sensor_noise=0.01), api.MpcSettings(samples=50, horizon=4))
    assert noisy.solve([0.3, 0.5]).states[:, 1, 0].std() == pytest.approx(0.01, rel=0.15)
