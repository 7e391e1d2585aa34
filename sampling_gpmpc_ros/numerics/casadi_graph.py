"""Translates the instructions of a CasADi SX function into generated code."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import casadi as ca

from sampling_gpmpc_ros.numerics.builder import Builder, Value
from sampling_gpmpc_ros.numerics.math_functions import (
    compute_arctan,
    compute_cos_sin,
    compute_erfinv,
    compute_exp,
)

_MATH_LIBRARY_NAMES = (
    *("sqrt", "fabs", "floor", "ceil", "fmin", "fmax", "fmod", "remainder", "copysign", "hypot"),
    *("log", "log1p", "expm1", "pow", "erf", "asin", "acos", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)


def _call_math(name: str, *arguments: Value) -> Value:
    return arguments[0].builder.call_math(name, *arguments)


def _compute_tan(x: Value) -> Value:
    cos, sin = compute_cos_sin(x * (1 / math.tau))
    return sin / cos


def _compute_sign(x: Value) -> Value:
    return x.builder.select(x > 0, 1.0, x.builder.select(x < 0, -1.0, x))


def _as_number(condition: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *arguments: arguments[0].builder.select(condition(*arguments), 1.0, 0.0)


_OPERATIONS: dict[int, Callable[..., Value]] = {
    **{
        getattr(ca, f"OP_{name.upper()}"): partial(_call_math, name) for name in _MATH_LIBRARY_NAMES
    },
    **dict.fromkeys((ca.OP_ASSIGN, ca.OP_LIFT, ca.OP_PRINTME), lambda x, *_: x),
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_TWICE: lambda x: x + x,
    ca.OP_INV: lambda x: 1 / x,
    ca.OP_CONSTPOW: partial(_call_math, "pow"),
    ca.OP_EXP: compute_exp,
    ca.OP_COS: lambda x: compute_cos_sin(x * (1 / math.tau))[0],
    ca.OP_SIN: lambda x: compute_cos_sin(x * (1 / math.tau))[1],
    ca.OP_TAN: _compute_tan,
    ca.OP_ATAN: compute_arctan,
    ca.OP_ERFINV: compute_erfinv,
    ca.OP_SIGN: _compute_sign,
    ca.OP_LT: _as_number(operator.lt),
    ca.OP_LE: _as_number(operator.le),
    ca.OP_EQ: _as_number(Value.is_equal),
    ca.OP_NE: _as_number(Value.is_unequal),
    ca.OP_NOT: _as_number(lambda x: x.is_equal(0)),
    ca.OP_AND: _as_number(lambda x, y: x.is_unequal(0) & y.is_unequal(0)),
    ca.OP_OR: _as_number(lambda x, y: x.is_unequal(0) | y.is_unequal(0)),
    ca.OP_IF_ELSE_ZERO: lambda condition, x: x.builder.select(condition.is_unequal(0), x, 0.0),
}


def emit_function(
    builder: Builder, function: ca.Function, load_input: Callable[[int, int], Value]
) -> list[list[Value]]:
    """Append the statements of the SX `function`, and return the nonzeros of each of its outputs.

    `load_input(argument, nonzero)` is called where that input is first used.
    """
    registers: dict[int, Value] = {}
    outputs: list[dict[int, Value]] = [{} for _ in range(function.n_out())]
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_OUTPUT:
            outputs[targets[0]][targets[1]] = registers[sources[0]]
            continue
        if operation == ca.OP_INPUT:
            results = [load_input(*sources)]
        elif operation == ca.OP_CONST:
            results = [builder.make_constant(function.instruction_constant(index), builder.real)]
        elif operation == ca.OP_CALL:
            callee = function.instructions_sx()[index].which_function()
            results = _emit_call(builder, callee, [registers[source] for source in sources])
        else:
            results = [_OPERATIONS[operation](*(registers[source] for source in sources))]
        registers.update(zip(targets, results, strict=True))
    return [[output[nonzero] for nonzero in range(len(output))] for output in outputs]


def _emit_call(builder: Builder, callee: ca.Function, arguments: Sequence[Value]) -> list[Value]:
    """Inline an SX `callee`. Any other, such as an interpolant, is evaluated by CasADi's code."""
    offsets = [0, *accumulate(callee.nnz_in(k) for k in range(callee.n_in()))]
    if callee.is_a("SXFunction"):
        outputs = emit_function(builder, callee, lambda k, nonzero: arguments[offsets[k] + nonzero])
        return [value for output in outputs for value in output]
    vector = ca.MX.sym("input", offsets[-1])
    parts = ca.vertsplit(vector, offsets)
    results = callee.call([ca.MX(callee.sparsity_in(k), part) for k, part in enumerate(parts)])
    result = ca.vertcat(*(ca.vec(each.nz[:]) for each in results))
    wrapper = ca.Function(f"callee{len(builder.callees)}", [vector], [result])
    return builder.call_casadi(wrapper, arguments)
