"""Stand-ins for tensors, which record the torch operations done on them as steps.

A step is (operation, *operands), whose operands are the numbers of earlier steps. A *wide* one
has a number for each action of an infoset, and the others one for the infoset.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch

from torchcfr.errors import InputError

Step = tuple[Any, ...]

ARITHMETIC = "add", "sub", "mul", "truediv", "pow"
COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
# Engines implement these, each as the torch function of its name does.
ELEMENTWISE = (
    *(*ARITHMETIC, *COMPARISONS, "maximum", "minimum", "where"),
    *("abs", "sqrt", "exp", "log", "relu", "sigmoid", "tanh", "detach"),
)
REDUCTIONS = "sum", "amax", "simplex_threshold"
ALIASES = {"div": "truediv", "clip": "clamp", "and": "mul", "or": "maximum", "linalg_norm": "norm"}
ALIASES |= {"linalg_vector_norm": "norm", "invert": "logical_not"}


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else torch.where(x < min, min, x)
    return x if max is None else torch.where(x > max, max, x)


def _shifted_exp(x: Any) -> tuple[Any, Any]:
    """The maximum, and exp(x − the maximum), which cannot overflow."""
    top = x.reduce("amax").detach()
    return top, (x - top).exp()


def _norm(x: Any, p: Any = 2, ord: Any = None) -> Any:
    p = p if ord is None else ord
    if p == 2:  # as in torch, the slope at 0 is 0
        squares = (x * x).reduce("sum")
        return torch.where(squares == 0, 0, torch.where(squares == 0, 1, squares).sqrt())
    if p not in (1, torch.inf):
        raise UntraceableError(f"it takes a norm of order {p}")
    return abs(x).reduce("sum" if p == 1 else "amax")


COMPOSITES: dict[str, Callable[..., Any]] = {
    "clamp": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
    "logical_not": lambda x: x == 0,
    "neg": lambda x: x * -1,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "clone": lambda x: x.record(*x.step),
    "sign": lambda x: (x > 0) * 1 - (x < 0),
    "zeros_like": lambda x: torch.where(x < 0, 0, 0),
    "ones_like": lambda x: torch.where(x < 0, 1, 1),
}
# Functions of all of an infoset's actions. In torch, all but the last two drop that axis
# unless they are given keepdim.
OVER_ACTIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda x: x.reduce("sum"),
    "mean": lambda x: x.reduce("sum") / x.record("actions") if x.wide else x.clone(),
    "amax": lambda x: x.reduce("amax"),
    "amin": lambda x: -(-x).reduce("amax"),
    "norm": _norm,
    "logsumexp": lambda x: _shifted_exp(x)[0] + _shifted_exp(x)[1].reduce("sum").log(),
    "softmax": lambda x: _shifted_exp(x)[1] / _shifted_exp(x)[1].reduce("sum"),
    "log_softmax": lambda x: x - _shifted_exp(x)[0] - _shifted_exp(x)[1].reduce("sum").log(),
}
OPERATIONS = {*ELEMENTWISE, *COMPOSITES}


class UntraceableError(Exception):
    """Its message says why a minimizer has no program."""


class Symbol:
    """The result of one step. Equal steps are recorded once."""

    def __init__(self, steps: dict[Step, int], step: Step, wide: bool = False) -> None:
        self.steps, self.step, self.wide = steps, step, wide
        self.number = steps.setdefault(step, len(steps))

    def record(self, *step: Any) -> "Symbol":
        return Symbol(self.steps, step, self.wide and step == self.step)

    def reduce(self, name: str) -> "Symbol":
        if self.wide:
            return self.record(name, self.number)
        return self.apply("sub", self, 1) if name == "simplex_threshold" else self.clone()

    def apply(self, name: str, *operands: Any, **options: Any) -> "Symbol":
        name = ALIASES.get(name, name)
        if name in COMPOSITES:
            return COMPOSITES[name](*operands, **options)
        if name in OVER_ACTIONS:
            return _over_actions(name, *operands, **options)
        if name in REDUCTIONS:
            return self.reduce(name)
        if name not in ELEMENTWISE or any(key != "inplace" or v for key, v in options.items()):
            raise UntraceableError(f"it uses {name}")
        if name == "mul" and isinstance(operands[1], Real) and operands[1] == 1:
            return self.operand(operands[0]).clone()
        if name == "pow" and isinstance(operands[1], Real) and operands[1] == 2:
            return operands[0] * operands[0]
        symbols = list(map(self.operand, operands))
        step = name, *(symbol.number for symbol in symbols)
        return Symbol(self.steps, step, any(symbol.wide for symbol in symbols))

    def operand(self, value: Any) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        if not isinstance(value, Real):
            raise UntraceableError(f"it reads a {type(value).__name__} that is not a coefficient")
        return self.record("constant", float(value))

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, function.__name__
        symbol = next(a for a in (*args, *kwargs.values()) if isinstance(a, Symbol))
        kwargs.pop("_stacklevel", None)  # which the functions of torch.nn add
        return symbol.apply(name[2:-2] if name.startswith("__") else name, *args, **kwargs)

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        if name == "where":
            return lambda condition, other: self.apply(name, condition, self, other)
        if ALIASES.get(name, name) not in (*OPERATIONS, *OVER_ACTIONS):
            raise AttributeError(f"it uses {name}")
        return lambda *operands, **options: self.apply(name, self, *operands, **options)

    def __bool__(self) -> bool:
        raise UntraceableError("it branches on a value (use torch.where)")


def _over_actions(name: str, x: Symbol, *arguments: Any, **options: Any) -> Symbol:
    keys = ["p"] * (name == "norm") + ["dim", "keepdim"]
    options = dict(zip(keys, arguments, strict=False)) | options
    options = {key: value for key, value in options.items() if value not in (None, "fro")}
    axis, kept = options.pop("dim", None), options.pop("keepdim", name.endswith("softmax"))
    if axis not in (-1, (-1,), [-1]) or not kept:
        # On tensors it would mix infosets, and might give no error.
        raise InputError(f"An update must take {name} over actions: give it dim=-1, keepdim=True.")
    return OVER_ACTIONS[name](x, **options)


def _operator(name: str, flipped: bool = False) -> Callable[..., Symbol]:
    if flipped:
        return lambda self, other: self.apply(name, other, self)
    return lambda self, *others: self.apply(name, self, *others)


def _in_place(name: str) -> Callable[..., Symbol]:
    """As with a tensor, every name for the symbol sees the change."""

    def method(self: Symbol, other: Any) -> Symbol:
        vars(self).update(vars(self.apply(name, self, other)))
        return self

    return method


for _name in (*ARITHMETIC, *COMPARISONS, "abs", "neg", "and", "or", "invert"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
for _name in ARITHMETIC:
    setattr(Symbol, f"__r{_name}__", _operator(_name, flipped=True))
    setattr(Symbol, f"__i{_name}__", _in_place(_name))
