"""Explicit vectors for numba kernels.

The loops here are short and gather through indices, which defeats the automatic vectoriser. So the
kernels say what they mean, and LLVM lowers it to the vector instructions that the machine has.
Arrays are flat and contiguous, and nothing is bounds-checked. `width` and `lanes` are constants,
or vectors that stand for their own width.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchcfr._util.kernels.target import CONTEXT

INT = ir.IntType(32)


def vector_bytes() -> int:
    """Of a register of the processor that numba compiles for. Wider vectors would spill."""
    features = _target()[1]
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def converts_halves() -> bool:
    """Whether that processor has instructions for float16."""
    triple, features = _target()
    return "+f16c" in features or triple.startswith(("aarch64", "arm64"))


@cache
def _target() -> tuple[str, list[str]]:
    triple, _, features = CONTEXT.codegen().magic_tuple()
    return triple, features.split(",")


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width, self.literal_value = dtype, width, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def instruction(typer: Callable[..., Any]) -> Any:
    """An intrinsic from a function of argument types that returns (result type, emitter).

    The emitter takes the IR builder and the arguments: arrays as pointers, integers as 64 bits.
    """

    def define(context: Any, *kinds: Any) -> Any:
        result, emit = typer(*kinds)

        def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = cgutils.unpack_tuple(builder, values[0])
            emitted = emit(builder, *map(_lower(target, builder), kinds, arguments))
            return target.get_dummy_value() if emitted is None else emitted

        return result(types.StarArgTuple.from_types(kinds)), generate

    define.__name__, define.__module__ = typer.__name__, typer.__module__
    return intrinsic(prefer_literal=True)(define)


def _lower(target: Any, builder: Any) -> Callable[[Any, Any], Any]:
    def lower(kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return target.data_model_manager[kind].get(builder, value, "data")
        if isinstance(kind, types.UniTuple):
            return [lower(kind.dtype, item) for item in cgutils.unpack_tuple(builder, value)]
        if isinstance(kind, types.Integer):
            return target.cast(builder, value, kind, types.int64)
        return value

    return lower


@instruction
def load(array: Any, index: Any, width: Any, count: Any = None) -> Any:
    """array[index : index + width]; with `count`, zeros in place of all but the first `count`."""

    def emit(builder: Any, data: Any, index: Any, _: Any, count: Any = None) -> Any:
        kind = ir.VectorType(data.type.pointee, width.literal_value)
        return emit_load(builder, data, index, kind, count)

    return Vector(array.dtype, width.literal_value), emit


@instruction
def store(array: Any, index: Any, vector: Any, count: Any = None) -> Any:
    """array[index : index + width] = vector; with `count`, only the first `count`."""

    return types.none, emit_store


@instruction
def fill(array: Any, number: Any, width: Any) -> Any:
    """A vector of `array`'s precision with `number`, a float, everywhere."""

    def emit(builder: Any, data: Any, number: Any, _: Any) -> Any:
        if number.type != data.type.pointee:
            narrow = isinstance(number.type, ir.DoubleType)
            number = (builder.fptrunc if narrow else builder.fpext)(number, data.type.pointee)
        return splat(builder, number, width.literal_value)

    return Vector(array.dtype, width.literal_value), emit


@instruction
def width_of(vector: Any) -> Any:
    return types.int64, lambda *_: ir.IntType(64)(vector.width)


@instruction
def spread(array: Any, index: Any, width: Any, lanes: Any) -> Any:
    """array[index : index + lanes] as a whole vector: one lane is repeated."""

    def emit(builder: Any, data: Any, index: Any, *_: Any) -> Any:
        return emit_spread(builder, data, index, width.literal_value, lanes.literal_value)

    return Vector(array.dtype, width.literal_value), emit


@instruction
def gather(array: Any, rows: Any, index: Any, width: Any, lanes: Any) -> Any:
    """One vector from the `lanes` entries of `array` at rows[index], at rows[index + 1], ..."""
    size, piece = width.literal_value, lanes.literal_value

    def emit(builder: Any, data: Any, rows: Any, index: Any, *_: Any) -> Any:
        def row(k: int) -> Any:
            number = builder.load(builder.gep(rows, [builder.add(index, index.type(k))]))
            return builder.zext(number, index.type)

        kind = ir.VectorType(data.type.pointee, size)
        if piece == size:
            return builder.load(_pointer(builder, data, row(0), kind), align=4)
        # Single loads: the gather instructions of most processors are slower.
        vector = kind(None)
        for k in range(size):
            element = builder.load(builder.gep(data, [row(k)]))
            vector = builder.insert_element(vector, element, INT(k))
        return vector

    assert piece in (1, size)
    return Vector(array.dtype, size), emit


@instruction
def item(array: Any, index: Any) -> Any:
    """array[index] of a contiguous array read as flat, with no test for a negative index."""
    whole = isinstance(array.dtype, types.Integer)

    def emit(builder: Any, data: Any, index: Any) -> Any:
        value = builder.load(builder.gep(data, [index]))
        return builder.sext(value, index.type) if whole else value

    return types.int64 if whole else array.dtype, emit


@instruction
def trailing_zeros(number: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64, lambda builder, number: builder.cttz(number, cgutils.false_bit)


@instruction
def prefetch(array: Any, index: Any) -> Any:
    """Start to bring array[index] into the second-level cache. Any index is safe."""

    return types.none, emit_prefetch


def emit_prefetch(builder: Any, data: Any, index: Any) -> None:
    pointer = builder.bitcast(builder.gep(data, [index]), ir.IntType(8).as_pointer())
    call(builder, "prefetch.p0", ir.VoidType(), [pointer, INT(0), INT(2), INT(1)])


def emit_spread(builder: Any, data: Any, index: Any, width: int, lanes: int) -> Any:
    if lanes == 1:
        return splat(builder, builder.load(builder.gep(data, [index])), width)
    kind = ir.VectorType(data.type.pointee, width)
    return builder.load(_pointer(builder, data, index, kind), align=4)


def splat(builder: Any, scalar: Any, width: int) -> Any:
    kind = ir.VectorType(scalar.type, width)
    first = builder.insert_element(kind(None), scalar, INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT, width)(None))


def call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    """Call one of LLVM's intrinsics."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)


def suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def emit_load(builder: Any, data: Any, index: Any, kind: Any, count: Any) -> Any:
    pointer = _pointer(builder, data, index, kind)
    if count is None:
        return builder.load(pointer, align=4)
    arguments = [pointer, INT(4), _first(builder, count, kind.count), kind(None)]
    return call(builder, f"masked.load.{suffix(kind)}.p0", kind, arguments)


def emit_store(builder: Any, data: Any, index: Any, vector: Any, count: Any = None) -> None:
    pointer = _pointer(builder, data, index, vector.type)
    if count is None:
        builder.store(vector, pointer, align=4)
    else:
        arguments = [vector, pointer, INT(4), _first(builder, count, vector.type.count)]
        call(builder, f"masked.store.{suffix(vector.type)}.p0", ir.VoidType(), arguments)


def _pointer(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _first(builder: Any, count: Any, width: int) -> Any:
    positions = ir.VectorType(INT, width)(list(range(width)))
    return builder.icmp_signed("<", positions, splat(builder, builder.trunc(count, INT), width))


def _arithmetic(name: str, *operations: Callable[[Any, Any], Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, Vector) and left == right else None

    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(*values)

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        lower_builtin(operation, Vector, Vector)(emit)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)
