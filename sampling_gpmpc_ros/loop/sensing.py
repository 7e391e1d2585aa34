"""Laser scans and occupancy grids, as a driver takes them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError

Pose = tuple[float, float, float]
"""x, y and yaw of one frame in another."""

ORIGIN: Pose = (0.0, 0.0, 0.0)

MAX_BEAMS = 10_000
MAX_CELLS = 50_000_000
LONGEST_SWEEP = 1.0
"""[s]"""
UNKNOWN, OCCUPIED = -1, 100
_MAX_SWEEP = 1.1 * math.tau  # some lasers overlap a little; degrees give far more


def checked_pose(name: str, pose: ArrayLike) -> Pose:
    """`pose` as three finite floats, or InputError."""
    x, y, yaw = checked(name, pose, (3,)).tolist()
    return x, y, yaw


def _number(name: str, value: float, finite: bool = True) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    return float(checked(name, value, (), finite=finite))


@dataclass(frozen=True, eq=False)
class Scan:
    """One sweep of a planar laser, with the meanings of sensor_msgs/LaserScan.

    Attributes:
        ranges: (B,) [m]. +∞ is no return, −∞ too near to measure, and NaN no measurement.
        angle_min: of the first beam, anticlockwise from the laser's x axis [rad].
        angle_increment: from beam to beam [rad]; negative for a laser mounted upside down.
        stamp: when its first beam was taken [s], on the clock of `Driver.feedback`.
        mount: the laser's pose in the frame of the car's state.
        time_increment: from beam to beam [s].
        source: tells apart lasers that differ in nothing else, as one above another does.
    """

    ranges: Array
    angle_min: float
    angle_increment: float
    stamp: float
    range_min: float = 0.0
    range_max: float = np.inf
    mount: Pose = ORIGIN
    time_increment: float = 0.0
    source: str = ""

    def __post_init__(self) -> None:
        values = {
            "ranges": _ranges(self.ranges),
            "angle_min": _number("scan angle_min", self.angle_min),
            "angle_increment": _number("scan angle_increment", self.angle_increment),
            "stamp": _number("scan stamp", self.stamp),
            "range_min": _number("scan range_min", self.range_min),
            "range_max": _number("scan range_max", self.range_max, finite=False),
            "mount": checked_pose("scan mount", self.mount),
            "time_increment": _number("scan time_increment", self.time_increment),
            "source": str(self.source),
        }
        for name, value in values.items():
            object.__setattr__(self, name, value)
        if not 0 <= self.range_min < self.range_max:
            raise InputError(
                "scan: expected 0 <= range_min < range_max, "
                f"got {self.range_min:g} and {self.range_max:g}"
            )
        if abs(self.time_increment) * (len(self.ranges) - 1) > LONGEST_SWEEP:
            raise InputError(
                f"scan time_increment: expected seconds that add up to at most {LONGEST_SWEEP:g}, "
                f"got {self.time_increment:g} for {len(self.ranges)} beams"
            )
        sweep = abs(self.angle_increment) * (len(self.ranges) - 1)
        if self.angle_increment == 0 or sweep > _MAX_SWEEP:
            raise InputError(
                "scan angle_increment: expected radians that add up to at most one turn, "
                f"got {self.angle_increment:g} for {len(self.ranges)} beams"
            )


def _ranges(given: ArrayLike) -> Array:
    try:
        ranges = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("scan ranges: expected an array of numbers") from None
    if ranges.ndim != 1:
        raise InputError(f"scan ranges: expected one number a beam, got shape {ranges.shape}")
    if not 0 < len(ranges) <= MAX_BEAMS:
        raise InputError(f"scan: expected 1 to {MAX_BEAMS} beams, got {len(ranges)}")
    return ranges


@dataclass(frozen=True, eq=False)
class Grid:
    """A map, with the meanings of nav_msgs/OccupancyGrid.

    Attributes:
        cells: (rows along y, columns along x): 0 free to 100 occupied, −1 unknown.
        resolution: a cell's side [m].
        origin: the pose of the outer corner of cell (0, 0) in the map's frame.
    """

    cells: NDArray[np.int8]
    resolution: float
    origin: Pose = ORIGIN

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", _cells(self.cells))
        object.__setattr__(self, "resolution", _number("map resolution", self.resolution))
        object.__setattr__(self, "origin", checked_pose("map origin", self.origin))
        if self.resolution <= 0:
            raise InputError(f"map resolution: expected above 0, got {self.resolution:g}")


def _cells(given: ArrayLike) -> NDArray[np.int8]:
    try:
        cells = np.asarray(given)
    except ValueError:
        raise InputError("map cells: expected rows of equal length") from None
    if cells.ndim != 2:
        raise InputError(f"map cells: expected shape (rows, columns), got {cells.shape}")
    if not 0 < cells.size <= MAX_CELLS:
        rows, columns = cells.shape
        raise InputError(f"map: expected 1 to {MAX_CELLS} cells, got {columns} x {rows}")
    expected = f"map cells: expected whole numbers from {UNKNOWN} to {OCCUPIED}"
    if cells.dtype.kind not in "iuf":
        raise InputError(f"{expected}, got {cells.dtype.name}")
    if not UNKNOWN <= cells.min() <= cells.max() <= OCCUPIED:
        raise InputError(f"{expected}, got {cells.min():g} to {cells.max():g}")
    whole = np.array(cells, dtype=np.int8, order="C")
    if cells.dtype.kind == "f" and (whole != cells).any():
        raise InputError(f"{expected}, got fractions")
    return whole
