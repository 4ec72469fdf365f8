"""ReBeL's hyperparameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.environments import Environment
from torchcfr.deep.rebel.learner import SearchLearner, limit_of, listed_game
from torchcfr.errors import InputError, check_count

MOST = 10**6  # each takes memory of its own


@dataclass(frozen=True, kw_only=True)
class ReBeL(Algorithm):
    """Search to a depth limit, with a network that learns the values that search finds.

    Brown et al. 2020, arXiv 2007.13544.
    """

    name = "rebel"
    learner = SearchLearner
    iterations = 20
    # Where a subgame is a whole round. Search is safe only as far as the network has the values of
    # the solves that play runs, and there those of a short solve are far from a long one's.
    large: ClassVar[Mapping[str, Any]] = {
        "episodes": 300,
        "search_iterations": 256,
        "play_iterations": 256,
    }

    episodes: int = 1000
    depth: int | None = None  # actions in a subgame; by default a round, or 2 if there is only one
    # Of DCFR, which solves each subgame. With all three at 1 it is nearly the paper's linear CFR.
    alpha: float = 5.0
    beta: float = 0.0
    gamma: float = 4.0
    search_iterations: int = 64  # of each solve in self-play
    play_iterations: int = 512  # of the policy's first solve; a subgame of many states gets fewer
    exploration: float = 0.25  # the share of uniform play with which one player picks a leaf
    playthroughs: int = 256  # whose mean is the policy
    hidden: Sequence[int] = (64, 64)
    learning_rate: float = 3e-3  # of Adam; it falls linearly within each fit
    batch_size: int = 512
    steps: int = 500  # of each fit
    capacity: int = 100_000  # the latest beliefs that are kept

    def for_game(self, env: Environment, saved: Algorithm | None = None) -> Self:
        """It goes by the size of the subgames, since it takes no large game."""
        unset = self.large.keys() - self._given
        if not limit_of(listed_game(env), self.depth).round:
            return self
        return replace(self, **{key: getattr(saved, key, self.large[key]) for key in unset})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth is not None:
            object.__setattr__(self, "depth", check_count("depth of rebel", self.depth, least=1))
        if max(self.search_iterations, self.play_iterations, self.playthroughs) > MOST:
            raise InputError(
                "search_iterations, play_iterations and playthroughs of rebel must be at most "
                f"{MOST:,}. Lower them."
            )
