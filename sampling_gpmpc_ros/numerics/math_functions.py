"""Elementary functions and random numbers as branch-free generated code.

C's math library takes one number at a time. These polynomials vectorise, and give the same result
on every backend up to rounding. Each is accurate to a few units in the last place of 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from sampling_gpmpc_ros.numerics.builder import DataType, Operand, Value

_F32, _U32, _U64 = DataType.FLOAT32, DataType.UINT32, DataType.UINT64

_LN_2_HIGH = 355 / 512
"""ln 2 in nine bits, so that its product with any exponent is exact."""
_LN_2_LOW = -2.121944400546905827679e-4
_GOLDEN_RATIO_BITS = 0x9E3779B9
_HASH_MULTIPLIERS = 0x7FEB352D, 0x846CA68B
"""Of Wellons' lowbias32."""
_SEED_MIXERS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
"""The shifts and multipliers of SplitMix64 (Steele et al.)."""


def compute_maximum(value: Value, default: Operand) -> Value:
    """Return the larger operand, or `default` if either is NaN. It is one x86 instruction."""
    return value.builder.select(value > default, value, default)


def compute_minimum(value: Value, default: Operand) -> Value:
    """Return the smaller operand, or `default` if either is NaN."""
    return value.builder.select(value < default, value, default)


def compute_gaussian(squared_distance: Value) -> Value:
    """Return exp(−½ `squared_distance`), or about the smallest normal number if that is larger."""
    limit = _get_exponent_limit(squared_distance)
    return _compute_bounded_exp(-0.5 * compute_minimum(squared_distance, 2 * limit))


def compute_exp(x: Value) -> Value:
    """Return exp(x), with 0 and infinity for results beyond the normal numbers."""
    limit, select = _get_exponent_limit(x), x.builder.select
    return select(x > limit, math.inf, select(x < -limit, 0.0, _compute_bounded_exp(x)))


def compute_cos_sin(turns: Value) -> tuple[Value, Value]:
    """Return the cosine and sine of 2π × `turns`, from the series of half the angle."""
    half_angle = math.pi * (turns - turns.builder.call_math("rint", turns))
    square, orders = half_angle * half_angle, range(_choose_by_precision(turns, 7, 11))
    cos = _evaluate_polynomial([(-1) ** k / math.factorial(2 * k) for k in orders], square)
    sin = _evaluate_polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in orders], square)
    sin *= half_angle
    return 1 - 2 * sin * sin, 2 * sin * cos


def compute_arctan(x: Value) -> Value:
    """Return atan(x), from the series of half the angle of min(|x|, 1 / |x|)."""
    builder = x.builder
    magnitude = builder.call_math("fabs", x)
    is_steep = magnitude > 1
    tangent = builder.select(is_steep, 1 / magnitude, magnitude)
    tangent /= 1 + builder.call_math("sqrt", 1 + tangent * tangent)
    series = [2 * (-1) ** k / (2 * k + 1) for k in range(_choose_by_precision(x, 9, 20))]
    angle = tangent * _evaluate_polynomial(series, tangent * tangent)
    return builder.call_math("copysign", builder.select(is_steep, math.pi / 2 - angle, angle), x)


def compute_erfinv(x: Value) -> Value:
    """Return the inverse of erf, which C lacks: Winitzki's estimate, and three Newton steps."""
    builder, shape = x.builder, 0.147
    magnitude = builder.call_math("fabs", x)
    logarithm = builder.call_math("log1p", -magnitude) + builder.call_math("log1p", magnitude)
    offset = 2 / (math.pi * shape) + logarithm / 2
    root = builder.call_math("sqrt", offset * offset - logarithm / shape) - offset
    root = builder.call_math("sqrt", builder.call_math("fabs", root))
    for _ in range(3):
        # erfc resolves the tail, and erf the centre.
        tail_error = (1 - magnitude) - builder.call_math("erfc", root)
        centre_error = builder.call_math("erf", root) - magnitude
        error = builder.select(magnitude > 0.5, tail_error, centre_error)
        root -= error * math.sqrt(math.pi / 4) * compute_exp(root * root)
    return builder.call_math("copysign", builder.select(magnitude.is_equal(1), math.inf, root), x)


def derive_key(seed: Value) -> tuple[Value, Value]:
    """Return two UINT32 words for a UINT64 `seed`. Consecutive seeds give independent words."""
    for shift, multiplier in _SEED_MIXERS:
        seed = (seed ^ (seed >> shift)) * multiplier
    seed ^= seed >> 31
    return seed.convert_to(_U32), (seed >> 32).convert_to(_U32)


def draw_normal_pair(key: tuple[Value, Value], counter: Value) -> tuple[Value, Value]:
    """Return two independent standard normal FLOAT32s that depend only on `key` and `counter`.

    They come from two 31-bit hashes by the Box-Muller transform, and reach 6.6 deviations.
    """
    increment = counter.convert_to(_U32) * _GOLDEN_RATIO_BITS
    first, second = (_hash_to_uniform(word + increment, other) for word, other in (key, key[::-1]))
    radius = first.builder.call_math("sqrt", -2 * _compute_positive_log(first))
    cos, sin = compute_cos_sin(second)
    return radius * cos, radius * sin


def _hash_to_uniform(word: Value, key: Value) -> Value:
    """Return a FLOAT32 in (0, 1]."""
    word = (word ^ (word >> 16)) * _HASH_MULTIPLIERS[0]
    word = (word ^ (word >> 15) ^ key) * _HASH_MULTIPLIERS[1]
    word = (word ^ (word >> 16)) * _HASH_MULTIPLIERS[0]
    return (((word ^ (word >> 15)) >> 1).convert_to(_F32) + 0.5) * 2.0**-31


def _compute_positive_log(x: Value) -> Value:
    """Return log x for a normal FLOAT32 x = 2ᵉ m, from the series in (m − 1) / (m + 1)."""
    mantissa_bits, one = 23, 0x3F800000
    root_of_half = int(np.float32(math.sqrt(0.5)).view(np.uint32))
    shifted = x.reinterpret_as(_U32) + (one - root_of_half)
    exponent = (shifted >> mantissa_bits).convert_to(_F32) - (one >> mantissa_bits)
    mantissa = ((shifted & (2**mantissa_bits - 1)) + root_of_half).reinterpret_as(_F32)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _evaluate_polynomial([2 / k for k in (1, 3, 5, 7, 9)], ratio * ratio)
    return exponent * math.log(2) + ratio * series


def _compute_bounded_exp(x: Value) -> Value:
    """Return exp(x) = 2ⁿ exp(x − n ln 2), where the result is a normal number."""
    limits = np.finfo(x.data_type.value)
    power = x.builder.call_math("rint", x * math.log2(math.e))
    remainder = x - power * _LN_2_HIGH - power * _LN_2_LOW
    series = [1 / math.factorial(k) for k in range(_choose_by_precision(x, 8, 14))]
    # The addition moves the biased n to the lowest bits, and the shift to the exponent field.
    biased = power + (2.0**limits.nmant + limits.maxexp - 1)
    bits = biased.reinterpret_as(_U32 if x.data_type is _F32 else _U64) << limits.nmant
    return _evaluate_polynomial(series, remainder) * bits.reinterpret_as(x.data_type)


def _evaluate_polynomial(coefficients: Sequence[float], x: Value) -> Value:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _get_exponent_limit(x: Value) -> int:
    return _choose_by_precision(x, 87, 708)


def _choose_by_precision(x: Value, single: int, double: int) -> int:
    return single if x.data_type is _F32 else double
