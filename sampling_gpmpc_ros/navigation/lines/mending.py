"""Rounds of the optimiser, and the searches that mend a line where it fails."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from sampling_gpmpc_ros.arrays import Array, Indices, Mask
from sampling_gpmpc_ros.navigation.lines.field import Gate
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook, Verdict
from sampling_gpmpc_ros.navigation.lines.search import Effort, Search
from sampling_gpmpc_ros.navigation.lines.shaping import aims_of, shaped
from sampling_gpmpc_ros.navigation.picture.moving import NOTHING
from sampling_gpmpc_ros.navigation.picture.room import ROAD, sideways_room
from sampling_gpmpc_ros.navigation.picture.sweeps import BY_X, BY_YAW, GAP, OWNER
from sampling_gpmpc_ros.navigation.vehicle import Shape

_CLEARANCE_TIME = 0.03  # the clearance grows by the distance driven in this time [s]
_ALONG = 0.8  # the cosine of the angle to the guide, within which a line follows it
_FUNNEL = 0.05  # what a line may ask beyond the gap at its start or goal, for each metre from there
_GATE_ANGLE, _GOAL_ANGLE = 0.3, 0.7  # to the guide, at which a search may end [rad]
_STEERING_TIME = 0.2  # until a swerve takes hold [s]


class Draft:
    """A `line` from beside the vehicle to the end of the guide, and the `verdict` on it.

    Args:
        trouble: at which poses the guide lacks room or cannot be driven.
        stride: how far the next round may move it [m].

    Attributes:
        near: the guide's pose that each of the line's is matched with.
    """

    def __init__(self, line: Line, look: Outlook, trouble: Mask, stride: float) -> None:
        self.line, self._look, self._trouble, self._stride = line, look, trouble, stride
        body, self._distances = look.body, line.distances
        self.near: Indices = line.matched(look.guide, body.wheelbase)
        # Where the guide is sound, nothing pushes the line off it.
        clearance = body.clearance + _CLEARANCE_TIME * look.at(self._distances[1:], look.pace)
        across = np.cos(line.yaw - look.guide.yaw[self.near]) < _ALONG
        pushed = trouble[self.near] | across | (line.gears != look.guide.gears[self.near])
        self._wanted = wanted = np.full((line.size - 1, 2, 3), look.roomy)
        needs = look.at(self._distances[:-1], look.needs)
        wanted[..., 0] = np.where(
            needs < body.settings.margin, needs + body.play / 10, needs + body.play / 2
        )[:, None]
        wanted[..., 2] = body.settings.margin + np.outer(clearance * pushed[1:], [1, 2])
        if look.gap < look.roomy:
            wanted[..., 1:] = np.minimum(
                wanted[..., 1:], (look.gap + _FUNNEL * self._distances[:-1])[:, None, None]
            )
        self.verdict: Verdict = look.judge(line, np.maximum(wanted[:, 1, 2], look.roomy) + stride)

    def index(self, distance: float, start: int = 0) -> int:
        """Of the first pose that lies `distance` or more after the pose `start`; or the last."""
        return min(
            int(np.searchsorted(self._distances, self._distances[start] + distance)),
            self.line.size - 1,
        )

    def before(self, index: int, distance: float) -> int:
        """Of the last pose that lies `distance` or more before that one; or the first."""
        return max(
            int(np.searchsorted(self._distances, self._distances[index] - distance, "right")) - 1, 0
        )

    @property
    def grazing(self) -> int:
        """How many poses at most graze things. Deeper in, a contact no longer shows the way out."""
        deep = np.flatnonzero(self.verdict.gaps.min(axis=0) < -self._look.body.half_width / 2)
        return int(deep[0]) + 1 if len(deep) else self.line.size

    @property
    def past_the_failure(self) -> int:
        """The first pose that is a length beyond it, and at which the guide is out of trouble."""
        start = self.index(self._look.body.length, self.verdict.first)
        return start + int(np.append(self._trouble[self.near[start:-1]], False).argmin())

    @property
    def is_head_on(self) -> bool:
        """Whether it is closed by what lies across it, so that no swerve helps."""
        closed = min(self.verdict.closed, self.line.size - 2)
        quarters = self.verdict.contacts[max(closed - 1, 0), 0]
        away = complex(*quarters[quarters[:, GAP].argmin(), BY_X:BY_YAW])
        return bool(abs((away * np.exp(-1j * self.line.yaw[closed])).real) > _ALONG)

    def completed(self, line: Line, stride: float) -> "Draft":
        """The draft of another `line`, which need not reach the end of the guide."""
        return Draft(led_to_the_end(line, self._look), self._look, self._trouble, stride)

    def improved(self, rounds: int, stride: float, end: int, yielding: bool) -> "Draft":
        """With the poses before `end` shaped, and the later ones led back to the guide.

        It is the last round's that leads at least as far as any before. A `yielding` line does not
        make way for the moving thing that it meets.
        """
        best = draft = self if stride <= self._stride else self.completed(self.line, stride)
        for _ in range(rounds):
            line, moved = draft._shaped(min(end, draft.line.size), stride, yielding)
            if not moved and line.size == draft.line.size:
                break
            draft = self.completed(line, stride)
            needed = best.verdict.first if yielding else min(best.verdict.first, end)
            if draft.verdict.sound or draft.verdict.first >= needed - 1:
                best = draft
            if moved < self._look.body.play / 10:
                break
        return best

    def search(self, from_the_vehicle: bool, effort: Effort, reverses: bool) -> Search:
        """One for a way past the first failure, to where the guide is sound again."""
        look, body, first = self._look, self._look.body, self.verdict.first
        guide, turn = look.guide, body.length + 2 / body.max_curvature
        start = 0 if look.now.stands else self.index(_STEERING_TIME * look.now.speed + 1e-6)
        start = start if from_the_vehicle else max(start, self.before(first, 2 * turn))
        start = min(start, max(first - 1, 0)) if not look.now.stands else start
        begin, failing = int(self.near[start]), int(max(self.near[first], self.near[start]))
        window = 2 * round(turn / 2 / guide.lengths.max()) + 1
        sound = ~maximum_filter1d(self._trouble, window, mode="nearest")
        sound &= look.distances > look.distances[failing] + turn / 2
        # A cusp may be out of reach, and is no goal in itself.
        shortcut = from_the_vehicle and guide.gears[guide.leg(0)[1] + 1 :].any()
        end = int(sound.argmax()) if sound.any() and not shortcut else guide.size - 1
        goal = look.goal if look.distances[end] > look.distances[-1] - turn else None
        if goal and look.gap_at(goal.point, goal.yaw) < body.settings.margin:
            # It gets as near as it can to a goal that has no room.
            free = ~self._trouble & (look.distances > look.distances[failing])
            goal, end = (None, int(np.flatnonzero(free)[-1])) if free.any() else (goal, end)
        if goal:
            end, angle = guide.size - 1, 0.0 if goal.posed else _GOAL_ANGLE
            gate = Gate(goal.point, goal.yaw, 0.0, 0.0, angle)
        else:
            gate = _across(look, end)
        reverses |= bool((guide.gears[begin + 1 : end + 1] < 0).any())
        span = (max(min(begin, end) - window, 0), end)
        return Search(self.line.part(0, start + 1), gate, span, look, effort, reverses)

    def spliced(self, search: Search, found: Line, stride: float) -> "Draft | None":
        """With what `search` has `found` in place of all after its start, if that is ahead."""
        start = self.start_of(search)
        if start is None:
            return None
        return self.completed(self.line.part(0, start + 1).then(found), stride)

    def start_of(self, search: Search) -> int | None:
        """The index of the pose that `search` began from; None if the line no longer has it."""
        line, body = self.line.part(0, self.verdict.first + 1), self._look.body
        misfit = np.abs(line.points - search.point) + body.length * np.abs(
            np.sin((line.yaw - search.yaw) / 2)
        )
        return int(misfit.argmin()) if misfit.min() < 2 * body.play else None

    def _shaped(self, end: int, stride: float, yielding: bool) -> tuple[Line, float]:
        look, body, verdict, line = (
            self._look,
            self._look.body,
            self.verdict,
            self.line.part(0, end),
        )
        fixed, whole = 1 if look.now.stands else 2, end == self.line.size
        if line.size <= fixed:
            return self.line, 0.0
        contacts, wanted = verdict.contacts[: end - 1], self._wanted[: end - 1].copy()
        if not whole:  # what it stops for does not push it aside
            wanted[self.before(end - 1, body.length) :, 0, 2] = 0.0
        if yielding and verdict.met < end - 1:
            contacts, later = contacts.copy(), self.before(verdict.met, 2 * body.length)
            met = verdict.contacts[verdict.met, 1]
            theirs = contacts[later:, 1, :, OWNER] == met[met[:, GAP].argmin(), OWNER]
            contacts[later:, 1, :, BY_X : BY_YAW + 1][theirs] = 0.0
        if whole and look.goal:
            own = look.gap_at(look.goal.point, look.goal.yaw)
            left = self._distances[-1] - self._distances[1:]
            wanted = np.minimum(wanted, (own + _FUNNEL * left)[:, None, None])
        aims = aims_of(line, self.near[:end], look)
        return shaped(line, aims, contacts, wanted, look, fixed, stride, whole)


def led_to_the_end(line: Line, look: Outlook) -> Line:
    """`line`, and then the rest of the guide."""
    index = int(line.matched(look.guide, look.body.wheelbase)[-1])
    there = look.goal and abs(line.points[-1] - look.goal.point) < look.body.arrival
    if look.goal and there and look.goal.is_met(line, look.body):
        return line
    if look.goal and (there or index >= look.guide.size - 2) and line.size > 2:
        askew = abs(look.goal.miss(line)[1])
        if not (look.body.spin and there and line.gears[-1] and askew > _GATE_ANGLE):
            return line
        pose, spacing = (complex(line.points[-1]), line.yaw[-1]), look.guide.lengths.max()
        return line.then(Line.turning(*pose, look.goal.yaw, spacing, look.body.spin).part(1))
    length, limit = (
        float(look.at(line.distances[-1], each)) for each in (look.lengths, look.limits)
    )
    askew = abs(math.remainder(line.yaw[-1] - look.guide.yaw[index], math.tau))
    length = max(length, 2 * min(askew, 1.0) / limit)
    return line.led_back(look.guide, index, look.body.pivot, length)


def trouble_of(verdict: Verdict, look: Outlook) -> Mask:
    """From the `verdict` on the guide: at and near which of its poses it is not good enough."""
    lacking = verdict.flawed | (verdict.gaps.min(axis=0) < look.roomy - look.body.play / 4)
    window = 2 * round(look.body.length / 2 / look.guide.lengths.max()) + 1
    return np.asarray(maximum_filter1d(np.append(lacking, lacking[-1]), window, mode="nearest"))


def _across(look: Outlook, index: int) -> Gate:
    """The whole road at one pose of the guide."""
    things, point, yaw = (
        look.picture.things,
        look.guide.points[index : index + 1],
        look.guide.yaw[index],
    )
    shape, furthest = (
        Shape(0.0, look.body.half_width, 0.0, 0.0),
        things.cell * max(things.rows, things.columns),
    )
    room: Array = sideways_room(
        things, NOTHING, shape, point, np.exp([1j * yaw]), np.zeros(1), furthest
    )
    right, left = np.maximum(room[0, ROAD].min(axis=1) - look.body.half_width, 0).tolist()
    return Gate(complex(point[0]), float(yaw), right, left, _GATE_ANGLE)
