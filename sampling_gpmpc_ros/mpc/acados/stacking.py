"""Hands a `Qp` to an acados solver, in the layout of `formulation`."""

from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.mpc.acados.formulation import FAR, Shape
from sampling_gpmpc_ros.mpc.qp import Qp, SolverError


def shape_of(qp: Qp) -> Shape:
    """The sizes of `qp`."""
    samples, stages, states, width = qp.transition.shape
    return Shape(samples, stages - 1, states, width - states, len(qp.penalty))


def in_units(qp: Qp) -> Qp:
    """`qp` with each quantity as a multiple of its unit, since HPIPM's tolerances are absolute."""
    if not qp.units:
        return qp
    variables, rows, cost = qp.units
    states, inputs = np.split(variables, [qp.defect.shape[2]])
    entries = variables[qp.row_columns] / np.repeat(rows, np.diff(qp.row_start))
    return qp._replace(
        transition=qp.transition * variables / states[:, None],
        defect=qp.defect / states,
        hessian=qp.hessian * np.outer(variables, variables) / cost,
        gradient=qp.gradient * variables / cost,
        row_value=qp.row_value / rows,
        row_entries=qp.row_entries * entries,
        lower=qp.lower / inputs,
        upper=qp.upper / inputs,
        units=None,
    )


def set_first_bounds(solver: Any, lower: Array, upper: Array, slacks: int) -> None:
    """Set the bounds on Δu₀, which acados reads in its feedback phase."""
    solver.set(0, "lbu", np.concatenate((np.maximum(lower, -FAR), np.zeros(slacks))))
    solver.set(0, "ubu", np.concatenate((np.minimum(upper, FAR), np.full(slacks, FAR))))


def set_qp(solver: Any, qp: Qp) -> None:
    """Set all of `qp` in the AcadosOcpSolver, or raise SolverError if it is not finite."""
    samples, horizon, states, inputs, rows = shape_of(qp)
    parameters, slopes = _parameters(qp), _slopes(qp)
    room = np.where(qp.enforced, np.minimum(-qp.row_value, FAR), 1.0)
    lower, upper = (
        np.zeros((horizon + 1, inputs + rows)),
        np.full((horizon + 1, inputs + rows), FAR),
    )
    lower[:-1, :inputs], lower[-1, :inputs] = np.maximum(qp.lower, -FAR), -FAR
    upper[:-1, :inputs] = np.minimum(qp.upper, FAR)
    if not all(np.isfinite(each).all() for each in (parameters, slopes, room, lower, upper)):
        raise SolverError("the QP is not finite")

    # The transposes of C and D, since acados takes matrices column by column.
    by_state = np.zeros((samples, states, samples, rows))
    by_input = np.zeros((inputs + rows, samples, rows))
    sample, row = np.arange(samples), np.arange(rows)
    for stage in range(horizon + 1):
        solver.set(stage, "p", parameters[stage])
        solver.set(stage, "lbu", lower[stage])
        solver.set(stage, "ubu", upper[stage])
        if rows:
            by_state[sample, :, sample] = slopes[:, stage, :, :states].swapaxes(1, 2)
            by_input[:inputs] = slopes[:, stage, :, states:].transpose(2, 0, 1)
            by_input[inputs + row, :, row] = -1.0
            solver.constraints_set(stage, "C", by_state.reshape(-1, samples * rows).T, api="new")
            solver.constraints_set(stage, "D", by_input.reshape(-1, samples * rows).T, api="new")
            solver.constraints_set(stage, "ug", room[:, stage].ravel())


def _parameters(qp: Qp) -> Array:
    """Each stage's parameters, (H + 1, np). Stage H leads nowhere and its input has no effect."""
    samples, stages, states, width = qp.transition.shape
    transition, defect = qp.transition.copy(), qp.defect.copy()
    # All samples have the one Hessian, which only shapes the step.
    gradient, hessian = qp.gradient / (samples - qp.deciding), qp.hessian / samples
    gradient[samples - qp.deciding :] = 0.0
    transition[:, -1] = defect[:, -1] = gradient[:, -1, states:] = 0.0
    hessian[-1, states:] = hessian[-1, :, states:] = 0.0
    hessian[-1, states:, states:] = np.eye(width - states)
    own = [each.swapaxes(0, 1).reshape(stages, -1) for each in (transition, defect, gradient)]
    return np.hstack((*own, hessian.reshape(stages, -1), np.tile(qp.penalty, (stages, 1))))


def _slopes(qp: Qp) -> Array:
    """The rows' coefficients, (N, H + 1, nh, nx + nu); zero where a row is not enforced."""
    states, width = qp.transition.shape[2:]
    slopes = np.zeros((*qp.row_value.shape, width))
    row_of_entry = np.repeat(np.arange(len(qp.penalty)), np.diff(qp.row_start))
    slopes[:, :, row_of_entry, qp.row_columns] = qp.row_entries
    slopes[:, -1, :, states:] = slopes[:, ~qp.enforced] = 0.0
    return slopes
