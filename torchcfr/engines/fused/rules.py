"""A traced rule as vector code."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from torchcfr._util.kernels.simd import emit_spread, instruction
from torchcfr.engines.fused.operations import Operations
from torchcfr.engines.tracing import Program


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
            operations = Operations(builder, kind)
            for name, *operands in self.program.steps:
                if name == "constant":
                    values.append(operations.constant(*operands))
                elif name == "input":
                    values.append(regret if operands[0] == "regret" else instant)
                elif name == "coefficient":
                    offset = builder.add(index, index.type((operands[0] - 1) * count))
                    values.append(emit_spread(builder, data, offset, kind.count, count))
                else:
                    values.append(operations(name, *(values[k] for k in operands)))
            results = ir.ArrayType(kind, 2)(None)
            for position, (_, number) in enumerate(self.program.outputs):
                results = builder.insert_value(results, values[number], position)
            return results

        return types.UniTuple(regret, 2), emit
