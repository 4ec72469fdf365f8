"""A user's simulator as an environment, for a game that is not listed."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.environments.base import Environment, hash_keys
from torchcfr.games.simulated.guard import Guarded
from torchcfr.games.simulated.plays import PLAYS, check_end, random_plays
from torchcfr.games.simulator import State


class SimulatorEnvironment(Environment):
    """It has the keys that its listed game has: hashes of the infosets' names."""

    exact, to_list, own_features, constant_sum = False, ", or raise max_histories", True, 0.0

    def __init__(self, simulator: Guarded, tensors: bool) -> None:
        check_end(simulator)
        self.simulator, self.name, self.zero_sum = simulator, simulator.name, simulator.zero_sum
        self.num_players, self.num_actions = simulator.num_players, simulator.num_actions
        self.num_features = simulator.num_features * tensors

    @cached_property
    def identity(self) -> str:  # type: ignore[override]
        return self.content["plays"]

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The largest of some random plays."""
        plays = random_plays(self.simulator, PLAYS)
        return max(float(state.payoffs.abs().max()) for _, state, _ in plays) or 1.0

    def start(self, count: int) -> State:
        return self.simulator.start(count)

    def step(self, state: State, actions: Tensor) -> State:
        self._check_fit(state)
        return self.simulator.step(state, actions)

    def observe(self, state: State, players: Tensor) -> Tensor:
        if not self.num_features:
            return torch.zeros(len(state), 0)
        return self.simulator.observe(state, players)

    def chances(self, state: State) -> Tensor:
        return self.simulator.chances(state)

    def names(self, state: State) -> list[str]:
        return self.simulator.names(state)

    def keys(self, state: State) -> np.ndarray:
        return hash_keys(state.player.tolist(), map(str.encode, self.names(state)))
