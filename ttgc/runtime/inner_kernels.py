"""Leave the optimising of an inner kernel, and its machine code, to the kernel that Python calls.

Numba optimises and assembles every function together with a copy of all that it calls. So a kernel that lies five calls
deep would be built five times, and only the last is ever run.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# How the names of the variables begin that Numba looks for: those that it sets after it has loaded a function, and
# addresses in this process, such as that of a large global array, which keep a function out of the cache.
_SOUGHT = "_ZN08NumbaEnv", "numba.dynamic.globals"


class _UnbuiltLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Callers link its code as it was lowered. What it builds for itself has no functions."""

    def _optimize_final_module(self) -> None:
        code: Any = self._final_module  # type: ignore[has-type]
        for function in code.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"  # several callees may bring a copy
        self._shared_module = code
        variables = [str(each) for each in code.global_variables if each.name.startswith(_SOUGHT)]
        empty = str(self._codegen._create_empty_module(self.name))
        self._final_module = binding.parse_assembly("\n".join([empty, *variables]))


class InnerCompiler(Compiler):  # type: ignore[misc]
    """A `pipeline_class` for functions that only other compiled functions call."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _UnbuiltLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)
