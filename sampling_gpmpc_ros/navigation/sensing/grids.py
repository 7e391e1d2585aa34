"""The rim of what a map calls occupied."""

import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Mask, Points
from sampling_gpmpc_ros.loop.sensing import OCCUPIED, UNKNOWN, Grid
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.picture.standing import Box
from sampling_gpmpc_ros.settings.obstacles import ObstacleSettings

_LIKELY_OCCUPIED = 65  # the usual `occupied_thresh` of a map's YAML file
_LEAST_WRAPPING = 0.002  # of the high costs lie beside a lethal cell, however wide the inflation


class Rim:
    """The sides between a grid's `occupied` cells and the others, in the map's frame.

    Args:
        beyond: whether all outside the grid is occupied.
    """

    def __init__(self, grid: Grid, occupied: Mask, beyond: bool = False) -> None:
        padded = np.pad(occupied, 1, constant_values=beyond)
        cells = grid.resolution * np.concatenate([_runs(padded), 1j * _runs(padded.T).conj()])
        self.grid, self._pieces = grid, Frame.at(grid.origin).outward(cells.astype(complex))
        self._nearby = Box(1j, 0j), self._pieces[:0]

    def within(self, box: Box) -> Points:
        """The pieces (P, 2) that may reach into `box`, and some others."""
        known, pieces = self._nearby
        if not (len(pieces) and known.meets(box.corners).all()):
            known, (first, second) = (
                Box.around(box.corners, abs(box.high - box.low) / 8),
                self._pieces.T,
            )
            pieces = self._pieces[known.meets((first + second) / 2, np.abs(second - first) / 2)]
            self._nearby = known, pieces
        return pieces


def occupied_cells(grid: Grid, settings: ObstacleSettings) -> Mask:
    """Of a grid from the `map` topic."""
    cells = grid.cells
    least = settings.map_occupied or (OCCUPIED if _is_inflated(cells) else _LIKELY_OCCUPIED)
    return cells >= least if settings.unknown_is_free else (cells >= least) | (cells == UNKNOWN)


def in_cells(grid: Grid, points: Points) -> Points:
    """`points` as column + i row of `grid`, in fractions of a cell."""
    return Frame.at(grid.origin).inward(points) / grid.resolution


def values_at(grid: Grid, points: Points) -> NDArray[np.int8]:
    """Of the cells that `points` lie in; UNKNOWN outside the grid."""
    local = in_cells(grid, points)
    index = np.floor([local.imag, local.real])
    inside = np.clip(index, 0, np.array(grid.cells.shape)[:, None] - 1)
    return np.where((inside == index).all(axis=0), grid.cells[tuple(inside.astype(int))], UNKNOWN)


def _runs(padded: Mask) -> Points:
    """The unbroken sides between rows, (P, 2), in cells."""
    differs = padded[1:] != padded[:-1]
    differs[:, [0, -1]] = False
    is_end = differs[:, 1:] != differs[:, :-1]
    if is_end.flags.c_contiguous:
        ends = np.flatnonzero(is_end)
    else:  # searching a transposed array in memory order avoids a slow copy
        columns, rows = np.divmod(np.flatnonzero(is_end.T), len(is_end))
        ends = np.sort(rows * is_end.shape[1] + columns)
    rows, columns = np.divmod(ends, is_end.shape[1])
    return np.reshape(columns + 1j * rows, (-1, 2))


def _is_inflated(cells: NDArray[np.int8]) -> bool:
    """Whether one high cost wraps lethal cells, as in a costmap that allows for a robot's size.

    Lethal cells that nothing wraps, as those of a keep-out zone, have no say.
    """
    high = (cells >= _LIKELY_OCCUPIED) & (cells < OCCUPIED)
    if not high.any():
        return False
    lethal = np.pad(cells == OCCUPIED, 1)
    beside = lethal[:-2, 1:-1] | lethal[2:, 1:-1] | lethal[1:-1, :-2] | lethal[1:-1, 2:]
    wrapping = cells[high & beside]
    alike = np.bincount(wrapping, minlength=1).max()
    return bool(alike > max(len(wrapping) / 2, _LEAST_WRAPPING * np.count_nonzero(high), 3))
