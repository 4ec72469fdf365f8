"""A betting tree and its deals, arranged as sequences.

Each decision of the betting is one block of a treeplex, with an infoset for each column.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from torchcfr.games.holdem.betting import Turn, grow
from torchcfr.games.holdem.cards import HOLE, strengths
from torchcfr.games.holdem.deals import Suits, deal_streets, number_columns
from torchcfr.games.holdem.memory import check_fit
from torchcfr.games.holdem.spot import Spot
from torchcfr.payoffs.holdem_layout import Layout, Side, Street
from torchcfr.treeplex import Treeplex


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Everything about a game that its weights and locks leave alone."""

    spot: Spot
    turns: list[list[Turn]]  # of each street, in preorder
    symmetries: tuple[Suits, ...]
    layout: Layout
    offsets: dict[Turn, int]  # each decision's first sequence; a player's are in treeplex order

    def level(self, turn: Turn) -> int:
        """Its street, counted from the spot's first."""
        return turn.street - self.spot.streets[0]

    def side(self, turn: Turn) -> Side:
        return self.layout.streets[self.level(turn)].sides[turn.player]

    @cached_property
    def decisions(self) -> tuple[list[Turn], list[Turn]]:
        """Each player's, in treeplex order."""
        first, second = ([turn for turn in self.offsets if turn.player == p] for p in (0, 1))
        return first, second

    def treeplex(self, player: int) -> Treeplex:
        blocks = [
            (turn.depths[player], len(turn.children), self.side(turn).width)
            for turn in self.decisions[player]
        ]
        return Treeplex(np.array(blocks), partial(self._parents, player))

    def _parents(self, player: int) -> np.ndarray:
        parents: dict[int, np.ndarray] = {}
        table = np.zeros((1, 1), np.int64)  # [rows, columns] the sequences of a street
        for level, side in enumerate(self.layout.sides(player)):
            columns = self.layout.parent_columns(player, level) if level else [0] * side.width
            blocks = [
                offset + np.arange(count * side.width).reshape(count, side.width)
                for offset, count in zip(side.offsets, side.decisions[:, 2], strict=True)
            ]
            table = np.concatenate([table[side.entries][:, columns], *blocks])
            parents |= dict(zip(side.offsets.tolist(), table[side.decisions[:, 0]], strict=True))
        return np.concatenate([parents[offset] for offset in sorted(parents)])


def arrange(
    spot: Spot, hands: tuple[np.ndarray, np.ndarray], symmetries: tuple[Suits, ...], check: bool
) -> Arrangement:
    turns, deals = grow(spot), deal_streets(spot.cards, symmetries)
    columns = [[number_columns(street, own) for own in hands] for street in deals]

    offsets, counts = {}, [1, 1]
    decisions = [turn for street in turns for turn in street if turn.kind == "decision"]
    for turn in sorted(decisions, key=lambda turn: turn.depths[turn.player]):
        _, starts = columns[turn.street - spot.streets[0]][turn.player]
        offsets[turn] = counts[turn.player]
        counts[turn.player] += len(turn.children) * int(starts[-1])
    if check:
        check_fit(sum(counts))

    def side(level: int, player: int) -> Side:
        def rows(street: list[Turn], kind: str) -> np.ndarray:
            return np.array([turn.rows[player] for turn in street if turn.kind == kind], np.int64)

        own = [turn for turn in turns[level] if turn.kind == "decision" and turn.player == player]
        table = [(turn.rows[player], turn.first_row, len(turn.children)) for turn in own]
        boards, (numbers, starts) = deals[level].boards, columns[level][player]
        river = boards.shape[1] == 5
        return Side(
            columns=numbers,
            starts=starts,
            strengths=strengths(hands[player], boards) if river else np.zeros_like(numbers, "i2"),
            entries=rows(turns[level - 1], "deal") if level else np.zeros(1, np.int64),
            decisions=np.array(table, np.int64).reshape(-1, 3),
            offsets=np.array([offsets[turn] for turn in own], np.int64),
            folds=rows(turns[level], "fold"),
            showdowns=rows(turns[level], "showdown"),
        )

    def street(level: int) -> Street:
        def won(kind: str) -> list[tuple[Turn, float]]:
            return [(t, spot.pot / 2 + min(t.spent)) for t in turns[level] if t.kind == kind]

        winnings = np.array([-chips if turn.player else chips for turn, chips in won("fold")])
        stakes = np.array([chips for _, chips in won("showdown")])
        boards, parents, chances, _ = deals[level]
        return Street(boards, parents, chances, winnings, stakes, (side(level, 0), side(level, 1)))

    holes = HOLE[hands[0]], HOLE[hands[1]]
    layout = Layout(hands, holes, [street(level) for level in range(len(turns))])
    return Arrangement(spot, turns, symmetries, layout, offsets)
