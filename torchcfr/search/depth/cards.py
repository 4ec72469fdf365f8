"""A depth limit in a game of cards, whose leaves need no matrix of chance.

Shapes: L leaves, N hands of the deck's, H of them that either player has.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr._util.memory import require_memory
from torchcfr._util.transforms import plain_tensors
from torchcfr.core.state import Pair, pair
from torchcfr.errors import InputError
from torchcfr.games.public.betting import PublicNode
from torchcfr.games.public.card_game import CardGame
from torchcfr.games.public.deck import met_among
from torchcfr.games.public.ranked import FLOOR, RankedPayoff
from torchcfr.games.public.states import NodeState
from torchcfr.search.depth.leaves import Leaves, Limit, name_of_cut

HAND_BYTES = 64  # at a leaf: each player's belief, value and two temporaries, in float64


@dataclass(frozen=True, eq=False)
class CardLeaves(Leaves):
    """Decisions at which play ends, on each board that a pair of hands allows."""

    names: list[str]  # [L] the lines
    nodes: list[Any]  # [L] of the betting
    boards: Tensor  # [L, 5] the cards, and then -1
    possible: Pair  # [L, N]
    whole: CardGame
    payoff: RankedPayoff  # the trunk's
    rows: list[Tensor]  # [2, nodes] for each street, the players' rows at its leaves
    kept: Tensor  # [L] their numbers, by street, node and board
    chances: Tensor  # [L] of their boards
    # Of `_tables`, by device and precision, and shared with the results of `map`.
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def split(cls, game: CardGame, limit: Limit) -> tuple[CardGame, Self]:
        """A leaf is a decision, so cards after a round are dealt, and all-ins are played out."""
        game.require_zero_sum("A depth limit", "Leave out any rake or payouts.")
        whole, stops = game.arrangement, _leaf_nodes(game, limit)
        deck = whole.layout.deck
        count = sum(int(whole.layout.streets[whole.level(node)].copies.sum()) for node in stops)
        subject = f"{game.name} has {count:,} leaves there, and"
        remedy = "Cut it sooner, or cut a subgame after a deal."
        require_memory(HAND_BYTES * count * len(deck.hands), game.device, subject, remedy)

        lines = {node.betting for node in stops}
        trunk = game.after(game.place(), lambda node: node.betting in lines)
        tree, layout = trunk.arrangement, trunk.payoff.layout
        nodes = [[node for node in street if node.kind == "leaf"] for street in tree.nodes]
        ends = [
            (node, board, chance)
            for own, street in zip(nodes, layout.streets, strict=True)
            for node in own
            for board, chance in zip(street.boards.tolist(), street.chances.tolist(), strict=True)
        ]
        allowed = np.array([deck.unblocked(board) for _, board, _ in ends], bool)
        allowed = allowed.reshape(-1, len(deck.hands))
        first, second = (torch.from_numpy(allowed & own) for own in layout.stored)
        kept = (first * deck.met(second.double())).any(-1).nonzero()[:, 0]
        ends = [ends[number] for number in kept.tolist()]
        name = name_of_cut(game, len(ends), trunk.num_infosets > 0)
        leaves = cls(
            names=["/".join(tree.line_to(node, board)) for node, board, _ in ends],
            nodes=[node for node, _, _ in ends],
            boards=torch.tensor([board + [-1] * (5 - len(board)) for _, board, _ in ends]),
            possible=(first[kept], second[kept]),
            whole=game,
            payoff=trunk.payoff,
            rows=[torch.tensor([node.rows for node in own]).long().view(-1, 2).T for own in nodes],
            kept=kept,
            chances=torch.tensor([chance for _, _, chance in ends], dtype=torch.float64),
        )
        return replace(trunk, name=name), leaves.map(lambda ranges: ranges)  # to their device

    @cached_property
    def states(self) -> list[NodeState]:
        return list(map(self.whole.public_states().find, self.names))

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.payoff.parameters

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        device = (payoff := self.payoff.map(function)).device
        return replace(self, payoff=payoff, possible=pair(lambda p: self.possible[p].to(device)))

    def tremble(self, epsilon: float) -> Self:
        return replace(self, whole=self.whole.tremble(epsilon))

    def reach(self, player: int, sequence_form: Tensor) -> Tensor:
        held = self.narrowed()
        return held.widen(held.reach(player, sequence_form))

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        held = self.narrowed()
        return held.widen(held.meet(player, held.narrow(opposing) * held.possible[1 - player]))

    def gather(self, player: int, values: Tensor) -> Tensor:
        held = self.narrowed()
        return held.gather(player, held.narrow(values) * held.possible[player])

    def narrowed(self) -> "HeldLeaves":
        if (key := (self.payoff.device, self.payoff.dtype)) not in self.cache:
            with plain_tensors():
                self.cache[key] = self._tables()
        hands, holds, sequences, possible, chances = self.cache[key]
        (shares, meeting), size = self.payoff.deal(), self.possible[0].shape[-1]
        shares = [take(sum_into(size, self.payoff.hands(p), shares[p]), hands) for p in (0, 1)]
        return HeldLeaves(
            names=self.names,
            possible=possible,
            ranges=tuple(map(torch.clone, self.parameters)),
            hands=hands,
            size=size,
            holds=holds,
            sequences=sequences,
            sizes=self.payoff.shape,
            shares=pair(lambda p: shares[p][..., None, :] * possible[p]),
            scales=pair(lambda p: shares[p][..., None, :] + FLOOR),
            chances=pair(lambda p: chances[:, None] / meeting[..., None] * possible[p]),
        )

    def _tables(self) -> tuple[Any, ...]:
        """The fields of `narrowed` that do not depend on the ranges."""
        layout, like = self.payoff.layout, self.payoff.ranges[0]
        hands = np.union1d(*layout.hands)

        def sequences(player: int) -> Tensor:
            tables = []
            for level, street in enumerate(layout.streets):
                moved, firsts = layout.rows(player, level)[self.rows[level][player].numpy()].T
                columns = layout.earlier_columns(player, level)[moved] + firsts[:, None]
                table = np.zeros((len(firsts), len(street.boards), len(hands)), np.int64)
                boards, own = street.sides[player].representatives
                table[:, boards, hands.searchsorted(layout.hands[player][own])] = columns
                tables.append(table.reshape(-1, len(hands)))
            return torch.from_numpy(np.concatenate(tables)[self.kept.numpy()]).to(like.device)

        possible = pair(lambda p: self.possible[p][:, hands].to(like))
        holds, chances = torch.from_numpy(layout.deck.holds[:, hands]), self.chances.to(like)
        index = torch.from_numpy(hands).to(like.device)
        return index, holds.to(like), pair(sequences), possible, chances


@dataclass(frozen=True, eq=False)
class HeldLeaves(Leaves):
    """`CardLeaves` for the hands of the ranges alone. Its inputs are 0 at impossible hands."""

    names: list[str]
    possible: Pair  # [L, H] as 0 or 1
    ranges: Pair  # copies of those that the shares come from
    hands: Tensor  # [H] out of the deck's
    size: int  # N
    holds: Tensor  # [blockers, H]
    sequences: Pair  # [L, H] each hand's last
    sizes: tuple[int, ...]  # of the sequence forms
    shares: Pair  # [..., L, H] of the ranges; 0 where a hand is impossible
    scales: Pair  # [..., 1, H] the factor of each hand's own utilities
    chances: Pair  # [..., L, H] of each pair of hands that can meet, for its shares

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.ranges

    def widen(self, table: Tensor) -> Tensor:
        return sum_into(self.size, self.hands, table)

    def narrow(self, table: Tensor) -> Tensor:
        return take(table, self.hands)

    def reach(self, player: int, sequence_form: Tensor) -> Tensor:
        last = self.sequences[player]
        return take(sequence_form, last.flatten()).unflatten(-1, last.shape) * self.shares[player]

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        return met_among(self.holds.to(opposing), opposing) * self.chances[player]

    def gather(self, player: int, values: Tensor) -> Tensor:
        terms = (values * self.scales[player]).flatten(-2)
        return sum_into(self.sizes[player], self.sequences[player].flatten(), terms)


def _leaf_nodes(game: CardGame, limit: Limit) -> list[PublicNode]:
    """The first decisions of the betting that meet the limit."""
    tree, states = game.arrangement, game.public_states()
    first = tree.nodes[0][0].street + (tree.nodes[0][0].kind == "deal")

    def holds(node: PublicNode | None) -> bool:
        if limit.where is None or node is None or node.parent is None:
            return False
        boards = states.on_all_boards(node)
        found = {bool(limit.where(state)): state for state in boards}
        if len(found) > 1:
            raise InputError(
                f"`where` holds {found[True].where} but not {found[False].where}. A game of cards "
                "is cut alike on all boards, so let it go by the betting."
            )
        return True in found

    def stops(node: PublicNode) -> bool:
        depth = sum(bool(step.action) for step in node.path())
        if depth == limit.depth or node.street - first == limit.round:
            return True
        return (not node.action and holds(node.parent)) or holds(node)

    leaves, waiting = [], [tree.nodes[0][0]]
    while waiting:
        if (node := waiting.pop()).kind == "decision" and stops(node):
            leaves.append(node)
        else:
            waiting += node.children[::-1]
    return leaves
