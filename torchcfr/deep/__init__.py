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
from torchcfr.deep.batched import BatchedEnvironment
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.matches import match
from torchcfr.deep.rebel.algorithm import ReBeL
from torchcfr.deep.response import exploitability_bound
from torchcfr.deep.trainer import Trainer
from torchcfr.deep.training import train
from torchcfr.solver.stepper import Stepper

__all__ = [
    "ALGORITHMS",
    "DREAM",
    "ESCHER",
    "PPO",
    "BatchedEnvironment",
    "Bridge",
    "DeepCFR",
    "DeepDCFRPlus",
    "DeepMMD",
    "DeepPDCFRPlus",
    "ExternalMCCFR",
    "OutcomeMCCFR",
    "ReBeL",
    "Stepper",
    "Trainer",
    "exploitability_bound",
    "match",
    "train",
]
