"""The base of the environments that follow a game's rules on arrays, and list no histories."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.environments.base import Environment, TimeStep
from torchcfr.deep.environments.digests import plays_digest
from torchcfr.deep.environments.unlisted import OpenSpielEnvironment
from torchcfr.games.simulator import State


class RulesEnvironment(Environment):
    """A *node* encodes a history, and a key all that one player knows of that history.

    So the features and the legal actions follow from a key, which is no hash here.
    """

    root: np.ndarray  # [1] the first node. A state's data are its nodes
    original = False  # whether the payoffs and chances are still those of the OpenSpiel game

    @abstractmethod
    def state_of(self, nodes: np.ndarray) -> State: ...

    @abstractmethod
    def keys_of(self, nodes: np.ndarray, players: np.ndarray) -> np.ndarray:
        """[n] what each of `players` knows, who need not be the one to act."""

    @abstractmethod
    def features(self, keys: np.ndarray) -> np.ndarray:
        """[n, F] the information-state tensors."""

    @abstractmethod
    def legal(self, keys: np.ndarray) -> np.ndarray:
        """[n, A] the legal actions."""

    def start(self, count: int) -> State:
        return self.state_of(self.root.repeat(count))

    def observe(self, state: State, players: Tensor) -> Tensor:
        return torch.from_numpy(self._features(self.keys_of(state.data, players.numpy())))

    def keys(self, state: State) -> np.ndarray:
        return self.keys_of(state.data, state.player.numpy())

    def follow(self, states: Sequence[Any] | np.ndarray) -> State:
        """Replay the histories of OpenSpiel's `states` in this environment."""
        histories = [self._actions(state.history()) for state in states]
        nodes, lengths = self.root.repeat(len(states)), np.array([*map(len, histories)])
        for move in range(lengths.max()):
            actions = torch.tensor([history[move] for history in histories if len(history) > move])
            nodes[lengths > move] = self.step(self.state_of(nodes[lengths > move]), actions).data
        return self.state_of(nodes)

    def observe_infosets(self, player: int, infosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys = self.infoset_keys(player)[infosets]
        return self._features(keys), self.legal(keys)

    @cached_property
    def content(self) -> dict[str, str]:
        digests = {"rules": plays_digest(self)}
        if self.original:  # also the digest of a run on OpenSpiel's states, or on a tree
            digests |= OpenSpielEnvironment(self.name, self.spiel, tensors=False).content
        return digests

    def _blank_step(self, count: int) -> TimeStep:
        """Arrays for a kernel to fill."""
        features = np.empty((count, self.num_features), np.float32)
        legal, done = np.empty((count, self.num_actions), bool), np.empty(count, bool)
        payoffs = np.empty((count, 2), np.float32)
        return TimeStep(np.empty(count, np.int64), features, legal, done, payoffs)

    def _filled(self, nodes: np.ndarray, step: TimeStep) -> tuple[State, TimeStep]:
        """What `advance` returns after a kernel, which reads nothing of a state but its nodes."""
        step = TimeStep(*map(torch.from_numpy, step))
        return State(nodes, step.players, step.legal, step.payoffs), step

    def _actions(self, history: list[int]) -> list[int]:
        """This environment's actions for a `history` of OpenSpiel's."""
        return history

    def _features(self, keys: np.ndarray) -> np.ndarray:
        return self.features(keys) if self.num_features else np.zeros((len(keys), 0), np.float32)
