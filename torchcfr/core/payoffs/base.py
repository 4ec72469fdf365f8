"""What every payoff operator offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr.errors import InputError, common_batch

# [..., S] each player's strategy in sequence form. With two players, the opponent's alone will do.
Reaches = Sequence[Tensor] | Tensor
Sources = Sequence[np.ndarray]  # [S] for each player, each sequence's place in another game
GOLDEN = (1 + 5**0.5) / 2  # its multiples' fractions never repeat
NOT_LINEAR = (
    "The payoff of a depth-limited game is no matrix, and this needs one. Use torchcfr.solve, or "
    "the whole game."
)


def opposing(player: int, reaches: Reaches) -> Tensor:
    """The sequence form of `player`'s one opponent, whether or not `reaches` has both."""
    return reaches if isinstance(reaches, Tensor) else reaches[1 - player]


def others(player: int, reaches: Reaches) -> list[tuple[int, Tensor]]:
    """Each other player, with that player's sequence form."""
    if isinstance(reaches, Tensor):
        return [(1 - player, reaches)]
    return [(other, reach) for other, reach in enumerate(reaches) if other != player]


# In a game of cards with fewer sequences, torch has finished before the kernels are loaded.
LEAST_COMPILED = 100_000


class Payoff(ABC):
    """The matrix A [..., S0, S1] for which xᵀ A y is the first player's expected utility.

    A subclass gives `shape`, `parameters`, `map`, and either `utility` or `matvec` and `rmatvec`.
    One of another number of players, or of general sums, sets `zero_sum = False`.
    """

    shape: tuple[int, ...]  # the players' sequence counts, S0 and S1
    zero_sum = True  # of two players. If not, there is no matrix, and `utility` is all there is
    traceable = True  # whether its products are torch operations, which `torch.compile` can record
    skips_zeros = False  # whether its products take far less time where most of the reach is 0
    # False under a depth limit. Then `utility` reads the player's own reach too, and scores hold
    # the values at the limit fixed.
    linear = True

    @property
    @abstractmethod
    def parameters(self) -> tuple[Tensor, ...]:
        """The tensors that carry the batch and the gradients, each of shape [..., k]."""

    @abstractmethod
    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """This operator with `function` applied to each parameter, on the results' device."""

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        """[..., S] what each of `player`'s sequences earns that player without a further move.

        reaches: [..., S] each player's sequence form. The player's own is not read, if the operator
            is `linear`. With two players, `opposing(player, reaches)` gives the one that is.
        """
        product = type(self).rmatvec if player else type(self).matvec
        if product in (Payoff.matvec, Payoff.rmatvec):
            raise TypeError(f"{type(self).__name__} must define utility, or matvec and rmatvec.")
        earned = product(self, opposing(player, reaches))
        return -earned if player else earned

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        """Write all of `utility(player, reaches)` into `out`, for compiled iterations on the CPU.

        The tensors are contiguous, have one batch and need no gradient. A large operator overrides
        it to make no tensor of its own.
        """
        out.copy_(self.utility(player, reaches))

    def matvec(self, y: Tensor) -> Tensor:
        """A y: [..., S1] -> [..., S0]."""
        return self.utility(0, self._opposing(y))

    def rmatvec(self, x: Tensor) -> Tensor:
        """Aᵀ x: [..., S0] -> [..., S1]."""
        return -self.utility(1, self._opposing(x))

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor | None:
        """What `utility` would give if every terminal paid `player` 1; None if that is unknown.

        A payoff alone does not say how likely chance is to lead to an infoset. This does, and
        exports need it for their reach and values.
        """
        return None

    def term_size(self) -> Tensor | float:
        """[...] about how large the terms are that add up to a value; 0 if that is unknown.

        They may cancel, so in a game without a `payoff_range` this tells which targets are lost in
        rounding.
        """
        return 0.0

    def probe(self, sources: Sources | None = None) -> Tensor:
        """[..., n] the utilities against some fixed vectors: a fingerprint of the operator.

        With `sources`, it is taken in the other game's order of sequences.
        """
        orders = sources or [np.arange(size) for size in self.shape]
        vectors = [torch.from_numpy(order * GOLDEN % 1 + 1) for order in orders]
        vectors = [vector.to(self.device, self.dtype) for vector in vectors]
        players = range(1 if self.zero_sum else len(vectors))
        products = [self.utility(p, vectors).cpu()[..., orders[p].argsort()] for p in players]
        return torch.cat(products, -1).detach()

    def matches(self, other: "Payoff", sources: Sources | None, rounding: float) -> bool:
        """Whether this is the operator `other`, to within the relative error `rounding`.

        sources: where `other` has each of this one's sequences; None if in the same place.
        """
        if self.zero_sum != other.zero_sum:
            return False
        mine, theirs = self.probe(sources).double(), other.probe().double()
        return bool(((mine - theirs).abs() <= 8 * rounding * theirs.abs().amax(-1, True)).all())

    def has_numbers_of(self, origin: "Payoff") -> bool:
        """Whether this operator, mapped from `origin`, differs only in device or precision."""

        def alike(*both: Tensor) -> bool:
            mine, theirs = (convert(own, torch.device("cpu"), torch.float32) for own in both)
            # Picking members of a batch repeats a parameter that they share.
            return torch.equal(mine, theirs.expand_as(mine) if theirs.ndim == 1 else theirs)

        pairs = zip(self.parameters, origin.parameters, strict=True)
        return all(mine is theirs or alike(mine, theirs) for mine, theirs in pairs)

    def direct(self) -> "Payoff":
        """An operator with the same products, whose parameters enter them directly.

        An operator that derives its entries from its parameters returns one made of those entries,
        so that repeated calls of `map` do not derive them again.
        """
        return self

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        """This operator with other `parameters`. `map` visits them in their order."""
        remaining = iter(parameters)
        return self.map(lambda _: next(remaining))

    def _opposing(self, reach: Tensor) -> Reaches:
        if not self.linear:
            raise InputError(NOT_LINEAR)
        return reach, reach

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return common_batch({f"input {i}": p.shape[:-1] for i, p in enumerate(self.parameters)})

    @property
    def dtype(self) -> torch.dtype:
        return self.parameters[0].dtype

    @property
    def device(self) -> torch.device:
        return self.parameters[0].device
