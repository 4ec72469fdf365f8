"""Hold'em for a local minimizer: the block layout's sweeps, and hold'em's products and scores."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.base import Task
from torchcfr.engines.fused.blocks.local import LocalBlockEngine
from torchcfr.engines.fused.holdem.engine import ONCE, PLAYERS, HoldemEngine, Run


class LocalHoldemEngine(LocalBlockEngine):
    obstacle = HoldemEngine.obstacle

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        return HoldemEngine(Task(exact, self.minimizer, self.batch), only_scores=np.float32).score

    def _prepare_scores(self, task: Task) -> None:
        self._spot = HoldemEngine(task, only_scores=self._sweeper.dtype)
        self._product = self._spot.compile_product()

    def _find_utility(self, player: int, states: Any) -> None:
        def multiply(member: int, run: Run) -> None:
            strategies = tuple(strategy[member] for _, strategy, *_ in states)
            outputs = (self._buffers.utility[player][member],)
            run(self._product, PLAYERS[player : player + 1], strategies, outputs, ONCE)

        self._spot.active = self.active
        self._spot._share(multiply, 1)

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        self._spot.active = self.active
        self._spot._evaluate(weights, scores)
