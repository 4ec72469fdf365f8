"""What an engine does."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores, State
from torchcfr.minimizers import Minimizer


class Engine(ABC):
    """Advances the state of one game and one minimizer, and scores strategies of that game."""

    name: ClassVar[str]
    in_place: ClassVar[bool]  # whether `advance` writes into the tensors that it is given

    def __init__(self, game: Game, minimizer: Minimizer, batch: tuple[int, ...]) -> None:
        self.game, self.minimizer, self.batch = game, minimizer, batch
        self.treeplexes = game.treeplexes
        # [...] the members still running, or None for all. The others keep their state, and
        # their scores may be any finite numbers.
        self.active: Tensor | None = None

    @abstractmethod
    def advance(self, state: State, schedule: Tensor) -> State:
        """Run T iterations. `schedule` [T, K, ...] has the averaging factor, then the rule's."""

    @abstractmethod
    def score(self, weights: Pair) -> Scores:
        """The scores of the strategies that `weights` [..., S] give, once tied and normalised."""
