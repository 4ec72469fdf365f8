"""Leaves that are public states of any kind of game. Shapes: L leaves, H hands, S sequences.

Tensors [..., L, H] lie in memory with the batch innermost, since hands are too few to vectorise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import added
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames.cut import Cut
from torchcfr.core.subgames.states import PublicState
from torchcfr.search.depth.leaves import Leaves


@dataclass(frozen=True, eq=False)
class StateLeaves(Leaves):
    """Of a cut's rooted vectors. A leaf with fewer hands than the others is padded at the end."""

    states: Sequence[PublicState]  # [L]
    possible: Pair  # [L, H]
    sequences: Pair  # [L, H] each hand's last
    sizes: tuple[int, ...]  # of the vectors
    chance: Tensor  # [..., L × H0 × H1]

    @classmethod
    def of(cls, cut: Cut, states: Sequence[PublicState]) -> Self:
        chances = [state.chance() for state in states]
        rows, columns = (max(chance.shape[axis] for chance in chances) for axis in (-2, -1))
        chance = torch.stack(
            [pad(c, (0, columns - c.shape[-1], 0, rows - c.shape[-2])) for c in chances], -3
        )
        meets = (chance != 0).reshape(-1, *chance.shape[-3:]).any(0)
        # A leaf that chance never plays to keeps a hand, so that its beliefs sum to 1.
        meets[:, 0, 0] |= ~meets.flatten(1).any(1)

        def sequences(player: int) -> Tensor:
            table = torch.zeros(len(states), (rows, columns)[player], dtype=torch.int64)
            for row, state in zip(table, states, strict=True):
                last = torch.as_tensor(cut.last(player, state))
                row[: len(last)] = last
            return table.to(chance.device)

        possible = meets.any(2), meets.any(1)
        return cls(states, possible, pair(sequences), cut.payoff.shape, chance.flatten(-3))

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return ["/".join(state.history) for state in self.states]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.chance,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        chance = function(self.chance)
        possible, sequences = (
            tuple(own.to(chance.device) for own in both) for both in (self.possible, self.sequences)
        )
        return replace(self, possible=possible, sequences=sequences, chance=chance)

    def tremble(self, epsilon: float) -> Self:
        below = self.states[0].game.tremble(epsilon).public_states()
        return replace(self, states=list(map(below.find, self.states)))

    def reach(self, player: int, sequence_form: Tensor) -> Tensor:
        reach = sequence_form.movedim(-1, 0).contiguous()[self.sequences[player]]
        reach = reach.movedim((0, 1), (-2, -1))
        return reach if self.complete else reach * self.possible[player]

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        chance = self.chance.unflatten(-1, (*self.possible[0].shape, -1))
        chance = chance.mT if player else chance
        if chance.ndim > 3 or opposing.ndim != 3:
            return (chance @ opposing[..., None])[..., 0]
        return torch.bmm(chance, opposing.permute(1, 2, 0)).permute(2, 0, 1)

    def gather(self, player: int, values: Tensor) -> Tensor:
        terms = values.movedim((-2, -1), (0, 1)).flatten(0, 1)
        sums = terms.new_zeros(self.sizes[player], *terms.shape[1:])
        return added(sums, 0, self.sequences[player].flatten(), terms).movedim(0, -1)
