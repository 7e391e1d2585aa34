"""Whether the system moves as the belief says, and what the learner does when it does not."""

import math
from enum import Enum
from typing import Generic, TypeVar

import numpy as np

from sampling_gpmpc_ros.arrays import Array

ALARM = 4.5
"""In standard deviations. By chance alone, a sum is further off in one step of 150,000."""
OUTLIER = 10.0
"""A single step this far off is a knock or a jump, and no sign of how the system behaves."""

_JUMP = 3.2
"""What such a step counts as, so that it takes three to one side to raise the alarm."""
# These count in beats: steps, unless the system's `Traits` say otherwise.
_MEMORY = 2.5
"""Errors of one sign add up over about this long."""
_HOLD = 6.7
"""An alarm is reported for this long after its cause."""
_PATIENCE = 20.0
"""Alarms for longer than this are no change of the system: something else moves it."""
_PROBATION = 25.0
"""What is learned counts as sound after this long without alarm."""


class Surprise:
    """A moving sum of the filter's errors.

    Attributes:
        sums: standard normal while the belief is right, (ny,).
        reason: what differs, for as long as that is reported; else empty.
    """

    def __init__(self, size: int) -> None:
        self.sums, self.reason, self._left = np.zeros(size), "", 0.0

    def note(self, scores: Array, beats: float) -> bool:
        """Take a step's errors (ny,) in standard deviations. Returns whether they raise alarm."""
        kept = math.exp(-beats / _MEMORY)
        if (largest := np.abs(scores).max()) > OUTLIER:
            scores = np.nan_to_num(scores / largest) * _JUMP
        self.sums = kept * self.sums + math.sqrt(1 - kept**2) * scores
        self._left -= beats
        self.reason = self.reason if self._left > 0 else ""
        return bool(np.abs(self.sums).max() > ALARM)

    def report(self, reason: str, held: bool = True) -> None:
        """Give `reason` for this step and, if `held`, for a while."""
        self.reason, self._left = reason, _HOLD if held else self._left


class State(Enum):
    """How far the learner trusts what it sees."""

    CALM = "calm"
    """It learns, and what has held for a probation becomes sound."""
    SURPRISED = "surprised"
    """It has widened its doubt, and learns the system anew. That may yet be taken back."""
    PAUSED = "paused"
    """Learning anew did not end the surprise. It is back at what was sound, and learns nothing."""


class Action(Enum):
    """What a step asks of the learner."""

    NONE = "none"
    WIDEN = "widen"
    TAKE_BACK = "take back"


Known = TypeVar("Known")


class Trust(Generic[Known]):
    """Moves between the `State`s.

    Attributes:
        sound: what was known at least a probation before the last alarm, or before now.
    """

    def __init__(self, known: Known) -> None:
        self.state, self.sound, self._on_probation = State.CALM, known, known
        self._quiet = 0.0  # since the last alarm or probation
        self._spent = 0.0  # under alarm while surprised, or in all while paused

    def note(self, alarm: bool, beats: float, known: Known) -> Action:
        """Take a step that was judged, and what is `known` after it."""
        quiet, self._quiet = self._quiet, 0.0 if alarm else self._quiet + beats
        if self.state is State.PAUSED:
            self._spent += beats
            # After a long pause, perhaps the system has changed after all.
            if self._quiet > _PROBATION or self._spent > 3 * _PROBATION:
                self._enter(State.CALM)
        elif alarm:
            anew = self.state is State.CALM or quiet > _PATIENCE / 2
            self.state, self._on_probation = State.SURPRISED, self.sound
            self._spent += beats
            if self._spent > _PATIENCE:
                self._enter(State.PAUSED)
                return Action.TAKE_BACK
            return Action.WIDEN if anew else Action.NONE
        elif self._quiet > _PROBATION:
            self.sound, self._on_probation = self._on_probation, known
            self._enter(State.CALM)
        return Action.NONE

    def _enter(self, state: State) -> None:
        self.state, self._quiet, self._spent = state, 0.0, 0.0
