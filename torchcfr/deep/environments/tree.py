"""A listed game as an environment."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.spiel import tensor_at, with_tensors
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import Environment, hash_keys
from torchcfr.deep.identity import plays_digest, tree_digest
from torchcfr.errors import InputError
from torchcfr.games.simulator import CHANCE, TERMINAL, State
from torchcfr.games.trees.game import states_at


class TreeEnvironment(Environment):
    """A state's data are the numbers of its nodes, and every step is an array operation."""

    listed = True

    def __init__(self, game: Any, tensors: bool) -> None:
        spiel = with_tensors(game.openspiel and game.to_openspiel(), game.name) if tensors else None
        tree, moves = game.current_tree(), np.concatenate([side.moves for side in game.labels])
        self._tree, self.spiel, self.constant_sum = tree, spiel, game.constant_sum
        self.bridge = bridge = Bridge(game, None if spiel else torch.zeros(len(moves), 0))
        self._first_rows = np.cumsum([0, *(plex.num_infosets for plex in game.treeplexes)])
        self.name, self.num_players, self.zero_sum = game.name, tree.num_players, game.zero_sum
        self.num_features, self.num_actions = bridge.num_features, bridge.num_actions
        self.scale = float(np.abs(tree.utility).max()) or 1.0
        self.row_keys = hash_keys(bridge.players.tolist(), map(str.encode, bridge.names))  # [J]
        self._players = np.append(tree.player, TERMINAL)[tree.move]  # [N]
        rows = np.zeros(len(tree.player) + 1, np.int64)
        rows[moves] = np.arange(len(moves))
        self._rows = rows[tree.move]  # [N] in the bridge
        self.identity = (tree is game.tree and game.openspiel) or self._digest()
        if self.identity == game.openspiel:
            with suppress(InputError):  # that string loads, and so may not be the game's own
                self.identity = str(game.to_openspiel())
        self._legal = bridge.legal.numpy()
        # [J, A] which child each action leads to
        self._branches = np.zeros(bridge.legal.shape, np.int32)
        for row, move in enumerate(moves.tolist()):
            ids = tree.action_id[tree.edges(move)]
            self._branches[row, ids] = np.arange(len(ids))

    def state_of(self, nodes: np.ndarray) -> State:
        players, legal = self._players[nodes], self._legal.take(self._rows[nodes], 0)
        return self._state(nodes, players, legal, self._tree.utility[nodes[players == TERMINAL]])

    def start(self, count: int) -> State:
        return self.state_of(np.zeros(count, np.int64))

    def step(self, state: State, actions: Tensor) -> State:
        nodes, branches, acting = state.data, actions.numpy().copy(), state.player.numpy() != CHANCE
        branches[acting] = self._branches[self._rows[nodes[acting]], branches[acting]]
        return self.state_of(self._tree.first_child[nodes] + branches)

    def observe(self, state: State, players: Tensor) -> Tensor:
        if players is state.player or not self.num_features:
            return torch.from_numpy(self.bridge.features.numpy().take(self._rows[state.data], 0))
        views, index = self._views
        return torch.from_numpy(views.take(index[state.data, players.numpy()], 0))

    def chances(self, state: State) -> Tensor:
        tree, moves = self._tree, self._tree.move[state.data, None]
        branches = np.arange(tree.num_actions[moves].max())
        exists = branches < tree.num_actions[moves]
        edges = tree.first_edge[moves] + branches * exists
        return torch.from_numpy(tree.probability[edges] * exists)

    def keys(self, state: State) -> np.ndarray:
        return self.row_keys[self._rows[state.data]]

    def infoset_keys(self, player: int) -> np.ndarray:
        return self.row_keys[self._first_rows[player] : self._first_rows[player + 1]]

    def observe_infosets(self, player: int, infosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = infosets + self._first_rows[player]
        return self.bridge.features.numpy()[rows], self._legal[rows]

    @cached_property
    def content(self) -> dict[str, str]:
        return {"plays": plays_digest(self), "tree": self._digest()}

    def _digest(self) -> str:
        keys = np.append(self.row_keys, 0)[np.where(self._players >= 0, self._rows, -1)]
        return tree_digest(self._tree, keys)

    @cached_property
    def _views(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct tensors [V, F], and which of them each player sees at each node [N, P]."""
        views: dict[bytes, int] = {}
        index = np.zeros((len(self._players), self.num_players), np.int32)
        for node, state in states_at(self.spiel, self._tree, np.flatnonzero(self._players >= 0)):
            seen = np.array([tensor_at(state, p) for p in range(self.num_players)], np.float32)
            index[node] = [views.setdefault(view.tobytes(), len(views)) for view in seen]
        return np.frombuffer(b"".join(views), np.float32).reshape(len(views), -1), index
