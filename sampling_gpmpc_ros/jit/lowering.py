"""Lowering to LLVM IR that omits reference counting where it has no effect.

Numba increments and decrements a reference count for each variable that holds an array, and for
each array in a tuple. Most of these variables hold an argument or a view of one, which the caller
keeps alive. The operations on them are a large part of the IR, and LLVM cannot remove them all.
"""

import functools
from typing import Any

from numba.core import compiler_machinery, ir, lowering, typed_passes, types
from numba.core.datamodel import default_manager
from numba.core.runtime.context import NRTContext


def find_borrowed_variables(function_ir: Any, variable_types: Any) -> set[str]:
    """Return the names of the variables whose every value is an argument or a view of one."""
    assignments = [
        assignment
        for block in function_ir.blocks.values()
        for assignment in block.find_insts(ir.Assign)
        if not isinstance(assignment.value, ir.Arg)
    ]
    sources = [
        (assignment.target.name, _get_view_source(assignment.value, variable_types))
        for assignment in assignments
    ]
    borrowed = set(variable_types)
    while owned := {name for name, source in sources if source not in borrowed} & borrowed:
        borrowed -= owned
    return borrowed


def _get_view_source(value: Any, variable_types: Any) -> str | None:
    """Return the variable that `value` aliases or is a view of, or None if it may allocate."""
    if isinstance(value, ir.Var):
        return str(value.name)
    operations = ("getattr", "getitem", "static_getitem", "exhaust_iter")
    if not (isinstance(value, ir.Expr) and value.op in operations):
        return None
    source = str(value.value.name)
    if isinstance(variable_types[source], types.BaseTuple):
        return source
    if isinstance(variable_types[source], types.Array) and value.op.endswith("getitem"):
        index = value.index if value.op == "getitem" else value.index_var
        if index is not None and _is_basic_index(variable_types[index.name]):
            return source
    return None


def _is_basic_index(index_type: Any) -> bool:
    if isinstance(index_type, types.BaseTuple):
        return all(map(_is_basic_index, index_type))
    return isinstance(index_type, types.Integer | types.SliceType)


@functools.cache
def _is_reference_counted(value_type: Any) -> bool:
    return bool(default_manager[value_type].contains_nrt_meminfo())


class _ReferenceCounter(NRTContext):
    """Emits no reference counting through `suspended_builder`."""

    suspended_builder: Any = None

    def get_meminfos(self, builder: Any, value_type: Any, value: Any) -> Any:
        if builder is self.suspended_builder or not _is_reference_counted(value_type):
            return []
        if isinstance(value_type, types.Array):  # the base class extracts every field
            model = default_manager[value_type]
            return [(value_type, model.get(builder, value, "meminfo"))]
        return super().get_meminfos(builder, value_type, value)


class _BorrowingLower(lowering.Lower):
    def init(self) -> None:
        super().init()
        self._borrowed = find_borrowed_variables(self.func_ir, self.fndesc.typemap)
        self.context.nrt = _ReferenceCounter(self.context, self.context.enable_nrt)

    def lower_inst(self, instruction: Any) -> None:
        # A deletion would also store zeros into the variable, which matters only for an owner.
        if isinstance(instruction, ir.Del) and not self._owns_reference(instruction.value):
            return
        is_borrowed = (
            isinstance(instruction, ir.Assign) and instruction.target.name in self._borrowed
        )
        self.context.nrt.suspended_builder = self.builder if is_borrowed else None
        super().lower_inst(instruction)
        self.context.nrt.suspended_builder = None

    def _owns_reference(self, name: str) -> bool:
        return name not in self._borrowed and _is_reference_counted(self.typeof(name))


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class BorrowingLowering(typed_passes.NativeLowering):
    """The compiler pass that replaces `NativeLowering`."""

    _name = "gpmpc_borrowing_lowering"
    lowering_class = _BorrowingLower
