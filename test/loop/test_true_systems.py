"""The systems that `true_system` draws."""

import numpy as np
from scipy import stats

from sampling_gpmpc_ros import api


def test_they_are_no_narrower_than_the_posterior_truncated_at_each_point():
    deviations, random = [], np.random.default_rng(0)
    scenario = api.make_scenario(api.load_settings("overtake"))
    gp = scenario.problem.gp
    for number in range(1, 151):
        scenario.settings = api.load_settings("overtake", {"true_system": number})
        residual, points = scenario.drawn_residual(), random.uniform(*gp.domain, (10, 3))
        values = np.array([residual(z) for z in points])
        deviations.append((values - gp.mean(points)) / gp.std(points))
    assert np.abs(deviations).max() < 2.5 + 1e-5
    assert stats.truncnorm(-2.5, 2.5).std() < np.std(deviations) < 1.04
