"""A robot's manoeuvres, on wheels that are not its model."""

import math

import numpy as np
import pytest
from robot_driving import CONFIG, Errand, Wheels, poses, row

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.outlook import Motion
from sampling_gpmpc_ros.navigation.locating import _advanced
from sampling_gpmpc_ros.vehicles.differential.body import RobotBody

LANE = [*row(-1 + 0.32j, 2 + 0.32j), *row(-1 - 0.32j, 2 - 0.32j), *row(0.5 - 0.3j, 0.5 + 0.3j)]
"""A dead end, in which the Jackal cannot turn."""


@pytest.mark.parametrize(
    ("path", "config"),
    [
        (poses(0, -2 + 0.2j, yaw=1), "jackal"),
        (poses(0, 0.15j, yaw=-1), "jackal"),
        (np.array([[0, 0, 2.0]]), "jackal"),
        (poses(0, -0.3 + 0.1j), "turtlebot"),
    ],
)
def test_it_turns_on_the_spot_and_ends_on_the_goal_s_heading(path, config):
    errand = Errand(path, config=config).finish()
    turning = np.abs(errand.inputs[:, 1]) > 0.5
    assert errand.arrived and (np.abs(errand.inputs[turning, 0]) < 1e-6).sum() > 10
    assert errand.inputs[:, 0].min() >= 0


@pytest.mark.parametrize("reverse", [0.0, 0.3])
def test_at_a_cusp_it_reverses_if_it_may_and_else_turns_round(reverse):
    errand = Errand(poses(0, 1.5, 0.8 + 0.05j), max_reverse_speed=reverse).finish()
    _, _, yaw, speed = np.transpose(errand.states)
    assert errand.arrived and np.max(errand.states, axis=0)[0] > 1.4
    assert (speed.min() < -0.2, np.abs(yaw).max() > 2.5) == (reverse > 0, reverse == 0)


def test_it_backs_out_of_a_lane_before_it_turns_or_else_waits():
    path = poses(0, -2 - 0.1j, yaw=math.pi)
    backing = Errand(path, posts=LANE).finish()
    waiting = Errand(path, posts=LANE, max_reverse_speed=0).finish()
    assert backing.arrived and min(backing.gap, waiting.gap) > 0.02
    assert waiting.status.startswith("blocked") and abs(waiting.wheels.yaw) < 0.2


def test_a_new_goal_behind_it_turns_it_round_at_speed():
    errand = Errand(poses(0, 6)).run(1.5)
    errand.follow(poses(errand.wheels.place, errand.wheels.place - 1.5 + 0.3j))
    assert errand.finish().arrived


@pytest.mark.parametrize("pivot", [-0.1, 0.06, 0.12])
def test_one_that_drifts_as_it_turns_turns_round_in_a_bay(pivot):
    wheels = Wheels(delay=0.15, lag=0.2)
    wheels.pivot = pivot
    bay = [*row(1.6 + 1.48j, 3.0 + 1.48j), *row(1.6 + 0.52j, 3.0 + 0.52j), *row(3 + 0.5j, 3 + 1.5j)]
    errand = Errand(poses(0, 0.8, 0.8 + 1j, 2.5 + 1j), wheels, bay).finish()
    errand.follow(poses(wheels.place, 1j, yaw=np.pi))
    assert errand.finish().status.startswith("arrived") and errand.gap > 0.01
    assert errand.miss[0] < 0.12 and errand.miss[1] < 0.08


def test_a_turn_that_shaping_has_left_little_of_is_done():
    line = Line(
        np.array([0, 0, 0, 0.1]), np.array([0, 0, 0.02, 0.02]), np.eye(4)[3], np.full(4, 0.1)
    )
    body = RobotBody(api.load_settings(CONFIG / "jackal.yaml"))
    standing = Motion(0j, 0.0, 0.0, 0, True, 0.0)
    assert _advanced(line, 0, standing, body) == 2
    assert _advanced(line._replace(yaw=200 * line.yaw), 0, standing, body) == 0


def test_a_goal_too_near_a_wall_is_reached_within_the_tolerance():
    errand = Errand(poses(0, 1.5, yaw=1), posts=row(1.75 - 1j, 1.75 + 1j)).finish()
    assert errand.status.startswith("arrived") and errand.gap > 0.015
    assert errand.miss[0] < 0.25 and errand.miss[1] < 0.08


def test_it_learns_its_gains_lag_delay_and_bias():
    wheels = Wheels(delay=0.15, lag=0.25, skid=1.5, uneven=0.03)
    errand = Errand(poses(0, 3, 3 + 2j, 6 + 2j, 6, yaw=2), wheels).finish()
    true = {"delay": 0.15, "speed_gain": 1, "yaw_gain": 1 / 1.5, "speed_lag": 0.25, "bias": 0.1}
    for name, value in true.items():
        mean, deviation = errand.driver.learned()[name]
        assert abs(mean - value) < 2.5 * deviation + 0.02 and deviation < 0.06, name
    assert errand.arrived


@pytest.mark.long(quick=3)
@pytest.mark.parametrize("seed", range(5))
def test_any_robot_crosses_any_posts_without_touching_one(seed):
    draw = np.random.default_rng(seed).uniform
    wheels = Wheels((0, 0, draw(-3, 3)), *draw([0, 0.03, 1, -0.02, 0], [0.2, 0.3, 1.6, 0.02, 0.02]))
    posts = draw(1, 3, 6) + 1j * draw(-1, 1, 6)
    values = (
        {"robot_radius": 0.25} if seed % 2 else {"body_offset": 0.05, "risk": 0.02 * (seed == 2)}
    )
    errand = Errand(poses(0, 4, yaw=draw(-3, 3)), wheels, posts, noise=0.002, **values).finish()
    assert errand.arrived and errand.gap > 0


def test_a_state_may_have_the_yaw_rate_but_no_other_size():
    driver = api.Driver(api.load_settings("track", {"motion_model": "differential", "samples": 3}))
    driver.set_path(poses(0, 2))
    assert driver.feedback(np.zeros(5)).speed > 0
    with pytest.raises(api.InputError, match="state"):
        driver.feedback(np.zeros(3))
    assert driver.stop("done", last=True).input.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("track", {"max_yaw_rate": 2}, "motion_model"),
        ("park", {"motion_model": "differential"}, "use track"),
        ("clutter", {"plant.model": "drift"}, "is a car"),
        ("clutter", {"robot_radius": 0.001}, "robot_radius"),
    ],
)
def test_settings_of_the_other_kind_are_refused(name, values, words):
    with pytest.raises(api.InputError, match=words):
        api.load_settings(name, values)


def test_scenario_clutter():
    run = api.simulate(api.make_scenario(api.load_settings("clutter", {"samples": 8})))
    assert run.succeeded and run.margins["obstacle"] > 0.03
