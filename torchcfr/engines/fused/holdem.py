"""The fused engine for hold'em."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.engines.base import Engine
from torchcfr.engines.fused import holdem_kernels as kernels
from torchcfr.engines.fused.compiler import compile_kernel, flushing_subnormals
from torchcfr.engines.fused.holdem_plan import Plan
from torchcfr.engines.fused.rules import trace
from torchcfr.engines.fused.sparse import THREAD_WORK, VECTOR_BYTES
from torchcfr.game import Game
from torchcfr.minimizers import Minimizer
from torchcfr.payoffs.holdem import FLOOR, HoldemPayoff
from torchcfr.state import Pair, Scores, State

PLAYERS = np.arange(2)

# (kernel, players, *its last arguments): one pass for each of the players, on one member.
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
        fixed = *self._fixed(0, 0, 0), self._plan.steps, PLAYERS, rows
        constants = {"WIDTH": width, "DTYPE": str(game.dtype)}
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

        def play(member: int, run: Run, whole: bool) -> None:
            strategies, *others = ((first[member], second[member]) for first, second in arrays)
            rows = np.array(table[..., member], order="C")
            if whole and self.minimizer.alternating:
                return run(self._advance, PLAYERS, strategies, *others, rows)
            for row in rows:
                seen = strategies[0] if self.minimizer.alternating else strategies[0].copy()
                run(self._advance, PLAYERS[:1], strategies, *others, row[None])
                run(self._advance, PLAYERS[1:], (seen, strategies[1]), *others, row[None])

        self._share(play, len(table))
        strategy, regret, average = parts
        t = state.t + len(table)
        return replace(state, t=t, regret=regret, strategy=strategy, average=average)

    def score(self, weights: Pair) -> Scores:
        first, second = self._rows([tensor.detach().contiguous() for tensor in weights])
        scores = np.zeros((self._size, 3))

        def judge(member: int, run: Run, whole: bool) -> None:
            earned = np.zeros(self._plan.boards)
            for players in [PLAYERS] if whole else PLAYERS[:, None]:
                run(
                    self._score,
                    players,
                    (first[member], second[member]),
                    earned,
                    scores[member, 1:],
                )
            scores[member, 0] = earned.sum()

        self._share(judge, 1)
        figures = scores.astype(self._dtype).reshape(*self.batch, 3)
        return Scores(torch.from_numpy(figures[..., 0]), torch.from_numpy(figures[..., 1:]))

    def _share(self, job: Callable[[int, Run, bool], None], iterations: int) -> None:
        """Do a job for each active member. Threads share the members, or else each one's boards.

        The job is told whether it has the member to itself. If not, it runs one pass at a time.
        """
        members = range(self._size) if self.active is None else np.flatnonzero(self.active).tolist()
        sequences, most = sum(self.game.payoff.shape), torch.get_num_threads()
        by_member = min(most, len(members), iterations * len(members) * sequences // THREAD_WORK)
        by_board = min(most, len(self._plan.cuts) - 1, sequences // THREAD_WORK)
        threads = max(1, by_member, by_board)
        self._spaces += [self._new_space() for _ in range(len(self._spaces), threads)]

        def take(thread: int) -> None:
            for member in members[thread::threads]:
                job(member, partial(self._run, self._fixed(member, thread, thread), None), True)

        if threads == 1:
            return take(0)
        with ThreadPoolExecutor(threads - 1) as pool:
            if by_member > by_board:
                return _together(pool, take, threads)
            for member in members:
                job(member, partial(self._run_together, pool, threads, member), False)

    def _run(self, fixed: Any, steps: np.ndarray | None, kernel: Any, *arguments: Any) -> None:
        with flushing_subnormals():
            kernel(*fixed, self._plan.steps if steps is None else steps, *arguments)

    def _run_together(self, pool: Any, threads: int, member: int, *call: Any) -> None:
        """Each thread finds the first board's reach and takes some parts. The first one ends."""
        steps, cuts = self._plan.steps, self._plan.cuts

        def take(thread: int) -> None:
            start, end = (cuts[(len(cuts) - 1) * k // threads] for k in (thread, thread + 1))
            own = np.concatenate([steps[:1], steps[start:end]])
            self._run(self._fixed(member, thread, 0), own, *call)

        _together(pool, take, threads)
        self._run(self._fixed(member, 0, 0), steps[-1:], *call)

    def _fixed(self, member: int, thread: int, owner: int) -> tuple[Any, ...]:
        """A kernel's first arguments, with one thread's tables and the `owner`'s sums."""
        deal = self._deals[0][member], self._deals[1][member]
        plan = self._plan
        return plan.seats, self._spaces[thread][0], deal, self._spaces[owner][1], plan.pitch

    def _new_space(self) -> tuple[Any, np.ndarray]:
        return tuple(self._plan.work()), self._plan.sums()

    def _rows(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        return [tensor.numpy().reshape(self._size, -1) for tensor in tensors]


def _together(pool: ThreadPoolExecutor, job: Callable[[int], None], threads: int) -> None:
    others = [pool.submit(job, thread) for thread in range(1, threads)]
    job(0)
    for other in others:
        other.result()
