"""Scenario `track` for a car."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.scenario import Residual
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch
from sampling_gpmpc_ros.navigation.warm_up import warm_up_navigation
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.driver import CarDriver
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_file import car_model
from sampling_gpmpc_ros.vehicles.car.model.car_system import HANDLING, full_state
from sampling_gpmpc_ros.vehicles.car.model.prior import handling_prior
from sampling_gpmpc_ros.vehicles.car.planning.pace import steering_limits
from sampling_gpmpc_ros.vehicles.car.problem import road_problem
from sampling_gpmpc_ros.vehicles.car.simulated.plants import CarPlant
from sampling_gpmpc_ros.vehicles.scenario import GroundScenario
from sampling_gpmpc_ros.vehicles.speed import Grip, speed_limits

_LEAST_GRIP = 3.0
"""A lap gets the time that it takes with this much grip [m/s²], twice over."""


class RoadScenario(GroundScenario[Body]):
    """A car on a road."""

    def __init__(self, settings: Settings) -> None:
        self._car, plant = car_model(settings), settings.plant
        differs = settings.model or plant.wheelbase or plant.steer_lag != settings.steer_lag
        exact = None if differs or plant.model != "kinematic" else lambda _: np.zeros(3)
        super().__init__(Body(settings), road_problem(self._car, settings), exact)

    def make_driver(self) -> CarDriver:
        """A controller for this scenario, compiled and warmed up."""
        with warm_up_navigation(self._body):
            return CarDriver(self._car, self.problem, self.settings, self._own_route)

    def make_plant(self, residual: Residual | None = None) -> CarPlant:
        """The car of `plant.model`; the model with g = `residual`; or a draw, by `true_system`."""
        self._start_judging()
        residual = residual or self.drawn_residual()
        if residual is None:
            return CarPlant(self.settings, self.initial_state, self.dt)
        model, prior = Model(self.problem), handling_prior(self._car.wheelbase)
        if self.settings.true_system:  # one that is physically possible
            model.numbers[HANDLING] = self.true_numbers()[HANDLING].clip(prior.lower, prior.upper)
        car = Handling(*model.numbers[HANDLING].tolist())
        return CarPlant(
            self.settings,
            full_state(np.append(self.initial_state, car.settled(0.0)), np.zeros(2)),
            self.dt,
            lambda state, command: model.step(state, command, residual),
        )

    def _speed_limits(self, whole: Stretch) -> Array:
        grip = Grip(*np.full((2, len(whole.stations)), _LEAST_GRIP))
        limits = steering_limits(whole, whole.curvature, self._body)
        return speed_limits(limits, whole.curvature, whole.spacing, grip, self._body)
