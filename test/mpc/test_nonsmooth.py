"""Expressions with roots, kinks and jumps."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from toy import DT, IPOPT, cart, certain_gp

from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.nonsmooth import branches, differentiable
from sampling_gpmpc_ros.settings.mpc import MpcSettings

pytestmark = pytest.mark.filterwarnings("error")

P, V, U = (ca.SX.sym(name, 2) for name in "pvu")
ERROR = P - ca.DM([3, 2])
EFFORT = 0.1 * ca.sumsqr(V) + 0.01 * ca.sumsqr(U)


def point_mass(drag=0.0, **changes):
    fields = {
        "state": ca.vertcat(P, V),
        "input": U,
        "known_dynamics": ca.vertcat(P + DT * V, V + DT * (U - drag)),
        "residual_map": [0, 0, 1, 0],
        "gp_input": V,
        "gp": certain_gp(1e-8),
        "stage_cost": ca.sumsqr(ERROR) + EFFORT,
        "terminal_cost": 0,
        "input_lower": [-2, -2],
        "input_upper": [2, 2],
        "constraints": (),
        "terminal_constraints": (),
        "terminal_input": None,
        "operating_point": None,
    }
    return cart(**{**fields, **changes})


def fly(problem, steps=70):
    """From rest at the origin: the last state and all inputs. Every step must be `ok`."""
    controller, state, inputs = Controller(problem, MpcSettings(samples=4)), np.zeros(4), []
    for _ in range(steps):
        command = controller.feedback(state)
        assert command.outcome == "ok", command.reason
        state = controller.model.step(state, command.input)
        inputs.append(command.input)
    return state, np.array(inputs)


@pytest.mark.parametrize(
    "expression",
    [
        ca.norm_2(V) * V[0],
        ca.hypot(V[0], V[1]) * V[1],
        ca.fabs(V[0]) ** 1.5,
        ca.sumsqr(V) ** 0.75,
        ca.atan2(V[1], V[0]) * ca.sumsqr(V),
    ],
    ids=str,
)
def test_roots_keep_their_values_and_get_derivatives_at_zero(expression):
    def expansion(of):
        return ca.Function("f", [V], [of, *ca.hessian(of, V)])

    guarded = expansion(differentiable(expression))
    for found, wanted in zip(guarded([0.3, -2]), expansion(expression)([0.3, -2]), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12)
    for near in (0.0, 1e-170, 1e-100, 1e-70):
        value, hessian, gradient = (each.full() for each in guarded([near, near]))
        assert np.abs([*value.flat, *gradient.flat]).max() < 1e-30
        assert np.isfinite(hessian).all()


def test_quadratic_drag_starts_from_rest():
    state, _ = fly(point_mass(drag=0.3 * ca.norm_2(V) * V))
    np.testing.assert_allclose(state, [3, 2, 0, 0], atol=0.01)


COSTS = {
    "absolute errors": ca.sum1(ca.fabs(ERROR)) + EFFORT,
    "a norm": ca.norm_2(ERROR) + EFFORT,
    "a smoothed norm": ca.sqrt(ca.sumsqr(ERROR) + 1e-6) + EFFORT,
    "the largest error": ca.norm_inf(ERROR) + EFFORT,
    "hinges": ca.sum1(ca.fmax(ERROR, 0) - 2 * ca.fmin(ERROR, 0)) + EFFORT,
    "nothing smooth": ca.norm_1(ERROR) + 0.2 * ca.norm_1(V) + 0.02 * ca.norm_1(U),
    "fuel": ca.sumsqr(ERROR) + 0.3 * ca.sumsqr(V) + 0.02 * ca.norm_1(U),
}


@pytest.mark.parametrize("cost", COSTS)
def test_a_cost_with_kinks_reaches_its_target_and_rests_there(cost):
    state, inputs = fly(point_mass(stage_cost=COSTS[cost]))
    np.testing.assert_allclose(state, [3, 2, 0, 0], atol=0.02)
    assert np.abs(inputs[-10:]).max() < 0.05


def test_a_cost_with_kinks_converges_to_ipopts_solution_of_its_epigraph():
    problem = point_mass(stage_cost=COSTS["absolute errors"], gp=certain_gp())
    start, settings = np.array([2.5, 2.2, 0, 0]), MpcSettings(samples=1, sqp_iterations=100)
    plan = Controller(problem, settings).solve(start)
    opti, (position, speed), cost = ca.Opti(), np.split(start, 2), 0
    pushes, errors = opti.variable(2, 16), opti.variable(2, 16)
    opti.subject_to(opti.bounded(-2, ca.vec(pushes), 2))
    for push, error in zip(ca.horzsplit(pushes), ca.horzsplit(errors), strict=True):
        for sign in (1, -1):
            opti.subject_to(sign * (position - ca.DM([3, 2])) <= error)
        cost += ca.sum1(error) + 0.1 * ca.sumsqr(speed) + 0.01 * ca.sumsqr(push)
        position, speed = position + DT * speed, speed + DT * push
    opti.minimize(cost)
    opti.solver("ipopt", IPOPT)
    np.testing.assert_allclose(plan.inputs[0].T, opti.solve().value(pushes), atol=0.05)


@pytest.mark.parametrize(
    ("row", "count"),
    [
        (ca.fabs(V[0]) - 1, 2),
        (ca.norm_1(V) - 1, 4),
        (ca.norm_inf(V) - 1, 5),
        (1 - 2 * ca.fmin(V[0], V[1]), 2),
        (1 - ca.fabs(V[0]), 1),
        (ca.fmax(V[0], 0) ** 2 - 1, 1),
    ],
    ids=str,
)
def test_a_rows_branches_say_the_same(row, count):
    rows = ca.vertcat(*branches(row))
    assert rows.numel() <= count
    compare = ca.Function("f", [V], [ca.mmax(rows) - row])
    np.testing.assert_allclose(
        compare(np.random.default_rng(0).normal(size=(2, 50))), 0, atol=1e-14
    )


def test_both_sides_of_a_kinked_constraint_hold_from_the_first_step():
    _, inputs = fly(point_mass(constraints=[Constraint("effort", ca.norm_1(U) - 1, False)]))
    assert np.abs(inputs).sum(axis=1).max() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"stage_cost": ca.if_else(P[0] > 3, P[0] - 3, 3 - P[0])}, "stage_cost: a comparison"),
        ({"known_dynamics": ca.vertcat(P + V, V + U - ca.sign(V))}, "known_dynamics: sign"),
        ({"constraints": [Constraint("stairs", ca.floor(P[0]))]}, "constraint stairs: floor"),
    ],
)
def test_a_jump_is_named_with_a_remedy(changes, named):
    with pytest.warns(UserWarning, match=f"{named}.*tanh"):
        Controller(dataclasses.replace(point_mass(), **changes))
