"""Reach and values under one policy, worked out for a few boards at a time.

A flop's solution is too large to sweep on whole tensors just to look at one node. Shapes: R rows
and B boards of a street, H hands of a player's, N nodes of a betting round, A actions.
"""

import math
from dataclasses import replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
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


class Dealt(NamedTuple):
    """The values of a street's first nodes, by the deal that leads to each."""

    values: dict[BettingNode, Tensor]  # [1, H] summed over the next card
    totals: dict[BettingNode, Tensor]  # [B] summed over the player's range


class Reader:
    def __init__(self, game: "Holdem", weights: Pair) -> None:
        self.game, self.tree, self._layout = game, game.arrangement, game.arrangement.layout
        self._weights = pair(lambda player: weights[player].detach().cpu())
        self._ranges = pair(lambda player: game.payoff.ranges[player].detach().cpu().double())
        # By player, street and single board.
        self.table = lru_cache(256)(lambda p, level, b: self.tables(p, level, _only(b)))
        self.play = lru_cache(256)(
            lambda p, level, b: self._play(self.table(p, level, b), p, level)
        )
        self.values = lru_cache(128)(self._board_values)
        self.runouts = lru_cache(128)(self._find_runouts)
        self.dealt = cache(self._dealt)  # small, and nearly all of the work
        self.pairs = cache(self._pairs)

    @classmethod
    def of(cls, game: "Holdem", policy: Any, member: Any = None) -> Self:
        solved = hasattr(policy, "weights") and game.has_layout_of(policy.game)
        solved = solved and not game.treeplexes[0].tremble  # which `_shares` does not know
        weights = policy.weights if solved else as_policy(game, policy).strategies
        if member is not None:
            game, weights = _member(game, weights, member)
        if game.batch_shape or any(tensor.ndim > 1 for tensor in weights):
            raise InputError(
                "This is a batch. Pick one first, as in solution[0].node(line) or "
                "node(line, member=0)."
            )
        return cls(game, weights)

    def tables(self, player: int, level: int, boards: slice) -> Table:
        return Table(self._layout, player, level, boards, CPU)

    def reach(self, player: int, nodes: list[BettingNode], board: int) -> Tensor:
        """[N, H] at nodes of one street."""
        reach = self.play(player, self.tree.level(nodes[0]), board)[1]
        return reach[[node.rows[player] for node in nodes], 0]

    def strategy(self, node: BettingNode, boards: slice) -> Tensor:
        """[A, B, H] at one decision."""
        side, start, count = self.tree.side(node), self.tree.offsets[node], len(node.children)
        table = self.tables(node.player, self.tree.level(node), boards)
        columns = slice(*side.starts[[boards.start, boards.stop]].tolist())

        def read(sequences: Tensor) -> Tensor:
            rows = sequences[start : start + count * side.width].unflatten(0, (count, -1))
            return table.spread(rows[:, columns]).double()

        locks = self.game.treeplexes[node.player].locks
        locked = None if locks is None else read(torch.from_numpy(locks))
        return _shares(read(self._weights[node.player]), locked)

    def _pairs(self) -> float:
        """The weight of all pairs of hands that can be dealt."""
        first, second = (self.play(player, 0, 0)[1][0] for player in (0, 1))
        return float((first * self.table(0, 0, 0).matchups.met(second)).sum())

    def _find_runouts(self, player: int, level: int, board: int) -> tuple[Matchups, slice]:
        """The final boards that can follow."""
        boards, streets = _only(board), self._layout.streets
        for street in streets[level + 1 :]:
            boards = street.after(boards)
        return Matchups(self._layout, player, len(streets) - 1, boards, CPU), boards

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
            fixed = None if locked is None else locked[first - lines : first - lines + count]
            shares = _shares(strategy[first : first + count], fixed)
            strategy[first : first + count] = shares
            reach[first : first + count] = shares * reach[before]
        return strategy, reach

    def _board_values(self, player: int, level: int, board: int) -> dict[BettingNode, Tensor]:
        strategy, reach = self.play(player, level, board)[0], self.play(1 - player, level, board)[1]
        ahead = self.dealt(player, level, board).values
        return self._values(player, level, self.table(player, level, board), strategy, reach, ahead)

    def _values(
        self,
        player: int,
        level: int,
        table: Table,
        strategy: Tensor,
        opposing: Tensor,
        ahead: dict[BettingNode, Tensor],
    ) -> dict[BettingNode, Tensor]:
        """[B, H] the counterfactual value of each node. Only a column's mean means anything."""
        nodes = self.tree.nodes[level]
        ends = [node for kind in ("fold", "showdown") for node in nodes if node.kind == kind]
        values = dict(zip(ends, table.winnings(opposing), strict=True)) | ahead
        for node in reversed(nodes):
            if node.kind == "decision":
                below = torch.stack([values[child] for child in node.children])
                if node.player == player:
                    below = below * strategy[node.first_row : node.first_row + len(below)]
                values[node] = below.sum(0)
        return values

    def _dealt(self, player: int, level: int, board: int) -> Dealt:
        if not (deals := [node for node in self.tree.nodes[level] if node.kind == "deal"]):
            return Dealt({}, {})
        after = level + 1
        boards = self._layout.streets[after].after(_only(board))
        if after == len(self._layout.streets) - 1:
            mine, theirs = (self.tables(p, after, boards) for p in (player, 1 - player))
            strategy = self._play(mine, player, after)[0]
            opposing = self._play(theirs, 1 - player, after)[1]
            parts = [self._values(player, after, mine, strategy, opposing, {})]
        else:
            parts = [self.values(player, after, b) for b in range(boards.start, boards.stop)]
        firsts = [torch.stack([part[deal.children[0]] for deal in deals]) for part in parts]
        values = torch.cat(firsts, 1)  # [deals, B, H]
        totals = (values * self.reach(player, deals, board)[:, None]).sum(-1)
        sums = values.sum(1, keepdim=True)
        return Dealt(*(dict(zip(deals, part, strict=True)) for part in (sums, totals)))


def _member(game: "Holdem", weights: Pair, index: Any) -> tuple["Holdem", Pair]:
    """One member of a batch, without a copy."""
    batch = np.broadcast_shapes(game.batch_shape, *(own.shape[:-1] for own in weights))
    try:
        chosen = np.unravel_index(int(np.arange(math.prod(batch)).reshape(batch)[index]), batch)
    except (IndexError, TypeError, ValueError):
        raise InputError(
            f"member={index!r} is not one member of a batch of shape {list(batch)}. Give an index "
            "for each axis, or none if there is no batch."
        ) from None

    def pick(tensor: Tensor) -> Tensor:
        return tensor.expand(*batch, -1)[chosen]

    return replace(game, payoff=game.payoff.map(pick)), tuple(map(pick, weights))


def _shares(weights: Tensor, locks: Tensor | None) -> Tensor:
    """[A, ...] the strategy of a decision."""
    weights = weights + (weights.sum(0) == 0)
    shares = weights / weights.sum(0)
    return shares if locks is None else torch.where(locks < 0, shares, locks)


def _only(board: int) -> slice:
    return slice(board, board + 1)
