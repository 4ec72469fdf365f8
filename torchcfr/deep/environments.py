"""What a sampler needs of a game, from its enumerated tree or from OpenSpiel's states.

Every method takes an array of n nodes. Shapes: F features, A distinct actions.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import torch

from torchcfr.core.recall import initial_state
from torchcfr.core.spiel import with_tensors
from torchcfr.core.tree import CHANCE
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.identity import plays_digest, tree_digest
from torchcfr.errors import InputError, TooLargeError
from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.load import load_listed
from torchcfr.games.openspiel.specs import is_zero_sum, short_name
from torchcfr.games.trees.game import states_at

TERMINAL = -4  # as in OpenSpiel
STATE_BYTES, MOST_BYTES = 1000, 2**31  # a guess for one state; the limit for one depth


class Environment(ABC):
    name: str
    identity: str  # its OpenSpiel string or a digest. Two games may have one string
    root: np.ndarray  # [1]
    num_features: int
    num_actions: int
    scale: float  # the largest absolute payoff
    constant_sum: float

    @abstractmethod
    def players(self, nodes: np.ndarray) -> np.ndarray:
        """[n] 0, 1, CHANCE or TERMINAL."""

    @abstractmethod
    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        """[n] the first player's, at terminals."""

    @abstractmethod
    def lotteries(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[n, k] chance's actions and their probabilities, which are padded with 0."""

    @abstractmethod
    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """[n] the nodes that `actions` lead to."""

    @abstractmethod
    def keys(self, nodes: np.ndarray) -> np.ndarray:
        """[n] a number for the acting player's infoset, the same in every process and run."""

    @abstractmethod
    def observe(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The acting player's features [n, F] and legal actions [n, A]."""

    @abstractmethod
    def histories(self, nodes: np.ndarray) -> np.ndarray:
        """[n, 2F] both players' features."""

    @cached_property
    def content(self) -> dict[str, str]:
        """Digests that tell it from other games, whatever it was called."""
        return {"plays": plays_digest(self)}


def open_environment(source: Any, tensors: bool, max_histories: int | None) -> Environment:
    """The environment of anything that `load_game` takes. Without `tensors`, F is 0."""
    try:
        game = load_listed(source, MAX_HISTORIES if max_histories is None else max_histories)
    except TooLargeError:
        from torchcfr.games.openspiel.opening import open_game

        return StateEnvironment(short_name(source), open_game(source), tensors)
    if game.batch_shape or any(treeplex.constrained for treeplex in game.treeplexes):
        raise InputError(
            f"{game.name} is a batch or has locked infosets or trembles, which sampling cannot "
            "follow. Use torchcfr.solve, or your own loop with a Bridge."
        )
    if game.tree is None and game.openspiel is not None:
        return StateEnvironment(game.name, game.to_openspiel(), tensors)
    game.require_zero_sum("Sampling", "Use torchcfr.solve, or your own loop with a Bridge.")
    return TreeEnvironment(game.detach().to("cpu"), tensors)


class TreeEnvironment(Environment):
    """Nodes are numbers, and every step is an array operation."""

    def __init__(self, game: Any, tensors: bool) -> None:
        spiel = with_tensors(game.openspiel and game.to_openspiel(), game.name) if tensors else None
        tree, moves = game.current_tree(), np.concatenate([side.moves for side in game.labels])
        self._tree, self._spiel, self.constant_sum = tree, spiel, game.constant_sum
        self.bridge = bridge = Bridge(game, None if spiel else torch.zeros(len(moves), 0))
        self.name, self.root = game.name, np.zeros(1, np.int64)
        self.num_features, self.num_actions = bridge.num_features, bridge.num_actions
        self.scale = float(np.abs(tree.utility).max()) or 1.0
        self.row_keys = _hash_keys(bridge.players.tolist(), map(str.encode, bridge.names))  # [J]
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

    def lotteries(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        rows = self._rows[nodes]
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
        for node, state in states_at(self._spiel, self._tree, np.flatnonzero(self._players >= 0)):
            index[node] = [views.setdefault(view.tobytes(), len(views)) for view in _seen(state)]
        return np.frombuffer(b"".join(views), np.float32).reshape(len(views), -1), index


class StateEnvironment(Environment):
    """Nodes are OpenSpiel's states, so the game may have any size."""

    def __init__(self, name: str, spiel: Any, tensors: bool) -> None:
        if not is_zero_sum(spiel):
            raise InputError(
                f"Sampling needs two players whose payoffs have a constant sum, which {name} has "
                "not. Use torchcfr.solve, or your own loop with a Bridge."
            )
        self.name, self.root = name, state_array([initial_state(spiel)])
        self.identity, self.constant_sum = str(spiel), spiel.utility_sum() or 0.0
        self.num_features = (
            with_tensors(spiel, name).information_state_tensor_size() if tensors else 0
        )
        self.num_actions = spiel.num_distinct_actions()
        self.scale = max(abs(spiel.min_utility()), abs(spiel.max_utility())) or 1.0

    def players(self, nodes: np.ndarray) -> np.ndarray:
        return np.array([state.current_player() for state in nodes], np.int64)

    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        return np.array([state.player_return(0) for state in nodes], float)

    def lotteries(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outcomes = [state.chance_outcomes() for state in nodes]
        table = np.zeros((len(nodes), max(map(len, outcomes)), 2))
        for row, listed in zip(table, outcomes, strict=True):
            row[: len(listed)] = listed
        return table[..., 0].astype(np.int64), table[..., 1]

    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if len(nodes) * (STATE_BYTES + 4 * self.num_features) > MOST_BYTES:
            raise InputError(
                f"These episodes of {self.name} reach {len(nodes):,} histories at one depth, too "
                "many to hold. Lower episodes, or use outcome sampling, as deep_pdcfr+ does."
            )
        return state_array([s.child(a) for s, a in zip(nodes, actions.tolist(), strict=True)])

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        names = (state.information_state_string().encode() for state in nodes)
        return _hash_keys(self.players(nodes).tolist(), names)

    def observe(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = np.zeros((len(nodes), self.num_features), np.float32)
        legal = np.zeros((len(nodes), self.num_actions), bool)
        for row, state in enumerate(nodes):
            legal[row, state.legal_actions()] = True
            if self.num_features:
                features[row] = state.information_state_tensor()
        return features, legal

    def histories(self, nodes: np.ndarray) -> np.ndarray:
        views = np.array([_seen(state) for state in nodes], np.float32)
        return views.reshape(len(nodes), 2 * self.num_features)


def _hash_keys(players: Iterable[int], names: Iterable[bytes]) -> np.ndarray:
    digests = (
        blake2b(name, digest_size=8, salt=bytes([player])).digest()
        for player, name in zip(players, names, strict=True)
    )
    return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)


def _seen(state: Any) -> np.ndarray:
    """[2, F] each player's tensor."""
    return np.array([state.information_state_tensor(player) for player in (0, 1)], np.float32)


def state_array(states: list[Any]) -> np.ndarray:
    return np.fromiter(states, object, len(states))
