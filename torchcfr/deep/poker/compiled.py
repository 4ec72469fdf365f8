"""A whole poker's compiled rules. Each hand and each deal of public cards is one move of chance.

A node's first word has the node of the betting, both hands and the number of the board, whose
suits count. The second has each player's column on that board, which is found once, at the deal.
Shapes: M nodes of the betting, V boards of all streets, N hands, G symmetries, C cards of the deck.
"""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from torchcfr.deep.environments.compiled_rules import CompiledRules, Node
from torchcfr.deep.poker.tensors import PokerTensors
from torchcfr.errors import TooLargeError
from torchcfr.games.poker.classes import mask_of
from torchcfr.games.simulator import CHANCE, TERMINAL

NODE_BITS, HAND_BITS, COLUMN_BITS = 17, 11, 31
NODES, HANDS, COLUMNS = (1 << NODE_BITS) - 1, (1 << HAND_BITS) - 1, (1 << COLUMN_BITS) - 1
BOARD_AT = NODE_BITS + 2 * HAND_BITS
# The fields of a node. Where chance moves, COUNT is its outcomes, FIRST the first of them in
# `picks`, and CARDS what it deals. At a showdown, FIRST is 1.
PLAYER, COUNT, FIRST, CARDS, STAKE, CHILDREN = range(6)
# The fields of a board. The next one is `following`[FOLLOWING + the rank of the cards dealt].
MASK, FOLLOWING, STORED, SYMMETRY = range(4)


class Tables(NamedTuple):
    nodes: np.ndarray  # [M + 2, fields] the last two deal the hands
    boards: np.ndarray  # [V, fields]
    picks: np.ndarray  # [outcomes, most cards] places among the cards that are left, ascending
    ranks: np.ndarray  # [most cards, C] the rank of ascending cards is the sum of their entries
    following: np.ndarray
    masks: np.ndarray  # [N] of the hands
    images: np.ndarray  # [G, N]
    columns: np.ndarray  # [stored boards, N]
    strengths: np.ndarray  # [W] of the last street's columns


def compiled_rules(tensors: PokerTensors, first_infosets: np.ndarray) -> CompiledRules:
    """A key is twice the number of the stored infoset, plus the player."""
    layout, deck, deals = tensors.tree.layout, tensors.deck, tensors.tree.rules.deals
    if sum(deck.num_deals(0, deals[:k], 0) for k in range(len(deals) + 1)) >> 63 - BOARD_AT:
        raise TooLargeError("This poker has too many boards for MCCFR. Use fewer public cards.")
    counts, most = [deck.hand_size] * 2 + deals, max([deck.hand_size, *deals])
    ways = [[*combinations(range(deck.size - sum(counts[:k])), n)] for k, n in enumerate(counts)]
    picks = np.array([way + (0,) * (most - len(way)) for own in ways for way in own], np.int8)
    draws = [(CHANCE, len(ways[k]), sum(map(len, ways[:k])), n, 0) for k, n in enumerate(counts)]

    size = len(tensors.nodes)
    nodes = np.zeros((size + 2, CHILDREN + tensors.actions), np.int64)
    nodes[size:, : CHILDREN + 1] = (*draws[0], size + 1), (*draws[1], 0)
    for row, node, first in zip(nodes, tensors.nodes, first_infosets, strict=False):
        row[CHILDREN:][: len(node.children)] = [tensors.numbers[child] for child in node.children]
        if node.kind == "deal":
            row[:CHILDREN] = draws[2 + node.street]
        elif node.kind == "decision":
            row[:CARDS] = node.player, len(node.children), first
        else:
            shown = node.kind == "showdown"
            row[:CHILDREN] = TERMINAL, 0, shown, 0, node.stake * (-1) ** (node.player * (not shown))

    ranks = np.array([[math.comb(card, k + 1) for card in range(deck.size)] for k in range(most)])
    boards, following = _boards(tensors, ranks)
    last = layout.streets[-1]
    strengths = np.zeros(last.sides[0].width + 1, np.int16)
    strengths[last.sides[0].columns] = last.strengths[0]
    images = np.stack([deck.recolour(suits)[1] for suits in layout.symmetries]).astype(np.int16)
    columns = np.vstack([street.sides[0].columns for street in layout.streets], dtype=np.int32)
    hands = mask_of(deck.hands), images, columns, strengths
    tables = Tables(nodes, boards, picks, ranks, following, *hands)
    return CompiledRules(tables, (size, 0), _turn, _child, _draw, _payoff)


def _boards(tensors: PokerTensors, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    layout, deck, deals = tensors.tree.layout, tensors.deck, tensors.tree.rules.deals
    streets, parts = deck.deal([], deals, [deck.identity]), []
    following, first, stored = np.zeros(0, np.int64), 0, 0
    for level, (street, count) in enumerate(zip(streets, [*deals, 0], strict=True)):
        places, symmetries = layout.find_boards(level, street.cards)
        starts = np.arange(len(places)) * math.comb(deck.size, count)
        fields = mask_of(street.cards), len(following) + starts, stored + places, symmetries
        parts.append(np.column_stack(fields))
        first, stored = first + len(places), stored + len(layout.streets[level].boards)
        if count:
            after, table = streets[level + 1], np.zeros(starts[-1] + math.comb(deck.size, count))
            rank = ranks[np.arange(count), after.cards[:, -count:]].sum(1)
            table[starts[after.parents] + rank] = first + np.arange(len(rank))
            following = np.append(following, table.astype(np.int64))
    return np.vstack(parts), following


def _turn(tables: Any, node: Node) -> tuple[int, int, int]:
    at = node[0] & NODES
    player = tables.nodes[at, PLAYER]
    column = node[1] >> (player & 1) * COLUMN_BITS & COLUMNS
    return player, 2 * (tables.nodes[at, FIRST] + column) + player, tables.nodes[at, COUNT]


def _child(tables: Any, node: Node, k: int) -> Node:
    return node[0] & ~NODES | tables.nodes[node[0] & NODES, CHILDREN + k], node[1]


def _draw(tables: Any, node: Node, u: float) -> tuple[Any, float]:
    at, board = node[0] & NODES, node[0] >> BOARD_AT
    first, second = node[0] >> NODE_BITS & HANDS, node[0] >> NODE_BITS + HAND_BITS & HANDS
    held = at - (len(tables.nodes) - 2)  # the hands dealt so far, if that is 0 or 1
    used = tables.boards[board, MASK] | tables.masks[first] * (held != 0)
    used |= tables.masks[second] * (held < 0)
    count = tables.nodes[at, COUNT]
    outcome = min(np.int64(u * count), count - 1)
    if (outcome + 1) / count <= u and outcome + 1 < count:  # the product was rounded down
        outcome += 1

    rank = 0
    for place in range(tables.nodes[at, CARDS]):
        card, rest = np.int64(tables.picks[tables.nodes[at, FIRST] + outcome, place]), used
        while rest:  # each card in use that is no higher moves it up by one
            card, rest = card + ((rest & -rest) <= 1 << card), rest & rest - 1
        rank += tables.ranks[place, card]
    if held < 0:
        board = tables.following[tables.boards[board, FOLLOWING] + rank]
    else:
        first, second = (first, rank) if held else (rank, second)

    stored, symmetry = tables.boards[board, STORED], tables.boards[board, SYMMETRY]
    columns = np.int64(tables.columns[stored, tables.images[symmetry, first]])
    columns |= np.int64(tables.columns[stored, tables.images[symmetry, second]]) << COLUMN_BITS
    cards = (board << HAND_BITS | second) << HAND_BITS | first
    return (cards << NODE_BITS | tables.nodes[at, CHILDREN], columns), (outcome + 1) / count


def _payoff(tables: Any, node: Node, player: int) -> float:
    at = node[0] & NODES
    won = tables.nodes[at, STAKE] * (1.0 - 2 * player)
    if not tables.nodes[at, FIRST]:
        return won
    first, second = tables.strengths[node[1] & COLUMNS], tables.strengths[node[1] >> COLUMN_BITS]
    return won * (np.int64(first > second) - np.int64(first < second))
