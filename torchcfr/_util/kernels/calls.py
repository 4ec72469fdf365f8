"""Calling one compiled kernel from another, by its address, so that it is not compiled twice."""

from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@cache
def address_of(kernel: Any) -> int:
    (compiled,) = kernel.overloads.values()
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def invoke(context: Any, address: Any, *parts: Any) -> Any:
    """Run a kernel that returns nothing. In turn, the tuples have exactly the types it takes."""
    kinds = [kind for part in parts for kind in part]

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        tuples = cgutils.unpack_tuple(builder, values[1])
        given = [value for part in tuples for value in cgutils.unpack_tuple(builder, part)]
        pointer = target.call_conv.get_function_type(types.none, kinds).as_pointer()
        kernel = builder.inttoptr(values[0], pointer)
        target.call_conv.call_function(builder, kernel, types.none, kinds, given)
        return target.get_dummy_value()

    return types.none(address, types.StarArgTuple.from_types(parts)), generate
