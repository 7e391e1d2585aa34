"""Measures the grip that the car holds, and that at which it slides, from its motion alone."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.learning.equations import Expression
from sampling_gpmpc_ros.vehicles.car.grip.memory import REACH, GripMemory, Slide
from sampling_gpmpc_ros.vehicles.envelope import needed

HELD = 0.36
"""An acceleration is held if it is the mean over this long [s]."""
_PROOF = 0.3
"""It is shown if no alarm follows within this [s]."""
_NEAR = 0.9
"""From this share of a grip on, the car is at its limit."""
_FALLEN = 0.7
"""An alarm that leaves the tyres less than this share of their grip shows a slippery place."""
_BEFORE, _AFTER = 1.2, 0.8
"""A slide's trail begins this long before its first sign, and ends this long after its last [s]."""
_LONGEST_TRAIL = 32


class Moment(NamedTuple):
    """The car at `time`, with its `place` in the road's frame. Each may be an array of many."""

    time: Expression
    place: Expression
    yaw: Expression
    speed: Expression


class Signs(NamedTuple):
    """What the learner makes of a moment.

    Attributes:
        alarm: whether the car moves otherwise than its samples.
        sideways: whether it does so across its path or in yaw.
        timely: whether its delay is about right. If not, it blames the tyres for that.
        levels_off: the grip at which the learned tyres' force levels off [m/s²].
    """

    alarm: bool
    sideways: bool
    timely: bool
    levels_off: float
    load_transfer: float


def held(first: Moment, middle: Moment, last: Moment, load_transfer: float) -> Expression:
    """The grip that it took to drive through these moments [m/s²].

    The lesser of the yaw's and the path's turn counts, so neither a spin nor a jump shows any.
    """
    duration = last.time - first.time
    bend = 2 * np.angle((last.place - middle.place) * np.conj(middle.place - first.place))
    turn = np.minimum(np.abs(last.yaw - first.yaw), np.abs(bend))
    across = (first.speed + last.speed) / 2 * turn / duration
    return needed((last.speed - first.speed) / duration, across, load_transfer)


@dataclass
class _Sliding:
    """A slide that goes on.

    Attributes:
        before: what was known without it.
        grips: those that the car held while at its limit.
        weakest: the least at which the learned tyres have levelled off since.
    """

    before: GripMemory
    last_sign: float
    trail: deque[complex] = field(default_factory=lambda: deque(maxlen=_LONGEST_TRAIL))
    grips: deque[float] = field(default_factory=lambda: deque(maxlen=_LONGEST_TRAIL))
    weakest: float = math.inf


class GripMeter:
    """Keeps `memory` up to date."""

    def __init__(self, memory: GripMemory, wheelbase: float) -> None:
        self.memory, self._wheelbase = memory, wheelbase
        self._moments: deque[Moment] = deque()
        self._unproven: deque[tuple[float, float]] = deque()  # times and grips
        self._doubted = -math.inf  # when last
        self._sliding: _Sliding | None = None
        self._level = 0.0  # at which the tyres have lately levelled off

    @property
    def slides_at(self) -> float:
        """The grip of a slide that goes on [m/s²]; infinite without one."""
        return self.memory.slides[-1].grip if self._sliding else math.inf

    def interrupt(self) -> None:
        """The next moment does not follow the last."""
        self._moments.clear()
        self._unproven.clear()
        self._doubted, self._sliding = -math.inf, None

    def note(self, now: Moment, signs: Signs) -> None:
        """Take the next moment."""
        moments = self._moments
        if moments and now.time <= moments[-1].time:
            return
        elapsed = now.time - moments[-1].time if moments else 0.0
        if self.memory.slides and not self._sliding:
            driving = abs(now.speed) * _BEFORE > self._wheelbase
            self.memory = self.memory.faded(driving * min(elapsed, _BEFORE))
        moments.append(now)
        while len(moments) > 3 and now.time - moments[0].time > _BEFORE:
            moments.popleft()
        if (grip := self._held(signs.load_transfer)) is not None:
            self._unproven.append((now.time, grip))
            self._follow_slide(now, max(each for _, each in self._unproven), signs)
        if signs.alarm or self._sliding:
            self._doubted = now.time
        else:
            self._level += (signs.levels_off - self._level) * min(elapsed / _BEFORE, 1.0)
        while self._unproven and now.time - self._unproven[0][0] > _PROOF:
            time, grip = self._unproven.popleft()
            if time - HELD > self._doubted:
                self.memory = self.memory.holding(grip)

    def _held(self, load_transfer: float) -> float | None:
        """Up to the latest moment, over an even number of steps."""
        moments, now = self._moments, self._moments[-1]
        for steps in range(1, (len(moments) + 1) // 2):
            if now.time - moments[-1 - 2 * steps].time > HELD - 1e-6:
                return float(held(moments[-1 - 2 * steps], moments[-1 - steps], now, load_transfer))
        return None

    def _follow_slide(self, now: Moment, grip: float, signs: Signs) -> None:
        """The car holds `grip`. It slides if that is near a limit, or the tyres have weakened."""
        at_limit = grip > _NEAR * signs.levels_off
        at_limit |= signs.sideways and grip > _NEAR * self.memory.shown
        sign = at_limit or (signs.sideways and signs.levels_off < _FALLEN * self._level)
        places = [now.place]
        if sign and signs.timely and not self._sliding:
            self._sliding, places = (
                _Sliding(self.memory, now.time),
                [m.place for m in self._moments],
            )
        if not (sliding := self._sliding):
            return
        for place in places:
            if not sliding.trail or abs(place - sliding.trail[-1]) > REACH * self._wheelbase / 2:
                sliding.trail.append(place)
        sliding.grips.extend([grip] if at_limit else [])
        sliding.weakest = min(sliding.weakest, signs.levels_off)
        sliding.last_sign = now.time if sign else sliding.last_sign
        level = median(sliding.grips) if sliding.grips else sliding.weakest
        slide = Slide(np.array([*sliding.trail, now.place]), level)
        self.memory = sliding.before.sliding(slide, self._wheelbase)
        if now.time - sliding.last_sign > _AFTER:
            self._sliding = None
