"""The picture for rviz2, all of it in the state's frame."""

import time
from collections import deque

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.command import Plan
from sampling_gpmpc_ros.ros.controller.surroundings import Surroundings
from sampling_gpmpc_ros.ros.conversion import Measurement, to_quaternion
from sampling_gpmpc_ros.ros.geometry import Placement

_MOST_SAMPLES = 100
_MOST_OBSTACLES = 50
_MOST_ROAD_POINTS = 1000
_MOST_DRIVEN_POINTS = 300
_REMEMBERED_STEPS = 3000
_ZONE_OPACITY = 0.2
_COLOURS = {
    "samples": (0.2, 0.6, 1.0, 0.6),
    "car": (1.0, 0.8, 0.1, 1.0),
    "road": (0.85, 0.85, 0.85, 1.0),
    "path": (0.3, 0.8, 0.4, 0.8),
    "obstacles": (0.9, 0.25, 0.2, 0.7),
    "parked": (0.6, 0.6, 0.65, 1.0),
    "slippery": (0.7, 0.3, 0.9, 0.5),
    "driven": (1.0, 0.55, 0.0, 1.0),
}


class Markers:
    """Publishes `~/markers`. A system that is no car is drawn in the plane of its first states."""

    def __init__(self, node: Node, scenario: Scenario, surroundings: Surroundings) -> None:
        self._publisher = node.create_publisher(MarkerArray, "~/markers", 1)
        self._surroundings = surroundings
        self._scene = scenario.scene(0.0)
        self._waits_for_path = scenario.published_path is not None
        self._road_width = scenario.settings.road_width
        self._standing = Obstacles.standing(scenario.settings.obstacles)
        self._line_width = 0.04 * self._scene.car_width if self._scene else 0.01
        self._driven: deque[Array] = deque(maxlen=_REMEMBERED_STEPS)
        self._road: list[tuple[Marker, Array]] | None = None
        self._road_path: Array | None = None
        self._cost = 0.0

    def note(self, measurement: Measurement) -> None:
        """Extend the driven path, unless a sensor of its two coordinates has no sample."""
        if not np.isnan(measurement.state[:2]).any():
            self._driven.append(measurement.state)

    def publish(
        self, measurement: Measurement, plan: Plan | None, driver: Driver, spare: float
    ) -> None:
        """Draw, if someone listens and it is likely to take less than `spare` seconds."""
        if not self._publisher.get_subscription_count():
            return
        if spare < 1.5 * self._cost:
            self._cost *= 0.9  # one slow drawing must not be the last
            return
        started = time.perf_counter()
        markers = [Marker(action=Marker.DELETEALL)]
        if len(self._driven) > 1:
            driven = _thinned(np.array(self._driven), _MOST_DRIVEN_POINTS)
            markers.append(self._line("driven", driven))
        if plan:
            markers += [self._line("samples", each, 0.4) for each in plan.states[:_MOST_SAMPLES]]
        if scene := self._scene:
            size = (scene.car_length, scene.car_width, scene.car_width / 2)
            pose = measurement.state[:3].copy()
            pose[:2] += scene.car_middle * np.array([np.cos(pose[2]), np.sin(pose[2])])
            markers.append(
                _solid("car", Marker.CYLINDER if scene.car_round else Marker.CUBE, pose, size)
            )
            path = self._surroundings.path
            road = path.placement if path else Placement()
            markers += self._road_markers(road) + self._obstacle_markers(measurement, road)
            for trail, friction in driver.slippery_places():
                markers += self._slippery_markers(trail, friction, scene.car_width)
            if scene.parked is not None:
                markers += [
                    _solid("parked", Marker.CUBE, row[[0, 1, 4]], (*row[2:4], row[3] / 2))
                    for row in _nearest(scene.parked, measurement)
                    if row[2:4].all()
                ]
        for number, marker in enumerate(markers):
            marker.id, marker.header.frame_id = number, measurement.frame or "map"
            marker.frame_locked = True  # follows a correction of that frame in rviz2's own
        self._publisher.publish(MarkerArray(markers=markers))
        self._cost = time.perf_counter() - started

    def _road_markers(self, road: Placement) -> list[Marker]:
        """Their points are made once. Only their poses follow the `road`'s frame."""
        path = self._surroundings.path.points if self._surroundings.path else None
        if self._road is None or path is not self._road_path:
            lines: tuple[Array, ...] = ()
            if path is not None and len(path) > 1:
                lines = (path, *_edges(_thinned(path, _MOST_ROAD_POINTS), self._road_width))
            elif path is None and self._scene and not self._waits_for_path:
                lines = (self._scene.centre, self._scene.left, self._scene.right)
            self._road_path = path
            self._road = [
                (self._line(name, _thinned(line, _MOST_ROAD_POINTS)), line[0])
                for name, line in zip(("path", "road", "road"), lines, strict=False)
            ]
        for marker, start in self._road:
            marker.pose.position.x, marker.pose.position.y = road.points(start).tolist()
            marker.pose.orientation = to_quaternion(road.yaw)
        return [marker for marker, _ in self._road]

    def _obstacle_markers(self, measurement: Measurement, road: Placement) -> list[Marker]:
        """Round parked cars, the ellipses are the zones that the car's centre keeps out of."""
        ellipses = road.shapes(self._standing.ellipses)
        if topic := self._surroundings.obstacles:
            ellipses = np.vstack([ellipses, topic.placed.at(measurement.stamp)])
        zones = self._scene is not None and self._scene.parked is not None
        markers = []
        for x, y, along, across, yaw in _nearest(ellipses, measurement).tolist():
            size = (2 * along, 2 * across, self._line_width if zones else across / 4)
            markers.append(_solid("obstacles", Marker.CYLINDER, np.array([x, y, yaw]), size))
            if zones:
                markers[-1].color.a = _ZONE_OPACITY
        return markers

    def _slippery_markers(self, trail: Array, friction: float, size: float) -> list[Marker]:
        """A band along the `trail`, and the `friction` in figures."""
        label = _marker("slippery", Marker.TEXT_VIEW_FACING, trail[len(trail) // 2])
        label.text, label.scale.z, label.pose.position.z = f"{friction:.2f}", size, size
        return [self._line("slippery", trail, size / self._line_width), label]

    def _line(self, name: str, states: Array, width: float = 1.0) -> Marker:
        """Points are relative to the first, because rviz2 holds them in single precision."""
        points = np.pad(states[:, :2], ((0, 0), (0, max(2 - states.shape[1], 0))))
        marker = _marker(name, Marker.LINE_STRIP, points[0])
        marker.scale.x = width * self._line_width
        marker.points = [Point(x=x, y=y) for x, y in (points - points[0]).tolist()]
        return marker


def _marker(name: str, shape: int, position: Array) -> Marker:
    red, green, blue, opacity = _COLOURS[name]
    marker = Marker(ns=name, type=shape, color=ColorRGBA(r=red, g=green, b=blue, a=opacity))
    marker.pose.position.x, marker.pose.position.y = position[:2].tolist()
    return marker


def _solid(name: str, shape: int, pose: Array, size: tuple[float, float, float]) -> Marker:
    marker = _marker(name, shape, pose)
    marker.pose.orientation = to_quaternion(pose[2])
    marker.scale.x, marker.scale.y, marker.scale.z = map(float, size)
    return marker


def _nearest(rows: Array, measurement: Measurement) -> Array:
    """Those of `rows`, each beginning with x and y, that lie nearest to the car."""
    distances = np.linalg.norm(rows[:, :2] - measurement.state[:2], axis=1)
    return rows[distances.argsort()[:_MOST_OBSTACLES]]


def _thinned(points: Array, most: int) -> Array:
    """At most `most` of `points`, the first and the last among them."""
    return points[np.linspace(0, len(points) - 1, min(len(points), most)).round().astype(int)]


def _edges(centre: Array, width: float) -> tuple[Array, Array]:
    dx, dy = np.gradient(centre, axis=0).T
    heading = np.arctan2(dy, dx)
    across = width / 2 * np.column_stack([-np.sin(heading), np.cos(heading)])
    return centre + across, centre - across
