"""A minimizer's rule or update as a program of arithmetic.

It is run once on symbols, which record a `Program`. The program is what gets compiled and what keys
the cache, so an edit to the rule, to a helper it calls or to a constant it reads can never leave
old code running.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchcfr.compiler.symbols import (
    ELEMENTWISE,
    OPERATIONS,
    OVER_ACTIONS,
    REDUCTIONS,
    Step,
    Symbol,
    UntraceableError,
)
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.minimizers import LocalMinimizer, Minimizer
from torchcfr.minimizers.infoset import (
    BELOW,
    Infoset,
    Setting,
    apply_update,
    check_passed,
    check_width,
)


class Program(NamedTuple):
    """Besides operations, a step is ("constant", number), ("coefficient", its place in a row of
    the schedule), ("actions",), ("tremble",), or ("input", name, whether it is wide)."""

    steps: tuple[Step, ...]
    outputs: tuple[tuple[str, int], ...]  # the step that gives each result, by name

    @property
    def reads(self) -> set[str]:
        return {step[1] for step in self.steps if step[0] == "input"}

    @property
    def passes(self) -> list[str]:
        return [name for name, _ in self.outputs if name.startswith(BELOW)]


def needed_for(program: Program, results: Iterable[int]) -> list[int]:
    """The steps that these `results` depend on, themselves included, in their order."""
    needed = set(results)
    for k in reversed(range(len(program.steps))):
        needed.update(operands(program.steps[k]) if k in needed else ())
    return sorted(needed)


def operands(step: Step) -> Step:
    return step[1:] if step[0] in (*ELEMENTWISE, *REDUCTIONS) else ()


def trace(minimizer: Minimizer) -> Program:
    """Record a rule, from the inputs "regret" and "instant" to "regret" and "weight"."""
    if minimizer.arity is None:
        raise UntraceableError("it has a step of its own, or takes *args (name each coefficient)")
    steps: dict[Step, int] = {}
    inputs = [Symbol(steps, ("input", name, True), True) for name in ("regret", "instant")]
    with _recording(OPERATIONS, ()):
        results = minimizer.rule(*inputs, *_coefficients(steps, minimizer.arity)[1:])
    if any(step[0] in REDUCTIONS for step in steps):
        raise UntraceableError("it is not elementwise (subclass LocalMinimizer)")
    if not isinstance(results, tuple | list) or len(results) != 2:
        raise InputError(
            f"The rule of {minimizer.name} does not return a pair. Return the new regret and "
            "the weights of the next strategy."
        )
    regret, weight = (inputs[0].operand(result).number for result in results)
    return Program(tuple(steps), (("regret", regret), ("weight", weight)))


def trace_infoset_rule(rule: Callable[..., Any], arity: int) -> Program:
    """As `trace`, of a `Minimizer.infoset_rule`."""
    steps: dict[Step, int] = {}
    inputs = [reader(steps)(name, True) for name in ("regret", "instant", "strategy")]
    regret, weight = rule(*inputs, *_coefficients(steps, arity)[1:])
    return recorded(steps, {"regret": regret, "weight": weight})


def trace_update(algo: LocalMinimizer, setting: Setting) -> Program:
    """Record `apply_update`."""
    if algo.arity is None:
        raise UntraceableError("it takes *args (name each coefficient)")
    steps: dict[Step, int] = {}
    row: Any = _coefficients(steps, algo.arity)
    with _recording({*OPERATIONS, *OVER_ACTIONS}, (InputError,)):
        changes = apply_update(Infoset(algo, reader(steps), setting), row)
        results = {name: row[0].operand(value) for name, value in changes.items()}
    for name, symbol in results.items():
        check_width(algo, name, symbol)
    program = recorded(steps, results)
    check_passed(algo, program.reads, set(results))
    return program


def setting_of(treeplex: Treeplex, player: int = 0, stage: int = 0) -> Setting:
    locked, tied = treeplex.locks is not None, treeplex.ties is not None
    return Setting(player, stage, locked, treeplex.tremble > 0, tied, treeplex.partly_locked)


def reader(steps: dict[Step, int]) -> Callable[[str, bool], Any]:
    """A `ReadInput` of symbols, which record into `steps`."""

    def read(name: str, wide: bool) -> Symbol:
        step = (name,) if name in ("actions", "tremble") else ("input", name, wide)
        return Symbol(steps, step, wide)

    return read


def recorded(steps: dict[Step, int], results: Mapping[str, Symbol]) -> Program:
    """A result that is the input of its own name has not changed, and is left out."""
    changed = ((k, s.number) for k, s in results.items() if s.step[:2] != ("input", k))
    return Program(tuple(steps), tuple(changed))


def replay(program: Program, steps: dict[Step, int], read: Any) -> dict[str, Any]:
    """The outputs of `program`, recorded again into `steps` on the inputs that `read` gives."""
    values: list[Symbol] = []
    for name, *details in program.steps:
        if name == "input":
            values.append(read(*details))
        elif name in REDUCTIONS:
            values.append(values[details[0]].reduce(name))
        elif name in ELEMENTWISE:
            values.append(values[details[0]].apply(name, *(values[k] for k in details)))
        else:
            values.append(Symbol(steps, (name, *details)))
    return {name: values[k] for name, k in program.outputs}


def _coefficients(steps: dict[Step, int], arity: int) -> list[Symbol]:
    """One row of the schedule: the decay of the average, and then the minimizer's own."""
    return [Symbol(steps, ("coefficient", place)) for place in range(1 + arity)]


@contextmanager
def _recording(known: set[str], passed_on: tuple[type[Exception], ...]) -> Iterator[None]:
    """Any error but those `passed_on` means that the code cannot be traced."""
    try:
        yield
    except passed_on:
        raise
    except Exception as error:  # on tensors, it either works or fails with its own traceback
        raise UntraceableError(f"{error}. It knows {', '.join(sorted(known))}") from None
