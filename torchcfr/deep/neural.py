"""The learners with networks. Shapes: I infosets, F features, A actions.

Payoffs are divided by the largest absolute one. Each player has networks of its own.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr.deep.buffers import Reservoir, Ring, Rows, merge, transition_rows
from torchcfr.deep.environments import Environment
from torchcfr.deep.fitting import Loss, Model, action_error, batches, cross_entropy, squared_error
from torchcfr.deep.learner import Architecture, Learner, Seeds, seeded
from torchcfr.deep.networks import forward, match, mlp, softmax
from torchcfr.deep.processes import ProcessGroup
from torchcfr.deep.sampling import Sample, advantages
from torchcfr.errors import InputError
from torchcfr.minimizers import decay, discount, positive

NO_NETWORK = "network must be an nn.Module, or a function (inputs, outputs) that returns one."

TARGET_STEPS = 50  # the baseline's targets come from a copy of it that is at most this old


class NeuralLearner(Learner):
    """The average policy, which all learn alike: from the opponent's play in the episodes."""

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

    def _build(self) -> None:
        """Make the networks and the buffers."""
        self.regrets, self.policies = self._models("regret"), self._models("policy")
        self.strategies = self._reservoirs("strategies")

    def current(self, player: int, rows: Rows) -> Tensor:
        return match(self.regrets[player](rows["features"]), rows["legal"])

    def average(self, player: int, rows: Rows) -> Tensor:
        return softmax(self.policies[player](rows["features"]), rows["legal"])

    def state(self) -> dict[str, Rows]:
        buffers = {name: buffer.state() for name, buffer in self.buffers.items()}
        return buffers | {name: model.state() for name, model in self.models.items()}

    def restore(self, state: dict[str, Rows], t: int) -> None:
        for name, model in self.models.items():
            model.restore(state[name])
        for name, buffer in self.buffers.items():
            buffer.restore(state[name])

    def _learn_average(self, played: Sample, player: int, t: int, seeds: Seeds) -> float:
        new = self.pool(played, player, played.visits.strategy, played.visits.episodes)
        buffer = self.strategies[player]
        buffer.add(new, _at(decay, t, self.algo.gamma), seeds.shared)
        return self._fit(self.policies[player], buffer.rows, cross_entropy, self.algo.policy_steps)

    def _fit(self, model: Model, rows: Rows, loss: Loss, steps: int) -> float:
        if not len(rows["weight"]):
            return 0.0
        data = batches(rows, steps, self.algo.batch_size, self.group)
        return model.fit(data, loss, self._rates(steps))

    def _rates(self, steps: int) -> list[float]:
        return np.linspace(self.algo.learning_rate, 0, steps, endpoint=False).tolist()

    def _models(self, name: str) -> list[Model]:
        models = [self._model(self.env.num_features, self._architecture) for _ in (0, 1)]
        if set(models[0].parameters) & set(models[1].parameters):
            raise InputError(
                "The networks that the function returns share parameters, so their fits would undo "
                "each other. Make new layers in each call, or give the module itself."
            )
        self.models |= {f"{name}{player}": model for player, model in enumerate(models)}
        return models

    def _reservoirs(self, name: str) -> list[Reservoir]:
        buffers = [Reservoir(self.algo.capacity) for _ in (0, 1)]
        self.buffers |= {f"{name}{player}": buffer for player, buffer in enumerate(buffers)}
        return buffers

    def _model(self, inputs: int, architecture: Architecture | None) -> Model:
        actions = self.env.num_actions
        if isinstance(architecture, nn.Module):
            network = deepcopy(architecture)
        elif architecture is None:
            network = mlp(inputs, actions, self.algo.hidden)
        else:
            try:
                network = architecture(inputs, actions)
            except TypeError as error:
                raise InputError(f"{NO_NETWORK} Calling it gave: {error}.") from error
        if not isinstance(network, nn.Module):
            raise InputError(f"{NO_NETWORK} It returned a {type(network).__name__}.")
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise InputError("The network has no parameters to train. Let some require gradients.")
        forward(network.eval(), torch.zeros(2, inputs), actions)
        return Model(network, self.group)


class ReservoirLearner(NeuralLearner):
    """Deep CFR."""

    def _build(self) -> None:
        super()._build()
        self.advantages = self._reservoirs("advantages")

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        played = self.play(player, seeds)
        buffer, model = self.advantages[player], self.regrets[player]
        new = self.pool(played, player, advantages(played) / self.env.scale, played.visits.episodes)
        buffer.add(new, _at(decay, t, self.algo.alpha), seeds.shared)
        if self.algo.reinitialize:
            with seeded(seeds.shared, self.group.device):
                model = self._model(self.env.num_features, self._architecture)
            self.regrets[player] = self.models[f"regret{player}"] = model
        return {
            f"regret{player}": self._fit(model, buffer.rows, squared_error, self.algo.steps),
            f"policy{1 - player}": self._learn_average(played, 1 - player, t, seeds),
        }


class BootstrapLearner(NeuralLearner):
    """Deep DCFR+ and Deep PDCFR+: the regret network is its own memory of earlier iterations."""

    def _build(self) -> None:
        super()._build()
        env, algo, network = self.env, self.algo, self._architecture
        self.predictions = self._models("prediction") if hasattr(algo, "prediction_steps") else []
        self._updates = [0, 0]
        # The baseline reads both players' features, which a user's module has no inputs for.
        architecture = None if isinstance(network, nn.Module) else network
        self.models["baseline"] = self._model(2 * env.num_features, architecture)
        self.transitions = self.buffers["transitions"] = Ring(algo.capacity)

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        played, scale, losses = self.play(player, seeds), self.env.scale, {}
        baseline = None
        if self.algo.baseline_steps:
            histories = self.env.histories(played.visits.node)
            values = self.models["baseline"](torch.from_numpy(histories).to(self.group.device))
            baseline = values.numpy(force=True) * scale
            self.transitions.add(self.group.gather(transition_rows(played, histories, scale)))
        gains = advantages(played, baseline) / scale
        rows = merge(self.pool(played, player, gains, played.visits.episodes))

        model = self.regrets[player]
        kept = positive(model(rows["features"])) * _at(discount, t - 1, self.algo.alpha)
        totals = rows | {"target": kept + rows["target"]}
        losses[f"regret{player}"] = self._fit(model, totals, squared_error, self.algo.steps)
        if self.predictions:
            losses[f"prediction{player}"] = self._fit(
                self.predictions[player], rows, squared_error, self.algo.prediction_steps
            )
        self._updates[player] = t
        if self.algo.baseline_steps:
            losses["baseline"] = self._learn_baseline()
        return losses | {f"policy{1 - player}": self._learn_average(played, 1 - player, t, seeds)}

    def current(self, player: int, rows: Rows) -> Tensor:
        regrets = self.regrets[player](rows["features"])
        if self.predictions:
            keep = _at(discount, self._updates[player], self.algo.alpha)
            regrets = positive(regrets) * keep + self.predictions[player](rows["features"])
        return match(regrets, rows["legal"])

    def restore(self, state: dict[str, Rows], t: int) -> None:
        super().restore(state, t)
        self._updates = [t, t]

    def _learn_baseline(self) -> float:
        """Expected SARSA: Q(h, a) -> reward + ⟨σ(I′), Q(h′)⟩, under the new strategies."""
        model, rates, loss = self.models["baseline"], self._rates(self.algo.baseline_steps), 0.0
        for start in range(0, len(rates), TARGET_STEPS):
            some = rates[start : start + TARGET_STEPS]
            data = batches(self.transitions.rows, len(some), self.algo.batch_size, self.group)
            loss = model.fit([self._with_targets(rows) for rows in data], action_error, some)
        return loss

    def _with_targets(self, rows: Rows) -> Rows:
        targets, width = rows["reward"], self.env.num_features
        after, legal = rows["next_features"], rows["next_legal"]
        values = self.models["baseline"](after)
        for player in (0, 1):
            # At all rows, since picking the player's would wait for the device.
            seen = after[:, player * width : (player + 1) * width].contiguous()
            shares = self.current(player, {"features": seen, "legal": legal})
            targets = torch.where(rows["next_player"] == player, (shares * values).sum(1), targets)
        return rows | {"target": targets}


def _at(schedule: Callable[[Tensor, float], Tensor], t: int, exponent: float) -> float:
    return float(schedule(torch.tensor(t, dtype=torch.float64), exponent))
