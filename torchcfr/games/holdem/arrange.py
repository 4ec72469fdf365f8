"""A betting tree and its deals, arranged as sequences.

Each decision of the betting is one block of a treeplex, with an infoset for each column.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from torchcfr.core.memory import check_fit
from torchcfr.core.treeplex import Treeplex
from torchcfr.games.holdem.betting import BettingNode, Stop, grow
from torchcfr.games.holdem.cards import HOLE, strengths
from torchcfr.games.holdem.deals import Suits, deal_streets, number_columns
from torchcfr.games.holdem.layout import Layout, Street, StreetSide
from torchcfr.games.holdem.spot import Spot

SMALLER = "fewer bet and raise sizes, a shorter stack, narrower ranges or a later street"


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Everything about a game that its weights and locks leave alone."""

    spot: Spot
    nodes: list[list[BettingNode]]  # of each street, in preorder
    symmetries: tuple[Suits, ...]
    layout: Layout
    offsets: dict[BettingNode, int]  # each decision's first sequence, in treeplex order

    def level(self, node: BettingNode) -> int:
        """Its street, counted from the spot's first."""
        return node.street - self.spot.streets[0]

    def side(self, node: BettingNode) -> StreetSide:
        return self.layout.streets[self.level(node)].sides[node.player]

    def first_sequence(self, node: BettingNode, action: str) -> int:
        """That of an action's first column."""
        return self.offsets[node] + node.actions.index(action) * self.side(node).width

    @cached_property
    def decisions(self) -> tuple[list[BettingNode], list[BettingNode]]:
        """Each player's, in treeplex order."""
        first, second = ([node for node in self.offsets if node.player == p] for p in (0, 1))
        return first, second

    def holders(self, player: int) -> np.ndarray:
        """[S] the hand, out of the 1,326, of each sequence; 0 for the empty one."""
        hands = self.layout.hands[player]
        rows = [
            np.tile(hands[self.side(node).holders[:, 1]], len(node.children))
            for node in self.decisions[player]
        ]
        return np.concatenate([[0], *rows])

    def treeplex(self, player: int) -> Treeplex:
        blocks = [
            (node.depths[player], len(node.children), self.side(node).width)
            for node in self.decisions[player]
        ]
        return Treeplex(np.array(blocks, np.int64).reshape(-1, 3), partial(self._parents, player))

    def _parents(self, player: int) -> np.ndarray:
        parents: dict[int, np.ndarray] = {}
        table = np.zeros((1, 1), np.int64)  # [rows, columns] the sequences of a street
        for level, side in enumerate(self.layout.sides(player)):
            columns = self.layout.parent_columns(player, level) if level else [0] * side.width
            before, _, _ = side.decisions.T
            blocks = [
                offset + np.arange(count * side.width).reshape(count, side.width)
                for offset, count in zip(side.offsets, side.action_counts, strict=True)
            ]
            table = np.concatenate([table[side.entries][:, columns], *blocks])
            parents |= dict(zip(side.offsets.tolist(), table[before], strict=True))
        return np.concatenate([table[:0, 0], *(parents[offset] for offset in sorted(parents))])


def arrange(
    spot: Spot,
    hands: tuple[np.ndarray, np.ndarray],
    symmetries: tuple[Suits, ...],
    check: bool,
    stop: Stop | None = None,
) -> Arrangement:
    nodes = grow(spot, stop)
    deals = deal_streets(spot.cards, symmetries)[: len(nodes)]
    columns = [[number_columns(street, own) for own in hands] for street in deals]

    offsets, counts = {}, [1, 1]
    decisions = [node for street in nodes for node in street if node.kind == "decision"]
    for node in sorted(decisions, key=lambda node: node.depths[node.player]):
        _, starts = columns[node.street - spot.streets[0]][node.player]
        offsets[node] = counts[node.player]
        counts[node.player] += len(node.children) * int(starts[-1])
    if check:
        check_fit("This tree", sum(counts), SMALLER, itemsize=2)  # as with compress=True

    either = np.union1d(*hands)
    ranks = [_ranks(either, street.boards) for street in deals]

    def side(level: int, player: int) -> StreetSide:
        def rows(street: list[BettingNode], kind: str) -> np.ndarray:
            return np.array([node.rows[player] for node in street if node.kind == kind], np.int64)

        own = [node for node in nodes[level] if node.kind == "decision" and node.player == player]
        table = [(node.rows[player], node.first_row, len(node.children)) for node in own]
        numbers, starts = columns[level][player]
        return StreetSide(
            columns=numbers,
            starts=starts,
            strengths=ranks[level].take(np.searchsorted(either, hands[player]), 1),
            entries=rows(nodes[level - 1], "deal") if level else np.zeros(1, np.int64),
            decisions=np.array(table, np.int64).reshape(-1, 3),
            offsets=np.array([offsets[node] for node in own], np.int64),
            folds=rows(nodes[level], "fold"),
            showdowns=rows(nodes[level], "showdown"),
        )

    def street(level: int) -> Street:
        folds, showdowns = (
            [t for t in nodes[level] if t.kind == kind] for kind in ("fold", "showdown")
        )
        (lost, raked), (half, rakes) = (_halves(spot, ends) for ends in (folds, showdowns))
        winners = np.array([node.player for node in folds]) == np.arange(2)[:, None]
        winnings, stakes = np.where(winners, lost - 2 * raked, -lost), half - rakes
        ends = winnings, stakes, rakes / stakes if spot.rake else np.zeros(0)
        boards, parents, chances, _ = deals[level]
        return Street(boards, parents, chances, *ends, (side(level, 0), side(level, 1)))

    holes = HOLE[hands[0]], HOLE[hands[1]]
    layout = Layout(hands, holes, [street(level) for level in range(len(nodes))])
    return Arrangement(spot, nodes, symmetries, layout, offsets)


def _ranks(hands: np.ndarray, boards: np.ndarray) -> np.ndarray:
    river = boards.shape[1] == 5
    return strengths(hands, boards) if river else np.zeros((len(boards), len(hands)), np.int16)


def _halves(spot: Spot, ends: list[BettingNode]) -> tuple[np.ndarray, np.ndarray]:
    """[ends] half of the matched pot, and half of its rake. An uncalled bet goes back."""
    half = np.array([spot.pot / 2 + min(node.spent) for node in ends])
    return half, np.minimum(spot.rake * half, (spot.rake_cap or np.inf) / 2)
