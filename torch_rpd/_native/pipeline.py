"""numba's compiler without the work that these kernels do not need. It only saves time, and may fail on a new numba."""

import copy
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# For closures, `with` blocks, array expressions, literal unrolling and annotated listings.
_UNUSED_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables", "NopythonRewrites"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "DumpParforDiagnostics"),
}


class _Library(JITCodeLibrary):
    """It stops at LLVM's IR. numba would optimise and emit each function, and again inside each of its callers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class LeanCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state, managers = self.state, super().define_pipelines()
        if state.library is None:
            codegen = copy.copy(state.targetctx.codegen())
            codegen.set_env = lambda *_: None  # it writes into the emitted code
            state.library = _Library(codegen, state.func_id.func_qualname)
        for manager in managers:
            manager.passes = [entry for entry in manager.passes if entry[0].__name__ not in _UNUSED_PASSES]
            manager.finalize()
        return managers
