"""A program as a routine for the CPU, which the kernels of every traversal call.

A routine goes through some *spans*: rows of a traversal's table, each with neighbouring infosets of
one action count. The lanes of a vector are infosets, or members of a batch. Routines are compiled
apart from the kernels that call them, so a new rule takes a fraction of a second.
"""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from torchcfr._util.kernels.compiler import compile_function
from torchcfr._util.kernels.routines import ARRAYS, SIGNATURE, TREMBLE, aligned
from torchcfr._util.kernels.simd import (
    call,
    emit_load,
    emit_prefetch,
    emit_spread,
    emit_store,
    splat,
    suffix,
)
from torchcfr._util.kernels.stored import ELEMENTS, decode, encode
from torchcfr.compiler.schedule import Renderer, schedule, walk
from torchcfr.compiler.tracing import Program

INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
INSTRUCTIONS |= {"iadd": "add", "shl": "shl", "lshr": "lshr", "or": "or_", "and": "and_"}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "pow": "pow", "muladd": "fmuladd"}
# Most infosets have so few actions. Code for exactly that many keeps its values in registers.
UNROLLED = 1, 2, 3
WIDEST = 8  # the most entries that one vector takes in a row from `bind`
INDEX = ir.IntType(64)


class Port(NamedTuple):
    """Where an input or an output lies in its array.

    `start`, `stride` and `marks` each name the column of the spans that holds the number.
    """

    dtype: str
    start: int | None  # the first infoset's first action; None for 0
    stride: int | None = None  # between an infoset's actions; None if there is one number for all
    tiled: bool = False  # whether the actions' vectors follow each other, with no stride
    shifted: bool = False  # whether the call's `shift` is added
    padded: bool = False  # whether a whole vector may be used at the end of a span
    streamed: bool = False  # whether it is worth fetching ahead
    adds: bool = False  # whether an output is added to what is there
    marks: int | None = None  # the first vector's flag; a vector whose flag is 0 is read as zeros


class CallingConvention(NamedTuple):
    """How a traversal calls its routines."""

    dtype: str  # of the arithmetic
    width: int  # of a vector
    columns: int  # how many the table of spans has
    actions: int  # the column of the spans that has the number of actions
    infosets: int | None  # likewise, or None if the call gives it
    ahead: int | None  # how far `streamed` arrays are fetched; None for past all of the next call
    lanes: int = 1  # how many numbers the schedule has for each coefficient


class Routine(NamedTuple):
    address: int
    names: tuple[str, ...]  # of its arrays
    kept: int  # vectors that it keeps for each action


def render(program: Program, convention: CallingConvention, port: Callable[[str], Port]) -> Routine:
    """`port` says where the input or output of each name lies."""
    ports = {name: port(name) for name in sorted({*program.reads, *dict(program.outputs)})}
    kept = sorted({k for loop in schedule(program).loops for k in loop.kept})

    def define(function: Any) -> None:
        _Vectors(function, program, convention, ports, kept).emit_spans()

    address = compile_function(define, SIGNATURE, repr((program, convention, ports)))
    return Routine(address, tuple(ports), len(kept))


def bind(
    routines: Sequence[Routine],
    arrays: Sequence[Mapping[str, np.ndarray]],
    trembles: Sequence[float],
    actions: int,
) -> np.ndarray:
    """A row for each routine, as `run` takes it, for one thread and at most so many `actions`.

    There are `arrays` and a tremble for each player, and the routines go round the players. A row
    has only addresses, so the caller must keep the arrays.
    """
    size = max(_scratch_start(len(own.names)) + own.kept * actions * WIDEST for own in routines)
    rows = aligned(len(routines) * size, np.int64).reshape(-1, size)
    for turn, routine in enumerate(routines):
        own, tremble = arrays[turn % len(arrays)], trembles[turn % len(arrays)]
        used = [own[name].ctypes.data for name in routine.names]
        struct.pack_into(f"Qd{len(used)}Q", rows[turn], 0, routine.address, tremble, *used)
    return rows


def _scratch_start(arrays: int) -> int:
    """Where, in a row from `bind`, the space for the vectors kept between loops begins."""
    return -(-(ARRAYS + arrays) // WIDEST) * WIDEST


class _Vectors(Renderer):
    def __init__(
        self,
        function: Any,
        program: Program,
        convention: CallingConvention,
        ports: dict[str, Port],
        kept: list[int],
    ) -> None:
        super().__init__(convention.dtype)
        self.program, self.convention, self.ports, self.kept = program, convention, ports, kept
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.kind = ir.VectorType(ELEMENTS[convention.dtype], convention.width)
        self.integers = ir.VectorType(ir.IntType(self._limits.bits), convention.width)
        bound, self.spans, self.first, self.end, self.shift, self.infosets, row, self.marks = (
            function.args
        )
        self.arrays = {
            name: builder.inttoptr(self._entry(bound, place), ELEMENTS[port.dtype].as_pointer())
            for place, (name, port) in enumerate(ports.items(), ARRAYS)
        }
        scratch = builder.gep(bound, [INDEX(_scratch_start(len(ports)))])
        self.scratch = builder.bitcast(scratch, self.kind.as_pointer())
        self.zeros = cgutils.alloca_once_value(builder, self.constant(0))
        self.numbers = {step: self._number(step, bound, row) for step in program.steps}
        # Where the code that is being emitted is: its span, its vector of infosets and its action.
        self.span: list[Any] = []
        self.actions: Any = None  # a Python number where the loops are unrolled
        self.vector = self.filled = self.action = self.fetched = INDEX(0)
        self.unrolled: dict[tuple[int, int], Any] = {}  # what is kept, by step and action

    def emit_spans(self) -> None:
        """From the span `first` up to `end`, or down to it."""
        builder, convention = self.builder, self.convention
        step = builder.select(builder.icmp_signed("<", self.end, self.first), INDEX(-1), INDEX(1))
        count = builder.mul(builder.sub(self.end, self.first), step)
        with cgutils.for_range(builder, count) as loop:
            number = builder.add(self.first, builder.mul(loop.index, step))
            row = builder.gep(self.spans, [builder.mul(number, INDEX(convention.columns))])
            self.span = [self._entry(row, column) for column in range(convention.columns)]
            general, done = builder.append_basic_block(), builder.append_basic_block()
            switch = builder.switch(self.span[convention.actions], general)
            for actions in (*UNROLLED, None):
                if actions:
                    switch.add_case(INDEX(actions), block := builder.append_basic_block())
                builder.position_at_end(block if actions else general)
                self.actions = actions or self.span[convention.actions]
                self._emit_vectors()
                builder.branch(done)
            builder.position_at_end(done)
        builder.ret_void()

    def _emit_vectors(self) -> None:
        """Masks are slow on many processors, so only the last vector of a span has them."""
        builder, convention, width = self.builder, self.convention, INDEX(self.convention.width)
        infosets = self.infosets if convention.infosets is None else self.span[convention.infosets]
        next_call = builder.add(infosets, INDEX(2 * convention.width))
        self.fetched = next_call if convention.ahead is None else INDEX(convention.ahead)
        with cgutils.for_range(builder, whole := builder.udiv(infosets, width)) as loop:
            self.vector, self.filled = loop.index, None
            walk(self.program, self)
        if not any(port.tiled for port in self.ports.values()):
            self.vector, self.filled = whole, builder.urem(infosets, width)
            with builder.if_then(builder.icmp_signed(">", self.filled, INDEX(0))):
                walk(self.program, self)

    def emit(self, name: str, *values: Any) -> Any:
        builder = self.builder
        if name in INSTRUCTIONS:
            return getattr(builder, INSTRUCTIONS[name])(*values)
        if name in INTRINSICS:
            return call(builder, f"{INTRINSICS[name]}.{suffix(self.kind)}", self.kind, list(values))
        if name in COMPARISONS:
            compare = builder.fcmp_unordered if name == "ne" else builder.fcmp_ordered
            holds = compare(COMPARISONS[name], *values)
            return builder.select(holds, self.constant(1), self.constant(0))
        if name == "where":
            holds = builder.fcmp_unordered("!=", values[0], self.constant(0))
            return builder.select(holds, *values[1:])
        return builder.bitcast(*values, {"bits": self.integers, "number": self.kind}[name])

    def constant(self, number: float) -> Any:
        return self.kind([float(number)] * self.kind.count)

    def integer(self, number: int) -> Any:
        return self.integers([number] * self.kind.count)

    def given(self, name: str, *details: Any) -> Any:
        if name == "actions":
            count = self.builder.sitofp(_index(self.actions), self.kind.element)
            return splat(self.builder, count, self.kind.count)
        if name != "input":
            return self.numbers[(name, *details)]
        return self.constant(1) if self._is_forced(details[0]) else self._read(*details)

    def store(self, name: str, value: Any, wide: bool) -> None:
        if self._is_forced(name):
            return
        port = self.ports[name]
        value = self("add", self._read(name, wide), value) if port.adds else value
        stored, filled = encode(self.builder, value, port.dtype), self._filled(port)
        place = self._place(port, wide)
        if port.streamed and name not in self.program.reads:
            emit_prefetch(self.builder, self.arrays[name], self.builder.add(place, self.fetched))
        emit_store(self.builder, self.arrays[name], place, stored, filled)

    def keep(self, step: int, value: Any) -> None:
        if isinstance(self.action, int):
            self.unrolled[step, self.action] = value
        else:
            self.builder.store(value, self._slot(step))

    def recall(self, step: int) -> Any:
        if isinstance(self.action, int):
            return self.unrolled[step, self.action]
        return self.builder.load(self._slot(step))

    def over_actions(self, body: Callable[[], list[Any]], reductions: Sequence[str]) -> list[Any]:
        builder, joins = self.builder, ["add" if n == "sum" else "maximum" for n in reductions]
        if isinstance(self.actions, int):
            self.action = 0
            totals = body()
            for action in range(1, self.actions):
                self.action = action
                totals = list(map(self, joins, totals, body()))
            return totals
        variables = [
            self._variable(self.constant(0 if n == "sum" else -math.inf)) for n in reductions
        ]
        with cgutils.for_range(builder, self.actions) as loop:
            self.action = loop.index
            for join, variable, value in zip(joins, variables, body(), strict=True):
                builder.store(self(join, builder.load(variable), value), variable)
        return [builder.load(variable) for variable in variables]

    def while_falling(self, step: Callable[[Any], tuple[Any, Any]], value: Any, count: Any) -> Any:
        builder, variables = self.builder, (self._variable(value), self._variable(count))
        again, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(again)
        builder.position_at_end(again)
        value, count = step(builder.load(variables[0]))
        fewer = builder.fcmp_ordered("<", count, builder.load(variables[1]))
        builder.store(value, variables[0])
        builder.store(count, variables[1])
        mask = builder.bitcast(fewer, ir.IntType(self.kind.count))
        builder.cbranch(builder.icmp_unsigned("!=", mask, mask.type(0)), again, done)
        builder.position_at_end(done)
        return value

    def _is_forced(self, name: str) -> bool:
        """An infoset's only action always has probability 1, which is neither read nor stored."""
        alone = isinstance(self.actions, int) and self.actions == 1
        return alone and name == "strategy" and name in self.program.reads

    def _read(self, name: str, wide: bool) -> Any:
        builder, port = self.builder, self.ports[name]
        data = builder.gep(self.arrays[name], [self._place(port, wide)])
        if port.marks is not None:
            mark = builder.gep(self.marks, [builder.add(self.span[port.marks], self.vector)])
            marked = builder.trunc(builder.load(mark), ir.IntType(1))
            data = builder.select(marked, data, builder.bitcast(self.zeros, data.type))
        if port.streamed:
            emit_prefetch(builder, data, self.fetched)
        kind = ir.VectorType(data.type.pointee, self.kind.count)
        vector = emit_load(builder, data, INDEX(0), kind, self._filled(port))
        return decode(builder, vector, port.dtype, self.kind)

    def _place(self, port: Port, wide: bool) -> Any:
        builder, width = self.builder, INDEX(self.kind.count)
        vector = builder.mul(self.vector, _index(self.actions)) if port.tiled else self.vector
        place = builder.mul(vector, width)
        if port.start is not None:
            place = builder.add(place, self.span[port.start])
        if wide:
            stride = width if port.stride is None else self.span[port.stride]
            place = builder.add(place, builder.mul(_index(self.action), stride))
        return builder.add(place, self.shift) if port.shifted else place

    def _filled(self, port: Port) -> Any:
        return None if port.padded else self.filled

    def _number(self, step: Any, bound: Any, row: Any) -> Any:
        """A coefficient or the tremble, which are read once for all spans."""
        builder, width, lanes = self.builder, self.kind.count, self.convention.lanes
        if step[0] == "coefficient":
            row = builder.bitcast(row, self.kind.element.as_pointer())
            return emit_spread(builder, row, INDEX(step[1] * lanes), width, lanes)
        if step[0] == "tremble":
            tremble = builder.bitcast(self._entry(bound, TREMBLE), ir.DoubleType())
            return decode(builder, splat(builder, tremble, width), "float64", self.kind)
        return None

    def _slot(self, step: int) -> Any:
        first = self.builder.mul(self.action, INDEX(len(self.kept)))
        return self.builder.gep(
            self.scratch, [self.builder.add(first, INDEX(self.kept.index(step)))]
        )

    def _entry(self, table: Any, place: int) -> Any:
        return self.builder.load(self.builder.gep(table, [INDEX(place)]))

    def _variable(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)


def _index(number: Any) -> Any:
    return INDEX(number) if isinstance(number, int) else number
