"""The optimiser: moves a line's poses to where it is smooth, near the guide and clear of things.

All is a sum of squares over at most three poses in a row, so Gauss-Newton's matrix is banded and a
round costs O(N). Rolling without slip, the steering's limits and the outline's gaps are stiff terms
of that sum. Lengths count in wheelbases, and a curvature of one over that costs 1 at each step.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbsv

from sampling_gpmpc_ros.arrays import Array, Indices, Points
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook
from sampling_gpmpc_ros.navigation.picture.sweeps import BY_X, GAP, QUARTERS, SHARE

_SLIP, _MARGIN, _GOAL, _TURN, _ROOM, _STRETCH, _WINDING = 1e5, 5e4, 1e4, 1e4, 300.0, 30.0, 30.0
"""The weights, in the order in which they give way last."""
_CLEARANCE, _SMOOTHNESS = 3.0, 0.15
"""Against the pull of the guide, and against the curvature's own cost."""
_PULL, _NEAR = 2.5, 0.5
"""Beyond the second, in half widths, the guide's pull hardly grows. So a line rejoins it soon."""
_STEERING_USED, _SPINNING = 0.88, 3.0
_ITERATIONS, _HALVINGS, _SETTLED = 6, 10, 0.02  # the last of the vehicle's play


class Aims(NamedTuple):
    """What the guide asks of each of N poses.

    Attributes:
        points: the nearest of the guide, with its `yaw` and `curvature`.
        pulls: how much those count.
        lengths: see `Outlook`; `limits` and `windings` likewise.
    """

    points: Points
    yaw: Array
    curvature: Array
    pulls: Array
    lengths: Array
    limits: Array
    windings: Array


def aims_of(line: Line, near: Indices, look: Outlook) -> Aims:
    """For poses that are matched with those `near` of the guide. One across it is free."""
    guide, body, distances = look.guide, look.body, line.distances
    askew = (line.yaw - guide.yaw[near] + math.pi) % math.tau - math.pi
    along = np.maximum(np.cos(askew), 0) ** 2 * (line.gears == guide.gears[near])
    beside = np.abs(((line.points - guide.points[near]) * np.exp(-1j * guide.yaw[near])).imag)
    pulls = along * _PULL / (beside / body.half_width + _NEAR)
    most = _STEERING_USED * body.tightest
    lengths, limits, windings = (
        look.at(distances, each) for each in (look.lengths, look.limits, look.windings)
    )
    curvature = along * look.curvature[near].clip(-most, most)
    return Aims(
        guide.points[near],
        line.yaw - askew,
        curvature,
        pulls,
        lengths,
        np.minimum(limits, most),
        windings,
    )


def shaped(
    line: Line,
    aims: Aims,
    contacts: Array,
    wanted: Array,
    look: Outlook,
    fixed: int,
    stride: float,
    pinned: bool,
) -> tuple[Line, float]:
    """One round, in which no pose moves further than `stride`. Gives the largest move too.

    Args:
        contacts: of the line as it is; each counts as a straight wall.
        wanted: for each step and kind of contact, the gaps for the margin, for the samples, and
            for comfort: (N − 1, 2, 3).
        fixed: how many poses stay, at least 1.
        pinned: whether the last pose is to be the goal.
    """
    body, goal = look.body, look.goal
    start = np.column_stack([line.points.real, line.points.imag, line.yaw])
    end = np.zeros(5)
    if pinned and goal:
        yaw = line.yaw[-1] - math.remainder(line.yaw[-1] - goal.yaw, math.tau)
        end[:] = goal.point.real, goal.point.imag, yaw, _GOAL * line.gears.any(), _GOAL * goal.posed
    given = (
        start,
        line,
        aims,
        contacts,
        wanted,
        end,
        (float(body.wheelbase), float(body.pivot), body.play),
    )
    poses, units, moved = start, np.array([1, 1, max(body.front, body.rear)]), 0.0
    bands, slope, nothing = np.empty((start.size, 9)), np.empty(start.size), np.empty(0)
    for _ in range(_ITERATIONS):
        cost, step = _expand(poses, *given, bands, slope), np.zeros(start.shape)
        _, solution, failed = dpbsv(
            bands[3 * fixed :].T, slope[3 * fixed :], lower=1, overwrite_ab=1
        )
        step[fixed:] = solution.reshape(-1, 3)
        size = float(np.abs(step * units).max())
        if failed or not size > _SETTLED * body.play:
            break
        step *= min((stride - moved) / size, 1.0)
        for _ in range(_HALVINGS):
            if _expand(poses - step, *given, bands, nothing) < cost:
                break
            step /= 2
        else:
            break
        poses = poses - step
        if (moved := float(np.abs((poses - start) * units).max())) > 0.9 * stride:
            break
    return line._replace(points=poses[:, 0] + 1j * poses[:, 1], yaw=_evened(line, poses)), moved


def _evened(line: Line, poses: Array) -> Array:
    """Their yaws. Within a turn on the spot nothing else keeps those in order."""
    yaw, rolls = poses[:, 2].copy(), line.gears != 0
    if rolls.all():
        return yaw
    ends = rolls | np.append(rolls[1:], True)
    ends[0] = True
    return np.asarray(np.interp(np.arange(len(yaw)), np.flatnonzero(ends), yaw[ends]))


@elementary
def _add(
    bands: Array, slope: Array, first: int, row: Array, count: int, error: float, weight: float
) -> float:
    """One term, whose derivatives by `count` variables from `first` on are in `row`. Its cost."""
    for j in range(count if len(slope) else 0):
        slope[first + j] += weight * error * row[j]
        for k in range(j, count):
            bands[first + j, k - j] += weight * row[j] * row[k]
    return weight * error**2


@elementary
def _fill(row: Array, values: tuple[float, float, float, float, float, float]) -> None:
    for j in range(6):
        row[j] = values[j]


@kernel
def _expand(
    poses: Array,
    start: Array,
    line: Line,
    aims: Aims,
    contacts: Array,
    wanted: Array,
    goal: Array,
    sizes: tuple[float, float, float],
    bands: Array,
    slope: Array,
) -> float:
    """The cost of `poses` (N, 3). Unless `slope` is empty, also half of its gradient, and half of
    its matrix H as `bands[i, k]` = H[i + k, i]."""
    size, pivot, play = sizes
    row, before, change, cost, earlier = np.zeros(6), np.zeros(6), np.zeros(9), 0.0, 0.0
    if len(slope):
        bands[:], slope[:] = 0.0, 0.0
    for i in range(len(poses) - 1):
        gear, length, at = line.gears[i + 1], max(line.lengths[i + 1], 1e-3 * size), 3 * i
        turn = poses[i + 1, 2] - poses[i, 2]
        cos, sin = math.cos(poses[i, 2] + turn / 2), math.sin(poses[i, 2] + turn / 2)
        dx, dy = poses[i + 1, 0] - poses[i, 0], poses[i + 1, 1] - poses[i, 1]
        along, beside = cos * dx + sin * dy, cos * dy - sin * dx

        # The pivot rolls straight on, by about the step's length.
        _fill(row, (sin, -cos, pivot - along / 2, -sin, cos, -pivot - along / 2))
        cost += _add(bands, slope, at, row, 6, beside - pivot * turn, _SLIP / length**2)
        _fill(row, (-cos, -sin, beside / 2, cos, sin, beside / 2))
        weight = _STRETCH if gear else _SLIP
        cost += _add(bands, slope, at, row, 6, along - gear * length, weight / length**2)

        # The curvature is the guide's, within the limit, and so is its change.
        # A turn on the spot counts as a straight step that may turn a little more or less.
        rolled = max(gear * along, 0.3 * length) if gear else _SPINNING * length
        curvature = (turn - (0.0 if gear else start[i + 1, 2] - start[i, 2])) / rolled
        rolled_by_along = gear if gear * along >= rolled else 0.0  # 0 where `rolled` is clamped
        for j in range(6):
            row[j] = ((j == 5) - (j == 2) - curvature * rolled_by_along * row[j]) / rolled
        error = curvature - (aims.curvature[i] + aims.curvature[i + 1]) / 2
        cost += _add(bands, slope, at, row, 6, error, size**2)
        excess = abs(curvature) - aims.limits[i]
        if excess > 0:
            cost += _add(
                bands,
                slope,
                at,
                row,
                6,
                math.copysign(excess, curvature),
                _TURN / aims.limits[i] ** 2,
            )
        for j in range(9):
            change[j] = before[j] if j < 6 else 0.0
        for j in range(6):
            change[j + 3] += row[j]
            before[j] = -row[j]
        if i and gear and gear == line.gears[i]:
            bending = curvature - earlier
            error = bending - (aims.curvature[i + 1] - aims.curvature[i - 1]) / 2
            weight = _SMOOTHNESS * (size * aims.lengths[i] / length) ** 2
            cost += _add(bands, slope, at - 3, change, 9, error, weight)
            excess = abs(bending) - aims.windings[i] * length
            if excess > 0:
                weight = _WINDING * size**4 / length**2
                cost += _add(
                    bands, slope, at - 3, change, 9, math.copysign(excess, bending), weight
                )
        earlier = curvature

        # The guide draws it sideways, and turns it.
        pull, k = (size / aims.lengths[i + 1] ** 2) ** 2, i + 1
        cos, sin = math.cos(aims.yaw[k]), math.sin(aims.yaw[k])
        dx, dy = poses[k, 0] - aims.points[k].real, poses[k, 1] - aims.points[k].imag
        tilt, ahead = pivot * gear * aims.curvature[k], cos * dx + sin * dy
        row[0], row[1], row[2] = -sin - tilt * cos, cos - tilt * sin, 0.0
        cost += _add(
            bands, slope, at + 3, row, 3, cos * dy - sin * dx - tilt * ahead, aims.pulls[k] * pull
        )
        rate = gear * aims.curvature[k]
        row[0], row[1], row[2] = -rate * cos, -rate * sin, 1.0
        error = poses[k, 2] - aims.yaw[k] - rate * ahead
        cost += _add(
            bands,
            slope,
            at + 3,
            row,
            3,
            error,
            2 * math.sqrt(aims.pulls[k]) * pull * aims.lengths[k] ** 2,
        )

        # Things push it away.
        for each in range(2 * QUARTERS):
            kind, quarter = divmod(each, QUARTERS)
            gap, share = contacts[i, kind, quarter, GAP], contacts[i, kind, quarter, SHARE]
            if not (contacts[i, kind, quarter, BY_X] or contacts[i, kind, quarter, BY_X + 1]):
                continue
            for j in range(6):
                row[j] = contacts[i, kind, quarter, BY_X + j % 3] * (share if j >= 3 else 1 - share)
                gap += row[j] * (poses[i + j // 3, j % 3] - start[i + j // 3, j % 3])
            weights = (
                _MARGIN / size**2,
                _ROOM / size**2,
                _CLEARANCE * pull * aims.lengths[k] / length,
            )
            for level in range(3):
                lack, weight = gap - wanted[i, kind, level], weights[level]
                if level == 0 and lack < -3 * play:  # out of reach, it must not outbid the steering
                    cost += weight * (3 * play) ** 2
                elif lack < 0:
                    cost += _add(bands, slope, at, row, 6, lack, weight)

    last = len(poses) - 1
    for j in range(3):
        row[0], weight = 1.0, goal[3] / size**2 if j < 2 else goal[4]
        cost += _add(bands, slope, 3 * last + j, row, 1, poses[last, j] - goal[j], weight)
    return cost
