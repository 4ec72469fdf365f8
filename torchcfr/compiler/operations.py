"""The elementwise steps of a program, from the few instructions that a renderer has.

LLVM would call the C library for each lane of an exponential or a logarithm, and Triton would
approximate them, so they are written out here. In them, subnormal numbers count as 0.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

# ln 2, as a part with so few bits that its small multiples are exact, and the rest.
LN2_HIGH, LN2_LOW = 0.693359375, -2.121944400546905827679e-4
TANH_SERIES = 1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925  # of tanh(x) / x, in x²


class Operations(ABC):
    """Emits steps in one precision. Truth values are 0 and 1, which compilers make masks again."""

    def __init__(self, dtype: str) -> None:
        self._limits = np.finfo(dtype)

    def __call__(self, name: str, *operands: Any) -> Any:
        values = [self.constant(x) if isinstance(x, int | float) else x for x in operands]
        return getattr(self, name)(*values) if hasattr(self, name) else self.emit(name, *values)

    @abstractmethod
    def emit(self, name: str, *values: Any) -> Any:
        """An operation that is not defined here, or "muladd". The rest are on a number's bits:

        "bits" and "number" go between the two, and "iadd", "shl", "lshr", "or" and "and" take bits.
        """

    @abstractmethod
    def constant(self, number: float) -> Any: ...

    @abstractmethod
    def integer(self, number: int) -> Any:
        """An integer constant, for the operations on bits."""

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
        limits = self._limits
        rounder = 1.5 * 2.0**limits.nmant  # adding it leaves a whole number in the last bits
        shifted = self("muladd", x, 1 / math.log(2), rounder)
        n = self("sub", shifted, rounder)
        r = self("muladd", n, -LN2_LOW, self("muladd", n, -LN2_HIGH, x))
        terms = 14 if limits.bits == 64 else 8
        series = self._polynomial([1 / math.factorial(k) for k in range(terms)], r)
        power = self("shl", self("bits", shifted), self.integer(limits.nmant))
        result = self("number", self("iadd", self("bits", series), power))
        least, most = math.ceil(math.log(limits.tiny)), math.log(limits.max) - 1e-4
        result = self("where", self("le", x, most), result, self("mul", x, math.inf))
        return self("where", self("lt", x, least), 0, result)

    def log(self, x: Any) -> Any:
        """n ln 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m and √½ ≤ m < √2."""
        limits, large = self._limits, 2.0**self._limits.nmant
        one, root, offset = (self._as_bits(number) for number in (1, 0.5**0.5, large))
        bits = self("iadd", self("bits", x), self.integer(one - root))
        exponent = self("or", self("lshr", bits, self.integer(limits.nmant)), self.integer(offset))
        n = self("sub", self("number", exponent), large + limits.maxexp - 1)
        fraction = self("and", bits, self.integer(2**limits.nmant - 1))
        m = self("number", self("iadd", fraction, self.integer(root)))
        s = self("truediv", self("sub", m, 1), self("add", m, 1))
        terms = 11 if limits.bits == 64 else 5
        series = self._polynomial([2 / (2 * k + 1) for k in range(terms)], self("mul", s, s))
        result = self("muladd", s, series, self("mul", n, math.log(2)))
        result = self("where", self("lt", x, math.inf), result, x)
        small = self("where", self("lt", x, 0), math.nan, -math.inf)
        return self("where", self("lt", x, float(limits.tiny)), small, result)

    def _or_nan(self, x: Any, otherwise: Any) -> Any:
        """`x` if it is NaN, and else `otherwise`. A comparison alone would drop the NaN."""
        return self("where", self("ne", x, x), x, otherwise)

    def _polynomial(self, coefficients: Sequence[Any], x: Any) -> Any:
        """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
        terms = list(coefficients)
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd = terms[len(terms) // 2 * 2 :]
            terms, x = [*(self("muladd", b, x, a) for a, b in pairs), *odd], self("mul", x, x)
        return terms[0]

    def _as_bits(self, number: float) -> int:
        return int(np.array(number, self._limits.dtype).view(f"i{self._limits.bits // 8}"))
