"""The instructions that the hold'em kernels need besides those of `simd`."""

from typing import Any

from llvmlite import ir
from numba import types

from torchcfr._util.kernels.simd import INT, instruction


@instruction
def rows_to_lanes(table: Any, rows: Any, lanes: Any, column: Any, stride: Any, width: Any) -> Any:
    """lanes[(column + i) × stride + j] = table[rows[j] + column + i], for i, j < `width`."""

    def emit(builder: Any, *arguments: Any) -> None:
        sources, targets = _square(builder, arguments, width.literal_value)
        for target, vector in zip(targets, _transposed(builder, sources), strict=True):
            builder.store(vector, target, align=4)

    return types.none, emit


@instruction
def add_to_rows(table: Any, rows: Any, lanes: Any, column: Any, stride: Any, width: Any) -> Any:
    """table[rows[j] + column + i] += lanes[(column + i) × stride + j], for i, j < `width`."""

    def emit(builder: Any, *arguments: Any) -> None:
        targets, sources = _square(builder, arguments, width.literal_value)
        for target, vector in zip(targets, _transposed(builder, sources), strict=True):
            builder.store(builder.fadd(builder.load(target, align=4), vector), target, align=4)

    return types.none, emit


def _square(builder: Any, arguments: Any, width: int) -> tuple[list[Any], list[Any]]:
    """Pointers to the vectors of one square, in the table and in the lanes."""
    table, rows, lanes, column, stride, _ = arguments
    kind, steps = ir.VectorType(table.type.pointee, width), list(map(column.type, range(width)))

    def vector(data: Any, index: Any) -> Any:
        return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())

    return (
        [vector(table, builder.add(builder.load(builder.gep(rows, [k])), column)) for k in steps],
        [vector(lanes, builder.mul(builder.add(column, k), stride)) for k in steps],
    )


def _transposed(builder: Any, pointers: list[Any]) -> list[Any]:
    """Interleaving the two halves of a list of n vectors log₂ n times transposes it."""
    vectors = [builder.load(pointer, align=4) for pointer in pointers]
    width, half = len(vectors), len(vectors) // 2
    masks = [
        ir.VectorType(INT, width)([first + k // 2 + k % 2 * width for k in range(width)])
        for first in (0, half)
    ]
    for _ in range(width.bit_length() - 1):
        pairs = zip(vectors[:half], vectors[half:], strict=True)
        vectors = [builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
    return vectors
