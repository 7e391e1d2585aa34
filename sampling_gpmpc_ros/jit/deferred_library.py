"""A Numba code library that is optimised and translated to machine code only if Python calls it.

Numba optimises each function and generates its machine code, and repeats both in every caller,
into which it links the function's IR. Only the outermost caller's machine code ever runs.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary

_ENVIRONMENT_PREFIX = "_ZN08NumbaEnv"


@contextlib.contextmanager
def defer_code_generation(codegen: Any) -> Iterator[None]:
    """Make `codegen` create deferred libraries. The caller holds Numba's compiler lock."""
    previous_class = codegen._library_class
    codegen._library_class = _DeferredLibrary
    try:
        yield
    finally:
        codegen._library_class = previous_class


class _DeferredLibrary(JITCodeLibrary):
    _has_machine_code = False

    def get_pointer_to_function(self, name: str) -> int:
        """Return the address of function `name`, or 0 if this library does not define it."""
        self._ensure_finalized()
        if not self._has_machine_code:
            if all(function.name != name for function in self.get_defined_functions()):
                self._define_environment_pointers()
                return 0
            self._has_machine_code = True
            super()._optimize_final_module()
            super()._finalize_final_module()
        return int(super().get_pointer_to_function(name))

    def _optimize_functions(self, module: Any) -> None:
        """Shrink the IR with a few cheap passes. The full pipeline runs once, after linking."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = llvm.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_instruction_combine_pass()
                passes.add_simplify_cfg_pass()
                passes.add_refprune_pass()
                passes.run(function, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        """Deferred to `get_pointer_to_function`."""

    def _finalize_final_module(self) -> None:
        """Deferred to `get_pointer_to_function`."""
        self._finalized = True

    def _define_environment_pointers(self) -> None:
        """Allocate the globals in which Numba stores each function's constants after compiling it.

        They have common linkage, so the machine code of all callers will share them.
        """
        engine = self._codegen._engine
        definitions = [
            f'@"{variable.name}" = common global ptr null'
            for variable in self._final_module.global_variables
            if variable.name.startswith(_ENVIRONMENT_PREFIX)
            and not engine.is_symbol_defined(variable.name)
        ]
        engine.add_module(llvm.parse_assembly("\n".join(definitions)))
        engine.finalize_object()
