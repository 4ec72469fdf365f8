"""What the environments share that follow a game's rules on arrays, and list no histories."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from torchcfr.deep.environments.base import Environment, TimeStep
from torchcfr.deep.environments.states import StateEnvironment
from torchcfr.deep.identity import plays_digest


class RulesEnvironment(Environment):
    """A key is no hash of a name here: it holds all that the player knows."""

    original = False  # whether it is its OpenSpiel game, with the same payoffs and chances

    @abstractmethod
    def features(self, keys: np.ndarray) -> np.ndarray:
        """[n, F] of a player who knows this, and need not be the one to act."""

    @abstractmethod
    def legal(self, keys: np.ndarray) -> np.ndarray:
        """[n, A]"""

    @abstractmethod
    def both_keys(self, nodes: np.ndarray) -> np.ndarray:
        """[n, 2] what each player knows."""

    def nodes_of(self, states: Sequence[Any] | np.ndarray) -> np.ndarray:
        """[n] those of OpenSpiel's states."""
        histories = [self._actions(state.history()) for state in states]
        nodes, lengths = self.root.repeat(len(states)), np.array([*map(len, histories)])
        for step in range(lengths.max()):
            actions = np.array([history[step] for history in histories if len(history) > step])
            nodes[lengths > step] = self.children(nodes[lengths > step], actions)
        return nodes

    def observe(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._decode(self.keys(nodes))

    def observe_infosets(self, player: int, infosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._decode(self.infoset_keys(player)[infosets])

    def histories(self, nodes: np.ndarray) -> np.ndarray:
        features = self.features(self.both_keys(nodes).ravel())
        return features.reshape(len(nodes), 2 * self.num_features)

    @cached_property
    def content(self) -> dict[str, str]:
        digests = {"rules": plays_digest(self)}
        if self.original:  # as a run on its states or on its tree knows the game
            digests |= StateEnvironment(self.name, self.spiel, tensors=False).content
        return digests

    def _blank_step(self, count: int) -> TimeStep:
        """For a kernel to fill."""
        features = np.empty((count, self.num_features), np.float32)
        legal, done = np.empty((count, self.num_actions), bool), np.empty(count, bool)
        payoffs = np.empty((count, 2), np.float32)
        return TimeStep(np.empty(count, np.int64), features, legal, done, payoffs)

    def _actions(self, history: list[int]) -> list[int]:
        """Its own for OpenSpiel's."""
        return history

    def _decode(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blind = np.zeros((len(keys), 0), np.float32)
        return self.features(keys) if self.num_features else blind, self.legal(keys)
