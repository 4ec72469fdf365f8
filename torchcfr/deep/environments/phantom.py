"""Phantom Tic-Tac-Toe and Dark Hex as environments. A node is both players' codes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import TERMINAL, TimeStep
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.games.phantom import codes
from torchcfr.games.phantom.board import Board

WIN_DRAW_LOSS = 1.0, 0.0, -1.0
NODE = np.dtype([("mover", np.int64), ("other", np.int64)])


class PhantomEnvironment(RulesEnvironment):
    """`load` gives the `PhantomGame`. `payoffs` are the first player's: a win, a draw, a loss."""

    def __init__(
        self,
        name: str,
        board: Board,
        spiel: Any,
        tensors: bool,
        load: Callable[[], Any],
        payoffs: tuple[float, ...] = WIN_DRAW_LOSS,
    ) -> None:
        self.name, self.spiel, self.identity, self.constant_sum = name, spiel, str(spiel), 0.0
        self._tables, self._load = codes.Tables.of(board), load
        self._payoffs, self.scale = np.array(payoffs, float), max(map(abs, payoffs)) or 1.0
        self._untried = np.arange(codes.CELLS + 1)[:, None] >> np.arange(board.cells) & 1 == 0
        self.original = payoffs == WIN_DRAW_LOSS
        self.root = np.array([(0, 1 << codes.PLAYER_AT)], NODE)
        self.num_features, self.num_actions = self._tables.num_features * tensors, board.cells

    def players(self, nodes: np.ndarray) -> np.ndarray:
        over = codes.is_over(self._tables, nodes["mover"], nodes["other"])
        return np.where(over, TERMINAL, codes.player_of(nodes["mover"]))

    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        return self._payoffs[codes.outcome(self._tables, nodes["other"])]

    def chance_outcomes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("Chance never moves.")

    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        self._check_fit(nodes)
        children, cells = np.empty(len(nodes), NODE), actions.astype(np.int64, copy=False)
        both = codes.move(self._tables, nodes["mover"], nodes["other"], cells)
        children["mover"], children["other"] = both
        return children

    def advance(self, nodes: np.ndarray, actions: np.ndarray, generator: Any) -> TimeStep:
        from torchcfr.games.phantom.episodes import advance

        step, pairs = self._blank_step(len(nodes)), nodes.view(np.int64).reshape(-1, 2)
        advance(self._tables, self._payoffs, pairs, actions, step)
        return step

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        return nodes["mover"].copy()

    def both_keys(self, nodes: np.ndarray) -> np.ndarray:
        both = nodes["mover"], nodes["other"]
        return np.stack([np.minimum(*both), np.maximum(*both)], 1)

    def features(self, keys: np.ndarray) -> np.ndarray:
        from torchcfr.games.phantom.episodes import features_of

        return features_of(self._tables, keys)

    def legal(self, keys: np.ndarray) -> np.ndarray:
        return self._untried.take(keys & codes.CELLS, 0)

    def infoset_keys(self, player: int) -> np.ndarray:
        labels: Any = self.bridge.game.labels[player]
        return labels.infosets.codes

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self._load())
