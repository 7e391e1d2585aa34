"""Logs cut into the model's steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sampling_gpmpc_ros.arrays import Array, Mask
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.logs.log import Log, Series
from sampling_gpmpc_ros.logs.reading import least_speed

OUTPUTS = ("forward", "lateral", "yaw")
"""Of a step's `motion`."""

_SHORTEST_STRETCH, _PIECE_STEPS = 4, 1000
_SETTLING_SECONDS = (1.0, 0.5, 0.2)
_YAW_JUMP = 0.5
_MOST_YAW_RATE = 5.0
"""A step's turn is a jump if it is above both `_YAW_JUMP` [rad] and this [rad/s]."""
_ACCEL_SECONDS = 0.06
"""Over less time than this, a change of the logged speed is mostly noise."""
_MOST_ACCEL = 30.0
_SMOOTHING_SECONDS = 0.5
"""A robot's speed is averaged over this time, so that its noise does not select the steps."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """S steps of a log with no gap and no jump in the pose or the speed.

    Attributes:
        times: (S + 1,).
        states: x, y, unwrapped yaw and v, (S + 1, 4).
        moving: which steps are fast enough to count, and for a car forwards, (S,).
    """

    log: Log
    dt: float
    times: Array
    states: Array
    moving: Mask

    @property
    def motion(self) -> Array:
        """Each step's forward, lateral and yaw change in the body frame at its start, (S, 3)."""
        return _motion(self.states)

    def part(self, start: int, end: int) -> "Stretch":
        """The steps from `start` to before `end`."""
        points = slice(start, end + 1)
        return Stretch(
            self.log, self.dt, self.times[points], self.states[points], self.moving[start:end]
        )

    def commands(self, delay: float) -> Array:
        """A car's steering that acted in each step, and the log's acceleration, (S, 2)."""
        steer = self.log.commands.held_mean(self.times[:-1] - delay, self.dt)
        steps = 1 + 2 * int(_ACCEL_SECONDS / self.dt / 2)
        accel = uniform_filter1d(np.diff(self.states[:, 3]) / self.dt, steps)
        return np.column_stack([steer, accel])

    def parts(self, kept: Mask) -> list["Stretch"]:
        """The runs of `kept` (S,) steps that are long enough to use, and in which the car moves."""
        return [each for each in self.split_runs(kept) if each.moving.any()]

    def split_runs(self, kept: Mask) -> list["Stretch"]:
        """Return the runs of `kept` (S,) steps that are long enough to use."""
        edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
        return [self.part(start, end) for start, end in edges if end - start >= _SHORTEST_STRETCH]


class UnusedTime(NamedTuple):
    """Durations of a log that are not fitted or scored [s].

    Attributes:
        reversing: of a car.
        slow: standing, or driving below `least_speed`.
        gaps: where a channel is missing, the pose or speed jumps, or too little lies between those.
    """

    reversing: float
    slow: float
    gaps: float


def cut(logs: Sequence[Log], dt: float, wheelbase: float, seconds: float) -> list[Stretch]:
    """The stretches in which the vehicle moves; InputError if that is for less than `seconds`."""
    stretches = [
        each for log in logs for each in _resample_log(log, dt, wheelbase) if each.moving.any()
    ]
    kind = "in any direction" if logs[0].is_robot else "forwards"
    threshold = least_speed(wheelbase, logs[0].is_robot)
    require_motion(stretches, logs, f"{kind} above {threshold:.2g} m/s", seconds)
    return stretches


def measure_unused_time(log: Log, dt: float, wheelbase: float) -> UnusedTime:
    """Return the durations of `log` that `cut` does not count as driving, by cause."""
    reversing = slow = 0.0
    gaps, threshold = float(np.ptp(log.pose.times)), least_speed(wheelbase, log.is_robot)
    for stretch in _resample_log(log, dt, wheelbase):
        backwards = (stretch.states[:-1, 3] < -threshold) & (not log.is_robot)
        reversing += dt * int((~stretch.moving & backwards).sum())
        slow += dt * int((~stretch.moving & ~backwards).sum())
        gaps -= dt * len(stretch.moving)
    return UnusedTime(reversing, slow, max(gaps, 0.0))


def require_motion(
    stretches: Sequence[Stretch], logs: Sequence[Log], kind: str, seconds: float
) -> None:
    """Raise InputError unless the `stretches` of `logs` hold `seconds` of this `kind`."""
    if (driven := driven_seconds(stretches)) < seconds:
        sources = ", ".join(dict.fromkeys(log.source for log in logs))
        raise InputError(
            f"{sources}: {'too little' if driven else 'no'} motion: {driven:.1f} s of unbroken "
            f"driving {kind}; {seconds:g} s are needed"
        )


def driven_seconds(stretches: Sequence[Stretch]) -> float:
    """For how long the car moves."""
    return sum(each.dt * int(each.moving.sum()) for each in stretches)


def in_pieces(stretches: Sequence[Stretch], steps: int) -> list[Stretch]:
    """The stretches in even parts of at most `steps` steps, less those without motion."""
    pieces = []
    for each in stretches:
        length = len(each.moving)
        ends = np.linspace(0, length, -(-length // steps) + 1).round().astype(int)
        pieces += [each.part(start, end) for start, end in pairwise(ends)]
    return [piece for piece in pieces if piece.moving.any()]


def evenly(stretches: Sequence[Stretch], most_steps: int) -> list[Stretch]:
    """All the stretches or, of a longer log, evenly spaced pieces of about `most_steps` in all."""
    if (steps := sum(len(each.moving) for each in stretches)) <= most_steps:
        return list(stretches)
    pieces = in_pieces(stretches, min(_PIECE_STEPS, most_steps // 10))
    count = max(1, len(pieces) * most_steps // steps)
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).round().astype(int)]


def settled_steps(stretches: Sequence[Stretch]) -> list[Mask]:
    """Each stretch's moving steps after its first second; after less if that would leave few.

    How far the steering and the tyres had followed when a stretch began is not known.
    """
    moving = [each.moving for each in stretches]
    for seconds in _SETTLING_SECONDS:
        late = [each.times[:-1] - each.times[0] > seconds for each in stretches]
        settled = [steps & mask for steps, mask in zip(moving, late, strict=True)]
        if sum(map(np.count_nonzero, settled)) > sum(map(np.count_nonzero, moving)) / 2:
            return settled
    return moving


def _resample_log(log: Log, dt: float, wheelbase: float) -> list[Stretch]:
    """Return all stretches of `log`, with or without motion."""
    logged, values = log.pose
    pose = Series(logged, np.column_stack([values[:, :2], np.unwrap(values[:, 2])]))
    gaps = np.flatnonzero(np.diff(logged) > min(pose.gap, 1.0))
    spans = zip(logged[np.append(0, gaps + 1)], logged[np.append(gaps, -1)], strict=True)
    grids = [start + dt * np.arange((end - start + 1e-6) // dt + 1) for start, end in spans]
    times = np.concatenate(grids)
    if len(times) <= _SHORTEST_STRETCH:
        return []
    states = np.column_stack([pose.at(times), log.speed.at(times)])
    covered = log.speed.covers(times) & log.commands.covers(times)
    motion, speed = _motion(states), states[:-1, 3]
    error = np.hypot(np.abs(motion[:, 0]) - np.abs(speed) * dt, motion[:, 1])
    usual = 0.05 * wheelbase + 0.5 * np.abs(speed) * dt + 8 * np.median(error)
    sound = covered[:-1] & covered[1:] & (error < usual)
    sound &= np.abs(motion[:, 2]) < max(_YAW_JUMP, _MOST_YAW_RATE * dt)
    sound &= np.abs(np.diff(states[:, 3])) < _MOST_ACCEL * max(dt, _ACCEL_SECONDS)
    sound[np.cumsum([len(each) for each in grids])[:-1] - 1] = False
    forwards = uniform_filter1d(np.where(sound, motion[:, 0], 0.0), 9) > 0
    moving = forwards & (speed > least_speed(wheelbase)) & (states[1:, 3] > 0)
    if log.is_robot:
        twist = np.array([speed, wheelbase * motion[:, 2] / dt]) * sound
        smoothed = uniform_filter1d(twist, 1 + 2 * round(_SMOOTHING_SECONDS / dt / 2))
        moving = np.hypot(*smoothed) > least_speed(wheelbase, robot=True)
    return Stretch(log, dt, times, states, moving).split_runs(sound)


def _motion(states: Array) -> Array:
    change = np.diff(states, axis=0)
    shift = (change[:, 0] + 1j * change[:, 1]) * np.exp(-1j * states[:-1, 2])
    return np.column_stack([shift.real, shift.imag, change[:, 2]])
