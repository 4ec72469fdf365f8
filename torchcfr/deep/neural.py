"""The base of the deep methods. Shapes: n visits or rows, I infosets, A actions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.buffers import Rows
from torchcfr.deep.fitting import squared_error
from torchcfr.deep.network_learner import NetworkLearner
from torchcfr.deep.networks import softmax
from torchcfr.deep.sampling import Sample, advantages
from torchcfr.errors import InputError


@dataclass(frozen=True, kw_only=True)
class NeuralAlgorithm(Algorithm):
    """A deep method: its fields are hyperparameters, and a subclass replaces any of its methods.

    All that changes in a run is in the `learner`, whose networks and buffers a checkpoint holds.
    """

    learner = NetworkLearner
    needs_features = True
    # The traverser's share of uniform play. With None it tries every action (external sampling).
    exploration = cast("float | None", None)

    hidden: Sequence[int] = (64, 64)  # the widths of the default network
    learning_rate: float = 5e-3
    batch_size: int = 512
    steps: int = 50  # of each fit of the network that the current strategy follows

    def build(self, learner: NetworkLearner) -> None:
        """Add the networks and the buffers to the `learner`."""
        learner.add_networks("policy")

    def update(self, learner: NetworkLearner, player: int) -> None:
        """Sample and learn. Each iteration calls it once for each `player`."""
        raise InputError(f"{self.name} has no update(learner, player). Define it.")

    def sample(self, learner: NetworkLearner, player: int) -> Sample:
        """The episodes of one update, with `player` as the traverser."""
        return learner.sample(player, self.exploration)

    def targets(self, learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
        """[n, A] what `player` learns at its visits: their advantages, in scaled payoffs."""
        return advantages(played, player=player) / learner.env.scale

    def weights(self, learner: NetworkLearner, played: Sample, player: int) -> np.ndarray:
        """[n] how much each visit's targets count."""
        return played.visits.episodes

    def loss(self, learner: NetworkLearner, outputs: Tensor, rows: Rows) -> Tensor:
        """[n] of the `outputs` [n, A] of the network that learns the targets."""
        return squared_error(outputs, rows)

    def default_network(self, learner: NetworkLearner, inputs: int, outputs: int) -> nn.Module:
        """A new one, for a run that is given no `network`."""
        return learner.env.default_network(inputs, outputs, self.hidden)

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        """A new one, for each network."""
        return torch.optim.Adam(parameters, self.learning_rate, fused=True)

    def current(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        """[I, A] the strategy that the next episodes follow."""
        return self.average(learner, player, rows)

    def average(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        """[I, A] the answer, which is scored."""
        return softmax(learner.models[f"policy{player}"](rows["features"]), rows["legal"])
