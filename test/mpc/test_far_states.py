"""A state that is far from where the QP was prepared, and a plan that must not drift."""

import casadi as ca
import numpy as np
import pytest

from sampling_gpmpc_ros import api

DT, HORIZON = 0.1, 15
x, y, yaw, speed, turn, slip = map(ca.SX.sym, ("x", "y", "yaw", "speed", "turn", "slip"))


def unicycle(**changes):
    fields = {
        "state": ca.vertcat(x, y, yaw),
        "input": ca.vertcat(speed, turn),
        "dt": DT,
        "ode": ca.vertcat(speed * ca.cos(yaw), speed * ca.sin(yaw), turn + slip),
        "unknowns": [api.Unknown(slip, 0.0, 0.01)],
        "input_lower": [-2, -2],
        "input_upper": [2, 2],
    }
    return api.Problem(**{**fields, **changes})


def wrapped(state):
    return np.append(state[:2], np.angle(np.exp(1j * state[2])))


def circled(sense, learn=False, **changes):
    """The commands of one and a half turns round a circle."""
    target = ca.SX.sym("target", 2)
    cost = (
        10 * ca.sumsqr(ca.vertcat(x, y) - target) + 0.1 * (speed - 1) ** 2 + 0.1 * (turn - 1) ** 2
    )
    problem, state, inputs = (
        unicycle(parameters=target, stage_cost=cost, **changes),
        [1, 0, 1.57],
        [],
    )

    def schedule(_):
        angles = DT * (len(inputs) + np.arange(HORIZON + 1))
        return np.column_stack([np.cos(angles), np.sin(angles)])

    settings = api.MpcSettings(samples=5, horizon=HORIZON, learn=learn)
    controller = api.Controller(problem, settings, schedule)
    for _ in range(95):
        controller.prepare()
        inputs.append(controller.feedback(sense(state)).input)
        state = controller.model.step(state, inputs[-1])
    return np.array(inputs)


@pytest.mark.parametrize("learn", [False, True])
def test_a_declared_angle_may_wrap(learn):
    np.testing.assert_allclose(
        circled(wrapped, learn, angles=yaw), circled(np.array, learn), atol=1e-8
    )


@pytest.mark.parametrize("learn", [False, True])
def test_a_wrap_that_nobody_declared_changes_the_commands_little(learn):
    np.testing.assert_allclose(circled(wrapped, learn), circled(np.array, learn), atol=0.05)


@pytest.mark.parametrize(
    ("jump", "fields"),
    [
        ([0, 0, 3.0], {"stage_cost": (x - 1) ** 2 + y**2 + speed**2 + turn**2}),
        (
            [0, 0, 2 * np.pi],
            {"ode": [speed, 0, turn + slip], "stage_cost": speed**2 + turn**2 - ca.cos(yaw - 0.3)},
        ),
        (
            [-3.0, 0, 0],
            {
                "ode": [speed, 0, turn + slip],
                "stage_cost": (x + 1.5) ** 2 + 0.1 * speed**2 + turn**2,
                "constraints": [api.Constraint("post", (x + 1.5) ** 2 >= 1)],
            },
        ),
    ],
    ids=["dynamics", "cost", "constraint"],
)
def test_after_a_jump_the_command_is_that_of_a_new_start(jump, fields):
    settings = api.MpcSettings(samples=5, horizon=HORIZON)
    running, fresh = (api.Controller(unicycle(**fields), settings) for _ in range(2))
    state = np.zeros(3)
    for _ in range(4):
        state = running.model.step(state, running.feedback(state).input)
        running.prepare()
    command = running.feedback(state + jump)
    assert command.outcome == "ok"
    np.testing.assert_allclose(command.input, fresh.feedback(state + jump).input, atol=0.02)


def test_noise_at_rest_is_no_jump(monkeypatch):
    problem = unicycle(stage_cost=x**2 + y**2 + yaw**2 + speed**2 + turn**2)
    controller, starts = api.Controller(problem, api.MpcSettings(samples=5)), []
    for step, state in enumerate(np.random.default_rng(0).normal(0, 0.01, (60, 3))):
        if step == 10:
            monkeypatch.setattr(controller, "_start", lambda *_: starts.append(1))
        controller.prepare()
        controller.feedback(state)
    assert not starts


@pytest.mark.parametrize("horizon", [10, 20])
def test_a_move_that_paid_only_at_the_horizon_s_end_is_not_carried_forward(horizon):
    """Van de Vusse's reactor. While g is unknown, flushing it at the end narrows the samples."""
    a, b, flow, last = map(ca.SX.sym, ("a", "b", "flow", "last"))
    kernel, none = api.Hyperparameters([[1.5]], [0.03**2], [1e-6]), np.zeros((0, 1))
    rates = ca.vertcat(flow * (5.1 - a) - 50 * a - 6.7 * a**2, 50 * a - (flow + 50) * b)
    state = ca.vertcat(a, b)
    for _ in range(4):
        state += 0.00125 * ca.substitute(rates, ca.vertcat(a, b), state)
    problem = api.Problem(
        state=ca.vertcat(a, b, last),
        input=flow,
        dt=0.005,
        known_dynamics=ca.vertcat(state, flow),
        residual_map=[0, 1, 0],
        gp_input=a,
        gp=api.GaussianProcess(none, none, kernel, domain=([0], [4])),
        stage_cost=(b - 0.6) ** 2 + 1e-5 * (flow - last) ** 2,
        input_lower=[5],
        input_upper=[100],
    )
    ends = []
    for iterations in (1, 20):
        settings = api.MpcSettings(
            horizon=horizon, sampler="pathwise", learn=True, sqp_iterations=iterations
        )
        controller, now = api.Controller(problem, settings), np.array([0.8, 0.5, 20])
        for _ in range(25):
            controller.prepare()
            now = controller.model.step(now, controller.feedback(now).input, lambda z: 0 * z)
        ends.append(controller.plan.inputs[0, :, 0])
    np.testing.assert_allclose(*ends, atol=3)
