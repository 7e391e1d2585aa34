"""The optimal control problem of a car on a road.

The system is that of `car_equations`. All that depends on the road, the obstacles or a live
parameter is in p, so nothing is ever rebuilt.
"""

import dataclasses
from types import SimpleNamespace

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.equations import Equations, Expression
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.settings.schema import Settings
from sampling_gpmpc_ros.vehicles.car.body import Body
from sampling_gpmpc_ros.vehicles.car.grip.corrections import lateral
from sampling_gpmpc_ros.vehicles.car.limits import input_bounds
from sampling_gpmpc_ros.vehicles.car.model.bicycle import Handling
from sampling_gpmpc_ros.vehicles.car.model.car_model import CarModel
from sampling_gpmpc_ros.vehicles.car.model.car_system import (
    FULL_STATE,
    Conditions,
    car_equations,
    car_lessons,
)
from sampling_gpmpc_ros.vehicles.car.model.car_traits import CarTraits
from sampling_gpmpc_ros.vehicles.car.planning.targets import Guidance
from sampling_gpmpc_ros.vehicles.envelope import used
from sampling_gpmpc_ros.vehicles.room import ACTUATOR_WEIGHT, BOUNDS, in_frame, room_rows

_TARGETS = (
    *("heading", "curvature", "offset", "course", "turn", "steer", "speed", "accel"),
    *(
        "steer_limit",
        "front_limit",
        "most_brake",
        "most_accel",
        "tried",
        "lengthwise",
        "room",
        "braking_room",
    ),
)
_LIVE = (
    *("lateral_weight", "heading_weight", "speed_weight", "steer_weight", "steer_rate_weight"),
    *("accel_weight", "jerk_weight", "max_steer_rate", "max_jerk"),
)
_SHARED = (
    *("x", "y", *_TARGETS, "steer_change"),
    *BOUNDS,
    *(*_LIVE, "sure_brake", "brake_time", "lever", "understeer", "gear", "leading"),
)

_GRIP_WEIGHT = 5e-5
"""Over the wheelbase squared, as the costs are. It outweighs tracking up to about 0.3 m."""
_FIRMNESS = 0.7
"""In plans, tyres soften no further beyond about 85 % of their grip; see `Bicycle`.

A sample that no longer answers its steering cannot share the others' inputs, and the QP would
sacrifice the plan to it. The constraint on the grip stands in for the rest of the curve.
"""
_RATE_SCALE = 5.0
"""With this, the default `steer_rate_weight` calms the steering without slowing the response."""
_REST = 1e-4
"""A speed that is zero to the solver [m/s]."""
_TERMINAL_STAGES = 4.0
"""The distance from the line at which the car heads counts as if for this many more stages."""
_TERMINAL_LOOKAHEAD = 1.5
"""How far ahead that is, in response times."""
_TERMINAL_GAIN = 0.3
"""Of the terminal input: steering per angle to the line."""


def core_settings(settings: Settings) -> Settings:
    """For the `Controller`: a `feedback_gain` may leave out the steering's lag or the drifts."""
    gain = np.array(settings.feedback_gain)
    missing = {12: [6, 6, 6], 14: [7, 7], 16: [6]}.get(len(gain))
    if missing:
        gain = np.insert(gain.reshape(2, -1), missing, 0.0, axis=1).ravel()
    return dataclasses.replace(settings, feedback_gain=tuple(gain.tolist()))


def stage_parameters(
    guidance: Guidance, body: Body, car: Handling, conditions: Conditions
) -> Array:
    """p (K, np), for the mean `car` and the `conditions`."""
    changing = [
        guidance.origin.real,
        guidance.origin.imag,
        *(getattr(guidance, name) for name in _TARGETS),
        np.concatenate([np.diff(guidance.steer[:2]), np.diff(guidance.steer)]),
        *guidance.lower.T,
        *guidance.upper.T,
    ]
    lever = (body.settings.lr + car.lr_error) / (body.wheelbase + car.wheelbase_error)
    fixed = [getattr(body.settings, name) for name in _LIVE]
    # In reverse it is the rear axle that leads, and that the costs hold on its line.
    reverse = guidance.gear < 0
    fixed += [body.sure_brake, body.brake_time, lever * (not reverse), max(car.understeer, 0.0)]
    fixed += [guidance.gear, body.pivot * reverse]
    conditions = conditions._replace(firmness=_FIRMNESS, reverse=float(reverse))
    rows, first = np.empty((len(guidance.origin), len(conditions) + len(_SHARED))), len(conditions)
    rows[:, :first], rows[:, -len(fixed) :] = conditions, fixed
    rows[:, first : -len(fixed)].T[:] = changing
    return rows


def as_driven(parameters: Array, gear: int = 1) -> Array:
    """A stage's `parameters` (np,) for the car itself, whose tyres may let go altogether."""
    driven = parameters.copy()
    driven[Conditions._fields.index("firmness")] = 0.0
    driven[Conditions._fields.index("reverse")] = gear < 0
    return driven


def road_problem(model: CarModel, settings: Settings) -> Problem:
    """Track each stage's targets, with every sample's body between that stage's bounds."""
    body, car, names = Body(settings), car_equations(model), FULL_STATE
    s, u = (
        SimpleNamespace(**{each.name(): each for each in symbols.elements()})
        for symbols in (car.state, car.input)
    )
    p = SimpleNamespace(**{name: ca.SX.sym(f"p_{name}") for name in _SHARED})
    s.along, s.offset = in_frame(s, p)
    stage_cost, terminal_cost, astray = _costs(s, u, p, body)
    stopping = s.v * (p.brake_time + s.v / (2 * p.sure_brake))
    moving = ca.fmax(s.v, 0)
    brake = ca.fmin(p.most_brake, ca.fmin(ca.sqrt(p.max_jerk * moving), moving / model.dt))
    lower, upper = input_bounds(body)
    on_a_straight = stage_parameters(_straight_road(body), body, model.handling, Conditions())
    return Problem(
        **car.declared(),
        gp=model.gp,
        stage_cost=stage_cost,
        terminal_cost=terminal_cost,
        input_lower=lower,
        input_upper=upper,
        constraints=[*room_rows(s, p, body), *_limits(s, u, p, model.dt), *_grip(car, p, body)],
        terminal_constraints=[Constraint("braking distance", s.along + stopping - p.braking_room)],
        terminal_input=ca.vertcat(p.steer - _TERMINAL_GAIN * p.gear * astray, -brake),
        evasive_inputs=(0,),
        parameters=ca.vertcat(car.parameters, *vars(p).values()),
        parameter_values=as_driven(on_a_straight[0]),
        operating_point=np.concatenate([[0, 0, 0, settings.max_speed], np.zeros(len(names) - 2)]),
        feedback_mask=np.array(
            [[True] * len(names), [name in ("v", "last_accel") for name in names]]
        ),
        gauss_newton=True,
        own_scale=True,
        _lessons=car_lessons(model),
        _traits=CarTraits(model),
    )


def _limits(
    s: SimpleNamespace, u: SimpleNamespace, p: SimpleNamespace, dt: float
) -> list[Constraint]:
    """Limits on later inputs, so that the plan foresees what `limits.first_input` will allow."""
    # What is already beyond a limit needs time to come back.
    steer_step, accel_step = dt * p.max_steer_rate, dt * p.max_jerk
    excess = [
        ("no rolling back", -s.v - _REST),
        ("grip", u.accel - ca.fmax(ca.fmax(p.most_accel, 0), s.last_accel - accel_step / 2)),
        ("grip", -u.accel - ca.fmax(p.most_brake, -s.last_accel - accel_step / 2)),
    ]
    for sign in (1, -1):
        drift = sign * s.rear_drift
        most = ca.fmax(ca.fmin(p.steer_limit, p.front_limit + drift), drift)
        most = ca.fmax(most, sign * s.last_steer - steer_step / 2)
        excess.append(("grip", sign * u.steer - most))
        excess.append(("max_steer_rate", sign * (u.steer - s.last_steer) - steer_step))
        excess.append(("max_jerk", sign * (u.accel - s.last_accel) - accel_step))
    return [Constraint(name, row, False, ACTUATOR_WEIGHT, advisory=True) for name, row in excess]


def _grip(car: Equations, p: SimpleNamespace, body: Body) -> list[Constraint]:
    """Each sample's own accelerations, corrections included, share what the tyres may be asked."""
    after = car.over_a_step(car.known_dynamics)
    along = (after[3] - car.state[3]) / car.dt
    across = lateral(car.state, after, body.wheelbase, car.dt)
    rows = [used(along, sign * across, p.tried, p.lengthwise) - 1 for sign in (1, -1)]
    weight = _GRIP_WEIGHT / body.wheelbase**2
    return [Constraint("grip", row, False, weight, advisory=True) for row in rows]


def _costs(
    s: SimpleNamespace, u: SimpleNamespace, p: SimpleNamespace, body: Body
) -> tuple[Expression, Expression, Expression]:
    """The stage and the terminal cost, and the angle by which the car should turn to its line.

    Lengths count in wheelbases, so that one set of weights suits cars of any size. `reach` is the
    square of the distance driven in the response time: with it the terms are the offset and its
    first three derivatives in time, so the closed loop is as quick at every speed.
    """
    size, dt = body.wheelbase, body.settings.period
    reach = 1 + (p.speed * body.response_time / size) ** 2
    turn = s.front_drift - s.rear_drift
    error, askew = (s.offset - p.offset) / size, s.yaw + s.rear_drift + p.lever * turn - p.course
    askew -= p.curvature * s.along
    error += p.leading * askew / size
    turn_rate = (u.steer - s.last_steer - p.steer_change) / dt
    turn_rate *= body.response_time / (1 + p.understeer * p.speed**2 / size)
    tracking = (
        p.lateral_weight * error**2
        + p.heading_weight * reach * askew**2
        + p.steer_weight * reach**2 * (turn - p.turn) ** 2
        + p.speed_weight * ((s.v - p.speed) / size) ** 2
    )
    effort = (
        _RATE_SCALE * p.steer_rate_weight * reach**2 * turn_rate**2
        + p.accel_weight * ((u.accel - p.accel) / size) ** 2
        + p.jerk_weight * ((u.accel - s.last_accel) / (dt * size)) ** 2
    )
    heading_for = error + _TERMINAL_LOOKAHEAD * ca.sqrt(reach) * askew
    terminal = tracking + _TERMINAL_STAGES * p.lateral_weight * heading_for**2
    return tracking + effort, terminal, askew + error / reach


def _straight_road(body: Body) -> Guidance:
    """Along the x axis: what the problem means where no guide gives its parameters."""
    zero, far, settings = np.zeros(2), np.full(2, 1e6), body.settings
    room = np.full((2, 3), settings.road_width / 2 - body.half_width)
    targets = (zero, zero, zero, zero, zero, zero, zero + settings.max_speed, zero)
    limits = (zero + settings.max_brake, far, far, far, far, far, far)
    return Guidance(zero.astype(np.complex128), *targets, *limits, -room, room, far, far)
