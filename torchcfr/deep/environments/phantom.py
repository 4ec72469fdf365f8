"""Phantom Tic-Tac-Toe and Dark Hex as environments. A node is both players' codes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import TERMINAL
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.games.phantom.board import SIZES, Board
from torchcfr.games.phantom.codes import PLAYER_AT, after, decoder, player_of, stones_of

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
        self._board, self._decoder, self._load = board, decoder(board), load
        self._payoffs, self.scale = np.array(payoffs), max(map(abs, payoffs)) or 1.0
        self.original = payoffs == WIN_DRAW_LOSS
        self.root = np.array([(0, 1 << PLAYER_AT)], NODE)
        self.num_features, self.num_actions = self._decoder.num_features * tensors, board.cells

    def players(self, nodes: np.ndarray) -> np.ndarray:
        mover, theirs = player_of(nodes["mover"]), stones_of(nodes["other"])
        full = SIZES[stones_of(nodes["mover"]) | theirs] == self._board.cells
        # A stone passes the turn, so only the other can have won.
        return np.where(self._board.wins[1 - mover, theirs] | full, TERMINAL, mover)

    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        last = player_of(nodes["other"])
        won = self._board.wins[last, stones_of(nodes["other"])]
        return self._payoffs[np.where(won, 2 * last, 1)]

    def lotteries(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("Chance never moves.")

    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        self._check_fit(nodes)
        other = nodes["other"]
        placed = stones_of(other) >> actions & 1 == 0
        mover, passes = after(nodes["mover"], actions, placed), placed | self._board.abrupt
        children = np.empty(len(nodes), NODE)
        children["mover"] = np.where(passes, other, mover)
        children["other"] = np.where(passes, mover, other)
        return children

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        return nodes["mover"].copy()

    def both_keys(self, nodes: np.ndarray) -> np.ndarray:
        both = nodes["mover"], nodes["other"]
        return np.stack([np.minimum(*both), np.maximum(*both)], 1)

    def features(self, keys: np.ndarray) -> np.ndarray:
        return self._decoder.features(keys)

    def legal(self, keys: np.ndarray) -> np.ndarray:
        return self._decoder.legal(keys)

    def infoset_keys(self, player: int) -> np.ndarray:
        labels: Any = self.bridge.game.labels[player]
        return labels.infosets.codes

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self._load())
