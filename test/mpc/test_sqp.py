"""Algorithm 1 at convergence, against roll-outs, IPOPT and LQR."""

import dataclasses
import gc
import os
import subprocess
import sys
import tracemalloc

import casadi as ca
import numpy as np
import pytest
from toy import DT, IPOPT, MAX_FORCE, WALL, assert_follows_saturated_policy, cart, drive

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.confidence import lemma_sqrt_beta
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.settings.mpc import MpcSettings

START = np.array([0.8, 0.5])
CONVERGED = {"samples": 4, "horizon": 10, "sqp_iterations": 40, "sqp_tolerance": 1e-6}


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [
        ({}, 1e-3),
        ({"backend": "torch", "sqp_iterations": 15}, 1e-3),
        ({"sampler": "pathwise"}, 1e-6),
        ({"sampler": "pathwise", "feedback_lqr": True}, 1e-6),
    ],
)
def test_each_converged_trajectory_is_a_roll_out_of_its_sample(changes, tolerance):
    controller = Controller(cart(), MpcSettings(**{**CONVERGED, **changes}))
    plan = controller.solve(START)
    position, speed = np.tile(START[:, None], 4)
    for stage, force in enumerate(plan.inputs[..., 0].T):
        drawn = controller._sqp.sampler.draw(np.column_stack([speed, force])[:, None])[0]
        position, speed = position + DT * speed, speed + DT * force + drawn[:, 0, 0]
        rolled = np.column_stack([position, speed])
        np.testing.assert_allclose(plan.states[:, stage + 1], rolled, atol=tolerance)
    # The samples differ by more than the tolerance. At any one stage, four can agree by chance.
    assert np.ptp(plan.states, axis=0).max() > 5 * tolerance


def test_converges_to_ipopts_solution_for_the_posterior_mean():
    problem, margin = cart(), 0.15
    plan = Controller(problem, MpcSettings(**CONVERGED, sqrt_beta=1e-9, margin=margin)).solve(START)

    gp, opti = problem.gp, ca.Opti()
    forces, (position, speed), cost = opti.variable(10), START, 0
    opti.subject_to(opti.bounded(-MAX_FORCE, forces, MAX_FORCE))
    for stage, force in enumerate(ca.vertsplit(forces)):
        cost += (position - 3) ** 2 + 0.1 * speed**2 + 0.1 * force**2
        squared = ((speed - gp.inputs[:, 0]) / 1.5) ** 2 + ((force - gp.inputs[:, 1]) / 2.5) ** 2
        mean = ca.dot(gp.weights[0], 0.004 * ca.exp(-squared / 2))
        position, speed = position + DT * speed, speed + DT * force + mean
        opti.subject_to(speed <= 1.2 - margin)
        if stage:
            opti.subject_to(position <= WALL - margin)
    opti.subject_to(position + speed**2 / MAX_FORCE <= WALL - margin)
    opti.minimize(cost + speed**2)
    opti.solver("ipopt", IPOPT)
    np.testing.assert_allclose(plan.inputs[0, :, 0], opti.solve().value(forces), atol=1e-4)
    assert plan.margin == pytest.approx(margin, abs=1e-6)
    assert plan.slack == 0


def linear_quadratic():
    """A double integrator whose terminal cost is the Riccati solution, and its gain."""
    a, b = np.array([[1, DT], [0, 1]]), np.array([[0], [DT]])
    cost = q = np.diag([1.0, 0.3])
    for _ in range(2000):
        gain = -np.linalg.solve(0.2 + b.T @ cost @ b, b.T @ cost @ a)
        cost = q + a.T @ cost @ (a + b @ gain)
    known = GaussianProcess([[0, 0]], [[0]], Hyperparameters([[1, 1]], [1e-24], [1e-24]))
    problem = cart(gp=known, constraints=(), terminal_constraints=())
    x, u = problem.state, problem.input
    costs = {"stage_cost": ca.bilin(q, x, x) + 0.2 * u**2, "terminal_cost": ca.bilin(cost, x, x)}
    return dataclasses.replace(problem, **costs), gain


def test_one_feedback_phase_gives_the_lqr_input_for_a_linear_system():
    problem, gain = linear_quadratic()
    controller = Controller(problem, MpcSettings(samples=2, horizon=5))
    controller.reset(np.zeros(2))
    for state in np.random.default_rng(0).uniform(-0.3, 0.3, (5, 2)):
        controller.prepare()
        np.testing.assert_allclose(controller.feedback(state).input, gain @ state, atol=1e-6)


def test_the_lqr_gain_is_the_riccati_iterations():
    problem, gain = linear_quadratic()
    np.testing.assert_allclose(Controller(problem, MpcSettings(feedback_lqr=True)).gain, gain)


def test_feedback_narrows_the_samples_and_keeps_each_ones_input_in_bounds():
    size = {**CONVERGED, "samples": 30, "horizon": 25, "sampler": "pathwise"}
    gain = np.array([-4.0, -4.0])
    open_loop, closed = (
        Controller(cart(), MpcSettings(**size, feedback_gain=each)).solve(np.zeros(2))
        for each in ((), tuple(gain))
    )
    assert (
        np.ptp(closed.states[:, -1], axis=0) < 0.5 * np.ptp(open_loop.states[:, -1], axis=0)
    ).all()
    assert np.abs(closed.inputs).max() == pytest.approx(MAX_FORCE, abs=1e-5)
    assert_follows_saturated_policy(closed, gain)
    assert not np.ptp(open_loop.inputs, axis=0).any()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"memory": 0},
        {"sqp_iterations": 3, "memory": 2},
        {"sampler": "pathwise"},
        {"backend": "torch"},
        {"feedback_lqr": True},
    ],
)
def test_the_closed_loop_goes_up_to_the_wall_and_no_further(changes):
    controller = Controller(cart(), MpcSettings(samples=8, horizon=10, **changes))
    commands, states = drive(controller, np.zeros(2), 50)
    assert WALL - 0.2 < states[-1, 0] < WALL
    assert (states.max(axis=0) < [WALL, 1.2]).all()
    assert {command.outcome.value for command in commands} == {"ok"}


@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
def test_steps_leave_no_memory_behind(sampler):
    controller = Controller(cart(), MpcSettings(samples=3, horizon=5, sampler=sampler))
    state, held = np.zeros(2), []
    tracemalloc.start()
    try:
        for steps in (50, 500):
            state = drive(controller, state, steps)[1][-1].copy()
            gc.collect()
            sys._clear_type_cache()  # CPython keeps some thousand attribute names
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 500 * 32


def test_a_constraint_on_the_input_holds_from_the_first_stage():
    problem = cart()
    power = Constraint("power", problem.input * problem.state[1] - 0.3, tighten=False)
    controller = Controller(
        dataclasses.replace(problem, constraints=[power]), MpcSettings(**CONVERGED)
    )
    assert controller.solve(START).inputs[0, 0, 0] * START[1] == pytest.approx(0.3, abs=1e-5)


def test_slack_is_reported_when_the_margin_cannot_be_kept():
    command = Controller(cart(), MpcSettings(margin=0.3)).feedback(np.array([WALL - 0.1, 0.0]))
    assert command.outcome == "ok"
    assert (command.slack, command.margin) == pytest.approx((0.2, 0.1), abs=1e-6)


def test_sqrt_beta_is_given_or_computed():
    problem = cart()
    assert Controller(problem, MpcSettings(sqrt_beta=1.5)).problem.gp.sqrt_beta == 1.5
    computed = Controller(problem, MpcSettings(rkhs_bound=2.0, failure_probability=0.1))
    assert computed.problem.gp.sqrt_beta == lemma_sqrt_beta(problem.gp, 2.0, 0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state": ca.MX.sym("x", 2)}, "state: expected a column of casadi.SX symbols"),
        ({"dt": 0}, "dt: must be above 0"),
        ({"residual_map": np.eye(2)}, r"residual_map: expected shape \(2, 1\), got \(2, 2\)"),
        ({"stage_cost": ca.SX.sym("stray")}, "stage_cost: uses stray"),
        ({"input_upper": [np.inf]}, "input_upper: holds a value that is not finite"),
        ({"input_lower": [3.0]}, "input_lower: above input_upper"),
        ({"constraints": [1.0]}, "constraints: expected Constraint objects"),
    ],
)
def test_a_bad_problem_is_refused_with_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        cart(**changes)


def test_a_gain_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="feedback_gain: expected 1 × 2 numbers"):
        Controller(cart(), MpcSettings(feedback_gain=(1.0,)))
    with pytest.raises(InputError, match="no operating point"):
        Controller(cart(operating_point=None), MpcSettings(feedback_lqr=True))


STEPS_AFTER_CONSTRUCTION = """
import numpy as np
from toy import WALL, cart, drive
from sampling_gpmpc_ros.api import Controller, MpcSettings
from sampling_gpmpc_ros.compiled import numba

controller = Controller(cart(), MpcSettings(samples=3, horizon=5))
with numba.core.event.install_recorder("numba:compiler_lock") as recorder:
    for start in (0.0, WALL + 0.5):
        drive(controller, np.array([start, 0.0]), 3)
print(len(recorder.buffer))
"""
STEPS_THAT_LEARN = """
from sampling_gpmpc_ros.api import load_settings, make_scenario
from sampling_gpmpc_ros.compiled import numba

scenario = make_scenario(load_settings("track", {"plant.delay": 0.1}))
driver, plant = scenario.make_driver(), scenario.make_plant()
with numba.core.event.install_recorder("numba:compiler_lock") as recorder:
    for _ in range(150):
        driver.prepare()
        plant.step(driver.feedback(plant.measure()).input)
print(len(recorder.buffer))
"""


@pytest.mark.parametrize("steps", [STEPS_AFTER_CONSTRUCTION, STEPS_THAT_LEARN], ids=["cart", "car"])
def test_construction_compiles_all_that_a_step_needs(steps):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", steps]
    assert subprocess.check_output(command, env=environment, text=True) == "0\n"
