"""The parts of a controller that follow from its problem and settings: √β and the gain K."""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.special import ndtri

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.confidence import lemma_sqrt_beta
from sampling_gpmpc_ros.gp.mean import mean_derivatives
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.mpc.nonsmooth import differentiable
from sampling_gpmpc_ros.mpc.problem import Problem, lessons_of, with_lessons
from sampling_gpmpc_ros.settings.mpc import MpcSettings

SQRT_BETA = 2.5
"""The paper's, for a problem without a GP."""


def with_gp(problem: Problem, gp: GaussianProcess) -> Problem:
    """`problem` with another posterior of the same g."""
    return with_lessons(problem, replace(lessons_of(problem), gp=gp))


def with_confidence(problem: Problem, settings: MpcSettings) -> Problem:
    """`problem` with the √β that `settings` give or compute, or more if their `risk` needs it."""
    if (gp := problem.gp) is None:
        if settings.rkhs_bound:
            raise InputError("rkhs_bound: this problem has no GP; give sqrt_beta")
        return problem
    if not (settings.rkhs_bound or settings.sqrt_beta or settings.risk):
        return problem
    sqrt_beta = np.full(gp.output_size, settings.sqrt_beta) if settings.sqrt_beta else gp.sqrt_beta
    if settings.rkhs_bound:
        sqrt_beta = lemma_sqrt_beta(gp, settings.rkhs_bound, settings.failure_probability)
    return with_gp(problem, gp.with_sqrt_beta(np.maximum(sqrt_beta, needed_bound(settings.risk))))


def needed_bound(risk: float) -> float:
    """The deviations beyond which a normal number is, on either side, with the chance `risk`."""
    return float(-ndtri(risk / 2)) if risk else 0.0


def bound_of(problem: Problem, given: float = 0.0) -> float:
    """Within how many deviations the unknowns are drawn: `given`, or else the GP's √β."""
    return given or (SQRT_BETA if problem.gp is None else float(problem.gp.sqrt_beta.max()))


def feedback_gain(problem: Problem, settings: MpcSettings, states: int) -> Array:
    """K (nu, nx) of u = K(x − x_ref) + v for a `planned` problem; zero for open-loop predictions.

    A given one is for the first `states`.
    """
    gain = np.zeros((problem.input_size, problem.state_size))
    if settings.feedback_lqr:
        return lqr_gain(problem)
    if settings.feedback_gain:
        if len(settings.feedback_gain) != len(gain) * states:
            raise InputError(
                f"feedback_gain: expected {len(gain)} × {states} numbers (inputs × states), "
                f"got {len(settings.feedback_gain)}"
            )
        gain[:, :states] = np.reshape(settings.feedback_gain, (-1, states))
    return gain


def lqr_gain(problem: Problem) -> Array:
    """K = −(R + BᵀPB)⁻¹(BᵀPA + Sᵀ) for the mean dynamics and stage cost at the operating point."""
    point, size = problem.operating_point, problem.state_size
    if point is None:
        raise InputError("feedback_lqr: this problem has no operating point; give feedback_gain")
    z = Model(problem).gp_input(point[:size], point[size:])
    value, jacobian, _ = mean_derivatives(problem.gp, z[None])
    residual = value[0] + ca.DM(jacobian[0]) @ (problem.gp_input - z)
    successor = problem.known_dynamics + problem.residual_map @ residual
    w = ca.vertcat(problem.state, problem.input)
    expand = ca.Function(
        "expand",
        [w, problem.parameters],
        [
            ca.jacobian(differentiable(successor), w),
            ca.hessian(differentiable(problem.stage_cost), w)[0],
        ],
    )
    transition, cost = (each.full() for each in expand(point, problem.parameter_values))
    a, b = transition[:, :size], transition[:, size:]
    q, r, s = cost[:size, :size], cost[size:, size:], cost[:size, size:]
    try:
        p = solve_discrete_are(a, b, q, r, s=s)
        return -np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a + s.T)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "feedback_lqr: LQR has no stabilising solution at the operating point"
        ) from None
