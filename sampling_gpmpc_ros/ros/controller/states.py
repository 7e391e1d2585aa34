"""The checks that a state passes before the controller acts on it."""

import math
from collections.abc import Callable

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.loop.scenario import Scenario
from sampling_gpmpc_ros.loop.twist_frame import TwistFrame
from sampling_gpmpc_ros.msg import State
from sampling_gpmpc_ros.ros.controller.diagnostics import ERROR, WARN, Diagnostics
from sampling_gpmpc_ros.ros.conversion import Measurement, from_odometry, from_state
from sampling_gpmpc_ros.ros.qos import NEWEST
from sampling_gpmpc_ros.settings.car import DIFFERENTIAL

_CLOCK_HINT = "do both ends use the same clock and use_sim_time?"
_FIXED_TWIST = "the twist is in the frame of the pose, not in child_frame_id, and is read so"


class States:
    """Subscribes to `odom` or `state`, and hands each message to `callback`.

    Attributes:
        latest: the last measurement accepted.
        timeout: the greatest age of a usable state [s].
    """

    def __init__(
        self,
        node: Node,
        scenario: Scenario,
        diagnostics: Diagnostics,
        callback: Callable[[Odometry | State], None],
    ) -> None:
        self.latest: Measurement | None = None
        self._sample_stamp = -math.inf  # of the last measurement with a value that is not NaN
        self.timeout = scenario.settings.get_state_timeout(scenario.dt)
        self._scenario, self._diagnostics = scenario, diagnostics
        self._refusal, self._twist_frame = (
            "",
            TwistFrame(scenario.settings.motion_model == DIFFERENTIAL),
        )
        kind, topic = (Odometry, "odom") if scenario.is_car else (State, "state")
        self._topic = node.create_subscription(kind, topic, callback, NEWEST).topic_name

    def accept(self, message: Odometry | State, now: float) -> bool:
        """Make `message` the latest state, unless something is wrong with it."""
        try:
            if self._scenario.is_car:
                measurement = from_odometry(message, self._twist_frame)
            else:
                measurement = from_state(
                    message, self._scenario.measured_names, self._scenario.accepts_nan
                )
            if self.latest and measurement.stamp == self.latest.stamp:
                self._refusal = "its stamp does not advance"  # no fault while time is paused
                return False
            self._check_stamp(measurement.stamp, now)
        except InputError as error:
            self._refusal = str(error)
            self._diagnostics.warn("state", f"dropped a message on {self._topic}: {error}")
            return False
        if not np.isnan(measurement.state).all():
            self._sample_stamp = measurement.stamp
        elif self.latest is None:
            self._refusal = "every value is NaN"
            return False
        self.latest, self._refusal = measurement, ""
        return True

    def forget(self) -> None:
        """Start anew, as when time has jumped back."""
        self.latest, self._refusal = None, ""

    def fault(self, now: float) -> str:
        """Why there is no state to act on; empty if there is one. Updates the diagnostic."""
        age = now - self._sample_stamp if self.latest else math.inf
        if age <= self.timeout:
            if self._twist_frame.is_fixed:
                self._diagnostics.set("state", WARN, _FIXED_TWIST)
            else:
                self._diagnostics.set("state")
            return ""
        reason = f"no state on {self._topic} " + (f"for {age:.2f} s" if self.latest else "yet")
        if self._refusal:
            reason += f"; the last message was dropped: {self._refusal}"
        self._diagnostics.set("state", ERROR if self.latest or self._refusal else WARN, reason)
        return reason

    def _check_stamp(self, stamp: float, now: float) -> None:
        if stamp <= 0:
            raise InputError("its stamp is zero")
        if now - stamp > self.timeout:
            raise InputError(f"its stamp is stale, {now - stamp:.3g} s old; {_CLOCK_HINT}")
        if stamp - now > self.timeout:
            raise InputError(f"its stamp is {stamp - now:.3g} s in the future; {_CLOCK_HINT}")
        if self.latest and stamp < self.latest.stamp:
            raise InputError("its stamp is out of order")
