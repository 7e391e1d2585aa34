"""The paper's forward sampling on the CPU."""

from collections import deque

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.lanes import padded
from sampling_gpmpc_ros.sampling import forward_kernel
from sampling_gpmpc_ros.sampling.base import checked_points, chunk_size, scaled
from sampling_gpmpc_ros.sampling.forward_kernel import DRAW, RECALL, REPLAY, Anchors, Block, Drawn
from sampling_gpmpc_ros.threads import spread

_FIRST_CAPACITY = 48
_MOST_KEPT = 4_000_000
"""The most numbers in `Block.data_rows`, which trade memory for time."""
_NOTHING = Drawn(np.empty((0,) * 3), np.empty((0,) * 4), np.empty(0))


class ForwardSampler:
    """Joint draws of values and Jacobians, each conditioned on the earlier ones.

    One horizon's covariance has a low rank, so a function is held as a few anchors: the entries
    of its draws that a pivoted Cholesky factorisation picks, which determine the others.
    """

    device_note = "forward sampling on the CPU"

    def __init__(
        self, gp: GaussianProcess, samples: int, memory: int, seed: int, threads: int = 1
    ) -> None:
        self._gp = scaled(gp)
        self._samples, self._tasks, self._threads = samples, samples * gp.output_size, threads
        self._streams = (
            np.random.SeedSequence(seed).generate_state(self._tasks, "u8").view(np.uint64)
        )
        self._draws: deque[Block] = deque(maxlen=memory)
        self._anchors = self._allocate(_FIRST_CAPACITY)
        self._stale = False  # whether the anchors have yet to be found from `_draws`

    @staticmethod
    def bytes_needed(gp: GaussianProcess, samples: int, entries: int) -> float:
        """An estimate of the working memory, with `entries` values and derivatives remembered."""
        rank = min(entries, 3 * _FIRST_CAPACITY)
        return 8.0 * samples * gp.output_size * (rank * (rank + gp.weights.shape[1]) + entries)

    def draw(self, points: Array) -> tuple[Array, Array]:
        """See `Sampler.draw`."""
        points = checked_points(points, self._samples, self._gp)
        if self._stale:
            self._rebuild(RECALL)
        samples, count, size = points.shape
        shape = (samples, count, len(self._gp.amplitudes))
        drawn = Drawn(np.empty(shape), np.empty((*shape, size)), np.ones(self._tasks))
        entries, data = (1 + size) * padded(count), self._gp.weights.shape[1]
        kept = self._draws.maxlen and self._tasks * data * entries <= _MOST_KEPT
        block = Block(
            points,
            np.empty((self._tasks, entries)),
            np.zeros(self._tasks, dtype=np.int64),
            np.empty((self._tasks, data if kept else 0, entries)),
        )
        self._extend(block, DRAW, drawn)
        if drawn.shrinkage.min() < 1.0:
            for earlier in self._draws:
                earlier.deviations[:] *= drawn.shrinkage[:, None]
        self._draws.append(block)
        return drawn.values, drawn.jacobians

    def forget(self, keep: int) -> None:
        """See `Sampler.forget`."""
        while len(self._draws) > keep:
            self._draws.popleft()
        self._stale = True

    def update(self, gp: GaussianProcess) -> None:
        """See `Sampler.update`. The remembered draws keep their anchors and weights."""
        self._rebuild(RECALL)
        self._gp = scaled(gp)
        for index in range(len(self._draws)):
            self._draws[index] = self._draws[index]._replace(data_rows=np.empty((0,) * 3))
        self._make_room(self._anchors.weights.shape[1])
        self._rebuild(REPLAY)

    def _rebuild(self, mode: int) -> None:
        self._anchors.used[:], self._stale = 0, False
        for block in self._draws:
            self._extend(block, mode, _NOTHING)

    def _extend(self, block: Block, mode: int, drawn: Drawn) -> None:
        def run(first: int, last: int) -> tuple[int, int]:
            arguments = (self._gp, self._anchors, block, mode, first, last, self._streams, drawn)
            return forward_kernel.extend(*arguments), last

        work = block.deviations.shape[1] * (self._gp.weights.shape[1] + _FIRST_CAPACITY) ** 2 / 2
        chunk = chunk_size(self._tasks, work, self._threads)
        parts = spread(lambda part: run(part.start, part.stop), self._tasks, chunk, self._threads)
        while parts := [(first, last) for first, last in parts if first < last]:
            self._make_room(self._anchors.weights.shape[1] * 3 // 2)
            parts = [run(*part) for part in parts]

    def _allocate(self, capacity: int) -> Anchors:
        shape = (self._tasks, capacity)
        return Anchors(
            np.zeros(self._tasks, dtype=np.int64),
            np.zeros((*shape, len(self._gp.origin))),
            np.zeros(shape, dtype=np.int64),
            np.zeros(shape, dtype=np.int64),
            np.zeros((*shape, self._gp.weights.shape[1] + capacity)),
            np.zeros(shape),
        )

    def _make_room(self, capacity: int) -> None:
        """For `capacity` anchors a task, beside the present GP's data."""
        rows = self._anchors.rows
        if capacity > rows.shape[1] or capacity + self._gp.weights.shape[1] > rows.shape[2]:
            larger = self._allocate(capacity)
            for old, new in zip(self._anchors, larger, strict=True):
                common = tuple(map(slice, np.minimum(old.shape, new.shape)))
                new[common] = old[common]
            self._anchors = larger
