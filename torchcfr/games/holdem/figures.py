"""What players read at a node: frequencies, equities and EVs. The shapes are the reader's."""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.state import Pair, pair
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.matchups import Matchups
from torchcfr.games.holdem.reader import Reader

if TYPE_CHECKING:
    from torchcfr.games.holdem.game import Holdem

MOST_RUNOUTS = 256  # over all the ranges whose equities are worked out at once


class Outlook(NamedTuple):
    """The whole ranges after each card of a deal. NaN where no pair of hands gets there."""

    boards: slice
    equity: Tensor  # [B] of the first player
    ev: Pair  # [B]
    strategy: Tensor  # [A, B] at the first decision


class Figures(Reader):
    def __init__(self, game: "Holdem", weights: Pair) -> None:
        super().__init__(game, weights)
        self._round = lru_cache(64)(self._find_round)
        self._street = lru_cache(64)(self._find_shares)

    def at(self, player: int, node: BettingNode, board: int) -> np.ndarray:
        """[4 + 2 A, H] reach, frequency, equity and EV, the strategy, and each action's EV.

        A is 0 unless this player acts.
        """
        first = node
        while first.parent is not None and first.parent.kind != "deal":
            first = first.parent
        numbers, figures = self._round(player, first, board)
        children = node.children if node.kind == "decision" and node.player == player else []
        evs, shares = figures[3:, [numbers[child] for child in children]]
        costs = np.array([child.spent[player] - node.spent[player] for child in children])
        return np.concatenate([figures[:4, numbers[node]], shares, evs - costs[:, None]])

    def share(self, node: BettingNode, board: int) -> float:
        """Of all pairs of hands, those that the board allows and that play to the node."""
        return self._street(self.tree.level(node), board)[node]

    def outlook(self, deal: BettingNode, board: int) -> Outlook:
        """A decision must follow the deal."""
        level, streets = self.tree.level(deal), self.tree.layout.streets
        boards = streets[level + 1].after(slice(board, board + 1))
        count = boards.stop - boards.start
        mine, theirs = (self.reach(player, [deal], board)[0] for player in (0, 1))
        matchups = self.tables(0, level + 1, boards).matchups
        meetings = mine * _met(matchups, theirs.expand(count, -1))  # [B, H]
        pairs = meetings.sum(-1).where(meetings.any(-1), torch.nan)
        weights = pairs * torch.from_numpy(streets[level + 1].chances[boards])

        advantage = self._advantages(0, level, board, theirs[None])[0] @ mine
        if level + 2 < len(streets):  # several run-outs begin with each card
            cards = streets[-1].parents[self.runouts(0, level, board)[1]] - boards.start
            advantage = advantage.new_zeros(count).index_add(0, torch.tensor(cards), advantage)
        half = self.tree.spot.pot / 2
        return Outlook(
            boards,
            (0.5 + advantage / weights / 2).clamp(0, 1),
            pair(
                lambda p: self.dealt(p, level, board).totals[deal] / weights + half + deal.spent[p]
            ),
            (self.strategy(deal.children[0], boards) * meetings).sum(-1) / pairs,
        )

    def _find_shares(self, level: int, board: int) -> dict[BettingNode, float]:
        nodes = self.tree.nodes[level]
        mine, theirs = (self.reach(player, nodes, board) for player in (0, 1))
        pairs = (mine * _met(self.table(0, level, board).matchups, theirs)).sum(-1)
        return dict(zip(nodes, (pairs / self.pairs()).tolist(), strict=True))

    def _find_round(
        self, player: int, first: BettingNode, board: int
    ) -> tuple[dict[BettingNode, int], np.ndarray]:
        """The number of each node of the betting round that opens at `first`, and its figures.

        They are [5, N, H]: reach, frequency, equity, EV and the last own action's probability.
        """
        nodes, level = [first], self.tree.level(first)
        for node in nodes:  # it grows on the way
            nodes += node.children if node.kind == "decision" else []
        table = self.table(player, level, board)
        mine, theirs = (self.reach(p, nodes, board) for p in (player, 1 - player))
        met = _met(table.matchups, theirs)
        sizes = table.pool(torch.ones_like(met[:1]))
        chance = self.tree.layout.streets[level].chances[board]

        def per_meeting(values: Tensor) -> Tensor:
            # One run-out stands for those like it, so hands that are alike share their sums.
            mean = table.spread(table.pool(values[:, None]) / sizes)[:, 0]
            return torch.where(met > 0, mean / chance / met, torch.nan)

        values = self.values(player, level, board)
        staked = met.new_tensor([[self.tree.spot.pot / 2 + node.spent[player]] for node in nodes])
        ev = per_meeting(torch.cat([values[node] for node in nodes])) + staked

        # The opponent's range changes only with the opponent's actions.
        rows = [node.rows[1 - player] for node in nodes]
        _, distinct, copies = np.unique(rows, return_index=True, return_inverse=True)
        runouts = self.runouts(player, level, board)[1]
        ranges = theirs[distinct].split(max(1, MOST_RUNOUTS // (runouts.stop - runouts.start)))
        advantage = torch.cat([self._advantages(player, level, board, r).sum(1) for r in ranges])
        equity = (0.5 + per_meeting(advantage[copies]) / 2).clamp(0, 1)

        pairs = mine * met
        frequency = (pairs / pairs.sum(-1, keepdim=True)).nan_to_num()
        shares = self.play(player, level, board)[0][[node.rows[player] for node in nodes], 0]
        figures = torch.stack([mine, frequency, equity, ev, shares]).numpy()
        return {node: number for number, node in enumerate(nodes)}, figures

    def _advantages(self, player: int, level: int, board: int, reach: Tensor) -> Tensor:
        """[N, run-outs, H] the opponent's `reach` that each hand beats, less what it loses to."""
        matchups, boards = self.runouts(player, level, board)
        chances = torch.from_numpy(self.tree.layout.streets[-1].chances[boards])
        return chances[:, None] * matchups.beaten(reach[:, None].expand(-1, len(chances), -1))


def _met(matchups: Matchups, reach: Tensor) -> Tensor:
    """The opponent's `reach` that each hand can meet; 0 where it is but rounding."""
    met = matchups.met(reach)
    return met * (met > 1e-12 * reach.sum(-1, keepdim=True))
