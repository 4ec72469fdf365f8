"""Networks and sampling: exact evaluation for your own loop, Deep CFR and its relatives, MCCFR."""

from torchcfr.deep.algorithms import (
    ALGORITHMS,
    DeepCFR,
    DeepDCFRPlus,
    DeepPDCFRPlus,
    ExternalMCCFR,
    OutcomeMCCFR,
)
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.trainer import Trainer, train
from torchcfr.solver.stepper import Stepper

__all__ = [
    "ALGORITHMS",
    "Bridge",
    "DeepCFR",
    "DeepDCFRPlus",
    "DeepPDCFRPlus",
    "ExternalMCCFR",
    "OutcomeMCCFR",
    "Stepper",
    "Trainer",
    "train",
]
