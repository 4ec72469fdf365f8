"""A game from `public_game` as an environment. Chance deals the first hand, and then the second.

A node is a public node and each player's hand, which is −1 until it is dealt. A key is
2 × (public node × H + hand) + player, with H the larger count of hands. Saved runs hold keys, so
that must not change.
"""

from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.compiled_rules import CompiledRules, Node, first_above
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.games.public.game import PublicGame
from torchcfr.games.public.listed import ListedTree
from torchcfr.games.simulator import CHANCE, TERMINAL, State

NODE = np.dtype([("public", np.int32), ("first", np.int32), ("second", np.int32)])


class PublicEnvironment(RulesEnvironment):
    def __init__(self, game: PublicGame, tensors: bool) -> None:
        self._game, self._public = game, cast(ListedTree, game.public_tree)
        self._tree, layout = self._public.tree, self._public.layout
        self.name, self.constant_sum = game.name, game.constant_sum
        self.root, self._hands = np.array([(0, -1, -1)], NODE), max(layout.hands)
        self._players = np.append(self._tree.player, TERMINAL)[self._tree.move]  # [N]
        self._counts = np.append(self._tree.num_actions, 0)[self._tree.move]  # [N] of children
        self.num_features = self._public.num_features * tensors
        self.num_actions = int(self._counts[self._players >= 0].max(initial=1))
        both = (own.double().numpy().reshape(-1, *layout.hands) for own in game.payoff.parameters)
        self._payoffs, weights = both
        tables = np.zeros((2, len(self._players)), np.int64)
        tables[:, self._tree.terminals] = layout.factors[:, self._public.matrix_at]
        self._payoff_at, self._weight_at = tables  # [N]
        self._weights = self._gather_weights(list(weights))
        self.scale = float(np.abs(self._payoffs).max()) or 1.0
        self.identity = self.content["rules"]

    def state_of(self, nodes: np.ndarray) -> State:
        players = np.where(nodes["second"] < 0, CHANCE, self._players[nodes["public"]])
        legal = np.arange(self.num_actions) < self._counts[nodes["public"], None]
        ends = nodes[players == TERMINAL]
        utilities = self._payoffs[self._payoff_at[ends["public"]], ends["first"], ends["second"]]
        return self._state(nodes, players, legal, utilities)

    def chances(self, state: State) -> Tensor:
        nodes = state.data
        deal, dealt = self._weights[self._weight_at[0]], nodes["second"] >= 0
        public, first, second = (nodes[name][dealt, None] for name in ("public", "first", "second"))
        branches = np.arange(self._counts[public].max(initial=0))
        weights = np.zeros((len(nodes), max(len(branches), self._hands * (not dealt.all()))))
        exists = branches < self._counts[public]
        tables = self._weight_at[self._tree.first_child[public] + branches * exists]
        weights[dealt, : len(branches)] = self._weights[tables, first, second] * exists
        if (fresh := nodes["first"] < 0).any():
            weights[fresh, : deal.shape[0]] = deal.sum(1)
        if (half := ~(fresh | dealt)).any():
            weights[half, : deal.shape[1]] = deal[nodes["first"][half]]
        return torch.from_numpy(weights / weights.sum(1, keepdims=True))

    def step(self, state: State, actions: Tensor) -> State:
        self._check_fit(nodes := state.data)
        moves = actions.numpy()
        fresh, dealt, children = nodes["first"] < 0, nodes["second"] >= 0, np.empty_like(nodes)
        children["public"] = (self._tree.first_child[nodes["public"]] + moves) * dealt
        children["first"] = np.where(fresh, moves, nodes["first"])
        children["second"] = np.where(fresh | dealt, nodes["second"], moves)
        return self.state_of(children)

    def compiled_rules(self) -> CompiledRules:
        indices = self._players, self._counts, self._tree.first_child, self._payoff_at
        words = [np.array(own, np.int64) for own in (*indices, self._weight_at)]
        ends, tables = self._weights[self._weight_at[0]].cumsum(), (self._payoffs, self._weights)
        numbers = [np.array(own, order="C") for own in (*tables, ends / ends[-1])]
        rules = Public._make([*words, *numbers, int(self._hands), float(self.constant_sum)])
        return CompiledRules(rules, (0, -1), _turn, _child, _draw, _payoff)

    def keys_of(self, nodes: np.ndarray, players: np.ndarray) -> np.ndarray:
        hands = np.where(players, nodes["second"], nodes["first"])
        return self._key(nodes["public"], hands, players)

    def features(self, keys: np.ndarray) -> np.ndarray:
        public, hands = np.divmod(keys >> 1, self._hands)
        return self._public.features(keys & 1, hands, public)

    def legal(self, keys: np.ndarray) -> np.ndarray:
        return np.arange(self.num_actions) < self._counts[keys // (2 * self._hands), None]

    def infoset_keys(self, player: int) -> np.ndarray:
        return self._infoset_keys[player]

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self._game)

    @cached_property
    def _infoset_keys(self) -> list[np.ndarray]:
        return [
            self._key(
                self._public.decision_nodes(player)[:, None], np.arange(hands), player
            ).ravel()
            for player, hands in enumerate(self._public.layout.hands)
        ]

    def _key(self, public: np.ndarray, hands: np.ndarray, players: Any) -> np.ndarray:
        return 2 * (public.astype(np.int64) * self._hands + hands) + players

    def _gather_weights(self, tables: list[np.ndarray]) -> np.ndarray:
        """[L, H0, H1] how likely chance is to deal two hands and play to a node, by `_weight_at`.

        The game keeps that for terminals only. A chance node has the sum of its children's.
        """
        tree, sums = self._tree, dict[tuple[int, ...], int]()
        for nodes in reversed(tree.generations):
            acting = nodes[self._players[nodes] >= 0]
            self._weight_at[acting] = self._weight_at[tree.first_child[acting]]
            for node in nodes[self._players[nodes] == CHANCE].tolist():
                first = tree.first_child[node]
                below = tuple(self._weight_at[first : first + self._counts[node]].tolist())
                if sums.setdefault(below, len(tables)) == len(tables):
                    tables.append(np.sum([tables[number] for number in below], 0))
                self._weight_at[node] = sums[below]
        return np.stack(tables)


class Public(NamedTuple):
    """The compiled rules' tables. Their node is the public node and the pair of hands, or −1."""

    players: np.ndarray
    counts: np.ndarray
    first_child: np.ndarray
    payoff_at: np.ndarray
    weight_at: np.ndarray
    payoffs: np.ndarray
    weights: np.ndarray
    ends: np.ndarray  # [H0 × H1] the running total of the pairs' probabilities
    hands: int
    constant_sum: float


def _turn(game: Public, node: Node) -> tuple[int, int, int]:
    public, player = node[0], CHANCE if node[1] < 0 else game.players[node[0]]
    first, second = divmod(node[1], game.weights.shape[2])
    key = 2 * (public * game.hands + (second if player else first)) + player
    return player, key, game.counts[public]


def _child(game: Public, node: Node, k: int) -> Node:
    return game.first_child[node[0]] + k, node[1]


def _draw(game: Public, node: Node, u: float) -> tuple[Node, float]:
    public, pair = node
    if pair < 0:
        pair = first_above(game.ends, 0, len(game.ends) - 1, u)
        return (public, pair), game.ends[pair]
    first, second = divmod(pair, game.weights.shape[2])
    total, end, child = game.weights[game.weight_at[public], first, second], 0.0, 0
    for child in range(game.first_child[public], game.first_child[public] + game.counts[public]):
        end += game.weights[game.weight_at[child], first, second] / total
        if end > u:
            break
    return (child, pair), end


def _payoff(game: Public, node: Node, player: int) -> float:
    first, second = divmod(node[1], game.weights.shape[2])
    utility = game.payoffs[game.payoff_at[node[0]], first, second]
    return game.constant_sum - utility if player else utility
