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
from torchcfr.errors import InputError
from torchcfr.experiment.folders import SOLUTION, TABLE, Point
from torchcfr.experiment.hydra_app import CONF
from torchcfr.experiment.settings import STORED, UNSET, Settings
from torchcfr.experiment.signals import Stop
from torchcfr.solver.schedule import log_points
from torchcfr.solver.watch import CHEAP

T = TypeVar("T")
# A large game's defaults.
WORK = 1.2e10  # its size times its iterations
FEWEST_ITERATIONS, FEWEST_POINTS = 100, 30
SEQUENCES_PER_SECOND, LONGEST_INTERVAL = 100_000, 900  # give the seconds between checkpoints


class Job(ABC):
    """The work of one run. The key `job` of an `algo` or `game` config names a subclass.

    The constructor checks all input and writes nothing. `checkpoint` is a file that `save` wrote.
    """

    checkpoint_name: ClassVar[str] = SOLUTION
    exports: ClassVar[tuple[str, ...]] = (TABLE,)  # the files that `export` may write

    def __init__(self, settings: Settings, checkpoint: Path | None) -> None:
        self.settings = settings
        self.last_point: Point = {}  # of the run's curve, which the run keeps up to date
        self._unset: list[str] = settings.pop(UNSET, [])  # the sized keys that no override gave
        self._may_use_stored = settings.get(STORED, False) and checkpoint is not None
        settings[STORED] = False
        self._space_stops()

    def adapt_defaults(self, game: Game) -> None:
        """Give a large game its own default iterations, points and time between checkpoints."""
        if not is_large(game):
            return
        settings, sequences = self.settings, size(game)
        keys = at_default(settings, self._unset)
        if "iterations" in keys and settings["target"] is None:  # a target says when to stop
            settings["iterations"] = max(FEWEST_ITERATIONS, int(float(f"{WORK / sequences:.1g}")))
        if "points" in keys:  # each costs about as much as an iteration
            most = max(FEWEST_POINTS, settings["iterations"] // 10)
            settings["points"] = min(settings["points"], most)
        if "checkpoint_every" in keys:
            interval = min(LONGEST_INTERVAL, sequences // SEQUENCES_PER_SECOND)
            settings["checkpoint_every"] = max(settings["checkpoint_every"], interval)
        self._space_stops()

    def _or_with_stored_game(self, make: Callable[[], T]) -> T:
        """Call `make`. If it refuses the game, try again with the checkpoint's, where allowed."""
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
        """Set the `stops`: the iterations at which the curve gets a point."""
        total, points = self.settings["iterations"], self.settings["points"]
        # More decades get more points, so that a run that meets its target early still has enough.
        self.stops = log_points(total, round(points * max(1, math.log10(max(total, 1)) / 4)))

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The number done so far, including the checkpoint's."""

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
        """Under torchrun, the whole work of each process but the first."""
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


def size(game: Game) -> int:
    return sum(game.payoff.shape)


def is_large(game: Game) -> bool:
    """Whether the game's strategy is too long for a table."""
    return size(game) > game.table_limit


def scores_current(settings: Settings, game: Game) -> bool:
    """Whether the curve also has the last iterate's exploitability."""
    return size(game) <= CHEAP if settings.get("current") is None else settings["current"]


def at_default(settings: Settings, unset: Sequence[str]) -> list[str]:
    """Of the `unset` keys, which no override gave, those that no config file has changed either."""
    defaults: Any = OmegaConf.load(CONF / "config.yaml")
    return [key for key in unset if settings[key] == defaults[key]]


def player_figures(scores: Scores | None) -> dict[str, Any]:
    """The fields of result.json that tell of every player."""
    keys = "values", "gains", "nash_conv"
    return {key: None if scores is None else getattr(scores, key).tolist() for key in keys}
