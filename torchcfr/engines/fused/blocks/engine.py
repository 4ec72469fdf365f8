"""The fused engine for any payoff operator and any number of players.

Kernels sweep the state's own arrays in place, and the operator gives the products in between.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.compiler import flushing_subnormals
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import FusedEngine, is_large_matrix
from torchcfr.engines.fused.blocks import kernels
from torchcfr.engines.fused.blocks.sweeper import Sweeper, product_of
from torchcfr.engines.fused.rules import Rule


class BlockEngine(FusedEngine):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._sweeper = sweeper = Sweeper(self.game, self.batch, self.game.dtype)
        self._prepare_scores(task)  # first, so that our buffers lie in the final memory
        rows = np.zeros((1, 1), sweeper.dtype)  # stands for any array [B, n] in the signatures
        self._find_reach = sweeper.compile(kernels.find_reach, rows, sweeper.marks[0], rows)
        self._compile(task)
        self._multiply = product_of(self.game.payoff)
        # The players of a turn update at once, so all need their utilities before the first does.
        players, alternating = range(len(self.treeplexes)), self.minimizer.alternating
        self._turns = [[player] for player in players] if alternating else [players]
        utility = [len(players) + (0 if alternating else player) for player in players]
        self._buffers = sweeper.buffers(sweeper.dtype, players, utility)

    def _prepare_scores(self, task: Task) -> None:
        self._sweeper.prepare_scores()

    def _find_utility(self, player: int, states: Any) -> None:
        self._multiply(player, self._buffers.reaches, self._buffers.utilities[player])

    def _compile(self, task: Task) -> None:
        rows, self._stages = np.zeros((1, 1), self._sweeper.dtype), 1
        arguments = rows, self._sweeper.marks[0], rows, (rows,) * 3, rows
        tied, rule = any(t.ties is not None for t in self.treeplexes), Rule(task.program)
        self._update = self._sweeper.compile(kernels.update, *arguments, rule=rule, TIED=tied)

    def _learn(self, player: int, stage: int, members: np.ndarray, state: Any, rows: Any) -> None:
        buffers, marks = self._buffers, self._sweeper.marks[player]
        self._update(
            player, members, buffers.reach[player], marks, buffers.utility[player], state, rows
        )

    @classmethod
    def suits(cls, task: Task) -> bool:
        return not is_large_matrix(task)

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        members, buffers, marks = self._members(), self._buffers, self._sweeper.marks
        stale: Sequence[int] = range(len(states))  # the players whose reach is to be found
        with flushing_subnormals():
            for rows in schedule.transpose(0, 2, 1).copy():
                for stage, turn in product(range(self._stages), self._turns):
                    for p in stale:
                        self._find_reach(p, members, buffers.reach[p], marks[p], states[p][1])
                    for p in turn:
                        self._find_utility(p, states)
                    for p in turn:
                        self._learn(p, stage, members, states[p], rows)
                    stale = turn

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        self._sweeper.evaluate(weights, scores, self._members())

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        members, multiply = np.arange(self._size), product_of(exact.payoff)
        evaluate = partial(self._sweeper.evaluate, members=members, multiply=multiply)
        return partial(self._scores, evaluate, dtype=torch.float64)
