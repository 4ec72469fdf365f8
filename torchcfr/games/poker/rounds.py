"""One street's betting on a few boards, with all hands as a vector.

A pass over a whole poker takes its boards in such chunks, and so never holds a whole strategy.
Rows and columns are those of `games/public/layout.py`. Shapes: B boards, W columns, R rows and D
decisions of one player's, A distinct actions, T terminals.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from torchcfr.games.poker.ranking import strengths
from torchcfr.games.poker.rules import PokerNode, PokerTree
from torchcfr.games.public.deck import Boards

CELLS = 1_500_000  # rows times hands times boards, in one chunk


class Round:
    """Some `boards` of the street `level`. Their `parents` index those of the round `before`."""

    def __init__(
        self, tree: PokerTree, level: int, boards: Boards, before: Self | None = None
    ) -> None:
        self.tree, self.level, self.boards, self.before = tree, level, boards, before
        self._street, self._hands = tree.layout.streets[level], tree.layout.hands[0]
        self.columns, self._starts = tree.rules.deck.columns(boards, self._hands)  # [B, H], [B + 1]
        self.width = int(self._starts[-1])
        _, firsts, copies = np.unique(self.columns, return_index=True, return_counts=True)
        self.copies = copies[: self.width]  # [W] the hands that each column stands for
        # [W] each column's board, and the place of its first hand among the tree's hands
        self.board, self.hand = np.divmod(firsts[: self.width], len(self._hands))

    @property
    def hands(self) -> np.ndarray:
        """[W, hand_size] the cards of each column's first hand."""
        return self.tree.rules.deck.hands[self._hands[self.hand]]

    def decisions(self, player: int) -> list[PokerNode]:
        """[D] the player's decisions on this street, in preorder."""
        return [node for node in self.tree.nodes[self.level] if node.acts(player)]

    def reach(self, player: int, strategy: np.ndarray, before: np.ndarray) -> np.ndarray:
        """[R, W] under a `strategy` [D, A, W], given the player's reach on the round `before`.

        On the first street, that is each hand's weight [1, H].
        """
        side = self._street.sides[player]
        reach = np.empty((side.height, self.width), strategy.dtype)
        reach[: len(side.entries)] = before[side.entries].take(self._parents, 1)
        for node, shares in zip(self.decisions(player), strategy, strict=True):
            for child in node.children:
                np.multiply(reach[node.rows[player]], shares[child.move], reach[child.rows[player]])
        return reach

    def settle(self, player: int, opposing: np.ndarray) -> np.ndarray:
        """[R, W] what a hand wins at the terminals of each row, against the `opposing` reach."""
        street, chances = self._street, self.boards.chances
        own, other = street.sides[player], street.sides[1 - player]
        amounts = np.concatenate([street.winnings[player], street.stakes[player]])
        ends = own.terminals, other.terminals, amounts
        return self.sweep(opposing, own.height, ends, street.num_folds, chances)

    def sweep(
        self, reach: np.ndarray, height: int, ends: Sequence[Any], folds: int, chances: np.ndarray
    ) -> np.ndarray:
        """[height, W] the winnings at terminals, of which the first `folds` need no showdown.

        ends: for each terminal, its row [T] in the result and in `reach`, and its amount [T].
        """
        from torchcfr.games.poker.round_kernels import settle  # it loads numba

        won = np.zeros((height, self.width), reach.dtype)
        settle(self.tree.rules.deck, self._ranked, self._starts, ends, folds, chances, reach, won)
        return won

    def respond(self, player: int, values: np.ndarray) -> None:
        """Add to each row of `values` [R, W] what a best response earns after it."""
        for node in self.decisions(player)[::-1]:
            values[node.rows[player]] += values[node.first_row :][: len(node.children)].max(0)

    def regret(self, player: int, values: np.ndarray, strategy: np.ndarray) -> None:
        """Add to `values` [R, W] what `strategy` earns after each row; then centre the actions'.

        So the rows of actions end up with their regrets.
        """
        for node, shares in zip(self.decisions(player)[::-1], strategy[::-1], strict=True):
            actions = values[node.first_row :][: len(node.children)]
            mean = sum(own * shares[c.move] for own, c in zip(actions, node.children, strict=True))
            values[node.rows[player]] += mean
            actions -= mean

    def pass_up(self, player: int, values: np.ndarray, above: np.ndarray) -> None:
        """Add the `values` of the lines that enter the street to those of the round before."""
        assert self.before is not None
        entries, shares = self._street.sides[player].entries, self.copies.astype(values.dtype)
        shares /= self.before.copies[self._parents]
        sums = torch.from_numpy(np.zeros((len(entries), above.shape[1]), above.dtype))
        entering = torch.from_numpy(values[: len(entries)] * shares)
        np.add.at(above, entries, sums.index_add_(1, torch.tensor(self._parents), entering).numpy())

    @cached_property
    def _parents(self) -> np.ndarray:
        """[W] for each column, the column of the same hand in the round before."""
        if self.before is None:
            return self.hand
        return self.before.columns[self.boards.parents[self.board], self.hand].astype(np.int64)

    @cached_property
    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        from torchcfr.games.poker.round_kernels import rank

        deck, hands = self.tree.rules.deck, self._hands
        table = strengths(deck, self.tree.rules.best, hands, self.boards.cards)
        return rank(deck.blockers[hands], table, self.columns, self._starts, self.hand)


# (a player, a round) -> [D, A, W] how likely each action is
Strategy = Callable[[int, Round], np.ndarray]


def boards_of(tree: PokerTree, symmetric: bool = True) -> list[Boards]:
    """Each street's boards: as the tree stores them, or with all suits told apart."""
    layout = tree.layout
    symmetries = layout.symmetries if symmetric else [layout.deck.identity]
    sizes = layout.deal_sizes(len(layout.streets) - 1)
    return layout.deck.deal(layout.streets[0].boards[0].tolist(), sizes, symmetries)


def rounds_of(tree: PokerTree) -> Iterator[tuple[int, Round]]:
    """All the stored boards in chunks, each with its first column, and with no round `before`."""
    for level, boards in enumerate(boards_of(tree)):
        starts = tree.layout.streets[level].sides[0].starts
        for numbers, some in in_chunks(tree, level, boards, range(boards.parents[-1] + 1)):
            yield int(starts[numbers.start]), Round(tree, level, some)


def in_chunks(
    tree: PokerTree, level: int, boards: Boards, parents: range = range(1)
) -> Iterator[tuple[range, Boards]]:
    """The `boards` that follow the `parents` of the street before, in numbered chunks."""
    height = max(side.height for side in tree.layout.streets[level].sides)
    step = max(1, CELLS // (height * len(tree.layout.hands[0])))
    start, stop = boards.parents.searchsorted([parents.start, parents.stop])
    for first in range(start, stop, step):
        some = Boards._make(field[first : min(first + step, stop)] for field in boards)
        numbers = range(first, first + len(some.cards))
        yield numbers, some._replace(parents=some.parents - parents[0])


def best_responses(
    tree: PokerTree, weights: Sequence[np.ndarray], strategy: Strategy, symmetric: bool
) -> tuple[float, np.ndarray]:
    """The first player's value under a `strategy`, and [2] what each one's best response earns.

    weights: [H] of each player's hands. The figures are sums over the pairs of those.
    symmetric: whether the strategy plays alike after an exchange of suits.
    """
    streets = boards_of(tree, symmetric)

    def walk(now: Round, numbers: range, before: Sequence[np.ndarray]) -> tuple[float, list[Any]]:
        reach = [now.reach(player, strategy(player, now), before[player]) for player in (0, 1)]
        values = [now.settle(player, reach[1 - player]) for player in (0, 1)]
        value = float(np.einsum("rw,rw->w", reach[0], values[0]) @ now.copies)
        if (level := now.level + 1) < len(streets):
            for later, boards in in_chunks(tree, level, streets[level], numbers):
                more, best = walk(after := Round(tree, level, boards, now), later, reach)
                value += more
                for player in (0, 1):
                    after.pass_up(player, best[player], values[player])
        for player in (0, 1):
            now.respond(player, values[player])
        return value, values

    first = Round(tree, 0, streets[0])
    value, best = walk(first, range(1), [own[None] for own in weights])
    return value, np.array([best[p][0, first.columns[0]] @ weights[p] for p in (0, 1)])
