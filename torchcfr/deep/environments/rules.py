"""What the environments share that follow a game's rules on arrays, and list no histories."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from torchcfr.deep.environments.base import Environment
from torchcfr.deep.environments.states import StateEnvironment
from torchcfr.deep.identity import plays_digest


class RulesEnvironment(Environment):
    """A key is no hash of a name here: it holds all that the player knows."""

    @abstractmethod
    def features(self, keys: np.ndarray) -> np.ndarray:
        """[n, F] of a player who knows this, and need not be the one to act."""

    @abstractmethod
    def legal(self, keys: np.ndarray) -> np.ndarray:
        """[n, A]"""

    @abstractmethod
    def both_keys(self, nodes: np.ndarray) -> np.ndarray:
        """[n, 2] what each player knows."""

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
        if self.spiel is not None:  # as a run on its states or on its tree knows the game
            digests |= StateEnvironment(self.name, self.spiel, tensors=False).content
        return digests

    def _decode(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blind = np.zeros((len(keys), 0), np.float32)
        return self.features(keys) if self.num_features else blind, self.legal(keys)
