"""Instructions that read and write a player's state, in full precision or in 16 bits.

numba has no floats of 16 bits. It sees an array of bfloat16 as uint16, and one of float16 as int16.
"""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor

from torchcfr._util.kernels.simd import INT, Vector, emit_load, emit_store, instruction

VIEWS = {torch.bfloat16: torch.uint16, torch.float16: torch.int16}


def as_array(tensor: Tensor) -> np.ndarray:
    """Its memory, as `read` and `write` take it."""
    return tensor.detach().view(VIEWS.get(tensor.dtype, tensor.dtype)).numpy()


@instruction
def read(array: Any, index: Any, count: Any, like: Any) -> Any:
    """array[index : index + count] as a vector like `like`, with zeros to fill it."""

    def emit(builder: Any, data: Any, index: Any, count: Any, like: Any) -> Any:
        def kind(element: Any) -> Any:
            return ir.VectorType(element, like.type.count)

        vector = emit_load(builder, data, index, kind(data.type.pointee), count)
        if array.dtype == types.int16:
            vector = builder.bitcast(vector, kind(ir.HalfType()))
        elif array.dtype == types.uint16:
            bits = builder.shl(builder.zext(vector, kind(INT)), kind(INT)(16))
            vector = builder.bitcast(bits, kind(ir.FloatType()))
        return builder.fpext(vector, like.type)

    return like, emit


@instruction
def write(array: Any, index: Any, count: Any, vector: Vector) -> Any:
    """array[index : index + count] = the start of `vector`, rounded to the nearest."""

    def emit(builder: Any, data: Any, index: Any, count: Any, vector: Any) -> None:
        def kind(element: Any) -> Any:
            return ir.VectorType(element, vector.type.count)

        if array.dtype == types.int16:
            half = builder.fptrunc(vector, kind(ir.HalfType()))
            vector = builder.bitcast(half, kind(data.type.pointee))
        elif array.dtype == types.uint16:
            bits = builder.add(builder.bitcast(vector, kind(INT)), kind(INT)(1 << 15))
            vector = builder.trunc(builder.lshr(bits, kind(INT)(16)), kind(data.type.pointee))
        emit_store(builder, data, index, vector, count)

    return types.none, emit
