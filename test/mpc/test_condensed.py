"""The condensed solver against IPOPT on the uncondensed QP, with every row and every state."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from toy import IPOPT, cart, drive, random_qp

from sampling_gpmpc_ros.mpc.condensed import CondensedSolver
from sampling_gpmpc_ros.mpc.condensing import condense_cost
from sampling_gpmpc_ros.mpc.controller import Controller
from sampling_gpmpc_ros.mpc.qp import follow
from sampling_gpmpc_ros.settings.mpc import MpcSettings

START = np.array([0.1, -0.2])
OWN = ("transition", "defect", "gradient", "row_value", "row_entries")


def solve_uncondensed(qp, start):
    """The QP as `Qp` states it: the steps (N, H + 1, nx + nu) and the slacks (H + 1, nh)."""
    samples, stages, states, width = qp.transition.shape
    opti = ca.Opti()
    inputs, slack = opti.variable(width - states, stages - 1), opti.variable(*qp.enforced.shape)
    opti.subject_to(ca.vec(slack) >= 0)
    opti.subject_to(opti.bounded(qp.lower.ravel(), ca.vec(inputs), qp.upper.ravel()))
    cost, steps = ca.sum1((slack + slack**2 / 2) @ qp.penalty), []
    for n in range(samples):
        x = opti.variable(states, stages)
        opti.subject_to(x[:, 0] == start)
        steps.append(w := ca.vertcat(x, ca.horzcat(inputs, ca.DM(width - states, 1))))
        for i in range(stages):
            cost += (
                ca.dot(w[:, i], ca.DM(qp.hessian[i]) @ w[:, i] / 2 + qp.gradient[n, i]) / samples
            )
            if i < stages - 1:
                opti.subject_to(
                    x[:, i + 1] == ca.DM(qp.transition[n, i]) @ w[:, i] + qp.defect[n, i]
                )
            for j in np.flatnonzero(qp.enforced[i]).tolist():
                own = slice(*qp.row_start[j : j + 2])
                change = ca.dot(qp.row_entries[n, i, own], w[qp.row_columns[own].tolist(), i])
                opti.subject_to(qp.row_value[n, i, j] + change <= slack[i, j])
    opti.minimize(cost)
    opti.solver("ipopt", IPOPT)
    solution = opti.solve()
    return np.array([solution.value(ca.densify(w)).T for w in steps]), solution.value(slack)


@pytest.mark.parametrize(
    ("options", "needs_slack"),
    [
        ({}, False),
        ({"samples": 25, "offset": -2.0}, False),
        ({"bound": np.inf}, False),
        ({"offset": 0.5, "penalty": 1e3}, True),
        ({"offset": 0.0, "penalty": 0.5}, True),
    ],
)
def test_equals_the_uncondensed_qp(options, needs_slack):
    solver, slacks = CondensedSolver(), []
    for seed in range(5):
        solver.prepare(qp := random_qp(seed, **options))
        solution, (steps, slack) = solver.solve(START), solve_uncondensed(qp, START)
        np.testing.assert_allclose(solution.steps, steps, atol=1e-5)
        np.testing.assert_allclose(np.maximum(solution.worst_value, 0), slack, atol=1e-5)
        slacks.append(slack.max())
    assert (np.median(slacks) > 1e-3) == needs_slack


def test_the_rows_kept_from_other_solves_do_not_change_the_solution():
    used = CondensedSolver()
    for seed in range(100):
        qp, fresh = random_qp(seed, samples=10, offset=-1.5 + seed % 3), CondensedSolver()
        used.prepare(qp)
        used.solve(-START)
        fresh.prepare(qp)
        np.testing.assert_allclose(used.solve(START).steps, fresh.solve(START).steps, atol=1e-5)


def test_many_samples_give_the_same_bits_on_any_number_of_threads():
    settings = MpcSettings(samples=700, horizon=6, sampler="pathwise", feedback_riccati=True)
    runs = [
        drive(Controller(cart(), replace(settings, threads=threads)), np.array([1.5, 0.5]), 4)[1]
        for threads in (1, 2, 3)
    ]
    np.testing.assert_array_equal(runs[0], runs[1])
    np.testing.assert_array_equal(runs[0], runs[2])


def test_every_chunk_of_samples_counts_in_the_gradient_and_in_the_rows():
    qp = random_qp(0, samples=600)
    singles = [qp._replace(**{name: getattr(qp, name)[[n]] for name in OWN}) for n in range(600)]
    slopes = [condense_cost(single)[:, 0] for single in singles]
    np.testing.assert_allclose(condense_cost(qp, 2)[:, 0], np.mean(slopes, axis=0))
    inputs = np.full(qp.lower.shape, 0.1)
    values = [follow(single, START, inputs).worst_value for single in singles]
    solution = follow(qp, START, inputs, 2)
    np.testing.assert_allclose(solution.worst_value, np.max(values, axis=0))
    np.testing.assert_array_equal(solution.worst_sample, np.argmax(values, axis=0))
