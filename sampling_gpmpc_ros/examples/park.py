"""Scenario `park`: along a street, and backwards into a gap between parked cars."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.examples.errand import Errand
from sampling_gpmpc_ros.vehicles.car.scenario import RoadScenario

_GOAL = 11.3 - 2.7j
_STREET = 30.0
_STEERING_USED, _POINTS = 0.85, 30


class ParkScenario(Errand, RoadScenario):
    """Its path knows no obstacle: it leads past the gap, and back along two arcs."""

    def _errand(self) -> tuple[Array, float]:
        body = self._body
        radius = max(1 / (_STEERING_USED * body.tightest), -_GOAL.imag / 2)
        turns = np.linspace(0, math.acos(1 + _GOAL.imag / (2 * radius)), _POINTS)
        # The rear axle's way out of the gap, and then the other way round.
        arc = 1j * radius * (1 - np.exp(1j * turns))
        out = _GOAL + np.append(arc, 2 * arc[-1] - arc[-2::-1])
        axle = np.append(np.linspace(-body.pivot, out[-1].real, _POINTS), out[-2::-1])
        yaw = np.concatenate([np.zeros(_POINTS), turns[1:], turns[-2::-1]])
        points = axle + body.pivot * np.exp(1j * yaw)
        return np.column_stack([points.real, points.imag, yaw]), _STREET
