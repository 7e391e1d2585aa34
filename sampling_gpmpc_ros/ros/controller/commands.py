"""The topics that carry a command: `control`, and for a vehicle `cmd_vel` and `drive`."""

import math

from geometry_msgs.msg import Twist, TwistStamped
from rclpy.node import Node
from std_msgs.msg import Header

from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.msg import Control
from sampling_gpmpc_ros.ros.conversion import (
    BODY_FRAME,
    Measurement,
    control_names,
    to_header,
    to_sequence,
)
from sampling_gpmpc_ros.ros.qos import LAST_WAIT
from sampling_gpmpc_ros.settings.car import ACKERMANN

try:
    from ackermann_msgs.msg import AckermannDriveStamped
except ImportError:
    AckermannDriveStamped = None

_DEPTH = 10
_AT_REST = 0.05
"""A measured speed below this is noise [m/s]."""
_STRAIGHT = 0.005
"""Wheels within this angle lose nothing by being centred [rad]."""
_VANISHING_SPEED = 1e-9
"""A twist gives the steering only as the ratio of its two rates. So a car that is to stop with its
wheels turned is sent this speed, and not 0 [m/s]."""


class Commands:
    """Publishes commands as the driver gives them."""

    def __init__(self, node: Node, scenario: Scenario) -> None:
        self._frame, self._stamped = BODY_FRAME, scenario.settings.enable_stamped_cmd_vel
        self._names = control_names(scenario.input_names, scenario.settings)
        self._wheelbase = scenario.settings.wheelbase
        self._dt = scenario.dt
        self._control = node.create_publisher(Control, "control", _DEPTH)
        self._twist = self._drive = None
        if scenario.is_car:
            kind = TwistStamped if self._stamped else Twist
            self._twist = node.create_publisher(kind, "cmd_vel", _DEPTH)
            if AckermannDriveStamped and scenario.settings.motion_model == ACKERMANN:
                self._drive = node.create_publisher(AckermannDriveStamped, "drive", _DEPTH)

    def publish(
        self, command: Command, now: float, measurement: Measurement | None, quiet: bool = False
    ) -> None:
        """Send `command`, which was made at `now`; if `quiet`, only on `control`.

        `measurement` is the latest there is.
        """
        values = to_sequence(command.input)
        if len(self._names) > len(values):
            values.append(command.speed)
        self._control.publish(Control(header=to_header(now), names=self._names, values=values))
        if self._twist is None or quiet:
            return
        self._frame = measurement.body_frame if measurement else self._frame
        header, twist = to_header(now, self._frame), Twist()
        if math.isnan(command.yaw_rate):
            twist.linear.x, twist.angular.z = self._steered(command, header, measurement)
        else:
            twist.linear.x, twist.angular.z = command.speed, command.yaw_rate
        self._twist.publish(TwistStamped(header=header, twist=twist) if self._stamped else twist)

    def await_delivery(self) -> None:
        """Wait until the last command has arrived."""
        for publisher in filter(None, (self._control, self._twist, self._drive)):
            publisher.wait_for_all_acked(LAST_WAIT)

    def _steered(
        self, command: Command, header: Header, measurement: Measurement | None
    ) -> tuple[float, float]:
        """Publish a car's `drive`, and give its twist."""
        (steer, accel), speed = command.input.tolist(), float(command.speed)
        if self._drive:
            message = AckermannDriveStamped(header=header)
            message.drive.steering_angle, message.drive.speed = steer, speed
            message.drive.acceleration = abs(accel)
            self._drive.publish(message)
        # At rest by the next command, and with no plan that steers before it starts.
        at_rest = measurement and abs(measurement.state[3]) + self._dt * accel < _AT_REST
        if speed == 0 and abs(steer) > _STRAIGHT and (command.outcome is Outcome.OK or not at_rest):
            speed = _VANISHING_SPEED
        return speed, speed * math.tan(steer) / self._wheelbase
