"""Follows the vehicle along its line, and that along the route."""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.outlook import PLAYS, Goal, Motion
from sampling_gpmpc_ros.navigation.roads.route import Route
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_LOCAL = 3.0  # wheelbases that the vehicle may move in a step and still be found by a local search
_ASTRAY = 2.0  # lengths beyond the edge
_LEASH, _LEASH_TIME = 2.0, 0.15
"""It has left its line once a bumper is off by so many plays and the way of this time [s]."""
_TURNED = 0.15
"""Or, on the spot, once it has turned this far beyond it [rad]."""
_AIM, _ASKEW = 2.0, 0.7
"""It turns on the spot to the guide so many lengths ahead, if that is this far aside [rad]."""


class Place(NamedTuple):
    """The vehicle on a route.

    Attributes:
        beside: the index of the route's pose there; `span` are those of the first and last in view.
        guide: the route from there on, in the state's frame, with the limits `speeds`.
        goal: the route's, if that is in view.
        cut: whether the guide ends at a cusp which the vehicle cannot drive.
        own: what is left of its own line; None if it is on the guide.
        bound: whether it keeps to that even where the guide is sound, as it need not to the guide
            of the last route.
        kept: on a new route, the points of the last one's line that it keeps, in the route's frame.
        displaced: whether it or the route has been moved.
    """

    beside: int
    span: tuple[int, int]
    guide: Line
    speeds: Array
    goal: Goal | None
    cut: bool
    own: Line | None
    bound: bool
    kept: Points
    displaced: bool


class Locator:
    """Call `place` and then `keep` at each step. The route's length costs them nothing.

    Attributes:
        stuck: set it to have the next line begin at the vehicle's very pose.
    """

    def __init__(self) -> None:
        self.route: Route | None = None
        self._index, self._frame, self._point = 0, Frame(), 0j
        self._line: Line | None = None  # with some way behind the vehicle
        self._at, self._on_guide, self._hindsight = 0, True, 0
        self.stuck = False

    def place(
        self,
        route: Route,
        now: Motion,
        states: Array,
        frame: Frame,
        span: tuple[float, float],
        body: Vehicle,
    ) -> Place | str:
        """From `span` behind to ahead of it [m], along its guess `states`; or why it is lost."""
        replaced, corrected = (
            route is not self.route,
            abs(self._frame.outward(frame.inward(now.point)) - now.point),
        )
        jumped = (
            max(abs(now.point - self._point), corrected)
            > _LOCAL * body.wheelbase + now.speed * body.settings.period
        )
        if replaced or jumped or not self._line:
            self._index = self._search(route, now, frame, body)
        self.route, self._frame, self._point = route, frame, now.point
        self._hindsight = behind = math.ceil(span[0] / route.spacing)
        ahead = math.ceil(span[1] / route.spacing)
        first, last, _ = self._view(behind, ahead, body)
        guide = self._guide(first, last)[0]

        line, at = (None if jumped else self._line), self._at
        on_guide, kept = self._on_guide and not replaced, guide.points[:0]
        if on_guide or not line:
            line, at, on_guide = guide, min(self._index - first, guide.size - 2), True
        at = _advanced(line, at, now, body)
        stuck, self.stuck = self.stuck, False
        if stuck or _has_left(line, at, now, route, last == route.last, body):
            rest, at, on_guide = guide.part(min(self._index - first, guide.size - 2)), 0, False
            turning = body.spin and (now.stands or not now.gear)
            end = self._goal(guide, body) if last == route.last else None
            line = _turned_to(rest, now, end, route.spacing, body) if turning else None
            line = line or _from_the_vehicle(now, states, rest.gears[1] or 1, route.spacing, body)
        elif replaced and not on_guide:
            line = _rejoining(line, at, guide, self._index - first, body)
            kept = frame.inward(line.points[at:])
        if on_guide:
            self._index = first + at
        else:
            found = line.part(at, at + 2).matched(guide, body.wheelbase, self._index - first)[0]
            # A manoeuvre of its own may look like a leg that it has behind it.
            found = max(int(found), guide.leg(min(self._index - first, guide.size - 2))[0])
            self._index = first + min(found, guide.size - 2)
        self._line, self._at = line, at
        if lost := self._why_lost(now, guide.gears[self._index - first + 1], body):
            self._line = None
            return lost
        _, last, cut = self._view(behind, ahead, body)
        displaced = replaced or jumped or corrected > body.play
        own, bound = None if on_guide else line.part(at), True
        if len(kept) and self._on_guide:
            bound = _has_left(guide, self._index - first, now, route, False, body)
        guide, speeds = self._guide(self._index, last)
        goal = self._goal(guide, body) if last == route.last else None
        return Place(
            self._index, (first, last), guide, speeds, goal, cut, own, bound, kept, displaced
        )

    def keep(self, line: Line, on_guide: bool) -> Line:
        """The vehicle goes on along `line`. Gives the way behind it."""
        assert self._line
        behind = self._line.part(max(self._at - self._hindsight, 0), self._at)
        self._line, self._at, self._on_guide = behind.then(line), behind.size, on_guide
        return behind

    def _search(self, route: Route, now: Motion, frame: Frame, body: Vehicle) -> int:
        """The whole route. One that begins where the last did is driven on from the same place."""
        hint, earlier = route.start, self.route
        if (
            earlier
            and abs(earlier.points[earlier.start] - route.points[route.start]) < body.wheelbase
        ):
            hint += round((self._index - earlier.start) * earlier.spacing / route.spacing)
        scale = body.wheelbase / (4 if body.spin else 1)  # what facing another way costs it
        index = route.locate(frame.inward(now.point), now.yaw - frame.yaw, scale, hint)
        return int(min(index, route.last - 1))

    def _view(self, behind: int, ahead: int, body: Vehicle) -> tuple[int, int, bool]:
        """The first and last index, and whether the last is a cusp that cannot be driven."""
        route, index = self.route, self._index
        assert route
        goes_on = body.settings.max_reverse_speed or body.spin
        end = route.last if goes_on else route.end_of_leg(index)
        first, last = index - behind, int(min(index + ahead, end))
        return first if route.closed else max(first, 0), last, last == end < route.last

    def _guide(self, first: int, last: int) -> tuple[Line, Array]:
        assert self.route
        line, speeds = self.route.poses(first, last)
        return line._replace(
            points=self._frame.outward(line.points), yaw=line.yaw + self._frame.yaw
        ), speeds

    def _goal(self, guide: Line, body: Vehicle) -> Goal:
        assert self.route
        final = self.route.final_yaw
        yaw = guide.yaw[-1] if final is None else final + self._frame.yaw
        point = guide.points[-1] + body.lead * np.exp(1j * yaw)
        return Goal(complex(point), float(yaw), final is not None)

    def _why_lost(self, now: Motion, gear: float, body: Vehicle) -> str:
        route = self.route
        assert route
        if gear < 0 and not body.settings.max_reverse_speed:
            return "the path leads backwards, but max_reverse_speed is 0"
        index = self._index if route.closed else max(self._index, route.start)
        distance = abs(self._frame.inward(now.point) - route.points[index % len(route.points)])
        return (
            f"the car is {distance:.1f} m from the path"
            if distance > route.widest + _ASTRAY * body.length
            else ""
        )


def _advanced(line: Line, at: int, now: Motion, body: Vehicle) -> int:
    """The step of `line` that the vehicle is on, near `at`. It takes the next leg at rest."""
    first, last = line.leg(at)
    reach = math.ceil(
        2 * (_LOCAL * body.wheelbase + now.speed * body.settings.period) / line.lengths[at + 1]
    )
    start, end = max(first, at - reach), min(last, at + reach)
    middles = (line.points[start:end] + line.points[start + 1 : end + 1]) / 2
    askew = 1 - np.cos(line.yaw[start:end] - now.yaw)
    at = start + int((np.abs(middles - now.point) + body.wheelbase / 4 * askew).argmin())
    left = line.gears[last] * ((line.points[last] - now.point) * np.exp(-1j * line.yaw[last])).real
    near = line.lengths[at + 2 : last + 1].sum() < 2 * body.play
    if not line.gears[last]:  # by the yaws, since shaping may leave little of a turn
        turn, turned = (
            line.yaw[last] - line.yaw[at],
            math.remainder(now.yaw - line.yaw[at], math.tau),
        )
        near, left = np.True_, math.copysign(body.spin, turn) * (turn - turned)
    return last if near and last < line.size - 1 and now.stands and left < 2 * body.play else at


def _has_left(line: Line, at: int, now: Motion, route: Route, ends: bool, body: Vehicle) -> bool:
    if not line.gears[at + 1]:
        turn = line.yaw[at + 1] - line.yaw[at]
        askew = abs(math.remainder(now.yaw - line.yaw[at] - turn / 2, math.tau)) - abs(turn) / 2
        # It drifts as it turns, and the turn was judged for just this place.
        return bool(abs(now.point - line.points[at]) > PLAYS * body.play or askew > _TURNED)
    step = line.points[at + 1] - line.points[at]
    local = (now.point - line.points[at]) / step
    yaw = line.yaw[at] + min(max(local.real, 0), 1) * (line.yaw[at + 1] - line.yaw[at])
    error = abs(local.imag * step) + body.length / 2 * abs(math.remainder(now.yaw - yaw, math.tau))
    leash = _LEASH * body.play + _LEASH_TIME * now.speed
    if not (ends and line.lengths[at + 1 :].sum() < body.length / 2):
        return bool(error > leash)
    # At its goal it stays, unless a heading is asked for.
    error += max(local.real - 1, 0) * abs(step)
    askew = abs(math.remainder(now.yaw - line.yaw[-1], math.tau))
    turns = body.spin and askew > min(_TURNED, body.settings.yaw_goal_tolerance) / 2
    return bool(route.final_yaw is not None and now.stands and (error > 2 * leash or turns))


def _from_the_vehicle(
    now: Motion, states: Array, gear: float, spacing: float, body: Vehicle
) -> Line:
    """One step from its pose, as it moves. One that stands takes the `gear` of the guide."""
    moved, turn, yaw = complex(*(states[1, :2] - states[0, :2])), 0.0, now.yaw
    gear = gear if now.stands else now.sense
    if abs(moved) > body.play:
        most = 0.8 * body.max_curvature
        curvature = min(max((states[1, 2] - yaw) / abs(moved), -most), most)
        course = float(np.angle(gear * moved)) - curvature * (abs(moved) / 2 + gear * body.pivot)
        turn, yaw = curvature * spacing, yaw + math.remainder(course - yaw, math.tau)
    step = (gear * spacing + 1j * body.pivot * turn) * np.exp(1j * (yaw + turn / 2))
    return Line.through(
        now.point + np.array([0, step]), yaw + np.array([0, turn]), np.full(2, gear)
    )


def _turned_to(
    guide: Line, now: Motion, goal: Goal | None, spacing: float, body: Vehicle
) -> Line | None:
    """On the spot: to the heading of a `goal` that it is at, or if need be towards `guide`."""
    if goal and abs(goal.point - now.point) < body.arrival:
        yaw = goal.yaw if goal.posed else now.yaw
        return Line.turning(now.point, now.yaw, yaw, spacing, body.spin)
    leg = guide.part(0, guide.leg(0)[1] + 1)
    gear, aim = (
        leg.gears[1] or 1.0,
        complex(np.interp(_AIM * body.length, leg.distances, leg.points)),
    )
    yaw = float(np.angle(gear * (aim - now.point)))
    if now.stands and abs(math.remainder(yaw - now.yaw, math.tau)) < _ASKEW:
        return None
    turn = Line.turning(now.point, now.yaw, yaw, spacing, body.spin)
    onward = now.point + gear * min(spacing, abs(aim - now.point)) * np.exp(1j * yaw)
    step = Line.through(np.array([now.point, onward]), turn.yaw[[-1, -1]], np.full(2, gear))
    return turn.then(step.part(1))


def _rejoining(line: Line, at: int, guide: Line, hint: int, body: Vehicle) -> Line:
    """As much of an earlier route's `line` as leads back onto `guide`: its side is kept."""
    ahead = line.part(at)
    near = ahead.matched(guide, body.wheelbase, hint)
    apart = np.abs(ahead.points - guide.points[near]) + body.length * np.abs(
        np.sin((ahead.yaw - guide.yaw[near]) / 2)
    )
    joins = (apart < body.half_width) & (ahead.gears == guide.gears[near]) & (near < guide.size - 1)
    return line.part(0, at + max(int(np.flatnonzero(joins).max(initial=0)), 1) + 1)
