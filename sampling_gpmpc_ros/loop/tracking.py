"""Steadies reported obstacles: keeps those that drop out, and tells noise from motion."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.obstacles import MAX_OBSTACLES, Obstacles

_SURELY_MOVING = 1.0  # a reported speed that is never taken for noise [m/s]
_SIGNIFICANT = 4.5  # standard deviations, which noise in a plane exceeds once in 25,000 reports
_FEW_REPORTS = 6.0  # over their number: added to that, while the noise itself is uncertain
_AVERAGED = 12  # the latest reports, roughly, that the means cover
_WAITING = 16  # reports that are kept while no step takes them

_TRACK = np.dtype(
    [
        ("ellipse", "f8", 5),
        ("velocity", "f8", 2),  # zero if it counts as standing
        ("reported", "f8", 2),  # the latest velocity
        ("mean", "f8", 2),
        ("variance", "f8"),  # of one component of a reported velocity
        ("reports", "f8"),
        ("averaged", "f8"),  # how many of those the mean covers
        ("missing_since", "f8"),
    ]
)


class Tracker:
    """Obstacles have no names, so each report is matched to the last ones by position.

    `report` may be called from any thread while another calls `at`.

    Args:
        memory: how long one that is no longer reported is kept [s].
        others: how many of the most obstacles are taken already.
    """

    def __init__(self, memory: float, others: int = 0) -> None:
        self._memory, self._most = memory, MAX_OBSTACLES - others
        self._waiting: deque[Obstacles] = deque(maxlen=_WAITING)
        self._tracks, self._last = np.zeros(0, _TRACK), Obstacles.standing()
        self._current = Obstacles.standing()

    def report(self, obstacles: Obstacles) -> None:
        """Take all that perception sees at one time."""
        if len(obstacles.ellipses) > self._most:
            total = len(obstacles.ellipses) + MAX_OBSTACLES - self._most
            raise InputError(f"obstacles: expected at most {MAX_OBSTACLES}, got {total}")
        self._waiting.append(obstacles)

    def at(self, time: float, margin: float) -> Obstacles:
        """Those to avoid at `time`; the same object while nothing changes.

        The outline of a standing one is averaged, but stays within `margin` of its last report.
        """
        before = self._tracks
        while self._waiting:
            report = self._waiting.popleft()
            if self._is_repeat(report):
                self._shift(report)
            else:
                self._update(report, time, margin)
            self._last = report
        if len(self._tracks):
            expired = np.abs(time - self._tracks["missing_since"]) >= self._memory
            if expired.any():
                self._tracks = self._tracks[~expired]
        if self._tracks is not before:
            self._current = Obstacles(
                self._tracks["ellipse"], self._tracks["velocity"], self._last.stamp
            )
        return self._current

    def _is_repeat(self, report: Obstacles) -> bool:
        """Whether it is the last report again, as after a correction of its frame."""
        last = self._last
        return report.stamp == last.stamp != 0 and len(report.ellipses) == len(last.ellipses)

    def _shift(self, report: Obstacles) -> None:
        """Move the reported tracks, which come first, and learn nothing of their noise."""
        self._tracks = self._tracks.copy()
        reported = self._tracks[: len(report.ellipses)]
        reported["ellipse"] += report.ellipses - self._last.ellipses
        reported["ellipse"][:, 2:4] = report.ellipses[:, 2:4]
        changed = np.hypot(*(report.velocities - self._last.velocities).T) > _SURELY_MOVING
        moving = reported["velocity"].any(axis=1) | changed
        reported["velocity"] = report.velocities * moving[:, None]

    def _update(self, report: Obstacles, time: float, margin: float) -> None:
        old, elapsed = self._tracks, report.stamp - self._last.stamp
        old["ellipse"][:, :2] += elapsed * old["velocity"]
        new = np.zeros(len(report.ellipses), _TRACK)
        new["ellipse"], new["reports"], new["averaged"] = report.ellipses, 1, 1
        new["velocity"] = new["reported"] = new["mean"] = report.velocities
        new["missing_since"] = math.nan
        missing = np.ones(len(old), dtype=np.bool_)
        if len(old) and len(new):
            apart, nearest = KDTree(old["ellipse"][:, :2]).query(report.ellipses[:, :2])
            match = old[nearest]
            doubt = abs(elapsed) * np.hypot(*match["velocity"].T) / 2
            same = apart < match["ellipse"][:, 2:4].min(axis=1) + margin + doubt
            new[same] = _continued(match[same], new[same], margin)
            missing[nearest[same]] = False
        kept = old[missing & (self._memory > 0)]
        kept["missing_since"] = np.fmin(kept["missing_since"], time)
        self._tracks = np.concatenate([new, kept])[: self._most]


def _continued(old: NDArray, new: NDArray, margin: float) -> NDArray:
    """The tracks `old` after their reports `new`. One that moves is taken just as reported."""
    velocity, reports = new["reported"], np.minimum(old["reports"], _AVERAGED)
    threshold = _SIGNIFICANT + _FEW_REPORTS / reports
    surprise = np.hypot(*(velocity - old["mean"]).T) > threshold * np.sqrt(2 * old["variance"])
    changed = surprise & (reports > 2)
    new["reports"] = reports + 1
    new["averaged"] = averaged = np.where(changed, 1, np.minimum(old["averaged"] + 1, _AVERAGED))
    new["mean"] = old["mean"] + (velocity - old["mean"]) / averaged[:, None]
    # The difference of two reports holds the noise of both, in two components.
    scatter = ((velocity - old["reported"]) ** 2).sum(axis=1) / 4
    new["variance"] = old["variance"] + (scatter - old["variance"]) / reports
    variance = np.where(changed, old["variance"], new["variance"])

    moving = np.hypot(*new["mean"].T) > threshold * np.sqrt(variance / averaged)
    moving |= np.hypot(*velocity.T) > _SURELY_MOVING
    new["velocity"] *= moving[:, None]
    lag = old["ellipse"] - new["ellipse"]
    lag[:, 4] = (lag[:, 4] + math.pi / 2) % math.pi - math.pi / 2
    largest = np.abs(lag[:, :4]).sum(axis=1) + np.abs(
        lag[:, 4] * np.diff(new["ellipse"][:, 2:4])[:, 0]
    )
    share = np.minimum(1 - 1 / averaged, margin / np.maximum(largest, 1e-12))
    new["ellipse"] += (share * ~moving)[:, None] * lag
    return new
