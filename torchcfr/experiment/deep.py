"""The job of the sampling algorithms."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchcfr.deep import Trainer
from torchcfr.engines.evaluate import exploitability
from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import build, locate
from torchcfr.experiment.job import Job, player_figures
from torchcfr.experiment.settings import Settings
from torchcfr.experiment.sizing import is_large, scores_current

TABULAR_ONLY = ("engine", "dtype", "compile", "start", "locks", "bounds")


class DeepJob(Job):
    checkpoint_name = "checkpoint.npz"

    def __init__(self, settings: Settings, checkpoint: Path | None) -> None:
        super().__init__(settings, checkpoint)
        algo, game = dict(settings["algo"]), settings["game"]
        for key in TABULAR_ONLY:
            if settings[key] not in (None, False, "auto"):
                raise InputError(f"{key}= does not apply to {algo['name']}. Leave it out.")
        network = algo.pop("network", None)
        # The trainer loads an OpenSpiel game itself, since it may be too large to enumerate.
        source = game.get("source", game.get("spec"))
        self.trainer = Trainer(
            build(settings, "game") if source is None else str(source),
            build({"algo": algo}, "algo"),
            network=network and locate(str(network)),
            seed=settings["seed"],
            device=settings["device"],
            start=checkpoint,
            max_histories=game.get("max_histories"),
        )
        self.leads = self.trainer.group.rank == 0
        self.run()  # it may refuse the target

    @property
    def iterations(self) -> int:
        return self.trainer.iterations

    def run(self) -> Iterator[int]:
        iterations, target, limit = map(self.settings.get, ("iterations", "target", "time_limit"))
        return self.trainer.run(iterations, target, time_limit=limit)

    def measure(self) -> dict[str, float]:
        trainer = self.trainer
        if trainer.game is None:
            figures = {f"sampled_vs_uniform/{k}": v for k, v in trainer.match()._asdict().items()}
        else:
            scores = trainer.scores()
            figures = {"exploitability": scores.exploitability.item(), "value": scores.value.item()}
            if scores_current(self.settings, trainer.game):
                current = exploitability(trainer.game, trainer.current_policy)
                figures["current_exploitability"] = current.item()
        losses = {f"loss/{name}": loss for name, loss in trainer.losses.items()}
        return {**figures, "episodes": trainer.episodes, "seconds": trainer.seconds, **losses}

    def facts(self) -> dict[str, Any]:
        trainer, game = self.trainer, self.trainer.game
        return {
            "game": trainer.name,
            "engine": "sampling",
            "device": str(trainer.group.device),
            "dtype": "float32" if trainer.networks else "float64",
            "infosets": None if game is None else int(game.num_infosets),
            **player_figures(None if game is None else trainer.scores()),
            "evaluation": "sampled match against uniform play" if game is None else "exact",
            "seed": trainer.seed,
            "processes": trainer.group.size,
        }

    def save(self, path: Path) -> None:
        self.trainer.save(path)

    def export(self, folder: Path) -> list[Path]:
        if self.trainer.game is None or is_large(self.trainer.game):
            return []
        self.trainer.policy.export(path := folder / "strategy.csv")
        return [path]

    def summary(self) -> dict[str, str]:
        lines = {"episodes": f"{self.trainer.episodes:,}"}
        if self.trainer.game is None:
            mean, error, episodes = self.trainer.match()
            lines["exploitability"] = "unknown: the game is too large to enumerate"
            lines["sampled match"] = (
                f"{mean:+.3g} ± {error:.2g} per episode against uniform play, in {episodes:,}"
                " episodes"
            )
        return lines
