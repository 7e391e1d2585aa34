"""Feedback in the predictions, sampled parameters, advisory rows and bounds on the first input."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from toy import DT, IPOPT, MAX_FORCE, WALL, assert_follows_saturated_policy, cart, certain_gp, drive

from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.riccati import riccati_gains
from sampling_gpmpc_ros.settings.mpc import MpcSettings

CONVERGED = {"samples": 4, "horizon": 10, "sqp_iterations": 40, "sampler": "pathwise"}


@pytest.mark.parametrize("seed", range(3))
def test_riccati_gains_are_the_plain_recursions_and_tend_to_the_dares(seed):
    rng = np.random.default_rng(seed)
    transition, root = rng.normal(size=(200, 3, 5)), rng.normal(size=(200, 5, 5))
    hessian = root @ root.swapaxes(1, 2) + np.eye(5)
    gains, to_go = riccati_gains(transition, hessian), hessian[-1, :3, :3]
    for i in range(198, 190, -1):
        q = hessian[i] + transition[i].T @ to_go @ transition[i]
        np.testing.assert_allclose(gains[i], -np.linalg.solve(q[3:, 3:], q[3:, :3]), rtol=1e-8)
        to_go = q[:3, :3] + q[:3, 3:] @ gains[i]

    transition[:], hessian[:] = transition[0], hessian[0]
    (a, b), q = np.split(transition[0], [3], axis=1), hessian[0]
    p = solve_discrete_are(a, b, q[:3, :3], q[3:, 3:], s=q[:3, 3:])
    steady = -np.linalg.solve(q[3:, 3:] + b.T @ p @ b, b.T @ p @ a + q[3:, :3])
    np.testing.assert_allclose(riccati_gains(transition, hessian)[0], steady, rtol=1e-7)


def with_sampled_mass(**changes):
    """A cart whose force acts `effect` times as strongly, and a schedule with each sample's."""
    effects, effect, wall = np.array([0.7, 0.9, 1.2, 1.3]), ca.SX.sym("effect"), ca.SX.sym("wall")
    problem = cart(gp=certain_gp())
    (position, speed), force = ca.vertsplit(problem.state), problem.input
    problem = dataclasses.replace(
        problem,
        known_dynamics=ca.vertcat(position + DT * speed, speed + DT * effect * force),
        constraints=[Constraint("wall", position - wall, tighten=False)],
        terminal_constraints=(),
        parameters=ca.vertcat(wall, effect),
        parameter_values=[WALL, 1.0],
        sampled_parameters=1,
        **changes,
    )

    def schedule(states):
        deviations = np.tile(effects[:, None, None] - 1, (1, len(states), 1))
        return np.tile([1.4, 1.0], (len(states), 1)), deviations

    return problem, schedule, effects


@pytest.mark.parametrize("changes", [{}, {"own_scale": True, "gauss_newton": True}])
def test_sampled_parameters_give_ipopts_solution(changes):
    problem, schedule, effects = with_sampled_mass(**changes)
    plan = Controller(problem, MpcSettings(**CONVERGED), schedule).solve(np.array([0.8, 0.5]))
    opti, cost = ca.Opti(), 0
    forces = opti.variable(10)
    opti.subject_to(opti.bounded(-MAX_FORCE, forces, MAX_FORCE))
    for effect in effects:
        position, speed = 0.8, 0.5
        for stage, force in enumerate(ca.vertsplit(forces)):
            cost += (position - 3) ** 2 + 0.1 * speed**2 + 0.1 * force**2
            position, speed = position + DT * speed, speed + DT * effect * force
            if stage:
                opti.subject_to(position <= 1.4)
        cost += speed**2
    opti.minimize(cost)
    opti.solver("ipopt", IPOPT)
    np.testing.assert_allclose(plan.inputs[0, :, 0], opti.solve().value(forces), atol=1e-5)
    assert plan.states[..., 0].max() == pytest.approx(1.4)


@pytest.mark.parametrize(
    "changes", [{}, {"own_scale": True, "gauss_newton": True}, {"feedback_mask": [[1, 0]]}]
)
def test_each_sample_follows_its_own_dynamics_under_the_riccati_gains(changes):
    problem, schedule, effects = with_sampled_mass(**changes)
    settings, start = MpcSettings(**{**CONVERGED, "horizon": 25}), np.zeros(2)
    controller = Controller(problem, dataclasses.replace(settings, feedback_riccati=True), schedule)
    plan, gains = controller.solve(start), controller.gains[:-1, 0]
    assert gains[:, 0].any()
    assert gains[:, 1].any() == ("feedback_mask" not in changes)
    speeds, forces = plan.states[..., 1], plan.inputs[..., 0]
    np.testing.assert_allclose(np.diff(speeds), DT * effects[:, None] * forces, atol=1e-7)
    assert_follows_saturated_policy(plan, gains)
    assert np.abs(forces).max() <= MAX_FORCE + 1e-6
    open_loop = Controller(problem, settings, schedule).solve(start)
    narrowed = np.ptp(plan.states[:, -1, 0]) < 0.6 * np.ptp(open_loop.states[:, -1, 0])
    assert narrowed == ("feedback_mask" not in changes)  # without the speed's gain it swings


@pytest.mark.parametrize("changes", [{}, {"feedback_riccati": True}, {"feedback_lqr": True}])
def test_the_first_input_keeps_bounds_given_with_the_state(changes):
    controller = Controller(cart(), MpcSettings(samples=4, horizon=10, **changes))
    state = drive(controller, np.zeros(2), 2)[1][-1] + 0.02
    for lower, upper, wanted in ((-0.5, 0.3, 0.3), (-0.2, -0.2, -0.2), (-2.0, 2.0, 2.0)):
        controller.prepare()
        command = controller.feedback(state, (np.array([lower]), np.array([upper])))
        assert command.outcome == "ok"
        np.testing.assert_allclose(controller.plan.inputs[:, 0], wanted, atol=1e-6)


def test_an_advisory_row_shapes_the_plan_and_not_the_verdict():
    problem = cart(terminal_constraints=())
    slow = Constraint("slow", problem.state[1] - 0.3, advisory=True)
    controller = Controller(dataclasses.replace(problem, constraints=[slow]), MpcSettings(margin=0))
    commands, states = drive(controller, np.array([0.0, 1.5]), 12)
    assert {(each.outcome.value, each.slack) for each in commands} == {("ok", 0.0)}
    assert commands[0].input[0] == pytest.approx(-MAX_FORCE)
    assert 0.2 < states[-1, 1] < 0.31


def balance(angle, **changes):
    """The last state of an inverted pendulum with a horizon of 3 s, and the outcomes on the way."""
    lean, rate, torque = map(ca.SX.sym, ("lean", "rate", "torque"))
    problem = Problem(
        state=ca.vertcat(lean, rate),
        input=torque,
        dt=0.05,
        known_dynamics=ca.vertcat(lean + 0.05 * rate, rate + 0.05 * (10 * ca.sin(lean) + torque)),
        residual_map=[0, 1],
        gp_input=ca.vertcat(lean, rate),
        gp=certain_gp(1e-6),
        stage_cost=10 * lean**2 + rate**2 + 0.1 * torque**2,
        input_lower=[-8],
        input_upper=[8],
        operating_point=np.zeros(3),
    )
    controller = Controller(problem, MpcSettings(samples=6, horizon=60, **changes))
    state, outcomes = np.array([angle, 0.0]), set()
    for _ in range(80):
        command = controller.feedback(state)
        state = controller.model.step(state, command.input)
        outcomes.add(command.outcome.value)
    return state, outcomes


@pytest.mark.parametrize("angle", [0.0, 0.5])
def test_an_unstable_system_gets_feedback_and_balances(angle):
    with pytest.warns(UserWarning, match="unstable.*feedback_riccati"):
        state, outcomes = balance(angle)
    assert np.abs(state).max() < 0.005
    assert outcomes == {"ok"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("feedback", ["feedback_riccati", "feedback_lqr"])
def test_it_balances_with_the_feedback_that_it_is_given(feedback):
    state, outcomes = balance(0.5, **{feedback: True})
    assert np.abs(state).max() < 0.005
    assert outcomes == {"ok"}
