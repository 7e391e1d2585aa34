"""Logs in ROS 2 bags, read without ROS."""

import math
import re
from array import array
from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)
from rosbags.typesys.store import Typestore

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.logs.bag_storage import Bag, Topic
from sampling_gpmpc_ros.logs.log import MAX_ROWS
from sampling_gpmpc_ros.loop.twist_frame import evidence, speed_of

ODOMETRY = "nav_msgs/msg/Odometry"
CONTROL = "sampling_gpmpc_ros/msg/Control"

Commands = Callable[[Any], tuple[float, ...]]

_STEERING: dict[str, Callable[[Any], float]] = {
    CONTROL: lambda message: message.values[list(message.names).index("steer")],
    "ackermann_msgs/msg/AckermannDriveStamped": attrgetter("drive.steering_angle"),
    "ackermann_msgs/msg/AckermannDrive": attrgetter("steering_angle"),
}
_TWISTS: dict[str, Commands] = {
    CONTROL: lambda message: tuple(
        message.values[list(message.names).index(name)] for name in ("speed", "yaw_rate")
    ),
    "geometry_msgs/msg/TwistStamped": attrgetter("twist.linear.x", "twist.angular.z"),
    "geometry_msgs/msg/Twist": attrgetter("linear.x", "angular.z"),
}
_NUMBERS = ("std_msgs/msg/Float64", "std_msgs/msg/Float32")
_DEFINITIONS = {
    CONTROL: "std_msgs/Header header\nstring[] names\nfloat64[] values",
    "ackermann_msgs/msg/AckermannDrive": "\n".join(
        f"float32 {name}"
        for name in ("steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk")
    ),
    "ackermann_msgs/msg/AckermannDriveStamped": "std_msgs/Header header\nAckermannDrive drive",
}


@cache
def known_types() -> Typestore:
    """The message types for bags that hold no definitions, as Humble's sqlite3 bags do."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    for name, definition in _DEFINITIONS.items():
        store.register(get_types_from_msg(definition, name))
    return store


def read_bag_rows(path: Path, odom_topic: str, steer_topic: str, robot: bool = False) -> Array:
    """A row of `CHANNELS` or `ROBOT_CHANNELS` for each message, with NaN for what it lacks.

    Args:
        odom_topic: empty for the bag's only odometry.
        steer_topic: TOPIC, or TOPIC:FIELD for a number in any message; empty for the only one.
            For a `robot` it is that of the commanded twist.
    """
    try:
        with ExitStack() as stack:
            return _rows(path, Bag(path, stack), odom_topic, steer_topic, robot)
    except OSError as error:
        raise InputError(f"{path}: the bag cannot be read: {error.strerror}") from None
    except InputError:
        raise
    except Exception as error:  # each storage and compression library has errors of its own
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: the bag is cut off, damaged or unreadable: {cause}") from None


def _rows(path: Path, bag: Bag, odom_topic: str, steer_topic: str, robot: bool) -> Array:
    types = {name: topic.kind for name, topic in bag.topics.items()}
    steer_topic, _, field = steer_topic.partition(":")
    odom_topic = _choose(path, types, "--odom-topic", odom_topic, [[ODOMETRY]])
    option, kinds = ("--command-topic", _TWISTS) if robot else ("--steer-topic", _STEERING)
    steer_topic = _choose(path, types, option, steer_topic, [[CONTROL], kinds])
    if types[odom_topic] != ODOMETRY:
        raise InputError(f"{path}: {odom_topic} is a {types[odom_topic]}, not a {ODOMETRY}")
    given, width = (path, steer_topic, types[steer_topic]), 1 + robot
    commands = _twist_getter(*given) if robot else _steering_getter(*given, field)
    decoders = {name: _decoder(path, name, bag.topics[name]) for name in (odom_topic, steer_topic)}
    if (count := sum(bag.counts[name] for name in decoders)) > MAX_ROWS:
        raise InputError(f"{path}: {count} messages are above the limit of {MAX_ROWS}")
    clocks, values, nothing = array("q"), array("d"), math.nan
    for name, received, data in bag.messages(decoders):
        message = decoders[name](data)
        clocks.extend((_stamp(message), received))
        values.extend(_state(message) if name == odom_topic else (nothing,) * 5)
        values.extend(commands(message) if name == steer_topic else (nothing,) * width)
    if (read := len(clocks) // 2) < count:
        raise InputError(f"{path}: the bag is cut off: it holds {read} of its {count} messages")
    order = np.argsort(clocks[1::2], kind="stable")
    times = _times(*np.reshape(clocks, (-1, 2))[order].T)
    x, y, yaw, ahead, left, *sent = np.reshape(values, (-1, 5 + width))[order].T
    return np.column_stack([times, x, y, yaw, _speeds(ahead + 1j * left, yaw, robot), *sent])


def _decoder(path: Path, name: str, topic: Topic) -> Callable[[bytes], Any]:
    """By the bag's own definition of the type if that is usable, and else by a known one."""
    if topic.serialisation != "cdr":
        raise InputError(f"{path}: {name} is serialised as {topic.serialisation}, not as cdr")
    known = known_types()
    try:
        store = get_typestore(Stores.EMPTY)
        store.register({**known.fielddefs, **_parsed(topic)})
        store.get_msgdef(topic.kind)
    except (TypesysError, KeyError):
        if topic.kind not in known.types:
            raise InputError(
                f"{path}: holds no usable definition of {topic.kind}, the type of {name}"
            ) from None
        store = known
    return partial(store.deserialize_cdr, typename=topic.kind)


def _parsed(topic: Topic) -> dict[str, Any]:
    if topic.encoding == "ros2msg" and topic.definition.strip():
        return get_types_from_msg(topic.definition, topic.kind)
    types: dict[str, Any] = {}
    if topic.encoding in ("ros2idl", "omgidl"):
        for part in filter(str.strip, re.split(r"={80}\nIDL: .*\n", topic.definition)):
            types.update(get_types_from_idl(part))
    return types


def _choose(
    path: Path, types: dict[str, str], option: str, topic: str, kinds: list[Collection[str]]
) -> str:
    """The `topic` asked for, or else the only one of the first of `kinds` that the bag has."""
    listed = ", ".join(sorted(types))[:400] or "none"
    if topic:
        if found := [each for each in types if each.strip("/") == topic.strip("/")]:
            return found[0]
        raise InputError(f"{path}: no messages on {topic}; its topics: {listed}")
    for kind in kinds:
        if len(found := sorted(each for each in types if types[each] in kind)) > 1:
            raise InputError(f"{path}: choose one of {', '.join(found)} with {option}")
        if found:
            return found[0]
    raise InputError(f"{path}: no topic of a known type for {option}; its topics: {listed}")


def _steering_getter(path: Path, topic: str, kind: str, field: str) -> Commands:
    getter = attrgetter(field or "data") if field or kind in _NUMBERS else _STEERING.get(kind)
    if getter is None:
        raise InputError(f"{path}: {topic} is a {kind}; name the angle's field, as {topic}:FIELD")

    def steering(message: Any) -> tuple[float, ...]:
        try:
            return (float(getter(message)),)
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(f"{path}: {topic} holds no number {field or 'steer'}") from None

    return steering


def _twist_getter(path: Path, topic: str, kind: str) -> Commands:
    def twist(message: Any) -> tuple[float, ...]:
        try:
            return _TWISTS[kind](message)
        except (KeyError, IndexError, ValueError):
            raise InputError(f"{path}: {topic} holds no speed and yaw_rate") from None

    return twist


def _stamp(message: Any) -> int:
    """Nanoseconds, or 0 if the message has no stamp."""
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return int(stamp.sec) * 10**9 + int(stamp.nanosec) if stamp else 0


def _times(stamps: Any, received: Any) -> Array:
    """Seconds on the stamps' clock. The time of recording stands in for a missing stamp."""
    stamped = stamps != 0
    if stamped.any():
        offset = np.interp(received, received[stamped], (stamps - received)[stamped] * 1.0)
        received = np.where(stamped, stamps, received + offset.astype(np.int64))
    return np.asarray((received - received.min()) * 1e-9)


def _speeds(twists: Points, yaw: Array, skids: bool) -> Array:
    """As a `TwistFrame` gives them. The whole bag shows which frame its twists are in."""
    as_fixed = twists * np.exp(-1j * yaw)
    return np.asarray(speed_of(as_fixed if evidence(twists, as_fixed).sum() > 0 else twists, skids))


def _state(odometry: Any) -> tuple[float, ...]:
    position, q = odometry.pose.pose.position, odometry.pose.pose.orientation
    sin, cos = 2 * (q.w * q.z + q.x * q.y), q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z
    velocity = odometry.twist.twist.linear
    return (
        position.x,
        position.y,
        math.atan2(sin, cos) if sin or cos else math.nan,
        velocity.x,
        velocity.y,
    )
