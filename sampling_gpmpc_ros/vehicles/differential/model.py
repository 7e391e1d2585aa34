"""The robot's equations, and what is known of them before it has moved.

Its speed and yaw rate each follow a target with a first-order lag. The targets are the commands
times a gain, plus the GP. Unequal wheels turn it as it drives, and skidding ones move it sideways.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.belief import Belief
from sampling_gpmpc_ros.learning.equations import Equations, Expression
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.learning.unknown import Unknown

STATE = ("x", "y", "yaw", "v", "w", "last_speed", "last_yaw_rate")
INPUT = ("speed", "yaw_rate")
LEVER = 0.25
"""A yaw rate counts as the speed of a wheel this far from the middle [m]."""
SENSOR_NOISE = np.array([0.005, 0.005, 0.003, 0.02])

_USUAL_LAG, _LEAST_LAG = 0.1, 0.005
_CREEP = 0.02
"""All doubt fades below about this speed, so that a standing robot stands in every sample [m/s]."""


class Response(NamedTuple):
    """How a robot answers its commands.

    Attributes:
        speed_lag: the logarithm of its share of 0.1 s; `yaw_lag` likewise.
        bias: the turn on each metre that was meant to be straight [rad/m].
        pivot: how far ahead of the odometry's point it turns about [m].
        slip: its outward speed, over the lateral acceleration [s].
    """

    speed_gain: float
    yaw_gain: float
    speed_lag: float
    yaw_lag: float
    bias: float
    pivot: float
    slip: float

    @property
    def lags(self) -> tuple[float, float]:
        """Of the speed and of the yaw rate [s]."""
        return seconds(self.speed_lag), seconds(self.yaw_lag)


NUMBERS = slice(len(Response._fields))
_PRIOR = {
    "speed_gain": (1.0, 0.08, 0.2, 3.0),
    "yaw_gain": (0.95, 0.2, 0.2, 3.0),
    "speed_lag": (0.0, 0.6, -2.5, 3.0),
    "yaw_lag": (0.0, 0.6, -2.5, 3.0),
    "bias": (0.0, 0.05, -1.0, 1.0),
    "pivot": (0.0, 0.03, -0.5, 0.5),
    "slip": (0.02, 0.03, -0.05, 0.5),
}
MEAN, DEVIATION, LOWER, UPPER = np.transpose([_PRIOR[name] for name in Response._fields])
UPSETS = {
    # Shares of the wheels' speed: the first deviation, the least and the most; how long it lasts.
    "forward_upset": (0.03, 0.01, 0.1, 0.0),
    "sideways_upset": (0.03, 0.01, 0.1, 0.0),
    "speed_upset": (0.1, 0.03, 0.4, 0.0),
    "turn_upset": (0.08, 0.02, 0.4, 0.0),
    "pull": (0.03, 0.01, 0.15, 1.0),
    "stray": (0.04, 0.015, 0.15, 0.5),
    "drift": (0.03, 0.01, 0.15, 0.5),
}


def seconds(lag: float) -> float:
    """A lag of a `Response`."""
    return _USUAL_LAG * math.exp(lag)


def robot_equations(dt: float) -> Equations:
    """Its one parameter is by how much a sample's delay exceeds the one that is compensated [s].

    That adds to the lags, which is the same to first order.
    """
    state, command, numbers, upsets, residual = (
        ca.vertcat(*map(ca.SX.sym, names))
        for names in (STATE, INPUT, Response._fields, UPSETS, ("g_speed", "g_yaw_rate"))
    )
    duration, late = ca.SX.sym("duration"), ca.SX.sym("lateness")
    robot, (x, y, yaw, v, w, *_) = Response(*numbers.elements()), state.elements()
    (speed, yaw_rate), upset = command.elements(), upsets.elements()
    asked, moving = (_wheels(*pair) for pair in ((speed, yaw_rate), (v, w)))
    shown = residual * asked / (asked + 5 * _CREEP)
    effort = ca.fmax(asked, moving)

    def lagged(value: Expression, target: Expression, lag: Expression) -> Expression:
        """The value after the step, and its mean over the step."""
        time = ca.fmax(_USUAL_LAG * ca.exp(lag) + late, _LEAST_LAG)
        closed = 1 - ca.exp(-duration / time)
        return value + closed * (target - value), target + (
            value - target
        ) * closed * time / duration

    wanted = robot.speed_gain * speed + shown[0] + effort * (upset[2] + upset[4])
    v_after, ahead = lagged(v, wanted, robot.speed_lag)
    wanted = robot.yaw_gain * yaw_rate + robot.bias * speed + shown[1]
    w_after, turning = lagged(w, wanted + effort / LEVER * (upset[3] + upset[5]), robot.yaw_lag)
    aside = moving * (upset[1] + upset[6]) - (robot.pivot + robot.slip * ahead) * turning
    ahead, course = ahead + moving * upset[0], yaw + duration * turning / 2
    after = ca.vertcat(
        x + duration * (ahead * ca.cos(course) - aside * ca.sin(course)),
        y + duration * (ahead * ca.sin(course) + aside * ca.cos(course)),
        yaw + duration * turning,
        v_after,
        w_after,
        command,
    )
    known, residual_map = ca.substitute(
        [after, ca.jacobian(after, residual)], [residual], [ca.SX(np.zeros(2))]
    )
    passing = zip(upset, UPSETS.values(), strict=True)
    return Equations(
        state=state,
        input=command,
        parameters=late,
        dt=dt,
        known_dynamics=known,
        residual_map=residual_map,
        gp_input=command,
        unknowns=[
            *Unknown(numbers, MEAN, DEVIATION).entries(),
            *(Unknown(symbol, 0.0, row[0], row[3]) for symbol, row in passing),
        ],
        duration=duration,
        measured=[0, 1, 2, 3],
        angles=[2],
        sensor_noise=SENSOR_NOISE,
        input_sizes=np.ones(2),
    )


def first_lessons(lag: float = 0.0) -> Lessons:
    """The prior, about a stated `lag` [s] if that is above 0.

    The GP is what the gains leave of the two targets, such as a deadband, by the two commands.
    """
    mean: Array = MEAN.copy()
    if lag:
        mean[2:4] = np.clip(math.log(lag / _USUAL_LAG), LOWER[2], UPPER[2])
    variances = np.array([0.02, 0.08]) ** 2
    kernel = Hyperparameters(np.array([[2.0, 3.0], [1.5, 1.2]]), variances, variances)
    gp = GaussianProcess(np.zeros((0, 2)), np.zeros((0, 2)), kernel, domain=([-3, -4], [3, 4]))
    return Lessons(Response._fields, Belief(mean, np.diag(DEVIATION**2)), gp)


def _wheels(speed: Expression, yaw_rate: Expression) -> Expression:
    """About the speed of the wheels, smoothly 0 at rest."""
    return ca.sqrt(speed**2 + (LEVER * yaw_rate) ** 2 + _CREEP**2) - _CREEP
