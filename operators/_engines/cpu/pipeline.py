"""Numba's compiler, without its repeated work.

Numba optimises a function three times and emits its machine code, and does both again within each
caller. Here a subroutine stays unoptimised LLVM IR, and a kernel is optimised once, as a whole.
That rests on Numba's internals, so an untested version compiles in its usual way.
"""

import gc
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_IS_TESTED_VERSION = (0, 62) <= numba.version_info.short <= (0, 68)


def _set_linkage(module: Any, old: str, new: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name == old:
            function.linkage = new


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        # LLVM always inlines an internal function that has one caller.
        _set_linkage(self._final_module, "linkonce_odr", "internal")
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _SubroutineLibrary(_KernelLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba needs the module's variables to be emitted, but nothing calls its functions there.
        for_callers = self._final_module.clone()
        for linkage in ("external", "linkonce_odr"):
            _set_linkage(self._final_module, linkage, "available_externally")
        super()._finalize_final_module()
        self._final_module = for_callers


class KernelCompiler(Compiler):  # type: ignore[misc]
    """The `pipeline_class` of a function that Python calls."""

    _library_class = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        if _IS_TESTED_VERSION:
            state = self.state
            state.library = self._library_class(state.targetctx.codegen(), function.__qualname__)
            state.library.enable_object_caching()
        # Compiling makes so many objects that the collector would scan the whole heap many times.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class SubroutineCompiler(KernelCompiler):
    """The `pipeline_class` of a function that only kernels call."""

    _library_class = _SubroutineLibrary
