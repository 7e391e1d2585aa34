"""Learning the first steps again, once more is known of the noise."""

from collections.abc import Callable

from sampling_gpmpc_ros.learning.knowledge import Knowledge

Change = Callable[[Knowledge], Knowledge]
"""It uses the levels of noise of the moment at which it is called."""

_AT_A_TIME = 4


class Revision:
    """Applies all changes since the `first` knowledge again and again, a few at a time.

    Each pass that catches up replaces what was known. The first pass to hold `changes` of them is
    the last: by then the noise is known, and what changes it later is a change of the world.
    """

    def __init__(self, first: Knowledge, changes: int) -> None:
        self._first = self._draft = first
        self._enough = changes
        self._changes: list[Change] | None = []
        self._done = 0

    def add(self, change: Change) -> None:
        """Note a change that has been applied."""
        if self._changes is not None:
            self._changes.append(change)
            if len(self._changes) > 2 * self._enough:
                self.end()

    def resume(self, known: Knowledge) -> None:
        """The system has changed, so the steps after `known` are first steps again."""
        if self._changes is None:
            self._first, self._draft, self._changes, self._done = known, known, [], 0

    def start_over(self) -> None:
        """The present pass is out of date."""
        self._draft, self._done = self._first, 0

    def end(self) -> None:
        """Revise no more."""
        self._changes, self._draft = None, self._first

    def advance(self) -> Knowledge | None:
        """Go on with the present pass. Gives its result if that is up to date."""
        if not self._changes:
            return None
        for change in self._changes[self._done : self._done + _AT_A_TIME]:
            self._draft, self._done = change(self._draft), self._done + 1
        if self._done < len(self._changes):
            return None
        revised, self._draft, self._done = self._draft, self._first, 0
        if len(self._changes) >= self._enough:
            self.end()
        return revised
