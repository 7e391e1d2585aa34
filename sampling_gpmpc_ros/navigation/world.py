"""All that a vehicle is told of its surroundings."""

import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.obstacles import MAX_OBSTACLES, Obstacles
from sampling_gpmpc_ros.loop.sensing import Grid, Pose, Scan, checked_pose
from sampling_gpmpc_ros.loop.tracking import Tracker
from sampling_gpmpc_ros.navigation.corridor import Corridor
from sampling_gpmpc_ros.navigation.frame import Frame
from sampling_gpmpc_ros.navigation.navigator import Navigator
from sampling_gpmpc_ros.navigation.painting import Surroundings
from sampling_gpmpc_ros.navigation.roads.configured import RoadBuilder
from sampling_gpmpc_ros.navigation.roads.geometry import NoPathError
from sampling_gpmpc_ros.navigation.roads.route import Route
from sampling_gpmpc_ros.navigation.sensing.sensors import Sensors
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_STUB = 2.0  # wheelbases: a shorter path says more about the vehicle's error than about the way
_SAME_GOAL, _SAME_YAW = 0.25, 0.02  # wheelbases, and [rad]


class World:
    """The route, the obstacles, scans and a map. Any thread may set them while `corridor` runs.

    Attributes:
        body: the vehicle that paths are made for, with the settings in force.
        lost: why the last `corridor` was None.
        stalled: set it to have the next `corridor` look for a line with more room.
    """

    def __init__(self, body: Vehicle, route: Route | None) -> None:
        self.body, self.lost, settings = body, "no path yet", body.settings
        self._roads, self._navigator = RoadBuilder(settings), Navigator()
        self._route = route
        self._withdrawn = "" if route else self.lost  # why any route serves only to brake along
        self._path: Array | None = None
        self._frame, self._speed, self.stalled = Frame(), 0.0, False
        self._standing = Obstacles.standing(settings.obstacles)
        self._tracker = Tracker(settings.obstacle_memory, len(self._standing.ellipses))
        self._sensors = Sensors(settings.wheelbase)

    @property
    def frame(self) -> Frame:
        """The road's, in that of the state."""
        return self._frame

    @property
    def gear(self) -> int:
        """See `Navigator`. Set it for a vehicle that is taken over while it moves."""
        return self._navigator.gear

    @gear.setter
    def gear(self, gear: int) -> None:
        self._navigator.gear = gear

    def set_path(self, points: Array, is_goal: bool = False) -> None:
        """Follow points (P, 2) or poses (P, 3), or brake along the last path if they lead nowhere.

        That of a goal is no loop, and its last yaw counts. On InputError the path in use stays.
        """
        try:
            path = _checked_path(points)
            if self._path is not None and np.array_equal(path, self._path):
                return
            if not self._is_last_stub(path):
                self._route, self._withdrawn = self._roads.along(path, self.body, is_goal), ""
        except NoPathError as error:
            self._withdrawn = f"the path {error}"
        except InputError as error:
            raise InputError(f"path: {error}") from None
        self._path = path

    def set_obstacles(self, obstacles: Obstacles) -> None:
        """Avoid these, besides those of the `obstacles` parameter."""
        self._tracker.report(obstacles)

    def set_scan(self, scan: Scan) -> None:
        """Keep clear of what `scan` shows."""
        self._sensors.add_scan(scan)

    def set_map(self, grid: Grid) -> None:
        """Keep clear of the occupied cells of `grid`, which replaces the last one."""
        self._sensors.add_map(grid, self.body.settings)

    def set_frame(self, subject: str, pose: Pose) -> None:
        """Say where the frame of the "path" or of the "map" lies in that of the state."""
        if subject not in ("path", "map"):
            raise InputError(f"frame: expected path or map, got {subject!r}")
        frame = Frame.at(checked_pose(f"the frame of the {subject}", pose))
        if subject == "path":
            self._frame = frame
        else:
            self._sensors.map_frame = frame

    def forget_scans(self) -> None:
        """See `Sensors.forget`."""
        self._sensors.forget()

    def note_pose(self, stamp: float, state: Array) -> None:
        """Take the measured (x, y, yaw, v) at `stamp`, in the feedback phase."""
        self._sensors.add_pose(stamp, state)
        self._speed = float(state[3])

    def fault(self, now: float) -> str:
        """Why the vehicle must brake along its line; empty if it need not."""
        silence = self._sensors.silence(now, self.body.settings)
        return self._withdrawn or silence

    def corridor(self, states: Array, time: float, body: Vehicle) -> Corridor | None:
        """Along the guess `states` (K, nx), whose stage 0 is at `time`; None if there is none."""
        route, withdrawn, frame, margin = (
            self._route,
            self._withdrawn,
            self._frame,
            body.settings.margin,
        )
        obstacles = self._tracker.at(time, margin)
        self._sensors.update(states[0], obstacles, body)
        if not route or (withdrawn and (states[0, 3] < body.creep or self.lost)):
            self.lost = withdrawn
            return None
        own = [_placed(self._standing, frame)] if len(self._standing.ellipses) else []
        for others in (*own, *self._sensors.movers()):
            obstacles = _joined(others, obstacles)
        around, top = (
            Surroundings(obstacles, self._sensors, frame, time),
            0.0 if withdrawn else body.settings.max_speed,
        )
        if self.stalled:
            self.stalled = False
            self._navigator.give_up_line()
        speed = self.gear * self._speed
        if body.lead:
            states = states.copy()
            states[:, :2] += body.lead * np.column_stack(
                [np.cos(states[:, 2]), np.sin(states[:, 2])]
            )
        corridor = self._navigator.corridor(route, states, speed, around, top, body)
        self.lost = self._navigator.lost
        return corridor

    def _is_last_stub(self, path: Array) -> bool:
        """Whether `path` is what a planner has left of the one in use, just before its goal."""
        route, size = self._route, self.body.wheelbase
        if not route or self._withdrawn or self.lost or route.closed or not len(path):
            return False
        stub, turned = path[:, 0] + 1j * path[:, 1], False
        if path.shape[1] == 3 and route.final_yaw is not None:
            turned = abs(np.angle(np.exp(1j * (path[-1, 2] - route.final_yaw)))) > _SAME_YAW
        if turned or abs(stub[-1] - route.points[-1]) > _SAME_GOAL * size:
            return False
        along = route.points[-round(2 * _STUB * size / route.spacing) :]
        short = np.abs(np.diff(stub)).sum() < _STUB * size
        return bool(short and np.abs(stub[:, None] - along).min(axis=1).max() < _SAME_GOAL * size)


def _checked_path(points: Array) -> Array:
    try:
        shape = np.shape(points)
    except ValueError:
        shape = (1,)
    if 0 in shape:
        return np.zeros((0, 2))
    return checked("points", points, (None, 3 if shape[1:] == (3,) else 2))


def _joined(first: Obstacles, second: Obstacles) -> Obstacles:
    """`first.joined(second)`, with as many of the first as the limit leaves room for."""
    room = MAX_OBSTACLES - len(second.ellipses)
    return Obstacles(first.ellipses[:room], first.velocities[:room], first.stamp).joined(second)


def _placed(obstacles: Obstacles, frame: Frame) -> Obstacles:
    """The standing `obstacles` of `frame`, in the state's."""
    x, y, along, across, yaw = obstacles.ellipses.T
    centres = frame.outward(x + 1j * y)
    ellipses = np.column_stack([centres.real, centres.imag, along, across, yaw + frame.yaw])
    return Obstacles(ellipses, obstacles.velocities)
