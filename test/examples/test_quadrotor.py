"""The quadrotor, which learns in flight."""

import numpy as np

from sampling_gpmpc_ros import api
from sampling_gpmpc_ros.examples.quadrotor import TARGET, WALL


def flown(**overrides):
    settings = api.load_settings("quadrotor", {"steps": 110, **overrides})
    return api.simulate(api.make_scenario(settings))


def test_it_keeps_clear_of_the_wall_and_learns_to_hover_there():
    run = flown()
    assert not run.violations
    np.testing.assert_allclose(run.final_state[:3], [WALL - 0.02, *TARGET[1:]], atol=0.06)


def test_the_mean_alone_hits_the_wall():
    assert flown(mean_only=True).margins["wall"] < -0.05
