"""The rules of a poker, and its betting.

Cards do not change the betting, so OpenSpiel plays all of it once, with any one deal.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, chain, pairwise
from typing import Any, Self

import numpy as np

from torchcfr._util.distributed import launched
from torchcfr._util.memory import require_memory
from torchcfr.core.treeplex import CPU
from torchcfr.errors import TooLargeError
from torchcfr.games.holdem.cards import RANKS, SUITS
from torchcfr.games.limits import LEAST_CARD_BYTES
from torchcfr.games.poker.ranking import strengths
from torchcfr.games.public.betting import BettingTree, PublicNode, lay_out
from torchcfr.games.public.card_game import Stop
from torchcfr.games.public.deck import Deck, Suits

GAME, FOLD = "universal_poker", 0
MOST_NODES = 100_000  # of the betting
TABLE_BYTES = 16  # for each hand on each board: both players' columns and strengths
SMALLER = "fewer cards, rounds or raises, or a subgame after a deal"
CARDS = re.compile(r"\[Private: (\w*)\]\[Public: (\w*)\]")  # in the name of an infoset


@dataclass(eq=False, repr=False, slots=True)
class PokerNode(PublicNode):
    moves: tuple[int, ...] = ()  # OpenSpiel's numbers of all the players' actions so far
    name: str = ""  # of a decision's infosets, with {} for the hand and for the board
    stake: int = 0  # at a fold or a showdown, what the loser pays

    @property
    def move(self) -> int:
        """The number of the action that led here."""
        return self.moves[-1]


@dataclass(frozen=True)
class Rules:
    parameters: Mapping[str, Any]  # all those of OpenSpiel's game
    best: int = 5  # the cards that make a hand. With 3, it is no longer OpenSpiel's game

    def open(self) -> Any:
        import pyspiel

        return pyspiel.load_game(GAME, dict(self.parameters))

    @property
    def obstacle(self) -> str | None:
        """The feature that keeps this poker from being built as a `CardGame`; None if it can be."""
        given = self.parameters
        found = {
            "more than two players": given["numPlayers"] != 2,
            "more than two private cards": given["numHoleCards"] not in (1, 2),
            "potSize, boardCards or handReaches, for which there is torchcfr.holdem": any(
                given.get(key) for key in ("potSize", "boardCards", "handReaches")
            ),
        }
        return next(filter(found.get, found), None)

    @cached_property
    def deck(self) -> Deck:
        ranks, suits, hand = (self.parameters[f"num{k}"] for k in ("Ranks", "Suits", "HoleCards"))
        return Deck(RANKS[:ranks], SUITS[:suits], hand)

    @cached_property
    def deals(self) -> list[int]:
        """How many public cards each round deals, if any. Each deal begins a street."""
        counts = str(self.parameters["numBoardCards"]).split()[: self.parameters["numRounds"]]
        return [*filter(None, map(int, counts))]

    def by_deal(self, board: Sequence[int]) -> list[Sequence[int]]:
        """The cards of `board`, split into the deals that brought them."""
        ends = pairwise(accumulate(self.deals, initial=0))
        return [board[first:end] for first, end in ends if first < len(board)]

    def betting(self) -> list[PokerNode]:
        """All nodes of the betting tree, in preorder."""
        state = self.open().new_initial_state()
        _deal(state, 2 * self.deck.hand_size)
        nodes, waiting = [], [(PokerNode("decision", 0, 0), state)]
        while waiting:
            node, state = waiting.pop()
            nodes.append(node)
            actions = [] if state.is_chance_node() else state.legal_actions()
            if len(nodes) + len(waiting) + len(actions) > MOST_NODES:
                raise TooLargeError(f"betting of over {MOST_NODES:,} nodes")
            following = self._expand(node, state, actions)
            waiting += zip(node.children[::-1], following[::-1], strict=True)
        return nodes

    def count_histories(self, nodes: Sequence[PokerNode], known: int = 0) -> int:
        """The histories of the betting `nodes`, with cards dealt one at a time as in OpenSpiel.

        known: how many public cards are given, and so not dealt.
        """
        size, private = self.deck.size - known, 2 * self.deck.hand_size
        dealt = [cards - known for cards in accumulate(self.deals, initial=private)]
        spans = (range(dealt[n.street], dealt[n.street + 1]) for n in nodes if n.kind == "deal")
        others = (dealt[node.street] for node in nodes if node.kind != "deal")
        return sum(math.perm(size, cards) for cards in chain(range(private), *spans, others))

    def state(self, spiel: Any, node: PokerNode, hand: Sequence[int], board: Sequence[int]) -> Any:
        """OpenSpiel's state at `node`, where the player to act has `hand`. The other has any."""
        other = [card for card in range(self.deck.size) if card not in (*hand, *board)][: len(hand)]
        cards = iter([*other, *hand, *board] if node.player else [*hand, *other, *board])
        state, moves = spiel.new_initial_state(), list(node.moves[::-1])
        while moves or state.is_chance_node():
            state.apply_action(next(cards) if state.is_chance_node() else moves.pop())
        return state

    def _expand(self, node: PokerNode, state: Any, actions: list[int]) -> list[Any]:
        """Fill in `node` from OpenSpiel's `state` there, and return the states of its children."""
        if state.is_chance_node():
            node.kind = "deal"
            node.children = [PokerNode("decision", node.street + 1, 0, node, moves=node.moves)]
            _deal(state, self.deals[node.street])
            return [state]
        if state.is_terminal():
            if node.move == FOLD:
                node.kind, node.stake = "fold", round(state.returns()[node.player])
            else:  # this deal may be a tie, so the payoff does not tell the stake
                spent = re.findall(r"P[01]: (\d+)", str(state).partition("Spent:")[2])
                node.kind, node.stake = "showdown", min(map(int, spent))
            return []
        node.player = state.current_player()
        node.name = without_cards(state.information_state_string())
        for action in actions:
            name, moves = state.action_to_string(action), (*node.moves, action)
            child = PokerNode("decision", node.street, 1 - node.player, node, name, moves=moves)
            node.children.append(child)
        return [*map(state.child, actions)]


def without_cards(infoset: str) -> str:
    """An infoset's name with {} for its cards, which is the `name` of its `PokerNode`."""
    return CARDS.sub("[Private: {}][Public: {}]", infoset)


def _deal(state: Any, count: int) -> None:
    for _ in range(count):
        state.apply_action(state.legal_actions()[0])


@dataclass(frozen=True, eq=False)
class PokerTree(BettingTree[PokerNode]):
    rules: Rules

    @classmethod
    def of(
        cls,
        rules: Rules,
        line: tuple[str, ...],
        symmetries: Sequence[Suits],
        name: str | None,
        stop: Stop | None = None,
    ) -> Self:
        """The part after `line`. Given a `name`, it is refused if its solve will not fit."""
        deck, root, board = rules.deck, rules.betting()[0], list[int]()
        for step in line:
            if root.kind == "deal":
                board += map(deck.card_names.index, re.findall("..", step))
            root = root.children[root.actions.index(step) if root.actions else 0]
        root.before, root.parent, root.action = root.betting, None, ""
        deals = rules.deals[root.street :]
        nodes: list[list[PokerNode]] = [[] for _ in range(1 + len(deals))]
        for node in _preorder(root):
            if stop and node.kind == "decision" and stop(node):
                node.kind, node.children = "leaf", []
            nodes[node.street - root.street].append(node)
        nodes = [*filter(None, nodes)]  # a depth limit may leave out the last streets
        deals = deals[: len(nodes) - 1]
        if name is not None:
            _check_fit(name, deck, nodes, len(board), deals, len(symmetries))

        rank = partial(strengths, deck, rules.best)
        boards, hands = deck.deal(board, deals, symmetries), np.flatnonzero(deck.unblocked(board))
        return cls(nodes, lay_out(nodes, deck, boards, (hands, hands), rank, _payoffs), line, rules)

    @cached_property
    def named(self) -> dict[str, PokerNode]:
        """The decisions, by their `name`."""
        return {node.name: node for node in self.offsets}


def _preorder(root: PokerNode) -> Iterator[PokerNode]:
    waiting = [root]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.children[::-1]


def _payoffs(
    folds: list[PokerNode], showdowns: list[PokerNode]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    won = np.array([node.stake * (-1.0) ** node.player for node in folds])
    stakes = np.array([[node.stake for node in showdowns]] * 2, float)
    return np.stack([won, -won]), stakes, np.zeros_like(stakes)


def _check_fit(
    name: str, deck: Deck, nodes: list[list[PokerNode]], known: int, deals: list[int], copies: int
) -> None:
    """Refuse a poker that will not fit in memory, before any board is dealt.

    copies: the most boards that a stored one stands for.
    """
    sequences = cells = 0
    for level, street in enumerate(nodes):
        boards = deck.num_deals(known, deals[:level], hands=0)
        hands = math.comb(deck.size - known - sum(deals[:level]), deck.hand_size)
        sequences += sum(len(node.actions) for node in street) * boards * hands // copies
        cells += boards * len(deck.hands) // copies
    needed = LEAST_CARD_BYTES * sequences + TABLE_BYTES * cells
    # `Deck.deal` holds the cards of every deal under every symmetry, twice, as int64.
    dealing = (2 * 8 * copies * count * math.comb(deck.size - known, count) for count in deals)
    subject = f"{name} has at least {sequences:,} sequences and"
    require_memory(max([needed // launched(), *dealing]), CPU, subject, f"Use {SMALLER}.")
