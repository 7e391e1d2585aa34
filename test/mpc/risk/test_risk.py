"""The risk that is asked for, against the one counted by other code."""

import casadi as ca
import numpy as np
import pytest
from scipy import stats
from swinging import DT, GP, LIMIT, PULL, Truths, controller, swinging

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.mpc.risk.misses import EXPECTED


@pytest.fixture(scope="module")
def truths():
    return Truths(40_000)


@pytest.mark.parametrize("risk", [0.05, 0.005])
def test_a_nonlinear_plan_with_feedback_has_the_risk_that_was_asked(truths, risk):
    planners = [controller(risk=risk, sqp_iterations=10, seed=seed) for seed in range(10)]
    true = np.array([truths.risk(each.solve(np.zeros(2))) for each in planners])
    told = np.array([each.audit() for each in planners])
    assert (true > risk).sum() <= 1 and (true > told).sum() <= 2
    assert np.median(true) > risk / 30 and np.median(told) < 3 * risk


@pytest.mark.parametrize("changes", [{}, {"mean_only": True, "risk": 0.01}, {"sampler": "forward"}])
def test_the_audit_bounds_the_risk_of_a_plan_that_was_given_none(truths, changes):
    planner = controller(sqp_iterations=10, samples=5, **changes)
    with pytest.raises(api.InputError, match="no plan yet"):
        planner.audit()
    true = truths.risk(planner.solve(np.zeros(2)))
    bounds = [planner.audit() for _ in range(3)]
    assert true < max(bounds) < 1.2 * true + 0.02 and len(set(bounds)) > 1


def test_a_heavy_tail_is_planned_for_and_not_given_up():
    x, u, gust = map(ca.SX.sym, ("x", "u", "gust"))
    problem = api.Problem(
        state=x,
        input=u,
        dt=DT,
        known_dynamics=u + ca.exp(gust),
        unknowns=[api.Unknown(gust, 0.0, 1.0)],
        stage_cost=(x - 100) ** 2,
        input_lower=[-100],
        input_upper=[100],
        constraints=[api.Constraint("limit", x <= 0)],
    )
    plan = controller(problem, risk=0.005, feedback_gain=(), sqp_iterations=5).solve([0.0])
    assert stats.norm.sf(np.log(-plan.inputs[0, 0, 0])) < 0.005


def test_samples_that_fail_an_audit_shape_the_next_plan(truths, monkeypatch):
    monkeypatch.setattr("sampling_gpmpc_ros.mpc.risk.pool.pool_size", lambda *_: 4)
    planner = controller(risk=0.005, samples=2, sqp_iterations=10)
    before = truths.risk(planner.solve(np.zeros(2)))
    assert planner.audit() > before > 0.02  # twice the bound below; it varies with the pool's draw
    plan = planner._sqp.iterate(np.zeros(2), 10, planner._tuning)
    assert truths.risk(plan) < 0.01


def test_a_controller_that_takes_over_has_its_whole_pool():
    first, second = controller(risk=0.01), controller(risk=0.01)
    first.feedback(np.zeros(2))
    second.take_over(first)
    assert np.isfinite(second.feedback(first.plan.states[0, 1]).margin)
    assert second.guard.pool.size > 400 and second.guard.report.audit.bound < 0.1


def drive(planner, steps, gust=0.0, seed=0):
    """The mean system, in a white `gust`."""
    random, x, outcomes = np.random.default_rng(seed), np.zeros(2), []
    for _ in range(steps):
        planner.prepare()
        command = planner.feedback(x)
        accel = command.input[0] - PULL[0] * np.sin(x[0]) + GP.mean(x[:1])[0]
        x = x + DT * np.array([x[1], accel + gust * random.standard_normal()])
        outcomes.append(command.outcome)
    return outcomes


def test_a_bound_that_stays_high_is_not_ok(monkeypatch):
    assert set(drive(controller(risk=0.01, margin=0.02), 20)) == {api.Outcome.OK}
    monkeypatch.setattr("sampling_gpmpc_ros.mpc.risk.pool.pool_size", lambda *_: 1)
    monkeypatch.setattr("sampling_gpmpc_ros.mpc.risk.pool._STAY", 0)
    outcomes = drive(controller(risk=0.01, samples=1), 6)
    assert outcomes == [api.Outcome.OK] * 3 + [api.Outcome.RISKY] * 3


@pytest.mark.parametrize(("gap", "outcome"), [(8.0, "ok"), (2.2, "risky"), (0.2, "terminal_input")])
def test_a_gap_that_only_the_plain_samples_fit_is_risky(gap, outcome):
    x, u, gust = map(ca.SX.sym, ("x", "u", "gust"))
    problem = api.Problem(
        state=x,
        input=u,
        dt=DT,
        known_dynamics=u + gust,
        unknowns=[api.Unknown(gust, 0.0, 1.0)],
        stage_cost=x**2,
        input_lower=[-9],
        input_upper=[9],
        constraints=[api.Constraint("gap", ca.vertcat(x, -x) <= gap)],
        terminal_input=5.0,
    )
    command = controller(problem, risk=0.005, samples=5, feedback_gain=()).feedback([0.0])
    assert command.outcome.value == outcome
    assert (command.input[0] == 5.0) == (outcome == "terminal_input")


@pytest.mark.parametrize("times", [1.0, 2.5])
def test_the_samples_widen_until_they_miss_as_often_as_they_should(times):
    x, u, gust = map(ca.SX.sym, ("x", "u", "gust"))
    problem = api.Problem(
        state=x,
        input=u,
        dt=DT,
        known_dynamics=x + DT * (u + gust),
        unknowns=[api.Unknown(gust, 0.0, 1.0, lasts=0.0)],
        stage_cost=x**2 + 0.1 * u**2,
        input_lower=[-9],
        input_upper=[9],
    )
    planner = controller(problem, risk=0.1, horizon=4, feedback_gain=())
    random, state, widenings = np.random.default_rng(0), np.zeros(1), []
    for _ in range(700):
        state = state + DT * (planner.feedback(state).input + times * random.standard_normal())
        widenings.append(planner.guard.report.widening if planner.guard.report else 1.0)
    assert np.mean(widenings[300:]) == pytest.approx(times, rel=0.2)
    assert planner.guard.report.miss_rate == pytest.approx(EXPECTED, abs=0.03)


def test_a_schedules_own_deviations_are_drawn_from():
    push = ca.SX.sym("extra")
    problem = swinging(lambda gust: gust + push, parameters=push, sampled_parameters=1)
    deviations = np.zeros((20, 11, 1))
    settings = controller(risk=0.05).settings
    planner = api.Controller(problem, settings, lambda _: (np.zeros((11, 1)), deviations))
    calm = planner.solve(np.zeros(2)).states[:20, -1, 0].mean()
    deviations[::2] = 3.0
    plan = planner.solve(np.zeros(2))
    assert plan.states[1:20:2, -1, 0].mean() < calm - 0.1
    assert plan.states[..., 0].max() < LIMIT + 0.01 and planner.audit() < 0.2


def test_the_bounds_widen_with_the_risk_and_never_narrow():
    for given, used in ((0.0, stats.norm.isf(0.0005)), (5.0, 5.0)):
        assert controller(risk=0.001, sqrt_beta=given).problem.gp.sqrt_beta == pytest.approx(used)


def test_a_risk_out_of_reach_is_told_with_the_one_within():
    with pytest.warns(UserWarning, match=r"risk: 1e-06 takes about .* this machine reaches about"):
        controller(risk=1e-6)
    with pytest.raises(api.InputError, match="this machine reaches about"):
        controller(risk=1e-9)


def test_a_start_from_few_of_many_samples_is_as_good(monkeypatch):
    def first_plan():
        planner = controller(samples=600, margin=0.05)
        assert planner.feedback(np.zeros(2)).outcome is api.Outcome.OK
        return planner.plan.inputs.mean(axis=0)

    quick = first_plan()
    monkeypatch.setattr("sampling_gpmpc_ros.mpc.sqp._MANY", 1000)
    np.testing.assert_allclose(quick, first_plan(), atol=0.03 * np.abs(quick).max())
