"""A listed game as an environment."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchcfr.core.spiel import with_tensors
from torchcfr.core.tree import CHANCE
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import TERMINAL, Environment, hash_keys
from torchcfr.deep.environments.states import tensors_of
from torchcfr.deep.identity import plays_digest, tree_digest
from torchcfr.errors import InputError
from torchcfr.games.trees.game import states_at


class TreeEnvironment(Environment):
    """Nodes are numbers, and every step is an array operation."""

    listed = True

    def __init__(self, game: Any, tensors: bool) -> None:
        spiel = with_tensors(game.openspiel and game.to_openspiel(), game.name) if tensors else None
        tree, moves = game.current_tree(), np.concatenate([side.moves for side in game.labels])
        self._tree, self.spiel, self.constant_sum = tree, spiel, game.constant_sum
        self.bridge = bridge = Bridge(game, None if spiel else torch.zeros(len(moves), 0))
        self._first_rows = 0, game.treeplexes[0].num_infosets
        self.name, self.root = game.name, np.zeros(1, np.int64)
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
        # [J, A] which child each action leads to
        self._branches = np.zeros(bridge.legal.shape, np.int32)
        for row, move in enumerate(moves.tolist()):
            ids = tree.action_id[tree.edges(move)]
            self._branches[row, ids] = np.arange(len(ids))

    def players(self, nodes: np.ndarray) -> np.ndarray:
        return self._players[nodes]

    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        return self._tree.utility[nodes]

    def chance_outcomes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tree, moves = self._tree, self._tree.move[nodes, None]
        branches = np.arange(tree.num_actions[moves].max())
        exists = branches < tree.num_actions[moves]
        shares = tree.probability[tree.first_edge[moves] + branches * exists] * exists
        return np.broadcast_to(branches, shares.shape), shares

    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        branches, acting = actions.copy(), self._players[nodes] != CHANCE
        branches[acting] = self._branches[self._rows[nodes[acting]], actions[acting]]
        return self._tree.first_child[nodes] + branches

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        return self.row_keys[self._rows[nodes]]

    def observe(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.observe_infosets(0, self._rows[nodes])

    def infoset_keys(self, player: int) -> np.ndarray:
        return np.split(self.row_keys, [self._first_rows[1]])[player]

    def observe_infosets(self, player: int, infosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = infosets + self._first_rows[player]
        return self.bridge.features.numpy()[rows], self.bridge.legal.numpy()[rows]

    def histories(self, nodes: np.ndarray) -> np.ndarray:
        views, index = self._views
        return views[index[nodes]].reshape(len(nodes), 2 * self.num_features)

    @cached_property
    def content(self) -> dict[str, str]:
        return {"plays": plays_digest(self), "tree": self._digest()}

    def _digest(self) -> str:
        keys = np.append(self.row_keys, 0)[np.where(self._players >= 0, self._rows, -1)]
        return tree_digest(self._tree, keys)

    @cached_property
    def _views(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct tensors [V, F], and which of them each player sees at each node [N, 2]."""
        views: dict[bytes, int] = {}
        index = np.zeros((len(self._players), 2), np.int32)
        for node, state in states_at(self.spiel, self._tree, np.flatnonzero(self._players >= 0)):
            index[node] = [views.setdefault(v.tobytes(), len(views)) for v in tensors_of(state)]
        return np.frombuffer(b"".join(views), np.float32).reshape(len(views), -1), index
