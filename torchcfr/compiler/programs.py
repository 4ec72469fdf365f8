"""All that a kernel does at an infoset: the update, the best response and the normalisation.

Each is written here or in `minimizers/infoset.py`, once and in torch, on tensors [..., A] over the
actions. Kernels keep no array of floors and slacks: they work them out from the input "lock", which
is −1 at a free action, and from the tremble.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache, wraps
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchcfr.compiler.symbols import Step, Symbol
from torchcfr.compiler.tracing import Program, needed_for, reader, recorded, replay
from torchcfr.core.locks import NO_TREMBLE
from torchcfr.minimizers.infoset import (
    BELOW,
    OWN_VALUE,
    Infoset,
    ReadInput,
    Setting,
    among_free,
    apply_update,
    expected_value,
    play,
    shares,
)

# An output ABOVE + name is passed up: a traversal adds it to the input of that name at the sequence
# that leads to the infoset.
ABOVE = "above/"
EXPECTED = ABOVE + "values"  # the infoset's own value
Results = dict[str, Tensor]


def passed_up(programs: Iterable[Program]) -> list[str]:
    """The inputs that any of these pass a value up to, beside "values"."""
    names = {name for program in programs for name, _ in program.outputs}
    return sorted(name.removeprefix(ABOVE) for name in names if name.startswith(ABOVE + BELOW))


def inputs_of(program: Program) -> set[str]:
    """What a traversal must give it: all that it reads, or passes a value up to."""
    return {*program.reads, *passed_up([program])}


def _traced(definition: Callable[..., Results]) -> Callable[..., Program]:
    """definition(read, setting, *options) -> the function (setting, *options) of its program."""

    @lru_cache(256)
    @wraps(definition)
    def program(setting: Setting, *options: Any) -> Program:
        steps: dict[Step, int] = {}
        results: Any = definition(_with_bounds(reader(steps), setting), setting, *options)
        return recorded(steps, results)

    return program


def _with_bounds(given: ReadInput, setting: Setting) -> ReadInput:
    """`given`, with "floor", "slack" and "free" worked out from the lock and the tremble."""

    def read(name: str, wide: bool) -> Any:
        if name not in ("floor", "slack", "free"):
            return given(name, wide)
        tremble: Any = given("tremble", False) if setting.trembles else 0
        if setting.trembles and setting.locked:
            tremble = torch.where(given("lock", False) > NO_TREMBLE, tremble, 0)
        if setting.partly_locked and name != "floor":
            lock = given("lock", True)
            count = (lock < 0).sum(-1, keepdim=True)
            if name == "free":
                return torch.where(count > 0, lock < 0, 1)
            rest = 1 - lock.clamp(min=0).sum(-1, keepdim=True) - tremble * count
            return torch.where(count > 0, rest.clamp(min=0), 0)
        free = tremble if name == "floor" else 1 - tremble * given("actions", False)
        if not setting.locked:
            return free
        lock = given("lock", wide)
        return torch.where(lock < 0, free, lock if name == "floor" else 0)

    return read


@_traced
def mean(read: ReadInput, _: Setting) -> Results:
    """The value of the strategy. Tied infosets need that of all before any can be updated."""
    return {EXPECTED: expected_value(read)}


@_traced
def action_values(read: ReadInput, _: Setting) -> Results:
    """`mean`, and the action values too, for a traversal that would otherwise not store them."""
    return {EXPECTED: expected_value(read), "action values": read("values", True)}


@_traced
def extension(read: ReadInput, _: Setting) -> Results:
    """The sequence form of the strategy, from the infoset's own "reach"."""
    return {"sequences": read("strategy", True) * read("reach", False)}


@_traced
def best_response(read: ReadInput, setting: Setting, kept: bool = False) -> Results:
    """Its value, and if `kept`, the "response" itself: uniform over the best actions."""
    values = read("values", True)
    best = (choices := among_free(read, setting, values)).amax(-1, keepdim=True)
    response = {"response": play(read, setting, 1.0 * (choices == best))} if kept else {}
    if setting.constrained:
        best = read("slack", False) * best + (read("floor", True) * values).sum(-1, keepdim=True)
    return {EXPECTED: best, **response}


@_traced
def strategy(read: ReadInput, setting: Setting) -> Results:
    return {"strategy": _normalised(read, setting)}


@_traced
def sequence_form(read: ReadInput, setting: Setting, kept: bool = False) -> Results:
    """The normalised "weights" times the infoset's "reach". If `kept`, the "strategy" too."""
    played = _normalised(read, setting)
    return {"sequences": played * read("reach", False), **({"strategy": played} if kept else {})}


def _normalised(read: ReadInput, setting: Setting) -> Tensor:
    """As `Treeplex.normalize`: a probability below the tremble is raised, and others give way."""
    weights = read("weights", True)
    if setting.trembles:
        weights = (shares(read, weights) - read("floor", True)).clamp(min=0)
    return play(read, setting, weights)


@lru_cache(256)
def rule_update(rule: Program, setting: Setting) -> Program:
    """The update of a minimizer that has only a `rule`, or an `infoset_rule`."""
    steps: dict[Step, int] = {}
    read = reader(steps)

    def update(infoset: Infoset) -> Tensor:
        # As on the torch engine, a locked infoset still counts its regrets.
        unmixed = read("values", True) - expected_value(read)
        inputs = {"regret": infoset.regret, "instant": infoset.instant if mixes else unmixed}
        if "strategy" in rule.reads:
            inputs["strategy"] = infoset.strategy
        results = replay(rule, steps, lambda name, _: inputs[name])
        infoset.regret = results["regret"]
        return results["weight"]

    mixes = setting.trembles or setting.partly_locked
    algo: Any = SimpleNamespace(name="the rule", update=update, kept={}, per_infoset=())
    decay: Any = Symbol(steps, ("coefficient", 0))
    results = apply_update(Infoset(algo, read, setting), [decay])
    if setting.lookahead:
        played = expected_value(read)
        next_value = (results["strategy"] * read("values", True)).sum(-1, keepdim=True)
        results[OWN_VALUE] = played + setting.lookahead * (next_value - played)
    return recorded(steps, results)


@lru_cache(256)
def kernel_update(update: Program, setting: Setting, from_reach: bool) -> Program:
    """`update` with a kernel's inputs. Unless it is tied, it passes up the value that it needs.

    With `from_reach`, it reads the infoset's own "reach" in place of the "sequences".
    """
    steps: dict[Step, int] = {}
    given = _with_bounds(reader(steps), setting)

    def read(name: str, wide: bool) -> Tensor:
        if name == "sequences" and from_reach:
            return given("strategy", True) * given("reach", False)
        return given(name, wide)

    results = replay(update, steps, read)
    if "values" in update.reads and not setting.tied:
        results[EXPECTED] = results.pop(OWN_VALUE, expected_value(read))
    results = {ABOVE * name.startswith(BELOW) + name: value for name, value in results.items()}
    return recorded(steps, results)


def plays_regrets(rule: Program) -> bool:
    """Whether its weights are the positive part of its new regrets."""
    regret, weight = (step for _, step in rule.outputs)
    return rule.steps[weight][0] == "relu" and regret in (weight, rule.steps[weight][1])


@lru_cache(256)
def matching(program: Program, setting: Setting) -> Program:
    """`program` for a state with no strategy: it plays the positive regrets."""
    steps: dict[Step, int] = {}
    given = _with_bounds(reader(steps), setting)

    def read(name: str, wide: bool) -> Tensor:
        if name == "strategy":
            return play(given, setting, torch.relu(given("regret", True)))
        return given(name, wide)

    results = replay(program, steps, read)
    return recorded(steps, {name: own for name, own in results.items() if name != "strategy"})


@lru_cache(256)
def up_and_down(update: Program) -> tuple[Program, Program]:
    """`update` and the `extension` of its strategy, as the programs of the two sweeps.

    An average that needs only the old sequence form waits for the downward sweep, which reads that
    just before it overwrites it.
    """
    average = tuple(output for output in update.outputs if output[0] == "average")
    needed = (update.steps[k] for k in needed_for(update, (k for _, k in average)))
    if not {step[1] for step in needed if step[0] == "input"} <= {"average", "sequences"}:
        average = ()
    rest = tuple(output for output in update.outputs if output not in average)
    steps: dict[Step, int] = {}
    down = replay(update._replace(outputs=average), steps, reader(steps))
    down |= replay(extension(Setting()), steps, reader(steps))
    return update._replace(outputs=rest), recorded(steps, down)
