"""The array type of the package, and the check that users' arrays pass."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sampling_gpmpc_ros.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Points = NDArray[np.complex128]
"""In the plane, as x + iy."""


def checked(
    name: str, value: ArrayLike, shape: tuple[int | None, ...], *, finite: bool = True
) -> Array:
    """Return a float copy of `value`, which must have `shape` (None: any size) and hold no NaN."""
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected an array of numbers") from None
    pairs = zip(shape, array.shape, strict=True)
    if array.shape != shape and (
        array.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in pairs)
    ):
        expected = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(f"{name}: expected shape ({expected}), got {array.shape}")
    if not np.isfinite(array).all() and (finite or np.isnan(array).any()):
        raise InputError(f"{name}: holds a value that is not finite")
    return array
