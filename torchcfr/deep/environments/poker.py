"""A built poker as an environment. Chance deals one card at a time, as OpenSpiel does.

A node is a node of the betting, and the cards: both hands and then the board, with −1 for those to
come. A key has the digits board, hand, node and player. Saved runs hold keys, so that must not
change. Shapes: n nodes, K cards, C cards of the deck, W columns of a round.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from hashlib import blake2b
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr.core.game import Game
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.environments.base import InfosetBatch
from torchcfr.deep.environments.compiled_rules import CompiledRules
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.deep.environments.unlisted import OpenSpielEnvironment
from torchcfr.deep.poker.network import PokerNetwork, is_poker_network
from torchcfr.deep.poker.scoring import ChunkedPlay
from torchcfr.deep.poker.tensors import PokerTensors
from torchcfr.games.poker.game import Poker
from torchcfr.games.poker.labels import spell
from torchcfr.games.poker.ranking import showdown
from torchcfr.games.poker.rounds import Round, boards_of
from torchcfr.games.public.deck import Boards
from torchcfr.games.simulator import CHANCE, TERMINAL, State


class PokerEnvironment(RulesEnvironment):
    recalls_deals = True

    def __init__(self, game: Poker, tensors: bool) -> None:
        self.name, self.constant_sum, self._game = game.name, 0.0, game
        self.tensors = PokerTensors(tree := game.arrangement)
        self._deck, nodes, numbers = tree.rules.deck, self.tensors.nodes, self.tensors.numbers
        self.num_features, self.num_actions = self.tensors.width * tensors, self.tensors.actions
        self.scale = float(max(node.stake for node in nodes)) or 1.0

        def dealt(node: Any) -> int:
            """A deal is passed over: the node after it waits for its cards."""
            return dealt(node.children[0]) if node.kind == "deal" else numbers[node]

        self._children = np.zeros(self.tensors.legal.shape, np.int32)
        for number in np.concatenate(self.tensors.decisions):
            for child in nodes[number].children:
                self._children[number, child.move] = dealt(child)
        self._players = np.array([n.player if n.kind == "decision" else TERMINAL for n in nodes])
        self._stakes = np.array([node.stake * (-1.0) ** node.player for node in nodes])
        self._shown = np.array([node.kind == "showdown" for node in nodes])
        self._private = 2 * self._deck.hand_size
        self._ends = [*accumulate(tree.rules.deals, initial=self._private)]  # where each deal ends
        self._needed = np.array([self._ends[node.street] for node in nodes])

        known, cards = tree.layout.streets[0].boards[0], np.full(self._ends[-1], -1)
        cards[self._private :][: len(known)] = known
        kind = np.dtype([("node", np.int32), ("cards", np.int8, cards.shape)])
        self.root = np.array([(dealt(nodes[0]), cards)], kind)
        self._places = (self._deck.size + 1) ** np.arange(len(cards) - self._private)

        self._ranges = [own.double().numpy() * tree.layout.stored[0] for own in game.payoff.ranges]
        self.spiel = game.to_openspiel() if game.openspiel else None
        self.identity = str(self.spiel) if self.spiel else self.content["rules"]

    @property
    def game(self) -> Poker:
        return self._game

    @cached_property
    def boards(self) -> list[Boards]:
        """The boards that the game stores, on each street."""
        return boards_of(self.tensors.tree)

    def shares(self, player: int) -> np.ndarray:
        """[H] each hand's share of the player's range."""
        weights = self._ranges[player][self.tensors.tree.layout.hands[0]]
        return weights / weights.sum()

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self._game)

    def state_of(self, nodes: np.ndarray) -> State:
        at, cards = nodes["node"], nodes["cards"]
        players = np.where((cards >= 0).sum(1) < self._needed[at], CHANCE, self._players[at])
        at, cards = at[players == TERMINAL], cards[players == TERMINAL]
        won, shown = self._stakes[at], self._shown[at]
        hands, boards = np.split(cards[shown], [self._private], axis=1)
        hands = hands.reshape(-1, 2, self._deck.hand_size)
        won[shown] = abs(won[shown]) * showdown(self._deck, self._game.rules.best, hands, boards)
        return self._state(nodes, players, self.tensors.legal[nodes["node"]], won)

    def step(self, state: State, actions: Tensor) -> State:
        self._check_fit(state)
        nodes, moves, dealing = state.data.copy(), actions.numpy(), state.player.numpy() == CHANCE
        nodes["node"][~dealing] = self._children[nodes["node"][~dealing], moves[~dealing]]
        nodes["cards"][dealing, nodes["cards"][dealing].argmin(1)] = moves[dealing]
        return self.state_of(nodes)

    def chances(self, state: State) -> Tensor:
        cards, size = state.data["cards"], self._deck.hand_size
        free = np.ones((len(cards), self._deck.size + 1))
        np.put_along_axis(free, cards, 0, axis=1)
        free, places = free[:, :-1], cards.argmin(1)
        for player, weights in enumerate(self._hand_weights):
            first, second = places == player * size, places == player * size + 1
            free[first] *= weights if size == 1 else free[first] @ weights
            if size == 2:
                free[second] *= weights[cards[second, player * size]]
        return torch.from_numpy(free / free.sum(1, keepdims=True))

    def keys_of(self, nodes: np.ndarray, players: np.ndarray) -> np.ndarray:
        hands, board = self._seen(nodes, players)
        digits = (board + 1) @ self._places * len(self._deck.hands) + hands
        return (digits * len(self._players) + nodes["node"]) * 2 + players

    def features(self, keys: np.ndarray) -> np.ndarray:
        digits, nodes = np.divmod(keys >> 1, len(self._players))
        boards, hands = np.divmod(digits, len(self._deck.hands))
        cards = boards[:, None] // self._places % (self._deck.size + 1) - 1
        return self.tensors.write(keys & 1, nodes, np.hstack([self._deck.hands[hands], cards]))

    def legal(self, keys: np.ndarray) -> np.ndarray:
        return self.tensors.legal[(keys >> 1) % len(self._players)]

    def names(self, state: State) -> list[str]:
        hands, boards = self._seen(state.data, state.player.numpy())
        rows = zip(state.data["node"], self._deck.hands[hands].tolist(), boards, strict=True)
        return [
            spell(self.tensors.tree, self.tensors.nodes[node], hand, board[board >= 0].tolist())
            for node, hand, board in rows
        ]

    def infoset_numbers(self, game: Game, state: State) -> np.ndarray:
        """`game` is this one, with its symmetry or without."""
        assert isinstance(game, Poker)
        tree, layout, at = game.arrangement, game.payoff.layout, state.data["node"]
        firsts = self._first_infosets(game)[at]
        hands, boards = self._seen(state.data, state.player.numpy())
        images = np.stack([self._deck.recolour(suits)[1] for suits in layout.symmetries])
        images, codes = layout.hands[0].searchsorted(images), boards @ self._places
        for level, street in enumerate(tree.layout.streets):
            rows = np.flatnonzero(self._needed[at] == self._private + street.boards.shape[1])
            _, some, each = np.unique(codes[rows], return_index=True, return_inverse=True)
            stored, symmetry = layout.find_boards(
                level, boards[rows[some], : street.boards.shape[1]]
            )
            firsts[rows] += street.sides[0].columns[
                stored[each], images[symmetry[each], hands[rows]]
            ]
        return firsts

    def default_network(self, inputs: int, outputs: int, hidden: Sequence[int]) -> nn.Module:
        if inputs not in (self.num_features, 2 * self.num_features):
            return super().default_network(inputs, outputs, hidden)
        return PokerNetwork(self.tensors, inputs // self.num_features, outputs, hidden)

    def chunked_play(self, learner: Any, play: Any) -> ChunkedPlay:
        """Suits are merged, unless a user's network, key or strategy might tell them apart."""
        algo, networks = learner.algo, [model.network for model in learner.models.values()]
        if not networks:
            symmetric = getattr(algo, "key", None) is None
            return ChunkedPlay(self._game, partial(self._ask, learner, play), symmetric)
        ours = all(way.__module__.startswith("torchcfr.") for way in (algo.current, algo.average))
        if ours and all(is_poker_network(network, self._game) for network in networks):
            return ChunkedPlay.by_class(self._game, self.tensors, play, learner.group.device)
        return ChunkedPlay(self._game, partial(self._ask, learner, play), False)

    def compiled_rules(self) -> CompiledRules | None:
        """Only for a whole game with a fair deal. Symmetric infosets share a key, and so a row."""
        from torchcfr.deep.poker.compiled import compiled_rules

        if self._hand_weights or self._game.arrangement.line:
            return None
        rules = compiled_rules(self.tensors, self._first_infosets(self._game))
        return rules._replace(
            keys=lambda s: 2 * self.infoset_numbers(self._game, s) + s.player.numpy()
        )

    @cached_property
    def content(self) -> dict[str, str]:
        rules, line = self._game.rules, self._game.arrangement.line
        text = repr((sorted(rules.parameters.items()), rules.best, line)).encode()
        digests = {"rules": blake2b(text + np.stack(self._ranges).tobytes()).hexdigest()}
        if self.spiel:  # also the digest of a run on OpenSpiel's states, or on a tree
            digests |= OpenSpielEnvironment(self.name, self.spiel, tensors=False).content
        return digests

    @cached_property
    def _hand_weights(self) -> list[np.ndarray]:
        """The weights [C] or [C, C] of each player's cards, or [] if the deal is fair.

        The first player's weights include how likely the second is to hold other cards.
        """
        deck, (first, second), stored = self._deck, self._ranges, self._game.payoff.layout.hands[0]
        if not (np.ptp(first[stored]) or np.ptp(second[stored])):
            return []
        both = [first * deck.met(torch.from_numpy(second)).numpy(), second]
        if deck.hand_size == 1:
            return both
        tables = np.zeros((2, deck.size, deck.size))
        tables[:, deck.hands[:, 0], deck.hands[:, 1]] = both
        return [table + table.T for table in tables]

    def _seen(self, nodes: np.ndarray, players: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[n] the players' hands, and the boards [n, cards] with each deal in ascending order."""
        cards, size = nodes["cards"].astype(np.int64), self._deck.hand_size
        for first, end in pairwise(self._ends):
            cards[:, first:end].sort()
        hands = np.where(players[:, None], cards[:, size : 2 * size], cards[:, :size])
        return self._deck.hand_number(hands), cards[:, self._private :]

    def _first_infosets(self, game: Poker) -> np.ndarray:
        """Each betting node's first infoset in `game`, whose nodes are in the order of ours."""
        tree = game.arrangement
        firsts = {
            node: first
            for decisions, starts in zip(tree.decisions, tree.first_infosets, strict=True)
            for node, first in zip(decisions, starts, strict=False)
        }
        return np.array([firsts.get(node, 0) for street in tree.nodes for node in street], np.int64)

    def _ask(self, learner: Any, play: Any, player: int, round_: Round) -> np.ndarray:
        """[D, A, W] the strategy on a round, from one call of the `learner` for each decision."""
        nodes, boards = self.root.repeat(round_.width), round_.boards.cards[round_.board]
        nodes["cards"][:, : self._private + boards.shape[1]] = np.hstack(
            [round_.hands] * 2 + [boards]
        )
        nodes["node"], players = 0, np.full(round_.width, player)
        keys, numbers = self.keys_of(nodes, players), self.tensors.on(player, round_)
        blank = [np.zeros((round_.width, 0), np.float32)] * len(numbers)
        tables = self.tensors.each(player, round_) if self.num_features else blank
        shares = np.empty((len(numbers), self.num_actions, round_.width))
        for row, number, table in zip(shares, numbers, tables, strict=True):
            nodes["node"], legal = number, np.tile(self.tensors.legal[number], (round_.width, 1))
            state = self._state(nodes, players, legal, np.zeros(0))
            infosets = InfosetBatch(keys + 2 * number, players, table, legal, state)
            row[:] = learner.strategy(play, infosets).T
        return shares
