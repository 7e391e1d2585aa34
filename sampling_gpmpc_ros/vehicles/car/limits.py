"""The limits on a command, as bounds on the QP's first input."""

import math

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.grip.corrections import cornering
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.planning.targets import Guidance
from sampling_gpmpc_ros.vehicles.envelope import braking

Range = tuple[Array, Array]
"""The lowest and the highest (steer, accel)."""


_EASING = 0.25
"""The share of the planned braking with which a car eases off."""


def input_bounds(body: Body) -> Range:
    """What the actuators allow."""
    settings = body.settings
    return (
        np.array([-settings.max_steer, -settings.max_brake]),
        np.array([settings.max_steer, settings.max_accel]),
    )


def reachable(wanted: Array, last: Array, body: Body) -> Array:
    """`wanted` (..., 2) within one step of `last`, then in bounds: a new bound holds at once."""
    settings = body.settings
    step = settings.period * np.array([settings.max_steer_rate, settings.max_jerk])
    lower, upper = input_bounds(body)
    wanted = np.minimum(np.maximum(wanted, last - step), last + step)
    return np.minimum(np.maximum(wanted, lower), upper)


def spare_brake(states: Array, guidance: Guidance, body: Body, car: Handling) -> float:
    """The braking command that the hardest cornering of these `states` (K, 9) leaves room for.

    A car that runs wide brakes the harder the more its bend needs. One that spins hardly brakes.
    """
    grip, squares = min(body.grip, float(guidance.grip[0])), states[:, 3] ** 2
    turning = float(np.abs(cornering(states.T, body.wheelbase)).max())
    needed = float(np.abs(squares * guidance.curvature[: len(states)]).max())
    lateral = needed if needed > max(turning, grip) else min(turning, grip)
    return braking(lateral, grip, car.load_transfer) / math.exp(car.brake_gain)


def first_input(
    speed: float, drift: float, last: Array, guidance: Guidance, body: Body, easing: float
) -> Range:
    """The range of the next command at this `speed` and rear `drift`. Later limits win.

    They are: the grip and the speed plan; `max_speed`, or light braking of up to `easing` if that
    is above 0; no braking that cannot be released before standstill; and what is `reachable`.
    """
    settings, swerve = body.settings, float(guidance.steer_limit[0])
    headroom = max(settings.max_speed - speed, 0.0)
    ceiling = min(headroom / settings.period, math.sqrt(settings.max_jerk * headroom))
    if easing:
        ceiling = -min(_EASING * body.planned_brake, easing)
    floor = -body.gentle_brake(speed, settings.period)
    least = max(-float(guidance.most_brake[0]), floor)
    most = max(min(float(guidance.most_accel[0]), ceiling), least)
    front = float(guidance.front_limit[0])
    right, left = min(max(drift - front, -swerve), drift), max(min(drift + front, swerve), drift)
    lower, upper = reachable(np.array([[right, least], [left, most]]), last, body)
    return lower, upper
