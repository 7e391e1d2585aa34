"""Takes scans and maps as they come, and says what is occupied and what has fallen silent."""

import math
from collections import deque

import numpy as np

from sampling_gpmpc_ros.arrays import Array, Mask, Points
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.sensing import UNKNOWN, Grid, Scan
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.picture.standing import Box
from sampling_gpmpc_ros.navigation.sensing.fans import fan_of
from sampling_gpmpc_ros.navigation.sensing.grids import Rim, occupied_cells, values_at
from sampling_gpmpc_ros.navigation.sensing.motion import MotionFinder
from sampling_gpmpc_ros.navigation.sensing.poses import PoseHistory
from sampling_gpmpc_ros.navigation.sensing.scans import ScanMemory
from sampling_gpmpc_ros.navigation.vehicle import Vehicle
from sampling_gpmpc_ros.settings.obstacles import ObstacleSettings

_WAITING = 64  # scans and poses that are kept while no step takes them
_SAME_STAMP = 1e-3  # [s]
_STREAM = 3  # maps in quick succession; a static one may be sent twice
_MOST_LASERS = 8
_CORNERS = math.sqrt(2)  # an ellipse grown by this holds the rectangle round it


class Sensors:
    """The `add_` methods may be called from any thread while another calls `update`.

    Each laser has a memory of its own, since one may look over what another sees.

    Attributes:
        map_frame: where the map's frame lies in the state's.
    """

    def __init__(self, wheelbase: float) -> None:
        self.map_frame = Frame()
        self._new_scans: deque[Scan] = deque(maxlen=_WAITING)
        self._new_poses: deque[tuple[float, Array]] = deque(maxlen=_WAITING)
        self._waiting: list[Scan] = []
        self._poses, self._wheelbase = PoseHistory(wheelbase), wheelbase
        self._lasers: dict[object, tuple[ScanMemory, MotionFinder]] = {}
        self._rim: Rim | None = None
        self._scan_stamp: float | None = None
        self._blind = self._forgetting = False
        self._timed_rim: Rim | None = None
        self._map_time, self._maps_in_a_row = -math.inf, 0

    def add_pose(self, stamp: float, state: Array) -> None:
        """Take the measured (x, y, yaw, v)."""
        self._new_poses.append((stamp, state[:4].copy()))

    def add_scan(self, scan: Scan) -> None:
        """Take `scan`. One without a single measurement does not end a silence."""
        self._blind = not (np.isinf(scan.ranges) | (scan.ranges > scan.range_min)).any()
        if not self._blind:
            self._new_scans.append(scan)
            self._scan_stamp = scan.stamp
        elif self._scan_stamp is None:
            self._scan_stamp = -math.inf

    def add_map(self, grid: Grid, settings: ObstacleSettings) -> None:
        """Take `grid` in place of the last one."""
        self._rim = Rim(grid, occupied_cells(grid, settings))

    def forget(self) -> None:
        """Have the next scans replace all that earlier ones have shown."""
        self._forgetting = True

    def silence(self, now: float, settings: ObstacleSettings) -> str:
        """Which sensor the car cannot count on at `now`; empty if none. Call it at each step."""
        of_map = self._map_silence(now, settings.map_timeout)
        return self._scan_silence(now, settings) or of_map

    def update(self, guess: Array, obstacles: Obstacles, body: Vehicle) -> None:
        """Place each laser's newest scan whose pose is known. `guess` stands in for a first one."""
        while self._new_poses:
            if jump := self._poses.add(*self._new_poses.popleft()):
                for memory, finder in self._lasers.values():
                    memory.move(jump)
                    finder.forget()
        while self._new_scans:
            self._waiting.append(self._new_scans.popleft())
        latest = self._poses.latest
        started = latest > -math.inf
        due = latest + _SAME_STAMP if started else math.inf
        newest = {_laser(scan): scan for scan in self._waiting if _end(scan) <= due}
        soon = due + body.settings.scan_timeout
        self._waiting = [
            scan for scan in self._waiting[-_WAITING:] if due < _end(scan) and scan.stamp < soon
        ]
        first = Frame.at(tuple(guess[:3]))
        if newest and self._forgetting:
            self._lasers, self._forgetting = {}, False
        for name, scan in newest.items():
            memory, finder = self._laser_of(name, scan.stamp, body.settings.scan_timeout)
            fan = fan_of(scan, self._poses.at if started else lambda _: first, body)
            # What is reported to move is left to that report.
            reported = obstacles.at(scan.stamp)[obstacles.velocities.any(axis=1)]
            reported[:, 2:4] = _CORNERS * reported[:, 2:4] + body.settings.margin
            memory.add(
                fan, self._poses.travelled, np.vstack([reported, finder.add(fan, reported, body)])
            )

    def pieces(self, box: Box) -> Points:
        """All that stands within `box`, and perhaps more, (P, 2)."""
        found = [np.column_stack([each.points] * 2) for each, _ in self._lasers.values()]
        if rim := self._rim:
            frame = self.map_frame
            found.append(frame.outward(rim.within(Box.around(frame.inward(box.corners), 0.0))))
        return np.concatenate([np.zeros((0, 2), complex), *found])

    def movers(self) -> list[Obstacles]:
        """What the lasers have seen to move."""
        return [each.movers for _, each in self._lasers.values() if len(each.movers.ellipses)]

    def seen(self, points: Points) -> Mask:
        """Which `points` a laser has looked through; else the map knows; without either, all."""
        if self._lasers:
            return np.logical_or.reduce([each.seen(points) for each, _ in self._lasers.values()])
        if rim := self._rim:
            return np.asarray(values_at(rim.grid, self.map_frame.inward(points)) != UNKNOWN)
        return np.ones(len(points), bool)

    def _laser_of(
        self, name: object, stamp: float, timeout: float
    ) -> tuple[ScanMemory, MotionFinder]:
        """It takes over from any other that is silent, which may be itself on an earlier mount."""
        lasers = self._lasers
        memory, _ = lasers[name] = lasers.get(name) or (ScanMemory(self._wheelbase), MotionFinder())
        for other, (known, _) in sorted(lasers.items(), key=lambda item: item[1][0].stamp):
            if other != name and (
                abs(stamp - known.stamp) > 4 * timeout or len(lasers) > _MOST_LASERS
            ):
                memory.adopt(lasers.pop(other)[0])
        return lasers[name]

    def _scan_silence(self, now: float, settings: ObstacleSettings) -> str:
        stamp, timeout = self._scan_stamp, settings.scan_timeout
        if stamp is None:
            return "no scan yet" if settings.wait_for_scan else ""
        if stamp - now > timeout:
            return "the scan's stamp lies in the future"
        if now - stamp <= timeout:
            return ""
        return "the scan holds no valid range" if self._blind else f"no scan for {timeout:g} s"

    def _map_silence(self, now: float, timeout: float) -> str:
        """A grid has no stamp, and a static one comes once: only a stream can fall silent."""
        streaming, late = self._maps_in_a_row >= _STREAM, now - self._map_time > timeout
        if (rim := self._rim) is not self._timed_rim:
            self._maps_in_a_row = 1 if late and not streaming else self._maps_in_a_row + 1
            self._timed_rim, self._map_time = rim, now
            return ""
        self._map_time = min(self._map_time, now)  # a simulator's clock may start over
        return f"no map for {timeout:g} s" if timeout and streaming and late else ""


def _laser(scan: Scan) -> object:
    """Tells the lasers of one vehicle apart, but not the jitter of one's mount."""
    return scan.source, *(round(value, 1) for value in (*scan.mount, scan.angle_min))


def _end(scan: Scan) -> float:
    """The time of its last beam."""
    return scan.stamp + max((len(scan.ranges) - 1) * scan.time_increment, 0.0)
