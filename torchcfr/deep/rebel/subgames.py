"""The depth-limited subgames that search meets in a game. Equal ones are listed once.

Shapes: H a player's hands, L leaves, S a player's rooted sequences, N public states.
"""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, ListedPayoff, Payoff
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames.states import PublicState
from torchcfr.core.treeplex import Treeplex
from torchcfr.search.depth.leaves import Limit, StateLeaves

MOST_DENSE = 2**17  # entries of a matrix that is multiplied as a dense one


@dataclass(frozen=True, eq=False)
class Subgame:
    """The subgame of N public states, which differ only in their names and beliefs."""

    treeplexes: tuple[Treeplex, ...]
    hand_of: Pair  # [S] the hand of each sequence
    chance: Tensor  # [H0, H1]
    payoffs: tuple[Any, Any]  # [S, opposing S] each player's above the leaves, as a `csr_array`
    leaves: StateLeaves | None
    below: list[int]  # [L] the number of the subgame at each leaf
    # For each of the N states: its sequences in the game [S − 1 − H], and its leaves' places [L]
    # among the states of the subgames `below`.
    sources: list[Pair] = field(default_factory=list)
    places: list[list[int]] = field(default_factory=list)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.payoffs[0].shape

    def utility(self, player: int, opposing: Tensor) -> Tensor:
        """[B, S] above the leaves."""
        if self.sizes[0] * self.sizes[1] > MOST_DENSE:
            return torch.from_numpy((self.payoffs[player] @ opposing.numpy().T).T)
        return self._dense.utility(player, opposing.contiguous())

    @cached_property
    def _dense(self) -> DensePayoff:
        return DensePayoff(torch.from_numpy(self.payoffs[0][1:, 1:].toarray()))


def find_subgames(game: Game, limit: Limit, unit: float = 1.0) -> list[Subgame]:
    """The distinct subgames, children first and the root's last, with payoffs in `unit`s.

    Two subgames are equal if search, which is in float32, would get the same numbers for both.
    """
    subgames: list[Subgame] = []
    numbers: dict[bytes, int] = {}

    def visit(state: PublicState) -> tuple[int, int]:
        states = limit.leaves_below(state)
        found, cut = [visit(leaf) for leaf in states], state.cut(states)
        chance = state.chance()
        total = float(chance.sum()) or 1.0
        chance, matrix = (chance / total).float(), _matrix(cut.payoff, total * unit)
        leaves = StateLeaves.of(cut, states).map(lambda c: (c / total).float()) if states else None
        below = [number for number, _ in found]
        key = _digest(
            *(part for plex in cut.treeplexes for part in (plex.blocks, plex.find_parents())),
            *(*cut.hand_of, chance, matrix.indptr, matrix.indices, matrix.data, below),
            *((*leaves.sequences, leaves.chance) if leaves else ()),
        )
        if (number := numbers.setdefault(key, len(subgames))) == len(subgames):
            plexes, payoffs = (cut.rooted(0), cut.rooted(1)), (matrix, -matrix.T.tocsr())
            subgames.append(Subgame(plexes, cut.rooted_hand_of, chance, payoffs, leaves, below))
        subgames[number].sources.append(pair(lambda p: torch.as_tensor(cut.sources[p][1:]).long()))
        subgames[number].places.append([place for _, place in found])
        return number, len(subgames[number].places) - 1

    visit(game.public_states()[0])
    return subgames


def _matrix(payoff: Payoff, total: float) -> Any:
    """`payoff` / `total` in float32, with its nonzero entries in one order for any storage."""
    from scipy.sparse import csr_array

    if isinstance(payoff, ListedPayoff):
        listed = payoff.sparse()
        places = listed.rows.numpy(), listed.columns.numpy()
        matrix = csr_array((listed.values.numpy(force=True), places), payoff.shape)
    else:
        rows = payoff.rmatvec(torch.eye(payoff.shape[0], dtype=payoff.dtype))
        matrix = csr_array(rows.numpy(force=True))
    matrix.data = (matrix.data / total).astype(np.float32)
    matrix.eliminate_zeros()
    return matrix


def _digest(*parts: object) -> bytes:
    digest = blake2b()
    for part in parts:
        array = np.asarray(part, np.float64) + 0.0  # without −0
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.digest()
