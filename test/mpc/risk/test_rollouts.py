"""The pool's samples have the model's distribution, in the precision that is selected."""

import casadi as ca
import numpy as np
import pytest
from scipy import stats
from swinging import Truths, controller, swinging
from toy import random_gp

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.examples.overtake.problem import car_gp
from sampling_gpmpc_ros.mpc.risk.launcher import SampleSet
from sampling_gpmpc_ros.mpc.risk.rollouts import DOUBLE, SINGLE, RolloutEngine
from sampling_gpmpc_ros.sampling.taylor import expand_tube
from sampling_gpmpc_ros.sampling.tube import covers, tube_around

SEEDS = np.arange(1, 4001, dtype=np.uint64)


def build_engine(planner, **changes):
    engine = RolloutEngine(api.MpcSettings(**changes))
    engine.set_plan(planner._latest.situation, planner._latest.reference)
    return engine


def driven(scenario, **changes):
    scenario = api.make_scenario(api.load_settings(scenario, {"steps": 16, **changes}))
    api.simulate(scenario, driver := scenario.make_driver())
    return driver.controller


@pytest.mark.parametrize("gp", [car_gp(), random_gp(1, True), random_gp(2, size=5, points=30)])
def test_a_tube_has_the_posteriors_mean_and_covariance(gp):
    random, (lower, upper) = np.random.default_rng(0), gp.domain
    line = lower + (upper - lower) * np.linspace(0.3, 0.5, 12)[:, None]
    scatter = 0.02 * (upper - lower) * random.standard_normal((33, *line.shape))
    earlier = tube_around(gp, line + 0.1 * (upper - lower) + scatter)
    tube, points = tube_around(gp, line + scatter, last=earlier), line + scatter[0, ::-1] / 1.6
    assert covers(tube, points[None], tube.levels)
    assert not covers(tube, (points + (upper - lower) / 2)[None], tube.levels)
    scaled = (points[:, None] - tube.centres) / tube.lengthscales[:, None, None]
    kernels, step = np.exp(-0.5 * (scaled**2).sum(axis=3)), 1 + gp.input_size
    (mean, covariance), std = gp.joint(points), gp.std(points).T
    assert (np.abs((kernels @ tube.means[..., None])[..., 0] - mean[:, ::step]) < 0.1 * std).all()
    error = kernels @ tube.own @ (kernels @ tube.own).swapaxes(1, 2) - covariance[:, ::step, ::step]
    assert (np.abs(error) < 0.05 * std[:, None] * std[..., None]).all()


def test_roll_outs_are_distributed_as_exact_draws_are():
    planner = controller(sqp_iterations=5)
    exact = Truths(len(SEEDS)).states(planner.solve(np.zeros(2)))
    found = build_engine(planner).trace(SEEDS).variables[:, 1:, :2]
    for stage, state in ((0, 1), (4, 0), (4, 1), (9, 0), (9, 1)):
        assert stats.ks_2samp(found[:, stage, state], exact[:, stage, state]).pvalue > 0.001


@pytest.mark.parametrize("scenario, changes", [("track", {"max_speed": 1.5}), ("quadrotor", {})])
def test_a_learners_roll_outs_spread_as_its_plain_samples_do(scenario, changes):
    planner = driven(scenario, samples=400, sqrt_beta=6.0, sqp_iterations=5, **changes)
    plain = planner.solve() and planner._latest.plan.states
    found = build_engine(planner).trace(SEEDS[:1000]).variables[..., : plain.shape[2]]
    np.testing.assert_allclose(found.std(axis=0)[2:], plain.std(axis=0)[2:], rtol=0.25, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_taylor_polynomials_match_the_kernels_within_their_radii(seed):
    random, gp = np.random.default_rng(seed), random_gp(seed, size=1 + seed % 3, points=30)
    points = np.linspace(*random.uniform(*gp.domain, (2, gp.input_size)), 8)
    radii = random.uniform(0.01, 0.2) * gp.hyperparameters.lengthscales.min(axis=0)
    offsets = random.uniform(-1, 1, (40, *points.shape))
    tube = tube_around(gp, np.concatenate((points[None], points + radii * offsets)))
    polynomial = expand_tube(tube, points, radii, 200, 4)
    monomials = [np.ones(offsets.shape[:2])]
    for parent, entry in polynomial.recurrence[1:]:
        monomials.append(monomials[parent] * offsets[..., entry])
    weights = tube.means + tube.own @ random.standard_normal(tube.own.shape[2])
    actual = np.einsum("opmj,oj,msp->spo", polynomial.kernel_coefficients, weights, monomials)
    distances = (points + radii * offsets)[:, :, None, None] - tube.centres
    kernels = np.exp(-0.5 * ((distances / tube.lengthscales[:, None]) ** 2).sum(axis=4))
    assert (np.abs(actual - (kernels * weights).sum(axis=3)) < 0.04 * gp.std(points)).all()
    assert expand_tube(tube, points, 100 * radii, 4, 4) is None


@pytest.mark.parametrize("scenario", ["track", "overtake"])
def test_any_number_of_threads_gives_the_same_result(scenario):
    planner, results = driven(scenario), []
    for threads in (1, 3):
        engine = build_engine(planner, threads=threads)
        pilots = engine.set_plan(planner._latest.situation, planner._latest.reference)
        mean, std = pilots.mean_rows, pilots.row_std
        limits = np.where(std > 1e-4, mean + 1.5 * std, np.inf)
        results.append(engine.evaluate(SampleSet(1, 30_001), limits, mean))
    assert results[0].failure_count > len(results[0].failed_seeds) > 0
    for single, threaded in zip(*results, strict=True):
        np.testing.assert_array_equal(single, threaded)


@pytest.mark.parametrize(("origin", "precision"), [(0.0, SINGLE), (5e6, DOUBLE)])
def test_map_coordinates_select_double_precision_and_keep_the_audit_right(origin, precision):
    position, speed, gust = map(ca.SX.sym, ("position", "speed", "gust"))
    problem = api.Problem(
        state=position,
        input=speed,
        dt=1.0,
        known_dynamics=position + speed + gust,
        unknowns=[api.Unknown(gust, 0.0, 0.01)],
        stage_cost=speed**2,
        input_lower=[-1],
        input_upper=[1],
        constraints=[api.Constraint("wall", position <= origin + 0.01)],
    )
    planner = controller(problem, horizon=1, feedback_gain=(), mean_only=True)
    planner.solve([origin])
    engine = build_engine(planner)
    assert engine.select_precision() is precision
    result = engine.evaluate(SampleSet(1, 10_000), np.array([[np.inf], [0.0]]))
    assert stats.binomtest(result.failure_count, 10_000, stats.norm.sf(1)).pvalue > 0.001


def test_a_sample_that_is_not_finite_fails():
    planner = controller(swinging(lambda gust: ca.sqrt(gust + 1)), samples=1, sqrt_beta=0.5)
    planner.solve([0, 0])
    engine = build_engine(planner)
    is_finite = np.isfinite(engine.trace(SEEDS).rows).all(axis=(1, 2))
    result = engine.evaluate(
        SampleSet(1, len(SEEDS)), np.full(engine.trace(SEEDS[:1]).rows.shape[1:], 1e9)
    )
    assert 0 < result.failure_count < len(SEEDS) // 4
    np.testing.assert_array_equal(result.failed_seeds, SEEDS[~is_finite])


def test_a_risk_holds_with_an_interpolant_and_rare_operations():
    identity = ca.interpolant("identity", "linear", [[-9.0, 0.0, 9.0]], [-9.0, 0.0, 9.0])
    problems = swinging(), swinging(lambda gust: identity(ca.erfinv(ca.erf(gust))))
    plans = [controller(each, risk=0.02, sqp_iterations=3).solve([0, 0]) for each in problems]
    np.testing.assert_allclose(plans[1].inputs[0], plans[0].inputs[0], atol=1e-3)
