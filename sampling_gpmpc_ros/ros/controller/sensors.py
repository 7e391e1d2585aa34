"""The topics `scan` and `map`.

A robot has such topics whether or not they are meant for this node. So a message that is of no use,
or that would take a tf2 that is not installed, is dropped with a warning. The driver stops the car
if that silences a sensor that it has relied on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node
from sensor_msgs.msg import LaserScan

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.driver import Driver
from sampling_gpmpc_ros.ros.controller.frames import Anchor, FrameError, Frames, NoTfError, upright
from sampling_gpmpc_ros.ros.controller.topics import Mailbox
from sampling_gpmpc_ros.ros.conversion import Measurement, frame_of, from_grid, from_scan, seconds
from sampling_gpmpc_ros.ros.qos import ANY_PUBLISHER, RECENT


class _Sensor(ABC):
    """Hands each sensor's newest message of a step to `driver()`."""

    def __init__(self, name: str, mailbox: Mailbox) -> None:
        self._name, self._mailbox = name, mailbox
        self._waiting: dict[object, Any] = {}  # for their transforms
        self._warning = ""

    def update(self, state: Measurement, now: float) -> str:
        """Bring the driver up to date. Returns a warning, if any. FrameError stops the car."""
        self._waiting.update(self._newest())
        self._warning = "" if self._waiting else self._warning
        for sensor, message in list(self._waiting.items()):
            try:
                self._hand_over(message, state, now)
            except NoTfError as error:
                self._warning = f"the {self._name} is not used: {error}"
            except FrameError as error:
                raise FrameError(f"{error} (use_{self._name}:=false does without)") from None
            except InputError as error:
                self._warning = f"dropped a message: {error}"
            del self._waiting[sensor]
        return self._warning

    @abstractmethod
    def _newest(self) -> dict[object, Any]:
        """What has come since the last call, by sensor."""

    @abstractmethod
    def _hand_over(self, message: Any, state: Measurement, now: float) -> None: ...


class ScanTopic(_Sensor):
    """Scans, with the laser's mount on the car."""

    def __init__(self, node: Node, frames: Frames, driver: Callable[[], Driver]) -> None:
        super().__init__("scan", Mailbox(node, LaserScan, "scan", [RECENT]))
        self._frames, self._driver = frames, driver

    def time_jumped(self, now: float) -> None:
        """Forget the scans of the time before."""
        self._waiting.clear()

    def _newest(self) -> dict[object, Any]:
        return {(frame_of(each.header), each.angle_min): each for each in self._mailbox.all()}

    def _hand_over(self, message: LaserScan, state: Measurement, now: float) -> None:
        frame, stamp = frame_of(message.header), seconds(message.header.stamp) or now
        mount = self._frames.place(frame, state.body_frame, now)
        if stamp - now > self._driver().settings.scan_timeout:  # it would never grow old
            raise FrameError(f"its stamp is {stamp - now:.3g} s in the future")
        self._driver().set_scan(from_scan(message, stamp, mount))


class MapTopic(_Sensor):
    """Maps, and at each step the place of their frame."""

    def __init__(self, node: Node, frames: Frames, driver: Callable[[], Driver]) -> None:
        super().__init__("map", Mailbox(node, OccupancyGrid, "map", ANY_PUBLISHER))
        self._frames, self._driver = frames, driver
        self._anchor: Anchor | None = None  # of the driver's map

    def update(self, state: Measurement, now: float) -> str:
        """See `_Sensor.update`."""
        warning = super().update(state, now)
        if self._anchor:
            self._follow(self._anchor, state, now)
        return warning

    def time_jumped(self, now: float) -> None:
        """A map stays true."""

    def _newest(self) -> dict[object, Any]:
        return {"": message} if (message := self._mailbox.newest()) else {}

    def _hand_over(self, message: OccupancyGrid, state: Measurement, now: float) -> None:
        anchor = Anchor(self._frames, frame_of(message.header), seconds(message.header.stamp))
        grid = from_grid(message)
        self._follow(anchor, state, now)
        self._driver().set_map(grid)
        self._anchor = anchor

    def _follow(self, anchor: Anchor, state: Measurement, now: float) -> None:
        self._driver().set_frame("map", upright(anchor.place(state, now)).pose)
