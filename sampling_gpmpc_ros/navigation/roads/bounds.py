"""What bounds a whole road: its edges, and the walls of its map."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from sampling_gpmpc_ros.arrays import Array, Mask, Points
from sampling_gpmpc_ros.navigation.picture.moving import NOTHING
from sampling_gpmpc_ros.navigation.picture.room import ROAD, sideways_room
from sampling_gpmpc_ros.navigation.picture.standing import EDGE, WALL, Box, Standing, standing
from sampling_gpmpc_ros.navigation.picture.sweeps import GAP, contacts
from sampling_gpmpc_ros.navigation.roads.edges import Sections
from sampling_gpmpc_ros.navigation.roads.geometry import Road, widest
from sampling_gpmpc_ros.navigation.sensing.grids import values_at
from sampling_gpmpc_ros.navigation.vehicle import Shape, Vehicle

ROUGHNESS = 2.0  # a wall within this many of a file's widths replaces that width


class Bounds:
    """Those of the road about `centre`."""

    def __init__(self, centre: Road, body: Vehicle) -> None:
        self.centre, self._body = centre, body
        self._sections = Sections.of(
            [centre.stretch(-2 * body.length, centre.length + 2 * body.length)]
        )
        self._things = _picture(centre, self._sections.edges(), body)

    def room(self, road: Road, furthest: float) -> Array:
        """How far the body on the line of `road` may move to the right and left (2, N)."""
        body = self._body
        slip = np.arcsin(body.pivot * road.curvature.clip(-body.max_curvature, body.max_curvature))
        shape = body.shape._replace(radius=body.shape.radius + body.settings.margin)
        return _room(self._things, shape, road.points, road.tangents * np.exp(-1j * slip), furthest)

    def crossed(self, points: Points) -> Mask:
        """At which of a line's `points` it runs through a wall or an edge."""
        zeros = np.zeros(len(points))
        found = contacts(self._things, NOTHING, Shape(), points, zeros, zeros, zeros + 1e-6)
        return np.append(found[..., GAP].min(axis=(1, 2)) < 1e-6, False)

    def contain(self, points: Points) -> Mask:
        """Whether each of `points` lies on the road."""
        within, walls = self._sections.depth(points) > 0, self.centre.walls
        return within & (values_at(walls.grid, points) == 0) if walls else within


def widen_to_walls(centre: Road, body: Vehicle) -> None:
    """A file's widths only estimate where the map's walls are, so let them reach beyond those."""
    widths, shape = np.array([centre.right, centre.left]), Shape(half_length=centre.spacing)
    walls, furthest = (
        _picture(centre, np.zeros((0, 2), complex), body),
        ROUGHNESS * widest(centre, body),
    )
    near = _room(walls, shape, centre.points, centre.tangents, furthest) < np.minimum(
        ROUGHNESS * widths, furthest
    )
    # A gap in a wall that is shorter than the road is wide does not end that wall.
    gap = int(np.median(widths.sum(axis=0)) / centre.spacing) | 1
    walled = maximum_filter1d(near, gap, mode="wrap" if centre.closed else "nearest")
    centre.right, centre.left = np.where(walled, ROUGHNESS * widths, widths)
    centre.given_widths = ROUGHNESS * centre.given_widths


def _picture(centre: Road, edges: Points, body: Vehicle) -> Standing:
    box = Box.around(centre.points, ROUGHNESS * widest(centre, body) + 2 * body.length)
    walls = centre.walls.within(box) if centre.walls else edges[:0]
    return standing([(edges, EDGE), (walls, WALL)], box, body.half_width)


def _room(things: Standing, shape: Shape, points: Points, facing: Points, furthest: float) -> Array:
    found = sideways_room(things, NOTHING, shape, points, facing, np.zeros(len(points)), furthest)
    return np.asarray(found[:, ROAD].min(axis=2).T)
