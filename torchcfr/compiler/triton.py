"""A program as a Triton function: arithmetic on blocks [A, n] of n infosets, with no memory access.

A block holds all actions at once, so each loop of the schedule is one pass, and a reduction is one
along the first axis. Its `live` entries are actions; the others fill it up to a power of 2.
"""

import hashlib
import linecache
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchcfr.compiler.schedule import Renderer, walk
from torchcfr.compiler.tracing import Program

OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "iadd": "+"}
OPERATORS |= {"shl": "<<", "lshr": ">>", "or": "|", "and": "&"}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
CODE = {
    **{name: f"{{}} {sign} {{}}" for name, sign in OPERATORS.items()},
    **{name: f"({{}} {sign} {{}}).to({{real}})" for name, sign in COMPARISONS.items()},
    "where": "tl.where({} != 0, {}, {})",
    "abs": "tl.abs({})",
    "sqrt": "tl.sqrt({})",
    "floor": "tl.floor({})",
    "muladd": "tl.fma({}, {}, {})",
    "bits": "{}.to({integer}, bitcast=True)",
    "number": "{}.to({real}, bitcast=True)",
    "sum": "tl.sum(tl.where(live, {}, 0), 0, keep_dims=True)",
    "amax": 'tl.max(tl.where(live, {}, float("-inf")), 0, keep_dims=True)',
}
ROUNDED = {"truediv": "tl.div_rn({}, {})", "sqrt": "tl.sqrt_rn({})"}  # float32 would approximate


class Function(NamedTuple):
    """`code(inputs, live, actions, row)` gives a tuple of the `outputs`."""

    code: Any
    inputs: tuple[tuple[str, bool], ...]  # each one's name, and whether it is wide
    outputs: tuple[str, ...]


@cache
def render(program: Program, dtype: str) -> Function:
    walk(program, blocks := _Blocks(dtype))
    body = "\n".join([*blocks.lines, f"    return ({', '.join(blocks.outputs.values())},)\n"])
    name = f"program_{hashlib.sha256(body.encode()).hexdigest()[:16]}"
    source, namespace = f"def {name}(inputs, live, actions, row):\n{body}", {"tl": tl}
    # Triton reads a function's source, and this is where Python keeps that of code with no file.
    linecache.cache[f"<{name}>"] = len(source), None, source.splitlines(True), f"<{name}>"
    exec(compile(source, f"<{name}>", "exec"), namespace := namespace | {"__name__": __name__})
    return Function(triton.jit(namespace[name]), tuple(blocks.inputs), tuple(blocks.outputs))


class _Blocks(Renderer):
    def __init__(self, dtype: str) -> None:
        super().__init__(dtype)
        self.code = CODE | ROUNDED if dtype == "float32" else CODE
        self.types = {"real": f"tl.{dtype}", "integer": f"tl.uint{self._limits.bits}"}
        self.lines: list[str] = []
        self.indent = "    "
        self.inputs: dict[tuple[str, bool], str] = {}
        self.outputs: dict[str, str] = {}
        self.kept: dict[int, str] = {}

    def emit(self, name: str, *values: Any) -> str:
        if name == "truediv":
            return self._divide(*values)
        return self._assign(self.code[name].format(*values, **self.types))

    def constant(self, number: float) -> str:
        """With its type, since Triton would round a bare number to float32."""
        return self._assign(f'tl.full((), float("{float(number)}"), {self.types["real"]})')

    def integer(self, number: int) -> str:
        return self._assign(f"tl.full((), {number}, {self.types['integer']})")

    def pow(self, x: str, y: str) -> str:
        size = self.exp(self("mul", y, self.log(self("abs", x))))
        odd = self("sub", y, self("mul", 2, self("floor", self("mul", y, 0.5))))
        sign = self("where", self("eq", odd, 1), -1, self("where", odd, float("nan"), 1))
        signed = self("mul", size, self("where", self("lt", x, 0), sign, 1))
        return self("where", self("mul", self("ne", y, 0), self("ne", x, 1)), signed, 1)

    def given(self, name: str, *details: Any) -> str:
        if name == "actions":
            return self._assign(f"actions.to({self.types['real']})")
        if name == "coefficient":
            return self._assign(f"tl.load(row + {details[0]})")
        key: Any = details or (name, False)
        if key not in self.inputs:
            self.inputs[key] = self._assign(f"inputs[{len(self.inputs)}].to({self.types['real']})")
        return self.inputs[key]

    def store(self, name: str, value: Any, wide: bool) -> None:
        self.outputs[name] = value

    def keep(self, step: int, value: Any) -> None:
        self.kept[step] = value

    def recall(self, step: int) -> str:
        return self.kept[step]

    def over_actions(self, body: Callable[[], list[Any]], reductions: Sequence[str]) -> list[Any]:
        return list(map(self._reduce, reductions, body()))

    def while_falling(self, step: Callable[[Any], tuple[Any, Any]], value: Any, count: Any) -> str:
        value, count = self._assign(value), self._assign(f"tl.zeros_like({value}) + {count}")
        falling = self._assign("tl.full((), 1, tl.int32)")
        self.lines.append(f"{self.indent}while {falling} > 0:")
        outer, self.indent = self.indent, self.indent + "    "
        after, fewer = step(value)
        self._assign(f"tl.max(({fewer} < {count}).to(tl.int32))", falling)
        self._assign(after, value)
        self._assign(fewer, count)
        self.indent = outer
        return value

    def _divide(self, x: str, y: str) -> str:
        """A GPU divides 0 by a slow routine. This gives the same, with its sign or its NaN."""
        top = self._assign(f"tl.where({x} == 0, tl.minimum(tl.abs({y}), 1), {x})")
        ratio = self._assign(self.code["truediv"].format(top, y))
        return self._assign(f"tl.where({x} == 0, {x} * {ratio}, {ratio})")

    def _reduce(self, name: str, value: str) -> str:
        total = self.emit(name, value)
        if name == "sum":
            return total
        # Triton's maximum drops a NaN.
        return self("where", self.emit("sum", self("ne", value, value)), float("nan"), total)

    def _assign(self, expression: str, name: str | None = None) -> str:
        name = name or f"v{len(self.lines)}"
        self.lines.append(f"{self.indent}{name} = {expression}")
        return name
