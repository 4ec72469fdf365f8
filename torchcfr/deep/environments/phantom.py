"""Phantom Tic-Tac-Toe and Dark Hex as environments. A node is both players' codes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import TimeStep
from torchcfr.deep.environments.compiled_rules import CompiledRules
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.games.phantom import codes
from torchcfr.games.phantom.board import Board
from torchcfr.games.simulator import TERMINAL, State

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
        self._board, self._tables, self._load = board, codes.Tables.of(board), load
        self._payoffs, self.scale = np.array(payoffs, float), max(map(abs, payoffs)) or 1.0
        self._untried = np.arange(codes.CELLS + 1)[:, None] >> np.arange(board.cells) & 1 == 0
        self.original = payoffs == WIN_DRAW_LOSS
        self.root = np.array([(0, 1 << codes.PLAYER_AT)], NODE)
        self.num_features, self.num_actions = self._tables.num_features * tensors, board.cells

    def state_of(self, nodes: np.ndarray) -> State:
        mover, other = nodes["mover"], nodes["other"]
        over = codes.is_over(self._tables, mover, other)
        players = np.where(over, TERMINAL, codes.player_of(mover))
        utilities = self._payoffs[codes.outcome(self._tables, other[over])]
        return self._state(nodes, players, self.legal(mover), utilities)

    def step(self, state: State, actions: Tensor) -> State:
        self._check_fit(nodes := state.data)
        children = np.empty(len(nodes), NODE)
        both = codes.move(self._tables, nodes["mover"], nodes["other"], actions.numpy())
        children["mover"], children["other"] = both
        return self.state_of(children)

    def advance(self, state: State, actions: np.ndarray, generator: Any) -> tuple[State, TimeStep]:
        from torchcfr.games.phantom.episodes import advance

        step, pairs = self._blank_step(len(actions)), state.data.view(np.int64).reshape(-1, 2)
        advance(self._tables, self._payoffs, pairs, actions, step)
        return self._filled(state.data, step)

    def compiled_rules(self) -> CompiledRules:
        from torchcfr.deep.environments.phantom_rules import compiled_rules

        return compiled_rules(self._board, self._payoffs)

    def keys_of(self, nodes: np.ndarray, players: np.ndarray) -> np.ndarray:
        return np.where(codes.player_of(nodes["mover"]) == players, nodes["mover"], nodes["other"])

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
