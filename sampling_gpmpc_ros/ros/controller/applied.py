"""The topics `control_applied` and `cmd_vel_applied`: the input that really acts."""

import math
from collections import deque

import numpy as np
from geometry_msgs.msg import Twist, TwistStamped
from rclpy.node import Node

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.msg import Control
from sampling_gpmpc_ros.ros.controller.diagnostics import Diagnostics
from sampling_gpmpc_ros.ros.conversion import control_names, named_values, seconds
from sampling_gpmpc_ros.ros.qos import RECENT
from sampling_gpmpc_ros.settings.car import DIFFERENTIAL

_HOLD_PERIODS = 1.5
"""A message is valid until the next one, for at most this many periods."""
_MAX_MESSAGES = 256


class AppliedInputs:
    """Keeps the recent messages. Each gives the input from its stamp, or else its arrival, on."""

    def __init__(self, node: Node, scenario: Scenario, diagnostics: Diagnostics) -> None:
        settings = scenario.settings
        self._clock, self._diagnostics = node.get_clock(), diagnostics
        self._names = control_names(scenario.input_names, settings)
        self._input_size, self._hold = len(scenario.input_names), _HOLD_PERIODS * scenario.dt
        self._max_clock_offset = settings.get_state_timeout(scenario.dt) + self._hold
        self._inputs: deque[tuple[float, Array]] = deque(maxlen=_MAX_MESSAGES)
        node.create_subscription(Control, "control_applied", self._on_control, RECENT)
        if settings.motion_model == DIFFERENTIAL:
            kind = TwistStamped if settings.enable_stamped_cmd_vel else Twist
            node.create_subscription(kind, "cmd_vel_applied", self._on_twist, RECENT)

    def compute_mean(self, start: float, end: float) -> Array | None:
        """Return the mean input (nu,) over the part of the interval that messages cover."""
        while self._inputs and self._inputs[0][0] + self._hold <= start:
            self._inputs.popleft()
        if not self._inputs:
            return None
        stamps = np.array([stamp for stamp, _ in self._inputs])
        expiries = np.minimum(np.append(stamps[1:], math.inf), stamps + self._hold)
        durations = expiries.clip(start, end) - stamps.clip(start, end)
        if not durations.sum() > 1e-3 * self._hold:
            return None
        return np.average([values for _, values in self._inputs], axis=0, weights=durations)

    def _on_control(self, message: Control) -> None:
        try:
            values = named_values(message, self._names)[: self._input_size]
            self._add_input(seconds(message.header.stamp), values)
        except InputError as error:
            self._diagnostics.warn("applied", f"dropped a message on control_applied: {error}")

    def _on_twist(self, message: Twist | TwistStamped) -> None:
        is_stamped = isinstance(message, TwistStamped)
        twist = message.twist if is_stamped else message
        try:
            values = checked("twist", [twist.linear.x, twist.angular.z], (2,))
            self._add_input(seconds(message.header.stamp) if is_stamped else 0.0, values)
        except InputError as error:
            self._diagnostics.warn("applied", f"dropped a message on cmd_vel_applied: {error}")

    def _add_input(self, stamp: float, values: Array) -> None:
        """A message replaces those with a later stamp, as after time has jumped back."""
        now = 1e-9 * self._clock.now().nanoseconds
        stamp = stamp or now
        if abs(stamp - now) > self._max_clock_offset:
            raise InputError(f"its stamp is {stamp - now:+.3g} s off the controller's clock")
        while self._inputs and self._inputs[-1][0] >= stamp:
            self._inputs.pop()
        self._inputs.append((stamp, values))
