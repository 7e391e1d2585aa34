"""What the controller does when a step goes wrong, and how it recovers."""

import dataclasses

import casadi as ca
import daqp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import DT, MAX_FORCE, WALL, cart, drive

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.settings.mpc import MpcSettings

HORIZON = 8
SOLVE = daqp.solve


def failing(*arguments, **options):
    step, cost, _, info = SOLVE(*arguments, **options)
    return step, cost, -4, info


def succeeding_with_nan(*arguments, **options):
    step, cost, _, info = SOLVE(*arguments, **options)
    return np.full(len(step), np.nan), cost, 1, info


def under_way(problem=None, **changes):
    controller = Controller(problem or cart(), MpcSettings(samples=5, horizon=HORIZON, **changes))
    return controller, drive(controller, np.zeros(2), 12)[1][-1]


def outcomes(commands):
    assert all(abs(command.input[0]) <= MAX_FORCE for command in commands)
    return [command.outcome.value for command in commands]


@pytest.mark.parametrize("sampler", ["forward", "pathwise"])
@pytest.mark.parametrize(
    ("fault", "reason"), [(failing, "exit flag -4"), (succeeding_with_nan, "not finite")]
)
def test_follows_the_last_plan_then_the_terminal_input_and_recovers(
    monkeypatch, fault, reason, sampler
):
    controller, state = under_way(sampler=sampler)
    planned = controller.plan.inputs[0, 1:]
    with monkeypatch.context() as patch:
        patch.setattr(daqp, "solve", fault)
        commands, states = drive(controller, state, 20)
    assert outcomes(commands) == ["fallback_plan"] * 7 + ["terminal_input"] * 13
    assert all(reason in command.reason for command in commands)
    np.testing.assert_allclose([each.input for each in commands[:7]], planned, atol=1e-6)
    assert states[:, 0].max() < WALL
    assert abs(states[-1, 1]) < 0.01
    assert set(outcomes(drive(controller, states[-1], 10)[0])) == {"ok"}


def test_one_bad_step_leaves_the_later_ones_as_they_would_have_been(monkeypatch):
    (disturbed, state), (undisturbed, _) = (under_way(sampler="pathwise") for _ in range(2))
    with monkeypatch.context() as patch:
        patch.setattr(daqp, "solve", succeeding_with_nan)
        after = drive(disturbed, state, 1)[1][-1]
    expected = drive(undisturbed, state, 21)[1][1:]
    np.testing.assert_allclose(drive(disturbed, after, 20)[1], expected, atol=0.05)


def test_one_wild_state_does_not_cost_the_next_step():
    controller, state = under_way()
    assert outcomes(drive(controller, np.array([0.0, 1e5]), 1)[0]) != ["ok"]
    assert outcomes(drive(controller, state, 3)[0]) == ["ok"] * 3


def test_from_beyond_a_constraint_it_takes_the_least_violating_way_back():
    controller = Controller(cart(), MpcSettings(samples=5, horizon=HORIZON))
    commands, states = drive(controller, np.array([WALL + 0.5, 0.0]), 40)
    assert outcomes(commands)[:: len(commands) - 1] == ["relaxed", "ok"]
    assert "no plan within the constraints: wall" in commands[0].reason
    assert commands[0].slack > 0.5
    assert states[-1, 0] < WALL


def test_a_plan_is_dropped_when_the_state_has_left_it():
    controller, _ = under_way()
    command = controller.feedback(np.array([WALL - 0.2, 1.15]))
    assert (command.outcome, command.input[0]) == ("terminal_input", -MAX_FORCE)


def test_a_constraint_that_is_nan_counts_as_a_failure():
    problem = cart()
    root = Constraint("root", ca.sqrt(problem.state[0] + 1) - 10)
    controller = Controller(
        dataclasses.replace(problem, constraints=[root]), MpcSettings(horizon=HORIZON)
    )
    command = controller.feedback(np.array([-2.0, 0.1]))
    assert (command.outcome, command.input[0]) == ("terminal_input", pytest.approx(-0.1 / DT))
    assert "a constraint is not finite" in command.reason
    assert outcomes(drive(controller, np.zeros(2), 1)[0]) == ["ok"]


def test_skipped_steps_follow_the_plan_and_then_come_to_rest():
    controller, _ = under_way()
    planned = controller.plan.inputs[0, 1:]
    commands = [controller.skip("late") for _ in range(20)]
    assert outcomes(commands) == ["fallback_plan"] * 7 + ["terminal_input"] * 13
    np.testing.assert_allclose([each.input for each in commands[:7]], planned, atol=1e-6)
    assert abs(commands[-1].input[0]) < 0.05


def test_a_state_that_is_not_finite_is_refused_and_spoils_nothing():
    (controller, state), (other, _) = under_way(), under_way()
    controller.prepare()
    with pytest.raises(InputError, match="state: holds a value that is not finite"):
        controller.feedback(np.array([np.nan, 0.0]))
    np.testing.assert_array_equal(drive(controller, state, 3)[1], drive(other, state, 3)[1])


@pytest.fixture(scope="module")
def shared_controller():
    return under_way()[0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_any_finite_state_gives_a_bounded_input_and_a_recovery(shared_controller, state):
    shared_controller.prepare()
    assert abs(shared_controller.feedback(np.array(state)).input[0]) <= MAX_FORCE
    assert outcomes(drive(shared_controller, np.zeros(2), 3)[0])[1:] == ["ok"] * 2


@pytest.mark.parametrize("start", [0.0, WALL + 0.5], ids=["feasible", "outside"])
def test_a_machine_without_a_terminal_input_keeps_to_its_last_plan(monkeypatch, start):
    """It must push against its weight, so the input nearest to zero would drop it."""
    plain = cart(terminal_input=None)
    heavy = dataclasses.replace(plain, known_dynamics=plain.known_dynamics - np.array([0, DT]))
    controller = Controller(heavy, MpcSettings(samples=5, horizon=HORIZON))
    state = drive(controller, np.array([start, 0.0]), 2)[1][-1]
    planned = controller.plan.inputs[0, 1:]
    monkeypatch.setattr(daqp, "solve", failing)
    commands, states = drive(controller, state, HORIZON + 20)
    commands.append(controller.skip("late"))
    inputs = np.array([each.input for each in commands])
    np.testing.assert_allclose(inputs[: HORIZON - 1], planned, atol=1e-6)
    holding_force = 0.92  # solves DT (u − 1) + friction(0, u) = 0; the GP's mean is not exact
    assert inputs[-1] == pytest.approx(holding_force, abs=0.1) and abs(states[-1, 1]) < 0.05
    following = "relaxed" if start > WALL else "fallback_plan"
    assert outcomes(commands) == [following] * (HORIZON - 1) + ["terminal_input"] * 22


def test_the_work_of_a_step_without_a_plan_is_bounded_and_repeats(monkeypatch):
    """Hundreds of rows, of which many must give way."""
    plain, work = cart(), []
    angles = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    fence = np.column_stack([np.cos(angles), np.sin(angles)]) @ plain.state <= -0.1
    problem = dataclasses.replace(plain, constraints=[Constraint("fence", fence)])

    def counting(hessian, gradient, matrix, *arguments, **options):
        result = SOLVE(hessian, gradient, matrix, *arguments, **options)
        work[-1] += len(gradient) ** 2 * (len(matrix) + result[3]["iterations"])
        return result

    runs = []
    for _ in range(2):
        controller = Controller(problem, MpcSettings(horizon=40, feedback_riccati=True))
        state = drive(controller, np.array([1.0, 1.0]), 1)[1][-1]
        with monkeypatch.context() as patch:
            patch.setattr(daqp, "solve", counting)
            for _ in range(15):
                work.append(0)
                (command,), (state,) = drive(controller, state, 1)
                assert command.outcome == "relaxed"
        runs.append(state)
    assert max(work) < 1e8 and work[:15] == work[15:]
    assert (runs[0] == runs[1]).all() and np.abs(state).max() < 1.5
