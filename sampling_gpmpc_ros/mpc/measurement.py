"""Measurements: their check, and the paper's equation y = B_d† (x⁺ − f(x, u)) in any units."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError

_LEAST_SINGULAR_VALUE = 1e-9
"""Columns of length 1 that are closer than this to being dependent count as dependent."""


def check_measurement(measured: ArrayLike, size: int, allow_nan: bool) -> Array:
    """Return `measured` as an array (`size`,) without infinite entries, or raise InputError."""
    try:
        array = np.array(measured, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("state: expected an array of numbers") from None
    if not (missing := np.isnan(array)).any():
        return checked("state", array, (size,))
    checked("state", np.where(missing, 0.0, array), (size,))
    if not allow_nan:
        raise InputError(
            "state: holds a value that is not finite; NaN marks a missing sample only for a system "
            "of your own with sensor_noise, hidden, measurement or learn"
        )
    return array


def left_inverses(maps: Array, sizes: Array) -> tuple[Array, NDArray[np.bool_]]:
    """The left inverses (D, n, m) of `maps` (D, m, n), and which of them exist (D,).

    Where rows disagree, each counts in proportion to 1/`sizes` (m,), so their units do not matter.
    """
    weights = 1 / np.where(sizes > 0, sizes, 1.0)
    weighted = maps * weights[:, None]
    lengths = np.linalg.norm(weighted, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1.0)
    left, singular, right = np.linalg.svd(weighted / lengths, full_matrices=False)
    exist = (singular > _LEAST_SINGULAR_VALUE).sum(axis=1) == maps.shape[2]
    singular = np.maximum(singular, _LEAST_SINGULAR_VALUE)
    transposed = (left / singular[:, None]) @ right / lengths * weights[:, None]
    return transposed.transpose(0, 2, 1), exist
