"""Calling a routine that was compiled apart from the kernel.

A *bound* routine is an array of int64: the address of its code, the tremble, the addresses of its
arrays, and room for its own use.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchcfr._util.kernels.simd import instruction

TREMBLE, ARRAYS = 1, 2
_INDEX, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()
SIGNATURE = ir.FunctionType(ir.VoidType(), [_INDEX.as_pointer()] * 2 + [_INDEX] * 4 + [_BYTES] * 2)


@instruction
def run(
    bound: Any, spans: Any, first: Any, end: Any, shift: Any, infosets: Any, row: Any, marks: Any
) -> Any:
    """Run a routine on the `spans` from `first` to before `end`, with a `row` of the schedule.

    Any array will do for a `row` or for `marks` that the routine does not read.
    """

    def emit(builder: Any, *arguments: Any) -> None:
        code = builder.inttoptr(builder.load(arguments[0]), SIGNATURE.as_pointer())
        builder.call(code, list(map(builder.bitcast, arguments, SIGNATURE.args)))

    return types.none, emit


def aligned(size: int, dtype: Any) -> np.ndarray:
    """Zeros on cache lines of their own, which no other thread's writes disturb."""
    buffer = np.zeros(size + 32, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + size]
