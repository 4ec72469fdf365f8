"""Hands on boards up to an exchange of suits, and what a network is told of each such *class*.

As in OpenSpiel's tensors, a class forgets in which round each public card came. Saved
networks have learned these features, so they must not change.
Shapes: n rows, B boards, H hands of the tree's, K cards of a hand and a full board, C features.
"""

from itertools import combinations

import numpy as np

from torchcfr._util.memory import require_memory
from torchcfr.core.treeplex import CPU
from torchcfr.games.poker.rounds import Round, in_chunks
from torchcfr.games.poker.rules import SMALLER, PokerTree

FULL = 255  # a feature of 1
# A hand is compared with ranges that weigh a hand by exp(tilt × its mean rank, from 0 to 1).
TILTS = np.array([0, 4, 10, -4])
# The shares of a range that a hand beats, between which a feature rises from 0 to 1. Strategies
# change fastest among the best hands and among the worst, which bluff.
STEPS = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2, np.sin(np.linspace(0, np.pi / 2, 7))


class HandClasses:
    """The classes of a poker, numbered street by street, and their `features` [classes, C].

    A feature is a byte, in which `FULL` stands for 1.
    """

    def __init__(self, tree: PokerTree) -> None:
        layout, deck = tree.layout, tree.rules.deck
        self._deck, self._hands, known = deck, layout.hands[0], layout.streets[0].boards[0].tolist()
        self._most = layout.streets[-1].boards.shape[1]
        sizes = [street.boards.shape[1] - len(known) for street in layout.streets]
        streets = [deck.deal(known, [size] * (size > 0), layout.symmetries)[-1] for size in sizes]

        # [stored boards, N] the class of each hand; −1 where the board blocks it
        self._classes = np.full((sum(len(s.cards) for s in streets), len(deck.hands)), -1, np.int32)
        most = self._classes.size * (width := self._describe(Round(tree, 0, streets[0])).shape[1])
        require_memory(most, CPU, "Describing the hands to a network", f"Use {SMALLER}.")
        features, count, first = np.empty((self._classes.size, width), np.uint8), 0, 0
        for level, boards in enumerate(streets):
            for _, part in in_chunks(tree, level, boards):
                some, rows = Round(tree, level, part), slice(first, first + len(part.cards))
                classes = np.where(some.columns < some.width, count + some.columns, -1)
                self._classes[rows, self._hands] = classes
                features[count : count + some.width] = self._describe(some)
                count, first = count + some.width, rows.stop
        self.features = features[:count]

        # Every board is the image of a stored one. Its hands go back by the inverse symmetry.
        cards, hands = map(np.stack, zip(*map(deck.recolour, layout.symmetries), strict=True))
        masks = np.hstack([mask_of(cards[:, boards.cards]) for boards in streets])
        self._masks, firsts = np.unique(masks, return_index=True)
        self._symmetry, self._stored = np.divmod(firsts, masks.shape[1])
        self._inverses = hands.argsort(1)

    def find(self, boards: np.ndarray, hands: np.ndarray) -> np.ndarray:
        """[n] the classes of the deck's `hands` [n] on `boards` [n], each a `mask_of` its cards.

        It is −1 for cards that the game does not deal.
        """
        at = self._masks.searchsorted(boards).clip(max=len(self._masks) - 1)
        classes = self._classes[self._stored[at], self._inverses[self._symmetry[at], hands]]
        return np.where(self._masks[at] == boards, classes, -1)

    def of(self, some: Round) -> np.ndarray:
        """[W] the class of each of a round's columns."""
        return self.find(mask_of(some.boards.cards)[some.board], self._hands[some.hand])

    def _describe(self, some: Round) -> np.ndarray:
        """[W, C] each card's rank, which cards share a rank or a suit, and the hand's strength."""
        deck, board = self._deck, np.sort(some.boards.cards)[:, ::-1]
        cards = np.hstack([some.hands, board[some.board]])
        ranks, suits = np.full((2, deck.hand_size + self._most, some.width), -1, np.int8)
        ranks[: cards.shape[1]], suits[: cards.shape[1]] = np.divmod(cards.T, len(deck.suits))
        flags = [own >= rank for own in ranks for rank in range(len(deck.ranks))]
        for first, second in (*combinations(ranks, 2), *combinations(suits, 2)):
            flags.append((first == second) & (first >= 0))

        ranges = np.exp(np.outer(TILTS, ranks[: deck.hand_size].mean(0) / len(deck.ranks)))
        rows, ones = np.arange(2 * len(TILTS)), np.ones(len(board))
        ends = rows, rows % len(TILTS), np.ones(len(rows))
        met, lead = np.split(some.sweep(ranges, len(rows), ends, len(TILTS), ones), 2)
        beaten = ((1 + lead / met.clip(min=1e-9)) / 2).astype(np.float32)
        ramps = [
            ((share - steps[:-1, None]) / np.diff(steps)[:, None]).clip(0, 1)
            for share, steps in zip(beaten, [STEPS[0], *[STEPS[1]] * len(TILTS)], strict=False)
        ]
        parts = np.array(flags, np.uint8) * FULL, (np.vstack(ramps) * FULL).round()
        return np.vstack(parts, dtype=np.uint8, casting="unsafe").T


def mask_of(cards: np.ndarray) -> np.ndarray:
    """[..., n] -> [...] with a bit for each card."""
    return (1 << cards).sum(-1)
