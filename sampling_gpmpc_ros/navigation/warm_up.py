"""Compiles or loads the kernels of navigation before the vehicle moves."""

import functools
from contextlib import AbstractContextManager

import numpy as np

from sampling_gpmpc_ros.jit.child_process import warm_up_concurrently
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.sensing import OCCUPIED, Grid, Scan
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.lines.heap import new_heap, push
from sampling_gpmpc_ros.navigation.navigator import Navigator
from sampling_gpmpc_ros.navigation.painting import Surroundings
from sampling_gpmpc_ros.navigation.roads.geometry import Road
from sampling_gpmpc_ros.navigation.roads.legs import cusps
from sampling_gpmpc_ros.navigation.roads.route import Leg, Route
from sampling_gpmpc_ros.navigation.sensing.sensors import Sensors
from sampling_gpmpc_ros.navigation.vehicle import Vehicle


def warm_up_navigation(body: Vehicle) -> AbstractContextManager[None]:
    """Return a context in which to construct the driver, and after which navigation is ready."""
    return warm_up_concurrently(functools.partial(_run_all_kernels, body))


def _run_all_kernels(body: Vehicle) -> None:
    """Compile or load every kernel now, rather than when a moving vehicle first sees something."""
    size, states = body.length + body.half_width, np.zeros((2, 4))
    road = Road(np.array([[0.0, 0.0], [3 * size, 0.0]]), body, np.full((2, 2), size), closed=False)
    cusps(road.following(road.points, road.spacing, 0, body).points, size)
    ellipses = np.array([[2 * size, 0, size / 9, size, 0], [0, 3 * size, size, size, 0]])
    obstacles, sensors = Obstacles(ellipses, np.array([[0, 0], [size, 0]])), Sensors(size)
    sensors.add_map(Grid(np.full((1, 1), OCCUPIED, np.int8), size, (0.0, size, 0.0)), body.settings)
    for stamp in (0.0, 0.4):
        sensors.add_scan(Scan(np.full(9, size * (2 + stamp)), 2.0, 0.01, stamp))
        sensors.update(states[0], obstacles, body)
    sensors.seen(road.points)
    push(new_heap(1), 0.0, 0)  # a search that is hopeless from the start does not call it
    route = Route([Leg(road)], body)
    for things in (obstacles, Obstacles.standing()):  # one to search past, and a line to shape
        states[:, 1] += size / 4
        Navigator().corridor(
            route, states, 0.0, Surroundings(things, sensors, Frame(), 0.0), 1.0, body
        )
