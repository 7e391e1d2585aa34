"""The paper's car in closed loop."""

import numpy as np
import pytest

from sampling_gpmpc_ros.analysis.simulation import simulate
from sampling_gpmpc_ros.examples.overtake.blocks import closed_stretches
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings

PARKED = ((10, 1), (26, 5), (42, 1), (58, 5))


def run_of(scenario, **changes):
    return simulate(make_scenario(load_settings(scenario, changes)))


def assert_within_the_papers_constraints(run):
    x, y, yaw, speed = np.vstack([run.states, run.final_state]).T
    for centre in PARKED:
        assert ((x - centre[0]) ** 2 / 9 + (y - centre[1]) ** 2 >= 5.67).all()
    for values, lower, upper in ((x, -2.14, 70), (y, 0, 6), (yaw, -1.14, 1.14), (speed, -1, 15)):
        assert lower <= values.min() <= values.max() <= upper
    assert (np.abs(run.inputs) <= [0.6, 2.0]).all()
    assert not run.violations


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 0},
        {"seed": 1},
        {"sqp_iterations": 2},
        {"sampler": "pathwise"},
        {"sampler": "pathwise", "samples": 200},
        {"backend": "torch", "samples": 8},
        {"delay": 0.12, "plant.delay": 0.12},
    ],
)
def test_overtakes_smoothly_and_within_the_constraints(changes):
    run = run_of("overtake", **changes)
    assert_within_the_papers_constraints(run)
    assert len(run.times) == 130
    assert run.final_state[0] > (55 if "delay" in changes else 57)
    assert np.abs(np.diff(run.inputs[:, 0])).mean() <= 0.05


def test_one_seed_gives_one_trajectory():
    first, again, other = (run_of("overtake", seed=seed, steps=40).states for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_plant_is_the_papers_bicycle():
    plant = make_scenario(load_settings("overtake", {"initial_state": [1, 2, 0.3, 8]})).make_plant()
    plant.step(np.array([0.2, 1.0]))
    slip = np.arctan(1.738 / (1.105 + 1.738) * np.tan(0.2))
    rates = [8 * np.cos(0.3 + slip), 8 * np.sin(0.3 + slip), 8 * np.sin(slip) / 1.738, 1.0]
    np.testing.assert_allclose(plant.state, [1, 2, 0.3, 8] + 0.06 * np.array(rates))


@pytest.mark.parametrize("changes", [{}, {"sampler": "pathwise"}, {"true_system": 132}])
def test_overtake_stop_comes_to_rest_at_the_goal(changes):
    run = run_of("overtake_stop", steps=250, **changes)
    assert_within_the_papers_constraints(run)
    assert run.finished
    assert 68.5 <= run.final_state[0] <= 70
    assert abs(run.final_state[3]) < 0.05


@pytest.mark.parametrize(
    ("block", "begins"),
    [
        ([12, 3, 1, 10, 0], 11.0),
        ([66, 3, 1, 10, 0], 65.0),
        ([40, 3, 1, 10, 0.6], 36.8),
        ([38, 1, 7, 2.4, 0, 42, 5, 7, 2.4, 0], 31.0),
    ],
)
def test_stops_short_of_a_block_and_says_why(block, begins):
    run = run_of("overtake_stop", obstacles=block, sampler="pathwise", steps=230)
    assert not run.violations
    assert begins - 2.5 < run.final_state[0] < begins
    assert abs(run.final_state[3]) < 0.05
    assert (run.finished, run.outcomes[-1]) == (False, "blocked")
    assert "the road is blocked" in run.reason


def test_drives_on_when_the_block_is_gone():
    changes = {"obstacles": [], "sampler": "pathwise", "steps": 100}
    scenario = make_scenario(load_settings("overtake_stop", changes))
    driver, plant = scenario.make_driver(), scenario.make_plant()
    driver.set_obstacles(Obstacles.standing([8, 3, 1, 10, 0]))
    assert simulate(scenario, driver, plant).outcomes[-1] == "blocked"
    driver.set_obstacles(Obstacles.standing())
    assert simulate(scenario, driver, plant).final_state[0] > 20


def test_only_a_gap_that_is_too_narrow_closes_the_road():
    def gate(gap):
        return np.array([[30, y, 1, 3 - gap / 2, 0] for y in (0, 6)])

    assert len(closed_stretches(gate(0.4), 0.1))
    assert not len(closed_stretches(gate(0.8), 0.1))


@pytest.mark.parametrize(
    "changes",
    [
        {"initial_state": [10, 1, 0, 0]},
        {"initial_state": [26, 5, 0, 3], "sampler": "pathwise"},
        {"obstacles": [0, 1.95, 2, 1, 0], "sampler": "pathwise"},
    ],
)
def test_leaves_an_obstacle_that_it_starts_in_and_reaches_the_goal(changes):
    run = run_of("overtake_stop", **changes)
    assert (np.abs(run.inputs) <= [0.6, 2.0]).all()
    assert run.outcomes[0] == "relaxed"
    assert set(run.outcomes[50:]) == {"ok", "arrived"}
    assert [name for name, margin in run.margins.items() if margin < 0] == ["obstacle"]
    assert run.finished


def test_does_not_drive_on_through_a_block_that_it_starts_in():
    changes = {"initial_state": [20, 2, 0, 0], "obstacles": [21, 3, 3, 10, 0], "steps": 60}
    assert run_of("overtake_stop", sampler="pathwise", **changes).states[:, 0].max() < 20.1


def test_the_pendulums_iterations_converge_where_full_steps_would_cycle():
    changes = {"sampler": "forward", "sqp_iterations": 30, "feedback_lqr": True, "seed": 1}
    controller = make_scenario(load_settings("pendulum", changes)).make_driver().controller
    assert controller.solve(np.zeros(2)).step < 1e-3


def test_the_pendulum_swings_up_within_its_bounds():
    run = run_of("pendulum")
    assert run.succeeded
    assert (np.abs(run.states) <= [2.14, 2.5]).all()
    assert run.states[:, 0].max() > 1.9
