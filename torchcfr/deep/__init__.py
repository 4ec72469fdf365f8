"""Networks and sampling: exact evaluation for your own loop, Deep CFR and its relatives, MCCFR.

`train` makes a `Trainer` (trainer.py), which opens the game as an environment (environments/) and
asks the algorithm for a learner (algorithm.py). In each iteration of a deep method (neural.py), the
learner samples episodes (sampling.py), turns them into rows (buffers.py) and fits networks to the
rows (fitting.py). deep_cfr.py, policy_gradient.py, nfsp.py, mccfr/, rebel/ and poker/ hold the
methods. bridge.py scores a policy exactly, and evaluation/ by playing it.
"""

from torchcfr.deep.batched import BatchedEnvironment
from torchcfr.deep.bridge import Bridge
from torchcfr.deep.buffers import Reservoir, Ring
from torchcfr.deep.deep_cfr import DREAM, ESCHER, DeepCFR, DeepDCFRPlus, DeepPDCFRPlus
from torchcfr.deep.environments.opening import simulator
from torchcfr.deep.evaluation.matches import match
from torchcfr.deep.evaluation.response import exploitability_bound
from torchcfr.deep.mccfr.algorithm import ExternalMCCFR, OutcomeMCCFR
from torchcfr.deep.neural import NetworkLearner, NeuralAlgorithm
from torchcfr.deep.nfsp import NFSP
from torchcfr.deep.poker.algorithm import PublicDCFRPlus
from torchcfr.deep.policy_gradient import PPO, DeepMMD
from torchcfr.deep.rebel.algorithm import ReBeL
from torchcfr.deep.registry import ALGORITHMS
from torchcfr.deep.trainer import Trainer, train
from torchcfr.solver.stepper import Stepper

__all__ = [
    "ALGORITHMS",
    "DREAM",
    "ESCHER",
    "NFSP",
    "PPO",
    "BatchedEnvironment",
    "Bridge",
    "DeepCFR",
    "DeepDCFRPlus",
    "DeepMMD",
    "DeepPDCFRPlus",
    "ExternalMCCFR",
    "NetworkLearner",
    "NeuralAlgorithm",
    "OutcomeMCCFR",
    "PublicDCFRPlus",
    "ReBeL",
    "Reservoir",
    "Ring",
    "Stepper",
    "Trainer",
    "exploitability_bound",
    "match",
    "simulator",
    "train",
]
