"""The CUDA C++ backend. One thread runs one sample at a time, and a warp is a group."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import casadi as ca

from sampling_gpmpc_ros.numerics.builder import (
    COMPARISONS,
    KERNEL_NAME,
    VECTOR_LENGTH,
    Buffer,
    Builder,
    DataType,
    Value,
)

BLOCK_SIZE = 128
"""Threads per block."""

_TYPE_NAMES = {
    DataType.FLOAT32: "float",
    DataType.FLOAT64: "double",
    DataType.UINT32: "unsigned",
    DataType.UINT64: "unsigned long long",
    DataType.BOOL: "bool",
    DataType.INDEX: "int",
}
_PREAMBLE = f"""
template <class T> struct alignas(16) Vector {{ T entries[{VECTOR_LENGTH}]; }};

template <class To, class From> __device__ inline To reinterpret(From value) {{
  To result;
  memcpy(&result, &value, sizeof result);
  return result;
}}

__device__ inline unsigned long long reduce_maximum(unsigned long long value) {{
  for (int distance = warpSize / 2; distance > 0; distance /= 2) {{
    const unsigned long long other = __shfl_xor_sync(~0u, value, distance);
    value = other > value ? other : value;
  }}
  return value;
}}

#ifndef INFINITY
#define INFINITY reinterpret<float>(0x7f800000u)
#define NAN reinterpret<float>(0x7fc00000u)
#endif
"""


class CudaBuilder(Builder):
    """Each block has `scratch_size` × BLOCK_SIZE reals of scratch memory, interleaved by thread."""

    def get_source(self) -> str:
        """See `Builder.get_source`. A last argument is `scratch_size`."""
        real = _TYPE_NAMES[self.real]
        arguments = "".join(
            f"{_TYPE_NAMES[each.data_type]}* {each.name}, "
            if each.writable
            else f"const {_TYPE_NAMES[each.data_type]}* __restrict__ {each.name}, "
            for each in self.buffers
        )
        return "\n".join(
            [
                _PREAMBLE,
                self._generate_callees(),
                f'extern "C" __global__ void __launch_bounds__({BLOCK_SIZE}) {KERNEL_NAME}(',
                f"{arguments}{real}* __restrict__ scratch,",
                "int start, int stop, int scratch_size) {",
                f"scratch += (size_t)blockIdx.x * scratch_size * {BLOCK_SIZE} + threadIdx.x;",
                *self._lines,
                "}\n",
            ]
        )

    @contextlib.contextmanager
    def for_each_sample(self) -> Iterator[tuple[Value, Value]]:
        """See `Builder.for_each_sample`."""
        first, stride = "start + blockIdx.x * blockDim.x", "gridDim.x * blockDim.x"
        self._lines.append(f"for (int base = {first}; base < stop; base += {stride}) {{")
        index = self._define(DataType.UINT32, "base + threadIdx.x")
        yield index, self._define(DataType.BOOL, f"{index.name} < (unsigned)stop")
        self._lines.append("}")

    def fold(
        self, count: Value, initial: Sequence[Value], body: Callable[..., Sequence[Value]]
    ) -> list[Value]:
        """See `Builder.fold`."""
        variables = [self._define(each.data_type, each.name) for each in initial]
        (index,) = self._make_names("i")
        self._lines.append(f"for (int {index} = 0; {index} < {count.name}; ++{index}) {{")
        copies = [self._define(each.data_type, each.name) for each in variables]
        results = body(Value(self, DataType.INDEX, index), *copies)
        for variable, result in zip(variables, results, strict=True):
            self._lines.append(f"{variable.name} = {result.name};")
        self._lines.append("}")
        return variables

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """See `Builder.when`."""
        is_shared = condition.data_type is DataType.INDEX
        test = condition.name if is_shared else f"__any_sync(~0u, {condition.name})"
        self._lines.append(f"if ({test}) {{")
        yield
        self._lines.append("}")

    def make_constant(self, number: float, data_type: DataType) -> Value:
        """See `Builder.make_constant`."""
        if not data_type.is_float:
            literal = f"{int(number)}{'ull' * (data_type is DataType.UINT64)}"
        elif math.isfinite(number):
            literal = repr(float(number))
        else:
            literal = "NAN" if math.isnan(number) else f"{'-' * (number < 0)}INFINITY"
        return Value(self, data_type, f"(({_TYPE_NAMES[data_type]}){literal})")

    def apply_operator(self, symbol: str, left: Value, right: Value) -> Value:
        """See `Builder.apply_operator`."""
        data_type = DataType.BOOL if symbol in COMPARISONS else left.data_type
        return self._define(data_type, f"{left.name} {symbol} {right.name}")

    def convert(self, value: Value, data_type: DataType) -> Value:
        """See `Builder.convert`."""
        return self._define(data_type, f"({_TYPE_NAMES[data_type]}){value.name}")

    def reinterpret(self, value: Value, data_type: DataType) -> Value:
        """See `Builder.reinterpret`."""
        return self._define(data_type, f"reinterpret<{_TYPE_NAMES[data_type]}>({value.name})")

    def call_math(self, name: str, *arguments: Value) -> Value:
        """See `Builder.call_math`."""
        data_type = arguments[0].data_type
        name += "f" * (data_type is DataType.FLOAT32)
        return self._define(data_type, f"{name}({', '.join(each.name for each in arguments)})")

    def call_casadi(self, function: ca.Function, arguments: Sequence[Value]) -> list[Value]:
        """See `Builder.call_casadi`."""
        self.callees.append(function)
        (name,) = self._make_names("call")
        self._lines += [
            f"const double {name}_input[] = {{{', '.join(each.name for each in arguments)}}};",
            f"double {name}_output[{function.nnz_out(0)}], {name}_work[{function.sz_w() + 1}];",
            f"int {name}_indices[{function.sz_iw() + 1}];",
            f"const double* {name}_arguments[{function.sz_arg()}] = {{{name}_input}};",
            f"double* {name}_results[{function.sz_res()}] = {{{name}_output}};",
            f"{function.name()}({name}_arguments, {name}_results, {name}_indices, {name}_work, 0);",
        ]
        return [self._define(self.real, f"{name}_output[{k}]") for k in range(function.nnz_out(0))]

    def load(self, buffer: Buffer, index: Value) -> Value:
        """See `Builder.load`."""
        return self._define(buffer.data_type, f"{buffer.name}[{index.name}]")

    def load_vector(self, buffer: Buffer, index: Value) -> list[Value]:
        """See `Builder.load_vector`. It is one instruction in single precision."""
        (name,) = self._make_names("vector")
        vector = f"const Vector<{_TYPE_NAMES[buffer.data_type]}>"
        self._lines.append(f"{vector} {name} = *({vector}*)({buffer.name} + {index.name});")
        return [Value(self, buffer.data_type, f"{name}.entries[{k}]") for k in range(VECTOR_LENGTH)]

    def load_scratch(self, slot: Value) -> Value:
        """See `Builder.load_scratch`."""
        return self._define(self.real, f"scratch[{slot.name} * {BLOCK_SIZE}]")

    def store_scratch(self, slot: Value, value: Value) -> None:
        """See `Builder.store_scratch`."""
        self._lines.append(f"scratch[{slot.name} * {BLOCK_SIZE}] = {value.name};")

    def store(self, buffer: Buffer, index: Value, value: Value) -> None:
        """See `Builder.store`."""
        self._lines.append(f"{buffer.name}[{index.name}] = {value.name};")

    def store_per_sample(self, buffer: Buffer, offset: Value, value: Value) -> None:
        """See `Builder.store_per_sample`."""
        self._lines.append(f"{buffer.name}[{offset.name} + base + threadIdx.x] = {value.name};")

    def reduce_maximum(self, value: Value) -> Value:
        """See `Builder.reduce_maximum`."""
        return self._define(DataType.UINT64, f"reduce_maximum({value.name})")

    def update_maximum(self, buffer: Buffer, index: Value, value: Value) -> None:
        """See `Builder.update_maximum`."""
        update = f"atomicMax({buffer.name} + {index.name}, {value.name});"
        self._lines.append(f"if (threadIdx.x % warpSize == 0) {update}")

    def append(self, buffer: Buffer, capacity: Value, value: Value, condition: Value) -> None:
        """See `Builder.append`."""
        position = f"min(atomicAdd({buffer.name}, 1u), (unsigned){capacity.name})"
        self._lines.append(f"if ({condition.name}) {buffer.name}[1 + {position}] = {value.name};")

    def _select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        expression = f"{condition.name} ? {if_true.name} : {if_false.name}"
        return self._define(if_true.data_type, expression)

    def _define(self, data_type: DataType, expression: str) -> Value:
        (name,) = self._make_names("v")
        self._lines.append(f"{_TYPE_NAMES[data_type]} {name} = {expression};")
        return Value(self, data_type, name)

    def _generate_callees(self) -> str:
        """Return CasADi's C code of the callees. A Python `Callback` has none, and raises.

        It becomes device code because CuPy compiles with --device-as-default-execution-space.
        """
        if not self.callees:
            return ""
        options = {"include_math": False, "with_export": False, "casadi_int": "int"}
        generator = ca.CodeGenerator("callees", options)
        for function in self.callees:
            generator.add(function)
        return str(generator.dump())
