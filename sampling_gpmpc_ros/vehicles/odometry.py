"""Checks the odometry's speed against the motion of its pose."""

import math
from collections import deque
from statistics import median

from sampling_gpmpc_ros.arrays import Array

_WINDOW = 0.15
_WINDOWS = 5
"""The median over this many windows of that length [s] counts, so a jump does not."""
_LATEST = 4
"""The speed may be late, as a rolling mean is: it may be the pose's of any of so many windows."""
_TOLERANCE = 0.2
"""As a share of the distance. Smaller errors are learned."""
_NOISE_ALLOWANCE = 3.0
"""In standard deviations of the position."""
_FIRST_WAIT = 2.0
"""After a fault the car stands this long before it tries again, and each time twice as long [s].

A pose that has frozen must change first.
"""


class OdometryCheck:
    """Where the pose moves faster than the speed says, the pose is used.

    Where it moves more slowly, it may have frozen or the wheels may spin, so the car must stop.

    Attributes:
        pose_speed: the pose's over the last window [m/s].
        use_pose: why the speed is ignored; empty while it is not.
        fault: why the car must stop; empty if it need not.
    """

    def __init__(self, wheelbase: float) -> None:
        self.pose_speed, self.use_pose, self.fault = 0.0, "", ""
        self._least = 0.003 * wheelbase
        self._windows = deque([(0.0, 0.0)] * _WINDOWS, maxlen=_WINDOWS)
        self._pose_speeds: deque[float] = deque(maxlen=_LATEST)
        self._by_pose = self._by_speed = self._duration = 0.0
        self._wait, self._waited, self._alive = _FIRST_WAIT / 2, 0.0, False

    def note(
        self, before: Array, after: Array, duration: float, position_noise: float, gear: int = 1
    ) -> None:
        """Take two measured (x, y, yaw, v), `duration` apart. Speeds count in the way of `gear`."""
        heading = before[2] + math.remainder(after[2] - before[2], math.tau) / 2
        dx, dy = after[0] - before[0], after[1] - before[1]
        forward, sideways = (
            dx * math.cos(heading) + dy * math.sin(heading),
            dy * math.cos(heading) - dx * math.sin(heading),
        )
        noise = _NOISE_ALLOWANCE * position_noise + self._least
        slid = max(abs(sideways) - noise, 0.0)
        self._by_pose += math.copysign(math.hypot(forward, slid), gear * forward)
        self._by_speed += gear * duration * (before[3] + after[3]) / 2
        self._duration += duration
        if self._duration >= _WINDOW:
            self._judge(noise)
            self._by_pose = self._by_speed = self._duration = 0.0

    def _judge(self, noise: float) -> None:
        pose, speed, duration = self._by_pose, self._by_speed, self._duration
        self.pose_speed = pose / duration
        self._pose_speeds.append(self.pose_speed)
        nearest = min(max(speed / duration, min(self._pose_speeds)), max(self._pose_speeds))
        self._windows.append((nearest * duration - speed, max(abs(pose), abs(speed))))
        excess, distance = map(median, zip(*self._windows, strict=True))
        agree = abs(excess) <= _TOLERANCE * distance + noise
        reason = (
            f"the odometry's speed is {speed / duration:.2f} m/s, "
            f"but its pose moves at {self.pose_speed:.2f} m/s"
        )
        if not agree and excess > 0:
            self.use_pose = f"{reason}; going by the pose"
        elif not agree:
            if not self.fault:
                self._wait, self._alive = 2 * self._wait, False
            self.fault, self._waited = self.fault or reason, 0.0
        elif abs(excess) < _TOLERANCE / 2 * (distance - noise):
            self.use_pose = ""
        self._alive |= pose != 0
        if self.fault and self._alive and agree:
            self._waited += duration
            self.fault = "" if self._waited > self._wait else self.fault
