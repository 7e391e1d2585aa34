"""Tells the paper's car where the obstacles are and where it must be able to stop."""

import bisect
import dataclasses

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.examples.overtake import problem as car
from sampling_gpmpc_ros.examples.overtake.blocks import closed_stretches
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.tracking import Tracker
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.settings.schema import Settings

_SLOTS = car.OBSTACLE_SLOTS
_STANDOFF = 0.4
"""How far short of a block the stop line lies [m]."""
_PARKING_DISTANCE, _PARKING_SPEED = 1.1, 1.6
"""A car this near to the stop line [m] and this slow [m/s] brakes to a standstill."""
_STALLING_DISTANCE, _STALLING_SPEED = 0.4, 0.15
"""So does one up to this much further off [m] that gains less ground than this [m/s]."""
_PARKING_HYSTERESIS = 1.0
"""A car that is parking goes on doing so up to this much further off [m]."""
_DEEP, _EXIT_SPEED = 0.3, 1.0
"""A car this far inside an obstacle [m] steers out of its side, at least this fast [m/s].

Backing out would end in a corner, and a standing car cannot steer."""


def _sideways_exits(slots: Array) -> Array:
    """For obstacles (M, 7), bands along the road that end at their rim on the roomier side."""
    x, y, a, b, c, d, _ = slots.T
    side, width = np.where(y < car.ROAD_WIDTH / 2, 1.0, -1.0), 10 * car.ROAD_WIDTH
    rim = np.clip(y + side * np.hypot(a, c) / np.abs(a * d - b * c), 0.0, car.ROAD_WIDTH)
    band = np.tile([0.0, 0.0, 0.0, 1 / width, width], (len(slots), 1))
    return np.column_stack([x, rim - side * width, band])


@kernel
def _distances(states: Array, slots: Array) -> Array:
    """Minus each `obstacle_row`, (S, M), for `states` (S, 4) and `slots` (S, M, 7)."""
    distances = np.empty(slots.shape[:2])
    for i, m in np.ndindex(distances.shape):
        x, y, a, b, c, d, radius = slots[i, m]
        dx, dy = states[i, 0] - x, states[i, 1] - y
        distances[i, m] = radius * (np.sqrt((a * dx + b * dy) ** 2 + (c * dx + d * dy) ** 2) - 1)
    return distances


@kernel
def _fill_with_nearest(parameters: Array, slots: Array, distances: Array) -> None:
    """Write each stage's nearest `slots`, in their own order, to the end of its `parameters`."""
    stages, count, size = slots.shape
    for i in range(stages):
        at = parameters.shape[1] - _SLOTS * size
        for m in range(count):
            rank = 0
            for other in range(count):
                rank += (distances[i, other], other) < (distances[i, m], m)
                if rank == _SLOTS:
                    break
            for k in range(size if rank < _SLOTS and at < parameters.shape[1] else 0):
                parameters[i, at], at = slots[i, m, k], at + 1


class OvertakeDriver(Driver):
    """The stop line is at the first place ahead where the road is closed, or else at its end."""

    is_car = True

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._stops = bool(problem.terminal_constraints)
        self._standing = self._obstacles = Obstacles.standing(settings.obstacles)
        self._tracker = Tracker(settings.obstacle_memory, len(self._standing.ellipses))
        self._tracked: Obstacles | None = None
        self._surveyed: tuple[Obstacles, Settings] | None = None
        self._stop_line, self._blocked = car.END_X, False
        self._parking, self._last_x = False, np.inf
        slots = np.zeros((1, _SLOTS, 7))  # the next line compiles the kernels
        _fill_with_nearest(np.zeros((1, slots.size)), slots, _distances(np.zeros((1, 4)), slots))

    def set_obstacles(self, obstacles: Obstacles) -> None:
        """See `Driver.set_obstacles`."""
        self._tracker.report(obstacles)

    def _schedule(self, states: Array) -> Array:
        tracked = self._tracker.at(self._plan_time, self.settings.margin)
        if tracked is not self._tracked:
            self._tracked, self._obstacles = tracked, self._standing.joined(tracked)
        obstacles, settings = self._obstacles, self.settings
        if self._surveyed != (obstacles, settings) or self._moving:
            self._survey(obstacles, settings, len(states))
        ahead = bisect.bisect(self._closed, states[0, 0] - 1.0)
        self._blocked = ahead < len(self._closed)
        self._stop_line = self._closed[ahead] - _STANDOFF if self._blocked else car.END_X
        parameters = np.empty((len(states), len(self._problem.parameter_values)))
        parameters[:, :3] = min(settings.max_speed, car.MAX_SPEED), self._stop_line, car.MIN_SPEED
        slots, distances = self._slots, _distances(np.ascontiguousarray(states), self._slots)
        if min(distances[0].tolist()) < -_DEEP and states[0, 0] < self._stop_line:
            slots, deep = slots.copy(), distances[0] < -_DEEP
            slots[:, deep] = _sideways_exits(slots[0, deep])
            distances[:, deep] = -np.inf
            speeds = states[0, 3] + car.DT * np.arange(len(states))
            parameters[:, 2] = np.minimum(speeds, _EXIT_SPEED)
        _fill_with_nearest(parameters, slots, distances)
        return parameters

    def _survey(self, obstacles: Obstacles, settings: Settings, stages: int) -> None:
        ellipses = obstacles.at(self._plan_time)
        slots = np.column_stack([car.slots(ellipses), ellipses[:, 2:4].min(axis=1)])
        empty = np.tile([*car.EMPTY_SLOT, 1.0], (car.OBSTACLE_SLOTS, 1))
        self._slots = np.tile(np.vstack([slots, empty]), (stages, 1, 1))
        times = car.DT * np.arange(stages)[:, None, None]
        self._slots[:, : len(slots), :2] += times * obstacles.velocities
        self._closed = closed_stretches(ellipses, settings.margin) if self._stops else np.zeros(0)
        self._surveyed, self._moving = (obstacles, settings), bool(obstacles.velocities.any())

    def _review(self, state: Array, command: Command) -> Command:
        """Park at the stop line. The GP knows too little of a standing car to hold it still."""
        if not self._stops:
            return command
        x, _, _, speed = state
        zone = max(_PARKING_DISTANCE, 2 * self.settings.margin)
        if self._parking:
            zone += _PARKING_HYSTERESIS
        elif abs(x - self._last_x) < _STALLING_SPEED * car.DT:
            zone += _STALLING_DISTANCE
        parking = self._stop_line - x < zone and abs(speed) < _PARKING_SPEED
        self._parking, self._last_x = parking, x
        if parking:
            braking = np.array([0.0, self.controller.terminal_input(state)[1]])
            command = dataclasses.replace(
                command, input=braking, outcome=Outcome.ARRIVED, reason="at the goal"
            )
        if self._blocked and (parking or (command.outcome is Outcome.OK and command.input[1] < 0)):
            reason = f"the road is blocked at x = {self._stop_line + _STANDOFF:.1f}"
            command = dataclasses.replace(command, outcome=Outcome.BLOCKED, reason=reason)
        return command
