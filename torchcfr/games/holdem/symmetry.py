"""Which stored sequence stands for which, in a spot with suit symmetry.

Shapes: G symmetries, B boards of a street, H hands of a player's.
"""

import math

import numpy as np

from torchcfr.games.holdem.arrange import Arrangement
from torchcfr.games.holdem.cards import CARDS, recolour


def representatives(tree: Arrangement, full: Arrangement, player: int) -> np.ndarray:
    """For each of the player's sequences in `full`, the one of `tree` that stands for it.

    `full` may be a part: with a later root, fewer hands or fewer sizes.
    """
    known, own = len(tree.spot.cards), tree.layout.hands[player]
    cards, hands = map(np.stack, zip(*map(recolour, tree.symmetries), strict=True))
    images, columns = np.searchsorted(own, hands[:, full.layout.hands[player]]), []  # [G, H]
    streets = tree.layout.streets[len(full.spot.cards) - known :]
    for stored, street in zip(streets, full.layout.streets, strict=False):
        # The stored board is the least of those symmetric to it, and they are stored in order.
        digits = len(CARDS) ** np.arange(street.boards.shape[1] - known)[::-1]
        keys = cards[:, street.boards[:, known:]] @ digits  # [G, B]
        boards = np.searchsorted(stored.boards[:, known:] @ digits, keys.min(0))
        board, hand = street.sides[player].holders.T
        image = images[keys.argmin(0)[board], hand]
        columns.append(stored.sides[player].columns[boards[board], image].astype(int))
    same = {node.betting: node for node in tree.decisions[player]}
    rows = (
        tree.first_sequence(same[node.betting], action) + columns[full.level(node)]
        for node in full.decisions[player]
        for action in node.actions
    )
    return np.concatenate([[0], *rows])


def multiplicities(tree: Arrangement, player: int) -> np.ndarray:
    """[S] how many sequences each stored one stands for."""
    known, counts = len(tree.spot.cards), []
    for level, street in enumerate(tree.layout.streets):
        side = street.sides[player]
        boards = street.chances * math.prod(48 - cards for cards in range(known, known + level))
        hands = np.bincount(side.columns.ravel())[: side.width]
        counts.append(hands * boards.round().astype(int)[side.holders[:, 0]])
    rows = [
        np.tile(counts[tree.level(node)], len(node.children)) for node in tree.decisions[player]
    ]
    return np.concatenate([[1], *rows])
