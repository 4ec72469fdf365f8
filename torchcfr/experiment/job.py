"""What a run drives: the `Job` interface, and the job of the tabular solver."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from operator import itemgetter
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import torch

from torchcfr._util.distributed import Group
from torchcfr.core.game import Game
from torchcfr.core.state import FIGURES, Scores
from torchcfr.errors import InputError, check_count
from torchcfr.experiment.catalogue import build
from torchcfr.experiment.checksums import find_own
from torchcfr.experiment.locks import read_locks
from torchcfr.experiment.record import SOLUTION, TABLE, Point
from torchcfr.experiment.settings import STORED, UNSET, Settings
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.sizing import fitted, is_large, scores_current, size
from torchcfr.experiment.torchrun import LedSolver
from torchcfr.games.load import load_game
from torchcfr.minimizers import Minimizer
from torchcfr.results.read_policy import load_policy
from torchcfr.results.saving import load_saved_game
from torchcfr.results.solution import Solution
from torchcfr.solver import Solver
from torchcfr.solver.schedule import log_points
from torchcfr.studies.costs import exact_costs
from torchcfr.theory import regret_bounds

SOLVER_OPTIONS = "engine", "device", "dtype", "compile", "compress"
T = TypeVar("T")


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


class TabularJob(Job):
    def __init__(self, settings: Settings, checkpoint: Path | None) -> None:
        super().__init__(settings, checkpoint)
        algo, self._checkpoint = build(settings, "algo"), checkpoint
        self._spread = Group.current().size > 1
        if self._spread and (settings["bounds"] or (settings["start"] and not checkpoint)):
            raise InputError(
                "bounds= and start= need the whole game in one process. Drop them, or begin the "
                "run without torchrun and continue it with resume=."
            )
        if settings.get("seed") is not None:  # a user's rule may draw random numbers
            torch.manual_seed(check_count("seed", settings["seed"]))
        self.solver = solver = self._or_with_stored_game(lambda: self._make_solver(algo))
        self.game = solver.game.undivided
        solver.algo.planned(settings["iterations"])  # it may refuse this budget
        self._bounded: set[int] = set()  # the stops whose bounds are still to come
        if settings["bounds"]:
            if solver.batch_shape:
                raise InputError("The bounds are of one game. Drop bounds=, or sweep with -m.")
            if settings["start"] is not None:
                raise InputError("The bounds hold for a run from zero. Drop start= or bounds=.")
            if settings["compress"]:
                raise InputError("The bounds do not allow for 16 bits. Drop compress= or bounds=.")
            ahead = [t for t in self.stops if t > solver.iterations]
            # `solver.game` is rounded to the solve's precision, and the scores are not of that.
            given, like = solver.solution().game, solver.game
            self._bounds = regret_bounds(
                given, algo, ahead, engine=solver.engine, dtype=like.dtype, device=like.device
            )
            self._bounded = set(ahead)

    def _make_solver(self, algo: Minimizer) -> Solver:
        self.fit(game := self.make_game())
        options = {key: self.settings[key] for key in SOLVER_OPTIONS}
        options["start"] = self._checkpoint or self.first_policy(game)
        if self._spread:
            return LedSolver(game, algo, distributed=True, **options)
        return Solver(game, algo, **options)

    def leading(self, stop: Stop) -> AbstractContextManager[None]:
        return self.solver.leading(stop) if isinstance(self.solver, LedSolver) else nullcontext()

    def follow(self, stop: Stop) -> None:
        assert isinstance(self.solver, LedSolver)
        self.solver.follow(stop)

    def solution(self, stage: Path) -> Solution:
        """For an export to the `stage` in the run's folder. A spread one is read from its file."""
        saved = stage.parent / self.checkpoint_name
        return Solution.load(saved) if self._spread else self.solver.solution()

    def unlocked_game(self) -> Game:
        return load_game(build(self.settings, "game"))

    def make_game(self) -> Game:
        if self._checkpoint and self.settings[STORED]:
            return load_saved_game(self._checkpoint)
        game, path = self.unlocked_game(), self.settings["locks"]
        return game if path is None else game.lock(read_locks(Path(path)))

    def first_policy(self, game: Game) -> Any:
        if self.settings["start"] is None:
            return None
        path = Path(self.settings["start"])
        if path.is_dir():  # a sampling run has only the table
            saved = path / self.checkpoint_name
            path = saved if saved.exists() else find_own(path / TABLE) or saved
        if path.suffix == ".npz":
            return Solution.load(path).policy
        return load_policy(game, path)

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    def run(self) -> Iterator[int]:
        iterations, target, limit = itemgetter("iterations", "target", "time_limit")(self.settings)
        return self.solver.run(iterations, target, time_limit=limit, stops=self.stops)

    def scores(self) -> Scores:
        """The answer's. Of a batch, a run shows those of the most exploitable member."""
        return _worst(self.solver.scores())

    def measure(self) -> dict[str, float]:
        game, scores = self.game, self.scores()
        figures = {"exploitability": scores.exploitability, "value": scores.value}
        if scores_current(self.settings, game):
            figures["current_exploitability"] = self.solver.current_scores().exploitability.max()
        if not game.zero_sum:
            figures["nash_conv"] = scores.nash_conv
            figures |= {f"values/{player}": value for player, value in enumerate(scores.values)}
            if (gap := self.solver.solution().cce_gap) is not None:
                figures["cce_gap"] = gap.max()
        if self.iterations in self._bounded:
            self._bounded.remove(self.iterations)
            figures |= next(self._bounds)[1]
        costs = {"seconds": self.solver.seconds}
        costs |= exact_costs(game, self.solver.algo, self.iterations)
        return {key: figure.item() for key, figure in figures.items()} | costs

    def facts(self) -> dict[str, Any]:
        game, scores = self.game, self.solver.scores()
        batch = list(scores.value.shape)
        note = None if game.zero_sum else self.solver.solution().note
        spread = {"processes": self.solver.group.size}
        spread["bytes_per_iteration"] = self.solver.bytes_per_iteration
        return {
            "game": game.name,
            "engine": self.solver.engine,
            "device": str(self.solver.game.device),
            "dtype": str(self.solver.game.dtype).removeprefix("torch."),
            "infosets": int(game.num_infosets),
            **({"batch": batch} if batch else {}),
            **player_figures(_worst(scores)),
            **({"note": note} if note else {}),
            **(spread if self._spread else {}),
        }

    def shortfall(self) -> str | None:
        return self.solver.shortfall()

    def save(self, path: Path) -> None:
        self.solver.save(path)

    def export(self, folder: Path) -> list[Path]:
        if is_large(self.game) or self.solver.batch_shape:
            return []
        self.solution(folder).export(path := folder / TABLE)
        return [path]

    def summary(self) -> dict[str, str]:
        if batch := list(self.solver.scores().value.shape):
            read = "read any with Solution.load(...)[index]"
            return {"batch": f"{batch}; the figures are of its most exploitable member; {read}"}
        if is_large(self.game) and "strategy" in self.settings["outputs"]:
            return {"strategy": "too large for a CSV; read it with Solution.load(...).strategy"}
        return {}


def _worst(scores: Scores) -> Scores:
    if not (batch := scores.value.shape):
        return scores
    member = torch.unravel_index(scores.exploitability.argmax(), batch)
    return Scores(**{name: getattr(scores, name)[member] for name in FIGURES})


def player_figures(scores: Scores | None) -> dict[str, Any]:
    """The fields of result.json that tell of every player."""
    keys = "values", "gains", "nash_conv"
    return {key: None if scores is None else getattr(scores, key).tolist() for key in keys}
