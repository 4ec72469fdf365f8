"""A deep method of your own: `python train.py --config-dir examples game=kuhn algo=huber_cfr`."""

from dataclasses import dataclass

import torch
from torch.nn.functional import huber_loss

from torchcfr import deep


@dataclass(frozen=True, kw_only=True)
class HuberCFR(deep.DeepCFR):
    """Deep CFR with a robust loss and weight decay."""

    delta: float = 0.1

    def loss(self, learner, outputs, rows):
        errors = huber_loss(outputs, rows["target"], reduction="none", delta=self.delta)
        return (errors * rows["legal"]).sum(1)

    def optimizer(self, parameters):
        return torch.optim.AdamW(parameters, self.learning_rate, weight_decay=0.01)
