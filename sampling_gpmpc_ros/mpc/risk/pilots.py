"""Statistics of the pilot samples: a few that show where a plan's samples go, and how they spread.

The first pilot is the mean of the model. The others have PILOT_SCALE times the usual deviations.
"""

from functools import cached_property

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Indices, Mask
from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.rows import Rows, Tuning

PILOT_COUNT = 32
PILOT_SCALE = 1.6

_QUARTILE_RANK = PILOT_COUNT // 4
_UPPER_QUARTILE = 1.15
"""Of the magnitude of a standard normal number."""
_OUTLIER_DEVIATIONS = 8.0
"""A pilot whose z is further from the mean, as an unstable one's is, is ignored."""
_SPREAD_ERROR = 0.02
"""Single precision may change a constraint's value by this share of its deviation."""
_DISTANCE_ERROR = 0.0025
"""Or by this share of its distance from binding."""
_TOLERANCE_ERROR = 0.25
"""And in addition by this share of its tolerance."""


class Pilots:
    """Of the trace of S pilots over K stages, for a plan whose z are `planned_points` (K − 1, nz).

    Attributes:
        points: z, with each outlier replaced by the plan's, (S, K − 1, nz).
        radii: the largest distance of each entry of z from the mean's, (nz,).
        mean_rows: h for the mean of the model, (K, nh).
    """

    def __init__(self, points: Array, rows: Array, planned_points: Array) -> None:
        self.points = np.ascontiguousarray(points)
        self.radii = _replace_outliers(self.points, planned_points)
        self.mean_rows = rows[0]
        self._rows = rows

    @cached_property
    def row_std(self) -> Array:
        """The deviation of a plain sample's h, (K, nh)."""
        return _estimate_std(np.ascontiguousarray(self._rows))

    def matches_rows(self, values: Array, rows: Rows, tuning: Tuning, counted: Indices) -> bool:
        """Return whether other `values` (S, K, nh) of the `counted` rows are as good as these."""
        thresholds = rows.offsets(tuning), rows.margins(tuning), rows.tolerance, rows.enforced
        return _are_values_close(values, self._rows, self.row_std, counted, *thresholds)


@kernel
def _are_values_close(
    values: Array,
    expected: Array,
    std: Array,
    counted: Indices,
    offsets: Array,
    margins: Array,
    tolerances: Array,
    enforced: Mask,
) -> bool:
    """Return whether three quarters of the pilots are close, in each entry that is enforced."""
    for stage in range(values.shape[1]):
        for column in range(len(counted)):
            row = counted[column]
            mean = expected[0, stage, column] + offsets[row]
            distance = min(abs(mean), abs(mean + margins[row]))
            allowed = max(_SPREAD_ERROR * std[stage, column], _DISTANCE_ERROR * distance)
            allowed += _TOLERANCE_ERROR * tolerances[row]
            miss_count = 0
            for pilot in range(len(values) if enforced[stage, row] else 0):
                error = abs(values[pilot, stage, column] - expected[pilot, stage, column])
                miss_count += not error <= allowed
            if miss_count >= _QUARTILE_RANK:
                return False
    return True


@kernel
def _estimate_std(values: Array) -> Array:
    """Return a plain sample's deviation (A, B), from the upper quartile of `values` (S, A, B).

    NaN counts as the largest distance from the first pilot.
    """
    flat = values.reshape(len(values), -1)
    count = flat.shape[1]
    largest, distances = np.zeros((_QUARTILE_RANK, count)), np.empty(count)
    for pilot in range(1, len(flat)):
        for k in range(count):
            distance = abs(flat[pilot, k] - flat[0, k]) * (1 / (_UPPER_QUARTILE * PILOT_SCALE))
            distances[k] = distance if distance < np.inf else np.inf
        for rank in range(_QUARTILE_RANK):
            for k in range(count):
                old, new = largest[rank, k], distances[k]
                largest[rank, k] = new if new > old else old
                distances[k] = old if new > old else new
    return largest[-1].reshape(values.shape[1:])


@kernel
def _replace_outliers(points: Array, planned_points: Array) -> Array:
    """Overwrite each pilot that strays or is not finite, and return the radii."""
    pilot_count, stage_count, size = points.shape
    std, limits, radii = _estimate_std(points), np.zeros(size), np.zeros(size)
    for stage in range(stage_count):
        for k in range(size):
            limits[k] = max(limits[k], _OUTLIER_DEVIATIONS * std[stage, k])
    for pilot in range(pilot_count - 1, -1, -1):  # the mean is compared with last
        is_near = True
        for stage in range(stage_count):
            for k in range(size):
                distance = abs(points[pilot, stage, k] - points[0, stage, k])
                is_near &= distance <= limits[k] and distance < np.inf
        for stage in range(stage_count):
            for k in range(size):
                if is_near:
                    radii[k] = max(radii[k], abs(points[pilot, stage, k] - points[0, stage, k]))
                else:
                    points[pilot, stage, k] = planned_points[stage, k]
    return radii
