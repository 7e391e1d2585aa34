"""Whether a goal is reached, and whether the vehicle still gets on. Needs no ROS."""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.settings.nav2 import Nav2Settings

_AT_REST, _NOT_TURNING = 0.05, 0.1
"""Measured rates below these are noise [m/s, rad/s]."""
_SETTLING = 0.15
"""It stands once it has been sent nothing for this long beyond the delay [s]."""
_AHEAD, _ALIKE = 3.0, 0.1
"""The nearest pose is sought this far on. At first it is the earliest within this of it [m]."""
_TURNED = 0.5
"""A turn on the spot by this much is progress too [rad]."""


class Standing(NamedTuple):
    """Where the vehicle is on a path.

    Attributes:
        nearest: the index of the nearest pose.
        remaining: from there to the end [m].
        aside: to the left of the path [m]; `askew` likewise for the heading [rad].
        distance: from the last pose in a straight line [m]; `angle` from its heading, if any [rad].
    """

    nearest: int
    remaining: float
    aside: float
    askew: float
    distance: float
    angle: float


class Course:
    """Follows a vehicle along the poses (P, 3) or points (P, 2) of one goal."""

    def __init__(self, rows: Array) -> None:
        self._points, self._yaw = rows[:, 0] + 1j * rows[:, 1], rows[-1, 2:]
        self._along = np.append(0, np.abs(np.diff(self._points)).cumsum())
        self._index: int | None = None

    def standing(self, point: complex, yaw: float) -> Standing:
        """Of this pose, in the path's frame."""
        points, along = self._points, self._along
        if self._index is None:
            apart = np.abs(points - point)
            self._index = int(np.argmax(apart <= apart.min() + _ALIKE))
        end = np.searchsorted(along, along[self._index] + _AHEAD) + 1
        apart = np.abs(points[self._index : end] - point)
        nearest = int(apart.argmin())
        # Where the path comes back this way, the later pass must not count yet.
        leaves = np.flatnonzero(apart[:nearest] > np.minimum.accumulate(apart)[:nearest] + _ALIKE)
        self._index = index = self._index + int(
            apart[: leaves[0]].argmin() if len(leaves) else nearest
        )
        course = float(
            np.angle(points[min(index + 1, len(points) - 1)] - points[max(index - 1, 0)])
        )
        return Standing(
            index,
            float(along[-1] - along[index]),
            float(((point - points[index]) * np.exp(-1j * course)).imag),
            math.remainder(yaw - course, math.tau),
            abs(point - points[-1]),
            sum(abs(math.remainder(yaw - each, math.tau)) for each in self._yaw.tolist()),
        )


class Watch:
    """Over goals that preempt each other, from the first at time `now`."""

    def __init__(self, now: float) -> None:
        self._commanded = self._progressed = now
        self._pose: Array | None = None

    def note(self, now: float, state: Array | None, commanded: bool, limits: Nav2Settings) -> None:
        """Take a step's measured `state`, and whether its command asks for any motion."""
        self._commanded = now if commanded else min(self._commanded, now)
        self._progressed = min(self._progressed, now)  # a simulator's clock may start over
        if state is None:
            return
        pose = self._pose = state if self._pose is None else self._pose
        turned = abs(math.remainder(state[2] - pose[2], math.tau)) > _TURNED
        if turned or math.dist(state[:2], pose[:2]) > limits.required_movement_radius:
            self._pose, self._progressed = state, now

    def stands(self, now: float, speed: float, yaw_rate: float, delay: float) -> bool:
        """With these measured rates, for a vehicle whose commands act after `delay`."""
        settled = now - self._commanded >= delay + _SETTLING
        return settled and abs(speed) < _AT_REST and abs(yaw_rate) < _NOT_TURNING

    def is_stuck(self, now: float, limits: Nav2Settings) -> bool:
        """Whether it has made no progress for too long."""
        return now - self._progressed > limits.movement_time_allowance


def is_there(standing: Standing, limits: Nav2Settings) -> bool:
    """Within the tolerances of the goal, and not just at the start of a path that returns there."""
    near = max(standing.distance, standing.remaining / 2) <= limits.xy_goal_tolerance
    return near and standing.angle <= limits.yaw_goal_tolerance
