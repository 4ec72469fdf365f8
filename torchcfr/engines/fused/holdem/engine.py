"""The fused engine for hold'em."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.simd import converts_halves
from torchcfr._util.kernels.threads import new_barrier, together
from torchcfr.core.compression import COMPRESSED, compressed
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import THREAD_WORK, FusedEngine, payoff_obstacle
from torchcfr.engines.fused.holdem import kernels
from torchcfr.engines.fused.holdem.stored import as_array
from torchcfr.engines.fused.holdem.tables import Work
from torchcfr.engines.fused.holdem.traversal import traversal_of
from torchcfr.engines.fused.rules import Rule
from torchcfr.errors import InputError
from torchcfr.games.holdem.payoff import FLOOR, HoldemPayoff

PLAYERS = np.arange(2)
ONCE = np.zeros((1, 1))  # the schedule of a pass that updates nothing
# Runs a kernel on one member, given its arguments from `players` on. It returns the tables in which
# the last pass ended.
Run = Callable[..., Work]


class HoldemEngine(FusedEngine):
    compresses = rounds = True

    def __init__(self, task: Task, only_scores: Any = None, rounded: bool = False) -> None:
        """With `only_scores`, the precision of the weights to come, it cannot advance.

        If `rounded`, it scores the strategies that the weights give in float32.
        """
        super().__init__(task)
        if task.compress and not (self.game.zero_sum or self.minimizer.alternating):
            raise InputError(
                "With rake, simultaneous updates keep a joint average, which 16 bits cannot "
                "certify. Leave out compress or alternating=false."
            )
        payoff, shape = cast(HoldemPayoff, self.game.payoff), (*self.batch, 2, -1)
        shares, meeting = payoff.deal()
        deals = (torch.broadcast_tensors(share, (share + FLOOR) / meeting) for share in shares)
        self._deals = [
            torch.stack(deal, -2).expand(shape).reshape(self._size, 2, -1).numpy().copy()
            for deal in deals
        ]
        dtype = self._deals[0].dtype
        self._traversal = order = traversal_of(payoff.layout, dtype)
        self._trees = tuple(tuple(order.tree(*each)) for each in enumerate(self.treeplexes))
        self._tables: list[tuple[np.ndarray, ...]] = []  # for each thread, made when needed
        self._sums: dict[tuple[int, int], np.ndarray] = {}  # by a group's first thread and size

        self._compress, self._rounded, self._scorers = task.compress, rounded, dict[np.dtype, Any]()

        blank = torch.zeros(1, dtype=self.game.dtype)
        regret, weights, _ = (
            (as_array(blank.to(kind) if task.compress else blank),) * 2
            for kind in COMPRESSED.values()
        )
        if only_scores is None:
            schedule, rule = as_array(blank)[None], Rule(task.program)
            self._advance = self._compile(weights, (regret, weights), schedule, rule=rule)
        self._given = np.dtype(only_scores or weights[0].dtype)
        self._scorer(self._given)

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        if task.compress and not (task.game.dtype == torch.float32 and converts_halves()):
            return "cannot compress this state"
        return super().obstacle(task) or payoff_obstacle(task.game.payoff, HoldemPayoff, "deal")

    def advance(self, state: State, schedule: Tensor) -> State:
        return super().advance(compressed(state) if self._compress else state, schedule)

    def compile_product(self) -> Any:
        rows = (self._deals[0][0, 0],) * 2
        return self._compile(rows, rows[:1], ONCE, PRODUCT=True)

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        self._drop_tables()
        task = Task(exact, self.minimizer, self.batch)
        scorer = HoldemEngine(task, only_scores=self._given, rounded=True)

        def score(weights: Pair) -> Scores:
            # A river's tables are as large as its state, so only one engine at a time has any.
            self._drop_tables()
            scores = scorer.score(weights)
            scorer._drop_tables()
            return scores

        return score

    def hand_values(self, weights: Pair) -> Pair:
        """[..., H] what each hand's best response to `weights` wins, over the opponent's shares."""
        rows = [self._rows(own.contiguous()) for own in weights]
        kernel = self._scorer(rows[0].dtype)
        found = [np.zeros_like(deal[:, kernels.SCALE]) for deal in self._deals]
        sides = cast(HoldemPayoff, self.game.payoff).layout.streets[0].sides

        def respond(member: int, run: Run) -> None:
            given = tuple(own[member] for own in rows)
            outputs = np.zeros(2 * self._traversal.boards), np.zeros(2)
            for player, side in enumerate(sides):
                values = run(kernel, PLAYERS[player : player + 1], given, outputs, ONCE).values
                (columns,), scales = side.columns, self._deals[player][member, kernels.SCALE]
                found[player][member] = values[columns] / (scales * np.bincount(columns)[columns])

        self._share(respond, 2)
        return tuple(torch.from_numpy(own).reshape(*self.batch, -1) for own in found)

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        def play(member: int, run: Run) -> None:
            regrets, strategies, averages = (
                (first[member], second[member]) for first, second in zip(*states, strict=True)
            )
            rows = np.array(schedule[..., member % schedule.shape[-1]], order="C")
            if self.minimizer.alternating:
                run(self._advance, PLAYERS, strategies, (regrets, averages), rows)
                return
            for row in rows[:, None]:
                seen = strategies[0].copy()
                run(self._advance, PLAYERS[:1], strategies, (regrets, averages), row)
                run(self._advance, PLAYERS[1:], (seen, strategies[1]), (regrets, averages), row)

        self._share(play, len(schedule))

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        kernel = self._scorer(weights[0].dtype)

        def judge(member: int, run: Run) -> None:
            earned, rows = np.zeros(2 * self._traversal.boards), tuple(w[member] for w in weights)
            run(kernel, PLAYERS, rows, (earned, scores[member, -2:]), ONCE)
            scores[member, :-2] = [earned[player::2].sum() for player in range(scores.shape[1] - 2)]

        self._share(judge, 2)

    def _scorer(self, given: np.dtype) -> Any:
        """The kernel that scores weights of this type."""
        if given not in self._scorers:
            weights, outputs = (np.zeros(1, given),) * 2, (ONCE[0],) * 2
            self._scorers[given] = self._compile(
                weights, outputs, ONCE, SCORING=True, ROUNDED=self._rounded
            )
        return self._scorers[given]

    def _compile(self, strategies: Any, outputs: Any, schedule: Any, **constants: Any) -> Any:
        order = self._traversal
        self._make_tables(1)
        fixed = *self._fixed(0, 0), order.sums(1), order.steps(0, 1), new_barrier(1), PLAYERS
        constants |= {"WIDTH": order.width, "LANES": 2 * order.width}
        constants |= {"DTYPE": self._deals[0].dtype.char, "GIVEN": strategies[0].dtype.char}
        arguments = *fixed, strategies, outputs, schedule
        return compile_kernel(kernels.traverse, arguments, **constants)

    def _rows(self, tensor: Tensor) -> np.ndarray:
        return as_array(tensor).reshape(self._size, -1)

    def _share(self, job: Callable[[int, Run], None], iterations: int) -> None:
        """Do a job for each active member. Threads share the members, or else each one's boards."""
        members = self._members().tolist()
        work, most = iterations * sum(self.game.payoff.shape), torch.get_num_threads()
        by_member = min(most, len(members), len(members) * work // THREAD_WORK)
        by_board = min(most, self._traversal.parts, work // THREAD_WORK)
        threads = max(1, by_member, by_board)
        self._make_tables(threads)
        groups, size = (1, threads) if by_board > by_member else (threads, 1)

        def take(group: int, _: np.ndarray) -> None:
            for member in members[group::groups]:
                job(member, partial(self._run, member, group, size))

        together(take, groups)

    def _run(self, member: int, first: int, threads: int, kernel: Any, *arguments: Any) -> Work:
        """Run a kernel on these many threads, with the tables from the `first` on."""
        if (sums := self._sums.get((first, threads))) is None:
            sums = self._sums[first, threads] = self._traversal.sums(threads)

        def take(thread: int, barrier: np.ndarray) -> None:
            fixed = *self._fixed(member, first + thread), sums
            with flushing_subnormals():
                kernel(*fixed, self._traversal.steps(thread, threads), barrier, *arguments)

        together(take, threads)
        return Work(*self._tables[first])

    def _make_tables(self, threads: int) -> None:
        while len(self._tables) < threads:
            self._tables.append(tuple(self._traversal.work()))

    def _drop_tables(self) -> None:
        self._tables, self._sums = [], {}

    def _fixed(self, member: int, thread: int) -> tuple[Any, ...]:
        """A kernel's first arguments."""
        return self._trees, self._tables[thread], (self._deals[0][member], self._deals[1][member])
