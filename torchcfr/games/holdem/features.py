"""What a network sees of a hold'em spot."""

import numpy as np

from torchcfr.errors import InputError
from torchcfr.games.holdem.arrange import Arrangement
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.cards import HOLE

DECK = 52
MOST_BYTES = 2**31


def holdem_features(tree: Arrangement, player: int) -> np.ndarray:
    """[J, F] the player, the hand [52], the spot's board [52], each later card [52], and for each
    action so far a 1 and the share of the stack that its player has then put in."""
    known, rows = len(tree.spot.cards), tree.treeplex(player).num_infosets
    nodes = [*tree.decisions[0], *tree.decisions[1]]
    first_action = 1 + DECK * (2 + 5 - known)
    width = first_action + max(len(_betting(node, tree.spot.stack)) for node in nodes)
    if 4 * rows * width > MOST_BYTES:
        raise InputError(
            f"The features of a player's {rows:,} infosets take {4e-9 * rows * width:,.1f} GB. "
            "Use a river, narrower ranges or fewer bet sizes."
        )
    features, start = np.zeros((rows, width), np.float32), 0
    for node in tree.decisions[player]:
        boards, hands = tree.side(node).holders.T
        board = tree.layout.streets[tree.level(node)].boards[boards].astype(np.int64)
        board += DECK * (1 + np.maximum(0, 1 + np.arange(board.shape[1]) - known))
        cards = np.concatenate([HOLE[tree.layout.hands[node.player][hands]], board], axis=1)
        block, betting = features[start : start + len(hands)], _betting(node, tree.spot.stack)
        block[:, 0] = node.player
        np.put_along_axis(block, 1 + cards, 1, axis=1)
        block[:, first_action : first_action + len(betting)] = betting
        start += len(hands)
    return features


def _betting(node: BettingNode, stack: float) -> list[float]:
    spent = [step.spent[1 - step.player] / stack for step in node.path() if step.action]
    return [number for share in spent for number in (1, share)]
