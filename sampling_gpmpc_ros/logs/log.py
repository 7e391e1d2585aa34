"""A recorded drive, whatever file it came from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask
from sampling_gpmpc_ros.errors import InputError

STATE = ("t", "x", "y", "yaw", "v")
CHANNELS, ROBOT_CHANNELS = (*STATE, "steer"), (*STATE, "speed", "yaw_rate")
"""Of a car's log, and of a robot's. Those after the `STATE` are commands."""
MAX_ROWS = 3_000_000
SLOWEST_PERIOD = 0.25
ROBOT_LEAST_SPEED = 0.03
"""A robot whose wheels are slower than this counts as standing [m/s]."""

_SHORTEST_GAP = 0.15
_CLOCK_RESET = 1.0


class Series(NamedTuple):
    """Values (K, n) at rising times (K,) [s]."""

    times: Array
    values: Array

    @property
    def period(self) -> float:
        """The usual time between two values."""
        return float(np.median(np.diff(self.times)))

    @property
    def gap(self) -> float:
        """A longer time without a value is a gap in the log."""
        return max(_SHORTEST_GAP, 2.5 * self.period)

    def at(self, times: Array) -> Array:
        """The linear interpolation, (len(times), n)."""
        return np.column_stack([np.interp(times, self.times, each) for each in self.values.T])

    def covers(self, times: Array) -> Mask:
        """Which of `times` lie within the series and in no gap."""
        before = np.searchsorted(self.times, times + 1e-7) - 1
        after = np.searchsorted(self.times, times - 1e-7)
        inside = (before >= 0) & (after < len(self.times))
        span = self.times.take(after, mode="clip") - self.times.take(before, mode="clip")
        return inside & (span <= self.gap)

    def held_mean(self, times: Array, length: float, column: int = 0) -> Array:
        """The mean over `length` from each of `times` of one value, held until the next."""
        values, early = self.values[:, column], self.times[0] - 10.0
        knots = np.concatenate([[early], self.times, [self.times[-1] + 10.0]])
        area = np.concatenate([[0.0], np.cumsum(np.append(values[0], values) * np.diff(knots))])
        return (np.interp(times + length, knots, area) - np.interp(times, knots, area)) / length


@dataclass(frozen=True, eq=False)
class Log:
    """One run of a clock: the pose (x, y, yaw as logged), the speed and the commands, in SI."""

    source: str
    pose: Series
    speed: Series
    commands: Series

    @property
    def is_robot(self) -> bool:
        """Whether the commands are a twist, and not a steering angle."""
        return self.commands.values.shape[1] > 1


def from_rows(source: str, rows: Array, part: tuple[float, float] = (0.0, 1.0)) -> list[Log]:
    """The logs in `rows` of `CHANNELS` or `ROBOT_CHANNELS`, where NaN stands for no value.

    Repeated rows are dropped and the rest sorted. Where the clock starts again, a new log begins.

    Args:
        part: the shares of the poses, in order of time, between which rows are kept.
    """
    rows = rows[np.isfinite(rows[:, 0])]
    rows = np.where(np.abs(rows) < 1e15, rows, np.nan)
    for name, column in zip(
        CHANNELS if rows.shape[1] == len(CHANNELS) else ROBOT_CHANNELS, rows.T, strict=True
    ):
        if np.isfinite(column).sum() < 2:
            raise InputError(f"{source}: has fewer than two values of {name}")
    _, first = np.unique(np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}"), return_index=True)
    rows = rows[np.sort(first)]
    resets = np.flatnonzero(np.diff(rows[:, 0]) < -_CLOCK_RESET) + 1
    runs = np.split(rows, resets) if len(resets) < 0.01 * len(rows) else [rows]
    start, end = (round(share * np.isfinite(rows[:, 1]).sum()) for share in part)
    logs, passed = [], 0
    for run in runs:
        ordered = run[np.argsort(run[:, 0], kind="stable")]
        poses = ordered[np.isfinite(ordered[:, 1]), 0]
        place = passed + np.maximum(np.searchsorted(poses, ordered[:, 0], side="right") - 1, 0)
        kept = ordered[(start <= place) & (place < end)]
        passed += len(poses)
        if len(kept) and (log := _log(source, kept)):
            logs.append(log)
    if not logs:
        raise InputError(f"{source}: too few rows with different times")
    return logs


def _log(source: str, rows: Array) -> Log | None:
    # Microseconds from the start are the same whether the file held seconds or nanoseconds.
    times = np.round(rows[:, 0] - rows[0, 0], 6)
    pose, speed, steer = (_series(times, rows[:, each]) for each in ([1, 2, 3], [4], np.s_[5:]))
    if min(len(pose.times), len(speed.times), len(steer.times)) < 2:
        return None
    # A logger that is faster than the odometry writes the last pose again.
    least_speed = ROBOT_LEAST_SPEED if rows.shape[1] == len(ROBOT_CHANNELS) else 0.1
    moving = np.abs(speed.at(pose.times[1:])[:, 0]) > least_speed
    stale = (np.diff(pose.values, axis=0) == 0).all(axis=1) & moving
    fresh = np.append(True, ~stale)
    if fresh.sum() >= 2:
        pose = Series(pose.times[fresh], pose.values[fresh])
    return Log(source, pose, speed, steer)


def _series(times: Array, values: Array) -> Series:
    known = np.isfinite(values).all(axis=1) & np.isfinite(times)
    unique, first = np.unique(times[known], return_index=True)
    return Series(unique, values[known][first])
