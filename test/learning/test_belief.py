"""Draws of a Gaussian, and widening it."""

import numpy as np
from scipy import stats

from sampling_gpmpc_ros.learning.belief import Belief, stratified


def correlated(size=5):
    random = np.random.default_rng(0)
    root = 10.0 ** random.uniform(-3, 3, (size, 1)) * random.normal(size=(size, size))
    return Belief(random.normal(size=size), root @ root.T)


def test_draws_have_its_distribution():
    belief = correlated()
    drawn = belief.draws(stratified(np.random.default_rng(1), 4000, 5, np.inf)) - belief.mean
    distances = np.einsum("ni,ij,nj->n", drawn, np.linalg.inv(belief.covariance), drawn)
    assert stats.kstest(distances, stats.chi2(5).cdf).pvalue > 0.01


def test_widening_keeps_the_mean_and_ends_at_the_prior():
    belief = start = correlated()
    prior = 100 * start.std**2
    for _ in range(3000):
        belief = belief.widened(prior, np.full(5, 0.01))
        assert (belief.std**2 <= prior * (1 + 1e-9)).all()
    assert (belief.mean == start.mean).all()
    np.testing.assert_allclose(belief.std, 10 * start.std, rtol=1e-6)


def test_every_seed_has_both_tails_within_the_bound():
    for seed in range(5):
        drawn = stratified(np.random.default_rng(seed), 20, 7, 2.5)
        assert (drawn.max(axis=0) > 1.8).all() and (drawn.min(axis=0) < -1.8).all()
        assert np.abs(drawn).max() < 2.5
