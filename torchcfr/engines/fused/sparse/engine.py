"""The fused engine for payoffs that list their entries."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, SparsePayoff
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.base import Engine
from torchcfr.engines.fused.compiler import compile_kernel, flushing_subnormals
from torchcfr.engines.fused.rules import trace
from torchcfr.engines.fused.sparse import kernels
from torchcfr.engines.fused.sparse.tiles import aligned, make_plan
from torchcfr.engines.fused.threads import together
from torchcfr.minimizers import Minimizer

VECTOR_BYTES = 64
# A thread is worth starting for about this many visits to a sequence.
THREAD_WORK = 300_000


class SparseEngine(Engine):
    name = "fused"
    in_place = True

    def __init__(self, game: Game, minimizer: Minimizer, batch: tuple[int, ...]) -> None:
        super().__init__(game, minimizer, batch)
        self._size = math.prod(batch)
        width = VECTOR_BYTES // game.dtype.itemsize
        self._lanes = width if self._size > 1 else 1
        payoff: Any = game.payoff.sparse() if isinstance(game.payoff, DensePayoff) else game.payoff
        payoff = SparsePayoff(
            payoff.rows, payoff.columns, self._per_member(payoff.values), payoff.shape
        )
        self._plan = make_plan(game.treeplexes, payoff, width, self._lanes)
        self._spaces = [self._new_space()]  # one for each thread

        rows = self._plan.payoffs  # stands for any array [B, n] in the signatures
        common = *self._spaces[0], np.arange(0)
        constants: dict[str, Any] = {"WIDTH": width, "LANES": self._lanes, "DTYPE": str(rows.dtype)}
        arguments = *common, ((rows,) * 3,) * 2, rows[None], rows[0], True
        self._advance = compile_kernel(kernels.advance, arguments, trace(minimizer), **constants)
        self._score = compile_kernel(kernels.score, (*common, (rows, rows), rows), **constants)

    def advance(self, state: State, schedule: Tensor) -> State:
        parts = [
            tuple(tensor.detach().contiguous() for tensor in part)
            for part in (state.regret, state.strategy, state.average)
        ]
        states = tuple(tuple(self._rows(part[player]) for part in parts) for player in (0, 1))
        if math.prod(schedule.shape[2:]) > 1:
            schedule = schedule.expand(-1, -1, *self.batch)
        table = np.ascontiguousarray(schedule.numpy()).reshape(*schedule.shape[:2], -1)

        def run(*common: Any) -> None:
            row = aligned(table.shape[1] * self._lanes, table.dtype)
            self._advance(*common, states, table, row, self.minimizer.alternating)

        self._share(run, len(table))
        regret, strategy, average = ((first, second) for first, second in parts)
        t = state.t + len(table)
        return replace(state, t=t, regret=regret, strategy=strategy, average=average)

    def score(self, weights: Pair) -> Scores:
        rows = tuple(self._rows(tensor.detach().contiguous()) for tensor in weights)
        scores = np.zeros((self._size, 3), rows[0].dtype)
        self._share(lambda *common: self._score(*common, rows, scores), 2)
        scores = scores.reshape(*self.batch, 3)
        return Scores(torch.from_numpy(scores[..., 0]), torch.from_numpy(scores[..., 1:]))

    def _share(self, run: Callable[..., None], iterations: int) -> None:
        """Split the active members over threads, each with a work space of its own."""
        members = np.arange(self._size) if self.active is None else np.flatnonzero(self.active)
        groups = -(-len(members) // self._lanes)
        work = iterations * len(members) * sum(self.game.payoff.shape)
        threads = max(1, min(torch.get_num_threads(), groups, work // THREAD_WORK))
        self._spaces += [self._new_space() for _ in range(len(self._spaces), threads)]

        # Several pieces for each thread, so that a slow core does not hold the others up.
        size = self._lanes * max(1, groups if threads == 1 else groups // (4 * threads))
        starts = iter(range(0, len(members), size))

        def share(thread: int, _: object) -> None:
            with flushing_subnormals():
                for start in starts:
                    run(*self._spaces[thread], members[start : start + size])

        together(share, threads)

    def _new_space(self) -> tuple[Any, ...]:
        """The kernels' first three arguments: layouts, works and payoffs."""
        plan, works = self._plan, self._plan.works(in_turn=self.minimizer.alternating)
        return tuple(map(tuple, plan.layouts)), tuple(map(tuple, works)), plan.payoffs

    def _per_member(self, tensor: Tensor) -> Tensor:
        """[..., n] -> [B, n], or [1, n] if the members share it."""
        shared = math.prod(tensor.shape[:-1]) == 1
        rows = tensor if shared else tensor.expand(*self.batch, -1)
        return rows.reshape(1 if shared else self._size, tensor.shape[-1])

    def _rows(self, tensor: Tensor) -> np.ndarray:
        return tensor.numpy().reshape(self._size, -1)
