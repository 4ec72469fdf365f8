"""Where a game is cut."""

from collections.abc import Callable
from dataclasses import dataclass

from torchcfr.core.subgames.states import PublicState
from torchcfr.core.tree import CHANCE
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
