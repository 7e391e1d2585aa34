"""The interface against which a per-sample program is written once, for every backend.

A Python function describes the program by applying operators to `Value`s. Each operation appends
a statement to the source of a `Builder`. A group of samples runs in lock step: the lanes of a SIMD
vector on the CPU, or the threads of a warp on the GPU.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from enum import Enum
from typing import NamedTuple, Union

import casadi as ca

VECTOR_LENGTH = 4
"""The number of consecutive entries that `Builder.load_vector` reads."""

KERNEL_NAME = "run_samples"

Operand = Union["Value", float]


class DataType(Enum):
    """The value is NumPy's name. An INDEX is equal in all samples; the others are per sample."""

    FLOAT32 = "float32"
    FLOAT64 = "float64"
    UINT32 = "uint32"
    UINT64 = "uint64"
    BOOL = "bool"
    INDEX = "int32"

    @property
    def is_float(self) -> bool:
        """Whether it is FLOAT32 or FLOAT64."""
        return self in (DataType.FLOAT32, DataType.FLOAT64)


class Buffer(NamedTuple):
    """A pointer argument of the kernel, shared by all samples."""

    name: str
    data_type: DataType
    writable: bool = False


def _define_operator(symbol: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    def apply(self: "Value", other: Operand) -> "Value":
        operand = self.builder.wrap_operand(other, self.data_type)
        return self.builder.apply_operator(symbol, *((self, operand)[:: -1 if reflected else 1]))

    return apply


class Value:
    """The immutable result of a statement. A Python number takes the type of the other operand."""

    def __init__(self, builder: "Builder", data_type: DataType, name: str) -> None:
        self.builder = builder
        self.data_type = data_type
        self.name = name

    __add__ = __radd__ = _define_operator("+")
    __mul__ = __rmul__ = _define_operator("*")
    __sub__ = _define_operator("-")
    __rsub__ = _define_operator("-", reflected=True)
    __truediv__ = _define_operator("/")
    __rtruediv__ = _define_operator("/", reflected=True)
    __mod__ = _define_operator("%")
    __and__ = _define_operator("&")
    __or__ = _define_operator("|")
    __xor__ = _define_operator("^")
    __lshift__ = _define_operator("<<")
    __rshift__ = _define_operator(">>")
    __lt__ = _define_operator("<")
    __le__ = _define_operator("<=")
    __gt__ = _define_operator(">")
    __ge__ = _define_operator(">=")
    is_equal = _define_operator("==")
    is_unequal = _define_operator("!=")

    def __neg__(self) -> "Value":
        return self * -1

    def __invert__(self) -> "Value":
        return self ^ True

    def __bool__(self) -> bool:
        raise TypeError("a Value is known only at run time; use Builder.select or Builder.when")

    def convert_to(self, data_type: DataType) -> "Value":
        """Return the same number in `data_type`. A UINT32 that becomes a float is below 2³¹."""
        return self if data_type is self.data_type else self.builder.convert(self, data_type)

    def reinterpret_as(self, data_type: DataType) -> "Value":
        """Return the same bits in `data_type`, which has the same width."""
        return self.builder.reinterpret(self, data_type)


COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Builder(ABC):
    """Collects the source of a kernel that runs the samples `start` to `stop`.

    The kernel's arguments are the `buffers`, the scratch memory, `start` and `stop`.

    Attributes:
        real: the floating-point type of the computation and of the scratch memory.
        callees: the CasADi functions that `call_casadi` has received, in order.
    """

    def __init__(self, real: DataType, buffers: Sequence[Buffer]) -> None:
        self.real = real
        self.buffers = buffers
        self.callees: list[ca.Function] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()

    def wrap_operand(self, operand: Operand, data_type: DataType) -> Value:
        """Return `operand` as a `Value` of `data_type`."""
        if not isinstance(operand, Value):
            return self.make_constant(operand, data_type)
        if operand.data_type is not data_type:
            raise TypeError(f"expected a {data_type.value} operand, got {operand.data_type.value}")
        return operand

    def select(self, condition: Value, if_true: Operand, if_false: Operand) -> Value:
        """Return `if_true` or `if_false` for each sample. Two numbers give a `real`."""
        types = [each.data_type for each in (if_true, if_false) if isinstance(each, Value)]
        operands = (self.wrap_operand(each, [*types, self.real][0]) for each in (if_true, if_false))
        return self._select(condition, *operands)

    def repeat(self, count: Value, body: Callable[[Value], object]) -> None:
        """Run `body(index)` for each index below `count`, for its side effects."""

        def run_body(index: Value) -> list[Value]:
            body(index)
            return []

        self.fold(count, [], run_body)

    @abstractmethod
    def get_source(self) -> str:
        """Return the source of the finished kernel, named KERNEL_NAME."""

    @abstractmethod
    def for_each_sample(self) -> AbstractContextManager[tuple[Value, Value]]:
        """Enclose the program. Yields the UINT32 sample index, and whether it is below `stop`."""

    @abstractmethod
    def fold(
        self, count: Value, initial: Sequence[Value], body: Callable[..., Sequence[Value]]
    ) -> list[Value]:
        """Replace the `initial` values by `body(index, *values)`, for each index below `count`."""

    @abstractmethod
    def when(self, condition: Value) -> AbstractContextManager[None]:
        """Enclose statements that run if an INDEX is nonzero, or a BOOL holds for any of a group.

        All samples of the group then run them. Values defined inside are not visible outside.
        """

    @abstractmethod
    def make_constant(self, number: float, data_type: DataType) -> Value:
        """Return a literal."""

    @abstractmethod
    def apply_operator(self, symbol: str, left: Value, right: Value) -> Value:
        """Apply the C operator `symbol` to two values of one type. `*` and `+` may be fused."""

    @abstractmethod
    def convert(self, value: Value, data_type: DataType) -> Value:
        """See `Value.convert_to`."""

    @abstractmethod
    def reinterpret(self, value: Value, data_type: DataType) -> Value:
        """See `Value.reinterpret_as`."""

    @abstractmethod
    def call_math(self, name: str, *arguments: Value) -> Value:
        """Call the function `name` of C's math library, in the precision of its `arguments`."""

    @abstractmethod
    def call_casadi(self, function: ca.Function, arguments: Sequence[Value]) -> list[Value]:
        """Call a `function` from one dense vector to another, in double precision."""

    @abstractmethod
    def load(self, buffer: Buffer, index: Value) -> Value:
        """Return `buffer[index]`, for a shared INDEX or a per-sample UINT32."""

    def load_vector(self, buffer: Buffer, index: Value) -> list[Value]:
        """Return VECTOR_LENGTH entries from the INDEX `index` on, which is a multiple of that."""
        return [self.load(buffer, index + offset) for offset in range(VECTOR_LENGTH)]

    @abstractmethod
    def load_scratch(self, slot: Value) -> Value:
        """Return the sample's own `real` at the INDEX `slot`."""

    @abstractmethod
    def store_scratch(self, slot: Value, value: Value) -> None:
        """Write the sample's own `real` at the INDEX `slot`."""

    @abstractmethod
    def store(self, buffer: Buffer, index: Value, value: Value) -> None:
        """Write `buffer[index]`. `value` is equal within the group; of several groups any wins."""

    @abstractmethod
    def store_per_sample(self, buffer: Buffer, offset: Value, value: Value) -> None:
        """Write `buffer[offset + sample index]`, also for the group's indices from `stop` on."""

    @abstractmethod
    def reduce_maximum(self, value: Value) -> Value:
        """Return the largest of a UINT64 over the group."""

    @abstractmethod
    def update_maximum(self, buffer: Buffer, index: Value, value: Value) -> None:
        """Raise the unsigned `buffer[index]` to `value`, which is equal within the group."""

    @abstractmethod
    def append(self, buffer: Buffer, capacity: Value, value: Value, condition: Value) -> None:
        """Where `condition` holds, count in `buffer[0]` and list the UINT32 `value` after it.

        `buffer` has `capacity` + 2 entries. The last one receives the values that do not fit.
        """

    @abstractmethod
    def _select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        """`select` for two values of one type."""

    def _make_names(self, prefix: str, count: int = 1) -> Iterator[str]:
        return (f"{prefix}{next(self._numbers)}" for _ in range(count))
