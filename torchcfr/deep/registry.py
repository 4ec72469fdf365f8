"""The sampling algorithms by name."""

from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.deep_cfr import DREAM, ESCHER, DeepCFR, DeepDCFRPlus, DeepPDCFRPlus
from torchcfr.deep.mccfr.algorithm import ExternalMCCFR, OutcomeMCCFR
from torchcfr.deep.nfsp import NFSP
from torchcfr.deep.poker.algorithm import PublicDCFRPlus
from torchcfr.deep.policy_gradient import PPO, DeepMMD
from torchcfr.deep.rebel.algorithm import ReBeL
from torchcfr.errors import InputError, unknown

ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind
    for kind in (
        *(DeepCFR, DeepDCFRPlus, DeepPDCFRPlus, DREAM, ESCHER, DeepMMD, PPO, NFSP),
        *(PublicDCFRPlus, ExternalMCCFR, OutcomeMCCFR, ReBeL),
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
