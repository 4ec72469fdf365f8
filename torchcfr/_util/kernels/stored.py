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
ELEMENTS = {"float32": ir.FloatType(), "float64": ir.DoubleType()}
ELEMENTS |= {"int16": ir.IntType(16), "uint16": ir.IntType(16)}
MOST_HALF = float(np.finfo(np.float16).max)
GOLDEN = 0x61C88647  # 2³² over the square of the golden ratio, whose multiples spread evenly


def as_array(tensor: Tensor) -> np.ndarray:
    """Its memory, as `read` and `write` take it."""
    return (tensor.view(VIEWS[tensor.dtype]) if tensor.dtype in VIEWS else tensor).numpy(force=True)


@instruction
def read(array: Any, index: Any, like: Any, count: Any = None) -> Any:
    """`load`, from an array in any precision, of a vector like `like`."""

    def emit(builder: Any, data: Any, index: Any, like: Any, count: Any = None) -> Any:
        kind = ir.VectorType(data.type.pointee, like.type.count)
        return decode(builder, emit_load(builder, data, index, kind, count), name, like.type)

    name = str(array.dtype)
    return like, emit


@instruction
def write(array: Any, index: Any, vector: Vector, count: Any) -> Any:
    """`store`, likewise."""

    def emit(builder: Any, data: Any, index: Any, vector: Any, count: Any) -> None:
        emit_store(builder, data, index, encode(builder, vector, str(array.dtype)), count)

    return types.none, emit


def decode(builder: Any, vector: Any, dtype: str, kind: Any) -> Any:
    """A `vector` from an array of `dtype`, as one of the `kind` that is computed with."""

    def of(element: Any) -> Any:
        return ir.VectorType(element, kind.count)

    if dtype == "int16":
        vector = builder.bitcast(vector, of(ir.HalfType()))
    elif dtype == "uint16":
        bits = builder.shl(builder.zext(vector, of(INT)), of(INT)(16))
        vector = builder.bitcast(bits, of(ir.FloatType()))
    return _cast(builder, vector, kind)


def encode(builder: Any, vector: Any, dtype: str) -> Any:
    """`vector` as an array of `dtype` holds it."""

    def of(element: Any) -> Any:
        return ir.VectorType(element, vector.type.count)

    if dtype == "int16":
        rounded = builder.bitcast(_rounded(builder, vector, 13), vector.type)
        most = vector.type(MOST_HALF)  # which only the average of a very long run meets
        rounded = builder.select(builder.fcmp_ordered(">", rounded, most), most, rounded)
        return builder.bitcast(builder.fptrunc(rounded, of(ir.HalfType())), of(ELEMENTS[dtype]))
    if dtype == "uint16":
        bits = builder.lshr(_rounded(builder, vector, 16), of(INT)(16))
        return builder.trunc(bits, of(ELEMENTS[dtype]))
    return _cast(builder, vector, of(ELEMENTS[dtype]))


def _cast(builder: Any, vector: Any, kind: Any) -> Any:
    narrower = vector.type.element == ir.DoubleType()
    return (builder.fptrunc if narrower else builder.fpext)(vector, kind)


def _rounded(builder: Any, vector: Any, dropped: int) -> Any:
    """The bits of float32 numbers, rounded at random so that the last `dropped` are 0.

    Rounding to the nearest would lose every small step. The chance comes from a hash of the number
    itself, so a run can be repeated and resumed.
    """
    kind = ir.VectorType(INT, vector.type.count)
    bits = builder.bitcast(vector, kind)
    noise = builder.lshr(builder.mul(bits, kind(GOLDEN)), kind(32 - dropped))
    return builder.and_(builder.add(bits, noise), kind(-1 << dropped))
