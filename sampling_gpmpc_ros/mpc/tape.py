"""Runs the instructions of a CasADi SX function on many points at once.

CasADi's own interpreter decodes every instruction anew for each point, which at large N costs more
than the sampling. Here an instruction is one vector loop over a block of points, and no C compiler
is needed.
"""

import math
from collections.abc import Container
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import arctan, bounded_exp, cos_sin, elementary, kernel
from sampling_gpmpc_ros.lanes import WIDTH, aligned_zeros, full, load, prefetch, store

ARGUMENTS = 6
"""Inputs and outputs are each padded to this many arrays, so that one compilation serves all."""

_BLOCK = 128
_UNROLLED = (
    2 * WIDTH
)  # a vector loop over a multiple of this many points leaves no scalar remainder
_LARGEST_EXPONENT = 708.0
_INPUT, _OUTPUT, _CONST, _SHARED = ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_PARAMETER
_ADD, _SUB, _MUL, _DIV, _NEG = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG
_SQ, _TWICE, _SQRT, _INV, _WHERE = ca.OP_SQ, ca.OP_TWICE, ca.OP_SQRT, ca.OP_INV, ca.OP_IF_ELSE_ZERO
_SIN, _COS, _TAN, _TANH = ca.OP_SIN, ca.OP_COS, ca.OP_TAN, ca.OP_TANH
_ASIN, _ACOS, _ATAN, _ATAN2 = ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATAN, ca.OP_ATAN2
_EXP, _LOG, _LOG1P, _POW, _CONSTPOW = ca.OP_EXP, ca.OP_LOG, ca.OP_LOG1P, ca.OP_POW, ca.OP_CONSTPOW
_LT, _LE, _EQ, _NOT, _AND, _OR = ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NOT, ca.OP_AND, ca.OP_OR
_MIN, _MAX, _ABS, _SIGN, _HYPOT = ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN, ca.OP_HYPOT
_KNOWN = (
    {_INPUT, _OUTPUT, _CONST, _ADD, _SUB, _MUL, _DIV, _NEG, _SQ, _TWICE, _SQRT, _INV, _WHERE}
    | {_SIN, _COS, _TAN, _TANH, _ASIN, _ACOS, _ATAN, _ATAN2, _EXP, _LOG, _LOG1P, _POW, _CONSTPOW}
    | {_LT, _LE, _EQ, _NOT, _AND, _OR, _MIN, _MAX, _ABS, _SIGN, _HYPOT}
)


class Tape(NamedTuple):
    """Instructions (operation, register, a, b), and the constant of each.

    An input or output moves entry b of argument a. Otherwise a and b are registers.
    """

    instructions: NDArray[np.uint64]
    constants: Array
    registers: int


def record(function: ca.Function, shared: Container[int] = ()) -> Tape | None:
    """The tape of `function`, or None if it uses an operation that `run` lacks.

    The arguments numbered in `shared` are the same for all samples. Entries of the results that
    are structurally zero are never written.
    """
    instructions = np.zeros((function.n_instructions(), 4), dtype=np.uint64)
    constants = np.zeros(len(instructions))
    entries = [function.sparsity_out(index).find() for index in range(function.n_out())]
    # A result never shares a register with its operands: that would stop vectorisation.
    register, spare = list(range(function.sz_w())), function.sz_w()
    for k in range(len(instructions)):
        operation = function.instruction_id(k)
        if operation not in _KNOWN:
            return None
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == _OUTPUT:
            result, nonzero = targets
            instructions[k] = operation, register[sources[0]], result, entries[result][nonzero]
            continue
        if operation == _CONST:
            constants[k], sources = function.instruction_constant(k), [0]
        elif operation != _INPUT:
            sources = [register[source] for source in sources]
        elif sources[0] in shared:
            operation = _SHARED
        register[targets[0]], spare = spare, register[targets[0]]
        instructions[k] = operation, register[targets[0]], sources[0], sources[-1]
    return Tape(instructions, constants, function.sz_w() + 1)


def without_constants(tape: Tape) -> Tape:
    """For later runs into the same arrays: it leaves out the results that are constant."""
    kept, written_by = np.ones(len(tape.constants), dtype=bool), [_CONST] * tape.registers
    for k, (operation, register) in enumerate(tape.instructions[:, :2].tolist()):
        if operation == _OUTPUT:
            kept[k] = written_by[register] != _CONST
        else:
            written_by[register] = operation
    return Tape(tape.instructions[kept], tape.constants[kept], tape.registers)


@kernel
def run(
    instructions: NDArray[np.uint64],
    constants: Array,
    registers: int,
    inputs: tuple[Array, ...],
    outputs: tuple[Array, ...],
    samples: int,
    first: int,
    last: int,
) -> None:
    """Evaluate a `Tape` at the points `first` to `last`. Point i N + n is stage i of sample n.

    The arrays are (size, points), and a shared input is (stages, size).
    """
    work = aligned_zeros(registers, _BLOCK)
    run_in(work, instructions, constants, inputs, outputs, samples, first, last)


@kernel
def run_in(
    work: Array,
    instructions: NDArray[np.uint64],
    constants: Array,
    inputs: tuple[Array, ...],
    outputs: tuple[Array, ...],
    samples: int,
    first: int,
    last: int,
) -> None:
    """`run` with the registers `work`, whose width is a multiple of 16."""
    for start in range(first, last, work.shape[1]):
        count, first_stage = min(work.shape[1], last - start), start // samples
        padded = (count + _UNROLLED - 1) // _UNROLLED * _UNROLLED
        in_one_stage = start + count <= (first_stage + 1) * samples
        whole, lanes = count // WIDTH * WIDTH, range(0, padded, _UNROLLED)
        for k in range(len(constants)):
            operation, r = instructions[k, 0], instructions[k, 1]
            a, b = instructions[k, 2], instructions[k, 3]
            if operation in (_MUL, _SQ):
                for p in lanes:
                    for q in (p, p + WIDTH):
                        store(work, (r, q), load(work, (a, q)) * load(work, (b, q)))
            elif operation in (_ADD, _TWICE, _SUB):
                sign = -1.0 if operation == _SUB else 1.0
                for p in lanes:
                    for q in (p, p + WIDTH):
                        store(work, (r, q), load(work, (a, q)) + sign * load(work, (b, q)))
            elif operation == _CONST or (operation == _SHARED and in_one_stage):
                value = constants[k] if operation == _CONST else inputs[a][first_stage, b]
                for p in lanes:
                    for q in (p, p + WIDTH):
                        store(work, (r, q), full(value))
            elif operation == _INPUT:
                source = inputs[a]
                for p in range(0, whole, WIDTH):
                    prefetch(source, (b, start + p + _BLOCK))
                    store(work, (r, p), load(source, (b, start + p)))
                for p in range(whole, count):
                    work[r, p] = source[b, start + p]
            elif operation == _SHARED:
                source, stage, done = inputs[a], first_stage, 0
                while done < count:
                    value, end = source[stage, b], min((stage + 1) * samples - start, count)
                    for p in range(np.uint64(done), np.uint64(end)):
                        work[r, p] = value
                    stage, done = stage + 1, end
            elif operation == _OUTPUT:
                target = outputs[a]
                for p in range(0, whole, WIDTH):
                    prefetch(target, (b, start + p + _BLOCK))
                    store(target, (b, start + p), load(work, (r, p)))
                for p in range(whole, count):
                    target[b, start + p] = work[r, p]
            elif not _vectorised(operation, work, r, a, b, padded):
                for p in range(count):
                    work[r, p] = _scalar(operation, work[a, p], work[b, p])


@elementary
def _vectorised(operation: int, work: Array, r: int, a: int, b: int, count: int) -> bool:
    """Apply `operation` if it has a vector loop here, and say whether it has."""
    if operation == _DIV:
        for p in range(count):
            work[r, p] = work[a, p] / work[b, p]
    elif operation == _INV:
        for p in range(count):
            work[r, p] = 1.0 / work[a, p]
    elif operation == _NEG:
        for p in range(count):
            work[r, p] = -work[a, p]
    elif operation == _SQRT:
        for p in range(count):
            work[r, p] = np.sqrt(work[a, p])
    elif operation == _ABS:
        for p in range(count):
            work[r, p] = abs(work[a, p])
    elif operation == _WHERE:
        for p in range(count):
            value = work[b, p]
            work[r, p] = value if work[a, p] != 0.0 else 0.0
    elif operation in (_LT, _LE, _EQ):
        less, equal = 1.0 * (operation != _EQ), 1.0 * (operation != _LT)
        for p in range(count):
            work[r, p] = less * (work[a, p] < work[b, p]) + equal * (work[a, p] == work[b, p])
    elif operation == _NOT:
        for p in range(count):
            work[r, p] = work[a, p] == 0.0
    elif operation in (_MIN, _MAX):
        sign = 1.0 if operation == _MIN else -1.0
        for p in range(count):
            x, y = work[a, p], work[b, p]
            work[r, p] = x if (sign * x < sign * y) | (y != y) else y
    elif operation == _TAN:
        for p in range(count):
            cos, sin = cos_sin(work[a, p] * (0.5 / math.pi))
            work[r, p] = sin / cos
    elif operation == _ATAN:
        for p in range(count):
            work[r, p] = arctan(work[a, p])
    elif operation in (_SIN, _COS):
        for p in range(count):
            cos, sin = cos_sin(work[a, p] * (0.5 / math.pi))
            work[r, p] = sin if operation == _SIN else cos
    elif operation == _EXP:
        for p in range(count):
            x = work[a, p]
            value = 0.0 if x < -_LARGEST_EXPONENT else bounded_exp(x)
            work[r, p] = np.inf if x > _LARGEST_EXPONENT else value
    else:
        return False
    return True


@kernel
def _scalar(operation: int, a: float, b: float) -> float:
    if operation == _SIGN:
        return np.sign(a)
    if operation == _AND:
        return 1.0 if a != 0.0 and b != 0.0 else 0.0
    if operation == _OR:
        return 1.0 if a != 0.0 or b != 0.0 else 0.0
    if operation == _TANH:
        return math.tanh(a)
    if operation == _ASIN:
        return math.asin(a)
    if operation == _ACOS:
        return math.acos(a)
    if operation == _ATAN2:
        return math.atan2(a, b)
    if operation == _HYPOT:
        return math.hypot(a, b)
    if operation == _LOG:
        return math.log(a)
    if operation == _LOG1P:
        return math.log1p(a)
    return math.pow(a, b)
