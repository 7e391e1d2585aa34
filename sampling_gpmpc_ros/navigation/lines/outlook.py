"""What any line is judged by at one step."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask, Points
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.picture.moving import FORESIGHT, Moving
from sampling_gpmpc_ros.navigation.picture.standing import Standing
from sampling_gpmpc_ros.navigation.picture.sweeps import GAP, OWNER, QUARTERS, contacts, sweep
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

PLAYS = 1.5
"""Of `Vehicle.play` beyond the margin: the room that the samples need beside a line."""
_GIVE = 0.75  # the most of the margin that a vehicle may use, if it can no longer keep out of it
_STEERING_USED, _MOST_SLIP = 0.97, 0.015  # of the tightest turn; [rad]
_SPEEDING_UP, _SLOWEST = 0.7, 0.1  # of max_accel; wheelbases a second
_SPARE_GRIP = 0.25  # of the lateral limit, for a swerve within a bend that is taken at that limit
_TYPICAL_SWERVE = 3.0  # half widths; at the planned speed, it takes most of the grip
_NUDGES = 9
_GOAL_DISTANCE, _GOAL_ANGLE = 0.5, 0.04  # wheelbases, but see `Vehicle.arrival`; [rad]


class Picture(NamedTuple):
    """What is occupied.

    Attributes:
        movers: those that a line makes way for; `all_movers` goes on with those it waits for.
        centres: of the standing ellipses.
        seen: which of some points have been seen to be free.
    """

    things: Standing
    movers: Moving
    all_movers: Moving
    centres: Points
    seen: Callable[[Points], Mask]


class Goal(NamedTuple):
    """Where a route ends, on the heading `yaw` if that is `posed`."""

    point: complex
    yaw: float
    posed: bool

    def miss(self, line: Line) -> tuple[complex, float]:
        """Of the last pose, in the goal's frame; 0 for a yaw that does not count."""
        apart = complex((line.points[-1] - self.point) * np.exp(-1j * self.yaw))
        return apart, self.posed * math.remainder(line.yaw[-1] - self.yaw, math.tau)

    def is_met(self, line: Line, body: Vehicle) -> bool:
        """Whether the last pose is near enough."""
        apart, askew = self.miss(line)
        most = body.arrival if self.posed else _GOAL_DISTANCE * body.wheelbase
        return abs(apart) <= most and abs(askew) <= _GOAL_ANGLE


class Verdict(NamedTuple):
    """On the S steps of a line. An index of S stands for none.

    Attributes:
        contacts: see `sweeps.contacts`; `gaps` (standing or moving, S) are the least of those.
        flawed: which steps cannot be driven: too near to what stands, too tight, off the goal, or
            backwards into the unseen.
        closed: the first of those.
        met: the first step that comes too near to what moves.
    """

    contacts: Array
    gaps: Array
    flawed: Mask
    closed: int
    met: int

    @property
    def first(self) -> int:
        """The first step that fails either way."""
        return min(self.closed, self.met)

    @property
    def sound(self) -> bool:
        """Whether none does."""
        return self.first == len(self.flawed)


class Motion(NamedTuple):
    """The vehicle: its pose, and its `speed` ≥ 0 along `gear`, predicted and last `measured`."""

    point: complex
    yaw: float
    speed: float
    gear: int
    stands: bool
    measured: float

    @property
    def sense(self) -> int:
        """−1 in reverse, else 1."""
        return self.gear or 1


class Outlook:
    """From `now` along the `guide`, which begins beside it and may end at a `goal`.

    Args:
        speeds: the most at each pose of the guide [m/s].
        least: that of the step before, if the vehicle has moved on since.

    Attributes:
        distances: ahead, at which the arrays below are given [m].
        times: at which the vehicle gets there, if nothing holds it up [s].
        limits: the most curvature there, if it brakes as planned from now on [1/m].
        windings: likewise the most change of curvature [1/m²].
        lengths: over which a swerve should fade there, at the speed that it will have [m].
        needs: the gap that a line must keep there: the margin, but for a way out of it.
        least: the gap that it may shrink to on its way out of the margin; −∞ outside of that.
        gap: the vehicle's own from all that stands, if that is small [m].
        roomy: a gap that leaves the samples room [m].
    """

    def __init__(
        self,
        picture: Picture,
        guide: Line,
        speeds: Array,
        goal: Goal | None,
        now: Motion,
        least: float,
        body: Vehicle,
    ) -> None:
        self.picture, self.guide, self.goal, self.now, self.body = picture, guide, goal, now, body
        self.speeds, self.distances, settings = speeds, guide.distances, body.settings
        self.roomy = settings.margin + PLAYS * body.play
        able = (body.planned_lateral, body.swerving_lateral, body.planned_brake, settings.max_accel)
        turning = (body.tightest, body.max_curvature, body.curvature_rate)
        numbers = np.array([now.speed, body.wheelbase, body.half_width, *able, *turning])
        rows = _profile(guide.steps(body.pivot)[1], self.distances, speeds, numbers)
        self.curvature, self.pace, self.times, self.limits, self.windings, self.lengths = rows
        self.gap, self.least = self.gap_at(now.point, now.yaw), -math.inf
        if self.gap < settings.margin + body.play / 2:
            self.least = min(
                max(self.gap / 2 if self.gap > 0 else self.gap - body.play / 10, least),
                settings.margin,
            )
        self.needs = self._needs()
        if goal and (body.spin or not goal.posed):
            self.goal = self._with_room(goal)

    def at(self, distances: Array | float, values: Array) -> Array:
        """One of the arrays above."""
        return np.asarray(np.interp(distances, self.distances, values))

    def times_along(self, line: Line) -> Array:
        """At each pose. After a cusp they are too uncertain to meet anything by."""
        distances = line.distances
        times = (
            self.at(distances, self.times)
            + np.maximum(distances - self.distances[-1], 0) / self.pace[-1]
        )
        times[line.leg(0)[1] + 1 :] = FORESIGHT
        return times

    def judge(self, line: Line, reach: Array | float, movers: Moving | None = None) -> Verdict:
        """`line`, which begins beside the vehicle, with contacts up to `reach` at each step."""
        body, things, movers = self.body, self.picture.things, movers or self.picture.movers
        poses = (line.points, line.yaw, self.times_along(line))
        found = contacts(things, movers, body.shape, *poses, np.zeros(line.size - 1) + reach)
        gaps = found[..., GAP].min(axis=2).T
        near = gaps < self.at(line.distances[:-1], self.needs)
        _, curvature, slip = line.steps(body.pivot)
        flawed = (
            near[0] | (np.abs(curvature) > _STEERING_USED * body.tightest) | ~(slip < _MOST_SLIP)
        )
        if line.gears[1] < 0 <= self.guide.gears[1] and self.now.stands:
            leg = line.part(1, line.leg(0)[1] + 1)
            flawed[: leg.size] |= ~self.picture.seen(leg.points - body.rear * np.exp(1j * leg.yaw))
        if self.goal:
            flawed[-1] |= not self.goal.is_met(line, body)
        return Verdict(found, gaps, flawed, _first(flawed), _first(near[1]))

    def gap_at(self, point: complex, yaw: float, ahead: float = 0.0) -> float:
        """From all that stands, if that is near, at one pose and for so far `ahead` of it."""
        body, found = self.body, np.empty((2, QUARTERS, OWNER + 1))
        step = (complex(point), float(yaw), complex(point + cmath.rect(ahead, yaw)), float(yaw))
        reach, never = body.settings.margin + self.roomy + body.clearance, (FORESIGHT, FORESIGHT)
        return sweep(*self.picture[:2], body.shape, step, never, reach, found)

    def _with_room(self, goal: Goal) -> Goal:
        """Moved as little as need be, if the outline has no room there: a car's only aside."""
        body, left = self.body, 1j * np.exp(1j * goal.yaw)
        enough = body.settings.margin + body.play / 2
        if self.gap_at(goal.point, goal.yaw) >= enough:
            return goal
        furthest, ways = body.half_width + self.roomy, np.array([1, -1])
        if body.spin:
            furthest, ways = (
                body.settings.xy_goal_tolerance - 2 * body.play,
                1j ** np.arange(0, 4, 0.5),
            )
        offsets = np.outer(np.linspace(0, min(furthest, body.length), _NUDGES)[1:], ways)
        for point in (goal.point + left * offsets.ravel()).tolist():
            if self.gap_at(point, goal.yaw) >= self.roomy:
                return goal._replace(point=point)
        return goal

    def _needs(self) -> Array:
        """A vehicle within the margin has two lengths to leave it. One that is too fast to stop
        before a gap keeps to it, as that narrows when more of it is seen."""
        body, now, margin = self.body, self.now, self.body.settings.margin
        least, floor = self.least if self.least > -math.inf else margin, (1 - _GIVE) * margin
        needs = least + (margin - least) * np.minimum(self.distances / (2 * body.length), 1)
        needs[self.distances < body.stopping_distance(now.speed) - body.play] = min(least, floor)
        return needs


@kernel
def _profile(steps: Array, distances: Array, speeds: Array, numbers: Array) -> Array:
    """The `Outlook`'s curvature, pace, times, limits, windings and lengths, from the curvature of
    the guide's `steps`."""
    speed, size, half_width, lateral, swerving, brake, accel, tightest, most, rate = numbers
    rows, slowest = np.zeros((6, len(distances))), _SLOWEST * size
    for i in range(len(distances)):
        rows[0, i] = (steps[max(i - 1, 0)] + steps[min(i, len(steps) - 1)]) / 2
        bend = min(max(abs(rows[0, i]), 1e-9), tightest)
        reached = speed**2 + 2 * _SPEEDING_UP * accel * distances[i]
        braked = max(speed**2 - 2 * brake * distances[i], 0.0)
        squared = max(min(speeds[i] ** 2, reached, lateral / bend), braked, slowest**2)
        rows[1, i], grip = math.sqrt(squared), swerving / (braked + 1e-9)
        if i:
            step = distances[i] - distances[i - 1]
            rows[2, i] = rows[2, i - 1] + 2 * step / (rows[1, i] + rows[1, i - 1])
        rows[3, i] = min(max(grip, bend + _SPARE_GRIP * grip), tightest)
        rows[4, i] = rate / max(math.sqrt(braked), 3 * slowest)
        rows[5, i] = math.sqrt(_TYPICAL_SWERVE * half_width * max(squared / lateral, 1 / most))
    return rows


def _first(mask: Mask) -> int:
    return int(mask.argmax()) if mask.any() else len(mask)
