"""From a kernel's bytecode to machine code, with only the passes that a kernel needs.

numba optimises every function three times and makes machine code of it, even of one that is only
ever inlined. Here a kernel's callees stay LLVM's IR, and are optimised once, as part of the kernel.
"""

from typing import Any

from llvmlite import binding
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.ir_utils import build_definitions, rename_labels
from numba.core.lowering import Lower


class Pipeline(CompilerBase):
    def define_pipelines(self) -> list[PassManager]:
        if not self.state.flags.no_cpython_wrapper:  # a kernel, and not one of its callees
            self.state.library = KernelLibrary(self.state.targetctx.codegen(), "kernel")
        passes = PassManager("kernel")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.RewriteSemanticConstants,
            untyped_passes.DeadBranchPrune,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.AnnotateTypes,
            _LoweringPass,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(step)
        passes.finalize()
        return [passes]


class _Lower(Lower):
    def _find_singly_assigned_variable(self) -> None:
        """These need no place on the stack. numba spares only those that stay in one block."""
        assignments = build_definitions(self.func_ir.blocks)
        self._singly_assigned_vars = {name for name, own in assignments.items() if len(own) == 1}
        self._blk_local_varmap: dict[str, Any] = {}


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):
    _name, lowering_class = "torchcfr_lowering", _Lower

    def run_pass(self, state: Any) -> bool:
        state.func_ir.blocks = rename_labels(state.func_ir.blocks)  # assignments before their uses
        return super().run_pass(state)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only what makes a function small before each of its callers copies it."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_aggressive_dce_pass()
        passes.run(module, self._codegen._pass_builder())


class _CalleeLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True


class KernelLibrary(_Library):
    """The machine code of a kernel or a routine, which is optimised once."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def finalize(self) -> None:
        """Link each callee once, however many call it."""
        libraries = self._linking_libraries
        for library in libraries:
            libraries += [own for own in library._linking_libraries if own not in libraries]
        super().finalize()

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


class Codegen(JITCPUCodegen):
    _library_class = _CalleeLibrary

    def set_env(self, name: str, environment: Any) -> None:
        if self._engine.is_symbol_defined(name):  # a callee has no machine code to set it in
            super().set_env(name, environment)
