"""One contract that every sampler keeps, then what is particular to each."""

from dataclasses import replace

import numpy as np
import pytest
from kernels import requires_gpu
from learners import Regression
from scipy import stats
from toy import random_gp

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.examples.overtake.problem import car_gp
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.sampling.factory import make_sampler
from sampling_gpmpc_ros.settings.mpc import MpcSettings

KINDS = {
    "compiled": {"device": "cpu"},
    "torch": {"backend": "torch", "device": "cpu"},
    "gpu": {"device": "cuda"},
    "pathwise": {"sampler": "pathwise"},
}
UNBOUNDED, MANY = 1e3, 4000
POINTS = np.random.default_rng(1).uniform(-1, 1, (6, 2))


def sampler_of(kind, gp, samples, **changes):
    return make_sampler(gp, MpcSettings(samples=samples, horizon=4, **KINDS[kind], **changes))


def draw_at(sampler, points, samples):
    """Every function at the same `points`, ordered as `GaussianProcess.joint`: (ng, N, entries)."""
    values, jacobians = sampler.draw(np.tile(points, (samples, 1, 1)))
    entries = np.concatenate([values[..., None], jacobians], axis=-1)
    return entries.transpose(2, 0, 1, 3).reshape(values.shape[2], samples, -1)


def assert_posterior(draws, gp, points):
    """Mean and covariance agree, in units of each entry's deviation, to 6 standard errors."""
    for drawn, mean, covariance in zip(draws, *gp.joint(points), strict=True):
        std = np.sqrt(np.diag(covariance))
        error = 6 / np.sqrt(len(drawn))
        np.testing.assert_allclose((drawn.mean(axis=0) - mean) / std, 0, atol=error)
        difference = (np.cov(drawn.T) - covariance) / np.outer(std, std)
        np.testing.assert_allclose(difference, 0, atol=np.sqrt(2) * error)


@pytest.mark.parametrize(
    "kind", ["compiled", "torch", "pathwise", pytest.param("gpu", marks=requires_gpu)]
)
class TestContract:
    @pytest.mark.parametrize("gradients", [False, True])
    def test_sequential_draws_have_the_joint_posterior(self, kind, gradients):
        gp = random_gp(0, gradients, sqrt_beta=UNBOUNDED)
        sampler = sampler_of(kind, gp, MANY)
        draws = np.concatenate([draw_at(sampler, z, MANY) for z in np.split(POINTS, 3)], axis=-1)
        assert_posterior(draws, gp, POINTS)
        assert abs(np.corrcoef(draws[:, :, 0])[0, 1]) < 0.1

    def test_a_remembered_draw_conditions_the_next_steps(self, kind):
        gp = random_gp(1, sqrt_beta=UNBOUNDED)
        sampler = sampler_of(kind, gp, MANY)
        draw_at(sampler, POINTS[:2], MANY)
        remembered = draw_at(sampler, POINTS[2:4], MANY)
        sampler.forget(1)
        draws = np.concatenate([remembered, draw_at(sampler, POINTS[4:], MANY)], axis=-1)
        assert_posterior(draws, gp, POINTS[2:])

    def test_the_variance_holds_at_the_data_and_far_outside_their_range(self, kind):
        gp = random_gp(2, sqrt_beta=UNBOUNDED)
        points = np.vstack([gp.inputs[:2], gp.inputs[0] + 0.01, [[2.0, -2.0], [30.0, 30.0]]])
        assert_posterior(draw_at(sampler_of(kind, gp, MANY), points, MANY), gp, points)

    def test_without_data_it_draws_from_the_prior(self, kind):
        gp = random_gp(3, points=0, sqrt_beta=UNBOUNDED)
        assert_posterior(draw_at(sampler_of(kind, gp, MANY), POINTS[:3], MANY), gp, POINTS[:3])

    def test_values_stay_within_the_bounds_and_fill_them(self, kind):
        gp, rng = random_gp(4, sqrt_beta=2.0), np.random.default_rng(0)
        sampler, worst = sampler_of(kind, gp, 200), 0.0
        for _ in range(8):
            points = rng.uniform(-1, 1, (200, 4, 2))
            deviations = (sampler.draw(points)[0] - gp.mean(points)) / gp.std(points)
            worst = max(worst, np.abs(deviations).max())
            sampler.forget(1)
        assert 1.9 < worst <= 2.0 + 1e-6

    def test_it_follows_a_prior_mean_and_the_gradients_own_noise(self, kind):
        plain = random_gp(14, gradients=True)
        given = replace(
            plain.hyperparameters,
            gradient_noise_variances=[[0.5, 1e-4]] * 2,
            offsets=[100.0, -3.0],
            slopes=[[1.0, 2.0], [0.0, -5.0]],
        )
        gp = GaussianProcess(plain.inputs, plain.values, given, plain.gradients, None, UNBOUNDED)
        assert_posterior(draw_at(sampler_of(kind, gp, MANY), POINTS[:3], MANY), gp, POINTS[:3])

    def test_updated_samples_are_draws_of_the_updated_posterior(self, kind):
        online = Regression(random_gp(15, sqrt_beta=UNBOUNDED), points=9)
        sampler = sampler_of(kind, online.posterior, MANY, memory=2)
        draw_at(sampler, POINTS[:2], MANY)
        for z in POINTS[1:5] * 1.5:
            draw_at(sampler, POINTS[2:4], MANY)
            online.add(z, online.posterior.mean(z) + online.posterior.std(z))
            sampler.forget(2)
            sampler.update(online.posterior)
        assert_posterior(draw_at(sampler, POINTS, MANY), online.posterior, POINTS)

    def test_a_small_update_moves_each_sample_little(self, kind):
        online = Regression(random_gp(16, sqrt_beta=UNBOUNDED))
        sampler = sampler_of(kind, online.posterior, 50)
        before = draw_at(sampler, POINTS, 50)
        z = online.posterior.inputs[0]
        online.add(z, online.posterior.mean(z), np.full(2, 0.1))
        sampler.forget(1)
        sampler.update(online.posterior)
        moved = draw_at(sampler, POINTS, 50) - before
        assert 0 < (moved.std(axis=1) / before.std(axis=1)).max() < 0.1

    def test_the_units_do_not_matter(self, kind):
        gp, wide, high = random_gp(17), np.array([1e-6, 1e5]), np.array([1e6, 1e-7])
        given = gp.hyperparameters
        variances = given.signal_variances * high**2, given.noise_variances * high**2
        given = Hyperparameters(given.lengthscales * wide, *variances)
        other = GaussianProcess(gp.inputs * wide, gp.values * high, given, None, (-wide, wide))
        points = np.tile(POINTS, (3, 1, 1))
        values = sampler_of(kind, gp, 3).draw(points)[0]
        scaled = sampler_of(kind, other, 3).draw(points * wide)[0]
        np.testing.assert_allclose(scaled / high, values, atol=1e-5)

    @pytest.mark.parametrize("gradients", [False, True])
    def test_jacobians_are_the_slopes_of_the_values(self, kind, gradients):
        gp, step = random_gp(5, gradients, sqrt_beta=UNBOUNDED), 0.01
        sampler = sampler_of(kind, gp, 10)
        centres = np.random.default_rng(0).uniform(-1, 1, (10, 1, 2))
        jacobians = sampler.draw(centres)[1][:, 0]
        above, below = (sampler.draw(centres + sign * step * np.eye(2))[0] for sign in (1, -1))
        slopes = ((above - below) / (2 * step)).transpose(0, 2, 1)
        np.testing.assert_allclose(jacobians, slopes, atol=5e-3)
        assert jacobians.std(axis=0).min() > 0.05

    @pytest.mark.parametrize("standing", [False, True])
    def test_a_draw_repeated_at_the_same_points_is_stable(self, kind, standing):
        gp = car_gp()
        points = np.linspace([0.0, 0.0, 0.0], [0.0] * 3 if standing else [0.3, 6.0, 0.2], 16)
        sampler, at = sampler_of(kind, gp, 5), np.tile(points, (5, 1, 1))
        first = sampler.draw(at)
        for _ in range(30):
            sampler.forget(1)
            values, jacobians = sampler.draw(at)
        assert (np.abs(values - first[0]) < 0.1 * gp.std(points)).all()
        np.testing.assert_allclose(jacobians, first[1], atol=5e-3)
        if standing:
            assert (np.ptp(values, axis=1) < 0.01 * gp.std(points[0])).all()

    def test_one_seed_gives_one_draw(self, kind):
        first, again, other = (
            draw_at(sampler_of(kind, random_gp(6), 3, seed=seed), POINTS, 3) for seed in (7, 7, 8)
        )
        np.testing.assert_array_equal(first, again)
        assert np.abs(first - other).max() > 0.01

    def test_bad_points_are_refused_and_spoil_nothing(self, kind):
        used, fresh = (sampler_of(kind, random_gp(7), 3) for _ in range(2))
        with pytest.raises(InputError, match="not finite"):
            used.draw(np.full((3, 1, 2), np.nan))
        with pytest.raises(InputError, match=r"expected shape \(3, any, 2\)"):
            used.draw(np.zeros((2, 1, 2)))
        np.testing.assert_array_equal(draw_at(used, POINTS, 3), draw_at(fresh, POINTS, 3))


@pytest.mark.parametrize("kind", ["compiled", "torch"])
class TestForward:
    def test_one_value_is_a_truncated_normal(self, kind):
        gp = random_gp(8, sqrt_beta=1.0)
        values = draw_at(sampler_of(kind, gp, MANY), POINTS[:1], MANY)[:, :, 0].T
        deviations = (values - gp.mean(POINTS[0])) / gp.std(POINTS[0])
        assert stats.kstest(deviations.ravel(), stats.truncnorm(-1, 1).cdf).pvalue > 0.001

    def test_a_forgotten_draw_has_no_effect(self, kind):
        sampler = sampler_of(kind, random_gp(9), MANY)
        first = draw_at(sampler, POINTS[:1], MANY)
        sampler.forget(0)
        assert (
            abs(np.corrcoef(first[0, :, 0], draw_at(sampler, POINTS[:1], MANY)[0, :, 0])[0, 1])
            < 0.1
        )

    def test_bounds_too_narrow_for_rejection_still_hold(self, kind):
        gp = random_gp(10, sqrt_beta=0.01)
        values = sampler_of(kind, gp, 20).draw(np.tile(POINTS, (20, 1, 1)))[0]
        assert (np.abs(values - gp.mean(POINTS)) <= 0.01001 * gp.std(POINTS)).all()


def test_the_compiled_kernel_and_torch_give_the_same_truncated_distribution():
    draws = []
    for kind in ("compiled", "torch"):
        sampler = sampler_of(kind, random_gp(11, sqrt_beta=1.5), MANY)
        draw_at(sampler, POINTS[:3], MANY)
        sampler.forget(1)
        draws.append(draw_at(sampler, POINTS[3:], MANY))
    assert stats.ks_2samp(*draws, axis=1).pvalue.min() > 1e-4


def test_forward_sampler_keeps_a_draw_of_high_rank():
    gp = random_gp(12, sqrt_beta=UNBOUNDED)
    points = np.random.default_rng(0).uniform(-20, 20, (2, 60, 2))
    sampler = sampler_of("compiled", gp, 2)
    first = sampler.draw(points)
    np.testing.assert_allclose(sampler.draw(points[:, ::-1])[0], first[0][:, ::-1], atol=1e-2)


@pytest.mark.parametrize("noise, single", [(1e-6, True), (1e-11, False)])
def test_many_samples_get_single_precision_only_where_it_is_enough(monkeypatch, noise, single):
    paper = car_gp()
    given = replace(paper.hyperparameters, noise_variances=np.full(3, noise))
    gp, points = GaussianProcess(paper.inputs, paper.values, given), paper.inputs[::4] + 1e-3
    quick = draw_at(sampler_of("pathwise", gp, 600), points, 600)
    monkeypatch.setattr("sampling_gpmpc_ros.sampling.pathwise._MANY", 1000)
    exact = draw_at(sampler_of("pathwise", gp, 600), points, 600)
    assert (quick != exact).any() == single
    assert (np.abs(quick - exact) < 0.01 * exact.std(axis=1, keepdims=True)).all()


def test_pathwise_functions_never_change():
    sampler = sampler_of("pathwise", random_gp(13), 3)
    first = draw_at(sampler, POINTS, 3)
    draw_at(sampler, -POINTS, 3)
    sampler.forget(0)
    np.testing.assert_array_equal(draw_at(sampler, POINTS, 3), first)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_pathwise_is_truncated_at_each_point_and_no_narrower(size):
    gp = random_gp(18, size=size, points=20)
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 3, size))
    values = sampler_of("pathwise", gp, 2000).draw(points)[0]
    deviations = (values - gp.mean(points)) / gp.std(points)
    assert np.abs(deviations).max() == pytest.approx(2.5)
    assert stats.truncnorm(-2.5, 2.5).std() < deviations.std() < 1.02


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("sqrt_beta", [0.0, 0.7])
def test_a_truncated_pathwise_function_is_smooth_whatever_the_others_do(gradients, sqrt_beta):
    gp, random = random_gp(19, gradients, sqrt_beta=sqrt_beta), np.random.default_rng(0)
    sampler, points = sampler_of("pathwise", gp, 40), random.uniform(-1, 1, (40, 9, 2))
    values, jacobians = sampler.draw(points)
    for axis, step in enumerate(1e-6 * np.eye(2)):
        above, below = (sampler.draw(points + sign * step)[0] for sign in (1, -1))
        np.testing.assert_allclose(jacobians[..., axis], (above - below) / 2e-6, atol=1e-4)
    together = sampler.draw(np.tile(points[0], (40, 1, 1)))[0][0]  # rounded another way
    np.testing.assert_allclose(together, values[0], rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", ["compiled", "pathwise"])
def test_any_number_of_threads_gives_the_same_draws(kind):
    points = np.random.default_rng(0).uniform(-6, 6, (2, 150, 24, 2))
    draws = []
    for threads in (1, 3):
        sampler = sampler_of(kind, random_gp(20), 150, threads=threads)
        sampler.draw(points[0])
        sampler.forget(1)
        draws.append(sampler.draw(points[1])[1])
    np.testing.assert_array_equal(*draws)


def test_a_size_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(InputError, match=r"samples: .* GB, above the limit"):
        make_sampler(car_gp(), MpcSettings(samples=10_000, horizon=20, sqp_iterations=100))
