"""The fused engine for hold'em."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.base import Engine
from torchcfr.engines.fused.compiler import compile_kernel, flushing_subnormals
from torchcfr.engines.fused.holdem import kernels
from torchcfr.engines.fused.holdem.plan import Plan
from torchcfr.engines.fused.rules import trace
from torchcfr.engines.fused.sparse.engine import THREAD_WORK, VECTOR_BYTES
from torchcfr.engines.fused.threads import new_crew, together
from torchcfr.games.holdem.payoff import FLOOR, HoldemPayoff
from torchcfr.minimizers import Minimizer

PLAYERS = np.arange(2)

# (kernel, its arguments from `players` on): run it on one member.
Run = Callable[..., None]


class HoldemEngine(Engine):
    name = "fused"
    in_place = True

    def __init__(self, game: Game, minimizer: Minimizer, batch: tuple[int, ...]) -> None:
        super().__init__(game, minimizer, batch)
        assert isinstance(game.payoff, HoldemPayoff)
        self._size, width = math.prod(batch), VECTOR_BYTES // game.dtype.itemsize
        shares, meeting = game.payoff.deal()
        deals = (torch.broadcast_tensors(share, (share + FLOOR) / meeting) for share in shares)
        self._deals = [
            torch.stack(deal, -2).expand(*batch, 2, -1).reshape(self._size, 2, -1).numpy().copy()
            for deal in deals
        ]
        self._dtype = self._deals[0].dtype
        locks = [treeplex.locks for treeplex in game.treeplexes]
        self._plan = Plan(game.payoff.layout, locks, self._dtype, width)
        self._spaces = [self._new_space()]

        rows, figures = (np.zeros(1, self._dtype),) * 2, np.zeros(1)
        fixed = *self._fixed(0, 0, 0), self._plan.steps(0, 1), new_crew(1), PLAYERS, rows
        constants: dict[str, Any] = {
            "WIDTH": width,
            "LANES": self._plan.lanes,
            "DTYPE": str(game.dtype),
        }
        arguments = *fixed, rows, rows, np.zeros((1, 1), self._dtype)
        self._advance = compile_kernel(kernels.advance, arguments, trace(minimizer), **constants)
        arguments = *fixed, figures, figures
        self._score = compile_kernel(kernels.score, arguments, SCORING=True, **constants)

    def advance(self, state: State, schedule: Tensor) -> State:
        parts = [
            (first.detach().contiguous(), second.detach().contiguous())
            for first, second in (state.strategy, state.regret, state.average)
        ]
        arrays = [self._rows(part) for part in parts]
        table = schedule.expand(-1, -1, *self.batch).reshape(*schedule.shape[:2], -1).numpy()

        def play(member: int, run: Run) -> None:
            strategies, *others = ((first[member], second[member]) for first, second in arrays)
            rows = np.array(table[..., member], order="C")
            if self.minimizer.alternating:
                return run(self._advance, PLAYERS, strategies, *others, rows)
            for row in rows:
                seen = strategies[0].copy()
                run(self._advance, PLAYERS[:1], strategies, *others, row[None])
                run(self._advance, PLAYERS[1:], (seen, strategies[1]), *others, row[None])

        self._share(play, len(table))
        strategy, regret, average = parts
        t = state.t + len(table)
        return replace(state, t=t, regret=regret, strategy=strategy, average=average)

    def score(self, weights: Pair) -> Scores:
        first, second = self._rows([tensor.detach().contiguous() for tensor in weights])
        scores = np.zeros((self._size, 3))

        def judge(member: int, run: Run) -> None:
            earned = np.zeros(self._plan.boards)
            run(self._score, PLAYERS, (first[member], second[member]), earned, scores[member, 1:])
            scores[member, 0] = earned.sum()

        self._share(judge, 2)
        figures = scores.astype(self._dtype).reshape(*self.batch, 3)
        return Scores(torch.from_numpy(figures[..., 0]), torch.from_numpy(figures[..., 1:]))

    def _share(self, job: Callable[[int, Run], None], iterations: int) -> None:
        """Do a job for each active member. Threads share the members, or else each one's boards."""
        members = range(self._size) if self.active is None else np.flatnonzero(self.active).tolist()
        work, most = iterations * sum(self.game.payoff.shape), torch.get_num_threads()
        by_member = min(most, len(members), len(members) * work // THREAD_WORK)
        by_board = min(most, self._plan.parts, work // THREAD_WORK)
        threads = max(1, by_member, by_board)
        self._spaces += [self._new_space() for _ in range(len(self._spaces), threads)]
        teams, size = (1, threads) if by_board > by_member else (threads, 1)

        def take(team: int, _: np.ndarray) -> None:
            for member in members[team::teams]:
                job(member, partial(self._run, member, team, size))

        together(take, teams)

    def _run(self, member: int, first: int, threads: int, kernel: Any, *arguments: Any) -> None:
        """Run a kernel on these many threads, with the work spaces from the `first` on."""

        def take(thread: int, crew: np.ndarray) -> None:
            fixed = self._fixed(member, first + thread, first)
            with flushing_subnormals():
                kernel(*fixed, self._plan.steps(thread, threads), crew, *arguments)

        together(take, threads)

    def _fixed(self, member: int, thread: int, owner: int) -> tuple[Any, ...]:
        """A kernel's first arguments, with one thread's tables and the `owner`'s sums."""
        deal = self._deals[0][member], self._deals[1][member]
        plan = self._plan
        return plan.seats, self._spaces[thread][0], deal, self._spaces[owner][1], plan.pitch

    def _new_space(self) -> tuple[Any, np.ndarray]:
        return tuple(self._plan.work()), self._plan.sums()

    def _rows(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        return [tensor.numpy().reshape(self._size, -1) for tensor in tensors]
