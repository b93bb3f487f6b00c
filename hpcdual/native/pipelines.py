"""Numba's compiler, without the work that our functions do not need.

It optimises each function three times and makes machine code of it, even of a helper that is only ever
pasted into others. Two of those rounds serve to remove reference counts, which our code does not have.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _OptimisedOnce(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Pasted(_OptimisedOnce):
    def _optimize_final_module(self) -> None:
        """Callers get the code as it is. LLVM emits nothing for a function that is available externally."""
        self._shared_module = self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                if function.linkage == Linkage.external:
                    self._shared_module.get_function(function.name).linkage = Linkage.linkonce_odr
                function.linkage = Linkage.available_externally


class Entry(Compiler):
    """For functions that Python calls."""

    library_class: type = _OptimisedOnce

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class Helper(Entry):
    """For functions that only compiled code calls."""

    library_class = _Pasted
