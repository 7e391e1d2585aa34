"""From any system's transitions (x, u, x⁺) to its GP."""

import dataclasses
import logging
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sampling_gpmpc_ros.arrays import Array, Indices, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.pivoting import least_explained
from sampling_gpmpc_ros.gp.posterior import MAX_OBSERVATIONS, GaussianProcess
from sampling_gpmpc_ros.gp.sparse import NUGGET, Basis, SparseGp
from sampling_gpmpc_ros.learning.equations import Expression
from sampling_gpmpc_ros.learning.selection import spread_out
from sampling_gpmpc_ros.mpc.measurement import left_inverses
from sampling_gpmpc_ros.mpc.model import Model
from sampling_gpmpc_ros.mpc.problem import Problem
from sampling_gpmpc_ros.mpc.process_noise import estimate_process_noise

_LIKELIHOOD_OBSERVATIONS = 300
"""The exact likelihood, from which the search starts, has about this many."""
_CANDIDATES, _MOST_POINTS, _LEAST_SEARCHED = 1024, 400, 64
_OPEN_SHARE = 0.1
"""Inducing points may leave open this share of the posterior's variance."""
_SEARCH_WORK = 5e8
"""Transitions × inducing points² in one step of the sparse search. It bounds the search's time."""
_CONSTANT = 1e-6
"""A column that varies by less than this share of its mean is constant."""


class _Data(NamedTuple):
    """z (D, nz), y (D, ng) and perhaps ∂g/∂z (D, ng, nz)."""

    inputs: Array
    values: Array
    gradients: Array | None

    def take(self, rows: Indices) -> "_Data":
        gradients = None if self.gradients is None else self.gradients[rows]
        return _Data(self.inputs[rows], self.values[rows], gradients)


class _StateErrors(NamedTuple):
    """What the measurements y omit of x⁺ − f. See `estimate_process_noise`.

    Attributes:
        values: x⁺ − f − B_d y, (D, nx).
    """

    values: Array
    declared_loadings: Array
    sizes: Array


def fit_system(
    problem: Problem,
    states: ArrayLike,
    inputs: ArrayLike,
    next_states: ArrayLike,
    jacobians: ArrayLike | None = None,
    *,
    points: int | None = None,
    noise_variances: ArrayLike | None = None,
    gradient_noise_variances: ArrayLike | None = None,
) -> Problem:
    """`problem` with a GP of the measurements y = B_d† (x⁺ − f(x, u)), by maximum likelihood.

    The GP keeps the √β of `problem.gp`, and its domain is the range of all z. Transitions at which
    B_d loses rank do not show g, and are left out. What the GP does not explain is kept as white
    process noise, which every controller of the result samples.

    Args:
        states: x, (D, nx).
        inputs: u, (D, nu).
        next_states: x⁺ one `problem.dt` later, (D, nx). Only its `angles` may wrap in between.
        jacobians: ∂x⁺/∂(x, u), (D, nx, nx + nu), where a simulator gives them.
        points: the inducing points that hold all transitions, if those are more. By default as
            many as the data's accuracy calls for, up to 400.
        noise_variances: λ², one number or (ng,). By default it is fitted too.
        gradient_noise_variances: likewise for ∂g/∂z, one number or (ng, nz).
    """
    from sampling_gpmpc_ros.gp import fitting  # imports torch, which is slow

    if problem.gp is None:
        raise InputError("problem: has no gp to fit; `learn` infers its unknowns while it runs")
    if points is not None and (not isinstance(points, (int, np.integer)) or points < 2):
        raise InputError(f"points: expected an integer of at least 2, got {points!r}")
    data, errors = _measurements(problem, states, inputs, next_states, jacobians)
    domain = data.inputs.min(axis=0), data.inputs.max(axis=0)
    per_point = 1 if jacobians is None else 1 + problem.gp.input_size
    unit_box = data.inputs / fitting.ranges(data.inputs)
    subset = data.take(_at_most(_LIKELIHOOD_OBSERVATIONS // per_point + 1, unit_box))
    if len(subset.inputs) < 2:
        raise InputError("gp_input: z is the same in all these transitions, so g is unknown")
    hyperparameters = fitting.fit_hyperparameters(
        *subset,
        noise_variances=noise_variances,
        gradient_noise_variances=gradient_noise_variances,
    )
    if min(points or 0, len(data.inputs)) > MAX_OBSERVATIONS:
        raise InputError(f"points: expected at most {MAX_OBSERVATIONS}, got {points}")
    bounds = domain, problem.gp.sqrt_beta
    gp: GaussianProcess | None = None
    if len(data.inputs) > (points or _LEAST_SEARCHED):
        summary = _summary(data, hyperparameters, points, fit_noise=noise_variances is None)
        sparse = SparseGp(*summary, *bounds)
        if len(sparse.inputs) < per_point * len(data.inputs):
            gp = sparse
    gp = gp or GaussianProcess(data.inputs, data.values, hyperparameters, data.gradients, *bounds)
    values = np.hstack([data.values, errors.values])
    noise = estimate_process_noise(gp, data.inputs, values, errors.declared_loadings, errors.sizes)
    return dataclasses.replace(problem, gp=gp, _process_noise=noise)


def _summary(
    data: _Data, given: Hyperparameters, points: int | None, fit_noise: bool
) -> tuple[Basis, Array, Array]:
    """Inducing points, with hyperparameters refined on them, and their posterior given `data`."""
    from sampling_gpmpc_ros.gp.sparse_fitting import refined, summarise

    count, in_lengthscales = len(data.inputs), data.inputs / given.lengthscales.min(axis=0)
    candidates = data.inputs[_at_most(max(_CANDIDATES, points or 0), in_lengthscales)]
    most = max(_MOST_POINTS, points or 0)
    order, needed = _ranked(candidates, given, count, most)
    # The sparse bound favours what its points can hold, so the search gets more than seem needed.
    searched = 0
    while data.gradients is None and count > _LIKELIHOOD_OBSERVATIONS + 1 and needed > searched:
        searched = min(max(2 * needed, _LEAST_SEARCHED), _MOST_POINTS)
        rows = np.random.default_rng(0).permutation(count)[: int(_SEARCH_WORK / searched**2)]
        given = refined(given, order[:searched], *data.take(rows)[:2], fit_noise)
        order, needed = _ranked(candidates, given, count, most)
    if needed == _MOST_POINTS and not points:
        logging.getLogger(__name__).warning(
            "fit_system: these data call for more than %d inducing points, so the fit is coarser "
            "than they allow. Raise points, or give gp_input fewer entries.",
            _MOST_POINTS,
        )
    basis = Basis.at(order[: points or needed], given)
    return basis, *summarise(basis, *data)


def _ranked(candidates: Array, given: Hyperparameters, count: int, most: int) -> tuple[Array, int]:
    """The `most` best inducing points, best first, and how many of them `count` data call for.

    With M points each stands for count/M data, which leave it a variance of about λ²M/count.
    """
    finest = NUGGET * given.signal_variances / _LEAST_SEARCHED
    level = np.maximum(_OPEN_SHARE * given.noise_variances / count, finest)[:, None]
    indices, scores = zip(*least_explained(candidates, given, level, most), strict=True)
    needed = (np.array(scores) > np.arange(len(scores))).sum()
    return candidates[list(indices)], min(int(needed), _MOST_POINTS)


def _at_most(count: int, points: Array) -> Indices:
    return np.arange(len(points)) if len(points) <= count else spread_out(points, count)


def _sizes(table: Array) -> Array:
    """How much each column varies or, if it does not, its size; 1 for zeros."""
    sizes = np.hypot(table.std(axis=0), _CONSTANT * table.mean(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _measurements(
    problem: Problem,
    states: ArrayLike,
    inputs: ArrayLike,
    next_states: ArrayLike,
    jacobians: ArrayLike | None,
) -> tuple[_Data, _StateErrors]:
    """The paper's measurement equation, and its derivative by the chain rule."""
    states = checked("states", states, (None, problem.state_size))
    if len(states) < 2:
        raise InputError("states: expected at least 2 transitions")
    visited = np.hstack([states, checked("inputs", inputs, (len(states), problem.input_size))])
    next_states = checked("next_states", next_states, states.shape)
    both, residual = (
        ca.vertcat(problem.state, problem.input),
        ca.SX.sym("g", problem.gp.output_size),
    )
    values = np.zeros((len(states), problem.gp.output_size))
    equations, given = problem.equations, (problem.parameter_values, Model(problem).numbers)
    turns = np.round((states - next_states)[:, equations.angles] / (2 * np.pi))
    next_states[:, equations.angles] += 2 * np.pi * turns

    def evaluate(name: str, expression: Expression) -> Array:
        symbols = [both, residual, problem.parameters, problem.equations.numbers]
        function = ca.Function("f", symbols, [problem.equations.over_a_step(expression).T])
        result = function.map(len(states))(visited.T, values.T, *given).full().T
        return checked(f"{name} at these data", result.reshape(-1, *expression.shape), (None,) * 3)

    maps = evaluate("residual_map", equations.residual_map)
    error = next_states[..., None] - evaluate("known_dynamics", equations.known_dynamics)
    inverses, usable = left_inverses(maps, _sizes(error[..., 0]))
    values, gradients = (inverses @ error)[..., 0], None
    if usable.sum() < 2:
        raise InputError("residual_map: its columns are dependent at these data, so g is unknown")
    if jacobians is not None:
        jacobians = checked("jacobians", jacobians, (*states.shape, visited.shape[1]))
        step = equations.known_dynamics + equations.residual_map @ residual
        unexplained = jacobians - evaluate("known_dynamics", ca.jacobian(step, both))
        selection = evaluate("gp_input", ca.jacobian(problem.gp_input, both))
        steps, independent = left_inverses(selection.transpose(0, 2, 1), 1 / _sizes(visited))
        usable &= independent
        if usable.sum() < 2:
            raise InputError("jacobians: gp_input's entries depend on each other; leave them out")
        gradients = inverses @ unexplained @ steps.transpose(0, 2, 1)
    data = _Data(evaluate("gp_input", problem.gp_input)[..., 0], values, gradients)
    loadings = np.zeros((*states.shape, 0))
    if white := [each for each in problem.unknowns if each.lasts == 0]:
        step = equations.known_dynamics + equations.residual_map @ residual
        slopes = ca.jacobian(step, ca.vertcat(*(each.symbol for each in white)))
        loadings = evaluate("known_dynamics", slopes) * [each.std for each in white]
    split = np.concatenate([inverses, np.eye(problem.state_size) - maps @ inverses], axis=1)[usable]
    errors = _StateErrors(
        (split @ error[usable])[:, problem.gp.output_size :, 0],
        split @ loadings[usable],
        np.abs(np.hstack([values, next_states])[usable]).max(axis=0),
    )
    return data.take(np.flatnonzero(usable)), errors
