"""The payoff of a public game: one matrix [H0, H1] for each public terminal, and few distinct ones.

Shapes: H0 and H1 hands, T public terminals, and K distinct matrices, each the product of
one of M tables of payoffs and one of L weights of chance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.guards import has_tangents
from torchcfr._util.indexing import added
from torchcfr.core.payoffs import Payoff, Reaches, opposing
from torchcfr.core.payoffs.base import Sources
from torchcfr.core.tree import spans

# With larger matrices, the dense products of `utility` are faster than the kernel.
KERNEL_ENTRIES = 256**2

# Some neighbouring matrices [k], and each player's rows [k, n] at their terminals, numbered from 1.
Group = tuple[slice, tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Ends:
    """The public terminals, sorted by their matrix. Matrices with fewer terminals come first."""

    hands: tuple[int, int]
    rows: np.ndarray  # [2, T] each player's last row, in int32
    starts: np.ndarray  # [K + 1] the first terminal of each matrix
    factors: np.ndarray  # [2, K] the table of payoffs and the weight of each matrix
    _groups: dict[torch.device, list[Group]] = field(default_factory=dict)

    def groups(self, device: torch.device) -> list[Group]:
        """Matrices with about as many terminals, each filled up to the most with the number 0."""
        if device not in self._groups:
            sizes = np.frexp(np.diff(self.starts))[1]
            bounds = pairwise([0, *(1 + np.flatnonzero(np.diff(sizes))).tolist(), len(sizes)])
            # The tensors outlive this call, and autograd cannot save ones made in inference mode.
            with torch.inference_mode(False):
                self._groups[device] = [
                    self._group(first, end, device) for first, end in bounds if first < end
                ]
        return self._groups[device]

    def _group(self, first: int, end: int, device: torch.device) -> Group:
        counts = np.diff(self.starts[first : end + 1])
        rows = np.full((2, len(counts), counts.max()), -1)
        places = spans(np.arange(len(counts)) * counts.max(), counts)
        hands = np.array(self.hands)[:, None]
        terminals = self.rows[:, self.starts[first] : self.starts[end]]
        rows.reshape(2, -1)[:, places] = (terminals + hands - 1) // hands
        both = torch.as_tensor(rows + 1, device=device)
        return slice(first, end), (both[0], both[1])


@dataclass(frozen=True, eq=False)
class PublicPayoff(Payoff):
    payoffs: Tensor  # [..., M × H0 × H1] the first player's
    # [..., L × H0 × H1] how likely chance is to deal two hands and to play to a terminal
    weights: Tensor
    ends: Ends
    shape: tuple[int, int]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.payoffs, self.weights

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, payoffs=function(self.payoffs), weights=function(self.weights))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        tracked = any(p.requires_grad for p in self.parameters) or has_tangents(self.parameters)
        matrices = self._factor(0) * self._factor(1) if tracked else self._matrices
        earned = self._product(player, opposing(player, reaches), matrices)
        return -earned if player else earned

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        reach = opposing(player, reaches)
        # The kernel checks no bounds.
        fits = all(
            tensor.shape == (*out.shape[:-1], self.shape[owner])
            and tensor.dtype == self.dtype
            and tensor.is_contiguous()
            for owner, tensor in ((player, out), (1 - player, reach))
        )
        large = self.ends.hands[0] * self.ends.hands[1] > KERNEL_ENTRIES
        if not fits or large or not self.ends.rows.size:
            return super().utility_into(player, reaches, out)
        from torchcfr.games.public.product import multiply

        multiply(self.ends, self._facing[player], player, reach, out)

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor:
        return self._product(player, opposing(player, reaches), self._factor(1))

    def range(self) -> tuple[Tensor, Tensor]:
        """[..., 1] the least and the greatest payoff of hands that can meet at its terminal."""
        payoffs, never = self._factor(0).detach(), self._factor(1) == 0
        low = torch.where(never, torch.inf, payoffs).flatten(-3).amin(-1, keepdim=True)
        return low, torch.where(never, -torch.inf, payoffs).flatten(-3).amax(-1, keepdim=True)

    def matches(self, other: Payoff, sources: Sources | None, rounding: float) -> bool:
        # A probe takes several vectors of the game's size.
        if sources is None and isinstance(other, PublicPayoff) and self._ends_like(other):
            mine, theirs = (side._matrices.cpu().double() for side in (self, other))
            if mine.shape == theirs.shape and torch.allclose(mine, theirs, rounding, atol=0):
                return True
        return super().matches(other, sources, rounding)

    def _ends_like(self, other: "PublicPayoff") -> bool:
        mine, theirs = self.ends, other.ends
        return np.array_equal(mine.starts, theirs.starts) and np.array_equal(mine.rows, theirs.rows)

    def _factor(self, number: int) -> Tensor:
        """[..., K, H0, H1] the payoffs of each matrix, or its weights."""
        tables = self.parameters[number].unflatten(-1, (-1, *self.ends.hands))
        return tables[..., self.ends.factors[number], :, :]

    def _product(self, player: int, reach: Tensor, matrices: Tensor) -> Tensor:
        own, theirs = self.ends.hands[player], self.ends.hands[1 - player]
        # In both tables, a row of zeros for the filling comes before that of the empty sequence.
        empty = reach[..., :1].expand(*reach.shape[:-1], theirs)
        table = pad(torch.cat([empty, reach[..., 1:]], -1), (theirs, 0)).unflatten(-1, (-1, theirs))
        batch = torch.broadcast_shapes(reach.shape[:-1], matrices.shape[:-3])
        sums = reach.new_zeros(*batch, 2 + (self.shape[player] - 1) // own, own)
        for span, rows in self.ends.groups(reach.device):
            met = table.index_select(-2, rows[1 - player].flatten()).unflatten(-2, rows[0].shape)
            earned = met @ (matrices if player else matrices.mT)[..., span, :, :]
            sums = added(sums, -2, rows[player].flatten(), earned.flatten(-3, -2), in_place=True)
        return torch.cat([sums[..., 1, :].sum(-1, keepdim=True), sums[..., 2:, :].flatten(-2)], -1)

    @cached_property
    def _matrices(self) -> Tensor:
        with torch.inference_mode(False):
            return (self._factor(0) * self._factor(1)).detach()

    @cached_property
    def _facing(self) -> tuple[Tensor, Tensor]:
        """[..., K, opposing hands, own hands and padding] each player's own payoffs."""
        both = self._matrices.mT, -self._matrices
        first, second = (pad(own, (0, -own.shape[-1] % 16)) for own in both)
        return first.contiguous(), second.contiguous()
