"""`learn` in closed loop, through Controller and through Driver."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from toy import DT, cart, friction

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.plant import Plant
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.settings.plant import PlantSettings

KERNEL = api.Hyperparameters([[1.5, 2.5]], [0.004], [1e-6])
BLANK = api.GaussianProcess(np.zeros((0, 2)), np.zeros((0, 1)), KERNEL, domain=([-2, -2], [2, 2]))
PROBLEM = cart(gp=BLANK, constraints=[], terminal_constraints=[])
MODEL = Model(PROBLEM)
KINDS = [{"sampler": "forward"}, {"sampler": "pathwise"}, {"mean_only": True}]


def controller(problem=PROBLEM, **changes):
    return api.Controller(problem, api.MpcSettings(samples=5, horizon=8, learn=True, **changes))


def driver(**overrides):
    values = {"samples": 5, "horizon": 8, "learn": True, **overrides}
    return Driver(PROBLEM, api.load_settings("pendulum", values))


def run(control, state, steps, residual=friction, sense=lambda step, state: state):
    """The commands, the z that the cart passed through, and its last state."""
    commands, visited = [], []
    for step in range(steps):
        control.prepare()
        commands.append(control.feedback(sense(step, state)))
        visited.append(MODEL.gp_input(state, commands[-1].input))
        state = MODEL.step(state, commands[-1].input, residual)
    return commands, np.array(visited), state


def outcomes(commands):
    return [command.outcome.value for command in commands]


def assert_learned(gp, points, residual=friction, within=0.002):
    assert (np.abs(gp.mean(points) - residual(points)) < 3 * gp.std(points)).all()
    assert np.median(gp.std(points)) < within


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_model_and_the_samples_close_in_on_the_system(kind):
    learning = controller(**kind)
    commands, visited, _ = run(learning, np.zeros(2), 60)
    assert set(outcomes(commands)) == {"ok"}
    assert_learned(learning.problem.gp, visited[:-2])
    plan = learning.plan
    reached = MODEL.step(plan.states[0, 0], plan.inputs[0, 0], friction)
    assert np.abs(plan.states[:, 1] - reached).max() < 0.003


def test_feedback_learns_nothing():
    learning, state, seen = controller(), np.zeros(2), []
    for _ in range(5):
        learning.prepare()
        seen.append(learning.problem.gp.std(state)[0])
        before, state = state, MODEL.step(state, learning.feedback(state).input, friction)
        assert learning.problem.gp.std(before)[0] == seen[-1]
    assert seen[-1] < 0.9 * seen[0]


def test_long_rest_with_a_noisy_sensor_neither_unlearns_nor_teaches_a_slope():
    """The noise of a measured state is in z and, with the other sign, in x⁺ − f(x)."""
    learning, noise = (
        controller(sampler="pathwise"),
        np.random.default_rng(0).normal(0, 0.007, (700, 2)),
    )
    _, visited, state = run(learning, np.zeros(2), 100, sense=lambda k, x: x + noise[k])
    before = learning.problem.gp
    run(learning, state, 600, sense=lambda k, x: x + noise[100 + k])
    after = learning.problem.gp
    assert (after.std(visited) < 1.1 * before.std(visited)).all()
    assert (np.abs(after.mean(visited) - friction(visited)) < 3 * after.std(visited)).all()


@pytest.mark.parametrize("push", [0.03, -0.15])
def test_a_changed_system_is_noticed_widens_the_model_and_is_learned(push):
    learning = controller()
    _, visited, state = run(learning, np.zeros(2), 60)
    before = learning.problem.gp.std(visited[5])

    def changed(z):
        return friction(z) + push

    first, _, state = run(learning, state, 5, changed)
    assert outcomes(first) == ["ok"] * 2 + ["mismatch"] * 3
    assert first[2].reason.startswith("speed moves " + "+-"[push < 0])
    assert learning.problem.gp.std(visited[5]) > 5 * before
    later, visited, _ = run(learning, state, 50, changed)
    assert set(outcomes(later[-30:])) == {"ok"}
    assert_learned(learning.problem.gp, visited[-10:], changed)


def test_a_prior_that_is_too_narrow_grows():
    narrow = api.GaussianProcess(
        BLANK.inputs, BLANK.values, replace(KERNEL, signal_variances=[1e-6]), domain=BLANK.domain
    )
    learning = controller(replace(PROBLEM, gp=narrow))
    commands, visited, _ = run(learning, np.zeros(2), 100, lambda z: friction(z) + 0.05)
    assert "mismatch" in outcomes(commands[:5]) and set(outcomes(commands[-20:])) == {"ok"}
    assert learning.problem.gp.std([-9.0, 0.0]) > 0.005
    assert abs(learning.problem.gp.mean(visited[-1]) - friction(visited[-1]) - 0.05) < 0.002


@pytest.mark.parametrize("size", [0.05, 3.0, 1e200])
def test_wrong_states_teach_nothing_wrong(size):
    learning = controller()

    def sense(step, state):
        return state + size * (step in (30, 40, 41))

    with np.errstate(all="ignore"):
        _, visited, _ = run(learning, np.zeros(2), 50, sense=sense)
    assert_learned(learning.problem.gp, visited[:28])
    assert learning.problem.gp.domain[1][0] < 3


def test_more_noise_than_stated_is_measured():
    learning, noise = controller(), np.random.default_rng(0).normal(0, 0.01, (200, 2))
    commands, visited, _ = run(learning, np.zeros(2), 200, sense=lambda k, x: x + noise[k])
    assert outcomes(commands[30:]).count("mismatch") <= 2
    assert abs(learning.problem.gp.mean(visited[-1]) - friction(visited[-1])) < 0.006


def test_without_learn_a_changed_system_changes_nothing():
    fixed = api.Controller(PROBLEM, api.MpcSettings(samples=5, horizon=8))
    commands, _, _ = run(fixed, np.zeros(2), 10, lambda z: friction(z) + 0.5)
    assert fixed.problem.gp is BLANK and "mismatch" not in outcomes(commands)


@pytest.mark.parametrize("delay", [0.0, 0.25])
def test_a_driver_learns_from_the_inputs_that_acted_and_not_across_gaps(delay):
    driving, visited = driver(delay=delay), []

    def dynamics(state, acting):
        visited.append(MODEL.gp_input(state, acting))
        return MODEL.step(state, acting, friction)

    plant = Plant(dynamics, np.zeros(2), MODEL.idle_input, DT, PlantSettings(delay=delay))
    for step in range(60):
        driving.prepare()
        lost = step in (3, 9, 10)
        command = driving.skip(step * DT) if lost else driving.feedback(plant.measure(), step * DT)
        assert lost or command.outcome.value == "ok"
        plant.step(command.input)
    assert_learned(driving.controller.problem.gp, np.array(visited[:-2]))
    assert driving.learned()["g[0]"][0] == pytest.approx(friction(visited[-1])[0], abs=0.003)


def test_learning_goes_on_from_the_saved_model(tmp_path):
    path = str(tmp_path / "cart.model")
    first = driver(learned_model=path, sqrt_beta=1.0)
    _, outward, _ = run(first, np.zeros(2), 40)
    first.close()
    saved, held = api.load_model(PROBLEM, path).gp, first.controller.problem.gp
    np.testing.assert_allclose(saved.mean(outward), held.mean(outward), atol=1e-7)
    np.testing.assert_allclose(saved.std(outward), held.std(outward), rtol=1e-3)
    assert saved.sqrt_beta == BLANK.sqrt_beta
    second = driver(model=path, learned_model=path)
    _, back, _ = run(second, np.array([6.0, 0.0]), 40)
    second.close()
    assert saved.std(back).max() > 0.01
    for points in (outward, back):
        # 5 % of the prior's deviation. Two short runs give about 3 %, depending on their inputs.
        within = 0.05 * BLANK.std(points).min()
        assert_learned(api.load_model(PROBLEM, path).gp, points[:-2], within=within)


def test_a_program_that_never_closes_ends_and_saves(tmp_path):
    program = (
        "from test_learning_in_control import *\n"
        f"driving = driver(learned_model={str(tmp_path / 'm')!r})\n"
        "run(driving, np.zeros(2), 5)"
    )
    folders = [str(Path(__file__).parent), *sys.path]
    start = f"import sys; sys.path[:0] = {folders!r}\n"
    subprocess.run([sys.executable, "-c", start + program], check=True, timeout=300)
    assert len(api.load_model(PROBLEM, tmp_path / "m").gp.inputs) >= 3
