"""The elementwise steps of a program as vector instructions.

LLVM would call the C library for each lane of an exponential or a logarithm, so they are written
out here. Subnormal numbers count as 0, as they do in all kernels.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from torchcfr._util.kernels.simd import call, suffix

ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "pow": "pow", "muladd": "fmuladd"}
# ln 2, as a part with so few bits that its small multiples are exact, and the rest.
LN2_HIGH, LN2_LOW = 0.693359375, -2.121944400546905827679e-4
TANH_SERIES = 1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925  # of tanh(x) / x, in x²


class Operations:
    """Emits steps on vectors of one `kind`. Truth values are 0 and 1, which LLVM makes masks."""

    def __init__(self, builder: Any, kind: Any) -> None:
        self.builder, self.kind = builder, kind
        self._limits = np.finfo(np.float64 if kind.element == ir.DoubleType() else np.float32)
        self._bits = ir.VectorType(ir.IntType(self._limits.bits), kind.count)

    def __call__(self, name: str, *operands: Any) -> Any:
        values = [self.constant(x) if isinstance(x, int | float) else x for x in operands]
        if name in ARITHMETIC:
            return getattr(self.builder, ARITHMETIC[name])(*values)
        if name in INTRINSICS:
            return call(self.builder, f"{INTRINSICS[name]}.{suffix(self.kind)}", self.kind, values)
        if name in COMPARISONS:
            compare = self.builder.fcmp_unordered if name == "ne" else self.builder.fcmp_ordered
            holds = compare(COMPARISONS[name], *values)
            return self.builder.select(holds, self.constant(1), self.constant(0))
        return getattr(self, name)(*values)

    def constant(self, number: float) -> Any:
        return self.kind([float(number)] * self.kind.count)

    def where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        holds = self.builder.fcmp_unordered("!=", condition, self.constant(0))
        return self.builder.select(holds, then, otherwise)

    def detach(self, x: Any) -> Any:
        return x

    def relu(self, x: Any) -> Any:
        return self("where", self("lt", x, 0), 0, x)

    def maximum(self, x: Any, y: Any) -> Any:
        return self._or_nan(y, self("where", self("lt", x, y), y, x))

    def minimum(self, x: Any, y: Any) -> Any:
        return self._or_nan(y, self("where", self("gt", x, y), y, x))

    def sigmoid(self, x: Any) -> Any:
        return self("truediv", 1, self("add", 1, self.exp(self("mul", x, -1))))

    def tanh(self, x: Any) -> Any:
        """By its series near 0, where 2 sigmoid(2x) − 1 would cancel to nothing."""
        near = self("mul", x, self._polynomial(TANH_SERIES, self("mul", x, x)))
        far = self("sub", self("mul", 2, self.sigmoid(self("mul", 2, x))), 1)
        return self("where", self("lt", self("abs", x), 1 / 16), near, far)

    def exp(self, x: Any) -> Any:
        """2ⁿ eʳ, where n is whole and |r| ≤ ln 2 / 2."""
        limits, builder = self._limits, self.builder
        rounder = 1.5 * 2.0**limits.nmant  # adding it leaves a whole number in the last bits
        shifted = self("muladd", x, 1 / math.log(2), rounder)
        n = self("sub", shifted, rounder)
        r = self("muladd", n, -LN2_LOW, self("muladd", n, -LN2_HIGH, x))
        terms = 14 if limits.bits == 64 else 8
        series = self._polynomial([1 / math.factorial(k) for k in range(terms)], r)
        power = builder.shl(builder.bitcast(shifted, self._bits), self._whole(limits.nmant))
        result = builder.bitcast(builder.add(builder.bitcast(series, self._bits), power), self.kind)
        least, most = math.ceil(math.log(limits.tiny)), math.log(limits.max) - 1e-4
        result = self("where", self("le", x, most), result, self("mul", x, math.inf))
        return self("where", self("lt", x, least), 0, result)

    def log(self, x: Any) -> Any:
        """n ln 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m and √½ ≤ m < √2."""
        limits, builder, large = self._limits, self.builder, 2.0**self._limits.nmant
        one, root, offset = (self._as_bits(number) for number in (1, 0.5**0.5, large))
        bits = builder.add(builder.bitcast(x, self._bits), self._whole(one - root))
        exponent = builder.or_(builder.lshr(bits, self._whole(limits.nmant)), self._whole(offset))
        n = self("sub", builder.bitcast(exponent, self.kind), large + limits.maxexp - 1)
        fraction = builder.and_(bits, self._whole(2**limits.nmant - 1))
        m = builder.bitcast(builder.add(fraction, self._whole(root)), self.kind)
        s = self("truediv", self("sub", m, 1), self("add", m, 1))
        terms = 11 if limits.bits == 64 else 5
        series = self._polynomial([2 / (2 * k + 1) for k in range(terms)], self("mul", s, s))
        result = self("muladd", s, series, self("mul", n, math.log(2)))
        result = self("where", self("lt", x, math.inf), result, x)
        small = self("where", self("lt", x, 0), math.nan, -math.inf)
        return self("where", self("lt", x, float(limits.tiny)), small, result)

    def _or_nan(self, x: Any, otherwise: Any) -> Any:
        """A comparison with NaN fails, and would drop it."""
        return self("where", self("ne", x, x), x, otherwise)

    def _polynomial(self, coefficients: Sequence[Any], x: Any) -> Any:
        """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
        terms = list(coefficients)
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd = terms[len(terms) // 2 * 2 :]
            terms, x = [*(self("muladd", b, x, a) for a, b in pairs), *odd], self("mul", x, x)
        return terms[0]

    def _whole(self, number: int) -> Any:
        return self._bits([number] * self.kind.count)

    def _as_bits(self, number: float) -> int:
        return int(np.array(number, self._limits.dtype).view(f"i{self._limits.bits // 8}"))
