"""What a sweeper does: judge any policy by an engine's kernels, with no rule and no state.

Each engine, or each traversal of one, has an `offer` that takes a `Query`. It gives its sweeper,
or None where that would not pay, and finds this out before it loads any kernel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch

from torchcfr.core import wide
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Payoff
from torchcfr.core.state import Pair, Scores

Job = Literal["score", "best_response", "action_values"]


@dataclass(frozen=True)
class Query:
    """A job on a policy whose weights have this `batch` and `dtype`. It needs no gradient."""

    job: Job
    game: Game  # as the user gave it
    batch: tuple[int, ...]
    dtype: torch.dtype

    @cached_property
    def certificate(self) -> Certificate:
        return Certificate(self.game.detach())

    @property
    def swept(self) -> Game:
        """The game to sweep. Only action values must keep any offset of the payoffs."""
        return self.game.detach() if self.job == "action_values" else self.certificate.game

    @property
    def is_huge_score(self) -> bool:
        """Whether it is a score for which kernels spare the index of millions of sequences."""
        game = self.game
        return (
            self.job == "score"
            and any(wide.is_wide(treeplex.blocks) for treeplex in game.treeplexes)
            # Any other operator makes tensors of the game's size, so kernels would save little.
            and type(game.payoff).utility_into is not Payoff.utility_into
            # Kernels pool what ties share, but a policy, such as a best response, may differ there.
            and all(treeplex.ties is None and not treeplex.tremble for treeplex in game.treeplexes)
        )


class Sweeper(ABC):
    """Of one game. `weights` [..., S] give strategies once they are normalised.

    It needs only the methods of the jobs for which it is offered.
    """

    @abstractmethod
    def score(self, weights: Pair) -> Scores: ...

    def best_response(self, weights: Pair, player: int) -> Pair:
        """[..., S] the strategies, with the `player`'s replaced by a best response."""
        raise NotImplementedError

    def action_values(self, weights: Pair) -> Pair:
        """[..., S] each player's. At the empty sequence is the whole game's value."""
        raise NotImplementedError
