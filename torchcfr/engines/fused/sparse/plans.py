"""What is kept of a listed game for its next solve or score. Looking it up loads no kernel."""

from collections.abc import Sequence
from operator import is_
from typing import TYPE_CHECKING, Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.fused.base import VECTOR_BYTES

if TYPE_CHECKING:
    from torchcfr.engines.fused.sparse.tiles import TiledGame

MOST_KEPT = 2_000_000  # entries of a game whose plan is kept


class TilePlan(NamedTuple):
    numbering: tuple[Any, ...]  # see `numbering_of`
    sequences: tuple[bytes, ...]  # a copy of each player's at the entries, as they were given
    sums: Tensor  # for each of those, its place among the distinct `entries`
    entries: tuple[np.ndarray, ...]
    numbers: Any = None  # of each one's value
    layouts: tuple[Any, ...] = ()  # each player's `SparseLayout`
    patterns: Any = None  # for the vectors of payoffs, 0 or 1 + the number of a value
    latest: Any = None  # a copy of the last values that all members shared, and their `TiledGame`
    spare: Any = None  # as in `TiledGame`

    def fits(self, treeplexes: Sequence[Treeplex], payoff: SparsePayoff) -> bool:
        """Whether the payoff's entries lie at the same sequences, whatever their values."""
        same = all(map(is_, self.numbering, numbering_of(treeplexes)))
        sequences = payoff.rows.numpy(), payoff.columns.numpy()
        return same and all(map(_is_copy, self.sequences, sequences))

    def tiled_with(self, values: np.ndarray) -> "TiledGame | None":
        """The latest game, if it had these values."""
        return self.latest[1] if self.latest and _is_copy(self.latest[0], values) else None


# By each player's `find_parents`, which a treeplex shares with its locked and trembling copies.
_plans: WeakKeyDictionary[Any, WeakKeyDictionary[Any, dict[Any, TilePlan]]] = WeakKeyDictionary()


def plans_of(treeplexes: Sequence[Treeplex]) -> dict[Any, TilePlan]:
    """By the vectors' width, their lanes, the dtype, and whether members differ in their values."""
    first, second = (own.find_parents for own in treeplexes)
    return _plans.setdefault(first, WeakKeyDictionary()).setdefault(second, {})


def numbering_of(treeplexes: Sequence[Treeplex]) -> tuple[Any, ...]:
    """All that their tiles depend on, beside the parents."""
    return tuple(array for own in treeplexes for array in (own.blocks, own.ties))


def kept_tiles(game: Game) -> "TiledGame | None":
    """Those of one game with a `SparsePayoff`, if they are there for its very numbers."""
    payoff = cast(SparsePayoff, game.payoff)
    values = payoff.values.numpy()
    plan = plans_of(game.treeplexes).get((VECTOR_BYTES // values.itemsize, 1, values.dtype, False))
    return plan.tiled_with(values) if plan and plan.fits(game.treeplexes, payoff) else None


def _is_copy(kept: bytes, array: np.ndarray) -> bool:
    """Nothing less tells whether a tensor was changed in place, and no comparison is faster."""
    return len(kept) == array.nbytes and kept.startswith(np.ascontiguousarray(array).data)
