"""Scenario `track` for a robot, and the robot that it simulates."""

from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.plant import Plant
from sampling_gpmpc_ros.loop.scenario import Residual
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch
from sampling_gpmpc_ros.navigation.warm_up import warm_up_navigation
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.differential.body import RobotBody
from sampling_gpmpc_ros.vehicles.differential.driver import RobotDriver
from sampling_gpmpc_ros.vehicles.differential.model import LOWER, NUMBERS, STATE, UPPER, Response
from sampling_gpmpc_ros.vehicles.differential.problem import robot_problem
from sampling_gpmpc_ros.vehicles.differential.robot_file import robot_model
from sampling_gpmpc_ros.vehicles.scenario import GroundScenario

_SKIDDING = Response(0.95, 0.8, 0.4, 0.4, 0.03, 0.02, 0.02)
"""The simulated robot, which is about one deviation off the prior in every way."""
_STICKING = 0.1
"""Its wheels lose this much of a yaw rate to friction [rad/s]."""


class RobotScenario(GroundScenario[RobotBody]):
    """A robot on a road."""

    def __init__(self, settings: Settings) -> None:
        self._robot = robot_model(settings)
        super().__init__(RobotBody(settings), robot_problem(*self._robot, settings), _sticking)

    def make_driver(self) -> RobotDriver:
        """A controller for this scenario, compiled and warmed up."""
        with warm_up_navigation(self._body):
            return RobotDriver(self._robot, self.problem, self.settings, self._own_route)

    def make_plant(self, residual: Residual | None = None) -> Plant:
        """A skidding robot; one with g = `residual`; or a draw, by `true_system`."""
        self._start_judging()
        residual, settings = residual or self.drawn_residual() or _sticking, self.settings
        model, hidden = Model(self.problem), np.zeros(len(STATE) - 4)
        drawn = self.true_numbers()[NUMBERS].clip(LOWER, UPPER)
        model.numbers[NUMBERS] = drawn if settings.true_system else _SKIDDING

        def dynamics(state: Array, command: Array) -> Array:
            after = model.step(np.append(state, hidden), command, residual)
            hidden[:] = after[4:]
            return after[:4]

        start, noise = (self.initial_state, np.zeros(2)), np.array(settings.plant.pose_noise)
        return Plant(dynamics, *start, self.dt, settings.plant, settings.seed, None, noise, [2])

    def figures(self, times: Array, states: Array, inputs: Array) -> dict[str, Any]:
        """See `GroundScenario.figures`. A robot has no steering."""
        figures = super().figures(times, states, inputs)
        figures.pop("mean_steering_change_rad", None)
        return figures

    def _speed_limits(self, whole: Stretch) -> Array:
        return self.settings.max_yaw_rate / 2 / (np.abs(whole.curvature) + 1e-9)


def _sticking(commands: Array) -> Array:
    return np.array([0.0, -_STICKING]) * np.tanh(commands / (3 * _STICKING))
