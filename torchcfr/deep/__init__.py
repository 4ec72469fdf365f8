"""Networks and sampling: exact evaluation for your own loop, Deep CFR and its relatives, MCCFR."""

from torchcfr.deep.algorithms import (
    ALGORITHMS,
    DREAM,
    ESCHER,
    PPO,
    DeepCFR,
    DeepDCFRPlus,
    DeepMMD,
    DeepPDCFRPlus,
    ExternalMCCFR,
    OutcomeMCCFR,
)
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.trainer import Trainer, train
from torchcfr.solver.stepper import Stepper

__all__ = [
    "ALGORITHMS",
    "DREAM",
    "ESCHER",
    "PPO",
    "Bridge",
    "DeepCFR",
    "DeepDCFRPlus",
    "DeepMMD",
    "DeepPDCFRPlus",
    "ExternalMCCFR",
    "OutcomeMCCFR",
    "Stepper",
    "Trainer",
    "train",
]
