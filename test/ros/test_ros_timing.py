"""The cadence of control steps, for states at any rate."""

import numpy as np
import pytest

from sampling_gpmpc_ros.ros.controller.timing import Cadence

PERIOD = 0.06


def steps_for(arrivals):
    """(time, whether a state started it) of each step."""
    cadence, steps = Cadence(PERIOD), []
    for arrival in arrivals:
        while steps and (deadline := cadence.deadline) < arrival:
            steps.append((deadline, False))
            cadence.stepped(deadline)
        if cadence.state_arrived(arrival):
            steps.append((arrival, True))
            cadence.stepped(arrival)
    return np.array(steps).T


@pytest.mark.parametrize("rate", [5, 10, 15, 20, 30, 50, 100, 500])
def test_one_step_a_period_at_any_rate(rate):
    jitter = np.random.default_rng(rate).uniform(0, min(0.003, 0.5 / rate), 60 * rate)
    times, _ = steps_for(np.arange(60 * rate) / rate + jitter)
    assert np.diff(times).mean() == pytest.approx(PERIOD, rel=0.005)
    assert 0.4 * PERIOD < np.diff(times[20:]).min() <= np.diff(times).max() < 1.6 * PERIOD


@pytest.mark.parametrize("drift", [0.99, 1.0, 1.01])
def test_states_at_the_control_rate_each_start_a_step_though_the_clocks_drift(drift):
    arrivals = drift * PERIOD * np.arange(2000) + np.random.default_rng(0).uniform(0, 0.005, 2000)
    times, _ = steps_for(arrivals)
    np.testing.assert_array_equal(times, arrivals)


def test_steps_find_the_states_again_after_a_shift_in_phase():
    arrivals = PERIOD * (np.arange(200) + 0.6 * (np.arange(200) > 50))
    _, by_state = steps_for(arrivals)
    assert by_state[-100:].all()
