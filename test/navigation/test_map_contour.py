"""The contour of a map's occupied cells, against a count of the cells' sides."""

import numpy as np
import pytest

from sampling_gpmpc_ros.api import Grid
from sampling_gpmpc_ros.navigation.picture.standing import Box
from sampling_gpmpc_ros.navigation.sensing.grids import Rim


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (7, 12), (12, 7)])
def test_the_segments_cover_each_boundary_side_once(shape):
    occupied = np.random.default_rng(0).random(shape) < 0.7
    expected = set()
    for row, column in np.argwhere(occupied):
        centre = complex(column + 0.5, row + 0.5)
        expected ^= {centre + 0.5, centre - 0.5, centre + 0.5j, centre - 0.5j}
    segments = Rim(Grid(100 * occupied, 1.0), occupied).within(Box(-1 - 1j, 20 + 20j))
    midpoints = [
        start + (index + 0.5) * ((end - start) / abs(end - start))
        for start, end in segments.tolist()
        for index in range(round(abs(end - start)))
    ]
    assert len(midpoints) == len(expected)
    assert set(midpoints) == expected
