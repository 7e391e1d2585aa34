"""The QP solved by acados' real-time iteration."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.mpc.acados.formulation import FAR, Shape
from sampling_gpmpc_ros.mpc.acados.installation import find_installation
from sampling_gpmpc_ros.mpc.acados.library import load_solver
from sampling_gpmpc_ros.mpc.acados.stacking import in_units, set_first_bounds, set_qp, shape_of
from sampling_gpmpc_ros.mpc.qp import Bounds, Qp, Solution, SolverError, follow

MAX_STATES = 400
"""The limit of N nx. A solve's time grows with its cube."""

MAX_ENTRIES = 12_000_000
"""The limit of (H + 1) (N nx + nu + nh) N (nx + nh), the entries of acados' dense matrices."""

PREPARATION, FEEDBACK = 1, 2


class AcadosSolver:
    """Solves the stacked QP with HPIPM. The first `prepare` compiles it or loads it from the cache.

    acados' iterate starts at zero each time, so its one SQP step is the QP's solution and nothing
    of one solve reaches the next.
    """

    def __init__(self) -> None:
        self._installation = find_installation()
        self._shape: Shape | None = None
        self._qp: Qp | None = None
        self._acados: Any = None
        self._prepared = False

    def prepare(self, qp: Qp) -> None:
        """See `Solver.prepare`. Raises InputError if acados cannot build this problem."""
        self._qp = None
        if (shape := shape_of(qp)) != self._shape:
            _check_size(shape)
            self._acados, self._shape = load_solver(self._installation, shape), shape
        set_qp(self._acados, in_units(qp))
        self._run_preparation()
        self._qp = qp

    def solve(self, initial_step: Array, first: Bounds | None = None) -> Solution:
        """See `Solver.solve`."""
        qp, acados = self._qp, self._acados
        if qp is None:
            raise SolverError("no QP is prepared")
        if not np.isfinite(initial_step).all():
            raise SolverError("the initial state is not finite")
        units = qp.units.variables if qp.units else np.ones(qp.hessian.shape[1])
        state_units, input_units = np.split(units, [len(initial_step)])
        stacked = np.tile(initial_step / state_units, len(qp.transition))
        lower, upper = (bound / input_units for bound in first or (qp.lower[0], qp.upper[0]))
        for options in _attempts(qp):
            if not self._prepared:
                self._run_preparation()
            for name, value in options.items():
                acados.options_set(name, value)
            acados.set(0, "lbx", stacked)
            acados.set(0, "ubx", stacked)
            set_first_bounds(acados, lower, upper, len(qp.penalty))
            self._prepared = False
            # acados reports success also when HPIPM has only run out of iterations.
            status = self._run(FEEDBACK) or int(acados.get_stats("statistics")[1, -1])
            if status == 0:
                return self._solution(qp, initial_step, units)
        raise SolverError(f"acados ended with status {status}")

    def _run_preparation(self) -> None:
        self._acados.reset()
        self._run(PREPARATION)
        self._prepared = True

    def _run(self, phase: int) -> int:
        self._acados.options_set("rti_phase", phase)
        with _printf_to_stderr():
            return int(self._acados.solve())

    def _solution(self, qp: Qp, initial_step: Array, units: Array) -> Solution:
        horizon, inputs = qp.lower.shape
        steps = np.array([self._acados.get(stage, "u")[:inputs] for stage in range(horizon)])
        solution = follow(qp, initial_step, steps * units[-inputs:])
        if not np.abs(solution.steps / units).max() < FAR / 2:
            raise SolverError("the solution is not finite, or too large for acados")
        return solution


def _attempts(qp: Qp) -> Iterator[dict[str, float]]:
    """HPIPM's options, first strict and then looser.

    Its tolerances are absolute, but its rounding errors grow with the multipliers. Those reach
    the penalty where a slack is in use, and many times that where it is large.
    """
    penalty = float(qp.penalty.max(initial=1e6))
    for multiplier in (penalty, 1e3 * penalty):
        yield {
            "qp_mu0": 100 * multiplier,
            "qp_tol_stat": 1e-9 * multiplier,
            "qp_tol_comp": max(1e-8, 5e-16 * multiplier),
            "qp_tol_eq": 1e-7,
            "qp_tol_ineq": 1e-7,
        }


def _check_size(shape: Shape) -> None:
    def fits(samples: int) -> bool:
        _, horizon, states, inputs, rows = shape
        entries = (horizon + 1) * (samples * states + inputs + rows) * samples * (states + rows)
        return samples * states <= MAX_STATES and entries <= MAX_ENTRIES

    if not fits(shape.samples):
        most = next(count for count in range(shape.samples) if not fits(count + 1))
        raise InputError(
            f"samples: solver=acados takes at most {most} for this problem and horizon, "
            f"got {shape.samples}; use solver=condensed"
        )


def _c_stream(name: str) -> ctypes.c_void_p:
    libc = ctypes.CDLL(None)
    assignable = hasattr(libc, "gnu_get_libc_version")
    return ctypes.c_void_p.in_dll(libc, name) if assignable else ctypes.c_void_p()


_STDOUT, _STDERR = _c_stream("stdout"), _c_stream("stderr")
_USUAL_STDOUT = _STDOUT.value


@contextlib.contextmanager
def _printf_to_stderr() -> Iterator[None]:
    """acados tells of a failed QP by printf. Python's own output is not affected."""
    _STDOUT.value = _STDERR.value
    try:
        yield
    finally:
        _STDOUT.value = _USUAL_STDOUT
