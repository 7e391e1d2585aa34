"""No fallback drops a system that needs a nonzero input, and a violated state is never `ok`."""

import dataclasses

import casadi as ca
import daqp
import numpy as np
import pytest
from hovering import (
    CEILING,
    DT,
    FLOOR,
    GRAVITY,
    HOVER_STATE,
    MAX_THRUST,
    make_controller,
    make_drone,
    simulate_flight,
    step_drone,
)

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.mpc.rest_input import compute_rest_input

HORIZON = 16


def break_solver(monkeypatch):
    monkeypatch.setattr(daqp, "solve", lambda *_, **__: (None, 0.0, -4, {"iterations": 1}))


def get_outcomes(commands):
    return [command.outcome.value for command in commands]


@pytest.mark.parametrize("seed", range(8))
def test_the_rest_input_is_the_equilibrium_input_in_any_units(seed):
    random = np.random.default_rng(seed)
    a, b = np.eye(4) + 0.05 * random.normal(size=(4, 4)), random.normal(size=(4, 2))
    state, expected = random.normal(size=4), random.uniform(0.3, 1.7, 2)
    state_units, input_units = 10 ** random.uniform(-2, 4, 4), 10 ** random.uniform(-4, 4, 2)

    def step(x, u):
        offset = a @ (x / state_units - state) + b @ ((u / input_units) ** 2 - expected**2)
        return state_units * (state + offset)

    bounds = (np.zeros(2), 2 * input_units)
    for brake in (False, True):
        found = compute_rest_input(step, state_units * state, np.zeros(2), bounds, 10, brake)
        np.testing.assert_allclose(found / input_units, expected, atol=1e-4)


def test_the_rest_input_keeps_its_bounds_and_leaves_an_ineffective_input_unchanged():
    def step(x, u):
        return x + u[0] - 5.0

    bounds = (np.array([0.0, -1.0, 2.0]), np.array([3.0, 1.0, 2.0]))
    found = compute_rest_input(step, np.zeros(1), np.array([1.0, 0.4, 2.0]), bounds, 5, True)
    np.testing.assert_allclose(found, [3.0, 0.4, 2.0])


def test_a_failed_first_qp_keeps_the_applied_input_and_then_the_rest_input(monkeypatch):
    controller, applied = make_controller(), GRAVITY + 0.02
    controller.reset(HOVER_STATE, [applied])
    break_solver(monkeypatch)
    commands, states = simulate_flight(controller, HOVER_STATE, 80)
    assert get_outcomes(commands) == ["fallback_plan"] * HORIZON + ["terminal_input"] * 64
    assert {command.input[0] for command in commands[:HORIZON]} == {applied}
    assert states[:, 0].min() > FLOOR and states[:, 0].max() < CEILING
    assert abs(states[-1, 1]) < 1e-3


@pytest.mark.parametrize("applied", [None, [0.0], [np.nan], [MAX_THRUST]])
def test_a_failed_first_qp_hovers_if_the_applied_input_is_unknown_or_unsafe(monkeypatch, applied):
    controller = make_controller()
    controller.reset(HOVER_STATE, applied)
    break_solver(monkeypatch)
    (command,), _ = simulate_flight(controller, HOVER_STATE, 1)
    assert (command.outcome, command.input[0]) == ("terminal_input", pytest.approx(GRAVITY))


@pytest.mark.parametrize("solved_steps", [0, 3])
def test_steps_without_a_state_continue_the_plan_and_then_hover(solved_steps):
    controller, state = make_controller(make_drone(target=2.1)), np.array([1.9, 0.2])
    controller.reset(state)
    if solved_steps:
        state = simulate_flight(controller, state, solved_steps)[1][-1]
    commands = []
    for _ in range(120):
        commands.append(controller.skip("no state"))
        state = step_drone(state, commands[-1].input[0])
        assert FLOOR < state[0] < CEILING
    assert get_outcomes(commands).count("fallback_plan") == (HORIZON - 1 if solved_steps else 0)
    assert commands[-1].input[0] == pytest.approx(GRAVITY, abs=1e-3)
    assert abs(state[1]) < 0.02


def test_a_terminal_input_that_is_not_finite_gives_way_to_the_rest_input():
    drone = make_drone()
    controller = make_controller(
        dataclasses.replace(drone, terminal_input=ca.sqrt(-drone.state[0]))
    )
    controller.reset(HOVER_STATE)
    assert controller.terminal_input(HOVER_STATE) == pytest.approx(GRAVITY)
    assert controller.skip("no state").input == pytest.approx(GRAVITY)


def test_an_input_that_is_not_finite_is_replaced_by_the_last_command():
    controller = make_controller()
    (command,), _ = simulate_flight(controller, HOVER_STATE, 1)
    assert controller.reachable(np.array([np.nan])) == command.input
    assert controller.terminal_input(np.full(2, np.nan)) == command.input


def test_the_first_guess_does_not_fall_out_of_the_models_domain():
    drone = make_drone()
    clearance = api.Constraint("clearance", ca.sqrt(drone.state[0] - 1.0) >= 0.5)
    controller = make_controller(dataclasses.replace(drone, constraints=[clearance]))
    command = controller.feedback(HOVER_STATE)
    assert (command.outcome, command.input[0]) == ("ok", pytest.approx(GRAVITY, abs=0.1))


@pytest.mark.parametrize("seed", range(3))
def test_the_first_qp_has_feedback_for_samples_that_diverge_in_open_loop(seed):
    """The mean is stable, but the GP's slope makes some samples grow 100-fold over the horizon."""
    speed, force = ca.SX.sym("speed"), ca.SX.sym("force")
    prior, empty = api.Hyperparameters([[0.5]], [0.1**2], [1e-6]), np.zeros((0, 1))
    problem = api.Problem(
        state=speed,
        input=force,
        dt=DT,
        known_dynamics=0.9 * speed + force,
        residual_map=[1.0],
        gp_input=speed,
        gp=api.GaussianProcess(empty, empty, prior, domain=([-2], [2])),
        stage_cost=speed**2 + 0.1 * force**2,
        input_lower=[-2],
        input_upper=[2],
    )
    controller = make_controller(problem, horizon=40, samples=30, sampler="pathwise", seed=seed)
    assert np.abs(controller.solve([0.0]).states).max() < 2  # the domain


@pytest.mark.parametrize("seed", range(3))
def test_an_old_plan_is_followed_only_if_it_holds_from_the_present_state(monkeypatch, seed):
    """The expected result comes from the exact dynamics under the plan's saturated policy."""
    random, checked = np.random.default_rng(seed), set()
    controller = make_controller(make_drone(bias_std=1e-6))
    for _ in range(12):
        controller.reset(HOVER_STATE, [GRAVITY])
        simulate_flight(controller, HOVER_STATE, 1)
        gains, state = controller.gains, HOVER_STATE + random.uniform(-1, 1, 2) * [0.2, 1.8]
        predicted, excess = state, -np.inf
        for gain in gains[1:-1, 0]:
            thrust = np.clip(GRAVITY + gain @ (predicted - HOVER_STATE), 0, MAX_THRUST)
            predicted = step_drone(predicted, thrust)
            excess = max(excess, FLOOR - predicted[0], predicted[0] - CEILING)
        with monkeypatch.context() as patch:
            break_solver(patch)
            outcome = controller.feedback(state).outcome
        if abs(excess) > 1e-3:
            assert outcome == ("fallback_plan" if excess < 0 else "terminal_input")
            checked.add(outcome)
    assert len(checked) == 2


def make_integrator(**changes):
    level, flow, leak = map(ca.SX.sym, ("level", "flow", "leak"))
    fields = {
        "state": level,
        "input": flow,
        "dt": 0.1,
        "known_dynamics": level + flow + leak,
        "unknowns": [api.Unknown(leak, 0.0, 0.001)],
        "stage_cost": (level - 4) ** 2 + 0.01 * flow**2,
        "input_lower": [-5],
        "input_upper": [5],
        "constraints": [api.Constraint("overflow", level <= 3)],
    }
    return api.Problem(**(fields | changes))


@pytest.mark.parametrize("own_scale", [False, True])
def test_a_state_outside_a_constraint_is_relaxed_and_gets_the_plans_input(own_scale):
    controller = api.Controller(make_integrator(own_scale=own_scale), api.MpcSettings(margin=0.1))
    for level in (2.0, 3.02, 2.95, 3.5, 3.0):
        command = controller.feedback([level])
        assert command.outcome == ("relaxed" if level > 3 else "ok")
        assert level + command.input[0] == pytest.approx(2.9, abs=0.02)
        assert (f"overflow by {level - 3:.3g}" in command.reason) == (level > 3)


def make_integrator_system():
    return api.System(make_integrator(), [2.0])


def test_a_measured_violation_counts_although_the_delayed_state_is_inside():
    scenario = f"{__name__}:make_integrator_system"
    driver = api.Driver(api.load_settings(scenario, {"delay": 0.1, "margin": 0.1}))
    driver.reset([3.2], 0.0, [-0.5])
    command = driver.feedback([3.2], 0.0)
    assert driver.plan.states[0, 0, 0] == pytest.approx(2.7)
    assert command.outcome == "relaxed" and "overflow by 0.2" in command.reason


def test_sensor_noise_across_a_constraint_is_no_violation():
    problem = make_integrator(sensor_noise=[0.1])
    controller = api.Controller(problem, api.MpcSettings(margin=0.05, horizon=5))
    random, level, outcomes = np.random.default_rng(0), 2.0, []
    for _ in range(150):
        measured = level + 0.1 * random.standard_normal()
        command = controller.feedback([measured])
        level += command.input[0]
        outcomes += [command.outcome] if measured > 3 else []
    assert len(outcomes) > 5 and "relaxed" not in outcomes
