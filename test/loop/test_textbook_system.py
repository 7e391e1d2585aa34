"""A system with unknowns, hidden states and a reference, in closed loop and in its model file."""

import dataclasses
import json

import numpy as np
import pytest
import textbook
from learning_drives import gpmpc
from textbook import DT, MASS, RATE, SWING, TIMES, WALL, settings
from toy import cart

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.scenario import Scenario


@pytest.mark.parametrize("changes", [{}, {"delay": 0.08, "plant.delay": 0.08}], ids=str)
def test_it_follows_its_reference_keeps_the_wall_and_learns_its_mass(changes):
    run = api.simulate(api.make_scenario(settings(**changes)))
    wanted = np.sin(1.5 * run.times)
    assert run.succeeded and run.states[:, 0].max() > WALL - 0.1
    assert run.measured.shape == (160, 1)
    assert np.abs(run.states[:, 0] - wanted)[40:][wanted[40:] < 0].max() < 0.05
    assert np.abs(np.diff(run.inputs[:, 0])).max() <= RATE * DT + 1e-12
    _, mean, std = run.learned["mass"][-1]
    assert abs(mean - MASS) < 3 * std < 0.15
    assert run.outcomes.count("ok") > 150


def test_without_learn_the_hidden_states_are_still_found_and_the_unknowns_stay():
    run = api.simulate(api.make_scenario(settings(learn=False, steps=80)))
    assert run.succeeded and abs(run.final_state[0] - np.sin(1.5 * 80 * DT)) < 0.15
    np.testing.assert_allclose(run.learned["mass"][-1, 1:], [1.0, 0.2])
    np.testing.assert_allclose(run.learned["gust"][-1, 1:], [0.0, 0.3])


def test_the_commands_take_it(tmp_path, capsys):
    short = ("textbook:cart", "--set", "steps=20", "--set", "learn=true", "--out", tmp_path)
    assert gpmpc("simulate", *short) == 0
    assert (tmp_path / "trajectory.csv").read_text().startswith("t,position,push,")
    assert set(json.loads((tmp_path / "summary.json").read_text())["learned"]) == {"mass", "gust"}
    assert gpmpc("verify", *short, "--runs", 1, "--jobs", 1) == 0
    assert gpmpc("reach", *short) == 2 and "reach varies the GP" in capsys.readouterr().err


def test_a_reference_is_interpolated_and_held_and_a_bad_one_changes_nothing():
    driver = api.Driver(settings(delay=0.1))
    driver.set_reference([10.3, 10.5], [[0.2], [0.6]])
    for times, values, words in (
        ([], np.zeros((0, 1)), "has no points"),
        ([1, 1], [[0], [1]], "must increase"),
        ([1, 2], [0, 1], r"expected shape \(2, 1\)"),
        ([1, 2], [[0], [np.inf]], "not finite"),
    ):
        with pytest.raises(api.InputError, match=f"reference: .*{words}"):
            driver.set_reference(times, values)
    driver.feedback([0.0], 10.0)
    np.testing.assert_allclose(
        driver.controller.parameters[3:10, 0], np.array([2, 2, 3, 4, 5, 6, 6]) / 10
    )
    for scenario, words in (("pendulum", "has no parameters"), ("overtake", "follows none")):
        with pytest.raises(api.InputError, match=words):
            api.Driver(api.load_settings(scenario)).set_reference(TIMES, SWING)


def test_what_was_learned_of_the_unknowns_is_kept(tmp_path):
    path = str(tmp_path / "cart.model")
    run = api.simulate(api.make_scenario(settings(learned_model=path, steps=60)))
    again = api.Driver(settings(model=path)).learned()
    assert again["mass"] == pytest.approx(run.learned["mass"][-1, 1:]) and again["gust"] == (0, 0.3)
    renamed = [api.Unknown(textbook.mass, 1.0, 0.2, lasts=9), api.Unknown(textbook.gust, 0, 1)]
    with pytest.raises(api.InputError, match=r"fitted for unknowns mass \(here gust\)"):
        api.load_model(textbook.problem(unknowns=renamed), path)


def test_a_saved_model_keeps_how_its_unknowns_and_its_gp_go_together(tmp_path):
    plain = cart()
    with_gust = plain.known_dynamics + np.array([0, 0.1]) * textbook.gust
    problem = dataclasses.replace(
        plain, known_dynamics=with_gust, unknowns=[api.Unknown(textbook.gust, 0, 1)]
    )
    learning = api.MpcSettings(samples=5, horizon=8, learn=True)
    first, state = api.Controller(problem, learning), np.zeros(2)
    for _ in range(20):
        state = first.model.step(state, first.feedback(state).input)
    api.save_model(first.problem, tmp_path / "m")
    second = api.Controller(api.load_model(problem, tmp_path / "m"), learning)
    old, new = (each.learner.known for each in (first, second))
    rows = np.r_[0, old.outputs[0]]
    assert np.abs(old.belief.covariance[0, rows[1:]]).max() > 0
    for part in ("mean", "covariance"):
        kept = (getattr(each.belief.marginal(rows), part) for each in (old, new))
        np.testing.assert_allclose(*kept, atol=1e-9)


def test_a_plant_has_the_noise_and_the_gusts_that_are_set():
    values = {"plant.noise": [0.1, 0.0], "plant.gusts": [0.0, 2.0], "plant.gust_time": 0.5}
    problem = cart(known_dynamics=[0, 0])
    system = api.System(problem, np.zeros(2), lambda z: [0.0])
    plant, seen = Scenario(settings(**values), system).make_plant(), []
    for _ in range(5000):
        plant.step(np.zeros(1))
        seen.append(plant.measure() / [1, problem.dt])
    np.testing.assert_allclose(np.std(seen, axis=0), [0.1, 2.0], rtol=0.1)
    kept = [np.corrcoef(each[1:], each[:-1])[0, 1] for each in np.transpose(seen)]
    np.testing.assert_allclose(kept, [0, np.exp(-problem.dt / 0.5)], atol=0.04)
    with pytest.raises(api.InputError, match=r"plant\.noise: expected one number, or 2"):
        Scenario(settings(**{"plant.noise": [1, 2, 3]}), system).make_plant()


def test_a_true_system_has_unknowns_of_its_own():
    masses = [api.make_scenario(settings(true_system=k)).true_numbers()[0] for k in range(1, 60)]
    assert (
        np.std(masses) == pytest.approx(0.2, rel=0.25)
        and np.abs(np.subtract(masses, 1)).max() <= 0.5
    )
    with pytest.raises(api.InputError, match="true_unknowns: 'weight' is not one"):
        Scenario(
            settings(), dataclasses.replace(textbook.cart(), true_unknowns={"weight": 1})
        ).make_plant()
