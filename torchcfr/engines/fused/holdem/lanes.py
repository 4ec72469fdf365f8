"""Instructions that transpose a square of numbers between some rows of a table and vector lanes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchcfr._util.kernels.simd import INT, instruction

PIECE_BYTES = 16  # a shuffle within such pieces of a vector is cheap on every processor


@instruction
def rows_to_lanes(
    table: Any, rows: Any, column: Any, lanes: Any, start: Any, stride: Any, width: Any
) -> Any:
    """lanes[start + i × stride + j] = table[rows[j] + column + i], for i, j < `width`."""

    def emit(builder: Any, *arguments: Any) -> None:
        sources, targets = _square(builder, arguments, width.literal_value)
        for target, vector in zip(targets, _transposed(builder, sources), strict=True):
            builder.store(vector, builder.bitcast(target, vector.type.as_pointer()), align=4)

    return types.none, emit


@instruction
def add_to_rows(
    table: Any, rows: Any, column: Any, lanes: Any, start: Any, stride: Any, width: Any
) -> Any:
    """table[rows[j] + column + i] += lanes[start + i × stride + j], for i, j < `width`."""

    def emit(builder: Any, *arguments: Any) -> None:
        targets, sources = _square(builder, arguments, width.literal_value)
        for target, vector in zip(targets, _transposed(builder, sources), strict=True):
            pointer = builder.bitcast(target, vector.type.as_pointer())
            builder.store(builder.fadd(builder.load(pointer, align=4), vector), pointer, align=4)

    return types.none, emit


def _square(builder: Any, arguments: Any, width: int) -> tuple[list[Any], list[Any]]:
    """Pointers to the vectors of one square, in the table and in the lanes."""
    table, rows, column, lanes, start, stride, _ = arguments
    table, lanes = builder.gep(table, [column]), builder.gep(lanes, [start])
    steps = list(map(column.type, range(width)))
    return (
        [builder.gep(table, [builder.load(builder.gep(rows, [k]))]) for k in steps],
        [builder.gep(lanes, [builder.mul(k, stride)]) for k in steps],
    )


def _transposed(builder: Any, pointers: list[Any]) -> list[Any]:
    """First the small squares within the pieces of the vectors, and then the pieces themselves."""
    element, width = pointers[0].type.pointee, len(pointers)
    kind = ir.VectorType(element, width).as_pointer()
    vectors = [builder.load(builder.bitcast(pointer, kind), align=4) for pointer in pointers]
    size = PIECE_BYTES // (8 if element == ir.DoubleType() else 4)
    lanes = np.arange(2 * width).reshape(2, -1, size)  # of two vectors, by piece

    def unzipped(vectors: list[Any], masks: list[np.ndarray]) -> list[Any]:
        """Parting the even items from the odd ones log₂ n times transposes n vectors of n."""
        constants = [ir.VectorType(INT, width)(mask.ravel().tolist()) for mask in masks]
        for _ in range(len(vectors).bit_length() - 1):
            pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
            vectors = [builder.shuffle_vector(*pair, mask) for mask in constants for pair in pairs]
        return vectors

    numbers = [lanes[..., odd::2].swapaxes(0, 1) for odd in (0, 1)]
    pieces = [lanes.reshape(-1, size)[odd::2] for odd in (0, 1)]
    for first in range(0, width, size):
        vectors[first : first + size] = unzipped(vectors[first : first + size], numbers)
    for first in range(size):
        vectors[first::size] = unzipped(vectors[first::size], pieces)
    return vectors
