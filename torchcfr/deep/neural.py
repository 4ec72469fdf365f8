"""The base of the deep methods: `NeuralAlgorithm`, and the `NetworkLearner` that its methods fill.

Shapes: n visits or rows, I infosets, A actions.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchcfr._util.torch_private import Adam
from torchcfr.deep.algorithm import Algorithm, Architecture, Learner, Play, seeded
from torchcfr.deep.buffers import ProcessGroup, Reservoir, Ring
from torchcfr.deep.environments import Environment
from torchcfr.deep.fitting import Loss, Model, batches, squared_error
from torchcfr.deep.networks import Rows, forward, softmax
from torchcfr.deep.sampling import Sample, advantages, sample
from torchcfr.errors import InputError

NO_NETWORK = "network must be an nn.Module, or a function (inputs, outputs) that returns one."
TARGET_STEPS = 50  # targets that come from a network are at most this many steps old


class Seeds:
    """The random generators of one update.

    They depend only on the `key`, which is the run's seed, the iteration and the player. So a
    resumed run draws what an unbroken one does.
    """

    def __init__(self, group: ProcessGroup, *key: int) -> None:
        self.shared = np.random.default_rng([*key, 0])  # alike in all processes
        self.own = np.random.default_rng([*key, 1 + group.rank])


class NetworkLearner(Learner):
    """What the methods of a `NeuralAlgorithm` work on.

    env: the game, with `num_players`, `num_features`, `num_actions`, and `scale`, the largest
        absolute payoff.
    models, buffers: by name. A model maps features to outputs without gradients.
    t: the iteration, from 1.
    seeds: this update's NumPy generators: `own` for this process, and `shared` by all.
    """

    def __init__(
        self, env: Environment, algo: Any, group: ProcessGroup, network: Architecture | None
    ) -> None:
        super().__init__(env, algo, group)
        self._architecture = network
        self.buffers: dict[str, Any] = {}  # each a `Reservoir` or a `Ring`
        self.t, self.seeds = 0, Seeds(group, 0)
        self._losses: dict[str, float] = {}
        self._build()

    def add_networks(self, name: str) -> None:
        """Give each player a network from features to actions: `name`0, `name`1, ..."""
        for player in range(self.env.num_players):
            self.add_network(f"{name}{player}")

    def add_network(self, name: str, inputs: int | None = None, outputs: int | None = None) -> None:
        """Add a network, or replace the one of that `name`.

        inputs, outputs: by default the game's features and actions. With other sizes, a module
            that the user gave as `network` cannot be copied, so the default network is used.
        """
        architecture = self._architecture
        if isinstance(architecture, nn.Module) and (inputs or outputs):
            architecture = None
        sizes = inputs or self.env.num_features, outputs or self.env.num_actions
        self._add_network(name, *sizes, architecture)

    def add_buffers(self, name: str, kind: type[Reservoir | Ring], capacity: int) -> None:
        """Give each player a buffer of a `kind` and a `capacity`: `name`0, `name`1, ..."""
        self.buffers |= {f"{name}{p}": kind(capacity) for p in range(self.env.num_players)}

    def sample(
        self,
        traverser: int,
        exploration: float | None,
        play: Play | None = None,
        episodes: int | None = None,
    ) -> Sample:
        """This process's share of the `episodes`, by default the algorithm's.

        exploration: the traverser's share of uniform play, or None to try every action.
        play: (player, rows) -> the strategy to follow; by default the current one.
        """
        strategy = partial(self.strategy, play or self.current)
        count = self.group.share(self.algo.episodes if episodes is None else episodes)
        return sample(self.env, strategy, count, traverser, exploration, self.seeds.own)

    def evaluate(self, name: str, features: np.ndarray) -> np.ndarray:
        """[n, outputs] of the network `name` for the `features` [n, inputs], without gradients."""
        inputs = torch.from_numpy(features).to(self.group.device)
        return self.models[name](inputs).numpy(force=True)

    def fit(
        self,
        name: str,
        rows: Rows,
        steps: int,
        loss: Loss | None = None,
        *,
        rate: float | None = None,
        targets: Callable[[Rows], Tensor] | None = None,
    ) -> None:
        """Take `steps` of a network's optimizer on batches of `rows`, and log the last loss.

        loss: (outputs, batch) -> the loss of each row; by default the algorithm's.
        rate: a fixed factor of the learning rate. By default the factor falls from 1 to 0.
        targets: batch -> its targets. They are computed up to 50 steps ahead, which has the effect
            of a target network.
        """
        model, loss = self.models[name], loss or partial(self.algo.loss, self)
        model.iteration, self._losses[name] = self.t, 0.0
        if not len(rows.get("weight", ())):
            return
        rates = np.linspace(1, 0, steps, endpoint=False) if rate is None else np.full(steps, rate)
        stretch = TARGET_STEPS if targets else max(steps, 1)
        for start in range(0, steps, stretch):
            some = rates[start : start + stretch].tolist()
            data = batches(rows, len(some), self.algo.batch_size, self.group)
            if targets:
                data = iter([batch | {"target": targets(batch)} for batch in data])
            self._losses[name] = model.fit(data, loss, some)

    def iterate(self, t: int, most: int, seed: int) -> tuple[int, dict[str, float]]:
        losses: dict[str, float] = {}
        for player in range(self.env.num_players):
            losses |= self.update(player, t, Seeds(self.group, seed, t, player))
        return t, losses

    def update(self, player: int, t: int, seeds: Seeds) -> dict[str, float]:
        self.t, self.seeds, self._losses = t, seeds, {}
        with self.threads(), seeded(seeds.own, self.group.device):
            self._update(player)
        return self._losses

    def current(self, player: int, rows: Rows) -> Tensor:
        return self.algo.current(self, player, rows)

    def average(self, player: int, rows: Rows) -> Tensor:
        return self.algo.average(self, player, rows)

    def state(self) -> dict[str, Rows]:
        return {name: part.state() for name, part in (self.buffers | self.models).items()}

    def restore(self, state: dict[str, Rows], t: int) -> None:
        if missing := sorted((self.buffers | self.models).keys() - state.keys()):
            raise InputError(
                f"The saved run has no {', '.join(missing)}. Resume it with the algorithm as it "
                "was then, or start a new run."
            )
        for name, part in (self.buffers | self.models).items():
            part.restore(state[name])
        self.t = t
        for model in self.models.values():
            model.iteration = t

    def _build(self) -> None:
        self.algo.build(self)
        if both := sorted(self.buffers.keys() & self.models.keys()):
            raise InputError(f"{both[0]} names both a network and a buffer. Rename one.")

    def _update(self, player: int) -> None:
        self.algo.update(self, player)

    def _add_network(
        self, name: str, inputs: int, outputs: int, architecture: Architecture | None
    ) -> None:
        if isinstance(architecture, nn.Module):
            network = deepcopy(architecture)
        elif architecture is None:
            network = self.algo.default_network(self, inputs, outputs)
        else:
            try:
                network = architecture(inputs, outputs)
            except TypeError as error:
                raise InputError(f"{NO_NETWORK} Calling it gave: {error}.") from error
        if not isinstance(network, nn.Module):
            raise InputError(f"{NO_NETWORK} It returned a {type(network).__name__}.")
        trained = {parameter for parameter in network.parameters() if parameter.requires_grad}
        if not trained:
            raise InputError("The network has no parameters to train. Let some require gradients.")
        if any(trained.intersection(model.parameters) for model in self.models.values()):
            raise InputError(
                "The networks that the function returns share parameters, so their fits would undo "
                "each other. Make new layers in each call, or give the module itself."
            )
        forward(network, torch.zeros(2, inputs), outputs)
        self.models[name] = Model(network, self.group, self.algo.optimizer)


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
        """Sample episodes and learn from them. An iteration updates each `player` once."""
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
        """[n] the loss of each row, from the `outputs` [n, A] of the network being fitted."""
        return squared_error(outputs, rows)

    def default_network(self, learner: NetworkLearner, inputs: int, outputs: int) -> nn.Module:
        """A new network of these sizes, for a run that is given no `network`."""
        return learner.env.default_network(inputs, outputs, self.hidden)

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        """A new optimizer for the `parameters` of one network."""
        return Adam(parameters, self.learning_rate)

    def current(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        """[I, A] the strategy that the next episodes follow."""
        return self.average(learner, player, rows)

    def average(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        """[I, A] the strategy that the run returns and scores."""
        return softmax(learner.models[f"policy{player}"](rows["features"]), rows["legal"])
