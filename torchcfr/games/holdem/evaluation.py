"""Reach, equities and EVs under one policy, worked out for a few boards at a time.

A flop's solution is too large to sweep on whole tensors just to look at one node. Shapes: R rows
and B boards of a street, H hands of a player's, N nodes of a betting round, A actions.
"""

import math
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.mapped import unverified, verify
from torchcfr.core.constraints import is_separable
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.treeplex import CPU
from torchcfr.errors import InputError
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.cards import PREFLOP
from torchcfr.games.holdem.tree import SpotTree
from torchcfr.games.public.card_game import CardGame
from torchcfr.games.public.ranked import Table
from torchcfr.games.public.showdown import Showdown

MOST_RUNOUTS = 256  # over all the ranges whose equities are worked out at once


class CardReport(NamedTuple):
    """The whole ranges after each card of a deal. NaN where no pair of hands gets there."""

    boards: slice
    equity: Tensor  # [B] of the first player
    ev: Pair  # [B]
    strategy: Tensor  # [A, B] at the first decision


class DealValues(NamedTuple):
    """The values of a street's first nodes, by the deal that leads to each."""

    values: dict[BettingNode, Tensor]  # [1, H] summed over the next card
    totals: dict[BettingNode, Tensor]  # [B] summed over the player's range


class Evaluation:
    """What a node shows, under the policy that `weights` [S] give. It keeps what it works out."""

    def __init__(self, game: CardGame, weights: Pair) -> None:
        self.game, self.tree = game, cast(SpotTree, game.arrangement)
        self._layout = self.tree.layout
        self._weights = pair(lambda player: weights[player].detach().cpu())
        self._ranges = pair(lambda player: game.payoff.ranges[player].detach().cpu().double())
        # By player, street and single board.
        self._table = lru_cache(16)(lambda p, level, b: self._new_table(p, level, _only(b)))
        self._board_play = lru_cache(256)(
            lambda p, level, b: self._play(self._table(p, level, b), p, level)
        )
        self._board_values = lru_cache(128)(self._find_board_values)
        # Those of a flop take up to 0.3 GB, so they are kept for two players and one flop alone.
        self._runouts = lru_cache(128)(self._find_runouts)
        self._flop_runouts = lru_cache(2)(self._find_runouts)
        self._deal_values = cache(self._find_deal_values)  # small, and nearly all of the work
        self._flop_advantages = cache(self._find_flop_advantages)
        self._total = cache(self._find_total)
        self._round = lru_cache(64)(self._find_round)
        self._pair_shares = lru_cache(64)(self._find_pair_shares)

    @classmethod
    def of(cls, game: CardGame, policy: Any, member: Any = None) -> Self:
        weights = unverified(policy, "weights")
        solved = weights is not None and game.has_layout_of(policy.game)
        solved = solved and not game.treeplexes[0].tremble  # which `_shares` does not know
        solved = solved and (game is policy.game or is_separable(game))
        weights = weights if solved else as_policy(game, policy).strategies
        if member is not None:
            game, weights = _member(game, weights, member)
        if game.batch_shape or any(tensor.ndim > 1 for tensor in weights):
            raise InputError(
                "This is a batch. Pick one first, as in solution[0].node(line) or "
                "node(line, member=0)."
            )
        return cls(game, weights)

    def at(self, player: int, node: BettingNode, board: int) -> np.ndarray:
        """[4 + 2 A, H] reach, frequency, equity and EV, the strategy, and each action's EV.

        A is 0 unless this player acts.
        """
        first = node
        while first.parent is not None and first.parent.kind != "deal":
            first = first.parent
        numbers, figures = self._round(player, first, board)
        children = node.children if node.acts(player) else []
        evs, shares = figures[3:, [numbers[child] for child in children]]
        before, *after = (self.staked(player, own) for own in (node, *children))
        costs = np.array(after) - before
        return np.concatenate([figures[:4, numbers[node]], shares, evs - costs[:, None]])

    def play_at(self, node: BettingNode, board: int) -> Tensor:
        """[2 + A, H] the acting player's reach, the reach that it meets, and the strategy.

        Unlike `at`, it needs no pass over the later streets.
        """
        player, level = node.player, self.tree.level(node)
        mine, theirs = (self._reach(p, [node], board) for p in (player, 1 - player))
        met = _met(self._table(player, level, board).showdown, theirs)
        rows = [child.rows[player] for child in node.children]
        return torch.cat([mine, met, self._board_play(player, level, board)[0][rows, 0]])

    def staked(self, player: int, node: BettingNode) -> float:
        """What turns a payoff into an EV, by which a fold is 0."""
        return self.tree.spot.staked(player, node.spent[player])

    def share(self, node: BettingNode, board: int) -> float:
        """Of all pairs of hands, those that the board allows and that play to the node."""
        return self._pair_shares(self.tree.level(node), board)[node]

    def by_card(self, deal: BettingNode, board: int) -> CardReport:
        """A decision must follow the deal."""
        level, streets = self.tree.level(deal), self.tree.layout.streets
        boards = streets[level + 1].after(slice(board, board + 1))
        count = boards.stop - boards.start
        mine, theirs = (self._reach(player, [deal], board)[0] for player in (0, 1))
        showdown = self._new_table(0, level + 1, boards).showdown
        meetings = mine * _met(showdown, theirs.expand(count, -1))  # [B, H]
        pairs = meetings.sum(-1).where(meetings.any(-1), torch.nan)
        weights = pairs * torch.from_numpy(streets[level + 1].chances[boards])

        advantage = self._advantages(0, level, board, theirs[None])[0] @ mine
        if deal.street == PREFLOP:
            advantage = self._flop_advantages()[deal]
        elif level + 2 < len(streets):  # several run-outs begin with each card
            cards = streets[-1].parents[self._ahead(0, level, board)[1]] - boards.start
            advantage = advantage.new_zeros(count).index_add(0, torch.tensor(cards), advantage)
        return CardReport(
            boards,
            (0.5 + advantage / weights / 2).clamp(0, 1),
            pair(
                lambda p: (
                    self._deal_values(p, level, board).totals[deal] / weights + self.staked(p, deal)
                )
            ),
            (self._strategy(deal.children[0], boards) * meetings).sum(-1) / pairs,
        )

    def _find_pair_shares(self, level: int, board: int) -> dict[BettingNode, float]:
        nodes = self.tree.nodes[level]
        mine, theirs = (self._reach(player, nodes, board) for player in (0, 1))
        pairs = (mine * _met(self._table(0, level, board).showdown, theirs)).sum(-1)
        return dict(zip(nodes, (pairs / self._total()).tolist(), strict=True))

    def _find_round(
        self, player: int, first: BettingNode, board: int
    ) -> tuple[dict[BettingNode, int], np.ndarray]:
        """The number of each node of the betting round that opens at `first`, and its figures.

        They are [5, N, H]: reach, frequency, equity, EV and the last own action's probability.
        """
        nodes, level = [first], self.tree.level(first)
        for node in nodes:  # it grows on the way
            nodes += node.children if node.kind == "decision" else []
        table = self._table(player, level, board)
        mine, theirs = (self._reach(p, nodes, board) for p in (player, 1 - player))
        met = _met(table.showdown, theirs)
        sizes = table.pool(torch.ones_like(met[:1]))
        chance = self.tree.layout.streets[level].chances[board]

        def per_meeting(values: Tensor) -> Tensor:
            # One run-out stands for those like it, so hands that are alike share their sums.
            mean = table.spread(table.pool(values[:, None]) / sizes)[:, 0]
            return torch.where(met > 0, mean / chance / met, torch.nan)

        values = self._board_values(player, level, board)
        staked = met.new_tensor([[self.staked(player, node)] for node in nodes])
        ev = per_meeting(torch.cat([values[node] for node in nodes])) + staked

        # The opponent's range changes only with the opponent's actions.
        rows = [node.rows[1 - player] for node in nodes]
        _, distinct, copies = np.unique(rows, return_index=True, return_inverse=True)
        runouts = self._ahead(player, level, board)[1]
        ranges = theirs[distinct].split(max(1, MOST_RUNOUTS // (runouts.stop - runouts.start)))
        advantage = torch.cat([self._advantages(player, level, board, r).sum(1) for r in ranges])
        equity = (0.5 + per_meeting(advantage[copies]) / 2).clamp(0, 1)

        pairs = mine * met
        frequency = (pairs / pairs.sum(-1, keepdim=True)).nan_to_num()
        shares = self._board_play(player, level, board)[0][[node.rows[player] for node in nodes], 0]
        figures = torch.stack([mine, frequency, equity, ev, shares]).numpy()
        return {node: number for number, node in enumerate(nodes)}, figures

    def _advantages(self, player: int, level: int, board: int, reach: Tensor) -> Tensor:
        """[N, run-outs, H] the opponent's `reach` that each hand beats, less what it loses to."""
        showdown, boards = self._ahead(player, level, board)
        if self.tree.nodes[level][0].street == PREFLOP:
            return showdown.beaten(reach[:, None])
        chances = torch.from_numpy(self.tree.layout.streets[-1].chances[boards])
        return chances[:, None] * showdown.beaten(reach[:, None].expand(-1, len(chances), -1))

    def _find_flop_advantages(self) -> dict[BettingNode, Tensor]:
        """[B] the first player's `_advantages` in all on each flop, for each deal."""
        deals = [node for node in self.tree.nodes[0] if node.kind == "deal"]
        reaches = [*zip(self._reach(0, deals, 0), self._reach(1, deals, 0), strict=True)]
        sums = [
            [
                float(self._advantages(0, 1, b, theirs[None]).sum(1) @ mine)
                for mine, theirs in reaches
            ]
            for b in range(len(self._layout.streets[1].boards))
        ]
        return dict(zip(deals, torch.tensor(sums, dtype=torch.float64).T, strict=True))

    def _new_table(self, player: int, level: int, boards: slice) -> Table:
        return Table(self._layout, player, level, boards, CPU)

    def _reach(self, player: int, nodes: list[BettingNode], board: int) -> Tensor:
        """[N, H] at nodes of one street."""
        reach = self._board_play(player, self.tree.level(nodes[0]), board)[1]
        return reach[[node.rows[player] for node in nodes], 0]

    def _strategy(self, node: BettingNode, boards: slice) -> Tensor:
        """[A, B, H] at one decision."""
        side, start, count = self.tree.side(node), self.tree.offsets[node], len(node.children)
        table = self._new_table(node.player, self.tree.level(node), boards)
        columns = slice(*side.starts[[boards.start, boards.stop]].tolist())
        rows = self._weights[node.player][start : start + count * side.width]
        rows = rows.unflatten(0, (count, -1))
        locks, starts = self.game.treeplexes[node.player].locked, side.width * np.arange(count)
        locked = None if locks is None else table.locks(locks, start + starts)
        return _shares(table.spread(verify(rows[:, columns])).double(), locked)

    def _find_total(self) -> float:
        """The weight of all pairs of hands that can be dealt."""
        first, second = (self._board_play(player, 0, 0)[1][0] for player in (0, 1))
        return float((first * self._table(0, 0, 0).showdown.met(second)).sum())

    def _ahead(self, player: int, level: int, board: int) -> tuple[Showdown, slice]:
        """The showdown with no more betting, and its boards."""
        if (street := self.tree.nodes[level][0].street) == PREFLOP:
            return self._table(player, level, board).showdown, _only(board)
        return (self._runouts if street else self._flop_runouts)(player, level, board)

    def _find_runouts(self, player: int, level: int, board: int) -> tuple[Showdown, slice]:
        """The final boards that can follow."""
        boards, streets = _only(board), self._layout.streets
        for street in streets[level + 1 :]:
            boards = street.after(boards)
        return Showdown(self._layout, player, len(streets) - 1, boards, CPU), boards

    def _play(self, table: Table, player: int, level: int) -> tuple[Tensor, Tensor]:
        """[R, B, H] the strategy and the reach, on boards that follow the same board."""
        if level:
            above = self._board_play(player, level - 1, int(table.parents[0]))[1]
        else:
            above = self._ranges[player][None, None, self._layout.hands[player]]
        for view in table.views(self._weights[player]):
            verify(view)
        reach = torch.empty(table.shape, dtype=torch.float64)
        strategy, lines = torch.ones_like(reach), len(table.entries)
        reach[:lines], strategy[lines:] = above[table.entries], table.read(self._weights[player])
        locks = self.game.treeplexes[player].locked
        locked = None if locks is None else table.locks(locks)
        side = self._layout.sides(player)[level]
        for before, first, count in np.c_[side.parents, side.first_rows, side.row_counts].tolist():
            fixed = None if locked is None else locked[first - lines : first - lines + count]
            shares = _shares(strategy[first : first + count], fixed)
            strategy[first : first + count] = shares
            reach[first : first + count] = shares * reach[before]
        return strategy, reach

    def _find_board_values(
        self, player: int, level: int, board: int, keep: bool = True
    ) -> dict[BettingNode, Tensor]:
        strategy = self._board_play(player, level, board)[0]
        reach = self._board_play(1 - player, level, board)[1]
        find = self._deal_values if keep else partial(self._find_deal_values, keep=False)
        ahead, table = find(player, level, board).values, self._table(player, level, board)
        return self._values(player, level, table, strategy, reach, ahead)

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

    def _find_deal_values(
        self, player: int, level: int, board: int, keep: bool = True
    ) -> DealValues:
        """A pass over all flops does not `keep` its values: its memory would grow with them."""
        if not (deals := [node for node in self.tree.nodes[level] if node.kind == "deal"]):
            return DealValues({}, {})
        after = level + 1
        boards = self._layout.streets[after].after(_only(board))
        if after == len(self._layout.streets) - 1:
            mine, theirs = (self._new_table(p, after, boards) for p in (player, 1 - player))
            strategy = self._play(mine, player, after)[0]
            opposing = self._play(theirs, 1 - player, after)[1]
            parts = [self._values(player, after, mine, strategy, opposing, {})]
        else:
            keep = keep and deals[0].street != PREFLOP
            find = self._board_values if keep else partial(self._find_board_values, keep=False)
            found = (find(player, after, b) for b in range(boards.start, boards.stop))
            parts = [{d.children[0]: own[d.children[0]].clone() for d in deals} for own in found]
        firsts = [torch.stack([part[deal.children[0]] for deal in deals]) for part in parts]
        values = torch.cat(firsts, 1)  # [deals, B, H]
        totals = (values * self._reach(player, deals, board)[:, None]).sum(-1)
        sums = values.sum(1, keepdim=True)
        return DealValues(*(dict(zip(deals, part, strict=True)) for part in (sums, totals)))


def _member(game: CardGame, weights: Pair, index: Any) -> tuple[CardGame, Pair]:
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
    if locks is None:
        weights = weights + (weights.sum(0) == 0)
        return weights / weights.sum(0)
    free, fixed = locks < 0, locks.clamp(min=0)
    weights = free * (weights + ((free * weights).sum(0) == 0))
    return torch.where(free, (1 - fixed.sum(0)) * weights / weights.sum(0), fixed)


def _only(board: int) -> slice:
    return slice(board, board + 1)


def _met(showdown: Showdown, reach: Tensor) -> Tensor:
    """The opponent's `reach` that each hand can meet; 0 where it is but rounding."""
    met = showdown.met(reach)
    return met * (met > 1e-12 * reach.sum(-1, keepdim=True))
