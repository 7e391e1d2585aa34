"""Scenario `clutter`: a robot turns round, crosses a field of posts, and turns to face aside."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.examples.errand import Errand
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.differential.scenario import RobotScenario

_LENGTH = 8.5


class ClutterScenario(Errand, RobotScenario):
    """Its path is straight, and knows no post."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if not settings.initial_state:
            self.initial_state[2] = 0.8 * math.pi

    def _errand(self) -> tuple[Array, float]:
        return np.array([[0.0, 0.0, 0.0], [_LENGTH, 0.0, math.pi / 2]]), _LENGTH
