"""Reach and values under one policy, worked out for a few boards at a time.

A flop's solution is too large to sweep on whole tensors just to look at one node. Shapes: R rows
and B boards of a street, H hands of a player's.
"""

from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.treeplex import CPU
from torchcfr.errors import InputError
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.matchups import Matchups
from torchcfr.games.holdem.payoff import Table

if TYPE_CHECKING:
    from torchcfr.games.holdem.game import Holdem


class Reader:
    def __init__(self, game: "Holdem", weights: Pair) -> None:
        self.game, self.tree, self._layout = game, game.arrangement, game.arrangement.layout
        self._weights = pair(lambda player: weights[player].detach().cpu())
        self._ranges = pair(lambda player: game.payoff.ranges[player].detach().cpu().double())
        # By player, street and single board.
        self.table = lru_cache(256)(lambda p, level, b: self._table(p, level, _only(b)))
        self.play = lru_cache(256)(
            lambda p, level, b: self._play(self.table(p, level, b), p, level)
        )
        self.values = lru_cache(256)(lambda p, level, b: self._values(p, level, _only(b)))
        self._runouts = cache(self._find_runouts)

    @classmethod
    def of(cls, game: "Holdem", policy: Any) -> Self:
        solved = hasattr(policy, "weights") and game.has_layout_of(policy.game)
        weights = policy.weights if solved else as_policy(game, policy).strategies
        if game.batch_shape or any(tensor.ndim > 1 for tensor in weights):
            raise InputError("This is a batch. Pick one first, as in solution[0].node(line).")
        return cls(game, weights)

    def pairs(self) -> float:
        """The weight of all pairs of hands that can be dealt."""
        first, second = (self.play(player, 0, 0)[1][0] for player in (0, 1))
        return float((first * self.table(0, 0, 0).matchups.met(second)).sum())

    def advantage(self, player: int, level: int, board: int, reach: Tensor) -> Tensor:
        """[H] the opponent's `reach` that each hand beats, less what it loses to, over run-outs."""
        matchups, chances = self._runouts(player, level, board)
        return chances @ matchups.beaten(reach.expand(len(chances), -1))

    def _find_runouts(self, player: int, level: int, board: int) -> tuple[Matchups, Tensor]:
        boards, streets = _only(board), self._layout.streets
        for street in streets[level + 1 :]:
            boards = street.after(boards)
        chances = torch.from_numpy(streets[-1].chances[boards])
        return Matchups(self._layout, player, len(streets) - 1, boards, CPU), chances

    def _table(self, player: int, level: int, boards: slice) -> Table:
        return Table(self._layout, player, level, boards, CPU)

    def _play(self, table: Table, player: int, level: int) -> tuple[Tensor, Tensor]:
        """[R, B, H] the strategy and the reach, on boards that follow the same board."""
        if level:
            above = self.play(player, level - 1, int(table.parents[0]))[1]
        else:
            above = self._ranges[player][None, None, self._layout.hands[player]]
        reach = torch.empty(table.shape, dtype=torch.float64)
        strategy, lines = torch.ones_like(reach), len(table.entries)
        reach[:lines], strategy[lines:] = above[table.entries], table.read(self._weights[player])
        locks = self.game.treeplexes[player].locks
        locked = None if locks is None else table.read(torch.from_numpy(locks))
        for before, first, count in self._layout.sides(player)[level].decisions.tolist():
            weights = strategy[first : first + count]
            weights = weights + (weights.sum(0) == 0)
            shares = weights / weights.sum(0)
            if locked is not None:
                fixed = locked[first - lines : first - lines + count]
                shares = torch.where(fixed < 0, shares, fixed)
            strategy[first : first + count] = shares
            reach[first : first + count] = shares * reach[before]
        return strategy, reach

    def _values(self, player: int, level: int, boards: slice) -> dict[BettingNode, Tensor]:
        """[B, H] the counterfactual value of each node. Only a column's mean means anything."""
        tables = [self._table(p, level, boards) for p in (player, 1 - player)]
        strategy, reach = (
            self._play(tables[0], player, level)[0],
            self._play(tables[1], 1 - player, level)[1],
        )
        nodes = self.tree.nodes[level]
        ends = [node for kind in ("fold", "showdown") for node in nodes if node.kind == kind]
        values = dict(zip(ends, tables[0].winnings(reach), strict=True))
        if deals := [node for node in nodes if node.kind == "deal"]:
            values.update(zip(deals, self._dealt(player, level + 1, boards, deals), strict=True))
        for node in reversed(nodes):
            if node.kind == "decision":
                below = torch.stack([values[child] for child in node.children])
                if node.player == player:
                    below = below * strategy[node.first_row : node.first_row + len(below)]
                values[node] = below.sum(0)
        return values

    def _dealt(self, player: int, level: int, before: slice, deals: list[BettingNode]) -> Tensor:
        """[deals, 1, H] the values of the street's first nodes, summed over the next card."""
        boards = self._layout.streets[level].after(before)
        if level == len(self._layout.streets) - 1:
            parts = [self._values(player, level, boards)]
        else:
            parts = [self.values(player, level, b) for b in range(boards.start, boards.stop)]
        firsts = [torch.stack([part[deal.children[0]] for deal in deals]) for part in parts]
        return torch.cat(firsts, 1).sum(1, keepdim=True)


def _only(board: int) -> slice:
    return slice(board, board + 1)
