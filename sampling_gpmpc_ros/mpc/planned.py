"""A problem in the paper's form, which is all that the SQP knows of."""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.learning.equations import Equations
from sampling_gpmpc_ros.mpc.constraint import Constraint
from sampling_gpmpc_ros.mpc.problem import Problem, lessons_of
from sampling_gpmpc_ros.mpc.rows import INPUT_WEIGHT

_UNIT = Hyperparameters(np.ones((1, 1)), np.ones(1), np.ones(1))
NO_GP = GaussianProcess(np.zeros((0, 1)), np.zeros((0, 1)), _UNIT, domain=([0], [0]))
"""Stands in where a problem has none. Its B_d is 0."""


def rate_limited(problem: Problem) -> NDArray[np.intp]:
    """The indices of the inputs that have an `input_rate`."""
    return np.flatnonzero([] if problem.input_rate is None else np.isfinite(problem.input_rate))


def planned(problem: Problem, sampled: Equations | None = None) -> Problem:
    """`problem` with nothing but f, B_d, z, a GP and scalar constraints.

    The last value of each `rate_limited` input is one more state, after the problem's own.

    Args:
        sampled: the equations of a learner. Their unknowns, and then an error that adds to each
            state's step, become further `sampled_parameters`.
    """
    limited = rate_limited(problem).tolist()
    if not (sampled or limited or problem.ode is not None):
        return problem
    equations, size = sampled or problem.equations, problem.state_size
    error = ca.SX.sym("error", size if sampled else 0)
    known, residual_map, gp_input = map(
        equations.over_a_step,
        (equations.known_dynamics, equations.residual_map, equations.gp_input),
    )
    if problem.gp is None:
        residual_map, gp_input = ca.SX(size, 1), ca.SX(0.0)
    last = [ca.SX.sym(f"last {problem.input_names[index]}") for index in limited]
    rates = [
        Constraint(
            f"{problem.input_names[index]} rate",
            sign * (problem.input[index] - before)
            - problem.dt * np.asarray(problem.input_rate)[index],
            False,
            INPUT_WEIGHT,
        )
        for index, before in zip(limited, last, strict=True)
        for sign in (1, -1)
    ]
    means = equations.means.copy()
    means[[np.isinf(each.lasts) for each in equations.unknowns]] = lessons_of(problem).numbers.mean
    mask = problem.feedback_mask
    point = problem.operating_point
    return Problem(
        state=ca.vertcat(problem.state, *last),
        input=problem.input,
        dt=problem.dt,
        known_dynamics=ca.vertcat(
            known + error if sampled else known, *(problem.input[i] for i in limited)
        ),
        residual_map=ca.vertcat(residual_map, ca.SX(len(last), residual_map.shape[1])),
        gp_input=gp_input,
        gp=problem.gp or NO_GP,
        stage_cost=problem.stage_cost,
        terminal_cost=problem.terminal_cost,
        input_lower=problem.input_lower,
        input_upper=problem.input_upper,
        constraints=[*problem.constraints, *rates],
        terminal_constraints=problem.terminal_constraints,
        terminal_input=problem.terminal_input,
        evasive_inputs=problem.evasive_inputs,
        parameters=ca.vertcat(problem.parameters, equations.numbers, error),
        parameter_values=np.concatenate([problem.parameter_values, means, np.zeros(error.numel())]),
        operating_point=None if point is None else np.insert(point, size, point[size:][limited]),
        sampled_parameters=problem.sampled_parameters + len(means) + error.numel(),
        feedback_mask=None if mask is None else np.pad(mask, ((0, 0), (0, len(last)))),
        gauss_newton=problem.gauss_newton,
        own_scale=problem.own_scale,
    )
