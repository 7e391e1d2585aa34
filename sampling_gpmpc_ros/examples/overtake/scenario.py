"""The scenarios `overtake` and `overtake_stop`."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.examples.overtake import problem as car
from sampling_gpmpc_ros.examples.overtake.driver import OvertakeDriver
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.scenario import Scenario, Scene, System
from sampling_gpmpc_ros.settings.schema import Settings

_CAR_SIZE = (car.FRONT + car.REAR + 1.0, 1.6)
_GOAL_X, _AT_REST = 68.5, 0.05


def _parked_at_goal(state: Array) -> bool:
    return bool(abs(state[3]) < _AT_REST and _GOAL_X <= state[0] <= car.END_X)


class OvertakeScenario(Scenario):
    """Edges and obstacles bound the car's centre: the paper's ellipses include both cars' sizes."""

    is_car = True

    def __init__(self, settings: Settings) -> None:
        stops = settings.scenario == "overtake_stop"
        start = np.array([0.0, car.LANE, 0.0, 0.0])
        goal = _parked_at_goal if stops else None
        super().__init__(settings, System(car.car_problem(stops), start, car.true_residual, goal))
        self._ellipses = Obstacles.standing(settings.obstacles).ellipses

    def make_driver(self) -> Driver:
        """See `Scenario.make_driver`."""
        return OvertakeDriver(self.system.problem, self.settings)

    def margins(self, state: Array, command: Array, time: float) -> dict[str, float]:
        """See `Scenario.margins`."""
        margins = super().margins(state, command, time)
        margins.pop("braking distance", None)  # a means of the controller, not a limit of the road
        margins["speed"] = min(margins["speed"], self.settings.max_speed - state[3])
        gaps = car.clearances(state, car.slots(self._ellipses)) * self._ellipses[:, 2:4].min(axis=1)
        margins["obstacle"] = float(gaps.min(initial=np.inf))
        return margins

    def scene(self, time: float) -> Scene:
        """See `Scenario.scene`."""
        left, right, centre = (
            np.array([[car.START_X, y], [car.END_X, y]]) for y in (car.ROAD_WIDTH, 0.0, car.LANE)
        )
        # Two cars side by side, or end to end, fit within a zone's largest rectangle.
        parked = self._ellipses.copy()
        parked[:, 2:4] = np.clip(np.sqrt(2) * parked[:, 2:4] - _CAR_SIZE, 0.0, _CAR_SIZE)
        length, width = _CAR_SIZE
        return Scene(left, right, centre, self._ellipses, length, width, parked)
