"""One history at a time, for those who play single episodes. Shapes are those of `base`."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from torchcfr.games.simulator import State

if TYPE_CHECKING:
    from torchcfr.deep.environments.base import Environment


class Position:
    """A history as a batch of one. An environment may have a quicker kind."""

    move: int | None = None  # if known, a number for its infoset or for chance's distribution

    def __init__(self, env: "Environment", state: State) -> None:
        self._env, self._state, self.player = env, state, int(state.player)

    def state(self) -> State:
        return self._state

    def child(self, action: int) -> "Position":
        return Position(self._env, self._env.step(self._state, torch.tensor([action])))

    def legal(self) -> np.ndarray:
        """[A] to be read only."""
        return self._state.legal.numpy()[0]

    def features(self, player: int) -> np.ndarray:
        """[F], or the `key_features` in a game that has none."""
        env, state = self._env, self.state()
        if not env.num_features:
            return env.key_features(state)[0]
        players = state.player if player == self.player else torch.tensor([player])
        return env.observe(state, players).numpy(force=True)[0]

    def payoffs(self) -> list[float]:
        """[P] at an end."""
        return self._state.payoffs[0].tolist()
