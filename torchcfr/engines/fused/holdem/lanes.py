"""Instructions that transpose a square of numbers between some rows of a table and vector lanes."""

from typing import Any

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
    """The loads put each piece in its place. That leaves small squares to transpose in the pieces.

    Interleaving the two halves of a list of n vectors log₂ n times transposes it.
    """
    element, width = pointers[0].type.pointee, len(pointers)
    size = PIECE_BYTES // (8 if element == ir.DoubleType() else 4)
    half, piece, result = size // 2, ir.VectorType(element, size).as_pointer(), []
    masks = [
        [k - k % size + first + k % size // 2 + k % 2 * width for k in range(width)]
        for first in (0, half)
    ]

    def shuffled(pair: Any, mask: list[int]) -> Any:
        return builder.shuffle_vector(*pair, ir.VectorType(INT, len(mask))(mask))

    def joined(sources: list[Any], column: int) -> Any:
        if (middle := len(sources) // 2) == 0:
            pointer = builder.gep(sources[0], [INT(column)])
            return builder.load(builder.bitcast(pointer, piece), align=4)
        halves = joined(sources[:middle], column), joined(sources[middle:], column)
        return shuffled(halves, list(range(len(sources) * size)))

    for column in range(0, width, size):
        vectors = [joined(pointers[first::size], column) for first in range(size)]
        for _ in range(size.bit_length() - 1):
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [shuffled(pair, mask) for pair in pairs for mask in masks]
        result += vectors
    return result
