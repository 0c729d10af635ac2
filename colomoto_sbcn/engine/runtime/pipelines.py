"""Spare Numba the work that kernels do not need, which is half of the time that it takes.

Numba optimises each function twice and turns it into machine code, also one that is only ever
inlined. It has no option against that, so this overrides three of its private methods. In a
release that lacks them, they are never called, and compiling just takes the usual time.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary

from .indexing import KernelCompiler


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Holds a helper that is optimised only within the kernels that take it in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for shared, own in zip(self._shared_module.functions, self._final_module.functions):  # noqa: B905
            if not own.is_declaration:
                if shared.linkage == binding.Linkage.external:
                    shared.linkage = binding.Linkage.linkonce_odr
                own.linkage = binding.Linkage.available_externally  # it gets no machine code
        super()._finalize_final_module()


class HelperCompiler(KernelCompiler):
    """Compiles a helper, which Python never calls."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), "helper")
