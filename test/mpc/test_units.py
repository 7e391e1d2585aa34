"""The same problem in other units gets the same control."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from toy import WALL, cart, certain_gp, drive, friction

from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.curvature import clip_negative
from sampling_gpmpc_ros.settings.mpc import MpcSettings


def rescaled(problem, rng):
    """`problem` with a random factor on each state, input and constraint, and one on the costs."""

    def factors(count=None):
        return 10 ** rng.uniform(-6, 6, count)

    states, inputs, cost = factors(problem.state_size), factors(problem.input_size), factors()
    variables = ca.vertcat(problem.state, problem.input)

    def of(expression):
        return ca.substitute(expression, variables, variables / np.append(states, inputs))

    def rows(given):
        return [dataclasses.replace(r, expression=factors() * of(r.expression)) for r in given]

    changes = {
        "known_dynamics": states * of(problem.known_dynamics),
        "residual_map": ca.diag(states) @ of(problem.residual_map),
        "gp_input": of(problem.gp_input),
        "stage_cost": cost * of(problem.stage_cost),
        "terminal_cost": cost * of(problem.terminal_cost),
        "input_lower": inputs * problem.input_lower,
        "input_upper": inputs * problem.input_upper,
        "constraints": rows(problem.constraints),
        "terminal_constraints": rows(problem.terminal_constraints),
        "operating_point": np.append(states, inputs) * problem.operating_point,
    }
    if problem.terminal_input is not None:
        changes["terminal_input"] = inputs * of(problem.terminal_input)
    return dataclasses.replace(problem, **changes), states, inputs


def closed_loop(problem, settings, state, steps):
    controller, inputs, outcomes = Controller(problem, settings), [], []
    for _ in range(steps):
        command = controller.feedback(state)
        state = controller.model.step(state, command.input, friction)
        inputs.append(command.input)
        outcomes.append(command.outcome.value)
    return np.array(inputs), outcomes


def unicycle():
    """Two inputs, an indefinite Hessian, a kink in the cost, and a start beyond a row."""
    x, y, yaw, speed, turn, push = map(ca.SX.sym, ("x", "y", "yaw", "speed", "turn", "push"))
    state = ca.vertcat(x, y, yaw, speed)
    rates = ca.vertcat(speed * ca.cos(yaw), speed * ca.sin(yaw), speed * turn, push)
    return cart(
        state=state,
        input=ca.vertcat(turn, push),
        known_dynamics=state + 0.1 * rates,
        residual_map=[0, 0, 0, 1],
        gp_input=ca.vertcat(speed, push),
        stage_cost=(x - 3) ** 2 + ca.fabs(y - 1) + 0.3 * turn**2 + 0.1 * push**2,
        terminal_cost=speed**2,
        input_lower=[-1, -2],
        input_upper=[1, 2],
        constraints=[Constraint("edge", 0.3 - y), Constraint("speed", speed - 1.2)],
        terminal_constraints=(),
        terminal_input=None,
        operating_point=np.array([0, 0, 0, 1, 0, 0]),
    )


CASES = {
    "up to a wall": (cart, [0, 0], {}),
    "from beyond it": (cart, [WALL + 0.5, 0], {"sampler": "forward"}),
    "too fast to stop": (cart, [WALL - 0.5, 1.1], {}),
    "with LQR": (cart, [0, 0], {"feedback_lqr": True}),
    "with Riccati gains": (unicycle, [0, 0.5, 0, 0], {"feedback_riccati": True}),
    "iterated": (cart, [0, 0], {"sqp_iterations": 6, "sqp_tolerance": 1e-3}),
    "nonlinear": (unicycle, [0, 0, 0.1, 0], {}),
}


@pytest.mark.parametrize("case", CASES)
def test_rescaling_by_up_to_a_million_changes_no_command(case):
    make, start, changes = CASES[case]
    # One margin cannot be the same in each constraint's new unit.
    settings = MpcSettings(
        **{"samples": 5, "horizon": 10, "margin": 0, "sampler": "pathwise", **changes}
    )
    wanted, outcomes = closed_loop(make(), settings, np.array(start, float), 25)
    for seed in range(4):
        problem, states, inputs = rescaled(make(), np.random.default_rng(seed))
        found, found_outcomes = closed_loop(problem, settings, states * start, 25)
        np.testing.assert_allclose(found / inputs, wanted, atol=1e-4)
        assert found_outcomes == outcomes


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_margin_counts_in_its_constraints_unit(unit):
    problem = cart(terminal_constraints=())
    wall = Constraint("wall", unit * (problem.state[0] - WALL))
    controller = Controller(
        dataclasses.replace(problem, constraints=[wall]), MpcSettings(margin=0.3 * unit)
    )
    command = controller.feedback(np.array([WALL - 0.1, 0.0]))
    assert (command.outcome, command.slack / unit) == ("ok", pytest.approx(0.2))
    controller.reset(beyond := np.array([WALL + 0.01, 0.0]))
    assert controller.feedback(beyond).outcome == "relaxed"


@pytest.mark.parametrize("start", [0.0, WALL + 0.01])
def test_bounds_that_stand_for_none_change_nothing(start):
    settings, runs = MpcSettings(samples=4, horizon=10, sampler="pathwise"), []
    for bound in (1e3, 1e9, 1e20):
        problem = cart(input_lower=[-bound], input_upper=[bound], gp=certain_gp())
        runs.append(closed_loop(problem, settings, np.array([start, 0.0]), 25))
        np.testing.assert_allclose(runs[-1][0], runs[0][0], atol=1e-4)
        assert runs[-1][1] == runs[0][1]
    assert runs[0][1][0] == ("ok" if start == 0 else "relaxed")


def test_a_system_at_rest_at_its_optimum_keeps_its_constraints_when_it_is_pushed():
    problem = cart(gp=certain_gp(), terminal_constraints=())
    cost = 1e-3 * ca.sumsqr(problem.state) + problem.input**2
    controller = Controller(dataclasses.replace(problem, stage_cost=cost, terminal_cost=0))
    controller.feedback(np.zeros(2))
    controller.prepare()
    command = controller.feedback(np.array([1.4, 1.0]))
    assert (command.outcome, command.slack) == ("ok", 0)
    assert command.margin == pytest.approx(0.1)


@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
@pytest.mark.parametrize("shape", ["two rows", "within the margin", "a square", "narrow"])
def test_a_terminal_set_tighter_than_the_spread_is_not_chased(shape, sampler):
    problem = cart(gp=certain_gp(1e-6), constraints=(), terminal_input=None, terminal_cost=0)
    position, speed = ca.vertsplit(problem.state)
    rows = {
        "two rows": [Constraint("set", sign * speed - 0.005, False) for sign in (1, -1)],
        "within the margin": [Constraint("set", sign * speed - 0.105) for sign in (1, -1)],
        "a square": [Constraint("set", speed**2 - 0.005**2, False)],
        "narrow": [Constraint("set", ca.fabs(speed) - 0.02, False)],
    }[shape]
    cost = (position - 1) ** 2 + 0.1 * speed**2 + 0.01 * problem.input**2
    problem = dataclasses.replace(problem, terminal_constraints=rows, stage_cost=cost)
    controller = Controller(problem, MpcSettings(samples=10, horizon=20, sampler=sampler))
    positions = drive(controller, np.zeros(2), 80)[1][:, 0]
    assert -0.2 < positions.min() <= positions.max() < 1.3
    assert positions[-1] == pytest.approx(1, abs=0.1)


def test_a_terminal_set_that_only_a_detour_fits_does_not_lead_the_system_away():
    """Sweeping through speeds averages the errors out, so some plan fits some of these widths."""
    problem = cart(gp=certain_gp(1e-6), constraints=(), terminal_input=None, terminal_cost=0)
    position, speed = ca.vertsplit(problem.state)
    cost = (position - 1) ** 2 + 0.1 * speed**2 + 0.01 * problem.input**2
    for width in (0.01, 0.015, 0.025, 0.03):
        rows = [Constraint("set", ca.fabs(speed) - width, False)]
        narrow = dataclasses.replace(problem, terminal_constraints=rows, stage_cost=cost)
        controller = Controller(narrow, MpcSettings(samples=10, horizon=20))
        positions = drive(controller, np.array([1.0, 0.0]), 40)[1][:, 0]
        assert np.abs(positions - 1).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_clipping_is_numpys_in_the_given_units(seed):
    rng = np.random.default_rng(seed)
    scaled = rng.normal(size=(20, 7, 7)) * (rng.random((20, 7, 7)) < rng.random((20, 1, 1)))
    scaled += scaled.swapaxes(1, 2)
    units = 10 ** rng.uniform(-6, 6, 7)
    hessian, (values, vectors) = scaled / np.outer(units, units), np.linalg.eigh(scaled)
    np.testing.assert_allclose(clip_negative(hessian, units), np.abs(values).max(axis=1))
    clipped = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
    np.testing.assert_allclose(hessian * np.outer(units, units), clipped, atol=1e-10)
