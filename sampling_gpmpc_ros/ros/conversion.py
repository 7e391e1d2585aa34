"""Between messages and arrays."""

import array
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import PoseStamped, Quaternion, Transform
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from sensor_msgs.msg import LaserScan
from std_msgs.msg import Header
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.obstacles import Obstacles
from sampling_gpmpc_ros.loop.sensing import LONGEST_SWEEP, Grid, Scan
from sampling_gpmpc_ros.loop.twist_frame import TwistFrame
from sampling_gpmpc_ros.msg import Control, ObstacleArray, State
from sampling_gpmpc_ros.ros.geometry import Placement, yaw_of
from sampling_gpmpc_ros.settings.schema import Settings

BODY_FRAME = "base_link"
"""The car's frame, where the odometry names none."""
_LARGEST_VALUE = 1e12


@dataclass(frozen=True, eq=False)
class Measurement:
    """A `state` (nx,) measured at `stamp` [s] in `frame`. A car's also has its yaw rate [rad/s]."""

    state: Array
    stamp: float
    frame: str
    body_frame: str = BODY_FRAME
    yaw_rate: float = 0.0


def seconds(stamp: Time | Duration) -> float:
    """`stamp` as a number."""
    return float(stamp.sec + 1e-9 * stamp.nanosec)


def to_stamp(time: float) -> Time:
    """`time` [s] as a message."""
    whole, nanoseconds = divmod(round(time * 1e9), 10**9)
    return Time(sec=whole, nanosec=nanoseconds)


def to_header(time: float, frame: str = "") -> Header:
    """A header stamped `time` [s]."""
    return Header(stamp=to_stamp(time), frame_id=frame)


def frame_of(header: Header) -> str:
    """The frame's name, without the leading slash that ROS 1 allowed."""
    return str(header.frame_id).lstrip("/")


def to_sequence(values: Array) -> "array.array[float]":
    """`values`, flattened, in the form that a float64[] field takes without a check of each."""
    return array.array("d", np.asarray(values, dtype=np.float64).tobytes())


def to_quaternion(yaw: float) -> Quaternion:
    """The rotation by `yaw` about z."""
    return Quaternion(z=math.sin(yaw / 2), w=math.cos(yaw / 2))


def from_odometry(message: Odometry, twist_frame: TwistFrame | None = None) -> Measurement:
    """(x, y, yaw, v), where v is the speed over ground, and negative if the car reverses.

    `twist_frame` holds what the earlier messages have shown of the frame of their twists.
    """
    position, q = message.pose.pose.position, message.pose.pose.orientation
    linear, yaw_rate = message.twist.twist.linear, message.twist.twist.angular.z
    _require_finite([position.x, position.y, q.x, q.y, q.z, q.w, linear.x, linear.y])
    yaw = yaw_of((q.x, q.y, q.z, q.w))
    speed = (twist_frame or TwistFrame()).speed(complex(linear.x, linear.y), yaw)
    return Measurement(
        np.array([position.x, position.y, yaw, speed]),
        seconds(message.header.stamp),
        frame_of(message.header),
        message.child_frame_id.lstrip("/") or BODY_FRAME,
        yaw_rate if math.isfinite(yaw_rate) else 0.0,
    )


def to_odometry(header: Header, state: Array, yaw_rate: float) -> Odometry:
    """The message for a car's `state` (x, y, yaw, v)."""
    message = Odometry(header=header, child_frame_id=BODY_FRAME)
    pose, twist = message.pose.pose, message.twist.twist
    pose.position.x, pose.position.y, yaw, twist.linear.x = state.tolist()
    pose.orientation = to_quaternion(yaw)
    twist.angular.z = float(yaw_rate)
    return message


def from_state(message: State, names: Sequence[str], allow_nan: bool = False) -> Measurement:
    """The state, in the order of `names`. With `allow_nan`, NaN marks a missing sample."""
    header = message.header
    return Measurement(
        named_values(message, names, allow_nan), seconds(header.stamp), frame_of(header)
    )


def named_values(message: State | Control, names: Sequence[str], allow_nan: bool = False) -> Array:
    """The message's values in the order of `names`, or InputError."""
    order, values = _order(list(message.names) or names, names), list(message.values)
    if len(values) != len(names):
        raise InputError(f"it has {len(values)} values; expected {len(names)}")
    _require_finite([value for value in values if not (allow_nan and math.isnan(value))])
    return np.array(values)[order]


def control_names(inputs: Sequence[str], settings: Settings) -> list[str]:
    """Those on `control`. A car that may reverse also gets the target speed, with its sign."""
    return [*inputs, "speed"] if settings.max_reverse_speed and "speed" not in inputs else [*inputs]


def from_trajectory(message: JointTrajectory, names: Sequence[str]) -> tuple[Array, Array]:
    """The times from its start (T,), and the positions in the order of `names`, or InputError."""
    order = _order(message.joint_names, names)
    for index, point in enumerate(message.points):
        if len(point.positions) != len(names):
            count = len(point.positions)
            raise InputError(f"point {index} has {count} positions; expected {len(names)}")
        _require_finite(point.positions)
    values = np.reshape([point.positions for point in message.points], (-1, len(names)))
    return np.array([seconds(point.time_from_start) for point in message.points]), values[:, order]


def to_trajectory(
    header: Header, names: Sequence[str], times: Array, values: Array
) -> JointTrajectory:
    """The message for `values` (T, n) at `times` (T,) from the header's stamp."""
    points = [
        JointTrajectoryPoint(
            positions=to_sequence(row), time_from_start=Duration(sec=at.sec, nanosec=at.nanosec)
        )
        for at, row in zip(map(to_stamp, times.tolist()), values, strict=True)
    ]
    return JointTrajectory(header=header, joint_names=list(names), points=points)


def to_path(header: Header, points: Array) -> Path:
    """The message for `points` (P, 2), or for poses (P, 3)."""
    poses = [PoseStamped(header=header) for _ in points]
    for pose, (x, y, *yaw) in zip(poses, points.tolist(), strict=True):
        pose.pose.position.x, pose.pose.position.y = x, y
        if yaw:
            pose.pose.orientation = to_quaternion(yaw[0])
    return Path(header=header, poses=poses)


def from_obstacles(message: ObstacleArray, now: float) -> Obstacles:
    """The obstacles; as of `now` if the message has no stamp."""
    rows = [
        (each.x, each.y, each.semi_axis_along, each.semi_axis_across, each.yaw, each.vx, each.vy)
        for each in message.obstacles
    ]
    table = np.reshape(rows, (-1, 7))
    return Obstacles(table[:, :5], table[:, 5:], seconds(message.header.stamp) or now)


def from_transform(message: Transform) -> Placement:
    """The child frame in the plane of its parent, or InputError."""
    shift, q = message.translation, message.rotation
    return Placement.of(shift.x, shift.y, (q.x, q.y, q.z, q.w))


def from_scan(message: LaserScan, stamp: float, mount: Placement) -> Scan:
    """The scan of a laser that lies at `mount` in the car's frame, or InputError.

    A `time_increment` that no laser can have is taken as not set.
    """
    interval = message.time_increment
    return Scan(
        np.frombuffer(message.ranges, np.float32),
        mount.sense * message.angle_min,
        mount.sense * message.angle_increment,
        stamp,
        message.range_min,
        message.range_max,
        mount.pose,
        interval if abs(interval) * len(message.ranges) < LONGEST_SWEEP else 0.0,
        frame_of(message.header),
    )


def to_scan(scan: Scan) -> LaserScan:
    """The message for a `scan` from the origin of the car's frame."""
    return LaserScan(
        header=to_header(scan.stamp, BODY_FRAME),
        angle_min=scan.angle_min,
        angle_max=scan.angle_min + (len(scan.ranges) - 1) * scan.angle_increment,
        angle_increment=scan.angle_increment,
        range_min=scan.range_min,
        range_max=scan.range_max,
        ranges=array.array("f", scan.ranges.astype(np.float32).tobytes()),
    )


def from_grid(message: OccupancyGrid) -> Grid:
    """The map in its own frame, or InputError."""
    info, cells = message.info, np.frombuffer(message.data, np.int8)
    if len(cells) != info.width * info.height:
        raise InputError(f"it has {len(cells)} cells; expected {info.width} x {info.height}")
    corner, q = info.origin.position, info.origin.orientation
    rotation = (q.x, q.y, q.z, q.w)
    yaw = yaw_of(rotation) if any(rotation) else 0.0  # many publishers leave it at zero
    return Grid(cells.reshape(info.height, info.width), info.resolution, (corner.x, corner.y, yaw))


def _order(given: Sequence[str], names: Sequence[str]) -> list[int]:
    if sorted(given) != sorted(names):
        raise InputError(f"it names {', '.join(given) or 'nothing'}; expected {', '.join(names)}")
    return [list(given).index(name) for name in names]


def _require_finite(values: Sequence[float]) -> None:
    if not all(abs(value) < _LARGEST_VALUE for value in values):
        raise InputError("it holds NaN, infinity or a value beyond all measure")
