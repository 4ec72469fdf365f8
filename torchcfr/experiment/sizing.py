"""What the command does differently as a game grows. A game's size is its number of sequences."""

from collections.abc import Sequence
from typing import Any

from omegaconf import OmegaConf

from torchcfr.core.game import Game
from torchcfr.deep.algorithm import Algorithm
from torchcfr.experiment.application import CONF
from torchcfr.experiment.catalogue import DEEP_JOB, locate
from torchcfr.experiment.settings import UNSET, Settings
from torchcfr.solver.watch import CHEAP

WORK = 1.2e10  # the size times the iterations of a large game's default run
FEWEST_ITERATIONS, FEWEST_POINTS = 100, 30
SEQUENCES_PER_SECOND, LONGEST_INTERVAL = 100_000, 900  # of the time between checkpoints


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
