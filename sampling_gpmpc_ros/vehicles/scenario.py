"""Scenario `track`: one lap of a closed road, or an open one to its end."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.scenario import Residual, Scenario, Scene, System
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.navigation.roads.configured import configured_route
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch
from sampling_gpmpc_ros.navigation.roads.route import Route
from sampling_gpmpc_ros.settings.car import TRACK_PRESET
from sampling_gpmpc_ros.vehicles.chassis import Chassis
from sampling_gpmpc_ros.vehicles.simulated.judge import Judge, obstacle_distance

B = TypeVar("B", bound=Chassis)

_AT_REST = 0.05
_SPARE_TIME = 30.0


class GroundScenario(Scenario, ABC, Generic[B]):
    """A vehicle on the road that `track` names.

    With an empty `track` the driver has no road until it is given a path, and a simulation gives it
    the generated circuit.
    """

    is_car = True

    def __init__(self, body: B, problem: Problem, true_residual: Residual | None) -> None:
        self._body, settings = body, body.settings
        route, points = self._configured()
        self.road, self._own_route = route.legs[0].road, route if settings.track else None
        self.published_path = None if settings.track else points
        self._whole = self.road.centre.stretch(0, self.road.centre.length)
        start = np.array([*points[0, :2], self._whole.heading[0], 0.0])
        super().__init__(settings, System(problem, start, true_residual))
        self._ellipses = Obstacles.standing(settings.obstacles).ellipses
        self._start_judging()

    @cached_property
    def problem(self) -> Problem:
        """The problem, with the model of the `model` parameter."""
        return self.system.problem

    @property
    def steps(self) -> int:
        """The `steps` parameter if it is set, else ample for the distance."""
        if self.settings.steps != TRACK_PRESET["steps"]:
            return self.settings.steps
        whole = self._whole
        limits, top = self._speed_limits(whole), self.settings.max_speed
        driving = (whole.spacing / np.minimum(limits, top)).sum() if top else 0.0
        starting = top / self.settings.max_accel
        return int(min((2 * (driving + starting) + _SPARE_TIME) / self.dt, self.settings.steps))

    @property
    def has_goal(self) -> bool:
        """A run must complete its lap."""
        return True

    def margins(self, state: Array, command: Array, time: float) -> dict[str, float]:
        """The body's distance from the true edges and obstacles [m]."""
        margins = {"road edge": self._judge.place(state)[1]}
        if len(self._ellipses):
            margins["obstacle"] = obstacle_distance(state, self._ellipses, self._body)
        return margins

    def at_goal(self, state: Array, time: float) -> bool:
        """Whether the lap is complete, or the car at rest at the end of an open road."""
        judge = self._judge
        judge.place(state)
        if self.road.closed:
            return bool(judge.travelled >= judge.length)
        near = abs(judge.station - judge.length) < 0.5 * self._body.wheelbase
        return near and bool(abs(state[3]) < min(_AT_REST, 0.5 * self.settings.max_speed))

    def scene(self, time: float) -> Scene:
        """The road and the standing obstacles."""
        whole = self._whole
        lines = (
            whole.points + 1j * side * whole.tangents for side in (whole.left, -whole.right, 0.0)
        )
        left, right, centre = (np.column_stack([line.real, line.imag]) for line in lines)
        size, shape = (self._body.length, 2 * self._body.half_width), self._body.shape
        return Scene(
            left, right, centre, self._ellipses, *size, None, shape.middle, shape.radius > 0
        )

    def _start_judging(self) -> None:
        self._judge = Judge(self.road, self._body)

    def _configured(self) -> tuple[Route, Array]:
        return configured_route(self._body)

    def figures(self, times: Array, states: Array, inputs: Array) -> dict[str, Any]:
        """Lap time (None without a whole lap), speed, and distance from the given centre line."""
        judge = Judge(self.road, self._body)
        offsets = np.array([judge.place(state)[0] for state in states])
        left = judge.length - (judge.travelled if self.road.closed else judge.station)
        complete = left <= 2 * states[-1, 3] * self.dt + 0.5 * self._body.wheelbase
        return {
            **super().figures(times, states, inputs),
            "lap_time_s": float(times[-1] - times[0] + self.dt) if complete else None,
            "distance_m": float(judge.travelled),
            "mean_speed_m_s": float(states[:, 3].mean()),
            "centre_line_rms_m": float(np.sqrt(np.mean(offsets**2))),
            "centre_line_max_m": float(np.abs(offsets).max()),
        }

    @abstractmethod
    def _speed_limits(self, whole: Stretch) -> Array:
        """Cautious ones along the `whole` road, which give a run its time."""
