"""Draws the picture about a route from all sources."""

from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.lines.outlook import Motion, Picture
from sampling_gpmpc_ros.navigation.picture.moving import FORESIGHT, NOTHING, Moving, foreseen
from sampling_gpmpc_ros.navigation.picture.standing import (
    EDGE,
    SENSED,
    WALL,
    Box,
    Standing,
    ellipse_layer,
    standing,
)
from sampling_gpmpc_ros.navigation.roads.roadside import Roadside
from sampling_gpmpc_ros.navigation.sensing.sensors import Sensors
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_FASTEST = 50.0  # of a thing whose road is looked at [m/s]
_FOLLOWING = 0.5  # the cosine of the angle within which a thing behind goes the vehicle's way


class Surroundings(NamedTuple):
    """All but the road, in the state's frame at `time`, and the `frame` that the road lies in."""

    obstacles: Obstacles
    sensors: Sensors
    frame: Frame
    time: float


class Painter:
    """What stands is sorted anew only when some of it has changed."""

    _things: Standing

    def __init__(self) -> None:
        self._road: tuple[Points, Frame] | None = None
        self._others = np.zeros((0, 2), complex), np.zeros((0, 5))

    def picture(
        self, road: Roadside, index: int, around: Surroundings, now: Motion, body: Vehicle
    ) -> Picture:
        """For a vehicle beside the route's pose `index`."""
        frame, box = around.frame, Box.around(around.frame.outward(road.corners), 0.0)
        ellipses, velocities = (
            around.obstacles.at(around.time),
            around.obstacles.velocities @ np.array([1, 1j]),
        )
        sensed, still = others = around.sensors.pieces(box), ellipses[velocities == 0]
        same = self._road and self._road[0] is road.edges and self._road[1] == frame
        if not (same and all(map(np.array_equal, others, self._others))):
            self._road, self._others = (road.edges, frame), others
            layers = [
                (frame.outward(road.edges), EDGE),
                (frame.outward(road.walls), WALL),
                (sensed, SENSED),
            ]
            self._things = standing(
                [*layers, ellipse_layer(still, box)] if len(still) else layers, box, body.half_width
            )
        movers = NOTHING, NOTHING
        if velocities.any() and (near := _matter(ellipses, velocities, box, now, body)).any():
            movers = _foreseen(ellipses[near], velocities[near], road, index, frame, body)
        return Picture(self._things, *movers, still[:, 0] + 1j * still[:, 1], around.sensors.seen)


def _matter(
    ellipses: Array, velocities: Points, box: Box, now: Motion, body: Vehicle
) -> np.ndarray:
    """Which move and may come near, but for any that follow in the vehicle's own track."""
    centres, speeds, sizes = (
        ellipses[:, 0] + 1j * ellipses[:, 1],
        np.abs(velocities),
        np.sort(ellipses[:, 2:4]),
    )
    ahead = now.sense * np.exp(1j * now.yaw)
    local = (centres - now.point) / ahead
    follows = local.real < -max(body.rear, body.front) - sizes[:, 1] / 2
    follows &= (velocities / ahead).real > _FOLLOWING * speeds
    follows &= np.abs(local.imag) < body.half_width + sizes[:, 0]
    return np.asarray(
        (speeds > 0) & box.meets(centres, sizes[:, 1] + FORESIGHT * speeds) & ~follows
    )


def _foreseen(
    ellipses: Array, velocities: Points, road: Roadside, index: int, frame: Frame, body: Vehicle
) -> tuple[Moving, Moving]:
    centre, station = road.route.place(index)
    reach = min(float(np.abs(velocities).max()), _FASTEST) * FORESIGHT + body.length
    stretch = centre.stretch(
        station - reach, station + reach + abs(road.corners[2] - road.corners[0])
    )
    return foreseen(
        ellipses,
        velocities,
        stretch.placed(frame.origin, frame.yaw),
        road.route.widest + 2 * body.length,
    )
