"""The tables and threads with which a game of cards is swept board by board, and its scores.

Shapes: B members, S a player's sequences, H a player's hands.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.stored import as_array
from torchcfr._util.kernels.threads import new_barrier, together
from torchcfr.compiler import programs
from torchcfr.compiler.llvm import CallingConvention, Port, Routine, bind, render
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.base import most_actions
from torchcfr.engines.fused.base import locks_of, scores_by
from torchcfr.engines.fused.holdem import kernels
from torchcfr.engines.fused.holdem.borders import Borders
from torchcfr.engines.fused.holdem.kernels import Work
from torchcfr.engines.fused.holdem.traversal import FINISH, traversal_of
from torchcfr.engines.fused.threads import split_threads
from torchcfr.engines.sweeper import Sweeper
from torchcfr.games.public.bordered import BorderedPayoff, cards_of
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.games.public.shares import SharePayoff
from torchcfr.minimizers.infoset import Setting

PLAYERS = np.arange(2)
ONCE = np.zeros((1, 1))  # the schedule of a pass that updates nothing
MOST_BOUND = 8  # the updates, and the scores of each strategy that may be the answer
MANY_BOARDS = 256  # with so many, the threads' tables are negligible beside the state
ROUNDED = "rounded"  # the strategy in float32, on its way from the weights to the reach
# (member, thread) -> the routines, bound to the member's arrays and the thread's tables
Binding = Callable[[int, int], np.ndarray]
# Runs a kernel on one member, given a binding and its arguments from `turns` on. It returns the
# tables in which the last pass ended.
Run = Callable[..., Work]

_kernels: dict[Any, Any] = {}  # by their constants


class Form(NamedTuple):
    """What a routine must know of the tables."""

    dtype: np.dtype
    width: int
    inputs: tuple[str, ...]  # the names of the tables in `Work.values`


class BoardSweeper(Sweeper):
    def __init__(
        self,
        game: Game,
        batch: tuple[int, ...],
        inputs: Sequence[str] = ("values",),
        certifies: bool = False,
        deal: Any = None,
    ) -> None:
        """One that `certifies` a solve scores the strategies that the weights give in float32.

        deal: the `shares_and_scales`, if not those of the game's ranges.
        """
        self.game, self.batch, self._size = game, batch, math.prod(batch)
        given, dtype = game.payoff, np.dtype(f"f{game.dtype.itemsize}")
        cards = cast(RankedPayoff, cards_of(given))
        # Of a game that is spread over processes.
        self.division = given.division if isinstance(given, SharePayoff) else None
        self.traversal = order = traversal_of(cards.layout, dtype, self.division)
        self.form = Form(dtype, order.width, tuple(inputs))
        self._borders, border = None, given.border() if isinstance(given, BorderedPayoff) else None
        if border:
            self._borders = Borders(game, batch, border, cards.layout, order.trees, order.width)
            deal = border.shares, border.scales
        shares, scales = deal or cards.shares_and_scales()
        self._deals = [_by_member(shares[p], scales[p], batch, dtype) for p in (0, 1)]
        self._settings, self._certifies = tuple(map(setting_of, game.treeplexes)), certifies
        self._actions, self._locks = most_actions(game), list(map(locks_of, game.treeplexes))
        self.drop_tables()
        self.kernel = self.compile(ONCE[0], ONCE, SCORING=True)

    def score(self, weights: Pair) -> Scores:
        rows = [self.rows(own.contiguous()) for own in weights]
        evaluate = partial(self.evaluate, rows, members=range(self._size))
        return scores_by(evaluate, self.game, self.batch, self.game.dtype)

    def evaluate(self, weights: Any, scores: np.ndarray, members: Sequence[int]) -> None:
        """As `FusedEngine._evaluate`."""
        binding, order = self._bind_weights(weights), self.traversal

        def evaluate(member: int, run: Run) -> None:
            earned, _ = outputs = np.zeros(2 * order.boards), scores[member, -2:]
            run(self.kernel, binding, PLAYERS, outputs, outputs, ONCE)
            by_deal = np.bincount(order.deals, earned).reshape(-1, 2)
            later = self.division.by_deal(by_deal[1:]) if self.division else by_deal[1:]
            scores[member, :-2] = (by_deal[0] + later.sum(0))[: scores.shape[1] - 2]

        self.share(evaluate, 2, members)

    def evaluation(self, weights: Any, scores: np.ndarray) -> tuple[Any, ...]:
        """As `FusedEngine.evaluation`."""
        outputs = np.zeros(2 * self.traversal.boards), scores[0, -2:]
        return self._bind_weights(weights)(0, 0), PLAYERS, False, outputs, outputs, ONCE

    def hand_values(self, weights: Pair) -> Pair:
        """[..., H] what each hand's best response to `weights` wins, over the opponent's shares."""
        binding = self._bind_weights([self.rows(own.contiguous()) for own in weights])
        found = [np.zeros_like(deal[:, kernels.SCALE]) for deal in self._deals]
        sides = cast(RankedPayoff, self.game.payoff).layout.streets[0].sides

        def respond(member: int, run: Run) -> None:
            outputs = np.zeros(2 * self.traversal.boards), np.zeros(2)
            for player, side in enumerate(sides):
                work = run(self.kernel, binding, PLAYERS[player:][:1], outputs, outputs, ONCE)
                (columns,), scales = side.columns, self._deals[player][member, kernels.SCALE]
                copies = np.bincount(columns)[columns]
                found[player][member] = work.values[0, columns] / (scales * copies)

        self.share(respond, 2, range(self._size))
        return tuple(torch.from_numpy(own).reshape(*self.batch, -1) for own in found)

    def best_response(self, weights: Pair, player: int) -> Pair:
        found = self._sweep_up(weights, lambda side: programs.best_response(side, True), [player])
        return tuple(own["response" if p == player else "strategy"] for p, own in enumerate(found))

    def action_values(self, weights: Pair) -> Pair:
        weights = tuple(own.to(self.game.dtype) for own in weights)
        found = self._sweep_up(weights, programs.action_values, self.game.players)
        return tuple(own["action values"] for own in found)

    def _sweep_up(
        self, weights: Pair, program: Callable[[Setting], Program], players: Sequence[int]
    ) -> list[dict[str, Tensor]]:
        """Run a program up the infosets of these `players`, under the strategies of `weights`.

        Each player's result has the program's outputs [..., S], and the "strategy" if another
        player has faced it. At the empty sequence, "action values" has the whole game's.
        """
        sides, given = self._settings, self.rows(weights[0]).dtype.name
        steps = [*map(program, sides), *(programs.sequence_form(side, True) for side in sides)]
        names = {"strategy", *(name for name, _ in steps[0].outputs)} - {programs.EXPECTED}
        found = [
            {name: np.empty((self._size, size), self.form.dtype) for name in names}
            for size in self.game.payoff.shape
        ]
        arrays = [out | {"weights": self.rows(w)} for out, w in zip(found, weights, strict=True)]
        binding = self.bind([routine_of(own, self.form, weights=given) for own in steps], arrays)

        def sweep(member: int, run: Run) -> None:
            _, roots = outputs = np.zeros(2 * self.traversal.boards), np.zeros(2)
            run(self.kernel, binding, np.array(players), outputs, outputs, ONCE)
            for (out, root), name in product(zip(found, roots, strict=True), names):
                out[name][member, 0] = root if name == "action values" else 1

        self.share(sweep, 2, range(self._size))
        self._bound.clear()  # its key is the address of a list that is gone
        return [
            {k: torch.from_numpy(v).view(*self.batch, -1) for k, v in out.items()} for out in found
        ]

    def rows(self, tensor: Tensor) -> np.ndarray:
        """[B, S] its memory."""
        return as_array(tensor).reshape(self._size, -1)

    def compile(self, stored: np.ndarray, schedule: np.ndarray, **constants: Any) -> Any:
        """The kernel, for strategies and outputs like `stored`."""
        width = self.form.width
        constants |= {"WIDTH": width, "HALF": 2 * width, "LANES": 4 * width}
        constants |= {"BORDERED": self._borders is not None}
        constants |= {"DTYPE": self.form.dtype.char, "GIVEN": stored.dtype.char}
        if (key := tuple(constants.items())) not in _kernels:  # spares making the examples
            given = PLAYERS[None], PLAYERS, True, (stored,) * 2, (stored,) * 2, schedule
            _kernels[key] = compile_kernel(kernels.traverse, (*self.fixed(), *given), **constants)
        return _kernels[key]

    def scoring(self, given: np.dtype) -> list[Routine]:
        """The routines that score weights of this type."""
        return _scoring(self._settings, self.form, given, self._certifies)

    def bind(self, routines: list[Routine], arrays: Sequence[Mapping[str, np.ndarray]]) -> Binding:
        """`arrays` are each player's, [B, S]."""
        trembles = [own.tremble for own in self.game.treeplexes]
        # A solve scores and advances the same arrays again and again.
        key = id(routines), *(array.ctypes.data for own in arrays for array in own.values())
        if key not in self._bound and len(self._bound) == MOST_BOUND:
            self._bound.clear()
        known = self._bound.setdefault(key, {})

        def bound(member: int, thread: int) -> np.ndarray:
            if (member, thread) not in known:
                work, players = Work(*self._tables[thread]), []
                below = dict(zip(self.form.inputs, work.values, strict=True))
                below.setdefault("utility", below["values"])
                below |= {programs.ABOVE + name: table for name, table in below.items()}
                reaches = work.reach[0], work.reach[-1]  # see `Work`
                for own, lock, reach in zip(arrays, self._locks, reaches, strict=True):
                    players.append({name: array[member] for name, array in own.items()})
                    players[-1].update(below, lock=lock, reach=reach, sequences=reach)
                known[member, thread] = bind(routines, players, trembles, self._actions)
            return known[member, thread]

        return bound

    def share(
        self, job: Callable[[int, Run], None], iterations: int, members: Sequence[int]
    ) -> None:
        """Do a job for each of the `members`. Threads share those, or else each one's boards."""
        work, most = iterations * sum(self.game.payoff.shape), torch.get_num_threads()
        if self._certifies and self.traversal.boards * self._size < MANY_BOARDS:
            most //= 2  # so that the tables take no more in float64 than the solve's in float32
        games = len(members)
        if self.division:  # all processes go through the members in step, and a pass at a time
            games, work = 1, 2 * sum(self.game.payoff.shape)
        groups, size = split_threads(most, games, self.traversal.parts, work)
        self._make_tables(groups * size)

        def take(group: int, _: np.ndarray) -> None:
            for member in members[group::groups]:
                job(member, partial(self._run, member, group, size))

        together(take, groups)

    def fixed(self) -> tuple[Any, ...]:
        """As `FusedEngine.fixed`."""
        self._make_tables(1)
        return *self._fixed(0, 0), self._sums_of(0, 1), self.traversal.steps(0, 1), new_barrier(1)

    def drop_tables(self) -> None:
        """They are made again when they are needed."""
        self._tables: list[tuple[np.ndarray, ...]] = []  # each thread's `Work`
        self._sums: dict[tuple[int, int], np.ndarray] = {}  # by a group's first thread and size
        self._bound: dict[Any, Any] = {}  # the latest bindings, by their routines and arrays

    def _bind_weights(self, weights: Sequence[np.ndarray]) -> Binding:
        return self.bind(self.scoring(weights[0].dtype), [{"weights": own} for own in weights])

    def _run(
        self, member: int, first: int, threads: int, kernel: Any, binding: Binding, *arguments: Any
    ) -> Work:
        """Run a kernel on these many threads, with the tables from the `first` on."""
        (turns, *arrays, schedule), sums = arguments, self._sums_of(first, threads)

        def take(given: Any, steps: np.ndarray | None, thread: int, barrier: np.ndarray) -> None:
            steps = self.traversal.steps(thread, threads) if steps is None else steps
            fixed = *self._fixed(member, first + thread), sums, steps, barrier
            routines, utility = binding(member, first + thread), "utility" in self.form.inputs
            with flushing_subnormals():
                kernel(*fixed, routines, given[0], utility, *arrays, given[1])

        if self.division is None:
            together(partial(take, (turns, schedule), None), threads)
            return Work(*self._tables[first])
        # Processes meet where threads do: between the boards and the way up through the trunk.
        for row, turn in product(schedule[:, None], turns[:, None]):
            together(partial(take, (turn, row), None), threads)
            with flushing_subnormals():
                self.traversal.add_up(sums, threads, turn[0] % 2, self.division)
            together(partial(take, (turn, row), FINISH), 1)
        return Work(*self._tables[first])

    def _make_tables(self, threads: int) -> None:
        while len(self._tables) < threads:
            room = self._borders.room if self._borders else 0
            self._tables.append(tuple(self.traversal.work(len(self.form.inputs), room)))

    def _sums_of(self, first: int, threads: int) -> np.ndarray:
        if (first, threads) not in self._sums:
            self._sums[first, threads] = self.traversal.sums(threads, len(self.form.inputs))
        return self._sums[first, threads]

    def _fixed(self, member: int, thread: int) -> tuple[Any, ...]:
        """A kernel's first arguments."""
        deal = self._deals[0][member], self._deals[1][member]
        if self._borders is None:
            return self.traversal.trees, self._tables[thread], deal, ()
        return self._borders.trees, self._tables[thread], deal, self._borders.members[member]


def _by_member(shares: Any, scales: Any, batch: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """[B, 2, H] one player's `deal` in the kernel, from two arrays or tensors [..., H]."""
    deal = np.empty((*batch, 2, shares.shape[-1]), dtype)
    deal[..., kernels.SHARE, :], deal[..., kernels.SCALE, :] = shares, scales
    return deal.reshape(-1, *deal.shape[-2:])


@cache
def _scoring(
    settings: tuple[Setting, ...], form: Form, given: np.dtype, rounded: bool
) -> list[Routine]:
    routines, weights = [routine_of(programs.best_response(s), form) for s in settings], given.name
    if rounded:
        first = routine_of(programs.strategy(Setting()), form, weights=weights, strategy=ROUNDED)
        routines, weights = [*routines, first, first], ROUNDED
    reaches = (routine_of(programs.sequence_form(s), form, weights=weights) for s in settings)
    return [*routines, *reaches]


@cache
def routine_of(program: Program, form: Form, **stored: str) -> Routine:
    """`stored` says how arrays [S] hold their numbers, if not as the tables do."""
    dtype, dtypes = form.dtype.name, dict(stored, lock="float64")

    def port(name: str) -> Port:
        if name.startswith(programs.ABOVE):  # masked, since values must stay 0 past the end
            return Port(dtype, kernels.BEFORE, adds=True)
        if name == "reach":
            return Port(dtype, kernels.BEFORE, padded=True)
        if name in (*form.inputs, "utility", "sequences") or dtypes.get(name) == ROUNDED:
            return Port(dtype, kernels.FIRST, kernels.PITCH, padded=True)
        place = dtypes.get(name, dtype), kernels.SEQUENCE, kernels.STRIDE
        return Port(*place, shifted=True, streamed=True)

    arithmetic = "float32" if dtypes.get("strategy") == ROUNDED else dtype
    convention = CallingConvention(
        arithmetic, form.width, kernels.PITCH + 1, kernels.ACTIONS, None, None
    )
    routine = render(program, convention, port)
    names = ("sequences" if dtypes.get(name) == ROUNDED else name for name in routine.names)
    return routine._replace(names=tuple(names))
