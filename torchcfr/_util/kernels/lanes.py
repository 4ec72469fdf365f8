"""Vectors at the end of an array, and questions about all lanes of one."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchcfr._util.kernels.simd import instruction, load, store

WIDTH = 8  # given its value by `compile_kernel`


def read(array: np.ndarray, at: int, count: int) -> Any:
    """A vector with zeros after the first `count`. Masks are slow on many processors."""
    return load(array, at, WIDTH) if count >= WIDTH else load(array, at, WIDTH, count)


def write(array: np.ndarray, at: int, vector: Any, count: int) -> None:
    if count >= WIDTH:
        store(array, at, vector)
    else:
        store(array, at, vector, count)


@instruction
def nonzero(vector: Any) -> Any:
    """An integer with a bit for each lane that is not 0."""

    def emit(builder: Any, vector: Any) -> Any:
        lanes = builder.fcmp_unordered("!=", vector, vector.type(None))
        return builder.zext(builder.bitcast(lanes, ir.IntType(vector.type.count)), ir.IntType(64))

    return types.int64, emit


@instruction
def lowest(bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def emit(builder: Any, bits: Any) -> Any:
        return builder.cttz(bits, ir.IntType(1)(1))

    return types.int64, emit


@instruction
def only(bits: Any, vector: Any) -> Any:
    """The lanes whose bit is set, and 0 in the others."""

    def emit(builder: Any, bits: Any, vector: Any) -> Any:
        width = vector.type.count
        kind = ir.VectorType(ir.IntType(1), width)
        chosen = builder.bitcast(builder.trunc(bits, ir.IntType(width)), kind)
        return builder.select(chosen, vector, vector.type(None))

    return vector, emit
