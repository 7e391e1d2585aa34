"""The decorators for compiled kernels, and elementary functions for use in them.

The C library's exp and sin take one number at a time. The polynomials here let a loop use the
CPU's vector units. They are accurate to about 1e-15.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from sampling_gpmpc_ros.jit import numba
from sampling_gpmpc_ros.jit.dispatchers import create_dispatcher

F = TypeVar("F", bound=Callable[..., Any])

_LN_2, _LOG2_E = math.log(2), math.log2(math.e)
_EXP = tuple(1 / math.factorial(k) for k in range(13))
_SIN = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1)
)
_ATAN = tuple((-1) ** k / (2 * k + 1) for k in range(11))
_COS = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10, -1, -1))


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL. NaN and infinity stay intact."""
    fastmath = {"contract", "reassoc", "nsz"}
    return cast(F, create_dispatcher(function, nogil=True, error_model="numpy", fastmath=fastmath))


def elementary(function: F) -> F:
    """Compile into each kernel that calls it, with the operations in the order written.

    It counts no references, and so cannot make an array.
    """
    options = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True, "_nrt": False}
    return cast(F, create_dispatcher(function, **options))


@numba.extending.intrinsic
def _power_of_two(_context: Any, _power: Any) -> Any:
    """Of a whole number. Adding 2⁵² moves it to the last bits, and the shift to the exponent."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        real, integer = map(context.get_value_type, (numba.float64, numba.int64))
        bits = builder.bitcast(builder.fadd(arguments[0], real(2.0**52 + 1023)), integer)
        return builder.bitcast(builder.shl(bits, integer(52)), real)

    return numba.float64(numba.float64), generate


@elementary
def bounded_exp(x: float) -> float:
    """exp(x) for |x| ≤ 708, where the result is a normal number."""
    power = np.rint(x * _LOG2_E)
    r = x - power * _LN_2
    c, r2 = _EXP, r * r
    r4 = r2 * r2
    # Estrin's scheme: these three do not wait for each other.
    low = (c[0] + c[1] * r) + (c[2] + c[3] * r) * r2
    middle = (c[4] + c[5] * r) + (c[6] + c[7] * r) * r2
    high = (c[8] + c[9] * r) + (c[10] + c[11] * r) * r2 + c[12] * r4
    return (low + (middle + high * r4) * r4) * _power_of_two(power)  # type: ignore


@elementary
def cos_sin(turns: float) -> tuple[float, float]:
    """The cosine and sine of 2π × `turns`, through those of half the angle."""
    t = turns - np.rint(turns)
    q = t * t
    a, b = _SIN, _COS
    sin = (((a[0] * q + a[1]) * q + a[2]) * q + a[3]) * q + a[4]
    sin = (((((sin * q + a[5]) * q + a[6]) * q + a[7]) * q + a[8]) * q + a[9]) * t
    cos = ((((b[0] * q + b[1]) * q + b[2]) * q + b[3]) * q + b[4]) * q + b[5]
    cos = ((((cos * q + b[6]) * q + b[7]) * q + b[8]) * q + b[9]) * q + b[10]
    return 1.0 - 2.0 * sin * sin, 2.0 * sin * cos


@elementary
def arctan(x: float) -> float:
    """By the series of an eighth of the angle."""
    t = 1e100 if x > 1e100 else -1e100 if x < -1e100 else x
    t /= 1 + math.sqrt(1 + t * t)
    t /= 1 + math.sqrt(1 + t * t)
    t /= 1 + math.sqrt(1 + t * t)
    q, c = t * t, _ATAN
    high = c[5] + q * (c[6] + q * (c[7] + q * (c[8] + q * (c[9] + q * c[10]))))
    return 8 * t * (c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * high)))))
