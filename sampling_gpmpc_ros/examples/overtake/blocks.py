"""Where obstacles close the paper's road from edge to edge."""

import numpy as np
from scipy import ndimage

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.examples.overtake import problem as car

_NARROWEST_GAP = 0.3
"""Between the margins; anything narrower counts as closed [m]."""
_CELL = 0.1
_SCAN = np.arange(car.START_X, car.END_X, _CELL)


def closed_stretches(ellipses: Array, margin: float) -> Array:
    """The values of x, in order, taken up by a chain of `ellipses` (M, 5) that joins both edges.

    Ellipses and edges grow by half the narrowest gap, so that those too close together touch.
    """
    growth = margin + _NARROWEST_GAP / 2
    across = np.linspace(growth, car.ROAD_WIDTH - growth, round(car.ROAD_WIDTH / _CELL))
    taken = np.zeros((len(_SCAN), len(across)), dtype=bool)
    grown = ellipses + growth * np.array([0, 0, 1, 1, 0])
    for slot, radius in zip(car.slots(grown), grown[:, 2:4].max(axis=1), strict=True):
        near = np.abs(_SCAN - slot[0]) <= radius
        cells = np.stack(np.meshgrid(_SCAN[near], across, indexing="ij"), axis=-1)
        taken[near] |= car.clearances(cells, slot) <= 0
    chains = ndimage.label(taken, np.ones((3, 3)))[0]
    closing = np.setdiff1d(np.intersect1d(chains[:, 0], chains[:, -1]), [0])
    return _SCAN[np.isin(chains, closing).any(axis=1)] + growth
