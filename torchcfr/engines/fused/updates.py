"""A traced update as one vector routine, which every layout calls.

The lanes of a vector are infosets or members, and an infoset's actions lie at a stride. A
reduction ends a loop over the actions, and the last loop stores the results. What one loop finds
and a later one needs waits on the stack.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchcfr._util.kernels.simd import emit_load, emit_spread, emit_store, instruction, splat
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import MOST_ACTIONS
from torchcfr.engines.fused.operations import Operations
from torchcfr.engines.symbols import REDUCTIONS
from torchcfr.engines.tracing import Program, operands
from torchcfr.minimizers.infoset import BELOW, INPUTS, STATE

# The first arrays that the routine takes. The minimizer's own state follows, then what it passes.
UTILITY, VALUES, SEQUENCES, OTHERS, FLOOR, SLACK, REGRET, STRATEGY, AVERAGE = range(9)


class Update(NamedTuple):
    """`update(turn, arrays, pitch, at, stride, actions, count, row, width, lanes)`, for kernels.

    `turn` is stage × players + player. `arrays` has one for each of the `names`: as a tuple, or as
    rows `pitch` apart. The first action's vector is `at` in each, and `count` of its entries are
    infosets. `row` [K, lanes] is the schedule's. What an infoset passes up is left at its first
    action, in the array that held what was passed to it.
    """

    programs: tuple[Program, ...]  # for each turn
    names: tuple[str, ...]

    @classmethod
    def of(cls, task: Task) -> "Update":
        assert task.local is not None
        passed = sorted({name for program in task.programs for name in program.passes})
        return cls(task.programs, (*INPUTS, *STATE, *task.local.kept.values(), *passed))

    def uses(self) -> np.ndarray:
        """[turns, names] whether it reads each array, or passes values up in it."""
        return np.array([[n in (*p.reads, *p.passes) for n in self.names] for p in self.programs])

    def generate(self) -> Any:
        return instruction(self.update)

    def update(self, *kinds: Any) -> Any:
        width, lanes = (kind.literal_value for kind in kinds[-2:])

        def emit(builder: Any, turn: Any, arrays: Any, pitch: Any, *place: Any) -> None:
            if not isinstance(arrays, list):
                starts = (builder.mul(pitch, pitch.type(k)) for k in range(len(self.names)))
                arrays = [builder.gep(arrays, [start]) for start in starts]
            named, stack = dict(zip(self.names, arrays, strict=True)), []  # type: ignore[var-annotated]
            blocks = {p: builder.append_basic_block() for p in dict.fromkeys(self.programs)}
            end, switch = (
                builder.append_basic_block(),
                builder.switch(turn, blocks[self.programs[0]]),
            )
            for number, program in enumerate(self.programs):
                switch.add_case(turn.type(number), blocks[program])
            for program, block in blocks.items():
                builder.position_at_end(block)
                _Routine(builder, program, named, Position(*place[:-2]), width, lanes, stack).emit()
                builder.branch(end)
            builder.position_at_end(end)

        return types.none, emit


class Position(NamedTuple):
    at: Any
    stride: Any
    actions: Any
    filled: Any
    row: Any


class _Routine:
    def __init__(
        self,
        builder: Any,
        program: Program,
        arrays: Any,
        place: Position,
        width: int,
        lanes: int,
        stack: Any,
    ) -> None:
        self.builder, self.program, self.arrays, self.place = builder, program, arrays, place
        self.kind, self.lanes, self.stack = (
            ir.VectorType(place.row.type.pointee, width),
            lanes,
            stack,
        )
        self.do, self.steps = Operations(builder, self.kind), program.steps
        # For each step, whether it is wide, and how many loops must have run before it is known.
        self.wide, self.loops = [], []  # type: ignore[var-annotated]
        for step in self.steps:
            pooled, wide = step[0] in REDUCTIONS, any(self.wide[k] for k in operands(step))
            self.wide.append(step[2] if step[0] == "input" else wide and not pooled)
            self.loops.append(max((self.loops[k] for k in operands(step)), default=0) + pooled)
        self.known: dict[int, Any] = {}  # by step: for the infoset, or the action in hand
        self.earlier: dict[int, tuple[Any, Any, Any]] = {}  # its value, block and action
        self.waiting: dict[int, Any] = {}  # its room on the stack
        self.action = place.at.type(0)

    def emit(self) -> None:
        for loop in range(1, max(self.loops) + 1):
            pooled = [k for k, step in enumerate(self.steps) if step[0] in REDUCTIONS]
            self._reduce([k for k in pooled if self.loops[k] == loop])
        stored = [(name, k) for name, k in self.program.outputs if not name.startswith(BELOW)]
        with self._loop():
            for name, value in [(name, self._value(k)) for name, k in stored]:
                emit_store(self.builder, self.arrays[name], self._index(), value, self.place.filled)
        for name, k in self.program.outputs:
            if name.startswith(BELOW):
                place = self.place
                emit_store(self.builder, self.arrays[name], place.at, self._value(k), place.filled)

    def _reduce(self, steps: list[int]) -> None:
        builder, do = self.builder, self.do
        cells = {k: self._cell(-math.inf if self.steps[k][0] == "amax" else 0) for k in steps}
        with self._loop():
            for k, cell in cells.items():
                (name, operand), total = self.steps[k], builder.load(cell)
                combine = do.maximum if name == "amax" else builder.fadd
                builder.store(combine(total, self._value(operand)), cell)
        for k, cell in cells.items():
            search = self.steps[k][0] == "simplex_threshold"
            total = builder.load(cell)
            self.known[k] = self._threshold(self.steps[k][1], total) if search else total

    def _threshold(self, point: int, total: Any) -> Any:
        """Michelot's search: drop the actions below the threshold, until no lane drops any."""
        builder, do = self.builder, self.do
        threshold, support, before = self._cell(0), self._cell(0), self._cell(0)
        builder.store(self._actions(), before)
        builder.store(do("truediv", do("sub", total, 1), self._actions()), threshold)
        again, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(again)
        builder.position_at_end(again)
        builder.store(do.constant(0), support)
        kept, theta = self._cell(0), builder.load(threshold)
        with self._loop():
            above = do("ge", self._value(point), theta)
            builder.store(do("add", builder.load(support), above), support)
            builder.store(do("muladd", above, self._value(point), builder.load(kept)), kept)
        count = builder.load(support)
        found = do("truediv", do("sub", builder.load(kept), 1), count)
        builder.store(do.maximum(theta, found), threshold)
        fewer = builder.fcmp_ordered("<", count, builder.load(before))
        builder.store(count, before)
        mask = builder.bitcast(fewer, ir.IntType(self.kind.count))
        builder.cbranch(builder.icmp_unsigned("!=", mask, mask.type(0)), again, done)
        builder.position_at_end(done)
        return builder.load(threshold)

    @contextmanager
    def _loop(self) -> Iterator[None]:
        """Over the actions. Before it comes each step for the infoset that can be known by now."""
        for k, step in enumerate(self.steps):
            ready = all(operand in self.known for operand in operands(step))
            if ready and not self.wide[k] and step[0] not in REDUCTIONS:
                self._value(k)
        with cgutils.for_range(self.builder, self.place.actions) as loop:
            self.action = loop.index
            yield
        self.known = {k: value for k, value in self.known.items() if not self.wide[k]}

    def _value(self, k: int) -> Any:
        if k not in self.known:
            self.known[k] = self._recall(k) if k in self.earlier else self._compute(k)
        return self.known[k]

    def _compute(self, k: int) -> Any:
        (name, *details), builder, place = self.steps[k], self.builder, self.place
        if name == "constant":
            return self.do.constant(*details)
        if name == "actions":
            return self._actions()
        if name == "coefficient":
            index = place.at.type(details[0] * self.lanes)
            return emit_spread(builder, place.row, index, self.kind.count, self.lanes)
        if name == "input":
            index = self._index() if self.wide[k] else place.at
            return emit_load(builder, self.arrays[details[0]], index, self.kind, place.filled)
        value = self.do(name, *map(self._value, details))
        if self.wide[k]:
            self.earlier[k] = value, builder.block, self.action
        return value

    def _recall(self, k: int) -> Any:
        builder = self.builder
        if k not in self.waiting:
            if len(self.waiting) == len(self.stack):
                # Longer than needed, so that the rooms do not compete for the same cache sets.
                self.stack.append(cgutils.alloca_once(builder, self.kind, MOST_ACTIONS + 9))
            self.waiting[k], (value, block, action) = self.stack[len(self.waiting)], self.earlier[k]
            with builder.goto_block(block):
                builder.store(value, builder.gep(self.waiting[k], [action]))
        return builder.load(builder.gep(self.waiting[k], [self.action]))

    def _index(self) -> Any:
        return self.builder.add(self.place.at, self.builder.mul(self.action, self.place.stride))

    def _actions(self) -> Any:
        return splat(
            self.builder,
            self.builder.sitofp(self.place.actions, self.kind.element),
            self.kind.count,
        )

    def _cell(self, number: float) -> Any:
        return cgutils.alloca_once_value(self.builder, self.do.constant(number))
