"""numba's compiler, without the work that a kernel does not need.

numba optimises every function three times and makes machine code of it, even of one that is only
ever inlined. Here a kernel's callees stay LLVM's IR, and are optimised once, as part of the kernel.
"""

from copy import copy
from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

# No allocation or reference counting, no wrapper for C, no checks for division by zero.
OPTIONS = {"nopython": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class Kernel(CPUDispatcher):
    """What Python calls. It releases the GIL."""

    def __init__(self, function: Any) -> None:
        super().__init__(function, {}, OPTIONS | {"nogil": True}, _KernelCompiler)


class Callee(CPUDispatcher):
    """What only kernels call."""

    def __init__(self, function: Any) -> None:
        options = OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
        super().__init__(function, {}, options, _CalleeCompiler)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """One version serves every literal number, which LLVM puts in when it inlines."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _CalleeCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, *rest: Any) -> None:
        super().__init__(_remembering(typing), _without_machine_code(target), *rest)


class _KernelCompiler(_CalleeCompiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = KernelLibrary(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


@cache
def _without_machine_code(target: Any) -> Any:
    """A copy of numba's context, so that other code in the process compiles as ever."""
    codegen = copy(target.codegen())
    codegen._library_class, codegen.set_env = _CalleeLibrary, lambda *_: None
    return target.subtarget(
        _internal_codegen=codegen, typing_context=_remembering(target.typing_context)
    )


@cache
def _remembering(typing: Any) -> Any:
    """A copy of numba's context that types an operator once, where it would try every overload."""
    once = cache(lambda function, arguments: typing.resolve_function_type(function, arguments, {}))

    def resolve(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function):
            return typing.resolve_function_type(function, arguments, keywords)
        return once(function, tuple(arguments))

    remembering = copy(typing)
    remembering.resolve_function_type = resolve
    return remembering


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

    def finalize(self) -> None:
        """Link each callee once, however many call it."""
        libraries = self._linking_libraries
        for library in libraries:
            if isinstance(library, _CalleeLibrary):
                libraries += [own for own in library._linking_libraries if own not in libraries]
        super().finalize()

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)
