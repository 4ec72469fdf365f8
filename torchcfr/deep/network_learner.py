"""What the learners with networks share: making, fitting and saving them.

Payoffs are divided by the largest absolute one. Each player has networks of its own.
"""

from abc import abstractmethod
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcfr.deep.buffers import Reservoir, Ring, Rows
from torchcfr.deep.environments import Environment
from torchcfr.deep.fitting import Loss, Model, batches
from torchcfr.deep.learner import Architecture, Learner
from torchcfr.deep.networks import forward, mlp
from torchcfr.deep.processes import ProcessGroup
from torchcfr.errors import InputError

NO_NETWORK = "network must be an nn.Module, or a function (inputs, outputs) that returns one."


class NetworkLearner(Learner):
    def __init__(
        self,
        env: Environment,
        algo: Any,
        group: ProcessGroup,
        network: Architecture | None,
    ) -> None:
        super().__init__(env, algo, group, network)
        self.buffers: dict[str, Reservoir | Ring] = {}
        self._build()

    @abstractmethod
    def _build(self) -> None:
        """Make the networks and the buffers."""

    def state(self) -> dict[str, Rows]:
        buffers = {name: buffer.state() for name, buffer in self.buffers.items()}
        return buffers | {name: model.state() for name, model in self.models.items()}

    def restore(self, state: dict[str, Rows], t: int) -> None:
        for name, model in self.models.items():
            model.restore(state[name])
        for name, buffer in self.buffers.items():
            buffer.restore(state[name])

    def _evaluate(self, model: Model, features: np.ndarray) -> np.ndarray:
        return model(torch.from_numpy(features).to(self.group.device)).numpy(force=True)

    def _fit(self, model: Model, rows: Rows, loss: Loss, steps: int) -> float:
        if not len(rows["weight"]):
            return 0.0
        data = batches(rows, steps, self.algo.batch_size, self.group)
        return model.fit(data, loss, self._rates(steps))

    def _rates(self, steps: int) -> list[float]:
        return np.linspace(self.algo.learning_rate, 0, steps, endpoint=False).tolist()

    def _models(self, name: str) -> list[Model]:
        models = [self._infoset_model() for _ in (0, 1)]
        if set(models[0].parameters) & set(models[1].parameters):
            raise InputError(
                "The networks that the function returns share parameters, so their fits would undo "
                "each other. Make new layers in each call, or give the module itself."
            )
        self.models |= {f"{name}{player}": model for player, model in enumerate(models)}
        return models

    def _history_model(self, outputs: int) -> Model:
        """It reads both players' features, which a user's module has no inputs for."""
        architecture = None if isinstance(self._architecture, nn.Module) else self._architecture
        return self._model(2 * self.env.num_features, outputs, architecture)

    def _infoset_model(self) -> Model:
        return self._model(self.env.num_features, self.env.num_actions, self._architecture)

    def _model(self, inputs: int, outputs: int, architecture: Architecture | None) -> Model:
        if isinstance(architecture, nn.Module):
            network = deepcopy(architecture)
        elif architecture is None:
            network = mlp(inputs, outputs, self.algo.hidden)
        else:
            try:
                network = architecture(inputs, outputs)
            except TypeError as error:
                raise InputError(f"{NO_NETWORK} Calling it gave: {error}.") from error
        if not isinstance(network, nn.Module):
            raise InputError(f"{NO_NETWORK} It returned a {type(network).__name__}.")
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise InputError("The network has no parameters to train. Let some require gradients.")
        forward(network, torch.zeros(2, inputs), outputs)
        return Model(network, self.group)
