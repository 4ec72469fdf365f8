"""The `Job` interface between a `Run` and a solver or trainer, and its defaults on large games.

A game's size is its number of sequences.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from omegaconf import OmegaConf

from torchcfr.core.game import Game
from torchcfr.core.state import Scores
from torchcfr.deep.algorithm import Algorithm
from torchcfr.errors import InputError
from torchcfr.experiment.application import CONF
from torchcfr.experiment.catalogue import DEEP_JOB, locate
from torchcfr.experiment.folders import SOLUTION, TABLE, Point
from torchcfr.experiment.settings import STORED, UNSET, Settings
from torchcfr.experiment.signals import Stop
from torchcfr.solver.schedule import log_points
from torchcfr.solver.watch import CHEAP

T = TypeVar("T")
WORK = 1.2e10  # the size times the iterations of a large game's default run
FEWEST_ITERATIONS, FEWEST_POINTS = 100, 30
SEQUENCES_PER_SECOND, LONGEST_INTERVAL = 100_000, 900  # of the time between checkpoints


class Job(ABC):
    """The work of one run. The key `job` of an `algo` or `game` config names a subclass.

    The constructor checks all input and writes nothing. `checkpoint` is a file that `save` wrote.
    """

    checkpoint_name: ClassVar[str] = SOLUTION
    exports: ClassVar[tuple[str, ...]] = (TABLE,)  # the files that `export` may write

    def __init__(self, settings: Settings, checkpoint: Path | None) -> None:
        self.settings = settings
        self.last_point: Point = {}  # of the run's curve, which the run keeps up to date
        self._unset: list[str] = settings.pop(UNSET, [])
        self._may_use_stored = settings.get(STORED, False) and checkpoint is not None
        settings[STORED] = False
        self._space_stops()

    def fit(self, game: Game) -> None:
        """Give a large game its own default budget, evaluations and checkpoints."""
        if is_large(game):
            self.settings |= fitted(self.settings, self._unset, size(game))
            self._space_stops()

    def _or_with_stored_game(self, make: Callable[[], T]) -> T:
        """`make()`, and if that refuses a run that keeps its game, again with `STORED` set."""
        try:
            return make()
        except InputError:
            if not self._may_use_stored:
                raise
        self.settings[STORED] = True
        made = make()
        note = "this run goes on with the game that it stored; its settings no longer give it."
        print("Note:", note, file=sys.stderr)
        return made

    def _space_stops(self) -> None:
        total, points = self.settings["iterations"], self.settings["points"]
        # More decades get more points, so that a run that meets its target early still has enough.
        self.stops = log_points(total, round(points * max(1, math.log10(max(total, 1)) / 4)))

    @property
    @abstractmethod
    def iterations(self) -> int:
        """Those done, including the checkpoint's."""

    @abstractmethod
    def run(self) -> Iterator[int]:
        """Work to the budget, target or time limit. Yield `iterations` at `stops`, and often."""

    @abstractmethod
    def measure(self) -> dict[str, float]:
        """A point of the curves: `seconds`, `exploitability`, `value` and any other figures."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """The other fields of result.json: `game`, `engine` and any more."""

    @abstractmethod
    def save(self, path: Path) -> None:
        """Write the checkpoint, atomically."""

    @abstractmethod
    def export(self, folder: Path) -> list[Path]:
        """Write the strategy for people to read, and return the files."""

    def leading(self, stop: Stop) -> AbstractContextManager[None]:
        """Under torchrun, the first process runs, measures and saves within this block."""
        return nullcontext()

    def follow(self, stop: Stop) -> None:
        """All that each of the other processes does."""
        for _ in self.run():
            pass

    def is_due(self, at_stop: bool) -> bool:
        """Whether to `measure` for the curves, now that the job has yielded."""
        return at_stop

    def quick_measure(self) -> dict[str, float]:
        """What `measure` gives without delay, for a checkpoint between two points."""
        return self.measure()

    def shortfall(self) -> str | None:
        """By how much the job has missed its target, and what to do; None if it has not."""
        target = self.settings["target"]
        if target is None or (figure := self.measure().get("exploitability", math.inf)) <= target:
            return None
        return (
            f"{self.settings['algo']['name']} missed the target of {target:g}: after "
            f"{self.iterations:,} iterations the exploitability is {figure:.3g}. "
            "Raise iterations or time_limit."
        )

    def summary(self) -> dict[str, str]:
        """Label -> text: lines that are added to the closing summary, or replace its own."""
        return {}


def player_figures(scores: Scores | None) -> dict[str, Any]:
    """The fields of result.json that tell of every player."""
    keys = "values", "gains", "nash_conv"
    return {key: None if scores is None else getattr(scores, key).tolist() for key in keys}


def size(game: Game) -> int:
    return sum(game.payoff.shape)


def is_large(game: Game) -> bool:
    """Whether its strategy is too long for a table."""
    return size(game) > game.table_limit


def scores_current(settings: Settings, game: Game) -> bool:
    return size(game) <= CHEAP if settings.get("current") is None else settings["current"]


def adopt_own_method(settings: Settings) -> None:
    """If `algo` names a user's sampling method, give it the job and the iterations of its class."""
    algo = settings["algo"]
    kind = locate(algo["_target_"]).func if "_target_" in algo and "job" not in algo else None
    if isinstance(kind, type) and issubclass(kind, Algorithm):
        algo["job"] = DEEP_JOB
        if "iterations" in _untouched(settings, settings.get(UNSET, ())):
            settings["iterations"] = kind.iterations


def fitted(settings: Settings, unset: list[str], sequences: int) -> dict[str, Any]:
    """The values for a large game of those `unset` keys that are `_untouched`."""
    keys = _untouched(settings, unset)
    if settings["target"] is not None:  # the user has said when to stop
        keys = [key for key in keys if key != "iterations"]
    usual = max(FEWEST_ITERATIONS, int(float(f"{WORK / sequences:.1g}")))
    iterations = usual if "iterations" in keys else settings["iterations"]
    interval = min(LONGEST_INTERVAL, sequences // SEQUENCES_PER_SECOND)
    values = {
        "iterations": iterations,
        # An evaluation costs about as much as an iteration.
        "points": min(settings["points"], max(FEWEST_POINTS, iterations // 10)),
        "checkpoint_every": max(settings["checkpoint_every"], interval),
    }
    return {key: values[key] for key in keys}


def _untouched(settings: Settings, unset: Sequence[str]) -> list[str]:
    """Of the keys that no override gave, those that no config file has changed either."""
    defaults: Any = OmegaConf.load(CONF / "config.yaml")
    return [key for key in unset if settings[key] == defaults[key]]
