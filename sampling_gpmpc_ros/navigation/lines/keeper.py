"""Keeps a line from step to step: the guide where that will do, and else one of its own.

The whole outline is swept along it. Where that fails, the optimiser bends the line; where that
fails, a search over arcs finds a way for it to smooth; and else the vehicle waits, and tries again.
"""

import math
from typing import NamedTuple

import numpy as np

from sampling_gpmpc_ros.arrays import Indices
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.mending import Draft, led_to_the_end, trouble_of
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook, Verdict
from sampling_gpmpc_ros.navigation.lines.search import FAILED, GOING, Effort, Search

_ROUNDS, _EVADING_ROUNDS = 15, 4
_ARRIVALS = 4  # of one search, whose lines fail when they are shaped
_SETTLING = 0.3  # a line is back on the guide if it would stay beside it for this long [s]
_PAUSE = 0.3  # after every attempt at one place has failed [s]
_QUICK, _THOROUGH = Effort(1.0, 0.85, 30_000), Effort(2.0, 0.95, 400_000)


class Attempt(NamedTuple):
    """A search: whether it starts at the vehicle, and whether that must stand, and may back out."""

    from_the_vehicle: bool
    standing: bool
    effort: Effort


_ATTEMPTS = (
    Attempt(False, False, _QUICK),
    Attempt(True, False, Effort(1.5, 0.95, 30_000)),
    Attempt(True, True, Effort(1.0, 0.75, 100_000, plays=6.0)),
    Attempt(True, True, _QUICK._replace(nodes=300_000)),
    Attempt(True, True, _THOROUGH),
)
_ROOMY = 2


class Chosen(NamedTuple):
    """A line that begins beside the vehicle.

    Attributes:
        near: the guide's pose that each of its own is matched with.
        waiting: whether the vehicle must stay where it is, since a search goes on from there.
    """

    line: Line
    verdict: Verdict
    near: Indices
    waiting: bool = False


class Keeper:
    """A failure is first tried by the optimiser, and then by each of the `_ATTEMPTS` in turn."""

    def __init__(self) -> None:
        self._search: Search | None = None
        self._place, self._tried, self._resumes = 0j, 0, -math.inf
        self._refused = False

    def refuse(self) -> None:
        """The vehicle cannot drive its line, however sound that is. Search for a roomy one."""
        self._search, self._tried, self._resumes, self._refused = None, _ROOMY, -math.inf, True

    def choose(self, own: Line | None, bound: bool, look: Outlook, time: float) -> Chosen:
        """At `time`, given what is left of its `own` line; see `Place`."""
        guide, body = look.guide, look.body
        verdict = look.judge(guide, look.roomy)
        trouble = trouble_of(verdict, look)
        if not trouble.any() and (own is None or not bound or _begins_on(guide, own, look)):
            self._search, self._refused = None, False
            return Chosen(guide, verdict, np.arange(guide.size))
        draft = Draft(led_to_the_end(own, look) if own else guide, look, trouble, 2 * body.play)
        if self._refused:
            draft.verdict = draft.verdict._replace(closed=min(draft.verdict.closed, 1))
            self._place = complex(draft.line.points[draft.verdict.first])
        if draft.verdict.sound:
            self._search, self._tried = None, 0
        elif (
            look.goal
            or draft.index(body.length + 1 / body.max_curvature, draft.verdict.first)
            < draft.line.size - 1
        ):
            draft = self._mended(draft, look, time)
        self._refused &= self._tried == _ROOMY

        # What fails is cut off, unless the vehicle is too fast to stop before it: then it evades.
        end, closed = draft.line.size, draft.verdict.closed
        if closed < end - 1:
            end = draft.before(closed, body.length) + 1
        if end == draft.line.size or end > draft.index(body.stopping_distance(look.now.speed)) + 2:
            draft = draft.improved(1, 2 * body.play, end, yielding=True)
        elif not (look.now.stands or draft.is_head_on):
            for _ in range(_EVADING_ROUNDS):
                draft = draft.improved(1, body.half_width, draft.grazing, yielding=True)
        # To drive on may close a way. So it stays for the first round of attempts at each place.
        searching = self._tried or (self._search and draft.start_of(self._search) == 0)
        stays = self._resumes == -math.inf or _ATTEMPTS[self._tried].standing
        waiting = bool(searching and stays and look.now.stands and not draft.verdict.sound)
        return Chosen(draft.line, draft.verdict, draft.near, waiting)

    def _mended(self, draft: Draft, look: Outlook, time: float) -> Draft:
        body, first = look.body, draft.verdict.first
        place = complex(draft.line.points[first])
        if self._search and draft.start_of(self._search) is None:
            self._search = None
        if not self._search and abs(place - self._place) > body.length:
            self._tried, self._resumes = 0, -math.inf
        self._place = place
        if time < self._resumes <= time + _PAUSE:
            return draft
        if not (self._search or self._tried) and (bent := _bent(draft, look)):
            return bent
        self._search = search = self._search or self._next_search(draft, look)
        node = search.advance() if search else FAILED
        if node == GOING:
            return draft
        if search and node != FAILED:
            if found := _found(draft, search, node, look):
                self._search, self._tried = None, 0
                return found
            if search.arrivals < _ARRIVALS:
                return draft
        self._search, self._tried = None, self._tried + 1

        if not search or (search.hopeless and self._tried > 1) or self._tried == len(_ATTEMPTS):
            self._tried, self._resumes = 0, time + _PAUSE
        return draft

    def _next_search(self, draft: Draft, look: Outlook) -> Search | None:
        attempt, body, verdict = _ATTEMPTS[self._tried], look.body, draft.verdict
        if attempt.standing:
            near = verdict.closed <= draft.index(body.standoff + 2 * body.length)
            if not (look.now.stands and near and verdict.closed <= verdict.met):
                return None
        reverses = attempt.standing and body.settings.max_reverse_speed > 0
        return draft.search(attempt.from_the_vehicle, attempt.effort, reverses)


def _begins_on(guide: Line, own: Line, look: Outlook) -> bool:
    body, askew = look.body, math.remainder(own.yaw[0] - guide.yaw[0], math.tau)
    apart = (own.points[0] - guide.points[0]) * np.exp(-1j * guide.yaw[0])
    lever = body.length + _SETTLING * look.now.speed
    askew -= guide.gears[1] * look.curvature[0] * apart.real
    beside = apart.imag - body.pivot * guide.gears[1] * look.curvature[0] * apart.real
    return bool(own.gears[1] == guide.gears[1] and abs(beside) + lever * abs(askew) < body.play / 3)


def _bent(draft: Draft, look: Outlook) -> Draft | None:
    """By the optimiser alone, if the line at most grazes what lies about its first failure."""
    body = look.body
    end = draft.grazing
    end = draft.before(end - 1, body.length) + 1 if end < draft.line.size else end
    beyond = draft.past_the_failure
    if end <= beyond:
        return None
    bent = draft.improved(_ROUNDS, body.half_width, end, yielding=False)
    return bent if bent.verdict.sound or bent.verdict.first > beyond else None


def _found(draft: Draft, search: Search, node: int, look: Outlook) -> Draft | None:
    """What `search` has found, shaped; None if it then fails."""
    body, line, start = look.body, search.line_to(node), draft.start_of(search)
    spliced = draft.spliced(search, line, body.half_width)
    if spliced is None or start is None:
        return None
    last = start + line.size
    later = np.flatnonzero(spliced.verdict.gaps[:, last:].min(axis=0) < 0)
    end = (
        max(spliced.before(last + int(later[0]), body.length), last) + 1
        if len(later)
        else spliced.line.size
    )
    shaped = spliced.improved(_ROUNDS, body.half_width, end, yielding=False)
    reaches = shaped.verdict.first >= last - 1 and last < shaped.line.size - 1
    return shaped if shaped.verdict.sound or reaches else None
