"""When a control step is taken, whatever the rate of the states. Times are in seconds."""

import math

_WIDEST_WINDOW = 0.25
"""The share of a period by which a state may be early or late and still start the step."""
_SAME_RATE = 0.05
_PULL = 0.2


class Cadence:
    """Steps are due once a period.

    The first state to arrive in a window around that time starts the step. If none does, the step
    is taken at the `deadline` from an older state. Where states come at the control rate itself,
    the due times are pulled towards them, so that two clocks never drift apart.
    """

    def __init__(self, period: float) -> None:
        self._period = period
        self._interval = period  # between states, smoothed
        self._arrival = -math.inf
        self._due = -math.inf

    @property
    def opening(self) -> float:
        """From when a state starts the next step."""
        return self._due - min(self._interval / 2, _WIDEST_WINDOW * self._period)

    @property
    def deadline(self) -> float:
        """When the next step is taken at the latest."""
        return self._due + (2 if self._follows_states else 1) * _WIDEST_WINDOW * self._period

    def state_arrived(self, now: float) -> bool:
        """Note a state. Returns whether it starts a step."""
        if 0 <= (interval := now - self._arrival) < 10 * self._period:
            self._interval += 0.1 * (interval - self._interval)
        self._arrival = now
        starts = now >= self.opening
        if self._follows_states and math.isfinite(self._due):
            self._due += _PULL * math.remainder(now - self._due, self._period)
        return starts

    def align(self) -> None:
        """Count the periods from the latest state on."""
        self._due = self._arrival

    def stepped(self, now: float) -> None:
        """Note a step. Periods that were missed altogether are not made up for."""
        self._due += self._period
        if not now < self._due < now + 2 * self._period:
            self._due = now + self._period

    @property
    def _follows_states(self) -> bool:
        return abs(self._interval - self._period) < _SAME_RATE * self._period
