"""`Driver.stop` for a system that is no vehicle, and the limits on times for a slow one."""

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.settings.loading import make_settings, updated

HORIZON, TERMINAL_POWER = 6, 0.45


def build_scenario(dt, **values):
    """A heated room with a slow, hidden wall temperature."""
    air, wall, power, loss = map(ca.SX.sym, ("air", "wall", "power", "loss"))
    problem = api.Problem(
        state=ca.vertcat(air, wall),
        input=power,
        dt=dt,
        known_dynamics=ca.vertcat(
            air + 4 * power - loss * air + 0.1 * (wall - air), wall + 0.02 * (air - wall)
        ),
        unknowns=[api.Unknown(loss, 0.1, 0.002)],
        hidden=[wall],
        sensor_noise=[0.01],
        stage_cost=(air - 21) ** 2 + 10 * power**2,
        input_lower=[0.0],
        input_upper=[1.0],
        terminal_input=TERMINAL_POWER,
    )
    settings = make_settings({"scenario": "room:build", "horizon": HORIZON, **values})
    return Scenario(settings, api.System(problem, [15.0, 15.0]))


def start_driver():
    driver = build_scenario(1.0).make_driver()
    driver.reset([15.0, 15.0])
    assert driver.feedback([15.0]).outcome is api.Outcome.OK
    return driver


def test_stop_continues_the_plan_and_then_applies_the_terminal_input():
    driver = start_driver()
    expected = [*driver.plan.inputs[0, 1:, 0], TERMINAL_POWER, TERMINAL_POWER]
    commands = [driver.stop("no state") for _ in expected]
    assert {command.outcome for command in commands} == {api.Outcome.STOPPING}
    np.testing.assert_allclose([command.input[0] for command in commands], expected)


def test_the_last_command_is_the_terminal_input():
    assert start_driver().stop("shutting down", last=True).input[0] == TERMINAL_POWER


def test_hidden_states_continue_from_their_prediction_after_stop():
    driver = start_driver()
    expected = driver.plan.states[:, 3].mean(axis=0)
    for _ in range(3):
        driver.stop("no state")
    driver.reset([expected[0]], 4.0)
    assert driver.controller.estimated[1] == pytest.approx(expected[1], abs=0.01)


def test_limits_and_defaults_of_times_scale_with_the_step():
    times = {
        "delay": 1200.0,
        "plant.delay": 1200.0,
        "state_timeout": 3000.0,
        "command_timeout": 900.0,
    }
    scenario = build_scenario(600.0, steps=40, **times)
    assert api.simulate(scenario).states[-10:, 0] == pytest.approx(20.5, abs=0.5)
    defaults = build_scenario(600.0).settings
    assert defaults.get_state_timeout(600.0) == defaults.get_command_timeout(600.0) == 1500.0
    for key, value in times.items():
        with pytest.raises(api.InputError, match=f"{key}: expected at most"):
            build_scenario(1.0, **{key: value})
        with pytest.raises(api.InputError, match=f"{key}: expected at most"):
            api.load_settings("track", {key: value})
    with pytest.raises(api.InputError, match="state_timeout: expected at most 30000"):
        scenario.make_driver().retune(updated(scenario.settings, {"state_timeout": 1e6}))
