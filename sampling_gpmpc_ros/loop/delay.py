"""Delay compensation: the commands already sent, and when each of them acts."""

import math
from collections import deque
from functools import partial
from itertools import accumulate

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.equations import Piece
from sampling_gpmpc_ros.learning.traits import Acting

Sent = list[tuple[float, Piece]]
"""Commands with the times of sending, in order."""

_REMEMBERED = 5.0
"""How long commands are kept, and the longest prediction beyond the delay [s]."""
_REMEMBERED_STEPS = 64
"""Likewise in steps, if that is longer."""
SHORTEST_PIECE = 0.02
"""In steps."""


class SentCommands:
    """The recent commands. Each acts from `delay` after it was sent until the next one does.

    Args:
        acting: the command that has been held for long.
        exact: whether the model takes steps of any length. If not, a piece has the mean of the
            commands that act in it.
        interval: between commands, if that is less than `dt`.
    """

    def __init__(
        self, dt: float, delay: float, acting: Piece, exact: bool, interval: float = math.inf
    ) -> None:
        self._dt, self.delay, self._exact = dt, delay, exact
        self._longest = max(_REMEMBERED, _REMEMBERED_STEPS * dt) + delay
        self._sent = deque([(-math.inf, acting)], maxlen=int(self._longest / min(dt, interval)) + 2)

    @property
    def last(self) -> Array:
        """The latest command."""
        return self._sent[-1][1].input

    def add(self, now: float, command: Piece) -> None:
        """Note that `command` was sent at `now`."""
        self._sent.append((now, command))

    def replace_inputs(self, start: float, end: float, input: Array) -> None:
        """Record that `input` replaced the commands between these times of sending.

        With an infinite `end`, it also becomes the `last` command.
        """
        tolerance, sent = 1e-6 * self._dt, list(self._sent.copy())
        if end - start <= tolerance:
            return
        earlier = [entry for entry in sent if entry[0] < start - tolerance]
        later = [entry for entry in sent if entry[0] > end + tolerance]
        at_start, at_end = (
            next((piece for time, piece in reversed(sent) if time <= limit + tolerance), sent[0][1])
            for limit in (start, end)
        )
        replaced = [(start, at_start._replace(input=input))]
        if end < math.inf:
            replaced.append((end, at_end))
        self._sent = deque([*earlier, *replaced, *later], self._sent.maxlen)

    def pieces(self, start: float, end: float) -> list[Piece]:
        """What acts from `start` to `end`, in pieces of at most dt. Safe beside `add`."""
        return self._pieces(list(self._sent.copy()), start, end, self.delay)

    def acting(self, start: float, end: float) -> Acting:
        """What would act from `start` to `end` under any other delay."""
        sent = list(self._sent.copy())
        return Acting(partial(self._pieces, sent, start, end), partial(_means, sent, start, end))

    def _pieces(self, sent: Sent, start: float, end: float, delay: float) -> list[Piece]:
        start = max(start, end - self._longest)
        if self._exact:
            held = _held(sent, start - delay, end - delay, SHORTEST_PIECE * self._dt)
            counts = [math.ceil(piece.duration / self._dt - SHORTEST_PIECE) for piece in held]
            pairs = zip(held, counts, strict=True)
            return [p._replace(duration=p.duration / n) for p, n in pairs for _ in range(n)]
        pieces = []
        while (length := min(self._dt, end - start)) > 1e-6 * self._dt:
            held = _held(sent, start - delay, start - delay + length, 0.0)
            mean = sum(
                (p.duration / length * p.input for p in held[1:]),
                held[0].duration / length * held[0].input,
            )
            pieces.append(Piece(length, mean, *held[-1][2:]))
            start += length
        return pieces


def _means(sent: Sent, start: float, end: float, delays: Array) -> Array:
    """The mean input (C, nu) from `start` to `end` under each of the `delays` (C,)."""
    first = start - delays.max()
    held = _held(sent, first, end - delays.min(), 0.0)
    edges = np.array([*accumulate((piece.duration for piece in held), initial=first)])
    within = np.minimum(np.maximum(edges + delays[:, None], start), end)
    shares = (within[:, 1:] - within[:, :-1]) / (end - start)
    return shares @ np.array([piece.input for piece in held], float)


def _held(sent: Sent, start: float, end: float, shortest: float) -> list[Piece]:
    """Each command that is the latest between these times of sending. None is `shortest`."""
    held = []
    for index in reversed(range(len(sent))):
        time, piece = sent[index]
        since = start if time < start + shortest or index == 0 else time
        if end - since > shortest:
            held.append(Piece(end - since, *piece[1:]))
            end = since
        if since == start:
            break
    return held[::-1]
