"""Small games, and batches of them: a slice of iterations is one launch, and so is a score.

Here a game becomes the tables and the steps of the kernel in `registers.py`.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchcfr.compiler import programs
from torchcfr.compiler.programs import ABOVE, EXPECTED
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.compiler.triton import render
from torchcfr.core.game import Game
from torchcfr.core.payoffs import MultilinearPayoff
from torchcfr.core.state import Pair, Scores, State
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.base import Task
from torchcfr.engines.triton import launch, products, registers
from torchcfr.engines.triton.engine import GpuEngine, product_of
from torchcfr.engines.triton.launch import REGISTERS, compile_together, on_device, power_of_2, table
from torchcfr.engines.triton.registers import Block, Score, Side, Sum, Sweep
from torchcfr.minimizers.infoset import STATE, Setting

SLOTS = 4096  # in the largest block
TERMS = 2**16  # of a player's sums, with those that fill them up
HELD_BYTES = 160 * 1024  # of the 256 KB of registers that a program can have
LOAD_BYTES = 16
WARPS = 16  # of a program, at most
REACH = "counterfactual_reach"

Key = tuple[int, str, bool]  # of a block: its player, its name, and whether it is wide


class Terms(NamedTuple):
    """Each adds to a sequence its weight times its factors, which are read at other sequences."""

    targets: np.ndarray  # [terms]
    factors: dict[int, np.ndarray]  # [terms] by the player whose sequences they are
    weights: Tensor  # [..., terms]


def _terms_of(game: Game) -> Iterator[tuple[Key, Terms]]:
    """What each player earns, and the sums over tied sequences."""
    payoff: Any = game.payoff
    if isinstance(payoff, MultilinearPayoff):
        sequences = payoff.sequences.numpy(force=True)
        weights = [payoff.values[..., p :: len(sequences)] for p in game.players]
    else:
        entries = payoff.sparse()
        sequences = torch.stack([entries.rows, entries.columns]).numpy(force=True)
        weights = [entries.values, -entries.values]
    for p, treeplex in enumerate(game.treeplexes):
        others = {other: sequences[other] for other in game.players if other != p}
        yield (p, "earned", True), Terms(sequences[p], others, weights[p])
        if treeplex.ties is not None:
            yield (p, "tied", True), _tied(game, p, np.arange(1, treeplex.num_sequences))


def _reach_terms(task: Task) -> Iterator[tuple[Key, Terms]]:
    """Each infoset's counterfactual reach, if an update reads it."""
    for p, matrix in enumerate(task.reach.matrices or () if _reads_reach(task) else ()):
        rows, columns = (own.numpy(force=True) for own in (matrix.rows, matrix.columns))
        firsts = (treeplex := task.game.treeplexes[p]).first_sequences
        yield (p, REACH, False), Terms(firsts[rows], {1 - p: columns}, matrix.values)
        if treeplex.ties is not None:
            yield (p, "tied", False), _tied(task.game, p, firsts)


def _tied(game: Game, player: int, sequences: np.ndarray) -> Terms:
    ties: Any = game.treeplexes[player].ties
    mine, theirs = (sequences[own] for own in np.nonzero(ties[sequences, None] == ties[sequences]))
    ones = torch.ones(len(mine), dtype=game.dtype, device=game.device)
    return Terms(mine, {player: theirs}, ones)


def _reads_reach(task: Task) -> bool:
    return any(REACH in program.reads for program in task.programs)


def _ranks(groups: np.ndarray) -> np.ndarray:
    """How many earlier entries are of each one's group."""
    order, ranks = groups.argsort(kind="stable"), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return ranks


class Layout:
    """Where one player's sequences lie in a block. It is `paid` if a term has the empty one."""

    def __init__(self, treeplex: Treeplex, paid: bool) -> None:
        depths, counts, widths = treeplex.blocks.astype(np.int64).T
        self.actions, self.passes = counts.repeat(widths), int(depths.max(initial=0))
        self.height = power_of_2(counts.max(initial=1))
        self.width = power_of_2(len(self.actions) + (paid or self.passes > 0))
        self.size = self.height * self.width
        lane = np.arange(len(self.actions)).repeat(self.actions)
        action = spans(0 * self.actions, self.actions)
        sequence = treeplex.first_sequences[lane] + action * widths.repeat(widths)[lane]
        self.slots = np.full(treeplex.num_sequences, self.width - 1)  # [S]
        self.slots[sequence] = action * self.width + lane
        self.parents = self.slots[treeplex.find_parents()]
        self.heads, family = np.unique(self.parents[treeplex.num_roots :], return_inverse=True)
        rank = _ranks(family)
        shape = power_of_2(len(self.heads) + 1), power_of_2(rank.max(initial=0) + 1)
        self.children = np.full(shape, self.width - 1, np.uint16)
        self.children[family, rank] = np.arange(treeplex.num_roots, len(self.actions))

    def tables(self, device: torch.device) -> Side:
        sequences, families = np.zeros(self.size, int), np.full(self.size, len(self.heads))
        sequences[self.slots] = np.arange(len(self.slots))
        families[self.heads] = np.arange(len(self.heads))
        rows = (np.pad(own, (0, self.width - len(own))) for own in (self.actions, self.parents))
        tables = (table(own, device) for own in (sequences, *rows, families, self.children))
        shape = map(tl.constexpr, (self.height, self.width, *self.children.shape))
        return Side._make((*tables, self.passes, *shape))


def _layouts(game: Game, terms: Mapping[Key, Terms]) -> list[Layout]:
    used = [(p, own.targets) for (p, _, _), own in terms.items()]
    used += [factor for own in terms.values() for factor in own.factors.items()]
    paid = {p for p, sequences in used if not sequences.all()}
    return [Layout(treeplex, p in paid) for p, treeplex in enumerate(game.treeplexes)]


def fits(task: Task) -> bool:
    """Whether the state has room in registers, and one program is quick enough at the sums."""
    game, payoff = task.game, task.game.payoff
    if product_of(payoff) not in (products.listed, products.multilinear) or task.untraceable():
        return False
    if max(payoff.shape) > SLOTS or payoff.parameters[0].shape[-1] > len(payoff.shape) * TERMS:
        return False
    if _reads_reach(task) and task.reach.matrices is None:
        return False
    terms = dict([*_terms_of(game), *_reach_terms(task)])
    layouts = _layouts(game, terms)
    longest = (
        np.bincount(own.targets, minlength=1).max()
        * (layouts[p].size if wide else layouts[p].width)
        for (p, _, wide), own in terms.items()
    )
    held = len(STATE) + 1 + len(task.local.kept if task.local else ())
    return (
        max(max(own.size, own.children.size) for own in layouts) <= SLOTS
        and max(longest) <= TERMS
        and held * sum(own.size for own in layouts) * game.dtype.itemsize <= HELD_BYTES
    )


class Tables:
    """A game on the device, with sums of its own terms and of some `more`."""

    def __init__(
        self, game: Game, batch: tuple[int, ...], more: Iterable[tuple[Key, Terms]] = ()
    ) -> None:
        self.game, self.batch, terms = game, batch, dict([*_terms_of(game), *more])
        self.active = active = torch.ones(math.prod(batch), dtype=torch.int8, device=game.device)
        self._layouts = _layouts(game, terms)
        self.sides = tuple(own.tables(game.device) for own in self._layouts)
        size, most = (
            max(own.size for own in self._layouts),
            max(len(t.targets) for t in terms.values()),
        )
        # A thread has four slots, or down to one where that leaves it 32 terms.
        self.warps = min(WARPS, max(1, size // 128, min(size // 32, power_of_2(most / 1024))))
        self.sums = {key: self._sum(key, own) for key, own in terms.items()}
        self.fixed: dict[tuple[int, str], Tensor] = {}  # [S] what all members share
        for p, own in enumerate(game.treeplexes):
            shape = (own.num_sequences,)
            self.fixed[p, "tremble"] = active.new_full(shape, own.tremble, dtype=game.dtype)
            if own.lock_tensor is not None:
                self.fixed[p, "lock"] = own.lock_tensor

    def _sum(self, key: Key, terms: Terms) -> Sum:
        """The step, with players in the place of its factors' blocks."""
        (player, _, wide), device = key, self.game.device
        layout, length = self._layouts[player], LOAD_BYTES // self.game.dtype.itemsize
        size = layout.size if wide else layout.width
        turn, within = np.divmod(_ranks(terms.targets), length)
        rounds, room = int(turn.max(initial=0)) + 1, 1024 * min(8, self.warps)
        at_once = min(power_of_2(rounds), max(1, room // (size * length)))
        places, piece = np.unique(turn * size + layout.slots[terms.targets], return_inverse=True)
        pieces, count = np.zeros(-(-rounds // at_once) * at_once * size, int), len(places) + 1
        pieces[places], term = np.arange(1, count), (piece + 1) * length + within
        slots = np.zeros((len(terms.factors), count * length), np.int32)
        for own, (other, sequences) in zip(slots, terms.factors.items(), strict=True):
            own[term] = self._layouts[other].slots[sequences]
        members = (
            self.batch if math.prod(terms.weights.shape[:-1]) > 1 else terms.weights.shape[:-1]
        )
        weights = terms.weights.new_zeros(*members, count * length)
        weights[..., torch.as_tensor(term, device=device)] = terms.weights.detach()
        return Sum(
            registers.add_up,
            tl.constexpr(player),
            out=(),
            factors=tuple(terms.factors),
            pieces=table(pieces, device),
            rounds=rounds,
            slots=tuple(table(own, device) for own in slots),
            weights=weights,
            pitch=count * (math.prod(members) > 1),
            at_once=tl.constexpr(at_once),
            terms=tl.constexpr(length),
        )


class Plan:
    """The steps of a launch. Blocks with one of these `names` are read from arrays [B, S]."""

    def __init__(self, tables: Tables, names: Sequence[str]) -> None:
        self.tables, self.players = tables, tables.game.players
        self.first: list[Any] = []
        self.repeated: list[Any] = []
        self.arrays = [(p, name) for p in self.players for name in names]
        self._held: dict[Key, int] = {}
        self._written: set[Key] = set()

    def is_tied(self, player: int) -> bool:
        return (player, "tied", True) in self.tables.sums

    def block(self, player: int, name: str, wide: bool = True) -> Any:
        name = "earned" if name == "utility" and not self.is_tied(player) else name
        return tl.constexpr(self._held.setdefault((player, name, wide), len(self._held)))

    def products(self, player: int) -> Iterator[Sum]:
        """What the player gets from the others' sequence forms."""
        for (owner, name, wide), step in self.tables.sums.items():
            if owner == player and name != "tied":
                factors = tuple(self.block(other, "sequences") for other in step.factors)
                yield step._replace(out=self.block(player, name, wide), factors=factors)

    def tie(self, player: int, out: str, name: str, wide: bool = True) -> Sum:
        blocks = self.block(player, out, wide), self.block(player, name, wide)
        return self.tables.sums[player, "tied", wide]._replace(out=blocks[0], factors=blocks[1:])

    def up(self, player: int, program: Program) -> Sweep:
        passed = sorted(name for name in program.reads if ABOVE + name in dict(program.outputs))
        links = tuple(
            (
                self.block(player, ABOVE + name, False),
                self.block(player, name),
                self.block(player, "earned" if name == "values" else "zeros"),
            )
            for name in passed
        )
        return self._sweep(registers.sweep_up, player, program, links)

    def down(self, player: int, program: Program) -> Sweep:
        link = self.block(player, "sequences"), self.block(player, "reach", False)
        return self._sweep(registers.sweep_down, player, program, (link,))

    def _sweep(self, function: Any, player: int, program: Program, links: Any) -> Sweep:
        code = render(program, str(self.tables.game.dtype).removeprefix("torch."))
        inputs = tuple(self.block(player, *own) for own in code.inputs)
        narrow = {name for p, name, wide in self._held if p == player and not wide}
        keys = [(player, name, name not in narrow and ABOVE not in name) for name in code.outputs]
        self._written.update(keys)
        outputs = tuple(self.block(*key) for key in keys)
        return Sweep(function, tl.constexpr(player), code.code, inputs, outputs, links)

    def launcher(self) -> Callable[..., None]:
        """(arrays, schedule [T, B or 1, K], compile_only). They are player by player."""
        tables, places = self.tables, [*self.arrays, *self.tables.fixed]
        blocks = []
        for key in self._held:
            (player, _, wide), own = key, key[:2]
            array = places.index(own) if own in places else -1
            fields = player, wide, array, own in tables.fixed, array >= 0 and key in self._written
            blocks.append(Block._make(map(tl.constexpr, fields)))
        averages = tuple(tl.constexpr(k) for k, own in enumerate(places) if own[1] == "average")
        steps = tables.sides, tuple(blocks), tuple(self.first), tuple(self.repeated), averages
        sizes, active = tuple(tables.game.payoff.shape), tables.active

        def run(arrays: Sequence[Tensor], schedule: Tensor, compile_only: bool = False) -> None:
            count, members, columns = schedule.shape
            given = *steps, (*arrays, *tables.fixed.values()), sizes, active, schedule
            times = columns * (members > 1), members * columns, count
            with on_device(active.device), np.errstate(all="ignore"):
                launch.launch(
                    registers.run_resident,
                    len(active),
                    tables.warps,
                    compile_only,
                    *given,
                    *times,
                    registers=min(REGISTERS, 2048 // tables.warps),
                )

        return run


def iteration(plan: Plan, updates: Sequence[Program], alternating: bool) -> Plan:
    """Players who update at once all need their products before the first does."""
    plan.first = [plan.down(p, programs.extension(Setting())) for p in plan.players]
    for first in range(0, len(updates), len(plan.players)):
        for group in [[p] for p in plan.players] if alternating else [plan.players]:
            plan.repeated += [step for p in group for step in plan.products(p)]
            for p in group:
                update = updates[first + p]
                if plan.is_tied(p) and REACH in update.reads:
                    plan.repeated += [plan.tie(p, REACH, REACH, wide=False)]
                if plan.is_tied(p) and "utility" in update.reads:
                    plan.repeated += [plan.tie(p, "utility", "earned")]
                if plan.is_tied(p) and "values" in update.reads:
                    mean = plan.up(p, programs.mean(Setting()))
                    plan.repeated += [mean, plan.tie(p, "values", "values")]
                plan.repeated += [plan.up(p, update), plan.first[p]]
    return plan


class Scorer:
    def __init__(self, tables: Tables) -> None:
        self.active, self._game, plan = tables.active, tables.game, Plan(tables, ["weights"])
        settings = list(map(setting_of, self._game.treeplexes))
        self._out = tables.active.new_zeros(*tables.batch, 2, len(settings), dtype=self._game.dtype)
        for p, setting in enumerate(settings):
            plan.first += [plan.tie(p, "weights", "weights")] if plan.is_tied(p) else []
            plan.first += [plan.down(p, programs.sequence_form(setting))]
        for p, setting in enumerate(settings):
            plan.first += [*plan.products(p), plan.up(p, programs.best_response(setting))]
            blocks = (
                plan.block(p, "sequences"),
                plan.block(p, "earned"),
                plan.block(p, EXPECTED, False),
            )
            plan.first += [
                Score(registers.score, tl.constexpr(p), *blocks, self._out, len(settings))
            ]
        self._run, self._no_schedule = plan.launcher(), self._out.new_zeros(1, 1, 1)

    def compile(self, *others: Callable[..., None]) -> Self:
        """Its kernel, beside those of other functions of a schedule."""
        own = partial(self._run, [self._out] * len(self._game.players))
        compile_together([*others, own], self._no_schedule)
        return self

    def score(self, weights: Pair) -> Scores:
        self._run(
            [own.detach().to(self._out.dtype).contiguous() for own in weights], self._no_schedule
        )
        values, best = self._out.clone().unbind(-2)
        return Scores(values[..., 0], best, **({} if self._game.zero_sum else {"values": values}))


class ResidentEngine(GpuEngine):
    """For a task that `fits`."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        tables = Tables(self.game, self.batch, _reach_terms(task))
        plan, updates = Plan(tables, [*STATE, *self._kept]), task.updates(from_reach=True)
        self._iterate = iteration(plan, updates, self.minimizer.alternating).launcher()
        like = [tables.fixed[0, "tremble"]] * len(plan.arrays)  # any tensors will do to compile
        self._scorer = Scorer(tables).compile(partial(self._iterate, like))

    def advance(self, state: State, schedule: Tensor) -> State:
        arrays = self._arrays(state := self.writable(state))
        self._mark_active()
        self._iterate([array for own in arrays for array in own.values()], self._table(schedule))
        return replace(state, t=state.t + len(schedule))

    def _compile_scorer(self, exact: Game) -> Scorer:
        return Scorer(Tables(exact, self.batch)).compile()
