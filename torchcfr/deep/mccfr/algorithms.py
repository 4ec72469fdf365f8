"""External and outcome sampling, with their hyperparameters."""

from dataclasses import dataclass

from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.tabular import TabularLearner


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
    large = {"episodes": 8}  # one of them passes thousands of histories


@dataclass(frozen=True, kw_only=True)
class OutcomeMCCFR(MCCFR):
    """Everyone draws one action; importance weights undo the draw (Lanctot et al. 2009)."""

    name = "outcome_mccfr"
    large = {"episodes": 10_000}
    exploration: float = 0.6  # the share of uniform play in the traverser's sampling
