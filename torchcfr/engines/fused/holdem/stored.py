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
MOST_HALF = float(np.finfo(np.float16).max)
GOLDEN = 0x61C88647  # 2³² over the square of the golden ratio, whose multiples spread evenly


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
    """array[index : index + count] = the start of `vector`."""

    def emit(builder: Any, data: Any, index: Any, count: Any, vector: Any) -> None:
        def kind(element: Any) -> Any:
            return ir.VectorType(element, vector.type.count)

        if array.dtype == types.int16:
            rounded = builder.bitcast(_rounded(builder, vector, 13), vector.type)
            most = vector.type(MOST_HALF)  # which only the average of a very long run meets
            rounded = builder.select(builder.fcmp_ordered(">", rounded, most), most, rounded)
            half = builder.fptrunc(rounded, kind(ir.HalfType()))
            vector = builder.bitcast(half, kind(data.type.pointee))
        elif array.dtype == types.uint16:
            bits = builder.lshr(_rounded(builder, vector, 16), kind(INT)(16))
            vector = builder.trunc(bits, kind(data.type.pointee))
        emit_store(builder, data, index, vector, count)

    return types.none, emit


@instruction
def single(vector: Vector) -> Any:
    """The nearest float32 numbers, in the vector's own precision."""

    def emit(builder: Any, vector: Any) -> Any:
        narrow = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), vector.type.count))
        return builder.fpext(narrow, vector.type)

    return vector, emit


def _rounded(builder: Any, vector: Any, dropped: int) -> Any:
    """The bits of float32 numbers, rounded at random so that the last `dropped` are 0.

    Rounding to the nearest would lose every small step. The chance comes from a hash of the number
    itself, so a run can be repeated and resumed.
    """
    kind = ir.VectorType(INT, vector.type.count)
    bits = builder.bitcast(vector, kind)
    noise = builder.lshr(builder.mul(bits, kind(GOLDEN)), kind(32 - dropped))
    return builder.and_(builder.add(bits, noise), kind(-1 << dropped))
