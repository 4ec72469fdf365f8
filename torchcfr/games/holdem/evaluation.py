"""Reach, equities and EVs under one policy, worked out for a few boards at a time.

A flop's solution is too large to sweep on whole tensors just to look at one node. Shapes: R rows
and B boards of a street, H hands of a player's, N nodes, A actions.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, cast
from weakref import proxy

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.mapped import unverified, verify_runs
from torchcfr.core.constraints import is_separable
from torchcfr.core.locks import in_runs
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import CPU
from torchcfr.errors import InputError
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.cards import PREFLOP
from torchcfr.games.holdem.tree import SpotTree
from torchcfr.games.public.card_game import CardGame
from torchcfr.games.public.ranked import Table
from torchcfr.games.public.showdown import Showdown

if TYPE_CHECKING:
    from torchcfr.games.holdem.evaluation_kernel import Betting, Hands, Tables

F = TypeVar("F", bound=Callable[..., Any])


class CardReport(NamedTuple):
    """The whole ranges after each card of a deal. NaN where no pair of hands gets there."""

    boards: slice
    equity: Tensor  # [B] of the first player
    ev: Pair  # [B]
    strategy: Tensor  # [A, B] at the first decision


class Sums(NamedTuple):
    """Each player's counterfactual values of L lines, on the boards that follow one."""

    by_hand: list[np.ndarray]  # [L, H] summed over those boards
    by_board: list[np.ndarray]  # [B, L] summed over the player's range


def _kept(count: int | None = None) -> Callable[[F], F]:
    """An `lru_cache` for each object. It holds the object weakly, so both are freed at once."""

    def decorate(method: F) -> F:
        return cast(F, cached_property(lambda self: lru_cache(count)(partial(method, proxy(self)))))

    return decorate


class Evaluation:
    """What a node shows, under the policy that `weights` [S] give. It keeps what it works out."""

    def __init__(self, game: CardGame, weights: Pair) -> None:
        from torchcfr.games.holdem import evaluation_kernel  # it loads numba

        self.game, self.tree = game, cast(SpotTree, game.arrangement)
        self._kernel, self._layout = evaluation_kernel, self.tree.layout
        self._weights = pair(lambda player: weights[player].detach().cpu())
        self._ranges = [own.detach().cpu().double().numpy() for own in game.payoff.ranges]
        self._deals = [[n for n in nodes if n.kind == "deal"] for nodes in self.tree.nodes]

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
        strategy = self._play(level, board)[player].strategy[node.first_row :][: len(node.children)]
        return torch.cat([mine, met, torch.from_numpy(strategy)])

    def hand_values(self, player: int) -> Tensor:
        """[H] what each hand expects to win from the root on; 0 if it meets none."""
        opposing = self._reach(1 - player, self.tree.nodes[0][:1], 0)
        met, values = _met(self._table(player, 0, 0).showdown, opposing), self._values(0, 0)[player]
        return self._per_meeting(player, 0, 0, met, values.values[:1])[0].nan_to_num()

    def staked(self, player: int, node: BettingNode) -> float:
        """What turns a payoff into an EV, by which a fold is 0."""
        return self.tree.spot.staked(player, node.spent[player])

    def share(self, node: BettingNode, board: int) -> float:
        """Of all pairs of hands, those that the board allows and that play to the node."""
        return self._pair_shares(self.tree.level(node), board)[node]

    def by_card(self, deal: BettingNode, board: int) -> CardReport:
        """A decision must follow the deal."""
        level, first = self.tree.level(deal), deal.children[0]
        boards, line = self._after(level, board), self._deals[level].index(deal)
        table = Table(self._layout, 0, level + 1, boards, CPU)
        mine, theirs = (self._reach(player, [deal], board) for player in (0, 1))
        meetings = mine * _met(table.showdown, theirs.expand(table.shape[1], -1))  # [B, H]
        pairs = meetings.sum(-1).where(meetings.any(-1), torch.nan)
        weights = pairs * torch.from_numpy(self._layout.streets[level + 1].chances[boards])

        def mean(totals: np.ndarray) -> Tensor:
            return torch.from_numpy(totals[:, line]) / weights

        values = self._deal_values(level, board).by_board
        decision = self._layout.offsets[0][level + 1].tolist().index(self.tree.offsets[first])
        actions = self._actions(0, level + 1, boards, [decision])
        strategy = table.spread(torch.from_numpy(_shares(actions)))
        return CardReport(
            boards,
            (0.5 + mean(self._deal_leads(level, board)) / 2).clamp(0, 1),
            pair(lambda p: mean(values[p]) + self.staked(p, deal)),
            (strategy * meetings).sum(-1) / pairs,
        )

    @_kept(64)
    def _pair_shares(self, level: int, board: int) -> dict[BettingNode, float]:
        nodes = self.tree.nodes[level]
        mine, theirs = (self._reach(player, nodes, board) for player in (0, 1))
        pairs = (mine * _met(self._table(0, level, board).showdown, theirs)).sum(-1)
        return dict(zip(nodes, (pairs / self._total()).tolist(), strict=True))

    @_kept(64)
    def _round(
        self, player: int, first: BettingNode, board: int
    ) -> tuple[dict[BettingNode, int], np.ndarray]:
        """The number of each node of the betting round that opens at `first`, and its figures.

        They are [5, N, H]: reach, frequency, equity, EV and the last own action's probability.
        """
        nodes, level = _round_from(first), self.tree.level(first)
        mine, theirs = (self._reach(p, nodes, board) for p in (player, 1 - player))
        met = _met(self._table(player, level, board).showdown, theirs)
        per_meeting = partial(self._per_meeting, player, level, board, met)
        start = self.tree.nodes[level].index(first)
        values = self._values(level, board)[player].values[start : start + len(nodes)]
        ev = per_meeting(values) + met.new_tensor([[self.staked(player, node)] for node in nodes])
        equity = (0.5 + per_meeting(self._round_leads(first, board)[player]) / 2).clamp(0, 1)
        pairs = mine * met
        frequency = (pairs / pairs.sum(-1, keepdim=True)).nan_to_num()
        shares = self._play(level, board)[player].strategy[[node.rows[player] for node in nodes]]
        figures = np.stack([mine.numpy(), frequency.numpy(), equity.numpy(), ev.numpy(), shares])
        return {node: number for number, node in enumerate(nodes)}, figures

    def _per_meeting(
        self, player: int, level: int, board: int, met: Tensor, values: np.ndarray
    ) -> Tensor:
        """[N, H] counterfactual `values` over the reach that is `met`; NaN where that is 0."""
        table, street = self._table(player, level, board), self._layout.streets[level]
        # One run-out stands for those like it, so hands that are alike share their sums.
        sums = table.pool(torch.from_numpy(values)[:, None])
        means = table.spread(sums / table.pool(torch.ones_like(met[:1])))[:, 0]
        return torch.where(met > 0, means / street.chances[board] / met, torch.nan)

    @_kept()
    def _total(self) -> float:
        """The weight of all pairs of hands that can be dealt."""
        first, second = (self._reach(player, self.tree.nodes[0][:1], 0) for player in (0, 1))
        return float((first * self._table(0, 0, 0).showdown.met(second)).sum())

    def _reach(self, player: int, nodes: list[BettingNode], board: int) -> Tensor:
        """[N, H] at nodes of one street."""
        reach = self._play(self.tree.level(nodes[0]), board)[player].reach
        return torch.from_numpy(reach[[node.rows[player] for node in nodes]])

    def _after(self, level: int, board: int) -> slice:
        return self._layout.streets[level + 1].after(_only(board))

    @_kept(4)
    def _round_leads(self, first: BettingNode, board: int) -> list[np.ndarray]:
        """[N, H] for each player, the `_leads` at the nodes of a betting round."""
        # A range changes only with its player's actions, so most nodes share theirs.
        level, rows = self.tree.level(first), np.array([n.rows for n in _round_from(first)]).T
        distinct, lines = zip(*(np.unique(own, return_inverse=True) for own in rows), strict=True)
        count, play = max(map(len, distinct)), self._play(level, board)
        reaches = [play[p].reach[np.resize(distinct[p], count)] for p in (0, 1)]
        leads = self._leads(level, _only(board), reaches).by_hand
        return [leads[player][lines[1 - player]] for player in (0, 1)]

    @_kept()
    def _deal_leads(self, level: int, board: int) -> np.ndarray:
        """[B, L] the first player's `_leads` in all, at each deal and after each of its cards."""
        reaches = [self._reach(p, self._deals[level], board).numpy() for p in (0, 1)]
        return self._leads(level + 1, self._after(level, board), reaches).by_board[0]

    def _leads(self, level: int, boards: slice, reaches: list[np.ndarray]) -> Sums:
        """The opposing `reaches` [L, H] that each hand beats at showdown, less what it loses to."""
        if level + 1 < len(self.tree.nodes) and self.tree.nodes[level][0].street != PREFLOP:
            parts = (self._leads(level + 1, self._after(level, b), reaches) for b in _each(boards))
            return _joined(Sums(own, [x.sum(0)[None] for x in totals]) for own, totals in parts)
        betting, none = self._kernel.Betting.shown_down(len(reaches[0])), np.zeros((0, 0))
        return _sums(self._run(level, boards, [(betting, none, reach) for reach in reaches]))

    def _deal_values(self, level: int, board: int) -> Sums:
        """Nearly all of the work. Those of the root take longest, and so are never dropped."""
        return self._later_deal_values(level, board) if level else self._root_deal_values()

    @_kept()
    def _root_deal_values(self) -> Sums:
        return self._later_deal_values(0, 0)

    @_kept(128)
    def _later_deal_values(self, level: int, board: int) -> Sums:
        boards = self._after(level, board)
        if level + 2 == len(self.tree.nodes):
            return _sums(self._sweep(level + 1, boards))
        return _joined(_sums(self._values(level + 1, b)) for b in _each(boards))

    @_kept(8)
    def _values(self, level: int, board: int) -> list["Tables"]:
        if not self._deals[level]:
            return self._play(level, board)
        return self._sweep(level, _only(board), self._deal_values(level, board).by_hand)

    @_kept(8)
    def _play(self, level: int, board: int) -> list["Tables"]:
        """For the strategies and the reach alone."""
        return self._sweep(level, _only(board))

    def _sweep(self, level: int, boards: slice, ahead: Any = None) -> list["Tables"]:
        """On boards that follow the same one. Without the values `ahead`, a deal is worth 0."""

        def inputs(player: int) -> tuple[Any, ...]:
            if level:
                above = int(self._layout.streets[level].parents[boards.start])
                entering = self._reach(player, self._deals[level - 1], above).numpy()
            else:
                entering = self._ranges[player][None, self._layout.hands[player]].copy()
            weights = self._actions(player, level, boards, slice(None))
            return self._betting(player, level), weights, entering

        return self._run(level, boards, [inputs(0), inputs(1)], ahead)

    def _run(
        self, level: int, boards: slice, inputs: list[tuple[Any, ...]], ahead: Any = None
    ) -> list["Tables"]:
        """`inputs` are each player's betting, weights and entering reach."""
        players, hands = [], self._hands(level, boards.start, boards.stop)
        for player, (betting, weights, entering) in enumerate(inputs):
            tables = self._kernel.Tables.of(betting, *hands[player].live.shape)
            if ahead:
                tables.values[[n.kind == "deal" for n in self.tree.nodes[level]]] = ahead[player]
            players.append((betting, hands[player], tables, weights, entering))
        chances = self._layout.streets[level].chances[boards]
        self._kernel.sweep(players, chances, len(self._layout.deck.holds))
        return [own[2] for own in players]

    @_kept()
    def _betting(self, player: int, level: int) -> "Betting":
        return self._kernel.Betting.of(self._layout, level, self.tree.nodes[level], player)

    @_kept(128)  # a flop has about 100 runs of boards
    def _hands(self, level: int, start: int, stop: int) -> list["Hands"]:
        return self._kernel.Hands.on(self._layout, level, slice(start, stop))

    @_kept(16)
    def _table(self, player: int, level: int, board: int) -> Table:
        return Table(self._layout, player, level, _only(board), CPU)

    def _actions(self, player: int, level: int, boards: slice, decisions: Any) -> np.ndarray:
        """[actions, columns] the weights at some of the player's `decisions`, with any locks."""
        side = self._layout.streets[level].sides[player]
        first, end = side.starts[[boards.start, boards.stop]].tolist()
        counts, offsets = side.row_counts[decisions], self._layout.offsets[player][level][decisions]
        starts = first + offsets.repeat(counts) + side.width * spans(0 * counts, counts)
        if not len(starts) or end == first:  # the kernel reads a column even for a blocked hand
            return np.zeros((len(starts), 1))
        verify_runs(self._weights[player], starts, end - first)
        runs = self._weights[player].unfold(0, end - first, 1)
        weights = runs.index_select(0, torch.from_numpy(starts)).double().numpy()
        if (locked := self.game.treeplexes[player].locked) is not None:
            ends = counts.cumsum()[:-1]
            locks = np.split(in_runs(locked, starts, end - first), ends)
            for own, fixed in zip(np.split(weights, ends), locks, strict=True):
                if fixed.max(initial=-1) >= 0:
                    own[:] = _shares(own, fixed)
        return weights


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


def _round_from(first: BettingNode) -> list[BettingNode]:
    """The nodes of a betting round, in preorder."""
    children = first.children if first.kind == "decision" else []
    return [first, *(node for child in children for node in _round_from(child))]


def _sums(both: list["Tables"]) -> Sums:
    return Sums([own.sums for own in both], [own.totals for own in both])


def _joined(parts: Iterable[Sums]) -> Sums:
    """Those of several runs of boards."""
    by_hand, by_board = [np.zeros(())] * 2, []
    for part in parts:
        by_hand = [*map(np.add, by_hand, part.by_hand)]
        by_board.append(part.by_board)
    return Sums(by_hand, [*map(np.concatenate, zip(*by_board, strict=True))])


def _shares(weights: np.ndarray, locks: np.ndarray | float = -1.0) -> np.ndarray:
    """[A, ...] the strategy of a decision. By default, no action is locked."""
    free, fixed = np.less(locks, 0), np.maximum(locks, np.zeros_like(weights))
    weights = free * (weights + ((free * weights).sum(0) == 0))
    total = weights.sum(0)
    return fixed + (1 - fixed.sum(0)) * weights / (total + (total == 0))


def _each(boards: slice) -> range:
    return range(boards.start, boards.stop)


def _only(board: int) -> slice:
    return slice(board, board + 1)


def _met(showdown: Showdown, reach: Tensor) -> Tensor:
    """The opponent's `reach` that each hand can meet; 0 where it is but rounding."""
    met = showdown.met(reach)
    return met * (met > 1e-12 * reach.sum(-1, keepdim=True))
