"""numba's compiler without the work that these kernels do not need.

It only leaves out passes and overrides methods by name, so a numba that renames them merely compiles more slowly.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# For closures, `with` blocks, array expressions, literal unrolling and annotated listings.
_UNUSED_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables", "NopythonRewrites"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "DumpParforDiagnostics"),
}


class _Library(JITCodeLibrary):
    """numba optimises each function, and then the module twice, for the sake of reference counts. Once is enough."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        found = self._codegen._module_pass_manager()
        passes, *builder = found if isinstance(found, tuple) else [found]  # numba 0.61 has no builder
        passes.run(self._final_module, *builder)


class LeanCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state, managers = self.state, super().define_pipelines()
        if state.library is None:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        for manager in managers:
            manager.passes = [entry for entry in manager.passes if entry[0].__name__ not in _UNUSED_PASSES]
            manager.finalize()
        return managers
