"""Terminals that pay by a matrix [H0, H1] over both players' hands, of which few are distinct.

Shapes: H0 and H1 hands, T terminals, and K distinct matrices, each the product of one of M tables
of payoffs and one of L tables of chance's weights. Rows are those of `layout.py`.
"""

from collections.abc import Callable, Sequence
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
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import TooLargeError
from torchcfr.games.public.layout import Layout, Side, Street

# With larger matrices, the dense products of `utility` are faster than the kernel.
KERNEL_ENTRIES = 256**2
MAX_SEQUENCES = 2**31 - 1  # of one player, so that 32 bits number them

# Some neighbouring matrices [k], and each player's rows [k, n] at their terminals, numbered from 1.
MatrixGroup = tuple[slice, tuple[Tensor, Tensor]]


def check_sequences(count: int, name: str, remedy: str) -> None:
    if count > MAX_SEQUENCES:
        raise TooLargeError(
            f"A player of {name} has over {MAX_SEQUENCES:,} sequences, which is the most that a "
            f"public game may have. {remedy}"
        )


def first_sequences(rows: np.ndarray, hands: int) -> np.ndarray:
    """The first sequence of each of the `rows` of a `MatrixLayout`, given the player's `hands`."""
    return np.maximum(0, (rows - 1) * hands + 1)


@dataclass(frozen=True, eq=False)
class RowTreeplex(Treeplex):
    """A treeplex that stores one parent for all the hands of a public decision."""

    side: Side = field(kw_only=True)

    def parent_runs(self) -> tuple[int, np.ndarray]:
        return self.side.width, first_sequences(self.side.parents, self.side.width)


@dataclass(frozen=True, eq=False)
class MatrixLayout(Layout):
    """One street with one board, since the matrices have all of chance in them.

    So infoset d × H + h is decision d with hand h, and the rows are the sequences of the public
    decisions alone. The terminals are sorted by matrix. Matrices with fewer terminals come first.
    """

    starts: np.ndarray  # [K + 1] the first terminal of each matrix
    factors: np.ndarray  # [2, K] the table of payoffs and the table of weights of each matrix
    _groups: dict[torch.device, list[MatrixGroup]] = field(default_factory=dict)

    @classmethod
    def of(cls, sides: Sequence[Side], starts: np.ndarray, factors: np.ndarray) -> Self:
        return cls([Street((sides[0], sides[1]), np.zeros(1, np.int64))], starts, factors)

    @cached_property
    def hands(self) -> tuple[int, int]:
        """How many hands each player has."""
        return self.side(0).width, self.side(1).width

    def side(self, player: int) -> Side:
        return self.streets[0].sides[player]

    def treeplex(self, player: int) -> Treeplex:
        plain = super().treeplex(player)
        return RowTreeplex(plain.blocks, plain.find_parents, side=self.side(player))

    def groups(self, device: torch.device) -> list[MatrixGroup]:
        """The matrices in groups of about as many terminals, whose rows are padded with 0."""
        if device not in self._groups:
            sizes = np.frexp(np.diff(self.starts))[1]
            bounds = pairwise([0, *(1 + np.flatnonzero(np.diff(sizes))).tolist(), len(sizes)])
            # The tensors outlive this call, and autograd cannot save ones made in inference mode.
            with torch.inference_mode(False):
                self._groups[device] = [
                    self._group(first, end, device) for first, end in bounds if first < end
                ]
        return self._groups[device]

    def _group(self, first: int, end: int, device: torch.device) -> MatrixGroup:
        counts = np.diff(self.starts[first : end + 1])
        rows = np.full((2, len(counts), counts.max()), -1)
        places = spans(np.arange(len(counts)) * counts.max(), counts)
        for own, side in zip(rows.reshape(2, -1), self.streets[0].sides, strict=True):
            own[places] = side.terminals[self.starts[first] : self.starts[end]]
        both = torch.as_tensor(rows + 1, device=device)
        return slice(first, end), (both[0], both[1])


@dataclass(frozen=True, eq=False)
class MatrixPayoff(Payoff):
    payoffs: Tensor  # [..., M × H0 × H1] the first player's
    # [..., L × H0 × H1] how likely chance is to deal two hands and to play to a terminal
    weights: Tensor
    layout: MatrixLayout

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.layout.shape

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.payoffs, self.weights

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, payoffs=function(self.payoffs), weights=function(self.weights))

    @property
    def tables(self) -> list[Tensor]:
        """[..., M, H0, H1] the `payoffs`, and [..., L, H0, H1] the `weights`."""
        return [own.unflatten(-1, (-1, *self.layout.hands)) for own in self.parameters]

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
        large = self.layout.hands[0] * self.layout.hands[1] > KERNEL_ENTRIES
        if not fits or large or not self.layout.starts[-1]:
            return super().utility_into(player, reaches, out)
        from torchcfr.games.public.matrix_kernels import multiply

        multiply(self.layout, self._facing[player], player, reach, out)

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor:
        return self._product(player, opposing(player, reaches), self._factor(1))

    def range(self) -> tuple[Tensor, Tensor]:
        """[..., 1] the least and the greatest payoff of hands that can meet at its terminal."""
        payoffs, never = self._factor(0).detach(), self._factor(1) == 0
        low = torch.where(never, torch.inf, payoffs).flatten(-3).amin(-1, keepdim=True)
        return low, torch.where(never, -torch.inf, payoffs).flatten(-3).amax(-1, keepdim=True)

    def matches(self, other: Payoff, sources: Sources | None, rounding: float) -> bool:
        # A probe takes several vectors of the game's size.
        if sources is None and isinstance(other, MatrixPayoff) and self._ends_like(other.layout):
            mine, theirs = (side._matrices.cpu().double() for side in (self, other))
            if mine.shape == theirs.shape and torch.allclose(mine, theirs, rounding, atol=0):
                return True
        return super().matches(other, sources, rounding)

    def _ends_like(self, other: MatrixLayout) -> bool:
        mine = self.layout
        same = (np.array_equal(mine.side(p).terminals, other.side(p).terminals) for p in (0, 1))
        return mine.hands == other.hands and np.array_equal(mine.starts, other.starts) and all(same)

    def _factor(self, number: int) -> Tensor:
        """[..., K, H0, H1] each matrix's payoffs if `number` is 0, or its weights if it is 1."""
        return self.tables[number][..., self.layout.factors[number], :, :]

    def _product(self, player: int, reach: Tensor, matrices: Tensor) -> Tensor:
        own, theirs = self.layout.hands[player], self.layout.hands[1 - player]
        # In both tables, a row of zeros for the filling comes before that of the empty sequence.
        empty = reach[..., :1].expand(*reach.shape[:-1], theirs)
        table = pad(torch.cat([empty, reach[..., 1:]], -1), (theirs, 0)).unflatten(-1, (-1, theirs))
        batch = torch.broadcast_shapes(reach.shape[:-1], matrices.shape[:-3])
        sums = reach.new_zeros(*batch, 2 + (self.shape[player] - 1) // own, own)
        for span, rows in self.layout.groups(reach.device):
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
