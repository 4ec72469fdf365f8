"""A minimizer's rule as a program of arithmetic.

The rule is run once on symbols, which record its arithmetic as a `Program`. The program is what
gets compiled and what keys the cache, so an edit to the rule, to a helper it calls or to a constant
it reads can never leave old code running.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch

from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer

# Steps (operation, *operands), whose operands are the numbers of earlier steps; "input" and
# "constant" take a plain number. The last step is ("return", regret, weight).
Program = tuple[tuple[Any, ...], ...]

ARITHMETIC = "add", "sub", "mul", "truediv", "pow"
COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
ALIASES = {"div": "truediv", "clip": "clamp", "and": "mul", "or": "maximum"}


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else x.maximum(min)
    return x if max is None else x.minimum(max)


COMPOSITES: dict[str, Callable[..., Any]] = {
    "relu": lambda x, inplace=False: torch.where(x < 0, 0, x),
    "maximum": lambda x, y: torch.where(x < y, y, x),
    "minimum": lambda x, y: torch.where(x > y, y, x),
    "clamp": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "neg": lambda x: x * -1,
    "square": lambda x: x * x,
    "sign": lambda x: (x > 0) * 1 - (x < 0),
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "tanh": lambda x: 2 * (2 * x).sigmoid() - 1,
    "zeros_like": lambda x: torch.where(x < 0, 0, 0),
    "ones_like": lambda x: torch.where(x < 0, 1, 1),
}
OPERATIONS = {*ARITHMETIC, *COMPARISONS, *COMPOSITES, "abs", "sqrt", "exp", "log", "where"}


class UntraceableError(Exception):
    """Its message says why a minimizer has no program."""


class Symbol:
    """The result of one step of a program that is being recorded."""

    def __init__(self, steps: list[tuple[Any, ...]], *step: Any) -> None:
        self.steps, self.number = steps, len(steps)
        steps.append(step)

    def apply(self, name: str, *operands: Any, **options: Any) -> "Symbol":
        name = ALIASES.get(name, name)
        if name in COMPOSITES:
            return COMPOSITES[name](*operands, **options)
        if name not in OPERATIONS or options:
            raise UntraceableError(f"it uses {name}")
        return Symbol(self.steps, name, *map(self.operand, operands))

    def operand(self, value: Any) -> int:
        if isinstance(value, Symbol):
            return value.number
        if not isinstance(value, Real):
            raise UntraceableError(f"it reads a {type(value).__name__} that is not a coefficient")
        return Symbol(self.steps, "constant", float(value)).number

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        symbol = next(a for a in (*args, *kwargs.values()) if isinstance(a, Symbol))
        return symbol.apply(function.__name__.strip("_"), *args, **kwargs)

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        if name == "where":
            return lambda condition, other: self.apply(name, condition, self, other)
        if ALIASES.get(name, name) not in OPERATIONS:
            raise AttributeError(f"it uses {name}")
        return lambda *operands, **options: self.apply(name, self, *operands, **options)

    def __bool__(self) -> bool:
        raise UntraceableError("it branches on a value (use torch.where)")


def _operator(name: str, flipped: bool = False) -> Callable[..., Symbol]:
    if flipped:
        return lambda self, other: self.apply(name, other, self)
    return lambda self, *others: self.apply(name, self, *others)


def _in_place(name: str) -> Callable[..., Symbol]:
    """As with a tensor, every name for the symbol sees the change."""

    def method(self: Symbol, other: Any) -> Symbol:
        self.number = self.apply(name, self, other).number
        return self

    return method


for _name in (*ARITHMETIC, *COMPARISONS, "abs", "neg", "and", "or"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
for _name in ARITHMETIC:
    setattr(Symbol, f"__r{_name}__", _operator(_name, flipped=True))
    setattr(Symbol, f"__i{_name}__", _in_place(_name))


def trace(minimizer: Minimizer) -> Program:
    """Record the rule. Inputs 0 and 1 are R and r, and the coefficients follow."""
    if minimizer.arity is None:
        raise UntraceableError("it has a step of its own, or takes *args (name each coefficient)")
    steps: list[tuple[Any, ...]] = []
    inputs = [Symbol(steps, "input", number) for number in range(2 + minimizer.arity)]
    try:
        results = minimizer.rule(*inputs)
    except Exception as error:  # on tensors, it either works or fails with its own traceback
        raise UntraceableError(f"{error}. It knows {', '.join(sorted(OPERATIONS))}") from None
    if not isinstance(results, tuple | list) or len(results) != 2:
        raise InputError(
            f"The rule of {minimizer.name} does not return a pair. Return the new regret and "
            "the weights of the next strategy."
        )
    regret, weight = map(inputs[0].operand, results)
    return (*steps, ("return", regret, weight))
