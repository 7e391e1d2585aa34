"""A system as the learner sees it: x⁺ = f(x, u, θ) + B_d g(z), and what is measured of x."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.learning.unknown import Unknown

Expression = Any
"""A CasADi SX expression, or numbers that convert to one."""


class Piece(NamedTuple):
    """A stretch of time with one input.

    Attributes:
        duration: at most a step [s].
        parameters: p while it acts.
        obeyed: False if the actuators were asked for something other than `input`.
    """

    duration: float
    input: Array
    parameters: Array
    obeyed: bool = True


def split_into_steps(pieces: Sequence[Piece], dt: float) -> list[list[Piece]]:
    """Group consecutive `pieces` so that no group lasts longer than 1.5 `dt`."""
    steps: list[list[Piece]] = []
    duration = math.inf
    for piece in pieces:
        if duration + piece.duration > 1.5 * dt:
            steps.append([])
            duration = 0.0
        steps[-1].append(piece)
        duration += piece.duration
    return steps


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """The fields are those of `Problem`, but for these.

    Attributes:
        unknowns: one symbol each.
        duration: the symbol of the step's length, if f and B_d are written for any. Without one,
            a part of a step makes that part of the step's change.
        pushed: gives f when a step also adds (nx,) to the state, spread over its time. Without it,
            that is added at the step's end.
        measured: the indices of the states that a sensor gives, (ny,). With a `measurement`, those
            that it depends on.
        angles: those of the states that wrap.
        measurement_angles: the indices of the entries of y that wrap.
        input_sizes: half the width of each input's bounds, (nu,).
    """

    state: Expression
    input: Expression
    parameters: Expression
    dt: float
    known_dynamics: Expression
    residual_map: Expression
    gp_input: Expression
    unknowns: Sequence[Unknown] = ()
    duration: Expression = None
    pushed: Callable[[Expression], Expression] | None = None
    measured: Sequence[int]
    angles: Sequence[int] = ()
    measurement: Expression = None
    measurement_angles: Sequence[int] = ()
    sensor_noise: Array | None = None
    input_sizes: Array

    @property
    def numbers(self) -> Expression:
        """θ, (nθ,)."""
        return ca.vertcat(ca.SX(0, 1), *(each.symbol for each in self.unknowns))

    @cached_property
    def means(self) -> Array:
        """The `mean` of each unknown, (nθ,)."""
        return np.array([each.mean for each in self.unknowns], dtype=float)

    @cached_property
    def measurement_size(self) -> int:
        """ny."""
        return len(self.measured) if self.measurement is None else int(self.measurement.numel())

    @cached_property
    def measurement_names(self) -> tuple[str, ...]:
        """The name of each entry of y: its symbol's, or else `y0`, `y1` and so on by its index."""
        if self.measurement is None:
            return tuple(self.state[index].name() for index in self.measured)
        entries = enumerate(ca.vertsplit(self.measurement))
        names = [entry.name() if entry.is_symbolic() else f"y{row}" for row, entry in entries]
        return tuple(
            name if names.count(name) == 1 else f"y{row}" for row, name in enumerate(names)
        )

    def declared(self) -> dict[str, Any]:
        """As arguments of a `Problem`, whose first states are the measured ones."""
        names = ("state", "input", "dt", "known_dynamics", "residual_map", "gp_input", "unknowns")
        return {name: getattr(self, name) for name in (*names, "sensor_noise")} | {
            "hidden": self.state[len(self.measured) :],
            "angles": [self.state[index] for index in self.angles],
            "_duration": self.duration,
        }

    def over_a_step(self, expression: Expression) -> Expression:
        """`expression` for a whole dt."""
        if self.duration is None:
            return expression
        return ca.substitute(expression, self.duration, self.dt)

    def unwrapped(self, measured: Array, near: Array) -> Array:
        """`measured` (ny,), with each angle within π of that in the state `near` (nx,)."""
        if not self.angles:
            return measured
        unwrapped = np.array(measured, dtype=float)
        for row, state in self._wrapping:
            if math.isfinite(turns := (near[state] - measured[row]) / math.tau):
                unwrapped[row] += math.tau * round(turns)
        return unwrapped

    @cached_property
    def _wrapping(self) -> list[tuple[int, int]]:
        return [(row, state) for row, state in enumerate(self.measured) if state in self.angles]


class Expansion(NamedTuple):
    """x⁺ (nx,) and its derivatives, with g held. The columns of the `slopes` are θ, x and u.

    Attributes:
        slopes: (nx, nθ + nx + nu).
        residual_map: ∂x⁺/∂g, (nx, ng).
        gp_slopes: of z, (nz, nθ + nx + nu).
    """

    state: Array
    slopes: Array
    residual_map: Array
    gp_slopes: Array


class Dynamics:
    """`Equations` as functions of the state (nx,), θ (nθ,), a piece and g (ng,). Thread-safe."""

    def __init__(self, equations: Equations) -> None:
        state, duration = equations.state, equations.duration
        residual = ca.SX.sym("g", equations.residual_map.shape[1])
        after = equations.known_dynamics + equations.residual_map @ residual
        if duration is None:
            duration = ca.SX.sym("duration")
            share = duration / equations.dt
            after = ca.if_else(share == 1, after, state + share * (after - state))
        varied = ca.vertcat(equations.numbers, state, equations.input)
        self._point = ca.vertcat(varied, equations.parameters, duration, residual)
        self._terms = after, varied, residual, equations.gp_input
        self._no_residual = np.zeros(residual.numel())
        self._gp_input, self._step = map(self._compiled, (equations.gp_input, after))

    def gp_input(self, state: Array, numbers: Array, piece: Piece) -> Array:
        """z, (nz,)."""
        return self._gp_input(state, numbers, piece, self._no_residual)

    def step(self, state: Array, numbers: Array, piece: Piece, residual: Array) -> Array:
        """The state after `piece`."""
        return self._step(state, numbers, piece, residual)

    def expand(self, state: Array, numbers: Array, piece: Piece, residual: Array) -> Expansion:
        """Likewise, with the derivatives."""
        size, width = len(state), len(state) + len(numbers) + len(piece.input)
        values = self._expand(state, numbers, piece, residual)
        table = values[: size * (1 + width + len(residual))].reshape(size, -1)
        gp_slopes = values[table.size :].reshape(-1, width)
        return Expansion(table[:, 0], table[:, 1 : 1 + width], table[:, 1 + width :], gp_slopes)

    @cached_property
    def _expand(self) -> "BufferedFunction":
        after, varied, residual, gp_input = self._terms
        table = ca.horzcat(after, ca.jacobian(after, ca.vertcat(varied, residual)))
        return self._compiled(ca.vertcat(ca.vec(table.T), ca.vec(ca.jacobian(gp_input, varied).T)))

    def _compiled(self, expression: Expression) -> "BufferedFunction":
        return BufferedFunction(
            ca.Function("f", [self._point], [ca.densify(expression)], {"cse": True})
        )


class BufferedFunction:
    """Evaluates through buffers, since converting to CasADi's matrices costs more than a step."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._idle: list[
            tuple[Array, Array, Callable[[], None], object]
        ] = []  # one for each thread

    def __call__(self, state: Array, numbers: Array, piece: Piece, residual: Array) -> Array:
        try:
            point, result, run, _ = own = self._idle.pop()
        except IndexError:
            point, result, run, _ = own = self._buffers()
        parts = (numbers, state, piece.input, piece.parameters, (piece.duration,), residual)
        np.concatenate(parts, out=point)
        run()
        values = result.copy()
        self._idle.append(own)
        return values

    def _buffers(self) -> tuple[Array, Array, Callable[[], None], object]:
        point, result = np.empty(self._function.nnz_in(0)), np.empty(self._function.nnz_out(0))
        buffer, run = self._function.buffer()
        buffer.set_arg(0, point.data)
        buffer.set_res(0, result.data)
        return point, result, run, buffer
