"""A depth limit in hold'em. Shapes: L leaves, B boards of a street, H a player's stored hands."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import added, sum_into, take
from torchcfr.core.state import Pair, pair
from torchcfr.errors import InputError
from torchcfr.games.holdem.betting import BettingNode, Stop
from torchcfr.games.holdem.cards import DECK, HANDS, unblocked
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.public.card_game import CardState
from torchcfr.games.public.ranked import FLOOR, RankedPayoff
from torchcfr.search.depth import Leaves, Limit, split
from torchcfr.search.depth.game import name_of_cut


@dataclass(frozen=True, eq=False)
class HoldemLeaves(Leaves):
    """Decisions at which play ends, on each board that a pair of hands allows.

    The hands are all 1,326, in the order of `HANDS`.
    """

    names: list[str]  # [L] the lines
    boards: Tensor  # [L, 5] the cards, and then -1
    pots: Tensor  # [L] with any bets of the street
    stacks: Tensor  # [L] the lesser of the two
    possible: Pair  # [L, 1326]
    whole: Holdem
    payoff: RankedPayoff  # the trunk's
    rows: list[Tensor]  # [2, nodes] for each street, the players' rows at its leaves
    kept: Tensor  # [L] their numbers, by street, node and board
    chances: Tensor  # [L] of their boards

    @cached_property
    def states(self) -> list[CardState]:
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
        return self._among_all(player, torch.cat(parts, -2).index_select(-2, self.kept))

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        chances = self.chances.to(opposing)[:, None] / self.payoff.deal()[1][..., None]
        return DECK.met(opposing * self.possible[1 - player]) * self.possible[player] * chances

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

    def _among_all(self, player: int, values: Tensor) -> Tensor:
        """[..., L, H] -> [..., L, 1326]"""
        return sum_into(len(HANDS), self.payoff.hands(player), values) * self.possible[player]


@split.register
def _split(game: Holdem, limit: Limit) -> tuple[Holdem, HoldemLeaves]:
    """A leaf is a decision, so the card after a round is dealt, and all-ins are played out."""
    game.require_zero_sum("A depth limit", "Leave out the rake.")
    trunk = game.after(game.place(), stop=_stop(game, limit))
    tree, ends = trunk.arrangement, []
    for nodes, street in zip(tree.nodes, tree.layout.streets, strict=True):
        boards = list(zip(street.boards.tolist(), street.chances.tolist(), strict=True))
        ends += [(node, *board) for node in nodes if node.kind == "leaf" for board in boards]
    allowed = np.array([unblocked(board) for _, board, _ in ends], bool).reshape(-1, len(HANDS))
    first, second = (torch.from_numpy(allowed & own) for own in tree.layout.stored)
    kept = (first * DECK.met(second.double())).any(-1).nonzero()[:, 0]
    ends, spot = [ends[number] for number in kept.tolist()], game.spot
    name = name_of_cut(game, len(ends), trunk.num_infosets > 0)
    leaves = HoldemLeaves(
        names=["/".join(tree.line_to(node, board)) for node, board, _ in ends],
        boards=torch.tensor([[*board, -1, -1][:5] for _, board, _ in ends]),
        pots=torch.tensor([spot.pot + sum(node.spent) for node, *_ in ends], dtype=torch.float32),
        stacks=torch.tensor(
            [spot.stack - max(node.spent) for node, *_ in ends], dtype=torch.float32
        ),
        possible=(first[kept], second[kept]),
        whole=game,
        payoff=trunk.payoff,
        rows=[
            torch.tensor([n.rows for n in nodes if n.kind == "leaf"], dtype=torch.int64)
            .view(-1, 2)
            .T
            for nodes in tree.nodes
        ],
        kept=kept,
        chances=torch.tensor([chance for *_, chance in ends], dtype=torch.float64),
    )
    return replace(trunk, name=name), leaves.map(lambda ranges: ranges)


def _stop(game: Holdem, limit: Limit) -> Stop:
    tree, states = game.arrangement, game.public_states()
    first = tree.nodes[0][0].street + (tree.nodes[0][0].kind == "deal")
    same = {node.betting: node for node in tree.offsets} if limit.where else {}

    def holds(node: BettingNode | None) -> bool:
        if limit.where is None or node is None or node.parent is None:
            return False
        boards = states.on_all_boards(node)
        found = {bool(limit.where(state)): state for state in boards}
        if len(found) > 1:
            raise InputError(
                f"`where` holds {found[True].where} but not {found[False].where}. Hold'em is cut "
                "alike on all boards, so let it go by the betting."
            )
        return True in found

    def stop(node: BettingNode) -> bool:
        depth = sum(bool(step.action) for step in node.path())
        if depth == limit.depth or node.street - first == limit.round:
            return True
        own = same.get(node.betting) if same else None
        return own is not None and ((not own.action and holds(own.parent)) or holds(own))

    return stop
