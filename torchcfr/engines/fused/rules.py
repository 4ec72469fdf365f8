"""A traced rule as vector code."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from torchcfr._util.kernels.simd import call, emit_spread, instruction, suffix
from torchcfr.engines.tracing import Program

ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
FUNCTIONS = {"abs": "fabs", "sqrt": "sqrt", "exp": "exp", "log": "log", "pow": "pow"}


class Rule(NamedTuple):
    """`rule(regret, instant, coefficients, index, lanes)` -> (regret, weight), for kernels.

    The first two and the results are vectors. `coefficients[index:]` is `[K, lanes]`: one row of
    the schedule without its averaging factor.
    """

    program: Program

    def generate(self) -> Any:
        return instruction(self.rule)

    def rule(self, regret: Any, instant: Any, coefficients: Any, index: Any, lanes: Any) -> Any:
        count = lanes.literal_value

        def emit(builder: Any, regret: Any, instant: Any, data: Any, index: Any, _: Any) -> Any:
            kind, values = regret.type, []
            for name, *operands in self.program[:-1]:
                if name == "constant":
                    values.append(kind(operands * kind.count))
                elif name != "input":
                    values.append(_emit(builder, name, [values[k] for k in operands]))
                elif operands[0] < 2:
                    values.append((regret, instant)[operands[0]])
                else:
                    offset = builder.add(index, index.type((operands[0] - 2) * count))
                    values.append(emit_spread(builder, data, offset, kind.count, count))
            results = ir.ArrayType(kind, 2)(None)
            for position, number in enumerate(self.program[-1][1:]):
                results = builder.insert_value(results, values[number], position)
            return results

        return types.UniTuple(regret, 2), emit


def _emit(builder: Any, name: str, operands: list[Any]) -> Any:
    """One step. Truth values are the numbers 0 and 1, which LLVM folds back into masks."""
    kind = operands[0].type
    if name in ARITHMETIC:
        return getattr(builder, ARITHMETIC[name])(*operands)
    if name in FUNCTIONS:
        return call(builder, f"{FUNCTIONS[name]}.{suffix(kind)}", kind, operands)
    if name in COMPARISONS:
        holds = builder.fcmp_ordered(COMPARISONS[name], *operands)
        return builder.select(holds, kind([1.0] * kind.count), kind(None))
    return builder.select(builder.fcmp_ordered("!=", operands[0], kind(None)), *operands[1:])
