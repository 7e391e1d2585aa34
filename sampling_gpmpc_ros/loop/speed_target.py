"""The speed that makes a car's own speed control accelerate as planned."""

import math

from sampling_gpmpc_ros.mpc.command import Command, Outcome
from sampling_gpmpc_ros.settings.schema import Settings

_GENTLEST_STOP = 1.0
"""The target falls at least this fast while stopping [m/s²]."""


def speed_target(
    command: Command, speed: float | None, last: float, lead: float, dt: float, settings: Settings
) -> float:
    """The rear axle's speed, `lead` seconds of `command` on from `speed` [m/s].

    Without a measured `speed`, or while stopping, it falls from the `last` target, if there is one.
    It is then never above `speed`, or a car that has spun to rest would drive off again.
    """
    steer, accel = command.input.tolist()
    if speed is None or (command.outcome is Outcome.STOPPING and not math.isnan(last)):
        last = 0.0 if math.isnan(last) else last
        last = last if speed is None else min(last, speed)
        return max(last + dt * min(accel, -min(_GENTLEST_STOP, settings.max_brake)), 0.0)
    # Above the limit, the target only falls: a speed that reads too high must not raise it.
    ceiling = max(settings.max_speed, speed if math.isnan(last) else min(speed, last))
    target = max(min(speed + accel * lead, ceiling), 0.0)
    return target / math.hypot(1.0, settings.lr * math.tan(steer) / settings.wheelbase)


def steering_of(speed: float, yaw_rate: float, settings: Settings) -> float:
    """What a bicycle steers at this speed v and yaw rate ω: tan δ = ω L / √(v² − (ω lr)²)."""
    curvature = min(max(yaw_rate / speed, -1e3), 1e3)
    forward = math.sqrt(max(1 - (curvature * settings.lr) ** 2, 0.0))
    steer = math.atan2(curvature * settings.wheelbase, forward)
    return min(max(steer, -settings.max_steer), settings.max_steer)
