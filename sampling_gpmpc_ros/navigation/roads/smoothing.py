"""From the points that a planner or a file gives to an evenly spaced line without their noise.

A line is a complex array (4, P): the points x + iy, the given points they came from, and the
widths to the right and to the left of those. Any further rows are carried along.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.errors import InputError

MAX_STATIONS = 1_000_000


def distinct(points: Points, tolerance: float) -> NDArray[np.intp]:
    """Indices of the points that lie `tolerance` or more from the last one kept, and the end.

    Besides repeats, this drops the knot that a recorded path has wherever the car stood still.
    """
    if (np.abs(np.diff(points)) >= tolerance).all():
        return np.arange(len(points))
    values = points.tolist()
    kept = [0]
    for index, point in enumerate(values):
        if abs(point - values[kept[-1]]) >= tolerance:
            kept.append(index)
    if len(kept) > 1:
        kept[-1] = len(values) - 1
    return np.array(kept)


def is_loop(points: Points, tolerance: float) -> bool:
    """Whether the end meets the start, or leads into it with no more than an ordinary step."""
    if len(points) < 4:
        return False
    steps = np.diff(points)
    gap = points[0] - points[-1]
    if abs(gap) < tolerance:
        return bool(abs(np.angle(steps[0] / steps[-1])) < 0.75 * np.pi)
    ordinary = max(2.5 * float(np.median(np.abs(steps))), 4 * tolerance)
    turns = np.abs(np.angle([gap / steps[-1], steps[0] / gap]))
    short = abs(gap) <= min(ordinary, np.abs(steps).sum() / 4)
    return bool(short and turns.max() < np.pi / 3)


def resampled(line: Points, spacing: float, closed: bool) -> tuple[Points, float]:
    """`line` at even steps of about `spacing`, and that step. A loop does not repeat its start."""
    if closed:
        line = np.hstack([line, line[:, :1]])
    along = np.concatenate([[0.0], np.cumsum(np.abs(np.diff(line[0])))])
    if not along[-1] <= MAX_STATIONS * spacing:
        raise InputError(
            f"is {along[-1] / 1e3:.4g} km long, and at most {MAX_STATIONS * spacing / 1e3:.0f} km "
            "fit; is a point in another frame or unit?"
        )
    count = max(round(along[-1] / spacing), 4)
    stations = np.linspace(0, along[-1], count + 1)[: count if closed else None]
    return np.array([np.interp(stations, along, row) for row in line]), along[-1] / count


def splined(line: Points, spacing: float) -> tuple[Points, float]:
    """An open `line`, resampled on a cubic spline through its points."""
    along = np.append(0, np.abs(np.diff(line[0])).cumsum())
    even, step = resampled(line, spacing, closed=False)
    even[:2] = CubicSpline(along, line[0])(step * np.arange(even.shape[1]))
    return even, step


def blurred(points: Points, width: float, closed: bool) -> Points:
    """A Gaussian average over `width` points. The ends of an open line stay where they are."""
    if closed:
        return gaussian_filter1d(points, width, mode="wrap")
    pad = int(4 * width) + 2
    padded = np.pad(points, pad, mode="reflect", reflect_type="odd")
    return gaussian_filter1d(padded, width)[pad:-pad]


def directions(points: Points, closed: bool) -> tuple[Points, Array]:
    """Unit tangents and curvature [1/m, positive to the left] at `points`."""
    if closed:
        padded = np.pad(points, 1, mode="wrap")
    else:
        padded = np.pad(points, 1, mode="reflect", reflect_type="odd")
    steps = np.diff(padded)
    before, after = steps[:-1], steps[1:]
    lengths = np.maximum((np.abs(before) + np.abs(after)) / 2, 1e-12)
    return np.exp(1j * np.angle(before + after)), np.angle(after * before.conj()) / lengths


def smoothed(line: Points, spacing: float, width: float, closed: bool) -> tuple[Points, float]:
    """Resample `line`, and smooth it over `width` [m].

    The filter is 2G − G² for a Gaussian G, which leaves the radius of a bend nearly unchanged.
    """
    line, step = resampled(line, spacing, closed)
    once = blurred(line[0], width / step, closed)
    line[0] = 2 * once - blurred(once, width / step, closed)
    return resampled(line, spacing, closed)
