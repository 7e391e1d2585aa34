"""What the vehicle must stay behind."""

import math
from typing import NamedTuple

from sampling_gpmpc_ros.compiled import kernel
from sampling_gpmpc_ros.mpc.command import Outcome
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_SETTLING_TIME = 0.2  # over which braking eases off before the target [s]
_GENTLE_TIME, _COASTING_TIME = 2.0, 1.3
"""A gentle stop keeps the first from its line, and brakes fully within the second [s].

That suits a drive whose speed takes a second to follow its target.
"""
_LAST_CREEP = 4.0  # times the creeping speed, that is kept until nearly there
_DROPPING_BACK_TIME = 1.5  # to regain the distance from what is followed too closely [s]


class Stop(NamedTuple):
    """Something to stay behind. Stations are those of the vehicle's own point.

    Attributes:
        line: the station that no sample may pass.
        target: the station to wait at, short of `line`.
        speed: at which both move along the line [m/s], not negative.
        outcome: `STOPPING` at a cusp, where it goes on by itself.
        coasting: how far the vehicle may roll on, whatever the samples say [m]. It then closes in
            gently. None if it brakes as they say.
    """

    line: float
    target: float
    speed: float
    outcome: Outcome
    reason: str
    coasting: float | None = None

    def in_reverse(self, speed: float) -> "Stop":
        """For a vehicle that backs up at a measured `speed`. Many drives then brake weakly."""
        return self._replace(coasting=speed * _COASTING_TIME)

    def approach(self, body: Vehicle) -> "Approach":
        """How `body` closes in on it."""
        brake, creep = body.planned_brake, _LAST_CREEP * body.creep
        return Approach(
            float(self.target),
            float(self.speed),
            float(brake),
            float(brake * (_SETTLING_TIME + body.brake_time)),
            math.inf if self.coasting is None else float(self.line - self.target),
            float(creep),
            (self.outcome is Outcome.STOPPING) / body.brake_time,
        )


class Approach(NamedTuple):
    """A `Stop` in numbers. By default there is none.

    Attributes:
        ease: the speed that the easing of the `brake` costs.
        spare: from the target to the line of a gentle stop; else infinite.
        creep: the speed that it may keep until nearly there.
        haste: at a cusp, which needs no precision, the speed for each metre below that [1/s].
    """

    target: float = math.inf
    speed: float = 0.0
    brake: float = 1.0
    ease: float = 0.0
    spare: float = math.inf
    creep: float = 0.0
    haste: float = 0.0


@kernel
def allowed_speed(stop: Approach, station: float, elapsed: float) -> float:
    """That from which planned braking, eased at the end, ends on target."""
    gap = stop.target + stop.speed * elapsed - station
    if gap < 0:
        return max(stop.speed + gap / _DROPPING_BACK_TIME, 0.0)
    closing = math.sqrt(2 * stop.brake * gap + stop.ease**2) - stop.ease
    if stop.haste:
        closing = max(closing, min(stop.creep, gap * stop.haste))
    return stop.speed + min(closing, (gap + stop.spare) / _GENTLE_TIME)


def most_pressing(stops: list[Stop], station: float, body: Vehicle) -> Stop | None:
    """The one that allows the least speed at `station`."""
    return min(stops, key=lambda s: allowed_speed(s.approach(body), station, 0.0), default=None)


def obstacle_at(place: complex) -> str:
    """The reason of a stop before it."""
    return f"no room to pass the obstacle at ({place.real:.1f}, {place.imag + 0.0:.1f})"
