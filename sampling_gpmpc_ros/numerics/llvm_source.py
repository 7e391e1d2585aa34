"""The CPU backend: LLVM IR in which every per-sample value is a SIMD vector of one group.

The IR is already in SSA form and vectorised, so it needs LLVM's code generator but no optimiser.
"""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence

import casadi as ca
import numpy as np

from sampling_gpmpc_ros.numerics.builder import (
    COMPARISONS,
    KERNEL_NAME,
    Buffer,
    Builder,
    DataType,
    Value,
)

GROUP_BYTES = 64
"""The size of a vector of reals: one cache line, and two AVX2 registers that hide FMA latency."""

_TYPE_NAMES = {
    DataType.FLOAT32: "float",
    DataType.FLOAT64: "double",
    DataType.UINT32: "i32",
    DataType.UINT64: "i64",
    DataType.BOOL: "i1",
    DataType.INDEX: "i32",
}
_FLOAT_INSTRUCTIONS = {
    "+": "fadd contract",
    "-": "fsub contract",
    "*": "fmul contract",
    "/": "fdiv",
    "<": "fcmp olt",
    "<=": "fcmp ole",
    ">": "fcmp ogt",
    ">=": "fcmp oge",
    "==": "fcmp oeq",
    "!=": "fcmp une",
}
_INTEGER_INSTRUCTIONS = {
    "+": "add",
    "-": "sub",
    "*": "mul",
    "%": "urem",
    "<<": "shl",
    ">>": "lshr",
    "<": "icmp ult",
    "<=": "icmp ule",
    ">": "icmp ugt",
    ">=": "icmp uge",
    "==": "icmp eq",
    "!=": "icmp ne",
    "&": "and",
    "|": "or",
    "^": "xor",
}
_INTRINSICS = {
    **{name: name for name in ("sqrt", "fabs", "rint", "floor", "ceil", "copysign")},
    "fmin": "minnum",
    "fmax": "maxnum",
}
"""The math functions that have vector instructions. The others are called for each lane."""


class LlvmBuilder(Builder):
    """One thread owns the scratch memory and the writable buffers, so nothing is atomic.

    A last argument of the kernel is a callback `void (int callee, double* inputs, double*
    outputs)`, whose arrays hold the vectors of all lanes one after another.

    Attributes:
        lane_count: the samples in a group.
    """

    def __init__(self, real: DataType, buffers: Sequence[Buffer]) -> None:
        super().__init__(real, buffers)
        self.lane_count = GROUP_BYTES // np.dtype(real.value).itemsize
        self._declarations: dict[str, None] = {}
        self._allocations: list[str] = []
        self._block = "entry"

    def get_source(self) -> str:
        """See `Builder.get_source`."""
        arguments = "".join(f"{_TYPE_NAMES[b.data_type]}* %{b.name}, " for b in self.buffers)
        arguments += f"{self._format_type(self.real)}* noalias %scratch, i32 %start, i32 %stop"
        header = f"define void @{KERNEL_NAME}({arguments}, void (i32, double*, double*)* %callback)"
        body = ["entry:", *self._allocations, *self._lines, "ret void"]
        return "\n".join([*self._declarations, header + " {", *body, "}\n"])

    @contextlib.contextmanager
    def for_each_sample(self) -> Iterator[tuple[Value, Value]]:
        """See `Builder.for_each_sample`."""
        stop = Value(self, DataType.INDEX, "%stop")
        with self._loop("%start", stop, self.lane_count, []) as (base, _):
            self._base = base
            lanes = ", ".join(f"i32 {lane}" for lane in range(self.lane_count))
            index = base.convert_to(DataType.UINT32) + Value(self, DataType.UINT32, f"<{lanes}>")
            yield index, index < stop.convert_to(DataType.UINT32)

    def fold(
        self, count: Value, initial: Sequence[Value], body: Callable[..., Sequence[Value]]
    ) -> list[Value]:
        """See `Builder.fold`."""
        with self._loop("0", count, 1, initial) as (index, carried):
            variables = list(carried)
            carried[:] = body(index, *variables)
        return variables

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """See `Builder.when`."""
        bits = self._format(condition)
        if condition.data_type is DataType.BOOL:
            mask = f"i{self.lane_count}"
            bits = f"{mask} {self._emit(f'bitcast {bits} to {mask}')}"
        taken, end = self._make_names("block", 2)
        self._lines.append(
            f"br i1 {self._emit(f'icmp ne {bits}, 0')}, label %{taken}, label %{end}"
        )
        self._start_block(taken)
        yield
        self._lines.append(f"br label %{end}")
        self._start_block(end)

    def make_constant(self, number: float, data_type: DataType) -> Value:
        """See `Builder.make_constant`."""
        if data_type.is_float:
            with np.errstate(over="ignore"):
                rounded = float(np.dtype(data_type.value).type(number))
            literal = "0x" + struct.pack(">d", rounded).hex()
        else:
            literal = str(int(number))
        if data_type is not DataType.INDEX:
            literal = f"<{', '.join([f'{_TYPE_NAMES[data_type]} {literal}'] * self.lane_count)}>"
        return Value(self, data_type, literal)

    def apply_operator(self, symbol: str, left: Value, right: Value) -> Value:
        """See `Builder.apply_operator`."""
        instructions = _FLOAT_INSTRUCTIONS if left.data_type.is_float else _INTEGER_INSTRUCTIONS
        instruction = instructions[symbol]
        if left.data_type is DataType.INDEX and symbol in "+-*":
            instruction += " nsw"  # lets constant offsets fold into addresses
        data_type = DataType.BOOL if symbol in COMPARISONS else left.data_type
        return self._define(data_type, f"{instruction} {self._format(left)}, {right.name}")

    def convert(self, value: Value, data_type: DataType) -> Value:
        """See `Builder.convert`."""
        if value.data_type is DataType.INDEX:
            return self._broadcast(DataType.UINT32, value.name).convert_to(data_type)
        widens = np.dtype(data_type.value).itemsize > np.dtype(value.data_type.value).itemsize
        if value.data_type.is_float:
            instruction = "fpext" if widens else "fptrunc"
        else:
            instruction = "sitofp" if data_type.is_float else "zext" if widens else "trunc"
        return self._cast(instruction, value, data_type)

    def reinterpret(self, value: Value, data_type: DataType) -> Value:
        """See `Builder.reinterpret`."""
        return self._cast("bitcast", value, data_type)

    def call_math(self, name: str, *arguments: Value) -> Value:
        """See `Builder.call_math`."""
        data_type = arguments[0].data_type
        is_single = data_type is DataType.FLOAT32
        if name in _INTRINSICS:
            symbol = f"llvm.{_INTRINSICS[name]}.v{self.lane_count}f{32 if is_single else 64}"
            names = [each.name for each in arguments]
            return Value(self, data_type, self._call(symbol, self._format_type(data_type), names))
        lanes = zip(*map(self._split_lanes, arguments), strict=True)
        symbol, scalar = name + "f" * is_single, _TYPE_NAMES[data_type]
        return self._join_lanes(data_type, [self._call(symbol, scalar, each) for each in lanes])

    def call_casadi(self, function: ca.Function, arguments: Sequence[Value]) -> list[Value]:
        """See `Builder.call_casadi`."""
        sizes = len(arguments), function.nnz_out(0)
        inputs, outputs = (self._allocate_doubles(size * self.lane_count) for size in sizes)
        for k, argument in enumerate(arguments):
            for lane, name in enumerate(self._split_lanes(argument.convert_to(DataType.FLOAT64))):
                self._store_scalar(inputs, str(lane * sizes[0] + k), name)
        pointers = f"double* %{inputs.name}, double* %{outputs.name}"
        self._lines.append(f"call void %callback(i32 {len(self.callees)}, {pointers})")
        self.callees.append(function)
        results = []
        for k in range(sizes[1]):
            indices = range(k, sizes[1] * self.lane_count, sizes[1])
            lanes = [self._load_scalar(outputs, str(index)) for index in indices]
            results.append(self._join_lanes(DataType.FLOAT64, lanes).convert_to(self.real))
        return results

    def load(self, buffer: Buffer, index: Value) -> Value:
        """See `Builder.load`."""
        if index.data_type is not DataType.INDEX:
            lanes = [self._load_scalar(buffer, each) for each in self._split_lanes(index)]
            return self._join_lanes(buffer.data_type, lanes)
        scalar = self._load_scalar(buffer, index.name)
        if buffer.data_type is DataType.INDEX:
            return Value(self, DataType.INDEX, scalar)
        return self._broadcast(buffer.data_type, scalar)

    def load_scratch(self, slot: Value) -> Value:
        """See `Builder.load_scratch`."""
        vector = self._format_type(self.real)
        address = self._compute_address(vector, "scratch", slot.name)
        return self._define(self.real, f"load {vector}, {address}, align {GROUP_BYTES}")

    def store_scratch(self, slot: Value, value: Value) -> None:
        """See `Builder.store_scratch`."""
        address = self._compute_address(self._format_type(self.real), "scratch", slot.name)
        self._lines.append(f"store {self._format(value)}, {address}, align {GROUP_BYTES}")

    def store(self, buffer: Buffer, index: Value, value: Value) -> None:
        """See `Builder.store`."""
        self._store_scalar(buffer, index.name, self._split_lanes(value)[0])

    def store_per_sample(self, buffer: Buffer, offset: Value, value: Value) -> None:
        """See `Builder.store_per_sample`."""
        scalar, vector = _TYPE_NAMES[buffer.data_type], self._format_type(buffer.data_type)
        address = self._compute_address(scalar, buffer.name, (offset + self._base).name)
        address = self._emit(f"bitcast {address} to {vector}*")
        self._lines.append(f"store {self._format(value)}, {vector}* {address}, align 4")

    def reduce_maximum(self, value: Value) -> Value:
        """See `Builder.reduce_maximum`."""
        symbol = f"@llvm.vector.reduce.umax.v{self.lane_count}i64"
        self._declarations[f"declare i64 {symbol}({self._format_type(DataType.UINT64)})"] = None
        maximum = self._emit(f"call i64 {symbol}({self._format(value)})")
        return self._broadcast(DataType.UINT64, maximum)

    def update_maximum(self, buffer: Buffer, index: Value, value: Value) -> None:
        """See `Builder.update_maximum`."""
        scalar = _TYPE_NAMES[buffer.data_type]
        operands = [self._load_scalar(buffer, index.name), self._split_lanes(value)[0]]
        self._store_scalar(buffer, index.name, self._call(f"llvm.umax.{scalar}", scalar, operands))

    def append(self, buffer: Buffer, capacity: Value, value: Value, condition: Value) -> None:
        """See `Builder.append`. Every lane writes, and only those that count keep their entry."""
        count = self._load_scalar(buffer, "0")
        increments = self._split_lanes(condition.convert_to(DataType.UINT32))
        for entry, increment in zip(self._split_lanes(value), increments, strict=True):
            position = self._call("llvm.umin.i32", "i32", [count, capacity.name])
            self._store_scalar(buffer, self._emit(f"add i32 {position}, 1"), entry)
            count = self._emit(f"add i32 {count}, {increment}")
        self._store_scalar(buffer, "0", count)

    def _select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        operands = ", ".join(map(self._format, (condition, if_true, if_false)))
        return self._define(if_true.data_type, f"select {operands}")

    @contextlib.contextmanager
    def _loop(
        self, start: str, stop: Value, step: int, initial: Sequence[Value]
    ) -> Iterator[tuple[Value, list[Value]]]:
        """Yield the index and the loop variables, which the caller replaces by their updates."""
        before, (header, body, end) = self._block, self._make_names("block", 3)
        initial = [Value(self, DataType.INDEX, start), *initial]
        names = self._make_names("%v", len(initial))
        variables = [Value(self, e.data_type, n) for e, n in zip(initial, names, strict=True)]
        self._lines.append(f"br label %{header}")
        self._start_block(header)
        phi_position = len(self._lines)
        is_inside = self._emit(f"icmp slt {self._format(variables[0])}, {stop.name}")
        self._lines.append(f"br i1 {is_inside}, label %{body}, label %{end}")
        self._start_block(body)
        carried = variables[1:]
        yield variables[0], carried
        updates = [variables[0] + step, *carried]
        self._lines[phi_position:phi_position] = [
            f"{variable.name} = phi {self._format_type(variable.data_type)} "
            f"[{first.name}, %{before}], [{update.name}, %{self._block}]"
            for variable, first, update in zip(variables, initial, updates, strict=True)
        ]
        self._lines.append(f"br label %{header}")
        self._start_block(end)

    def _start_block(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self._block = label

    def _format_type(self, data_type: DataType) -> str:
        scalar = _TYPE_NAMES[data_type]
        return scalar if data_type is DataType.INDEX else f"<{self.lane_count} x {scalar}>"

    def _format(self, value: Value) -> str:
        return f"{self._format_type(value.data_type)} {value.name}"

    def _emit(self, instruction: str) -> str:
        (name,) = self._make_names("%v")
        self._lines.append(f"{name} = {instruction}")
        return name

    def _define(self, data_type: DataType, instruction: str) -> Value:
        return Value(self, data_type, self._emit(instruction))

    def _cast(self, instruction: str, value: Value, data_type: DataType) -> Value:
        target = self._format_type(data_type)
        return self._define(data_type, f"{instruction} {self._format(value)} to {target}")

    def _call(self, symbol: str, type_name: str, arguments: Sequence[str]) -> str:
        """Call a function whose arguments and result all have the LLVM type `type_name`."""
        signature = ", ".join([type_name] * len(arguments))
        self._declarations[f"declare {type_name} @{symbol}({signature})"] = None
        operands = ", ".join(f"{type_name} {name}" for name in arguments)
        return self._emit(f"call {type_name} @{symbol}({operands})")

    def _split_lanes(self, value: Value) -> list[str]:
        vector = self._format(value)
        return [self._emit(f"extractelement {vector}, i32 {k}") for k in range(self.lane_count)]

    def _join_lanes(self, data_type: DataType, scalars: Sequence[str]) -> Value:
        vector = Value(self, data_type, "undef")
        for lane, scalar in enumerate(scalars):
            operands = f"{self._format(vector)}, {_TYPE_NAMES[data_type]} {scalar}, i32 {lane}"
            vector = self._define(data_type, f"insertelement {operands}")
        return vector

    def _broadcast(self, data_type: DataType, scalar: str) -> Value:
        first = self._format(self._join_lanes(data_type, [scalar]))
        mask = f"<{self.lane_count} x i32> zeroinitializer"
        return self._define(data_type, f"shufflevector {first}, {first}, {mask}")

    def _allocate_doubles(self, count: int) -> Buffer:
        (name,) = self._make_names("array")
        self._allocations.append(f"%{name} = alloca double, i32 {count}")
        return Buffer(name, DataType.FLOAT64, writable=True)

    def _compute_address(self, type_name: str, pointer: str, index: str) -> str:
        operands = f"{type_name}, {type_name}* %{pointer}, i32 {index}"
        return f"{type_name}* {self._emit(f'getelementptr inbounds {operands}')}"

    def _load_scalar(self, buffer: Buffer, index: str) -> str:
        scalar = _TYPE_NAMES[buffer.data_type]
        return self._emit(f"load {scalar}, {self._compute_address(scalar, buffer.name, index)}")

    def _store_scalar(self, buffer: Buffer, index: str, value: str) -> None:
        scalar = _TYPE_NAMES[buffer.data_type]
        address = self._compute_address(scalar, buffer.name, index)
        self._lines.append(f"store {scalar} {value}, {address}")
