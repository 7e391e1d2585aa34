"""A simulated planar laser on the car."""

import cmath
import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.obstacles import outlines
from sampling_gpmpc_ros.loop.scenario import Scene
from sampling_gpmpc_ros.loop.sensing import Scan

_BEAMS = 1081
_FIRST_ANGLE, _INCREMENT = math.radians(-135), math.radians(0.25)
_RANGE = 20
"""In car lengths: about 12 m on a 1:10 car, and 90 m on a full-size one."""


class Laser:
    """At the point of the car's state. It sees the edges and obstacles of `scene` exactly."""

    def __init__(self, scene: Scene) -> None:
        lines = [line @ (1, 1j) for line in (scene.left, scene.right, *outlines(scene.obstacles))]
        self._starts = np.concatenate([line[:-1] for line in lines])
        self._ends = np.concatenate([line[1:] for line in lines])
        self._lengths = np.abs(self._ends - self._starts)
        self._range = _RANGE * scene.car_length

    def scan(self, state: Array, stamp: float) -> Scan:
        """What it sees from the pose (x, y, yaw) with which `state` begins."""
        position, turn = complex(*state[:2]), cmath.rect(1.0, -state[2])
        near = np.abs(self._starts - position) < self._range + self._lengths
        starts, ends = ((points[near] - position) * turn for points in (self._starts, self._ends))
        segments, beams = _crossings(starts, ends)
        start, along = starts[segments], (ends - starts)[segments]
        direction = np.exp(1j * (_FIRST_ANGLE + beams * _INCREMENT))
        with np.errstate(divide="ignore", invalid="ignore"):  # a beam along a segment
            distances = (start.conj() * along).imag / (direction.conj() * along).imag
        seen = (distances >= 0) & (distances <= self._range)
        ranges = np.full(_BEAMS, np.inf)
        np.minimum.at(ranges, beams[seen], distances[seen])
        return Scan(ranges, _FIRST_ANGLE, _INCREMENT, stamp, range_max=self._range)


def _crossings(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a segment and a beam that lies in the angle under which it is seen."""
    sweep = np.angle(ends * starts.conj())
    low = (np.angle(starts) + np.minimum(sweep, 0) - _FIRST_ANGLE) / _INCREMENT
    first = np.ceil(low).astype(int)
    counts = np.floor(low + np.abs(sweep) / _INCREMENT).astype(int) - first + 1
    segments = np.repeat(np.arange(len(starts)), counts)
    within = np.arange(len(segments)) - (np.cumsum(counts) - counts)[segments]
    beams = (first[segments] + within) % round(math.tau / _INCREMENT)
    return segments[beams < _BEAMS], beams[beams < _BEAMS]
