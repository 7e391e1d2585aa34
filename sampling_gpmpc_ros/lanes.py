"""Eight doubles that a kernel computes with as if they were one number.

The samplers' loops are a few dozen numbers long, too short for the compiler to vectorise well.
`Lanes` are LLVM's own vectors, which become two AVX2 registers, one of AVX-512 or four of NEON.
They support +, − and × among themselves and with floats. Those loaded from an array of single
precision keep that, until they meet doubles.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import elementary, kernel, numba

WIDTH = 8
Lanes = Any

_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_intrinsic, _cgutils = numba.extending.intrinsic, numba.core.cgutils


class _LanesType(numba.types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(
            ir.DoubleType() if self.element.bitwidth == 64 else ir.FloatType(), WIDTH
        )


@numba.extending.register_model(_LanesType)
class _LanesModel(numba.extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES, _SINGLES = _LanesType(numba.float64), _LanesType(numba.float32)


def padded(count: int) -> int:
    """`count`, rounded up to whole `Lanes`."""
    return -(-count // WIDTH) * WIDTH


@kernel
def aligned_zeros(rows: int, columns: int) -> Array:
    """An array that starts on a cache line, so that no `load` of whole lanes spans two."""
    memory = np.zeros(rows * columns + WIDTH)
    start = (WIDTH - np.int64(memory.ctypes.data) // memory.itemsize % WIDTH) % WIDTH
    return memory[start : start + rows * columns].reshape(rows, columns)


def _as(target: Any, context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lanes or a float of this `kind`, as the `target` kind of Lanes."""
    if isinstance(kind, _LanesType):
        convert = builder.fpext if target == _LANES else builder.fptrunc
        return value if kind == target else convert(value, target.vector)
    number, zero = context.cast(builder, value, kind, target.element), ir.IntType(32)(0)
    first = builder.insert_element(target.vector(ir.Undefined), number, zero)
    return builder.shuffle_vector(first, first, ir.VectorType(zero.type, WIDTH)([0] * WIDTH))


def _binary(operation: Any) -> Any:
    """The intrinsic that builds `operation(builder, a, b)` from Lanes or floats."""

    @_intrinsic
    def apply(_context: Any, a: Any, b: Any) -> Any:
        result = _SINGLES if _SINGLES in (a, b) and _LANES not in (a, b) else _LANES

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return operation(builder, *(_as(result, context, builder, *pair) for pair in pairs))

        return result(a, b), generate

    return apply


def _define(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for each in operators:
        numba.extending.overload(each, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if {_LANES, _SINGLES} & {a, b} else None
        )


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_first = _binary(lambda _builder, a, _b: a)


@_binary
def _times_power_of_two(builder: Any, value: Any, shifted: Any) -> Any:
    """`value` × 2ⁿ, where `shifted` is n + _WHOLE and so has n in its last bits."""
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), exponent), value.type)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    pairs = zip(_cgutils.unpack_tuple(builder, arguments[1]), index, strict=True)
    indices = [context.cast(builder, *pair, numba.intp) for pair in pairs]
    pointer = _cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, _LanesType(kind.dtype).vector.as_pointer())


def _holds_lanes(array: Any, index: Any) -> bool:
    return bool(
        array.layout == "C"
        and isinstance(array.dtype, numba.types.Float)
        and array.ndim == len(index)
    )


@_intrinsic
def load(_context: Any, array: Any, index: Any) -> Any:
    """The WIDTH numbers from `array[index]` on, along the last axis. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_LanesType(array.dtype)(array, index), generate) if _holds_lanes(array, index) else None


@_intrinsic
def store(_context: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        value = _as(_LanesType(array.dtype), context, builder, arguments[2], signature.args[2])
        builder.store(value, _address(context, builder, signature, arguments), align=4)

    return (numba.void(array, index, value), generate) if _holds_lanes(array, index) else None


@_intrinsic
def prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the cache. An index out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), _cgutils.voidptr_t
        )
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = _cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # to read, into L2, data

    return (numba.void(array, index), generate) if _holds_lanes(array, index) else None


@_intrinsic
def exceeds(_context: Any, values: Any, limit: Any) -> Any:
    """Whether any lane of `values` is above the number `limit`, or NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = _as(_LANES, context, builder, arguments[1], signature.args[1])
        bits = builder.bitcast(builder.fcmp_unordered(">", arguments[0], wide), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return numba.boolean(_LANES, limit), generate


@_intrinsic
def as_in(_context: Any, array: Any, value: Any) -> Any:
    """`value`, which is Lanes or a float, as Lanes in the precision of `array`."""
    target = _LanesType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as(target, context, builder, arguments[1], signature.args[1])

    return target(array, value), generate


@_intrinsic
def _rounded(_context: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(value.vector, [value.vector])
        name = f"llvm.rint.v{WIDTH}f{value.element.bitwidth}"
        return builder.call(_cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return value(value), generate


@elementary
def full(number: float) -> Lanes:
    """`number` in every lane."""
    return _first(number, number)


@elementary
def clipped(value: Lanes, lower: float, upper: float) -> Lanes:
    """`value` within these bounds. NaN stays."""
    return _smaller(upper, _larger(lower, value))


# Adding this rounds to a whole number, since no bits remain for a fraction.
_WHOLE = 1.5 * 2.0**52
_LN_2 = math.log(2)
_EXP = tuple(1 / math.factorial(k) for k in range(13))


def _series(function: Any) -> tuple[float, ...]:
    """Of `function`(t) on |t| ≤ ½ in powers of t², good to 1e-9."""
    series = np.polynomial.Chebyshev.interpolate(lambda q: function(np.sqrt(q)), 5, (0, 0.25))
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef.tolist())


_SIN, _COS = _series(lambda t: np.pi * np.sinc(t)), _series(lambda t: np.cos(np.pi * t))


@elementary
def gaussian(squared: Lanes) -> Lanes:
    """exp(−squared / 2) to 1e-15. It stays above 1e-65, so that products are not subnormal."""
    x = _larger(-0.5 * squared, -150.0)
    shifted = x * (1 / _LN_2) + _WHOLE
    r = x - (shifted - _WHOLE) * _LN_2
    c, r2 = _EXP, r * r
    r4 = r2 * r2
    # Estrin's scheme: these three do not wait for each other.
    low = (c[0] + c[1] * r) + (c[2] + c[3] * r) * r2
    middle = (c[4] + c[5] * r) + (c[6] + c[7] * r) * r2
    high = (c[8] + c[9] * r) + (c[10] + c[11] * r) * r2 + c[12] * r4
    return _times_power_of_two(low + (middle + high * r4) * r4, shifted)


SMALL = 0.1
_SMALL_EXP = tuple(
    np.polynomial.Polynomial([1 / math.factorial(k) for k in range(13)])
    .convert((-SMALL, SMALL), np.polynomial.Chebyshev)
    .truncate(8)
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@elementary
def small_exp(x: Lanes) -> Lanes:
    """exp(x) to 3e-15, for |x| ≤ SMALL."""
    c, q = _SMALL_EXP, x * x
    return (c[0] + c[1] * x) + (
        (c[2] + c[3] * x) + ((c[4] + c[5] * x) + (c[6] + c[7] * x) * q) * q
    ) * q


@elementary
def cos_sin(turns: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of 2π × `turns` to 1e-8, through those of half the angle."""
    t = turns - _rounded(turns)
    q = t * t
    a, b, q2 = _SIN, _COS, q * q
    sin = ((a[0] + a[1] * q) + ((a[2] + a[3] * q) + (a[4] + a[5] * q) * q2) * q2) * t
    cos = (b[0] + b[1] * q) + ((b[2] + b[3] * q) + (b[4] + b[5] * q) * q2) * q2
    twice = sin + sin
    return 1.0 - twice * sin, twice * cos


@elementary
def combine(weights: Array, row: int, table: Array, start: int, stop: int, at: int) -> Lanes:
    """Σ `weights[row, k]` `table[k, at:]` over k from `start` to `stop`."""
    a = b = c = d = full(0.0)  # four sums, which do not wait for each other
    i, k, end = np.uint64(row), np.uint64(start), np.uint64(stop)  # no check for negative indices
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while k + three < end:
        a += weights[i, k] * load(table, (k, at))
        b += weights[i, k + one] * load(table, (k + one, at))
        c += weights[i, k + two] * load(table, (k + two, at))
        d += weights[i, k + three] * load(table, (k + three, at))
        k += four
    while k < end:
        a += weights[i, k] * load(table, (k, at))
        k += one
    return (a + b) + (c + d)


@kernel
def lower_product(matrix: Array, table: Array, result: Array, at: int) -> None:
    """`result[:M, at:]` = `matrix` (M, M), which is lower triangular, times `table[:, at:]`."""
    size = len(matrix)
    for m in range(0, size, 4):
        _four_rows(matrix, m, table, 0, min(m + 4, size), result, at)


@kernel
def transposed_product(matrix: Array, table: Array, result: Array, at: int) -> None:
    """`lower_product` with the transpose of `matrix`."""
    size, transposed = len(matrix), matrix.T
    for m in range(0, size, 4):
        _four_rows(transposed, m, table, m, size, result, at)


@elementary
def _four_rows(
    matrix: Array, first: int, table: Array, start: int, stop: int, result: Array, at: int
) -> None:
    """`combine` for four rows, which share each load. The last row stands for any beyond it."""
    last = len(matrix) - 1
    i, j = np.uint64(first), np.uint64(min(first + 1, last))
    k, n = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
    a = b = c = d = full(0.0)
    for column in range(np.uint64(start), np.uint64(stop)):
        entry = load(table, (column, at))
        a += matrix[i, column] * entry
        b += matrix[j, column] * entry
        c += matrix[k, column] * entry
        d += matrix[n, column] * entry
    store(result, (i, at), a)
    store(result, (j, at), b)
    store(result, (k, at), c)
    store(result, (n, at), d)
