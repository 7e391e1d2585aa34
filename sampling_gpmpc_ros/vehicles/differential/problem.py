"""The optimal control problem of a robot in a corridor. All that changes is in p."""

from types import SimpleNamespace

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.equations import Expression
from sampling_gpmpc_ros.learning.knowledge import Lessons
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.differential.body import RobotBody
from sampling_gpmpc_ros.vehicles.differential.limits import allowed
from sampling_gpmpc_ros.vehicles.differential.model import STATE, robot_equations
from sampling_gpmpc_ros.vehicles.differential.targets import RobotGuidance
from sampling_gpmpc_ros.vehicles.differential.traits import RobotTraits
from sampling_gpmpc_ros.vehicles.room import ACTUATOR_WEIGHT, BOUNDS, FREE, in_frame, room_rows

_TARGETS = ("x", "y", "heading", "speed", "curvature", "offset", "drift", "room", "braking_room")
_LIVE = (
    *("lateral_weight", "heading_weight", "speed_weight", "steer_weight", "steer_rate_weight"),
    *("accel_weight", "max_accel", "max_brake", "max_yaw_accel", "max_yaw_rate"),
)
_NAMES = (
    *(*_TARGETS, *BOUNDS, "ahead", "turning", *_LIVE),
    *("gear", "spin", "slowest", "fastest", "sure_brake", "brake_time", "lead"),
)
_WIDEST = np.array([100.0, 20.0])
"""The limits in force are parameters, since a command must fall to a lowered one gradually."""
_TERMINAL_STAGES, _TERMINAL_LOOKAHEAD = 4.0, 1.5
"""Where it heads, so many response times ahead, counts as if for so many more stages."""
_COMMAND_WEIGHT = 0.1
"""Of `speed_weight` and `steer_weight`, for a command other than the targets need."""
_SMOOTHNESS, _STEADINESS = 250.0, 3.0
"""Of `steer_rate_weight` and `accel_weight`. Less makes the samples' feedback outrun the limits."""


def stage_parameters(guided: RobotGuidance, body: RobotBody) -> Array:
    """p (K, np), with a lateness of 0."""
    corridor, gear = guided.corridor, guided.corridor.gear
    lower, upper = allowed((gear,), body.settings)
    changing = [corridor.origin.real, corridor.origin.imag, corridor.heading]
    changing += [getattr(guided, name) for name in _TARGETS[3:]]
    changing += [*corridor.lower.T, *corridor.upper.T, *guided.commands.T]
    fixed = [getattr(body.settings, name) for name in _LIVE]
    fixed += [gear, 0.0 if gear else 1 / guided.curvature[0], lower[0], upper[0]]
    rows = np.empty((len(guided.speed), len(_NAMES) + 1))
    rows[:, : len(changing)].T[:] = changing
    rows[:, len(changing) :] = (
        *fixed,
        body.in_gear(gear).sure_brake,
        body.brake_time,
        body.lead,
        0.0,
    )
    return rows


def robot_problem(lessons: Lessons, delay: float, settings: Settings) -> Problem:
    """Track each stage's targets, with every sample's outline between that stage's bounds."""
    body, robot = RobotBody(settings), robot_equations(settings.period)
    s, u = (
        SimpleNamespace(**{each.name(): each for each in symbols.elements()})
        for symbols in (robot.state, robot.input)
    )
    p = SimpleNamespace(**{name: ca.SX.sym(f"p_{name}") for name in _NAMES})
    pivot = SimpleNamespace(x=s.x + p.lead * ca.cos(s.yaw), y=s.y + p.lead * ca.sin(s.yaw))
    s.along, s.offset = in_frame(pivot, p)
    s.along = p.gear**2 * s.along + p.spin * (s.yaw - p.heading)
    s.pace = p.gear * s.v + p.spin * s.w
    stage_cost, terminal_cost = _costs(s, u, p, body)
    stopping = s.pace * (p.brake_time + ca.fmax(s.pace, 0) / (2 * p.sure_brake))
    at_rest = dict.fromkeys(("room", "braking_room", *BOUNDS[3:]), FREE)
    at_rest |= dict.fromkeys(BOUNDS[:3], -FREE) | {"gear": 1.0, "sure_brake": body.sure_brake}
    at_rest |= {name: getattr(settings, name) for name in _LIVE}
    return Problem(
        **robot.declared(),
        gp=lessons.gp,  # type: ignore[arg-type]
        stage_cost=stage_cost,
        terminal_cost=terminal_cost,
        input_lower=-_WIDEST,
        input_upper=_WIDEST,
        constraints=[*room_rows(s, p, body, p.gear**2, p.lead), *_limits(s, u, p, robot.dt)],
        terminal_constraints=[Constraint("braking distance", s.along + stopping - p.braking_room)],
        terminal_input=np.zeros(2),
        evasive_inputs=(0, 1),
        parameters=ca.vertcat(*vars(p).values(), robot.parameters),
        parameter_values=np.array([*(at_rest.get(name, 0.0) for name in _NAMES), 0.0]),
        sampled_parameters=1,
        operating_point=np.zeros(len(STATE) + 2),
        feedback_mask=np.array([[name in ("v", "last_speed") for name in STATE], [1] * len(STATE)]),
        gauss_newton=True,
        own_scale=True,
        _lessons=lessons,
        _traits=RobotTraits(delay),
    )


def _limits(
    s: SimpleNamespace, u: SimpleNamespace, p: SimpleNamespace, dt: float
) -> list[Constraint]:
    """Limits on later inputs, so that the plan foresees what `limits` will allow."""
    rise = dt * ca.if_else(p.gear > 0, p.max_accel, p.max_brake)
    fall = dt * ca.if_else(p.gear < 0, p.max_accel, p.max_brake)
    excess = [
        ("max_accel", u.speed - s.last_speed - rise),
        ("max_accel", s.last_speed - u.speed - fall),
        # What is already beyond a limit needs time to come back.
        ("max_speed", u.speed - ca.fmax(p.fastest, s.last_speed - fall / 2)),
        ("max_speed", ca.fmin(p.slowest, s.last_speed + rise / 2) - u.speed),
    ]
    for sign in (1, -1):
        step = dt * p.max_yaw_accel
        most = ca.fmax(p.max_yaw_rate, sign * s.last_yaw_rate - step / 2)
        excess.append(("max_yaw_rate", sign * u.yaw_rate - most))
        excess.append(("max_yaw_accel", sign * (u.yaw_rate - s.last_yaw_rate) - step))
    return [Constraint(name, row, False, ACTUATOR_WEIGHT, advisory=True) for name, row in excess]


def _costs(
    s: SimpleNamespace, u: SimpleNamespace, p: SimpleNamespace, body: RobotBody
) -> tuple[Expression, Expression]:
    """The stage and the terminal cost.

    As for the car, the terms are the offset and its derivatives in response times, over the size.
    """
    size, time, dt, rolls = body.wheelbase, body.response_time, body.settings.period, p.gear**2
    reach = 1 + rolls * (p.speed * time / size) ** 2
    facing = p.heading + ca.if_else(p.gear < 0, np.pi, 0)
    error = rolls * (s.offset - p.offset) / size
    askew = rolls * (s.yaw + p.drift - facing - p.curvature * s.along)
    speed_error = (s.pace - p.speed) / size
    tracking = (
        p.lateral_weight * error**2
        + p.heading_weight * reach * askew**2
        + p.steer_weight * rolls * reach * (time * (s.w - p.curvature * s.pace)) ** 2
        + p.speed_weight * speed_error**2
    )
    effort = (
        _COMMAND_WEIGHT * p.speed_weight * ((u.speed - p.ahead) / size) ** 2
        + _COMMAND_WEIGHT * p.steer_weight * reach * (time * (u.yaw_rate - p.turning)) ** 2
        + _STEADINESS * p.accel_weight * (time * (u.speed - s.last_speed) / (dt * size)) ** 2
        + _SMOOTHNESS
        * p.steer_rate_weight
        * reach
        * (time**2 * (u.yaw_rate - s.last_yaw_rate) / dt) ** 2
    )
    heading_for = error + _TERMINAL_LOOKAHEAD * p.speed * time / size * askew
    return tracking + effort, tracking + _TERMINAL_STAGES * p.lateral_weight * heading_for**2
