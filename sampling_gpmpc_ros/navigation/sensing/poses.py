"""Where the car was a moment ago."""

import cmath
import math
from collections import deque

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.navigation.frame import Frame

_KEPT = 256  # poses: more than two seconds at the shortest period
_YAW_JUMP = 0.5  # more than the car can have turned [rad]
_SPINNING = 2.0  # and more for each second, as on the spot [rad/s]
_UNWATCHED = 1.0  # in a longer pause, another may have driven it anywhere [s]


class PoseHistory:
    """The latest measured poses.

    Attributes:
        travelled: the distance driven so far [m].
    """

    def __init__(self, wheelbase: float) -> None:
        self.travelled = 0.0
        self._wheelbase, self._speed = wheelbase, 0.0
        self._poses: deque[tuple[float, Frame]] = deque(maxlen=_KEPT)

    @property
    def latest(self) -> float:
        """The last pose's stamp; −∞ without one."""
        return self._poses[-1][0] if self._poses else -math.inf

    def add(self, stamp: float, state: Array) -> Frame | None:
        """Take (x, y, yaw, v). After a jump, returns where the frame of earlier poses has gone."""
        pose, speed = Frame(complex(state[0], state[1]), float(state[2])), abs(float(state[3]))
        jump = None
        if self._poses:
            before, last = self._poses[-1]
            driven = max(speed, self._speed) * max(stamp - before, 0.0)
            step, turn = (
                abs(pose.origin - last.origin),
                math.remainder(pose.yaw - last.yaw, math.tau),
            )
            too_far = step > 1.5 * driven + self._wheelbase / 2
            turned = abs(turn) > _YAW_JUMP + driven / self._wheelbase + _SPINNING * (stamp - before)
            if (too_far or turned) and stamp - before < _UNWATCHED:
                expected = last.outward(complex(min(driven, self._wheelbase)))
                jump = Frame(pose.origin - expected * cmath.rect(1.0, turn), turn)
            else:
                self.travelled += min(step, driven)  # noise at rest is no distance
            if jump or stamp < before:
                self._poses.clear()
        self._poses.append((stamp, pose))
        self._speed = speed
        return jump

    def at(self, stamp: float) -> Frame:
        """The pose at `stamp`, interpolated; the first or last one outside their span."""
        after, later = self._poses[-1]
        for before, earlier in reversed(self._poses):
            if before <= stamp:
                share = (stamp - before) / (after - before) if after > before else 0.0
                turn = math.remainder(later.yaw - earlier.yaw, math.tau)
                origin = earlier.origin + share * (later.origin - earlier.origin)
                return Frame(origin, earlier.yaw + share * turn)
            after, later = before, earlier
        return later
