"""A quadrotor that has no data at take-off, and learns drag and wind as it flies."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.loop.scenario import System
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem

DT = 0.05
ATTITUDE_LAG = 0.15
"""The time in which the inner loop turns the thrust to a commanded acceleration [s]."""
MAX_ACCEL, MAX_SPEED = 4.0, 3.0
START, TARGET, WALL = (0.0, 0.0, 1.0), (4.5, 2.0, 1.5), 4.0
"""Without a reference the target lies beyond the wall at x = WALL [m]."""
DRAG = 0.15
"""Deceleration over airspeed² [1/m]."""
BREEZE, DRAUGHT = np.array([0.0, -2.0, 0.0]), np.array([3.5, 0.0, 0.0])
"""The wind everywhere, and what sets in on the last metres and blows towards the wall [m/s]."""
DRAUGHT_START, DRAUGHT_WIDTH = 2.5, 1.0
"""The x at which the draught has half its speed, and how gradually it sets in [m]."""

_UNKNOWN_ACCEL, _ACCEL_NOISE = 1.2, 0.02
"""The prior's deviation of what f misses, and of one step's measurement of it [m/s²]."""
_ALONG, _ACROSS = 4.0, 8.0
"""The length scales of a drag in its own axis's speed and in the others' [m/s]."""
_ON_THE_WAY = 1.5
"""Its length scale in x [m]."""
_SURE_BRAKING = MAX_ACCEL - 2.5 * _UNKNOWN_ACCEL
"""The deceleration that remains against any wind within the prior's bounds [m/s²]."""


def true_residual(z: Array) -> Array:
    """The change of velocity by drag in one step, from (velocity, x), over any leading axes."""
    share = (1 + np.tanh((z[..., 3:] - DRAUGHT_START) / DRAUGHT_WIDTH)) / 2
    airspeed = z[..., :3] - BREEZE - share * DRAUGHT
    return -DT * DRAG * airspeed * np.linalg.norm(airspeed, axis=-1, keepdims=True)


def quadrotor() -> System:
    """Fly to the target, which a reference may move. The input is the acceleration beyond hover."""
    position, velocity, accel, command, target = (
        ca.vertcat(*(ca.SX.sym(prefix + axis) for axis in "xyz"))
        for prefix in ("", "v", "a", "u", "target_")
    )
    state = ca.vertcat(position, velocity, accel)
    hyperparameters = Hyperparameters(
        lengthscales=np.column_stack([np.where(np.eye(3), _ALONG, _ACROSS), [_ON_THE_WAY] * 3]),
        signal_variances=np.full(3, (DT * _UNKNOWN_ACCEL) ** 2),
        noise_variances=np.full(3, (DT * _ACCEL_NOISE) ** 2),
    )
    domain = [*[-MAX_SPEED] * 3, START[0]], [*[MAX_SPEED] * 3, WALL]
    stopping = ca.fmax(velocity[0], 0) ** 2 / (2 * _SURE_BRAKING)
    distance = ca.sumsqr(position - target)
    problem = Problem(
        state=state,
        input=command,
        dt=DT,
        known_dynamics=state + DT * ca.vertcat(velocity, accel, (command - accel) / ATTITUDE_LAG),
        residual_map=np.eye(9, 3, -3),
        gp_input=ca.vertcat(velocity, position[0]),
        gp=GaussianProcess(np.zeros((0, 4)), np.zeros((0, 3)), hyperparameters, domain=domain),
        stage_cost=10 * distance + ca.sumsqr(velocity) + 0.2 * ca.sumsqr(command),
        terminal_cost=10 * distance + 10 * ca.sumsqr(velocity),
        input_lower=np.full(3, -MAX_ACCEL),
        input_upper=np.full(3, MAX_ACCEL),
        constraints=[
            Constraint("wall", position[0] <= WALL),
            Constraint("floor", position[2] >= 0),
        ],
        terminal_constraints=[Constraint("can stop", position[0] + stopping <= WALL)],
        parameters=target,
        parameter_values=np.array(TARGET),
        operating_point=np.concatenate([START, np.zeros(9)]),
    )
    return System(problem, np.concatenate([START, np.zeros(6)]), true_residual)
