"""A scenario on a straight street, whose own path ends at a pose."""

import dataclasses
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.scenario import Scene
from sampling_gpmpc_ros.navigation.roads.geometry import Road
from sampling_gpmpc_ros.navigation.roads.route import Leg, Route
from sampling_gpmpc_ros.vehicles.scenario import GroundScenario

_DISTANCE, _ANGLE, _AT_REST = 0.1, 0.05, 0.01
"""Within these of the goal's pose [m, rad] and of standing [m/s], the vehicle is there."""
_LAP_FIGURES = ("lap_time_s", "distance_m", "centre_line_rms_m", "centre_line_max_m")


class Errand(GroundScenario[Any]):
    """To be mixed with a kind of vehicle's scenario."""

    published_path: Array

    def at_goal(self, state: Array, time: float) -> bool:
        """Whether it stands on the last pose."""
        apart, askew = self._miss(state)
        return apart < _DISTANCE and askew < _ANGLE and bool(abs(state[3]) < _AT_REST)

    def scene(self, time: float) -> Scene:
        """The street, with the path in place of its centre line."""
        return dataclasses.replace(super().scene(time), centre=self.published_path[:, :2])

    def figures(self, times: Array, states: Array, inputs: Array) -> dict[str, Any]:
        """How far it ends from the goal's pose."""
        figures, (apart, askew) = super().figures(times, states, inputs), self._miss(states[-1])
        kept = {key: value for key, value in figures.items() if key not in _LAP_FIGURES}
        return {**kept, "goal_distance_m": apart, "goal_angle_rad": askew}

    def _miss(self, state: Array) -> tuple[float, float]:
        goal = self.published_path[-1]
        return math.dist(state[:2], goal[:2]), abs(math.remainder(state[2] - goal[2], math.tau))

    def _configured(self) -> tuple[Route, Array]:
        settings = self._body.settings
        if settings.track:
            raise InputError(
                f"track: scenario {settings.scenario} has a path of its own; use scenario track"
            )
        path, length = self._errand()
        street = Road(np.array([[0.0, 0.0], [length, 0.0]]), self._body, closed=False)
        return Route([Leg(street)], self._body), path

    @abstractmethod
    def _errand(self) -> tuple[Array, float]:
        """The path (P, 3), and the street's length along the x axis."""
