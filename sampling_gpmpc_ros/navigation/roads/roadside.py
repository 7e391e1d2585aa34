"""The edges and walls about the part of a route that is in view."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Points
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.picture.standing import Box
from sampling_gpmpc_ros.navigation.roads.edges import Sections
from sampling_gpmpc_ros.navigation.roads.route import Route
from sampling_gpmpc_ros.navigation.vehicle import Vehicle


class Roadside:
    """All is in the route's frame, and is gathered for half a view ahead.

    An edge moves out behind a body that finds itself beyond it, so that the body can come back.
    That allowance only shrinks as it does. A wall never moves.

    Args:
        kept: the points of a line that was begun on an earlier route and leads onto this one. It
            stays road, or a planner that keeps changing sides would leave no side to take.

    Attributes:
        outside: how far the body is beyond an edge; or 0.
        edges: pieces (P, 2); `walls` likewise.
        corners: of a box that holds all that may matter, (4,).
    """

    edges: Points
    walls: Points
    corners: Points
    _sections: Sections

    def __init__(self, route: Route, kept: Points) -> None:
        self.route, self.outside, self._kept = route, 0.0, kept
        self._span, self._allowance = (0, -1), (0.0, 0.0)

    def update(
        self, span: tuple[int, int], index: int, pose: Frame, displaced: bool, body: Vehicle
    ) -> None:
        """For the poses within `span`, and a vehicle at `pose` beside `index`."""
        route, (first, last) = self.route, span
        if moved := not self._span[0] <= first < last <= self._span[1]:
            self._span = first, int(min(last + (last - first) // 2, route.last))
            self._sections = self._with_kept(route.sections(*self._span, (0.0, 0.0)), body)
        allowance, self._allowance = self._allowance, self._allowed(index, pose, displaced, body)
        if moved or allowance != self._allowance:
            sections, rim = self._sections, route.legs[0].road.walls
            if any(self._allowance):
                sections = self._with_kept(route.sections(*self._span, self._allowance), body)
            box = Box.around(sections.points, route.widest + max(self._allowance) + body.length)
            self.edges, self.corners = sections.edges(), box.corners
            self.walls = rim.within(box) if rim else self.edges[:0]

    def _with_kept(self, road: Sections, body: Vehicle) -> Sections:
        width, points = 2 * body.half_width + body.settings.margin, self._kept
        if len(points) < 3 or road.depth(points).min() >= width:
            return road
        tangents = np.exp(1j * np.angle(np.gradient(points)))
        return Sections(
            np.append(road.points, points),
            np.append(road.tangents, tangents),
            np.hstack([road.widths, np.full((2, len(points)), width)]),
            np.append(road.ends, road.ends[-1] + len(points)),
            max(road.spacing, float(np.abs(np.diff(points)).max())),
        )

    def _allowed(
        self, index: int, pose: Frame, displaced: bool, body: Vehicle
    ) -> tuple[float, float]:
        """To the right and to the left."""
        flanks = np.add.outer(body.levers, body.half_width * np.array([1j, -1j])).ravel()
        depths, width = (
            self._sections.depth(pose.outward(flanks), 4 * body.length),
            max(self._allowance),
        )
        over, margin = -float(depths[np.isfinite(depths)].min(initial=np.inf)), body.settings.margin
        self.outside = max(over, 0.0)
        if over <= (-margin if width else 0.0):
            return 0.0, 0.0
        centre, station = self.route.place(index)
        road = centre.stretch(station - 2 * body.length, station + 2 * body.length)
        at, offsets = road.project(np.array([pose.origin]), np.array([station]))
        left = bool(2 * offsets[0] > road.at(at[0], road.left - road.right))
        outward = (2 * left - 1) * math.remainder(
            pose.yaw - float(road.at(at[0], road.heading)), math.tau
        )
        swing = 2 * (1 - math.cos(min(max(outward, 0), math.pi / 2))) / body.max_curvature
        needed = over + margin + body.clearance
        if over > width:  # one that has left the road by itself gets no room to swing round
            width = needed + swing * displaced
        width = min(width, math.ceil((needed + swing) / body.clearance) * body.clearance)
        return (0.0, width) if left else (width, 0.0)
