"""The betting of a game of cards, and its layout.

The betting is the same whatever cards come, so a deal has a single child. Shapes are those of
`layout.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Generic, Self, TypeVar

import numpy as np

from torchcfr.games.public.deck import Boards, Deck
from torchcfr.games.public.layout import Layout, Side, Street
from torchcfr.games.public.showdown import RankedLayout, RankedStreet, Strengths

CHUNK = 1 << 20  # hands on boards whose columns are counted at a time


@dataclass(eq=False, repr=False, slots=True)
class PublicNode:
    """A point in the betting."""

    kind: str  # "decision", "deal", "fold", "showdown", or "leaf" at a depth limit
    street: int
    player: int  # who acts; at a fold, who wins
    parent: Self | None = None
    action: str = ""  # the action that led here; empty after a deal
    children: list[Self] = field(default_factory=list)
    before: tuple[str, ...] = ()  # at the root of a subgame, the actions that led to it
    # Each player's row, and decisions so far. `lay_out` sets both.
    rows: tuple[int, ...] = (0, 0)
    depths: tuple[int, ...] = (0, 0)

    @property
    def betting(self) -> tuple[str, ...]:
        """All actions since the start of the game."""
        root = (path[0].parent if (path := self.path()) else None) or self
        return (*root.before, *(node.action for node in path if node.action))

    @property
    def actions(self) -> list[str]:
        return [child.action for child in self.children] if self.kind == "decision" else []

    @property
    def is_over(self) -> bool:
        """Whether no decision follows, as in the run-outs after an all-in."""
        return (self.children[0] if self.kind == "deal" else self).kind != "decision"

    @property
    def first_row(self) -> int:
        """The row of a decision's first action."""
        return self.children[0].rows[self.player]

    def acts(self, player: int) -> bool:
        return self.kind == "decision" and self.player == player

    def path(self) -> list[Self]:
        """The nodes from the root, which is left out, to this one."""
        nodes, node = [], self
        while node.parent is not None:
            nodes.append(node)
            node = node.parent
        return nodes[::-1]


NodeT = TypeVar("NodeT", bound=PublicNode)


@dataclass(frozen=True, eq=False)
class BettingTree(Generic[NodeT]):
    """The betting and the layout of a game of cards: all that ranges and locks do not change."""

    nodes: list[list[NodeT]]  # of each street, in preorder
    layout: RankedLayout
    line: tuple[str, ...]  # in a subgame, the actions and deals before its root

    @cached_property
    def offsets(self) -> dict[NodeT, int]:
        """Each decision's first sequence, street by street."""
        return {
            node: offset
            for player in (0, 1)
            for nodes, offsets in zip(self.nodes, self.layout.offsets[player], strict=True)
            for node, offset in zip(_decisions(nodes, player), offsets.tolist(), strict=True)
        }

    @cached_property
    def decisions(self) -> list[list[NodeT]]:
        """Each player's decisions, in the order of the treeplex."""
        nodes = sorted(self.offsets, key=self.offsets.__getitem__)
        return [_decisions(nodes, player) for player in (0, 1)]

    @cached_property
    def first_infosets(self) -> list[np.ndarray]:
        """For each player: the first infoset of each of the `decisions`, and then their total."""
        return [np.cumsum([0, *(self.side(node).width for node in own)]) for own in self.decisions]

    def level(self, node: NodeT) -> int:
        """The node's street, counted from the root's."""
        return node.street - self.nodes[0][0].street

    def side(self, node: NodeT) -> Side:
        """The `Side` of the player who acts at `node`."""
        return self.layout.streets[self.level(node)].sides[node.player]

    def first_sequence(self, node: NodeT, action: str) -> int:
        """The sequence of an action at `node`, in the first column."""
        return self.offsets[node] + node.actions.index(action) * self.side(node).width

    def cards(self, node: NodeT, columns: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The hand [..., hand_size] and the board [..., n] of a decision's `columns` [...]."""
        layout, (boards, hands) = self.layout, self.side(node).representatives[:, columns]
        street = layout.streets[self.level(node)]
        return layout.deck.hands[layout.hands[node.player][hands]], street.boards[boards]

    def by_decision(
        self, player: int, infosets: range
    ) -> Iterator[tuple[NodeT, slice, np.ndarray, np.ndarray]]:
        """`infosets` by decision: its node, its slice of `infosets`, and their hands and boards."""
        firsts = self.first_infosets[player]
        numbers = np.arange(infosets.start, infosets.stop, infosets.step)
        decisions = firsts.searchsorted(numbers, side="right") - 1
        starts = np.flatnonzero(np.diff(decisions, prepend=-1))
        for start, end in pairwise([*starts, len(numbers)]):
            node, first = self.decisions[player][decisions[start]], firsts[decisions[start]]
            yield node, slice(start, end), *self.cards(node, numbers[start:end] - first)

    def line_to(self, node: NodeT, board: Sequence[int]) -> list[str]:
        """The actions and deals that lead to a node, on a board of its street."""
        sizes = [street.boards.shape[1] for street in self.layout.streets]
        deals = (self.layout.deck.name(board[first:end]) for first, end in pairwise(sizes))
        return [*self.line, *(step.action or next(deals) for step in node.path())]

    def representatives(self, part: Self, player: int) -> np.ndarray:
        """For each of the player's sequences in `part`, the one of this tree that stands for it.

        `part` may have less symmetry, a later root, fewer hands or fewer actions.
        """
        if part is self:
            return np.arange(self.layout.shape[player])
        layout, later = self.layout, self.level(part.nodes[0][0])
        hands = np.stack([layout.deck.recolour(suits)[1] for suits in layout.symmetries])
        images = np.searchsorted(layout.hands[player], hands[:, part.layout.hands[player]])
        columns = []
        for level, street in enumerate(part.layout.streets, later):
            boards, symmetries = layout.find_boards(level, street.boards)
            board, hand = street.sides[player].representatives
            stored = layout.streets[level].sides[player].columns
            columns.append(stored[boards[board], images[symmetries[board], hand]].astype(int))
        same = {node.betting: node for node in self.decisions[player]}
        rows = (
            self.first_sequence(same[node.betting], action) + columns[part.level(node)]
            for node in part.decisions[player]
            for action in node.actions
        )
        return np.concatenate([[0], *rows])


def lay_out(
    nodes: list[list[NodeT]],
    deck: Deck,
    boards: Sequence[Boards],
    hands: tuple[np.ndarray, np.ndarray],
    strengths: Callable[[np.ndarray, np.ndarray], np.ndarray],
    payoffs: Callable[[list[NodeT], list[NodeT]], tuple[np.ndarray, ...]],
    check: Callable[[int], None] | None = None,
    matchups: np.ndarray | None = None,
) -> RankedLayout:
    """The layout of a game of cards.

    nodes, boards: of each street; the nodes in preorder, and the boards from `deck.deal`.
    hands: [H] each player's, ascending. The first board's symmetries must keep them.
    strengths: hands [H] and one street's boards [B, n] -> [B, H], as a `RankedStreet` has them.
    payoffs: one street's folds and showdowns -> its `winnings`, `stakes`, `rakes` and any `gains`.
    check: is given the number of sequences before any hand is ranked, and may refuse it.
    matchups: as a `RankedLayout` has them.
    """
    tables, terminals = [], []
    for level, (own, dealt) in enumerate(zip(nodes, boards, strict=True)):
        deals = _of_kind(nodes[level - 1], "deal") if level else []
        _number_rows([deal.children[0] for deal in deals] or own[:1], own)
        terminals.append((folds := _of_kind(own, "fold"), showdowns := _of_kind(own, "showdown")))
        first, second = (
            _side(player, _columns(deck, dealt, hands[player]), deals, own, folds + showdowns)
            for player in (0, 1)
        )
        tables.append(Street((first, second), dealt.parents))
    if check:
        check(sum(Layout(tables).shape))

    streets, symmetries = [], boards[0].symmetries[0]
    for table, dealt, ends in zip(tables, boards, terminals, strict=True):
        copies = len(symmetries) // np.array([*map(len, dealt.symmetries)])
        cards = dealt.cards, dealt.chances, copies, partial(_ranks, strengths, hands, dealt.cards)
        winnings, stakes, rakes, *gains = payoffs(*ends)
        amounts = winnings, stakes, rakes, gains[0] if gains else np.ones_like(stakes)
        streets.append(RankedStreet(table.sides, table.parents, *cards, *amounts))
    return RankedLayout(streets, deck, hands, symmetries, matchups)


def _columns(
    deck: Deck, dealt: Boards, hands: np.ndarray
) -> tuple[Callable[[slice], np.ndarray], np.ndarray]:
    """The `find_columns` and `starts` of a `Side`."""
    if len(dealt.cards) == 1:  # keep the columns: finding them again would slow a small river
        columns, starts = deck.columns(dealt, hands)
        return columns.__getitem__, starts
    step = max(1, CHUNK // len(hands))
    chunks = (_some(dealt, slice(at, at + step)) for at in range(0, len(dealt.cards), step))
    widths = np.concatenate([np.diff(deck.columns(some, hands)[1]) for some in chunks])
    return partial(_columns_on, deck, dealt, hands), np.append(0, widths.cumsum())


def _columns_on(deck: Deck, dealt: Boards, hands: np.ndarray, boards: slice) -> np.ndarray:
    return deck.columns(_some(dealt, boards), hands)[0]


def _some(dealt: Boards, boards: slice) -> Boards:
    return Boards._make(own[boards] for own in dealt)


def _ranks(
    strengths: Callable[[np.ndarray, np.ndarray], np.ndarray],
    hands: tuple[np.ndarray, np.ndarray],
    cards: np.ndarray,
    boards: slice,
) -> Strengths:
    (either,) = np.bincount(np.concatenate(hands)).nonzero()
    ranks = strengths(either, cards[boards]).astype(np.int16, copy=False)
    mine, theirs = (ranks.take(either.searchsorted(own), 1) for own in hands)
    return mine, theirs


def _number_rows(roots: list[NodeT], nodes: list[NodeT]) -> None:
    """Set the `rows` and `depths` of one street's `nodes`."""
    for row, root in enumerate(roots):
        root.rows, root.depths = (row, row), root.parent.depths if root.parent else (0, 0)
    heights = [len(roots)] * 2
    for node in _of_kind(nodes, "decision"):
        rows, depths = list(node.rows), list(node.depths)
        depths[node.player] += 1
        for child in node.children:
            rows[node.player] = heights[node.player]
            heights[node.player] += 1
            child.rows, child.depths = tuple(rows), tuple(depths)


def _side(
    player: int,
    columns: tuple[Callable[[slice], np.ndarray], np.ndarray],
    deals: list[NodeT],
    own: list[NodeT],
    ends: list[NodeT],
) -> Side:
    def rows(nodes: list[NodeT]) -> np.ndarray:
        return np.array([node.rows[player] for node in nodes], np.int64)

    decisions = _decisions(own, player)
    blocks = [(node.depths[player], len(node.children), 1) for node in decisions]
    entries = rows(deals) if deals else np.zeros(1, np.int64)
    table = np.array(blocks, np.int64).reshape(-1, 3)
    return Side(*columns, entries, table, rows(decisions), rows(ends))


def _of_kind(nodes: list[NodeT], kind: str) -> list[NodeT]:
    return [node for node in nodes if node.kind == kind]


def _decisions(nodes: list[NodeT], player: int) -> list[NodeT]:
    return [node for node in nodes if node.acts(player)]
