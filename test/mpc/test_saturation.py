"""Samples saturate their inputs, and a lower `risk` is never less safe."""

import dataclasses
import re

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
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore:risk. .* takes about")


def simulate_policy(controller, biases, rate=np.inf):
    """Return the exact states (n, H + 1, 2) and inputs (n, H) of drones under the latest plan."""
    _, plan, gains, _ = controller.as_planned()
    reference, previous = controller._latest.reference, np.full(len(biases), GRAVITY)
    states, inputs = [np.tile(plan.states[0, 0, :2], (len(biases), 1))], []
    for point, gain in zip(reference[:-1], gains[:, 0], strict=False):
        errors = np.column_stack((states[-1], previous))[:, : len(gain)] - point[:-1]
        thrust = np.clip(point[-1] + errors @ gain, previous - rate * DT, previous + rate * DT)
        inputs.append(previous := np.clip(thrust, 0, MAX_THRUST))
        states.append(step_drone(states[-1], previous, biases))
    return np.stack(states, axis=1), np.stack(inputs, axis=1)


def compute_exact_risk(controller, bias_std, rate=np.inf):
    biases = bias_std * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    heights = simulate_policy(controller, biases, rate)[0][..., 0]
    return ((heights < FLOOR - 1e-4) | (heights > CEILING + 1e-4)).any(axis=1).mean()


@pytest.mark.parametrize("rate", [np.inf, 30.0])
@pytest.mark.parametrize("risk", [0.0, 0.01])
def test_planned_samples_are_the_exact_saturated_trajectories(risk, rate):
    controller = make_controller(make_drone(0.8, target=0.0, input_rate=rate), risk=risk)
    controller.reset(HOVER_STATE, [GRAVITY])
    assert controller.feedback(HOVER_STATE).outcome == "ok"
    plan = controller.plan
    biases = plan.states[:, 1, 1] / DT - (plan.inputs[:, 0, 0] - GRAVITY)
    states, inputs = simulate_policy(controller, biases, rate)
    np.testing.assert_allclose(plan.states, states, atol=1e-6)
    np.testing.assert_allclose(plan.inputs[..., 0], inputs, atol=1e-5)
    is_saturated = np.isclose(inputs, MAX_THRUST) | np.isclose(inputs, 0)
    is_saturated[:, 1:] |= np.isclose(np.abs(np.diff(inputs)), rate * DT)
    assert (is_saturated.any(axis=0) & ~is_saturated.all(axis=0)).any()
    assert states[..., 0].min() == pytest.approx(FLOOR + 0.01, abs=1e-3)
    if risk:
        assert compute_exact_risk(controller, 0.8, rate) < 2 * risk  # it is below `risk` for 99 %
        assert min(controller.audit() for _ in range(3)) < 3 * risk


def test_saturation_far_from_the_constraints_is_ok_and_no_risk():
    controller = make_controller(make_drone(2.5, constraints=[]), risk=0.01)
    commands, states = simulate_flight(controller, HOVER_STATE, 10)
    assert {command.outcome.value for command in commands} == {"ok"}
    assert controller.plan.inputs.max() == MAX_THRUST and controller.audit() < 0.011
    assert np.abs(states[:, 0] - 2).max() < 0.02


@pytest.mark.parametrize("rate", [np.inf, 25.0])
def test_a_risk_that_cannot_be_met_is_reported_with_the_risk_that_remains(rate):
    """About 0.4 % of these drones fall whatever the plan is."""
    controller = make_controller(make_drone(1.6, input_rate=rate), risk=0.0005, samples=5)
    controller.reset(HOVER_STATE, [GRAVITY])
    commands, states = simulate_flight(controller, HOVER_STATE, 12)
    assert states[:, 0].min() > FLOOR and states[:, 0].max() < CEILING
    assert {command.outcome.value for command in commands} <= {"risky", "relaxed"}
    bound = float(re.search(r"bounds the risk at (\S+), not 0.0005", commands[-1].reason)[1])
    assert bound == pytest.approx(controller.guard.report.audit.bound, rel=0.06)
    if rate == np.inf:
        exact = compute_exact_risk(controller, 1.6)
        assert 0.7 * exact < bound < 2 * exact and exact < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_lowering_the_risk_does_not_raise_the_rate_of_violations(seed):
    """Each plan's exact risk, and closed loops on drones between −2 and +2 standard deviations.

    The lowest risk cannot be met. A plan may use up the risk that was asked, and samples that are
    given up cost at most about as much again as the safest plan has.
    """
    random = np.random.default_rng(seed)
    bias_std, target = random.uniform(1.2, 1.5), (2.0, 1.6, 2.4)[seed]
    least_risk, violation_counts = 1.0, []
    for risk in (0.0, 0.05, 0.005, 0.0005):
        controller = make_controller(make_drone(bias_std, target), risk=risk, margin=0.02)
        violation_counts.append(0)
        for bias in bias_std * np.array([0.0, -2.0, 2.0]):
            controller.reset(HOVER_STATE, [GRAVITY])
            heights = simulate_flight(controller, HOVER_STATE, 14, bias)[1][:, 0]
            violation_counts[-1] += heights.min() < FLOOR or heights.max() > CEILING
            if bias == 0:
                exact = compute_exact_risk(controller, bias_std)
                assert exact <= max(risk or 1.0, 2 * least_risk + 0.005)
                least_risk = min(least_risk, exact)
    assert violation_counts[-1] == violation_counts[-2] == 0


@pytest.mark.parametrize("risk", [0.0, 0.01, 0.0005])
def test_an_unstable_system_stays_up_although_its_tail_samples_fall(risk):
    drone = make_drone(1.1)
    (height, climb), bias = drone.state.elements(), drone.unknowns[0].symbol
    acceleration = drone.input - GRAVITY + bias + 12 * (height - 2)
    problem = dataclasses.replace(drone, ode=[climb, acceleration])
    controller, state = make_controller(problem, risk=risk), np.array([1.95, 0.0])
    for _ in range(25):
        command = controller.feedback(state)
        assert "failed" not in command.reason
        state = controller.model.step(state, command.input)
        assert FLOOR < state[0] < CEILING
