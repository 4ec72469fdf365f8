"""Kernels as a numba target of their own, which compiles in about half the time of numba's CPU.

docs/architecture.md says what a kernel may use. Other numba code in the process compiles as ever.
"""

from importlib import import_module
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, target_extension, typing
from numba.core.cpu import CPUContext
from numba.core.pythonapi import NativeValue, PythonAPI
from numba.core.registry import CPUDispatcher, CPUTarget

from torchcfr._util.kernels.pipeline import Codegen, Pipeline

NAME = "torchcfr"
# No allocation or reference counting, no wrapper for C, no checks for division by zero.
OPTIONS = {"nopython": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class _TypingContext(typing.Context):
    def __init__(self) -> None:
        super().__init__()
        self._resolved: dict[Any, Any] = {}

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        """An operator is typed once, where numba would try its overloads at every use."""
        if keywords or not isinstance(function, types.Function):
            return super().resolve_function_type(function, arguments, keywords)
        if (call := (function, tuple(arguments))) not in self._resolved:
            signature = super().resolve_function_type(function, arguments, keywords)
            self._resolved[call] = signature, function.get_impl_key(signature)
        signature, implementation = self._resolved[call]
        # All targets note their choice here, so a user's own function may have replaced ours.
        function._impl_keys[signature.args] = implementation
        return signature


class _Context(CPUContext):
    def init(self) -> None:
        super().init()
        self._internal_codegen = Codegen(NAME)

    def load_additional_registries(self) -> None:
        """Importing a module registers its operations. All of numba's would import SciPy too."""
        for name in ("builtins", "iterators", "numbers", "rangeobj", "slicing", "tupleobj"):
            import_module(f"numba.cpython.{name}")
        import_module("numba.np.arrayobj")
        self.install_registry(import_module("numba.cpython.mathimpl").registry)

    def post_lowering(self, module: Any, library: Any) -> None:
        """numba would link its allocator here."""

    def get_arg_packer(self, kinds: Any) -> Any:
        return _WholeArguments([self.get_value_type(kind) for kind in kinds])

    def get_python_api(self, builder: Any) -> Any:
        return _Unboxing(self, builder)


class _WholeArguments:
    """numba would take each array of a tuple apart for a call, and rebuild it in the callee."""

    def __init__(self, kinds: list[Any]) -> None:
        self.argument_types = kinds

    def as_arguments(self, builder: Any, values: Any) -> Any:
        def passed(value: Any, kind: Any) -> Any:
            if value.type == kind:
                return value
            # numba packs `*arguments` as a struct, even where the callee takes an array.
            return cgutils.pack_array(builder, cgutils.unpack_tuple(builder, value))

        return list(map(passed, values, self.argument_types))

    def from_arguments(self, builder: Any, values: Any) -> Any:
        return values

    def assign_names(self, values: Any, names: Any) -> None:
        pass


class _Unboxing(PythonAPI):
    """Reads tuples and arrays from Python unchecked, since the call has checked all their types."""

    def to_native_value(self, kind: Any, boxed: Any) -> Any:
        if isinstance(kind, types.Array):
            return NativeValue(self._array(kind, boxed))
        if isinstance(kind, types.BaseTuple):
            items = [self.tuple_getitem(boxed, place) for place in range(len(kind))]
            values = [own.value for own in map(self.to_native_value, kind, items)]
            return NativeValue(self.context.make_tuple(self.builder, kind, values))
        return super().to_native_value(kind, boxed)

    def _array(self, kind: Any, boxed: Any) -> Any:
        context, builder = self.context, self.builder
        array = context.make_array(kind)(context, builder)
        # NumPy's PyArrayObject begins with Python's header, then data, ndim, shape and strides.
        header = ir.ArrayType(cgutils.int8_t, object.__basicsize__)
        sizes = ir.ArrayType(cgutils.intp_t, kind.ndim).as_pointer()
        layout = ir.LiteralStructType([header, array.data.type, cgutils.int32_t, sizes, sizes])
        fields = builder.bitcast(boxed, layout.as_pointer())
        data, shape, strides = (builder.load(cgutils.gep(builder, fields, 0, k)) for k in (1, 3, 4))
        shape, strides = builder.load(shape), builder.load(strides)
        itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        parts = {"data": data, "shape": shape, "strides": strides, "itemsize": itemsize}
        context.populate_array(array, **parts, meminfo=None, parent=boxed)
        return array._getvalue()


class _Target(target_extension.CPU):
    """It inherits all that numba defines for CPUs."""


target_extension.target_registry[NAME] = _Target
CONTEXT = _Context(_TypingContext(), NAME)


class _Contexts(CPUTarget):
    typing_context, target_context = CONTEXT.typing_context, CONTEXT


class _Function(CPUDispatcher):
    """What numba compiles of its own accord, such as `min`. LLVM inlines it if it is small."""

    targetdescr = _Contexts(NAME)
    options = OPTIONS | {"no_cpython_wrapper": True}

    def __init__(self, function: Any) -> None:
        super().__init__(function, {}, self.options, Pipeline)

    def compile(self, signature: Any) -> Any:
        with target_extension.target_override(NAME):
            return super().compile(signature)


target_extension.dispatcher_registry[_Target] = _Function
target_extension.jit_registry[_Target] = lambda **_: _Function


class Kernel(_Function):
    """What Python calls. It releases the GIL."""

    options = OPTIONS | {"nogil": True}


class Callee(_Function):
    """What only kernels call. It is always inlined."""

    options = _Function.options | {"forceinline": True}

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """One version serves every literal number, which LLVM puts in when it inlines."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)
