"""The job of the tabular algorithms, which a `Solver` runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch

from torchcfr._util.distributed import Group
from torchcfr.core.game import Game
from torchcfr.core.state import FIGURES, Scores
from torchcfr.errors import InputError, check_count
from torchcfr.experiment.catalogue import build
from torchcfr.experiment.checksums import find_own
from torchcfr.experiment.folders import TABLE
from torchcfr.experiment.job import Job, is_large, player_figures, scores_current
from torchcfr.experiment.locks import read_locks
from torchcfr.experiment.settings import STORED, Settings
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.torchrun import LeaderSolver
from torchcfr.games.load import load_game
from torchcfr.minimizers import Minimizer
from torchcfr.results.read_policy import load_policy
from torchcfr.results.saving import load_saved_game
from torchcfr.results.solution import Solution
from torchcfr.solver import Solver
from torchcfr.studies.costs import exact_costs
from torchcfr.theory import regret_bounds

SOLVER_OPTIONS = "engine", "device", "dtype", "compile", "compress"


class TabularJob(Job):
    def __init__(self, settings: Settings, checkpoint: Path | None) -> None:
        super().__init__(settings, checkpoint)
        algo, self._checkpoint = build(settings, "algo"), checkpoint
        self._distributed = Group.current().size > 1
        if self._distributed and (settings["bounds"] or (settings["start"] and not checkpoint)):
            raise InputError(
                "bounds= and start= need the whole game in one process. Drop them, or begin the "
                "run without torchrun and continue it with resume=."
            )
        if settings.get("seed") is not None:  # a user's rule may draw random numbers
            torch.manual_seed(check_count("seed", settings["seed"]))
        self.solver = solver = self._or_with_stored_game(lambda: self._make_solver(algo))
        self.game = solver.game.undivided
        solver.algo.planned(settings["iterations"])  # which may refuse this budget
        self._bounded: set[int] = set()  # the stops whose bounds are still to come
        if settings["bounds"]:
            self._start_bounds(algo)

    def _start_bounds(self, algo: Minimizer) -> None:
        """A second solve beside this one gives the paper's regret bounds at the stops."""
        settings, solver = self.settings, self.solver
        if solver.batch_shape:
            raise InputError("The bounds are of one game. Drop bounds=, or sweep with -m.")
        if settings["start"] is not None:
            raise InputError("The bounds hold for a run from zero. Drop start= or bounds=.")
        if settings["compress"]:
            raise InputError("The bounds do not allow for 16 bits. Drop compress= or bounds=.")
        ahead = [t for t in self.stops if t > solver.iterations]
        # `solver.game` is rounded to the solve's precision, and the scores are not of that game.
        given, like = solver.solution().game, solver.game
        self._bounds = regret_bounds(
            given, algo, ahead, engine=solver.engine, dtype=like.dtype, device=like.device
        )
        self._bounded = set(ahead)

    def _make_solver(self, algo: Minimizer) -> Solver:
        self.adapt_defaults(game := self.make_game())
        options = {key: self.settings[key] for key in SOLVER_OPTIONS}
        options["start"] = self._checkpoint or self.first_policy(game)
        if self._distributed:
            return LeaderSolver(game, algo, distributed=True, **options)
        return Solver(game, algo, **options)

    def leading(self, stop: Stop) -> AbstractContextManager[None]:
        return self.solver.leading(stop) if isinstance(self.solver, LeaderSolver) else nullcontext()

    def follow(self, stop: Stop) -> None:
        assert isinstance(self.solver, LeaderSolver)
        self.solver.follow(stop)

    def solution(self, stage: Path) -> Solution:
        """The solution to export into `stage`. A distributed one is read from the checkpoint."""
        saved = stage.parent / self.checkpoint_name
        return Solution.load(saved) if self._distributed else self.solver.solution()

    def unlocked_game(self) -> Game:
        return load_game(build(self.settings, "game"))

    def make_game(self) -> Game:
        if self._checkpoint and self.settings[STORED]:
            return load_saved_game(self._checkpoint)
        game, path = self.unlocked_game(), self.settings["locks"]
        return game if path is None else game.lock(read_locks(Path(path)))

    def first_policy(self, game: Game) -> Any:
        """The policy that `start=` names, if any."""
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
        """The solution's scores. Of a batch, those of the most exploitable member."""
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
            **(spread if self._distributed else {}),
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
