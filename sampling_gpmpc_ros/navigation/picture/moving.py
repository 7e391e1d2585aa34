"""All that moves, and where it will be."""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.compiled import elementary
from sampling_gpmpc_ros.navigation.picture.standing import rims
from sampling_gpmpc_ros.navigation.roads.geometry import Stretch

FORESIGHT, TICK = 8.0, 0.25
"""For how long motion is foreseen, and in what steps [s]."""
_TIMES = np.arange(0, FORESIGHT + 2 * TICK, TICK)
_SOON = 12
"""The tick by which it shows whether a thing crosses the road."""
_IN_LANE = 0.35
"""A thing whose way is within this angle of the road's is taken to follow its bends [rad]."""
_ROUND, _WALKING = 1.6, 2.0
"""But not one that is shorter than so many widths and slower than this [m/s]: it is on foot."""
_MISTIMING, _MOST_MISTIMED = 0.3, 0.6
"""A meeting may be early or late by this share of the time until then, up to the second [s]."""


class Moving(NamedTuple):
    """M things over T times from now.

    Attributes:
        rims: closed polygons about their centres, (M, V); `radii` (M,) hold those.
        places: of the centres, (M, T).
        turns: since now, as unit vectors, (M, T).
    """

    rims: Points
    radii: Array
    places: Points
    turns: Points

    def velocity(self, index: int, time: float) -> complex:
        """Of one thing."""
        tick = min(int(time / TICK), len(_TIMES) - 2)
        return complex(self.places[index, tick + 1] - self.places[index, tick]) / TICK


NOTHING = Moving(np.zeros((0, 1), complex), np.zeros(0), *np.zeros((2, 0, 1), complex))


def foreseen(
    ellipses: Array, velocities: Points, road: Stretch, reach: float
) -> tuple[Moving, Moving]:
    """Each keeps its velocity: in the road's own axes if it goes along it, within `reach` of it.

    Gives those that are to be passed, and all: those first, and then the ones that cross the road,
    which it is surer to wait for.
    """
    centres, polygons = ellipses[:, 0] + 1j * ellipses[:, 1], rims(ellipses)
    places = centres[:, None] + velocities[:, None] * _TIMES
    turns, stride = np.ones(places.shape, complex), max(int(reach / road.spacing / 4), 1)
    apart = np.abs(centres[:, None] - road.points[::stride])
    # A loop passes each place more than once.
    aside = np.abs(road.stations[::stride] - road.stations.mean())
    nearest = stride * (apart + aside / 100).argmin(axis=1)
    stations, offsets = road.project(centres, road.stations[nearest])
    facing = np.exp(1j * road.at(stations, road.heading))
    own = velocities / facing
    lane = (np.abs(own.imag) < _IN_LANE * np.abs(own.real)) & (apart.min(axis=1) < reach)
    axes, soon = np.sort(ellipses[:, 2:4]), _TIMES[_SOON]
    on_foot = (axes[:, 1] < _ROUND * axes[:, 0]) & (np.abs(own) < _WALKING)
    across = np.abs(road.project(places[:, _SOON], stations + own.real * soon)[1] - offsets) / soon
    passed = lane & ~(on_foot & (across > _IN_LANE * np.abs(own)))
    if len(lane := np.flatnonzero(lane & ~on_foot)):
        scale = np.maximum(1 - road.at(stations[lane], road.curvature) * offsets[lane], 0.5)
        later = stations[lane, None] + (own.real[lane] / scale)[:, None] * _TIMES
        within = later.clip(road.stations[0], road.stations[-1])
        beside = later - within + 1j * (offsets[lane, None] + own.imag[lane, None] * _TIMES)
        heading = np.exp(1j * road.at(within, road.heading))
        along = road.at(within, road.points) + beside * heading
        places[lane] = along + (centres[lane] - along[:, 0])[:, None]
        turns[lane] = heading / heading[:, :1]
    movers = Moving(polygons, np.abs(polygons).max(axis=1), places, turns)
    passed |= across * FORESIGHT < 4 * movers.radii  # it lingers
    order = np.argsort(~passed, kind="stable")
    movers = Moving._make(each[order] for each in movers)
    return Moving._make(each[: passed.sum()] for each in movers), movers


@elementary
def at_time(values: Points, index: int, time: float) -> complex:
    """One thing's `places` or `turns`, interpolated."""
    tick = min(int(time / TICK), values.shape[1] - 2)
    before = values[index, tick]
    return complex(before + (time / TICK - tick) * (values[index, tick + 1] - before))


@elementary
def mistiming(time: float) -> float:
    """By how much a meeting at `time` from now may come earlier or later [s]."""
    return min(_MISTIMING * time, _MOST_MISTIMED)
