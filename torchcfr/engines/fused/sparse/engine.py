"""The fused engine for payoffs that list their entries."""

from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.team import new_team
from torchcfr.compiler import programs
from torchcfr.core.payoffs import ListedPayoff
from torchcfr.engines.base import Task, payoff_obstacle
from torchcfr.engines.fused.base import FusedEngine
from torchcfr.engines.fused.sparse import kernels
from torchcfr.engines.fused.sparse.sweeper import ALONE, TileSweeper
from torchcfr.engines.fused.sparse.workspace import Seat


class SparseEngine(FusedEngine):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._sweeper = TileSweeper(self.game, task)
        self._tiled, workspace = self._sweeper.tiled, self._sweeper.workspace
        self._advance, self._score, self._seat = workspace.advance, workspace.score, workspace.seat
        self._local = task.local is not None

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        found = super().obstacle(task) or payoff_obstacle(task.game.payoff, ListedPayoff, "sparse")
        if not found and any("counterfactual_reach" in program.reads for program in task.programs):
            rows = [m.values.reshape(-1, len(m.rows) or 1) for m in task.reach.matrices or ()]
            if not rows or any((values != values[:1]).any() for values in rows):
                return "lists counterfactual reach only where all members share it"
        return found

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        def run(thread: int, team: np.ndarray, seat: Seat, group: np.ndarray, some: slice) -> None:
            row = aligned(schedule.shape[1] * self._tiled.lanes, schedule.dtype)
            fixed = thread, team, seat.room, seat.space, self._tiled.payoffs, group, seat.updates
            self._advance(*fixed, states, row, self.minimizer.alternating, schedule[some])

        self._sweeper.share(run, len(schedule), self._members(), "advance")

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        if self._local and self._tiled.lanes == 1:  # an update may leave NaN in tiles' spare lanes
            for table in self._sweeper.tables:
                table[kernels.STRATEGY] = 0
        self._sweeper.evaluate(weights, scores, self._members())

    def _is_small(self) -> bool:
        return min(torch.get_num_threads(), self._sweeper.most_threads) < 2

    def fixed(self) -> tuple[Any, ...]:
        seat = self._seat(0, 0)
        return 0, new_team(1), seat.room, seat.space, self._tiled.payoffs, ALONE

    def iteration(self, states: Any) -> tuple[Any, ...]:
        row = np.zeros(1 + (self.minimizer.arity or 0), self._tiled.payoffs.dtype)
        return self._seat(0, 0).updates, states, row, self.minimizer.alternating

    def evaluation(self, weights: Any, scores: np.ndarray) -> tuple[Any, ...]:
        return self._seat(0, 0).scores(programs.best_response), weights, scores
