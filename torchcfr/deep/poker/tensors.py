"""Writing and reading OpenSpiel's tensors of a poker, many at once.

A tensor has the player, the hand and the board, with an entry for each card, and then the betting.
Shapes: n rows, F features, D decisions of one player's on all streets, A distinct actions.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchcfr.errors import InputError
from torchcfr.games.openspiel.specs import tensor_at
from torchcfr.games.poker.classes import HandClasses
from torchcfr.games.poker.game import Poker
from torchcfr.games.poker.rounds import Round
from torchcfr.games.poker.rules import PokerTree


class Lines(NamedTuple):
    """A line is all that a tensor tells of a node. Saved networks depend on their order."""

    of_node: np.ndarray  # [nodes]
    entries: np.ndarray  # [lines, the betting's features]
    hashes: np.ndarray  # [lines] ascending: the entries times the `mixers`
    mixers: np.ndarray


class PokerTensors:
    """The nodes of the betting are numbered street by street, each in preorder."""

    def __init__(self, tree: PokerTree) -> None:
        self.tree, self.deck, spiel = tree, tree.rules.deck, tree.rules.open()
        self.nodes = [node for street in tree.nodes for node in street]
        self.numbers = {node: number for number, node in enumerate(self.nodes)}
        self.width: int = spiel.information_state_tensor_size()
        self._cards = 2 + 2 * self.deck.size  # the entries before the betting
        self.actions: int = spiel.num_distinct_actions()
        self.legal = np.zeros((len(self.nodes), self.actions), bool)
        # [D] for each player, the numbers of its nodes
        self.decisions = [np.flatnonzero([node.acts(p) for node in self.nodes]) for p in (0, 1)]
        for number in np.concatenate(self.decisions):
            self.legal[number, [child.move for child in self.nodes[number].children]] = True

    @cached_property
    def lines(self) -> Lines:
        """Only networks need them, and OpenSpiel has no tensors for the longest betting."""
        rules, acting, size = self.tree.rules, np.concatenate(self.decisions), self.deck.hand_size
        betting, spiel = np.zeros((len(acting), self.width - self._cards), np.float32), rules.open()
        for row, node in zip(betting, map(self.nodes.__getitem__, acting), strict=True):
            board = range(size, size + sum(rules.deals[: node.street]))
            state = rules.state(spiel, node, range(size), board)
            row[:] = tensor_at(state, node.player)[self._cards :]
        mixers = np.random.RandomState(0).randint(2**62, size=betting.shape[1], dtype=np.int64)
        of_node = np.zeros(len(self.nodes), np.int64)
        hashes, firsts, of_node[acting] = np.unique(betting.astype(np.int64) @ mixers, True, True)
        return Lines(of_node, betting[firsts], hashes, mixers)

    @cached_property
    def classes(self) -> HandClasses:
        return HandClasses(self.tree)

    def fits(self, game: Poker) -> bool:
        """Whether these are the tensors of `game`, with the same suit symmetry."""
        mine, other = self.tree, game.arrangement
        alike = mine.layout.symmetries == other.layout.symmetries
        return alike and (mine.rules, mine.line) == (other.rules, other.line)

    def span(self, player: int, round_: Round) -> slice:
        """Which of the player's `decisions` are on the round's street."""
        first = sum(map(len, self.tree.nodes[: round_.level]))
        ends = first, first + len(self.tree.nodes[round_.level])
        return slice(*self.decisions[player].searchsorted(ends).tolist())

    def on(self, player: int, round_: Round) -> np.ndarray:
        """The numbers of the player's decision nodes on the round's street."""
        return self.decisions[player][self.span(player, round_)]

    def each(self, player: int, round_: Round) -> Iterator[np.ndarray]:
        """The tensors [W, F] of the round's columns, at each of the player's decisions there."""
        cards = np.hstack([round_.hands, round_.boards.cards[round_.board]])
        shared = self.write(np.full(round_.width, player), np.zeros(round_.width, np.int64), cards)
        for number in self.on(player, round_):
            table = shared.copy()
            table[:, self._cards :] = self.lines.entries[self.lines.of_node[number]]
            yield table

    def write(self, players: np.ndarray, nodes: np.ndarray, cards: np.ndarray) -> np.ndarray:
        """[n, F] from the `cards` [n, K]: the hand, then the board, and −1 for those to come."""
        size, rows = self.deck.hand_size, np.arange(len(nodes))[:, None]
        table = np.zeros((len(nodes), self.width), np.float32)
        places = 2 + cards + self.deck.size * (np.arange(cards.shape[1]) >= size)
        table[rows, np.where(cards < 0, players[:, None], places)] = 1
        table[rows, players[:, None]] = 1
        table[:, self._cards :] = self.lines.entries[self.lines.of_node[nodes]]
        return table

    def read(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[n] the classes of the cards, and [n] the lines. A row of zeros is the first of each."""
        hands, boards = np.split(table[:, 2 : self._cards] != 0, 2, axis=1)
        known, blank = self.lines.hashes, ~table[:, :2].any(1)
        hashes = table[:, self._cards :].astype(np.int64) @ self.lines.mixers
        lines = known.searchsorted(hashes).clip(max=len(known) - 1)
        cards = np.stack([hands.argmax(1), self.deck.size - 1 - hands[:, ::-1].argmax(1)], 1)
        hands = self.deck.hand_number(cards).clip(max=len(self.deck.hands) - 1)
        classes = self.classes.find(boards @ (1 << np.arange(self.deck.size)), hands)
        if not (blank | (classes >= 0) & (known[lines] == hashes)).all():
            raise InputError(
                "This network is of another poker, or these are not its information-state tensors. "
                "Give it those of the game that it was trained on."
            )
        return classes.clip(min=0), lines

    def __deepcopy__(self, memo: object) -> "PokerTensors":
        """These tables never change, so copies of a network share them."""
        return self
