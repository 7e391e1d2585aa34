"""The paper's car: its true dynamics, its GP and its optimal control problem."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.examples.grid import training_grid
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem

DT = 0.06
FRONT, REAR = 1.105, 1.738
START_X, END_X, ROAD_WIDTH, LANE = -2.14, 70.0, 6.0, 1.95
MAX_YAW, MIN_SPEED, MAX_SPEED, MAX_STEER, MAX_ACCEL = 1.14, -1.0, 15.0, 0.6, 2.0
TARGET = (END_X, LANE, 0.0, 0.0)
STATE_WEIGHTS, INPUT_WEIGHTS = (2.0, 36.0, 0.07, 0.005), (2.0, 2.0)
FULL_STOP, PLANNED_STOP = (MAX_ACCEL, 0.4), (1.6, 0.3)
"""The deceleration [m/s²] and the lead time [s] of a braking distance v²/2a + vT.

The lead allows for a car that moves up to 0.8 m/s faster than v says, which is the GP's bound
averaged over the last 1.5 m/s of a straight stop. The terminal set keeps some braking in reserve.
"""
OBSTACLE_SLOTS = 3
"""Each stage is constrained by this many obstacles, the nearest to it."""
_FAR_AWAY = (0.0, 1e4, 1.0, 1.0, 0.0)


def true_residual(z: Array) -> Array:
    """The kinematic bicycle's change of (x, y, θ) from (θ, v, δ), over any leading axes."""
    yaw, speed, steer = np.moveaxis(z, -1, 0)
    slip = np.arctan(REAR / (FRONT + REAR) * np.tan(steer))
    rates = [np.cos(yaw + slip), np.sin(yaw + slip), np.sin(slip) / REAR]
    return DT * speed[..., None] * np.stack(rates, axis=-1)


def car_gp(stands: bool = False) -> GaussianProcess:
    """The GP of the paper's 45 values, with the hyperparameters that its authors published.

    None of those is at rest, so its cars may roll at v = 0. One that `stands` has 15 more there.
    """
    inputs = training_grid((-MAX_YAW, MIN_SPEED, -MAX_STEER), (MAX_YAW, MAX_SPEED, MAX_STEER))
    if stands:
        inputs = np.vstack([inputs, inputs[inputs[:, 1] == MIN_SPEED] * [1, 0, 1]])
    hyperparameters = Hyperparameters(
        lengthscales=np.array(
            [[2.2214, 14.7430, 1.9998], [2.0991, 23.9026, 1.5268], [48.1437, 24.5733, 1.7119]]
        ),
        signal_variances=np.array([2.1163, 0.9669, 0.2752]),
        noise_variances=np.full(3, 1e-6),
    )
    return GaussianProcess(inputs, true_residual(inputs), hyperparameters)


def slots(ellipses: Array) -> Array:
    """The parameters (..., 6) of `ellipses` (..., 5): the centre, and a map onto a unit circle."""
    x, y, along, across, yaw = np.moveaxis(ellipses, -1, 0)
    cos, sin = np.cos(yaw), np.sin(yaw)
    return np.stack([x, y, cos / along, sin / along, -sin / across, cos / across], axis=-1)


EMPTY_SLOT = slots(np.array(_FAR_AWAY))


def clearances(positions: Array, obstacles: Array) -> Array:
    """Of `positions` (..., 2) from `obstacles` (..., 6): 0 on the rim and −1 at the centre."""
    dx, dy = positions[..., 0] - obstacles[..., 0], positions[..., 1] - obstacles[..., 1]
    along = obstacles[..., 2] * dx + obstacles[..., 3] * dy
    return np.hypot(along, obstacles[..., 4] * dx + obstacles[..., 5] * dy) - 1.0


def obstacle_row(position: ca.SX, slot: ca.SX) -> ca.SX:
    """At most 0 outside the obstacle of `slot` (7,), whose last entry is its smaller semi-axis.

    That makes the margin count in metres or more. The row is concave, so its linearisation errs on
    the safe side.
    """
    scaled = ca.reshape(slot[2:6], 2, 2).T @ (position - slot[:2])
    return slot[6] * (1 - ca.sqrt(ca.sumsqr(scaled) + 1e-12))


def car_problem(with_terminal_set: bool) -> Problem:
    """The paper's problem. p: speed limit, stop line, least speed, then each obstacle's slot."""
    x, y, yaw, speed, steer, accel = map(ca.SX.sym, ("x", "y", "yaw", "v", "steer", "accel"))
    speed_limit, stop_line, least_speed = map(ca.SX.sym, ("limit", "stop_line", "least_speed"))
    obstacles = ca.SX.sym("obstacle", 7, OBSTACLE_SLOTS)
    state, command = ca.vertcat(x, y, yaw, speed), ca.vertcat(steer, accel)
    constraints = [
        Constraint("start of the road", START_X - x),
        # Light, or a car too fast to stop would turn sideways to stay short of the end.
        Constraint("end of the road", x - END_X, weight=1e-4),
        Constraint("road edge", -y),
        Constraint("road edge", y - ROAD_WIDTH),
        Constraint("heading", yaw - MAX_YAW),
        Constraint("heading", -yaw - MAX_YAW),
        Constraint("speed", least_speed - speed),
        Constraint("speed", speed - speed_limit),
    ]
    for slot in ca.horzsplit(obstacles):
        constraints.append(Constraint("obstacle", obstacle_row(state[:2], slot)))
    stage_cost = ca.dot(ca.DM(STATE_WEIGHTS), (state - ca.DM(TARGET)) ** 2)
    stage_cost += ca.dot(ca.DM(INPUT_WEIGHTS), command**2)
    terminal_cost, terminal_constraints = 0.0, []
    if with_terminal_set:
        constraints.append(_can_brake(x, speed, stop_line, *FULL_STOP))
        terminal_constraints.append(_can_brake(x, speed, stop_line, *PLANNED_STOP))
        # Draws the car right up to the stop line, where the quadratic cost has faded.
        stage_cost -= 100.0 * x
        # Without it, plans meet the terminal set by a swerve at their end.
        terminal_cost = 30.0 * (speed * yaw) ** 2
    return Problem(
        state=state,
        input=command,
        dt=DT,
        known_dynamics=ca.vertcat(x, y, yaw, speed + DT * accel),
        residual_map=ca.sparsify(ca.DM(np.eye(4, 3))),
        gp_input=ca.vertcat(yaw, speed, steer),
        gp=car_gp(stands=with_terminal_set),
        stage_cost=stage_cost,
        terminal_cost=terminal_cost,
        input_lower=np.array([-MAX_STEER, -MAX_ACCEL]),
        input_upper=np.array([MAX_STEER, MAX_ACCEL]),
        constraints=constraints,
        terminal_constraints=terminal_constraints,
        terminal_input=ca.vertcat(-yaw * ca.sign(speed), -speed / DT),
        evasive_inputs=(0,),
        own_scale=True,  # the weights above say which constraint gives way first
        parameters=ca.vertcat(speed_limit, stop_line, least_speed, ca.vec(obstacles)),
        parameter_values=np.array(
            [MAX_SPEED, END_X, MIN_SPEED, *[*EMPTY_SLOT, 1.0] * OBSTACLE_SLOTS]
        ),
        operating_point=np.array([0.0, LANE, 0.0, MAX_SPEED / 2, 0.0, 0.0]),
    )


def _can_brake(x: ca.SX, speed: ca.SX, stop_line: ca.SX, braking: float, lead: float) -> Constraint:
    forward = ca.fmax(speed, 0)
    distance = forward**2 / (2 * braking) + forward * lead
    return Constraint("braking distance", x + distance - stop_line)
