"""The job of the sampling algorithms."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchcfr.deep import Trainer
from torchcfr.deep.checkpoint import Checkpoint
from torchcfr.engines.evaluate import exploitability
from torchcfr.errors import InputError, check_count
from torchcfr.experiment.catalogue import arguments, build, build_algorithm, locate, make_simulator
from torchcfr.experiment.folders import CHECKPOINT, TABLE
from torchcfr.experiment.job import Job, is_large, player_figures, scores_current
from torchcfr.experiment.settings import STORED, Settings
from torchcfr.studies.costs import sampled_costs

TABULAR_ONLY = ("engine", "dtype", "compile", "compress", "start", "locks", "bounds")
BOUND = "exploitability_bound/"
# A learned response takes a hundredth of the episodes that a run plans, within these limits.
FEWEST_EPISODES, MOST_EPISODES = 500, 200_000


class DeepJob(Job):
    checkpoint_name = CHECKPOINT

    def __init__(self, settings: Settings, checkpoint: Path | None) -> None:
        super().__init__(settings, checkpoint)
        algo, game = settings["algo"], settings["game"]
        for key in TABULAR_ONLY:
            if settings[key] not in (None, False, "auto"):
                raise InputError(f"{key}= does not apply to {algo['name']}. Leave it out.")
        network = algo.get("network")
        make = partial(
            Trainer,
            algo=build_algorithm(algo),
            network=network and locate(str(network)),
            seed=settings["seed"],
            device=settings["device"],
            start=checkpoint,
            max_histories=game.get("max_histories"),
        )
        self.trainer = self._or_with_stored_game(lambda: make(self._game(checkpoint)))
        for key, value in self.trainer.algo.hyperparameters.items():
            if key in algo and algo[key] is None:  # record the default for the game's size
                algo[key] = list(value) if isinstance(value, tuple) else value
        if "iterations" in self._unset and settings["iterations"] == self.trainer.algo.iterations:
            settings["iterations"] = self.trainer.default_iterations()
            self._space_stops()
        if (training := settings.get("response_episodes")) is not None:
            settings["response_episodes"] = check_count("response_episodes", training, 1)
        self._point_wanted = False
        self._scored: tuple[int, dict[str, float]] = -1, {}  # an iteration and its figures
        self.run()  # which iterates nothing yet, but refuses a target without exact scores

    def _game(self, checkpoint: Path | None) -> Any:
        """The trainer loads an OpenSpiel game itself, since it may be too large to enumerate."""
        if self.settings["game"].get("_target_") == "torchcfr.experiment.catalogue.simulator_game":
            return make_simulator(**arguments(self.settings["game"]))
        stored = self.settings[STORED] and checkpoint
        if stored and Checkpoint.load(stored, torch.device("cpu")).holds_game:
            return None
        source = self.settings["game"].get("source", self.settings["game"].get("spec"))
        return build(self.settings, "game") if source is None else str(source)

    @property
    def iterations(self) -> int:
        return self.trainer.iterations

    def run(self) -> Iterator[int]:
        iterations, target, limit = map(self.settings.get, ("iterations", "target", "time_limit"))
        return self.trainer.run(iterations, target, time_limit=limit, stops=self.stops)

    def is_due(self, at_stop: bool) -> bool:
        """A slow score waits until it fits its budget. With a target, each that fits is due."""
        aiming = self.trainer.scores_are_slow and self.settings["target"] is not None
        self._point_wanted |= at_stop or aiming
        due = self._point_wanted and self._can_score()
        self._point_wanted &= not due
        return due

    def _can_score(self) -> bool:
        trainer = self.trainer
        if trainer.game is not None:
            return trainer.can_score
        # Each player's response is trained, and then evaluated on a quarter as many episodes.
        episodes = 1.25 * trainer.num_players * self._response_episodes()
        guess = episodes * trainer.seconds / trainer.episodes
        return trainer.scoring_budget.allows(trainer.seconds, guess)

    def measure(self) -> dict[str, float]:
        if self._scored[0] != self.iterations:
            with self.trainer.scoring_budget.timing():
                self._scored = self.iterations, self._score()
        return self._scored[1] | self._progress()

    def quick_measure(self) -> dict[str, float]:
        return self._progress() if self._is_behind() else self.measure()

    def facts(self) -> dict[str, Any]:
        trainer, game = self.trainer, self.trainer.game
        return {
            "game": trainer.name,
            "engine": "sampling",
            "device": str(trainer.group.device),
            "dtype": "float32" if trainer.networks else "float64",
            "infosets": None if game is None else int(game.num_infosets),
            **player_figures(None if game is None or self._is_behind() else trainer.scores()),
            "evaluation": "lower bound from learned best responses" if game is None else "exact",
            "seed": trainer.seed,
            "processes": trainer.group.size,
        }

    def save(self, path: Path) -> None:
        self.trainer.save(path)

    def export(self, folder: Path) -> list[Path]:
        if self.trainer.game is None or is_large(self.trainer.game):
            return []
        self.trainer.policy.export(path := folder / TABLE)
        return [path]

    def summary(self) -> dict[str, str]:
        lines = {"episodes": f"{self.trainer.episodes:,}"}
        if self.trainer.game is None:
            lines["exploitability"] = "unknown: the game is too large to enumerate"
        if self.trainer.game is None and not self._is_behind():
            figures = self.measure()
            low, high, estimate = (figures[BOUND + key] for key in ("low", "high", "estimate"))
            lines["lower bound"] = (
                f"{estimate:.3g} (95% interval {low:.3g} to {high:.3g}), from learned responses"
            )
        return lines

    def _score(self) -> dict[str, float]:
        trainer = self.trainer
        if trainer.game is None:
            training = self._response_episodes()
            fresh = max(FEWEST_EPISODES, training // 4)
            bound = trainer.exploitability_bound(training=training, episodes=fresh)
            return {BOUND + k: v for k, v in (bound._asdict() | {"training": training}).items()}
        scores = trainer.scores()
        figures = {"exploitability": scores.exploitability.item(), "value": scores.value.item()}
        if scores_current(self.settings, trainer.game):
            current = trainer.current_policy
            figures["current_exploitability"] = exploitability(trainer.game, current).item()
            figures |= sampled_costs(current, trainer.algo, trainer.episodes, self.last_point)
        return figures

    def _response_episodes(self) -> int:
        """The episodes that train a response. They grow with the run, up to a hundredth of it."""
        trainer = self.trainer
        planned = trainer.num_players * trainer.algo.episodes * self.settings["iterations"]
        usual = min(planned // 100, trainer.episodes // 10, MOST_EPISODES)
        return self.settings.get("response_episodes") or max(FEWEST_EPISODES, usual)

    def _progress(self) -> dict[str, float]:
        trainer = self.trainer
        losses = {f"loss/{name}": loss for name, loss in trainer.losses.items()}
        return {"episodes": trainer.episodes, "seconds": trainer.seconds, **losses}

    def _is_behind(self) -> bool:
        """Whether the scores are of an earlier iteration, and new ones would take long."""
        return self.trainer.scores_are_slow and self._scored[0] != self.iterations
