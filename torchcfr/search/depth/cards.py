"""A depth limit in a game of cards, whose leaves need no matrix of chance.

Shapes: L leaves, N hands of the deck's, H of them that are stored for a player.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import added, sum_into, take
from torchcfr._util.memory import require_memory
from torchcfr.core.state import Pair, pair
from torchcfr.errors import InputError
from torchcfr.games.public.betting import PublicNode
from torchcfr.games.public.card_game import CardGame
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
        rows = [own.to(device) for own in self.rows]
        possible = pair(lambda p: self.possible[p].to(device))
        return replace(self, payoff=payoff, rows=rows, kept=self.kept.to(device), possible=possible)

    def tremble(self, epsilon: float) -> Self:
        return replace(self, whole=self.whole.tremble(epsilon))

    def reach(self, player: int, sequence_form: Tensor) -> Tensor:
        tables = self.payoff.reaches(player, sequence_form, self.payoff.deal()[0][player])
        parts = [
            table.index_select(-3, rows[player]).flatten(-3, -2)
            for table, rows in zip(tables, self.rows, strict=True)
        ]
        reach, possible = torch.cat(parts, -2).index_select(-2, self.kept), self.possible[player]
        return sum_into(possible.shape[-1], self.payoff.hands(player), reach) * possible

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        chances = self.chances.to(opposing)[:, None] / self.payoff.deal()[1][..., None]
        met = self.payoff.layout.deck.met(opposing * self.possible[1 - player])
        return met * self.possible[player] * chances

    def gather(self, player: int, values: Tensor) -> Tensor:
        values = take(values * self.possible[player], self.payoff.hands(player))
        shapes = [self.payoff.table(player, street).shape for street in range(len(self.rows))]
        sizes = [rows.shape[1] * shape[1] for rows, shape in zip(self.rows, shapes, strict=True)]
        streets = sum_into(sum(sizes), self.kept, values.mT).mT.split(sizes, -2)
        tables = [
            added(
                part.new_zeros(*part.shape[:-2], *shape),
                -3,
                rows[player],
                part.unflatten(-2, (rows.shape[1], shape[1])),
            )
            for part, rows, shape in zip(streets, self.rows, shapes, strict=True)
        ]
        first, rest = self.payoff.collect(player, tables, self.payoff.deal()[0][player] + FLOOR)
        return torch.cat([first.sum(-1, keepdim=True), rest], -1)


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
