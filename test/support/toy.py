"""Small GPs and problems for the tests of the core."""

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.qp import Qp

DT, WALL, MAX_FORCE = 0.1, 2.0, 2.0
IPOPT = {
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
}


def random_gp(seed, gradients=False, size=2, outputs=2, points=7, sqrt_beta=2.5):
    """Arbitrary data in the box [−1, 1]."""
    rng = np.random.default_rng(seed)
    hyperparameters = Hyperparameters(
        rng.uniform(0.7, 2.0, (outputs, size)),
        rng.uniform(0.3, 3.0, outputs),
        10 ** rng.uniform(-3, -2, outputs),
    )
    return GaussianProcess(
        rng.uniform(-1, 1, (points, size)),
        rng.normal(size=(points, outputs)),
        hyperparameters,
        rng.normal(size=(points, outputs, size)) if gradients else None,
        domain=(-np.ones(size), np.ones(size)),
        sqrt_beta=sqrt_beta,
    )


def certain_gp(variance=1e-24):
    """A prior of two inputs and one output, by default with next to no uncertainty."""
    hyperparameters = Hyperparameters([[1.0, 1.0]], [variance], [1e-6 * variance])
    domain = (np.full(2, -3.0), np.full(2, 3.0))
    return GaussianProcess(np.zeros((0, 2)), np.zeros((0, 1)), hyperparameters, domain=domain)


def random_qp(seed, samples=3, horizon=4, rows=3, offset=-1.0, penalty=1e6, bound=0.5):
    """Two states and two inputs. The first row has no input, and the last is terminal."""
    rng, stages = np.random.default_rng(seed), horizon + 1
    root = rng.normal(size=(stages, 4, 4))
    enforced = np.ones((stages, rows), dtype=bool)
    enforced[0, :1] = enforced[:-1, -1:] = False
    start = np.array([0, 2, 5, 6])[: rows + 1]
    return Qp(
        transition=np.eye(2, 4) + 0.3 * rng.normal(size=(samples, stages, 2, 4)),
        defect=0.1 * rng.normal(size=(samples, stages, 2)),
        hessian=root @ root.swapaxes(1, 2) + np.eye(4),
        gradient=5 * rng.normal(size=(samples, stages, 4)),
        row_value=offset + 0.1 * rng.normal(size=(samples, stages, rows)),
        row_entries=rng.normal(size=(samples, stages, start[-1])),
        row_start=start,
        row_columns=np.array([0, 1, 1, 2, 3, 0])[: start[-1]],
        enforced=enforced,
        penalty=penalty * np.array([1.0, 0.1, 10.0])[:rows],
        lower=np.full((horizon, 2), -bound),
        upper=np.full((horizon, 2), 2 * bound),
    )


def friction(z):
    """The cart's true g of (speed, force)."""
    return -0.05 * np.tanh(z[..., :1]) + 0.01 * np.sin(z[..., 1:])


def cart(**changes):
    """A cart with unknown friction that wants to get beyond a wall."""
    position, speed, force = map(ca.SX.sym, ("position", "speed", "force"))
    inputs = np.array([[v, f] for v in (-1.0, 0.0, 1.5, 3.0) for f in (-2.0, 0.0, 2.0)])
    hyperparameters = Hyperparameters([[1.5, 2.5]], [0.004], [1e-6])
    stopping = position + ca.fmax(speed, 0) ** 2 / MAX_FORCE
    fields = {
        "state": ca.vertcat(position, speed),
        "input": force,
        "dt": DT,
        "known_dynamics": ca.vertcat(position + DT * speed, speed + DT * force),
        "residual_map": [0.0, 1.0],
        "gp_input": ca.vertcat(speed, force),
        "gp": GaussianProcess(inputs, friction(inputs), hyperparameters),
        "stage_cost": (position - 3.0) ** 2 + 0.1 * speed**2 + 0.1 * force**2,
        "terminal_cost": speed**2,
        "input_lower": [-MAX_FORCE],
        "input_upper": [MAX_FORCE],
        "constraints": [Constraint("wall", position - WALL), Constraint("speed", speed - 1.2)],
        "terminal_constraints": [Constraint("can stop", stopping - WALL)],
        "terminal_input": -speed / DT,
        "operating_point": np.zeros(3),
    }
    return Problem(**{**fields, **changes})


def drive(controller, state, steps):
    """The commands and the states that follow them, with the true friction."""
    commands, states = [], []
    for _ in range(steps):
        controller.prepare()
        commands.append(controller.feedback(state))
        state = controller.model.step(state, commands[-1].input, friction)
        states.append(state)
    return commands, np.array(states)


def assert_follows_saturated_policy(plan, gains):
    """Every sample's input is the same v + K x, within the cart's bounds. `gains` is (H, nx)."""
    forces, feedback = plan.inputs[..., 0], (plan.states[:, :-1] * gains).sum(axis=-1)
    least_saturated, stages = np.abs(forces).argmin(axis=0), np.arange(forces.shape[1])
    shared = (forces - feedback)[least_saturated, stages]
    np.testing.assert_allclose(forces, np.clip(shared + feedback, -MAX_FORCE, MAX_FORCE), atol=1e-6)
