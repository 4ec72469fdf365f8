"""ReBeL's hyperparameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import nn

from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.rebel.learner import SearchLearner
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

    episodes: int = 500
    depth: int | None = None  # actions in a subgame; by default a round, or 2 if there is only one
    # Of DCFR, which solves each subgame. With all three at 1 it is nearly the paper's linear CFR.
    alpha: float = 5.0
    beta: float = 0.0
    gamma: float = 4.0
    search_iterations: int = 256  # of each solve in self-play
    play_iterations: int = 256  # of the policy's first solve; a subgame of many states gets fewer
    exploration: float = 0.25  # the share of uniform play with which one player picks a leaf
    playthroughs: int = 1024  # whose mean is the policy
    hidden: Sequence[int] = (64, 64)
    learning_rate: float = 3e-3  # of Adam; it falls linearly within each fit
    batch_size: int = 512
    steps: int = 1000  # of each fit
    capacity: int = 100_000  # the latest beliefs that are kept

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.Adam(parameters, self.learning_rate, fused=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth is not None:
            object.__setattr__(self, "depth", check_count("depth of rebel", self.depth, least=1))
        if max(self.search_iterations, self.play_iterations, self.playthroughs) > MOST:
            raise InputError(
                "search_iterations, play_iterations and playthroughs of rebel must be at most "
                f"{MOST:,}. Lower them."
            )
