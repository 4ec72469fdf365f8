"""The order of a program's steps, for any processor.

A reduction over an infoset's actions is known only once a loop over them has ended, so a program is
a few such loops. Each result is stored in the first loop that knows it, and what one loop finds and
a later one needs is *kept* in between. `walk` goes through that order for a `Renderer`.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

from torchcfr.compiler.operations import Operations
from torchcfr.compiler.programs import ABOVE
from torchcfr.compiler.symbols import REDUCTIONS
from torchcfr.compiler.tracing import Program, needed_for, operands

Stores = tuple[tuple[str, int], ...]  # outputs, each with its step


class Loop(NamedTuple):
    """One pass over the actions. Its fields list steps, in an order in which they can be done."""

    before: tuple[int, ...]  # with one number for the infoset, so done outside the loop
    recalled: tuple[int, ...]  # kept by an earlier loop
    body: tuple[int, ...]  # computed for each action
    kept: tuple[int, ...]  # those of the body that a later loop needs
    stores: Stores
    reductions: tuple[int, ...]  # known once this loop has ended


class Schedule(NamedTuple):
    loops: tuple[Loop, ...]
    after: tuple[int, ...]  # with one number for the infoset, known only after the last loop
    passed: Stores  # what the infoset passes up, which is stored last


@lru_cache(256)
def schedule(program: Program) -> Schedule:
    steps, outputs = program.steps, dict(program.outputs)
    wide: list[bool] = []
    level: list[int] = []  # how many loops must have ended before each step is known
    for step in steps:
        reduces, any_wide = step[0] in REDUCTIONS, any(wide[k] for k in operands(step))
        wide.append(step[2] if step[0] == "input" else any_wide and not reduces)
        level.append(max((level[k] for k in operands(step)), default=0) + reduces)
    live = needed_for(program, outputs.values())
    all_reductions = [k for k in live if steps[k][0] in REDUCTIONS]
    narrow = [k for k in live if not wide[k] and k not in all_reductions]
    stored = [(name, k) for name, k in program.outputs if not name.startswith(ABOVE)]
    # An input is read again by each loop that needs it, unless an output takes its place.
    replaced = {steps[k][1]: k for k in live if steps[k][0] == "input" and wide[k]}
    replaced = {name: replaced[name] for name, _ in stored if name in replaced}
    count = max([level[k] for k in all_reductions] + [level[k] + 1 for _, k in stored], default=0)

    loops, known = [], set[int]()
    for number in range(count):
        reductions = tuple(k for k in all_reductions if level[k] == number + 1)
        stores = tuple((name, k) for name, k in stored if level[k] == number)
        needed = {k for _, k in stores} | {steps[k][1] for k in reductions}
        needed |= {replaced[name] for name, _ in stores if name in replaced} - known
        for k in reversed(range(len(steps))):
            needed.update(operands(steps[k]) if k in needed and wide[k] and k not in known else ())
        recalled = tuple(sorted(needed & known))
        body = tuple(k for k in sorted(needed - known) if wide[k])
        known |= {k for k in body if steps[k][0] != "input" or k in replaced.values()}
        before = tuple(k for k in narrow if level[k] == number)
        loops.append(Loop(before, recalled, body, (), stores, reductions))
    wanted = {k for loop in loops for k in loop.recalled}
    wanted |= {steps[k][1] for k in all_reductions if steps[k][0] == "simplex_threshold"}
    return Schedule(
        tuple(loop._replace(kept=tuple(k for k in loop.body if k in wanted)) for loop in loops),
        tuple(k for k in narrow if level[k] == count),
        tuple((name, k) for name, k in program.outputs if name.startswith(ABOVE)),
    )


class Renderer(Operations):
    """Emits code for some infosets side by side. A *wide* value is that of the action in hand."""

    @abstractmethod
    def given(self, name: str, *details: Any) -> Any:
        """The step "input", "coefficient", "actions" or "tremble"."""

    @abstractmethod
    def store(self, name: str, value: Any, wide: bool) -> None: ...

    @abstractmethod
    def keep(self, step: int, value: Any) -> None: ...

    @abstractmethod
    def recall(self, step: int) -> Any: ...

    @abstractmethod
    def over_actions(self, body: Callable[[], list[Any]], reductions: Sequence[str]) -> list[Any]:
        """Emit `body` for each action. Returns the "sum" or "amax" of each of its results."""

    @abstractmethod
    def while_falling(self, step: Callable[[Any], tuple[Any, Any]], value: Any, count: Any) -> Any:
        """Repeat value, count = step(value) until the count falls at no infoset."""


def walk(program: Program, code: Renderer) -> None:
    """Emit `program`."""
    steps, plan, values = program.steps, schedule(program), dict[int, Any]()

    def compute(numbers: Sequence[int]) -> None:
        for k in numbers:
            name, *details = steps[k]
            if operands(steps[k]):
                values[k] = code(name, *(values[operand] for operand in details))
            else:
                values[k] = code.constant(*details) if name == "constant" else code.given(*steps[k])

    def body(loop: Loop) -> list[Any]:
        values.update({k: code.recall(k) for k in loop.recalled})
        compute(loop.body)
        for k in loop.kept:
            code.keep(k, values[k])
        for name, k in loop.stores:
            code.store(name, values[k], wide=True)
        return [values[steps[k][1]] for k in loop.reductions]

    for loop in plan.loops:
        compute(loop.before)
        kinds = ["amax" if steps[k][0] == "amax" else "sum" for k in loop.reductions]
        totals = code.over_actions(partial(body, loop), kinds)
        for k, total in zip(loop.reductions, totals, strict=True):
            name, operand = steps[k]
            values[k] = _threshold(code, operand, total) if name == "simplex_threshold" else total
    compute(plan.after)
    for name, k in plan.passed:
        code.store(name, values[k], wide=False)


def _threshold(code: Renderer, point: int, total: Any) -> Any:
    """Michelot's search: drop the actions below the threshold, until no infoset drops any."""

    def step(threshold: Any) -> tuple[Any, Any]:
        def body() -> list[Any]:
            above = code("ge", value := code.recall(point), threshold)
            return [code("mul", above, value), above]

        kept, count = code.over_actions(body, ["sum", "sum"])
        return code.maximum(threshold, code("truediv", code("sub", kept, 1), count)), count

    actions = code.given("actions")
    return code.while_falling(step, code("truediv", code("sub", total, 1), actions), actions)
