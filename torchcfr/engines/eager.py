"""The torch engine: whole-tensor operations on the game's device, which autograd can record."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfr._util.torch_private import with_recompile_limit
from torchcfr.core.payoffs import Payoff
from torchcfr.core.scoring import score_strategies, strategies_of
from torchcfr.core.state import Pair, Scores, State, choose
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.adjoint import checkpoint, has_adjoint, pull_back
from torchcfr.engines.base import Engine, Task
from torchcfr.engines.local import Updater
from torchcfr.errors import InputError
from torchcfr.minimizers import BUILTIN, Minimizer
from torchcfr.minimizers.sweep import after_root

# How many games, rules and shapes one process may compile. PyTorch's own limit is 8.
COMPILATIONS = 256


class Side(NamedTuple):
    """One player's part of the state, each [..., S]."""

    regret: Tensor
    paths: list[Tensor]  # of the strategy: it comes first, and its sequence form last
    average: Tensor
    extras: Mapping[str, Tensor]


def find_regrets(treeplex: Treeplex, utility: Tensor, side: Side) -> Tensor:
    """[..., S] the instantaneous regrets of the side's strategy."""
    return treeplex.regrets(treeplex.back_up(utility, side.paths), side.paths[0])


def update(treeplex: Treeplex, algo: Minimizer, side: Side, instant: Tensor, row: Tensor) -> Side:
    """One player's update. `row` [K, ..., 1] has the averaging factor, then the coefficients."""
    averaging, *coefficients = row.unbind()
    regret = side.regret
    if type(algo) not in BUILTIN:  # a user's rule may write `eta *= 2` or `regret += instant`
        regret, *coefficients = map(torch.clone, (regret, *coefficients))
    regret, weights, extras = algo.step(treeplex, regret, instant, coefficients, side.extras)
    average = side.average * averaging + side.paths[-1]
    return Side(regret, treeplex.paths(treeplex.play(weights)), average, extras)


def iterate(
    treeplexes: Sequence[Treeplex],
    payoff: Payoff,
    algo: Minimizer,
    sides: list[Side],
    row: Tensor,
    tapes: Sequence[Tensor] = (),
) -> list[Side]:
    """One iteration of CFR: each player finds its counterfactual values and regrets, and updates.

    Each player's tape [6, ..., S], if there is one, gets what the adjoint needs.
    """
    new = list(sides)
    for player, (treeplex, side) in enumerate(zip(treeplexes, sides, strict=True)):
        reaches = [other.paths[-1] for other in (new if algo.alternating else sides)]
        values = treeplex.back_up(payoff.utility(player, reaches), side.paths)
        instant = treeplex.regrets(values, side.paths[0])
        if tapes:
            _write(tapes[player], side, values, instant)
        new[player] = update(treeplex, algo, side, instant, row)
    return new


def _write(tape: Tensor, side: Side, *found: Tensor) -> None:
    parts = side.regret, side.paths[0], side.paths[-1], side.average, *found
    torch.stack(parts, out=tape[: len(parts)])


def update_locally(
    updater: Updater, payoff: Payoff, sides: Sequence[Side], player: int, stage: int, row: Tensor
) -> Side:
    """One player's update by a local minimizer, against the strategies of these `sides`."""
    (regret, paths, average, extras), reaches = sides[player], [side.paths[-1] for side in sides]
    root = average if stage else average[..., :1] * row[0] + 1  # the empty sequence's
    state = {"regret": regret, "strategy": paths[0], "average": average, **extras}
    known = {"earned": payoff.utility(player, reaches), "paths": paths, "sequences": paths[-1]}
    changes = {"average": average[..., 1:], **updater(player, stage, state | known, reaches, row)}
    for name, rest in changes.items():
        state[name] = after_root(root if name == "average" else state[name], rest)
    paths = updater.treeplexes[player].paths(state["strategy"])
    return Side(state["regret"], paths, state["average"], {name: state[name] for name in extras})


def iterate_locally(
    updater: Updater, payoff: Payoff, algo: Minimizer, sides: list[Side], row: Tensor
) -> list[Side]:
    for stage in range(updater.stages):
        before, sides = sides, list(sides)
        for player in range(len(sides)):
            faced = sides if algo.alternating else before
            sides[player] = update_locally(updater, payoff, faced, player, stage, row)
    return sides


def sides_of(treeplexes: Sequence[Treeplex], state: State) -> list[Side]:
    paths = map(Treeplex.paths, treeplexes, state.strategy)
    regrets = map(torch.clone, state.regret)  # a rule may write `regret += instant`
    return list(map(Side, regrets, paths, state.average, state.extras))


def with_sides(state: State, sides: Sequence[Side], iterations: int) -> State:
    regret, paths, average, extras = zip(*sides, strict=True)
    strategy: Any = tuple(path[0] for path in paths)
    return State(state.t + iterations, regret, strategy, average, extras, state.memory)


class TorchEngine(Engine):
    name = "torch"
    in_place = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        if task.compile and not self.game.payoff.traceable:
            raise InputError(
                f"The products of {self.game.name} are kernels, which torch.compile cannot record. "
                "Leave compile=true out."
            )
        self._payoff, self._unroll = self.game.payoff.direct(), task.unroll
        local = task.by_infoset
        self._iterate: Callable[..., list[Side]] = iterate_locally if local else iterate
        self._first_argument = Updater(task) if local else self.treeplexes  # of `_iterate`
        self._needs_compiling, self._task = task.compile, task
        self._has_adjoint = task.unroll and has_adjoint(task)

    def prepare(self, state: State, schedule: Tensor) -> None:
        if self._needs_compiling:
            # Treeplexes and payoffs make tensors on first use, which must not be in the graph.
            self.score(self.advance(state, schedule[:1]).strategy)
            compiled = torch.compile(self._iterate, fullgraph=True, dynamic=False)
            self._iterate = with_recompile_limit(compiled, COMPILATIONS)
            self.advance(state, schedule[[0, 0]])  # the first step may add extras to the state
            self._needs_compiling = False

    def advance(self, state: State, schedule: Tensor) -> State:
        new = state
        if self._unroll and torch.is_grad_enabled():
            # About 4√T states are kept, and the graph of √T / 2 iterations exists at a time.
            for stretch in schedule.split(max(8, math.isqrt(state.t + len(schedule)) // 2)):
                new = self._record(new, stretch)
        else:
            new = self._run(self._payoff, state, schedule)
        return new if self.active is None else new.map(partial(choose, self.active), state)

    def score(self, weights: Pair) -> Scores:
        return score_strategies(self.game, strategies_of(self.game, weights))

    def _run(self, payoff: Payoff, state: State, schedule: Tensor) -> State:
        sides = sides_of(self.treeplexes, state)
        for row in schedule[..., None]:
            sides = self._iterate(self._first_argument, payoff, self.minimizer, sides, row)
        return with_sides(state, sides, len(schedule))

    @torch.inference_mode()
    def _replay(self, payoff: Payoff, state: State, schedule: Tensor, tapes: Any) -> None:
        """`_run`, which fills each player's tape [T + 1, 6, ..., S]."""
        sides = sides_of(self.treeplexes, state)
        for row, *own in zip(schedule[..., None], *tapes, strict=False):
            sides = iterate(self.treeplexes, payoff, self.minimizer, sides, row, own)
        for tape, side in zip(tapes, sides, strict=True):
            _write(tape[-1], side)

    def _record(self, state: State, schedule: Tensor) -> State:
        """`_run` as one node of the autograd graph."""
        payoff, t, count = self._payoff, state.t, len(self._payoff.parameters)
        names = [list(extras) for extras in state.extras]
        names_after = list(names)  # a step may add extras, which is known only once it has run

        def run(schedule: Tensor, *inputs: Tensor) -> list[Tensor]:
            before = _unflatten(t, inputs[count:], names)
            after = self._run(payoff.with_parameters(inputs[:count]), before, schedule)
            names_after[:] = map(list, after.extras)
            return _flatten(after)

        def adjoint(gradients: Sequence[Tensor], schedule: Tensor, *inputs: Tensor) -> Any:
            played = payoff.with_parameters(inputs[:count])
            replay = partial(self._replay, played, _unflatten(t, inputs[count:], names), schedule)
            return pull_back(self._task, played, schedule, replay, gradients)

        by_hand = adjoint if self._has_adjoint and not any(names) else None
        outputs = checkpoint(run, schedule, *payoff.parameters, *_flatten(state), adjoint=by_hand)
        return replace(_unflatten(t + len(schedule), outputs, names_after), memory=state.memory)


def _flatten(state: State) -> list[Tensor]:
    """The tensors that iterations change."""
    extras = [tensor for own in state.extras for tensor in own.values()]
    return [*state.regret, *state.strategy, *state.average, *extras]


def _unflatten(t: int, tensors: Sequence[Tensor], names: list[list[str]]) -> State:
    """The inverse of `_flatten`, given the `names` of each player's extras."""
    rest = iter(tensors)
    regret, strategy, average = (tuple(next(rest) for _ in names) for _ in range(3))
    extras = tuple({name: next(rest) for name in own} for own in names)
    return State(t, regret, strategy, average, extras)
