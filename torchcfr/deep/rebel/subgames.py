"""The depth-limited subgames that search meets in a game. Equal ones are listed once.

Shapes: H a player's hands, L leaves, S a player's rooted sequences, N public states.
"""

from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, ListedPayoff, Payoff
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames.states import PublicState
from torchcfr.core.treeplex import Treeplex
from torchcfr.search.depth.leaves import Limit, StateLeaves

MOST_DENSE = 2**17  # entries of a matrix whose dense product beats the sparse one


@dataclass(frozen=True, eq=False)
class Subgame:
    """The subgame of N public states, which differ only in their names and beliefs."""

    treeplexes: tuple[Treeplex, ...]
    hand_of: Pair  # [S] the hand of each sequence
    chance: Tensor  # [H0, H1]
    payoff: Payoff  # of the terminals above the leaves
    leaves: StateLeaves | None
    below: list[int]  # [L] the number of the subgame at each leaf
    # For each of the N states: its sequences in the game [S − 1 − H], and its leaves' places [L]
    # among the states of the subgames `below`.
    sources: list[Pair] = field(default_factory=list)
    places: list[list[int]] = field(default_factory=list)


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
        chance, payoff = (chance / total).float(), _for_search(cut.payoff, total * unit)
        leaves = StateLeaves.of(cut, states).map(lambda c: (c / total).float()) if states else None
        plexes = cut.rooted(0), cut.rooted(1)
        hand_of = cut.rooted_hand_of
        below = [number for number, _ in found]
        key = _digest(
            *(part for plex in plexes for part in (plex.blocks, plex.find_parents())),
            *(*hand_of, chance, *_entries(payoff), below),
            *((*leaves.sequences, leaves.chance) if leaves else ()),
        )
        if (number := numbers.setdefault(key, len(subgames))) == len(subgames):
            subgames.append(Subgame(plexes, hand_of, chance, payoff, leaves, below))
        subgames[number].sources.append(pair(lambda p: torch.as_tensor(cut.sources[p][1:]).long()))
        subgames[number].places.append([place for _, place in found])
        return number, len(subgames[number].places) - 1

    visit(game.public_states()[0])
    return subgames


def _for_search(payoff: Payoff, total: float) -> Payoff:
    """`payoff` / `total` in float32, dense or sparse, whichever has the faster product."""
    rows, columns = payoff.shape
    if rows * columns > MOST_DENSE and isinstance(payoff, ListedPayoff):
        return payoff.sparse().map(lambda values: (values / total).float())
    matrix = payoff.rmatvec(torch.eye(rows, dtype=payoff.dtype))[1:, 1:]
    return DensePayoff((matrix / total).float())


def _entries(payoff: Payoff) -> tuple[Tensor, ...]:
    """The rows, columns and values of the nonzero entries, in one order for any storage."""
    assert isinstance(payoff, ListedPayoff)
    listed = payoff.sparse().coalesce()
    return tuple(part[listed.values != 0] for part in (listed.rows, listed.columns, listed.values))


def _digest(*parts: object) -> bytes:
    digest = blake2b()
    for part in parts:
        array = np.asarray(part, np.float64) + 0.0  # without −0
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.digest()
