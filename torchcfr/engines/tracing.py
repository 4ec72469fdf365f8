"""A minimizer's rule or update as a program of arithmetic.

It is run once on symbols, which record a `Program`. The program is what gets compiled and what keys
the cache, so an edit to the rule, to a helper it calls or to a constant it reads can never leave
old code running.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.symbols import (
    ELEMENTWISE,
    OPERATIONS,
    POOLED,
    REDUCTIONS,
    Step,
    Symbol,
    UntraceableError,
)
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
    the schedule), ("actions",), or ("input", name, whether it is wide)."""

    steps: tuple[Step, ...]
    outputs: tuple[tuple[str, int], ...]  # the step that gives each result, by name

    @property
    def reads(self) -> set[str]:
        return {step[1] for step in self.steps if step[0] == "input"}

    @property
    def passes(self) -> list[str]:
        return [name for name, _ in self.outputs if name.startswith(BELOW)]


def operands(step: Step) -> Step:
    return step[1:] if step[0] in (*ELEMENTWISE, *REDUCTIONS) else ()


def trace(minimizer: Minimizer) -> Program:
    """Record a rule, from the inputs "regret" and "instant" to "regret" and "weight"."""
    if minimizer.arity is None:
        raise UntraceableError("it has a step of its own, or takes *args (name each coefficient)")
    steps: dict[Step, int] = {}
    inputs = [Symbol(steps, ("input", name, True), True) for name in ("regret", "instant")]
    with _recording(OPERATIONS, ()):
        results = minimizer.rule(*inputs, *_row(steps, minimizer.arity)[1:])
    if any(step[0] in REDUCTIONS for step in steps):
        raise UntraceableError("it is not elementwise (subclass LocalMinimizer)")
    if not isinstance(results, tuple | list) or len(results) != 2:
        raise InputError(
            f"The rule of {minimizer.name} does not return a pair. Return the new regret and "
            "the weights of the next strategy."
        )
    regret, weight = (inputs[0].operand(result).number for result in results)
    return Program(tuple(steps), (("regret", regret), ("weight", weight)))


def trace_update(algo: LocalMinimizer, setting: Setting) -> Program:
    """Record `apply_update`."""
    if algo.arity is None:
        raise UntraceableError("it takes *args (name each coefficient)")
    steps: dict[Step, int] = {}
    row: Any = _row(steps, algo.arity)

    def read(name: str, wide: bool) -> Any:
        return Symbol(steps, ("actions",) if name == "actions" else ("input", name, wide), wide)

    with _recording({*OPERATIONS, *POOLED}, (InputError,)):
        changes = apply_update(Infoset(algo, read, setting), row)
        results = {name: row[0].operand(value) for name, value in changes.items()}
    for name, symbol in results.items():
        check_width(algo, name, symbol)
    changed = (
        (k, symbol.number) for k, symbol in results.items() if symbol.step[:2] != ("input", k)
    )
    program = Program(tuple(steps), tuple(changed))
    check_passed(algo, program.reads, set(results))
    return program


def setting_of(treeplex: Treeplex, player: int, stage: int) -> Setting:
    return Setting(player, stage, treeplex.constrained, treeplex.ties is not None)


def _row(steps: dict[Step, int], arity: int) -> list[Symbol]:
    return [Symbol(steps, ("coefficient", place)) for place in range(1 + arity)]


@contextmanager
def _recording(known: set[str], faults: tuple[type[Exception], ...]) -> Iterator[None]:
    try:
        yield
    except faults:
        raise
    except Exception as error:  # on tensors, it either works or fails with its own traceback
        raise UntraceableError(f"{error}. It knows {', '.join(sorted(known))}") from None
