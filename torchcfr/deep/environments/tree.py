"""A listed game as an environment."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.labels import Labels
from torchcfr.core.tree import Tree, spans
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import Environment, Position, hash_keys
from torchcfr.deep.environments.compiled_rules import CompiledRules, Node, first_above
from torchcfr.deep.environments.digests import plays_digest, tree_digest
from torchcfr.errors import InputError
from torchcfr.games.limits import feature_table
from torchcfr.games.openspiel.specs import has_tensors, only_observes, tensor_at
from torchcfr.games.simulated.history import SpielHistory
from torchcfr.games.simulated.listing import SimulatedGame
from torchcfr.games.simulated.rules import Features, as_features
from torchcfr.games.simulator import CHANCE, TERMINAL, State
from torchcfr.games.trees.game import states_at

# By the first player's labels. Hashing every name takes longer than a match of some thousand plays.
_KEYS: WeakKeyDictionary[Labels, np.ndarray] = WeakKeyDictionary()


class TreeEnvironment(Environment):
    """A state's data are the numbers of its nodes, and every step is an array operation.

    features: a user's, as a tensor [J, F] or a function of the player and the infoset's name.
    """

    listed = True

    def __init__(
        self, game: Any, tensors: bool, features: Any = None, history_length: int | None = None
    ) -> None:
        tree, moves = game.current_tree(), np.concatenate([side.moves for side in game.labels])
        self._tree, self.constant_sum = tree, game.constant_sum
        self.simulator = game.simulator if isinstance(game, SimulatedGame) else None
        self.spiel = spiel = game.to_openspiel() if tensors and game.openspiel else None
        self.given_features = features if tensors else None
        simulated = self.simulator is not None and self.simulator.num_features > 0
        table: Tensor | None = None  # [J, F] in place of the game's own features
        if self.given_features is not None:
            table = _by_name(game, features) if callable(features) else features
        elif spiel and only_observes(spiel):
            self.history = SpielHistory(spiel, history_length)
            table = _by_history(tree, moves, self.history)
        elif not (tensors and (has_tensors(spiel) or simulated)):
            table = torch.zeros(len(moves), 0)
        self._tabled = table is not None  # then only the player who acts has features
        self.own_features = self._tabled or self.simulator is not None
        self.bridge = bridge = Bridge(game, table)
        if self.own_features:
            bridge.features = bridge.features.detach().float()
        if spiel or self.simulator:  # an action that is never legal still has its output
            bridge.num_actions = game.num_actions or bridge.num_actions

        self._first_rows = np.cumsum([0, *(plex.num_infosets for plex in game.treeplexes)])
        self.name, self.num_players, self.zero_sum = game.name, tree.num_players, game.zero_sum
        self.num_features, self.num_actions = bridge.num_features, bridge.num_actions
        self.scale = float(np.abs(tree.utility).max()) or 1.0
        if (labels := game.labels[0]) not in _KEYS:
            _KEYS[labels] = hash_keys(bridge.players.tolist(), map(str.encode, bridge.names))
        self.row_keys = _KEYS[labels]  # [J]
        self._players = np.append(tree.player, TERMINAL)[tree.move]  # [N]
        self._distinct: dict[bytes, bytes] = {}  # so that equal observations are kept once
        rows = np.zeros(len(tree.player) + 1, np.int64)
        rows[moves] = np.arange(len(moves))
        self._move_rows, self._rows = rows, rows[tree.move]  # [M + 1] and [N] in the bridge
        self.identity = (tree is game.tree and game.openspiel) or self._digest()
        if self.identity == game.openspiel:
            with suppress(InputError):  # as OpenSpiel spells it, which may differ
                self.identity = str(game.to_openspiel())
        self._legal = bridge.legal.numpy()
        # [J, A] which child each action leads to
        self._branches = np.zeros(bridge.legal.shape, np.int32)
        counts = tree.num_actions[moves]
        ids = tree.action_id[spans(tree.first_edge[moves], counts)]
        self._branches[np.arange(len(moves)).repeat(counts), ids] = spans(0 * counts, counts)

    def state_of(self, nodes: np.ndarray) -> State:
        players, legal = self._players[nodes], self._legal.take(self._rows[nodes], 0)
        return self._state(nodes, players, legal, self._tree.utility[nodes[players == TERMINAL]])

    def start(self, count: int) -> State:
        return self.state_of(np.zeros(count, np.int64))

    def first_position(self) -> Position:
        return _TreePosition(self, 0)

    def step(self, state: State, actions: Tensor) -> State:
        nodes, branches, acting = state.data, actions.numpy().copy(), state.player.numpy() != CHANCE
        branches[acting] = self._branches[self._rows[nodes[acting]], branches[acting]]
        return self.state_of(self._tree.first_child[nodes] + branches)

    def observe(self, state: State, players: Tensor) -> Tensor:
        if players is state.player or not self.num_features:
            return torch.from_numpy(self.bridge.features.numpy().take(self._rows[state.data], 0))
        nodes, seats = state.data, players.numpy()
        if self._tabled:
            rows = self._last_decisions[nodes, seats]
            features = self.bridge.features.numpy().take(rows, 0)
            features[rows < 0] = 0
            return torch.from_numpy(features)
        if len(unread := nodes[~self._observations[nodes, 0].astype(bool)]):
            self._read(unread)
        joined = bytearray().join(self._observations[nodes, seats].tolist())
        return torch.from_numpy(np.frombuffer(joined, np.float32).reshape(-1, self.num_features))

    def chances(self, state: State) -> Tensor:
        tree, moves = self._tree, self._tree.move[state.data, None]
        branches = np.arange(tree.num_actions[moves].max())
        exists = branches < tree.num_actions[moves]
        edges = tree.first_edge[moves] + branches * exists
        return torch.from_numpy(tree.probability[edges] * exists)

    def keys(self, state: State) -> np.ndarray:
        return self.row_keys[self._rows[state.data]]

    def compiled_rules(self) -> CompiledRules:
        tree = self._tree
        moves = np.arange(len(tree.player)).repeat(tree.num_actions)  # [E]
        firsts, lasts = tree.first_edge[moves], tree.first_edge[moves + 1]
        totals = np.append(0, (tree.probability * (tree.player[moves] == CHANCE)).cumsum())
        ends = (totals[1:] - totals[firsts]) / np.maximum(totals[lasts] - totals[firsts], 1e-300)
        branches = np.lexsort([tree.action_id, moves]) - firsts
        indices = tree.move, tree.first_child, tree.player, tree.first_edge, self._move_rows
        words = (np.require(own, np.int64, ["C", "W"]) for own in (*indices, self.row_keys))
        utility = np.require(tree.utility.reshape(len(tree.move), -1), float, ["C", "W"])
        tables = Listed._make([*words, branches, ends, utility, float(self.constant_sum or 0)])
        return CompiledRules(tables, (0, 0), _turn, _child, _draw, _payoff)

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
    def _last_decisions(self) -> np.ndarray:
        """[N, P] the row of each player's latest infoset, or −1 before their first."""
        tree, seats = self._tree, np.arange(self.num_players)
        rows = np.full((len(self._players), self.num_players), -1, np.int32)
        for nodes in tree.generations:
            acts = self._players[nodes, None] == seats
            rows[nodes] = np.where(acts, self._rows[nodes, None], rows[tree.parent[nodes]])
        return rows

    @cached_property
    def _observations(self) -> np.ndarray:
        """[N, P] the bytes of each player's features, or None at a decision not yet read."""
        observations = np.full((len(self._players), self.num_players), None)
        observations[self._players < 0] = bytes(4 * self.num_features)
        return observations

    def _read(self, nodes: np.ndarray) -> None:
        observations, kept = self._observations, self._distinct.setdefault
        for node, seen in self._all_features(nodes):
            observations[node] = [kept(own, own) for own in map(np.ndarray.tobytes, seen)]

    def _all_features(self, nodes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each of `nodes`, and perhaps others, with every player's features [P, F]."""
        seats, simulator = range(self.num_players), self.simulator
        if simulator is None:
            for node, state in states_at(self.spiel, self._tree, nodes):
                yield node, np.array([tensor_at(state, p) for p in seats], np.float32)
            return
        nodes = np.flatnonzero(self._players >= 0)  # a simulator is quick only in large batches
        for found, some in cast(SimulatedGame, self.bridge.game).states_at(nodes):
            seen = [simulator.observe(some, torch.full([len(found)], p)) for p in seats]
            yield from zip(found.tolist(), torch.stack(seen, 1).numpy(force=True), strict=True)


class _TreePosition(Position):
    """A node's number as a plain integer, which steps many times as fast as an array of one."""

    _env: TreeEnvironment

    def __init__(self, env: TreeEnvironment, node: int) -> None:
        self._env, self._node, self._row = env, node, env._rows.item(node)
        self.player, self.move = env._players.item(node), env._tree.move.item(node)

    def state(self) -> State:
        return self._env.state_of(np.array([self._node]))

    def child(self, action: int) -> Position:
        env = self._env
        branch = action if self.player == CHANCE else env._branches.item(self._row, action)
        return _TreePosition(env, env._tree.first_child.item(self._node) + branch)

    def legal(self) -> np.ndarray:
        return self._env._legal[self._row]

    def features(self, player: int) -> np.ndarray:
        env, node = self._env, self._node
        if player == self.player and env.num_features:
            return env.bridge.features.numpy()[self._row].copy()
        if env._tabled:
            return super().features(player)
        if env._observations[node, player] is None:
            env._read(np.array([node]))
        return np.frombuffer(env._observations[node, player], np.float32).copy()

    def payoffs(self) -> list[float]:
        paid = self._env._tree.utility[self._node].tolist()
        return paid if isinstance(paid, list) else [paid, self._env.constant_sum - paid]


def _by_name(game: Any, features: Features) -> Tensor:
    """[J, F] from a user's function."""
    rows: list[np.ndarray] = []
    for player, labels in enumerate(game.labels):
        for name in map(labels.name, range(len(labels.moves))):
            rows.append(as_features(features(player, name), len(rows[0]) if rows else 0))
    return torch.from_numpy(np.stack(rows))


def _by_history(tree: Tree, moves: np.ndarray, history: SpielHistory) -> Tensor:
    """[J, F] from OpenSpiel's observations on the way to some history in each of the `moves`."""
    nodes, rows = np.unique(tree.some_nodes(moves), return_inverse=True)
    places: list[list[int]] = [[] for _ in nodes]  # tied infosets share a node
    for row, place in enumerate(rows.tolist()):
        places[place].append(row)
    table = feature_table(len(moves), history.num_features)
    for node, state in states_at(history, tree, nodes):
        table[places[nodes.searchsorted(node)]] = tensor_at(state, state.current_player())
    return torch.from_numpy(table)


class Listed(NamedTuple):
    """A `Tree` as compiled rules take it. A node is its number, and 0."""

    move: np.ndarray
    first_child: np.ndarray
    player: np.ndarray
    first_edge: np.ndarray
    rows: np.ndarray  # [M] each move's infoset
    keys: np.ndarray  # [J]
    branches: np.ndarray  # [E] each move's children, in the order of their actions' numbers
    ends: np.ndarray  # [E] the running total of a move's probabilities
    utility: np.ndarray  # [N, P], or [N, 1] with the first player's alone
    constant_sum: float


def _turn(tree: Listed, node: Node) -> tuple[int, int, int]:
    move = tree.move[node[0]]
    if move < 0:
        return TERMINAL, 0, 0
    actions = tree.first_edge[move + 1] - tree.first_edge[move]
    return tree.player[move], tree.keys[tree.rows[move]], actions


def _child(tree: Listed, node: Node, k: int) -> Node:
    return tree.first_child[node[0]] + tree.branches[tree.first_edge[tree.move[node[0]]] + k], 0


def _draw(tree: Listed, node: Node, u: float) -> tuple[Node, float]:
    first, end = tree.first_edge[tree.move[node[0]]], tree.first_edge[tree.move[node[0]] + 1]
    edge = first_above(tree.ends, first, end - 1, u)
    return (tree.first_child[node[0]] + edge - first, 0), tree.ends[edge]


def _payoff(tree: Listed, node: Node, player: int) -> float:
    if player < tree.utility.shape[1]:
        return tree.utility[node[0], player]
    return tree.constant_sum - tree.utility[node[0], 0]
