"""The Triton engine: an iteration is a list of phases, which sweep the state in place.

Beside the state, each player has a reach and a utility. Once the products have read the reach, the
upward sweep leaves each infoset's value in its place.
"""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import chain, product
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr.compiler import programs
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.game import Game
from torchcfr.core.payoffs import FactoredPayoff, ListedPayoff, MultilinearPayoff, Payoff
from torchcfr.core.state import Pair, Scores, State
from torchcfr.core.tree import spans
from torchcfr.engines.base import CompileError, KernelEngine, Task, most_actions, payoff_obstacle
from torchcfr.engines.sweeper import Query, Sweeper
from torchcfr.engines.trial import fault
from torchcfr.engines.triton import DEVICES, products
from torchcfr.engines.triton.holdem import from_strategy, holdem
from torchcfr.engines.triton.holdem_tables import room_for_cards
from torchcfr.engines.triton.launch import (
    ELEMENTS,
    INTERPRETED,
    Launcher,
    Phase,
    Step,
    compile_together,
)
from torchcfr.engines.triton.phantom import phantom, room_for_factors
from torchcfr.engines.triton.products import Buffers, Product, Room
from torchcfr.engines.triton.public import public
from torchcfr.engines.triton.shares import Trunk, added_up
from torchcfr.engines.triton.sums import plan_sums, sums
from torchcfr.engines.triton.sweeps import sweep
from torchcfr.engines.triton.tiles import CUTTING_BYTES, Tiles, tiles_of
from torchcfr.games.phantom.payoff import PhantomPayoff
from torchcfr.games.public.matrices import MatrixPayoff
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.games.public.shares import SharePayoff
from torchcfr.minimizers.infoset import STATE, Setting

log = logging.getLogger("torchcfr")

Arrays = dict[str, Tensor]  # [B, S] the inputs and outputs of a program, by name

# Each family of kernels: its product, its kind of operator, and the method whose owner defines what
# that multiplies. Each has a trial of its own.
FAMILIES: dict[str, tuple[Product, type, str]] = {
    "listed": (products.listed, ListedPayoff, "sparse"),
    "multilinear": (products.listed, MultilinearPayoff, "utility_into"),
    "factored": (products.factored, FactoredPayoff, "term_size"),
    "public": (public, MatrixPayoff, "utility_into"),
    "holdem": (holdem, RankedPayoff, "deal"),
    "phantom": (phantom, PhantomPayoff, "utility_into"),
}


def family_of(payoff: Payoff) -> str | None:
    payoff = payoff.whole if isinstance(payoff, SharePayoff) else payoff
    fitting = (name for name, own in FAMILIES.items() if payoff_obstacle(payoff, *own[1:]) is None)
    return next(fitting, None)


def product_of(payoff: Payoff) -> Product:
    return FAMILIES[family][0] if (family := family_of(payoff)) else products.by_torch


def room_of(payoff: Any) -> Room:
    if (family := family_of(payoff)) == "holdem":
        return room_for_cards(payoff.layout)
    if family == "phantom":
        return room_for_factors(payoff.layout.factors)
    if family == "listed":  # each player has a copy
        return Room(shared=2 * payoff.direct().parameters[0].numel())
    return Room()


def turns(game: Game, updates: int, alternating: bool) -> Iterator[tuple[int, Sequence[int]]]:
    """The first update of each stage of an iteration, with each group that updates at once.

    All of a group need their inputs before the first updates.
    """
    groups = [[player] for player in game.players] if alternating else [game.players]
    return product(range(0, updates, len(game.players)), groups)


def scores_of(game: Game, values: Tensor, best: Tensor) -> Scores:
    """Both are [..., P], but a zero-sum game needs only the first value."""
    return Scores(values[..., 0], best, **({} if game.zero_sum else {"values": values}))


class GpuSweeper(Sweeper):
    """A game's buffers and the phases that fill them. It scores strategies by itself."""

    def __init__(self, game: Game, batch: tuple[int, ...]) -> None:
        self.game, self.batch, self.players = game, batch, game.players
        self.active = torch.ones(math.prod(batch), dtype=torch.int8, device=game.device)
        self.reaches, self.utilities = (tuple(map(self.zeros, self.players)) for _ in range(2))
        for reach in self.reaches:
            reach[:, 0] = 1
        self.products = [self.product(game.payoff, p, self.utilities[p]) for p in self.players]
        self.no_schedule = self.utilities[0].new_zeros(1, 1, 1)  # one row, which nothing reads
        self._arrays = list(map(self._fixed_arrays, self.players))
        self._division = game.payoff.division if isinstance(game.payoff, SharePayoff) else None
        self._trunks: list[Trunk] = []  # of each player, in a share
        if self._division:
            self._trunks = [Trunk(self._division, game.treeplexes[p], p) for p in self.players]
        for trunk, steps, utility in zip(self._trunks, self.products, self.utilities, strict=False):
            steps.insert(0, partial(trunk.clear, utility))

    def compiled(self) -> Self:
        """Ready to score. It may raise a `CompileError`."""
        compile_together(self.scorers, self.no_schedule)
        return self

    def zeros(self, player: int) -> Tensor:
        shape = len(self.active), self.game.payoff.shape[player]
        return torch.zeros(shape, dtype=self.game.dtype, device=self.game.device)

    def product(self, payoff: Payoff, player: int, out: Tensor) -> list[Step]:
        return product_of(payoff)(payoff, player, Buffers(self.batch, self.reaches, out))

    def sweep(
        self,
        player: int,
        program: Program,
        arrays: Arrays,
        average: Tensor | None = None,
        tiles: Tiles | None = None,
    ) -> list[Phase]:
        """Down if the program writes the sequence form, and otherwise up."""
        up, arrays = "sequences" not in dict(program.outputs), self._arrays[player] | arrays
        tiles = tiles or tiles_of(self.game.treeplexes[player])
        return sweep(tiles, program, arrays, self.game.dtype, up, average)

    def upward_sweep(
        self, player: int, program: Program, arrays: Arrays, average: Tensor | None = None
    ) -> list[Step]:
        """An upward sweep. In a share, the processes meet between the boards and the trunk."""
        if not self._trunks:
            return [*self.sweep(player, program, arrays, average)]
        trunk = self._trunks[player]
        boards, rest = (self.sweep(player, program, arrays, average, own) for own in trunk.tiles)
        return [
            *boards,
            partial(trunk.collect, self.utilities[player], self.reaches[player]),
            *rest,
        ]

    def score(self, weights: Pair) -> Scores:
        """They are normalised in the place of the reaches, so every score has the same launches."""
        (earn, respond), players = self.scorers, self.players
        for treeplex, own, reach in zip(self.game.treeplexes, weights, self.reaches, strict=True):
            reach.copy_(treeplex.tie(own).reshape(reach.shape))[:, 0] = 1
        earn(self.no_schedule)
        values = [self._earnings(p) for p in (players[:1] if self.game.zero_sum else players)]
        if self._division:
            values = [*added_up(self._division.group, torch.stack(values))]
        respond(self.no_schedule)
        best = [
            self.utilities[p][:, 0] + self.reaches[p].index_select(1, self._roots[p]).sum(1)
            for p in players
        ]
        found, responses = (torch.stack(own, 1).view(*self.batch, -1) for own in (values, best))
        return scores_of(self.game, found, responses)

    @cached_property
    def scorers(self) -> tuple[Launcher, Launcher]:
        """What finds the utilities from weights in the reaches, and what finds best responses."""
        earn, respond = list[Step](), list[Step]()
        for p, side in enumerate(map(setting_of, self.game.treeplexes)):
            earn += self.sweep(p, programs.sequence_form(side), {"weights": self.reaches[p]})
            respond += self.upward_sweep(p, programs.best_response(side), {})
        earn += [step for own in self.products for step in own]
        return Launcher(earn, self.active), Launcher(respond, self.active)

    def _earnings(self, player: int) -> Tensor:
        """[B] its terms take the place of the reach, which a large game has no room beside."""
        total = self.reaches[player].mul_(self.utilities[player]).sum(1)
        self.reaches[player][:, 0] = 1
        return total

    @cached_property
    def _roots(self) -> list[Tensor]:
        """The first actions of each player's first infosets."""
        firsts = (
            spans(t.sequence_starts, t.widths * (t.depths == 0)) for t in self.game.treeplexes
        )
        return [torch.tensor(own, device=self.game.device) for own in firsts]

    def _fixed_arrays(self, player: int) -> Arrays:
        treeplex, reach, utility = (
            self.game.treeplexes[player],
            self.reaches[player],
            self.utilities[player],
        )
        arrays = dict.fromkeys(("reach", "sequences", programs.EXPECTED), reach)
        arrays |= {"earned": utility, "utility": utility}
        arrays["tremble"] = reach.new_full((1,), treeplex.tremble)
        if treeplex.lock_tensor is not None:
            arrays["lock"] = self.zeros(player).copy_(treeplex.lock_tensor)
        return arrays


class GpuEngine(KernelEngine):
    """What `TritonEngine`, which runs any task, shares with that for small games."""

    name = "triton"
    _scorer: Any  # with a method `score`, and the members that are `active` [B] in all kernels

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        if task.game.device.type not in DEVICES and not INTERPRETED:
            return f"runs on CUDA, or with TRITON_INTERPRET=1, and this is on {task.game.device}"
        if (most := most_actions(task.game)) > ELEMENTS:
            return f"takes at most {ELEMENTS:,} actions at an infoset, not {most:,}"
        if obstacle := task.untraceable():
            return obstacle
        if isinstance(task.game.payoff, SharePayoff):
            updates = task.updates(from_reach=True)
            if programs.passed_up(updates) or any("utility" in own.reads for own in updates):
                return f"cannot spread the boards for {task.minimizer.name}, which passes more up"
        return cls._trial(task.game)

    @classmethod
    def offer(cls, query: Query) -> Sweeper | None:
        """For a score, if its kernels pass their trial and compile."""
        if most_actions(query.game) > ELEMENTS or cls._trial(query.swept):
            return None
        try:
            return GpuSweeper(query.swept, query.batch).compiled()
        except CompileError as error:
            log.warning("%s That is what scores it now.", error)
            return None

    @classmethod
    def _trial(cls, game: Game) -> str | None:
        """What is wrong with the game's kernels on its device, if anything."""
        family = family_of(game.payoff) or "listed"  # whose sweeps any other operator shares
        return None if INTERPRETED else fault(cls, family, game.device, game.dtype)

    @classmethod
    def bytes(cls, task: Task) -> int:
        """Beside the state: a reach, a utility, and what the products hold.

        After float32, scores take those numbers again in float64, once the tiles have been cut.
        """
        game, room = task.game, room_of(task.game.payoff)
        numbers = room.shared + math.prod(task.batch) * (room.own + 2 * sum(game.payoff.shape))
        held = super().bytes(task) + room.tables + numbers * game.dtype.itemsize
        cutting = CUTTING_BYTES * max(own.num_infosets for own in game.treeplexes)
        return held + max(cutting, 0 if game.dtype == torch.float64 else 8 * numbers)

    @classmethod
    def buffer_bytes(cls, task: Task) -> int:
        return 0 if family_of(task.game.payoff) == "holdem" else super().buffer_bytes(task)

    @torch.no_grad()
    def score(self, weights: Pair) -> Scores:
        self._mark_active()
        return self._scorer.score(weights)

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        try:
            return torch.no_grad()(self._compile_scorer(exact).score)
        except CompileError as error:  # by now there is a run to lose
            log.warning("%s That is what scores it now.", error)
            return super().precise(exact)

    @abstractmethod
    def _compile_scorer(self, exact: Game) -> Any: ...

    def _arrays(self, state: State) -> list[Arrays]:
        """Each player's part of a `writable` state."""
        arrays = [
            {name: getattr(state, name)[p] for name in STATE} | {k: own[k] for k in self._kept}
            for p, own in enumerate(state.extras)
        ]
        return [{k: v.detach().view(self._size, -1) for k, v in own.items()} for own in arrays]

    def _table(self, schedule: Tensor) -> Tensor:
        """[T, K, ...] -> [T, B or 1, K]."""
        if schedule[0, 0].numel() > 1:
            schedule = schedule.expand(-1, -1, *self.batch)
        # A new tensor is aligned, which spares Triton a second compilation.
        return schedule.reshape(*schedule.shape[:2], -1).mT.clone(
            memory_format=torch.contiguous_format
        )

    def _mark_active(self) -> None:
        active = self._scorer.active
        active.fill_(1) if self.active is None else active.copy_(self.active.flatten())


class TritonEngine(GpuEngine):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._task, self._updates = task, task.updates(from_reach=True)
        self._scorer = self._sweeper = sweeper = GpuSweeper(self.game, self.batch)
        self._temporary = cache(lambda player, name: sweeper.zeros(player))
        # The tiles whose sequence form an iteration writes.
        self._reach_tiles = list(map(tiles_of, self.treeplexes))
        others = any("counterfactual_reach" in update.reads for update in self._updates)
        if product_of(self.game.payoff) is holdem and not others:
            self._reach_tiles = [tiles.inner() for tiles in self._reach_tiles]
        self._bound: tuple[list[int], Launcher, Launcher] | None = None
        # Any tensors of the state's shape will do to compile, which must not count as solving.
        like = sweeper.utilities
        extras = tuple(dict.fromkeys(self._kept, own) for own in like)
        start, iterate = self._launchers(State(0, like, like, like, extras))
        compile_together([iterate, start, *sweeper.scorers], sweeper.no_schedule)
        self._bound = None

    def advance(self, state: State, schedule: Tensor) -> State:
        start, iterate = self._launchers(state := self.writable(state))
        self._mark_active()
        start(self._sweeper.no_schedule)
        iterate(self._table(schedule))
        return replace(state, t=state.t + len(schedule))

    def _compile_scorer(self, exact: Game) -> GpuSweeper:
        return GpuSweeper(exact, self.batch).compiled()

    def _launchers(self, state: State) -> tuple[Launcher, Launcher]:
        """What finds every reach, and what iterates. They hold on to the state's tensors."""
        arrays = self._arrays(state)
        addresses = [tensor.data_ptr() for own in arrays for tensor in own.values()]
        if self._bound is None or self._bound[0] != addresses:
            sweeper = self._sweeper
            extension = programs.extension(Setting())
            down = [
                sweeper.sweep(p, extension, own, tiles=self._reach_tiles[p])
                for p, own in enumerate(arrays)
            ]
            steps = list(self._iteration(arrays, down))
            self._bound = (
                addresses,
                Launcher([*chain(*down)], sweeper.active),
                Launcher(steps, sweeper.active),
            )
        return self._bound[1:]

    def _iteration(self, states: Sequence[Arrays], down: list[list[Phase]]) -> Iterator[Step]:
        sweeper = self._sweeper
        for first, group in turns(self.game, len(self._updates), self.minimizer.alternating):
            inputs = {p: self._inputs(p, self._updates[first + p], states[p]) for p in group}
            for p, (steps, _) in inputs.items():
                yield from (
                    from_strategy(s, states[p - 1]["strategy"]) for s in sweeper.products[p]
                )
                yield from steps
            for p, (_, arrays) in inputs.items():
                average = None if first else arrays["average"]
                yield from sweeper.upward_sweep(p, self._updates[first + p], arrays, average)
            yield from chain(*(down[p] for p in group))

    def _inputs(self, player: int, update: Program, state: Arrays) -> tuple[list[Step], Arrays]:
        """The steps that find what an update reads beside the utility, and all of its arrays."""
        passed, steps = programs.passed_up([update]), list[Step]()
        arrays = state | {programs.ABOVE + name: self._temporary(player, name) for name in passed}
        if "counterfactual_reach" in update.reads:
            arrays["counterfactual_reach"] = self._temporary(player, "others")
            steps += self._counterfactual_reach(player, state, arrays["counterfactual_reach"])
        if self.treeplexes[player].ties is not None:
            for name in sorted(update.reads & {"utility", "values"}):
                arrays[name] = self._temporary(player, name)
                steps += self._summed_over_ties(player, state, name, arrays[name])
        return steps, arrays

    def _counterfactual_reach(self, player: int, state: Arrays, out: Tensor) -> list[Step]:
        sweeper, payoff, batch = self._sweeper, self.game.payoff, self.batch
        if product_of(payoff) not in (phantom, public):
            find, reaches = self._task.reach, [reach.view(*batch, -1) for reach in sweeper.reaches]
            return [lambda: out.view(*batch, -1).copy_(find(player, reaches))]
        # Their first parameter is the payoffs. If all pay 1, it is an infoset's value.
        (first, *rest), ends = payoff.parameters, self._temporary(player, "ends")
        ones = payoff.with_parameters([torch.full_like(first, 1 - 2 * player), *rest])
        arrays = state | {"earned": ends, programs.EXPECTED: out}
        return [
            *sweeper.product(ones, player, ends),
            *sweeper.sweep(player, programs.mean(Setting()), arrays),
        ]

    def _summed_over_ties(self, player: int, state: Arrays, name: str, out: Tensor) -> list[Step]:
        """out ← the "utility" or the "values", summed over tied sequences."""
        ties, steps, own = self.treeplexes[player].ties, [], self._sweeper.utilities[player]
        assert ties is not None
        if name == "values":
            arrays = state | {
                programs.EXPECTED: self._temporary(player, "expected"),
                "action values": out,
            }
            steps, own = self._sweeper.sweep(player, programs.action_values(Setting()), arrays), out
        sequences, totals = np.arange(len(ties)), self._temporary(player, "totals")
        pool = sums(plan_sums(out.device, ties, [sequences]), totals, [own])
        return [*steps, pool, sums(plan_sums(out.device, sequences, [ties]), out, [totals])]
