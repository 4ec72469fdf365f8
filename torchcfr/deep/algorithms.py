"""The sampling algorithms by name, with their hyperparameters."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, Self

from torchcfr.deep.environments import Environment
from torchcfr.deep.learner import Architecture, Learner
from torchcfr.deep.neural import BootstrapLearner, ReservoirLearner
from torchcfr.deep.processes import ProcessGroup
from torchcfr.deep.size import is_large
from torchcfr.deep.tabular import TabularLearner
from torchcfr.errors import InputError, check_amount, check_count, unknown

LARGEST_COUNT = 10**18  # counts are held in int64


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    name: ClassVar[str]
    iterations: ClassVar[int] = 200  # of a run that is given no other end
    learner: ClassVar[type[Learner]]
    needs_features: ClassVar[bool] = False  # the game's information-state tensors
    large: ClassVar[Mapping[str, Any]] = {}  # the defaults that differ on a large game
    _given: ClassVar[frozenset[str]]  # of an instance: the hyperparameters that were set

    episodes: int = 10_000  # for each player in each iteration

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return asdict(self)

    def for_game(self, env: Environment, saved: "Algorithm | None" = None) -> Self:
        """With the defaults for the game's size, or those that a `saved` run took for it."""
        unset = self.large.keys() - self._given
        if not unset or not is_large(env):
            return self
        return replace(self, **{key: getattr(saved, key, self.large[key]) for key in unset})

    def make_learner(
        self, env: Environment, group: ProcessGroup, network: Architecture | None
    ) -> Learner:
        return self.learner(env, self, group, network)

    def __new__(cls, **settings: Any) -> Self:
        known = [item.name for item in fields(cls)]
        for key in settings.keys() - set(known):
            raise unknown(f"hyperparameter of {cls.name}", key, known)
        algo = super().__new__(cls)
        given = frozenset(key for key, value in settings.items() if value is not None)
        object.__setattr__(algo, "_given", given)
        return algo

    def __post_init__(self) -> None:
        for item in fields(self):
            label, value = f"{item.name} of {self.name}", getattr(self, item.name)
            if value is None and item.name in self.large:
                value = item.default
            if item.type is int:
                value = check_count(label, value, least=0 if item.name == "baseline_steps" else 1)
                if value > LARGEST_COUNT:
                    raise InputError(f"{label} must be at most {LARGEST_COUNT:.0e}. Lower it.")
            elif item.type is float:
                value = check_amount(label, value)
            elif item.type is bool and not isinstance(value, bool):
                raise InputError(f"{label} must be true or false, not {value!r}.")
            if item.name == "hidden":
                if not isinstance(value, Sequence):
                    raise InputError(f"{label} must list the layers' widths, as in [64, 64].")
                value = tuple(check_count(f"Each width in {label}", width, 1) for width in value)
            if item.name in ("exploration", "learning_rate") and not 0 < value <= 1:
                raise InputError(f"{label} must be above 0 and at most 1, not {value!r}.")
            object.__setattr__(self, item.name, value)


@dataclass(frozen=True, kw_only=True)
class MCCFR(Algorithm):
    """Tables of sampled regrets, updated by the rule and the discounts of `minimizer`."""

    learner = TabularLearner
    iterations = 1000
    episodes: int = 1000
    minimizer: str = "cfr"


@dataclass(frozen=True, kw_only=True)
class ExternalMCCFR(MCCFR):
    """The traverser tries every action, and the others draw one (Lanctot et al. 2009)."""

    name = "external_mccfr"


@dataclass(frozen=True, kw_only=True)
class OutcomeMCCFR(MCCFR):
    """Everyone draws one action; importance weights undo the draw (Lanctot et al. 2009)."""

    name = "outcome_mccfr"
    exploration: float = 0.6  # the share of uniform play in the traverser's sampling


@dataclass(frozen=True, kw_only=True)
class NeuralAlgorithm(Algorithm):
    needs_features = True
    gamma: float = 2.0  # the average weighs iteration t by t^γ
    hidden: Sequence[int] = (64, 64)  # the widths of the default network
    learning_rate: float = 5e-3  # of Adam; it falls linearly within each fit
    batch_size: int = 512
    steps: int = 50  # of each fit of a regret network
    policy_steps: int = 15  # of each fit of an average-policy network
    capacity: int = 100_000  # the rows of each buffer


@dataclass(frozen=True, kw_only=True)
class DeepCFR(NeuralAlgorithm):
    """External sampling; a network fits past advantages, weighted by t^α (Brown et al. 2019)."""

    name = "deep_cfr"
    learner = ReservoirLearner
    alpha: float = 1.0
    gamma: float = 1.0
    reinitialize: bool = False  # whether each fit of the regrets starts from new weights


@dataclass(frozen=True, kw_only=True)
class DeepDCFRPlus(NeuralAlgorithm):
    """Outcome sampling with a learned baseline. R ← [R]⁺ d(t − 1, α) + advantage, and play [R]⁺.

    The variance-reduced form of Xu et al., arXiv 2511.08174.
    """

    name = "deep_dcfr+"
    learner = BootstrapLearner
    alpha: float = 2.0
    exploration: float = 0.6
    baseline_steps: int = 5  # of each fit of the baseline; 0 does without one


@dataclass(frozen=True, kw_only=True)
class DeepPDCFRPlus(DeepDCFRPlus):
    """As `DeepDCFRPlus`, and play [[R]⁺ d(t, α) + ρ]⁺, where a network ρ fits the advantage."""

    name = "deep_pdcfr+"
    alpha: float = 2.3
    prediction_steps: int = 10  # of each fit of ρ


ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (DeepCFR, DeepDCFRPlus, DeepPDCFRPlus, ExternalMCCFR, OutcomeMCCFR)
}


def as_algorithm(algo: str | Algorithm) -> Algorithm:
    """`algo` itself, or the algorithm of that name with its defaults."""
    if isinstance(algo, Algorithm):
        return algo
    if isinstance(algo, type) and issubclass(algo, Algorithm):
        raise InputError(f"algo is a class. Make an algorithm from it: {algo.__name__}().")
    if not isinstance(algo, str) or algo not in ALGORITHMS:
        raise unknown("sampling algorithm", algo, ALGORITHMS)
    return ALGORITHMS[algo]()
