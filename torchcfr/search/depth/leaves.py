"""Where a game is cut, and the public states there. Shapes: L leaves, H hands, S sequences."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import added, sum_into, take
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames.cut import Cut
from torchcfr.core.subgames.states import PublicState
from torchcfr.core.tree import CHANCE, spans
from torchcfr.errors import InputError, check_count


@dataclass(frozen=True)
class Limit:
    """Play ends at the first public state that meets any of these."""

    depth: int | None = None  # so many actions of the players have been taken
    round: int | None = None  # so many rounds are over. One ends when chance follows a player
    where: Callable[[PublicState], object] | None = None

    def __post_init__(self) -> None:
        if self.depth is None and self.round is None and self.where is None:
            raise InputError("Say where to cut the game: give depth, round or where.")
        for name in ("depth", "round"):
            if (count := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(name, count, least=1))
        if self.where is not None and not callable(self.where):
            raise InputError(f"where must be a function of a public state, not {self.where!r}.")

    def leaves_below(self, root: PublicState) -> list[PublicState]:
        """From left to right. Actions and rounds count from `root`."""
        leaves, stack = [], [(root, 0, 0)]
        while stack:
            state, depth, rounds = stack.pop()
            ends = depth == self.depth or rounds == self.round
            if ends or (self.where and state is not root and self.where(state)):
                leaves.append(state)
                continue
            acts = state.player != CHANCE
            stack += [
                (child, depth + acts, rounds + (acts and child.player == CHANCE))
                for child in reversed(state.children)
            ]
        return leaves


class Part(NamedTuple):
    """Consecutive leaves that `PublicState.join` has made one state of."""

    state: PublicState
    places: Pair  # [hands] where each player's hands lie in a flat table [L × H]

    def pick(self, tables: Pair) -> Pair:
        """[..., L, H] -> [..., hands] for each player, the entries of this part."""
        return pair(lambda p: take(tables[p].flatten(-2), self.places[p].to(tables[p].device)))


def parts_of(states: Sequence[PublicState], most: int | None = None) -> list[Part]:
    """The fewest parts that have at most `most` leaves each."""
    most = most or len(states)
    groups = (states[first : first + most] for first in range(0, len(states), most))
    joined = [state for group in groups for state in group[0].join(group)]
    sizes = [[len(state.hands[player]) for state in joined] for player in (0, 1)]

    def places(player: int) -> Sequence[Tensor]:
        counts = np.array([len(state.hands[player]) for state in states])
        flat = spans(np.arange(len(states)) * counts.max(), counts)
        return torch.as_tensor(flat, device=states[0].game.device).split(sizes[player])

    return [*map(Part, joined, zip(places(0), places(1), strict=True))]


class Leaves(ABC):
    """How a kind of game goes from sequences to the hands at its leaves, and back."""

    names: Sequence[str]  # [L]
    possible: Pair  # [L, H] whether each hand can be held at each leaf

    @cached_property
    def complete(self) -> bool:
        """Whether every hand is possible at every leaf."""
        return all(not own.is_meta and own.all() for own in self.possible)

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        """As those of a `Payoff`."""
        return ()

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self

    def tremble(self, epsilon: float) -> Self:
        """These leaves, with this tremble in the game below them, if they know that game."""
        return self

    def narrowed(self) -> "Leaves":
        """Those on which a solve works. They may leave out hands that are possible at no leaf."""
        return self

    def widen(self, table: Tensor) -> Tensor:
        """Of `narrowed` leaves: [..., L, H] with 0 for the hands that they leave out."""
        return table

    def narrow(self, table: Tensor) -> Tensor:
        """The inverse of `widen`."""
        return table

    @abstractmethod
    def reach(self, player: int, sequence_form: Tensor) -> Tensor:
        """[..., S] -> [..., L, H] how likely the player is to play each hand to each leaf."""

    @abstractmethod
    def meet(self, player: int, opposing: Tensor) -> Tensor:
        """[..., L, H] the sum of the `opposing` weights that each hand meets, times chance's."""

    @abstractmethod
    def gather(self, player: int, values: Tensor) -> Tensor:
        """[..., L, H] -> [..., S] the transpose of `reach`."""

    def beliefs(self, reaches: Sequence[Tensor]) -> tuple[Pair, Pair]:
        """Each player's `reach` as a distribution over the hands, and its totals [..., L, 1].

        Where a player never comes, it is uniform.
        """
        beliefs, totals = [], []
        for player, possible in enumerate(self.possible):
            reach = self.reach(player, reaches[player])
            totals.append(total := reach.sum(-1, keepdim=True))
            lifted = torch.addcmul(reach, total.logical_not(), possible)
            beliefs.append(lifted / lifted.sum(-1, keepdim=True))
        if totals[0].shape != totals[1].shape:
            batch = torch.broadcast_shapes(totals[0].shape, totals[1].shape)[:-1]
            beliefs = [own.expand(*batch, -1) for own in beliefs]
        return tuple(beliefs), tuple(totals)


@dataclass(frozen=True, eq=False)
class StateLeaves(Leaves):
    """Public states of any kind of game, on a cut's rooted vectors.

    A leaf with fewer hands than the others is padded at the end. Tensors [..., L, H] lie in memory
    with the batch innermost, since hands are too few to vectorise.
    """

    states: Sequence[PublicState]  # [L]
    possible: Pair  # [L, H]
    sequences: Pair  # [L, H] each hand's last
    sizes: tuple[int, ...]  # of the vectors
    chance: Tensor  # [..., L, H0, H1]

    @classmethod
    def of(cls, cut: Cut, states: Sequence[PublicState]) -> Self:
        parts = parts_of(states)
        rows, columns = widths = [max(len(state.hands[p]) for state in states) for p in (0, 1)]

        def chance_of(part: Part) -> Tensor:
            deal, (first, second) = part.state.deal().sparse(), part.places
            start = first[0]  # of the part's first leaf
            places = (first[deal.rows - 1] - start) * columns + second[deal.columns - 1] % columns
            return sum_into(part.state.count * rows * columns, places, deal.values)

        chance = torch.cat([*map(chance_of, parts)], -1).unflatten(-1, (-1, rows, columns))
        meets = (chance != 0).reshape(-1, len(states), rows, columns).any(0)
        # A leaf that chance never plays to keeps a hand, so that its beliefs sum to 1.
        meets[:, 0, 0] |= ~meets.flatten(1).any(1)

        def sequences(player: int) -> Tensor:
            table = chance.new_zeros(len(states), widths[player], dtype=torch.int64)
            for state, places in parts:
                table.view(-1)[places[player]] = table.new_tensor(cut.last(player, state))
            return table

        possible = meets.any(2), meets.any(1)
        return cls(states, possible, pair(sequences), cut.payoff.shape, chance)

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return ["/".join(state.history) for state in self.states]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.chance.flatten(-3),)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        chance = function(self.parameters[0]).unflatten(-1, self.chance.shape[-3:])
        possible, sequences = (
            tuple(own.to(chance.device) for own in both) for both in (self.possible, self.sequences)
        )
        return replace(self, possible=possible, sequences=sequences, chance=chance)

    def tremble(self, epsilon: float) -> Self:
        below = self.states[0].game.tremble(epsilon).public_states()
        return replace(self, states=list(map(below.find, self.states)))

    def reach(self, player: int, sequence_form: Tensor) -> Tensor:
        last = self.sequences[player]
        reach = sequence_form.movedim(-1, 0).index_select(0, last.flatten())
        reach = reach.view(*last.shape, *reach.shape[1:]).movedim((0, 1), (-2, -1))
        return reach if self.complete else reach * self.possible[player]

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        chance = self.chance.mT if player else self.chance
        if chance.ndim > 3 or opposing.ndim != 3:
            return (chance @ opposing[..., None])[..., 0]
        return torch.bmm(chance, opposing.permute(1, 2, 0)).permute(2, 0, 1)

    def gather(self, player: int, values: Tensor) -> Tensor:
        terms = values.movedim((-2, -1), (0, 1)).flatten(0, 1)
        sums = terms.new_zeros(self.sizes[player], *terms.shape[1:])
        return added(sums, 0, self.sequences[player].flatten(), terms).movedim(0, -1)


def name_of_cut(game: Game, leaves: int, acts: bool) -> str:
    """The name of `game` cut at so many `leaves`. There must be some, and a player who `acts`."""
    if not leaves:
        raise InputError(
            f"{game.name} always ends before this limit, so nothing is cut. Give a smaller depth "
            "or round, or a `where` that holds at some public state."
        )
    if not acts:
        raise InputError(f"No player of {game.name} acts before this limit. Cut it later.")
    return f"{game.name} cut at {leaves:,} {'leaves' if leaves > 1 else 'leaf'}"
