"""The sampling algorithms by name, with their hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.escher import EscherLearner
from torchcfr.deep.mccfr.algorithms import ExternalMCCFR, OutcomeMCCFR
from torchcfr.deep.neural import BootstrapLearner, DreamLearner, ReservoirLearner
from torchcfr.deep.policy_gradient import PolicyGradientLearner
from torchcfr.deep.rebel.algorithm import ReBeL
from torchcfr.errors import InputError, unknown

# On a large game the estimates are noisy and each row is seen once: few steps, on large batches.
LARGE_FITS = {
    "episodes": 4000,
    "learning_rate": 8e-3,
    "batch_size": 2048,
    "steps": 12,
    "policy_steps": 12,
    "capacity": 50_000,
}
LARGE_OUTCOMES = LARGE_FITS | {"exploration": 0.35, "baseline_steps": 4}
LARGE_GRADIENTS = {
    "episodes": 1000,
    "learning_rate": 6e-3,
    "learning_rate_decay": 0.03,
    "batch_size": 2048,
    "steps": 3,
    "entropy": 0.05,
}
LARGE_TRAVERSALS = {"episodes": 8}  # one of them passes thousands of histories


@dataclass(frozen=True, kw_only=True)
class NeuralAlgorithm(Algorithm):
    needs_features = True
    hidden: Sequence[int] = (64, 64)  # the widths of the default network
    learning_rate: float = 5e-3  # of Adam
    batch_size: int = 512
    steps: int = 50  # of each fit of the network that the current strategy follows


@dataclass(frozen=True, kw_only=True)
class RegretAlgorithm(NeuralAlgorithm):
    gamma: float = 2.0  # the average weighs iteration t by t^γ
    policy_steps: int = 15  # of each fit of an average-policy network
    capacity: int = 100_000  # the rows of each buffer


@dataclass(frozen=True, kw_only=True)
class DeepCFR(RegretAlgorithm):
    """External sampling; a network fits past advantages, weighted by t^α (Brown et al. 2019)."""

    name = "deep_cfr"
    large = LARGE_FITS | LARGE_TRAVERSALS
    learner = ReservoirLearner
    alpha: float = 1.0
    gamma: float = 1.0
    reinitialize: bool = False  # whether each fit of the regrets starts from new weights


@dataclass(frozen=True, kw_only=True)
class DeepDCFRPlus(RegretAlgorithm):
    """Outcome sampling with a learned baseline. R ← [R]⁺ d(t − 1, α) + advantage, and play [R]⁺.

    The variance-reduced form of Xu et al., arXiv 2511.08174.
    """

    name = "deep_dcfr+"
    large = LARGE_OUTCOMES
    learner = BootstrapLearner
    alpha: float = 2.0
    exploration: float = 0.6
    baseline_steps: int = 5  # of each fit of the baseline; 0 does without one


@dataclass(frozen=True, kw_only=True)
class DeepPDCFRPlus(DeepDCFRPlus):
    """As `DeepDCFRPlus`, and play [[R]⁺ d(t, α) + ρ]⁺, where a network ρ fits the advantage."""

    name = "deep_pdcfr+"
    large = LARGE_OUTCOMES | {"prediction_steps": 2}
    alpha: float = 2.3
    prediction_steps: int = 10  # of each fit of ρ


@dataclass(frozen=True, kw_only=True)
class DREAM(DeepCFR):
    """Deep CFR on outcome sampling, with importance weights and a learned baseline.

    Steinberger, Lerer and Brown, arXiv 2006.10410.
    """

    name = "dream"
    large = LARGE_OUTCOMES
    learner = DreamLearner
    episodes: int = 100_000
    exploration: float = 0.6
    baseline_steps: int = 5


@dataclass(frozen=True, kw_only=True)
class ESCHER(DeepCFR):
    """Deep CFR on the advantages of a history value network, without importance weights.

    The traverser samples uniformly. McAleer et al., arXiv 2206.04122.
    """

    name = "escher"
    large = LARGE_FITS | {"value_steps": 12}
    learner = EscherLearner
    exploration = 1.0
    episodes: int = 100_000
    value_steps: int = 50  # of each fit of the history values


@dataclass(frozen=True, kw_only=True)
class PPO(NeuralAlgorithm):
    """Clipped policy gradients in self-play, with an entropy bonus (Schulman et al. 2017).

    The answer is the last policy.
    """

    name = "ppo"
    large = LARGE_GRADIENTS
    learner = PolicyGradientLearner
    exploration = 0.0
    iterations = 1000
    learning_rate: float = 1e-2
    steps: int = 4
    baseline_steps: int = 1  # of each fit of the history values; 0 does without them
    gae_lambda: float = 0.9  # 1 takes advantages from the payoffs, 0 from the values alone
    clip: float = 0.2  # a probability gains nothing from changing by more than this share
    entropy: float = 0.03  # the weight of the bonus, for payoffs of at most 1
    kl: float = 0.0  # the weight of KL(policy ‖ the policy that played the episodes)
    entropy_decay: float = 0.0  # iteration t divides `entropy` by √(1 + entropy_decay (t − 1))
    learning_rate_decay: float = 0.1  # likewise

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.baseline_steps and self.gae_lambda < 1:
            raise InputError(
                f"With baseline_steps=0, {self.name} has no values to take advantages from. "
                "Set gae_lambda=1."
            )


@dataclass(frozen=True, kw_only=True)
class DeepMMD(PPO):
    """Magnetic mirror descent: `PPO` with a reverse KL to the last policy, and a falling entropy
    bonus (Sokota et al., arXiv 2206.05825)."""

    name = "deep_mmd"
    large = LARGE_GRADIENTS | {
        "entropy": 0.1,
        "entropy_decay": 0.003,
        "learning_rate_decay": 0.15,
        "kl": 0.05,
    }
    entropy: float = 0.04
    kl: float = 1.0
    entropy_decay: float = 0.005


ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind
    for kind in (
        *(DeepCFR, DeepDCFRPlus, DeepPDCFRPlus, DREAM, ESCHER, DeepMMD, PPO),
        *(ExternalMCCFR, OutcomeMCCFR, ReBeL),
    )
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
