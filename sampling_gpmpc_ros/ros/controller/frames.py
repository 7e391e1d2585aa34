"""Where other frames lie in the odometry's, by tf2 if it is installed."""

from collections.abc import Callable, Iterator
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.ros.controller.topics import Mailbox
from sampling_gpmpc_ros.ros.conversion import Measurement, frame_of, from_transform, seconds
from sampling_gpmpc_ros.ros.geometry import Placement

try:
    import tf2_ros
    from tf2_msgs.msg import TFMessage
except ImportError:
    tf2_ros = None

_DEPTH = 100
_FURTHEST_AHEAD = 10.0
"""Localisers date a transform a second or so ahead. One beyond this is on another clock [s]."""
_AUTHORITY = "default_authority"


class FrameError(InputError):
    """A frame cannot be placed. The message follows the name of what is in that frame."""


class NoTfError(FrameError):
    """It would take tf2, which is not installed."""


class Frames:
    """Looks transforms up without ever waiting. An empty name means the frame that is asked for.

    In a namespace it reads `/tf` until anything comes on its own `tf`, where Nav2 has them.

    Args:
        timeout: gives the greatest age of a usable transform [s].
        wanted: whether to subscribe to transforms at all.
    """

    def __init__(self, node: Node, timeout: Callable[[], float], wanted: bool) -> None:
        self._timeout = timeout
        self._needed = False
        self._parents: dict[str, str] = {}
        self._static: set[str] = set()
        self._buffer: Any = tf2_ros.Buffer() if tf2_ros and wanted else None
        if self._buffer is not None:
            latched = QoSProfile(depth=_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._sources = [
                (
                    Mailbox(node, TFMessage, f"{name}_static", [latched]),
                    Mailbox(node, TFMessage, name, [QoSProfile(depth=_DEPTH)]),
                )
                for name in {node.resolve_topic_name(each): each for each in ("tf", "/tf")}.values()
            ]

    def listen(self) -> None:
        """Read the transforms that have come, unless none has ever been needed."""
        if not self._needed:
            return
        for source in self._sources:
            fixed, moving = ([t for m in box.all() for t in m.transforms] for box in source)
            if (fixed or moving) and source is not self._sources[-1]:
                self._sources[1:], self._buffer = [], tf2_ros.Buffer()
                self._parents, self._static = {}, set()
            for each in fixed:
                self._buffer.set_transform_static(each, _AUTHORITY)
                self._static.add(self._note_parent(each))
            for each in moving:
                self._buffer.set_transform(each, _AUTHORITY)
                self._note_parent(each)

    def time_jumped(self) -> None:
        """Forget all but the static transforms: tf2 refuses those older than what it holds."""
        if self._needed:
            self.listen()
            self._buffer.clear()

    def on_car(self, frame: str, state: Measurement) -> bool:
        """Whether `frame` moves with the car."""
        if frame in ("", state.frame) or not self._start():
            return False
        chassis = state.body_frame  # or a frame that it is fixed to, such as base_footprint
        for parent in self._ancestors(chassis):
            if chassis not in self._static or parent == state.frame:
                break
            chassis = parent
        return chassis in (frame, *self._ancestors(frame))

    def place(self, frame: str, target: str, now: float, stamp: float = 0.0) -> Placement:
        """`frame` in `target` at the time `stamp`, or by the latest transform. Else FrameError."""
        if frame in ("", target):
            return Placement()
        if not self._start():
            raise NoTfError(
                f"in frame '{frame}', but the odometry is in frame '{target}', "
                "and tf2_ros is not installed"
            )
        between = f"from frame '{frame}' to frame '{target}'"
        try:
            transform = self._look_up(frame, target, stamp)
        except tf2_ros.TransformException as error:
            raise FrameError(f"no transform {between}: {str(error).strip()}") from None
        if measured := seconds(transform.header.stamp):  # a static one has none
            if (age := (stamp or now) - measured) > self._timeout():
                raise FrameError(f"the transform {between} is stale, {age:.3g} s old")
            if -age > (self._timeout() if stamp else _FURTHEST_AHEAD):
                raise FrameError(f"the transform {between} is dated {-age:.3g} s later")
        try:
            return from_transform(transform.transform)
        except InputError as error:
            raise FrameError(f"the transform {between} is of no use: {error}") from None

    def _start(self) -> bool:
        if self._buffer is not None and not self._needed:
            self._needed = True
            self.listen()
        return self._needed

    def _look_up(self, frame: str, target: str, stamp: float) -> Any:
        """A measurement may be a little newer than any transform. The latest then stands in."""
        time = Time(nanoseconds=round(1e9 * max(stamp, 0.0)))
        try:
            return self._buffer.lookup_transform_core(target, frame, time)
        except tf2_ros.ExtrapolationException:
            return self._buffer.lookup_transform_core(target, frame, Time())

    def _note_parent(self, transform: Any) -> str:
        child = str(transform.child_frame_id).lstrip("/")
        self._parents[child] = frame_of(transform.header)
        return child

    def _ancestors(self, frame: str) -> Iterator[str]:
        for _ in self._parents:  # a bound, since a faulty tree may have a loop
            if not (frame := self._parents.get(frame, "")):
                return
            yield frame


class Anchor:
    """The place, in the odometry's frame, of what a message gave in `frame` at `stamp`.

    What is given in a frame on the car stays where it was then. What is given in any other frame
    follows that frame, as when a localiser corrects it.
    """

    def __init__(self, frames: Frames, frame: str, stamp: float) -> None:
        self._frames, self._frame, self._stamp = frames, frame, stamp
        self._pinned: Placement | None = None

    def place(self, state: Measurement, now: float) -> Placement:
        """Where it is `now`, or FrameError."""
        if self._pinned is None and self._frames.on_car(self._frame, state):
            self._pinned = self._frames.place(self._frame, state.frame, now, self._stamp)
        return self._pinned or self._frames.place(self._frame, state.frame, now)


def upright(placement: Placement) -> Placement:
    """`placement`, or FrameError if it is mirrored."""
    if placement.mirrored:
        raise FrameError("the z axis of its frame points the other way than the odometry's")
    return placement
