"""The QP as an acados problem: every sample's state stacked, and the linearisation as parameters.

acados' state is (Δx¹, …, Δxᴺ) and its input is (Δu, s). The slacks are inputs because acados'
own belong to one row each, and these are shared by the samples. acados' last stage has no input,
so its horizon is H + 1 and that last stage is left empty.
"""

from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

NAME = "sampling_gpmpc"
DESCRIPTION = "ocp.json"

FAR = 1e6
"""Stands for an absent bound: every row of acados 0.2 has two sides."""


class Shape(NamedTuple):
    """All that the generated code depends on: N, H, nx, nu and nh."""

    samples: int
    horizon: int
    states: int
    inputs: int
    rows: int


def formulate(acados: ModuleType, shape: Shape, folder: Path) -> Any:
    """The AcadosOcp of `shape`, from the module acados_template, with its code in `folder`.

    A stage's parameters are, each row by row: [A B] (N, nx, nx + nu), the defects (N, nx), the
    gradients (N, nx + nu), the Hessian (nx + nu, nx + nu), and the penalties (nh,). The rows
    and bounds are set as numbers.
    """
    samples, horizon, states, inputs, rows = shape
    width = states + inputs
    x, u, s = ca.SX.sym("x", states, samples), ca.SX.sym("u", inputs), ca.SX.sym("s", rows)
    w = ca.vertcat(x, ca.repmat(u, 1, samples))
    transitions = [ca.SX.sym(f"transition{n}", width, states) for n in range(samples)]
    defect, gradient = ca.SX.sym("defect", states, samples), ca.SX.sym("gradient", width, samples)
    hessian, penalty = ca.SX.sym("hessian", width, width), ca.SX.sym("penalty", rows)
    successors = ca.horzcat(*(each.T @ w[:, n] for n, each in enumerate(transitions))) + defect
    cost = ca.dot(w, 0.5 * hessian @ w + gradient) + ca.dot(penalty, s + 0.5 * s**2)

    ocp = acados.AcadosOcp()
    model = ocp.model
    model.x, model.u = ca.vec(x), ca.vertcat(u, s)
    model.p = ca.veccat(*transitions, defect, gradient, hessian, penalty)
    model.disc_dyn_expr = ca.vec(successors)
    model.cost_expr_ext_cost, ocp.cost.cost_type = cost, "EXTERNAL"
    ocp.parameter_values = np.zeros(model.p.numel())

    limits, size = ocp.constraints, inputs + rows
    limits.x0 = np.zeros(x.numel())
    limits.idxbu, limits.lbu, limits.ubu = np.arange(size), np.zeros(size), np.full(size, FAR)
    if count := samples * rows:
        limits.C, limits.D = np.zeros((count, x.numel())), np.zeros((count, size))
        limits.lg, limits.ug = np.full(count, -FAR), np.full(count, FAR)

    options = configure(ocp, horizon + 1, folder, "-O0")
    options.hessian_approx, options.exact_hess_dyn, options.exact_hess_constr = "EXACT", 0, 0
    return ocp


def configure(ocp: Any, stages: int, folder: Path, compiler_flags: str) -> Any:
    """Make `ocp` a real-time iteration with HPIPM, generated in `folder`; give its options."""
    options = ocp.solver_options
    if hasattr(options, "N_horizon"):
        options.N_horizon = stages
    else:
        ocp.dims.N = stages
    options.tf = float(stages)  # acados weights a stage's cost by its duration
    options.integrator_type, options.nlp_solver_type = "DISCRETE", "SQP_RTI"
    options.qp_solver, options.qp_solver_iter_max = "PARTIAL_CONDENSING_HPIPM", 50

    # These options have moved twice between acados 0.5.0 and 0.6.
    code = getattr(ocp, "code_gen_options", None) or getattr(ocp, "code_gen_opts", ocp)
    ocp.name, ocp.model.name, code.json_file = NAME, NAME, str(folder / DESCRIPTION)
    code.code_export_directory = str(folder)
    holder = code if hasattr(code, "ext_fun_compile_flags") else options
    holder.ext_fun_compile_flags = compiler_flags
    return options
