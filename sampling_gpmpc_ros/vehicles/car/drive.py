"""The target speed of the road car, for a drive whose response is learned."""

import math

from sampling_gpmpc_ros.loop.speed_target import speed_target
from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.envelope import GRAVITY

_TOLERATED, _COMPENSATED = 0.15, 0.4
"""A logarithmic gain up to the first is left to the plan, and from the second on cancelled."""
_LONGEST_LEAD = math.log(6.0)
_DEADBAND = 0.6
"""The highest speed that a motor may ignore: a Froude number v / √(gL)."""
_STANDING = 0.1
"""The Froude number below which a car that is far short of its target has not started."""
_REACHED = 0.9
"""At this share of a raised target, the motor has started."""
_STARTING_TIME = 0.3
"""A car that stands for longer than this after its delay and lag needs a higher target [s]."""
_AS_ASKED = 0.15
"""A target that asks for an acceleration this near to the command's counts as that [m/s²]."""


def leads(car: Handling) -> tuple[float, float]:
    """The logarithms by which to stretch the target's lead, for speeding up and for braking."""

    def lead(gain: float) -> float:
        share = min(max((abs(gain) - _TOLERATED) / (_COMPENSATED - _TOLERATED), 0.0), 1.0)
        wanted = -share * gain / max(1 - car.lead_ignored, 0.5)
        return min(max(wanted, -_LONGEST_LEAD), _LONGEST_LEAD)

    return lead(car.accel_gain), lead(car.brake_gain)


class Drive:
    """Turns each command into a target speed, which rises until a motor with a deadband starts.

    Attributes:
        target: the last one [m/s]; NaN before the first.
        raised: whether that was raised to start the motor.
        trouble: says so if the car has long been asked to go and stands; else empty.
    """

    def __init__(self) -> None:
        self.target, self.raised, self.trouble = math.nan, False, ""
        self._asked = self._floor = 0.0

    def send(
        self,
        command: Command,
        speed: float,
        measured: float,
        stretch: tuple[float, float],
        settings: Settings,
    ) -> bool:
        """Set `target` for the `speed` at which `command` will act, with the latest `measured` one.

        Returns whether the target asks for the command's acceleration.
        """
        dt, accel = settings.period, float(command.input[1])
        lead = (dt + settings.speed_lag) * math.exp(stretch[accel < 0])
        target = speed_target(command, speed, self.target, lead, dt, settings)
        pace = math.sqrt(GRAVITY * settings.wheelbase)

        going = accel > 0 and command.outcome is not Outcome.STOPPING
        self._asked = (
            self._asked + dt if going and measured < min(target / 4, _STANDING * pace) else 0.0
        )
        standing = self._asked > _STARTING_TIME + settings.delay + settings.speed_lag
        self.trouble = "the car does not move, though commanded to" if standing else ""
        if standing:
            self._floor = max(self._floor, target) + accel * dt
        elif not going or measured > _REACHED * self._floor:
            self._floor = 0.0
        self._floor = min(self._floor, _DEADBAND * pace, settings.max_speed)
        self.target, self.raised = max(target, self._floor), self._floor > target
        return abs(self.target - speed - accel * lead) < _AS_ASKED * lead
