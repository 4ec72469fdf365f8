"""A minimizer's rule as vector code.

The rule is run once on symbols, which record its arithmetic as a `Program`. The program is what
gets compiled and what keys the cache, so an edit to the rule, to a helper it calls or to a constant
it reads can never leave old code running.
"""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from llvmlite import ir
from numba import types

from torchcfr.engines.fused.simd import call, emit_spread, instruction, suffix
from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer

# Steps (operation, *operands), whose operands are the numbers of earlier steps; "input" and
# "constant" take a plain number. The last step is ("return", regret, weight).
Program = tuple[tuple[Any, ...], ...]

ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
FUNCTIONS = {"abs": "fabs", "sqrt": "sqrt", "exp": "exp", "log": "log", "pow": "pow"}
ALIASES = {"div": "truediv", "clip": "clamp"}


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else COMPOSITES["maximum"](x, min)
    return x if max is None else COMPOSITES["minimum"](x, max)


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
OPERATIONS = {*ARITHMETIC, *COMPARISONS, *FUNCTIONS, *COMPOSITES, "where"}


class UntraceableError(Exception):
    pass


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


for _name in (*ARITHMETIC, *COMPARISONS, "pow", "abs", "neg"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
for _name in (*ARITHMETIC, "pow"):
    setattr(Symbol, f"__r{_name}__", _operator(_name, flipped=True))
    setattr(Symbol, f"__i{_name}__", _in_place(_name))
for _name, _operation in (("and", "mul"), ("or", "maximum")):
    setattr(Symbol, f"__{_name}__", _operator(_operation))


def trace(minimizer: Minimizer) -> Program:
    """Record the rule. Inputs 0 and 1 are R and r, and the coefficients follow."""
    steps: list[tuple[Any, ...]] = []
    parameters = inspect.signature(minimizer.rule).parameters.values()
    inputs = [Symbol(steps, "input", number) for number in range(len(parameters))]
    try:
        if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            raise UntraceableError("it takes *args (name each coefficient)")
        results = minimizer.rule(*inputs)
        if not isinstance(results, tuple | list) or len(results) != 2:
            raise InputError(
                f"The rule of {minimizer.name} does not return a pair. Return the new regret and "
                "the weights of the next strategy."
            )
        regret, weight = map(inputs[0].operand, results)
    except (UntraceableError, AttributeError, TypeError) as error:
        raise InputError(
            f"The fused engine cannot compile the rule of {minimizer.name}: {error}. Keep to "
            f"{', '.join(sorted(OPERATIONS))}, or use engine=torch."
        ) from None
    return (*steps, ("return", regret, weight))


def vectorise(program: Program) -> Any:
    """`rule(regret, instant, coefficients, index, lanes)` -> (regret, weight), for kernels.

    The first two and the results are vectors. `coefficients[index:]` is `[K, lanes]`: one row of
    the schedule without its averaging factor.
    """

    def rule(regret: Any, instant: Any, coefficients: Any, index: Any, lanes: Any) -> Any:
        count = lanes.literal_value

        def emit(builder: Any, regret: Any, instant: Any, data: Any, index: Any, _: Any) -> Any:
            kind, values = regret.type, []
            for name, *operands in program[:-1]:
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
            for position, number in enumerate(program[-1][1:]):
                results = builder.insert_value(results, values[number], position)
            return results

        return types.UniTuple(regret, 2), emit

    return instruction(rule)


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
