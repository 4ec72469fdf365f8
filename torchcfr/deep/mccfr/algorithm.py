"""External and outcome sampling, with their hyperparameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torchcfr.deep.algorithm import Algorithm, Architecture, Learner
from torchcfr.deep.buffers import ProcessGroup
from torchcfr.deep.environments import Environment
from torchcfr.errors import InputError
from torchcfr.minimizers import BUILTIN, Minimizer
from torchcfr.results.resuming import algo_differences
from torchcfr.results.saving import describe_algo, rebuild_algo

YOUR_KEY = "a function of yours"  # what a file holds in place of the `key`


@dataclass(frozen=True, kw_only=True)
class MCCFR(Algorithm):
    """Tables of sampled regrets.

    minimizer: a name or an elementwise `Minimizer`, whose rule and discounts update the tables.
    baseline: the step of a moving average of each action's value, which lowers the variance
        (Schmid et al. 2019). 0 does without.
    key: a function of an infoset's name. A player's infosets with equal results and the same legal
        actions share one row, and so one strategy.
    """

    iterations = 1000
    episodes: int = 1000
    minimizer: str | Minimizer = "cfr"
    baseline: float = field(default=0.0, metadata={"added": True})
    key: Callable[[str], Any] | None = field(default=None, metadata={"added": True})

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """As plain data for a file, which cannot hold a minimizer's object or a function."""
        settings = {item.name: getattr(self, item.name) for item in fields(self)}
        return settings | {"minimizer": _described(self.minimizer), "key": self.key and YOUR_KEY}

    def make_learner(
        self, env: Environment, group: ProcessGroup, network: Architecture | None
    ) -> Learner:
        from torchcfr.deep.mccfr.learner import TableLearner  # which imports numba

        if network is not None:
            raise InputError(f"{self.name} keeps tables. Drop network, or use deep_cfr.")
        return TableLearner(env, self, group)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(saved := self.minimizer, Mapping) and "hyperparameters" in saved:
            object.__setattr__(self, "minimizer", rebuild_algo(saved))
        if self.baseline > 1:
            raise InputError(f"baseline of {self.name} must be from 0 to 1, not {self.baseline}.")
        if not (callable(self.key) or self.key in (None, YOUR_KEY)):
            raise InputError(
                f"key of {self.name} must be a function of an infoset's name, not {self.key!r}."
            )


@dataclass(frozen=True, kw_only=True)
class ExternalMCCFR(MCCFR):
    """The traverser tries every action, and the others draw one (Lanctot et al. 2009)."""

    name = "external_mccfr"
    large = {"episodes": 8}  # an episode visits thousands of histories


@dataclass(frozen=True, kw_only=True)
class OutcomeMCCFR(MCCFR):
    """Everyone draws one action; importance weights undo the draw (Lanctot et al. 2009)."""

    name = "outcome_mccfr"
    large = {"episodes": 10_000}
    exploration: float = 0.6  # the share of uniform play in the traverser's sampling


def _described(minimizer: Any) -> Any:
    """The name of a built-in minimizer with its defaults, and otherwise a full description."""
    if not isinstance(minimizer, Minimizer):
        return minimizer
    kind, description = type(minimizer), describe_algo(minimizer)
    plain = kind in BUILTIN and not algo_differences(description, describe_algo(kind()))
    return minimizer.name if plain else description
