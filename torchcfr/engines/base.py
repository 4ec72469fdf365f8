"""What an engine does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from torch import Tensor

from torchcfr._util.memory import available, format_bytes
from torchcfr.core.game import Game
from torchcfr.core.scoring import moved_to, score_strategies, strategies_of
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.reach import CounterfactualReach
from torchcfr.engines.tracing import Program, setting_of, trace, trace_update
from torchcfr.errors import InputError
from torchcfr.minimizers import LocalMinimizer, Minimizer
from torchcfr.minimizers.local import Elementwise

LOCAL_ARRAYS = 7  # for each sequence: the state, the reach, the products and what is passed up
SMALL = 10**8  # bytes, which are not worth asking the system about


@dataclass(frozen=True)
class Task:
    game: Game
    minimizer: Minimizer
    batch: tuple[int, ...]
    unroll: bool = False  # whether autograd records the iterations
    compile: bool = False  # whether they run under `torch.compile`
    compress: bool = False  # whether the state is kept in 16 bits

    def __post_init__(self) -> None:
        if self.minimizer.zero_sum_only:
            self.game.require_zero_sum(self.minimizer.name, "Use a method such as pdcfr+.")

    def check_memory(self) -> None:
        """Refuse a local minimizer that will not fit. A game's own check counts on a plain rule."""
        if self.local is None or self.game.device.type != "cpu":
            return
        bounds = 2 * any(treeplex.constrained for treeplex in self.game.treeplexes)
        numbers = math.prod(self.batch) * sum(self.game.payoff.shape)
        needed = (LOCAL_ARRAYS + len(self.local.kept) + bounds) * numbers * self.game.dtype.itemsize
        if needed > SMALL and needed > (free := available()):
            raise InputError(
                f"{self.minimizer.name} needs about {format_bytes(needed)} of memory here, but "
                f"{format_bytes(free)} is free. Use dcfr without a tremble, which needs less, "
                "dtype=float32 or a smaller game."
            )

    @cached_property
    def program(self) -> Program:
        return trace(self.minimizer)

    @cached_property
    def local(self) -> LocalMinimizer | None:
        """The minimizer as an update, if it is one, or if its rule must allow for trembles."""
        algo = self.minimizer
        if isinstance(algo, LocalMinimizer):
            return algo if algo.is_local else None
        return Elementwise(algo) if any(t.tremble for t in self.game.treeplexes) else None

    @cached_property
    def programs(self) -> tuple[Program, ...]:
        """Of `local`, for each player in each stage."""
        assert self.local is not None
        if self.local is not self.minimizer:
            _ = self.program  # which refuses a rule that is not elementwise
        return tuple(
            trace_update(self.local, setting_of(treeplex, player, stage))
            for stage in range(self.local.stages)
            for player, treeplex in enumerate(self.game.treeplexes)
        )

    @cached_property
    def reach(self) -> CounterfactualReach:
        return CounterfactualReach(self.game)


class Engine(ABC):
    """Advances the state of one game and one minimizer, and scores strategies of that game."""

    name: ClassVar[str]
    in_place: ClassVar[bool]  # whether `advance` writes into the tensors that it is given
    compresses: ClassVar[bool] = False  # whether it can keep the state in 16 bits
    rounds: ClassVar[bool] = False  # whether `precise` first rounds the strategies to float32

    def __init__(self, task: Task) -> None:
        self.game, self.minimizer, self.batch = task.game, task.minimizer, task.batch
        self.treeplexes = task.game.treeplexes
        # [...] the members still running, or None for all. The others keep their state, and
        # their scores may be any finite numbers.
        self.active: Tensor | None = None

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        """Why it cannot run the task, as the end of a sentence about the engine; None if it can."""
        return None

    @classmethod
    def suits(cls, task: Task) -> bool:
        """False where a later engine is faster."""
        return True

    def prepare(self, state: State, schedule: Tensor) -> None:  # noqa: B027
        """Compile what the next `advance` needs, so that this is not counted as solving."""

    @abstractmethod
    def advance(self, state: State, schedule: Tensor) -> State:
        """Run T iterations. `schedule` [T, K, ...] has the averaging factor, then the rule's."""

    @abstractmethod
    def score(self, weights: Pair) -> Scores:
        """The scores of the strategies that `weights` [..., S] give, once tied and normalised."""

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        """`score` of all members in float64, for an engine in float32, in its game made `exact`."""

        def score(weights: Pair) -> Scores:
            return score_strategies(exact, strategies_of(exact, moved_to(exact, weights)))

        return score
