"""A two-player zero-sum game in sequence form."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np
import torch

from torchcfr.devices import parse_device, parse_dtype
from torchcfr.errors import InputError, unknown
from torchcfr.labels import Labels
from torchcfr.payoffs import Payoff
from torchcfr.tree import Tree
from torchcfr.treeplex import Treeplex


@dataclass(frozen=True, eq=False, repr=False)
class Game:
    """Two treeplexes and a payoff. Player 0 maximises the payoff and player 1 minimises it."""

    name: str
    treeplexes: tuple[Treeplex, Treeplex]
    payoff: Payoff
    labels: tuple[Labels, Labels]
    tree: Tree | None = None  # of a game that was enumerated
    # [2, N] each player's last sequence at each node of `tree`
    node_sequences: np.ndarray | None = None
    openspiel: str | None = None  # the string of the turn-based OpenSpiel game, if it is one

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.payoff.batch_shape

    @property
    def dtype(self) -> torch.dtype:
        return self.payoff.dtype

    @property
    def device(self) -> torch.device:
        return self.payoff.device

    @property
    def num_infosets(self) -> int:
        """Of both players. Tied infosets count once."""
        return sum(
            t.num_infosets if t.ties is None else len(np.unique(t.owners[t.ties])) - 1
            for t in self.treeplexes
        )

    @property
    def num_histories(self) -> int:
        if self.tree is not None:
            return len(self.tree.move)
        rows, columns = self.payoff.shape
        return 1 + (rows - 1) * columns

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | str | None = None
    ) -> Self:
        """This game on another device or in another precision. Gradients flow back through it."""
        device = self.device if device is None else parse_device(device)
        dtype = self.dtype if dtype is None else parse_dtype(dtype)
        if (device, dtype) == (self.device, self.dtype):
            return self
        payoff = self.payoff.map(lambda tensor: tensor.to(device, dtype))
        if device.type != "meta" and not all(p.isfinite().all() for p in payoff.parameters):
            raise InputError(f"The payoffs overflow {dtype}. Scale them down, or use float64.")
        first, second = (treeplex.to(payoff.device) for treeplex in self.treeplexes)
        return replace(self, treeplexes=(first, second), payoff=payoff)

    def detach(self) -> Self:
        """This game, cut from the autograd graph of its payoffs."""
        if not any(parameter.requires_grad for parameter in self.payoff.parameters):
            return self
        return replace(self, payoff=self.payoff.map(torch.Tensor.detach))

    def has_layout_of(self, other: "Game") -> bool:
        """Whether each sequence means the same in both games. Their payoffs may differ."""
        return all(
            np.array_equal(mine.blocks, theirs.blocks)
            and self.labels[player].matches(other.labels[player], mine.num_infosets)
            for player, (mine, theirs) in enumerate(
                zip(self.treeplexes, other.treeplexes, strict=True)
            )
        )

    def find_infoset(self, name: str, player: int | None = None) -> tuple[int, list[int]]:
        """The player who has an infoset of this name, and its numbers (several if it is tied)."""
        if player not in (None, 0, 1):
            raise InputError(f"player must be 0 or 1, not {player!r}.")
        players = (0, 1) if player is None else (player,)
        found = [(p, infosets) for p in players if (infosets := self.labels[p].find(name))]
        if len(found) == 2:
            raise InputError(f"Both players have an infoset {name!r}. Say which player you mean.")
        if not found:
            names = (
                self.labels[p].name(j)
                for p in players
                for j in islice(range(self.treeplexes[p].num_infosets), 1000)
            )
            raise unknown("infoset", name, (repr(n) for n in dict.fromkeys(names)), most=5)
        return found[0]

    def __repr__(self) -> str:
        batch = f", batch={list(self.batch_shape)}" if self.batch_shape else ""
        return f"Game({self.name!r}, infosets={self.num_infosets:,}{batch})"
