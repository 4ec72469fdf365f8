"""A game as one player meets it while the others play fixed policies."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcfr.deep.environments.base import Environment
from torchcfr.games.simulator import CHANCE, State

# A policy at an environment's nodes: n episodes in which the same player acts -> [n, A]
Act = Callable[[State], np.ndarray]


class Seat(Environment):
    """`env` for one `player`: the moves of the players with fixed policies become chance's.

    acts: each player's fixed policy, or None for one who still acts.

    A state's data are those of `env`, and the player who really moves.
    """

    exact = False

    def __init__(self, env: Environment, player: int, acts: Sequence[Act | None]) -> None:
        self.env, self.player, self.acts = env, player, acts
        self.name, self.identity, self.num_players = env.name, env.identity, env.num_players
        self.scale, self.constant_sum, self.listed = env.scale, env.constant_sum, env.listed
        self.num_features = env.num_features or env.num_key_features
        self.num_actions = env.num_actions
        self._fixed = np.array([act is not None for act in acts])

    def start(self, count: int) -> State:
        return self._seated(self.env.start(count))

    def step(self, state: State, actions: Tensor) -> State:
        return self._seated(self.env.step(self.unseated(state), actions))

    def observe(self, state: State, players: Tensor) -> Tensor:
        env, inner = self.env, self.unseated(state)
        if not env.num_features:
            return torch.from_numpy(env.key_features(inner))
        return env.observe(inner, inner.player if players is state.player else players)

    def chances(self, state: State) -> Tensor:
        env, state, parts = self.env, self.unseated(state), []
        for player in np.unique(players := state.player.numpy()).tolist():
            some = state[rows := np.flatnonzero(players == player)]
            if player == CHANCE or (act := self.acts[player]) is None:
                parts.append((rows, env.chances(some).numpy()))
                continue
            keys = rows if env.forgets else env.keys(some)
            _, first, places = np.unique(keys, return_index=True, return_inverse=True)
            parts.append((rows, act(some[first])[places]))
        shares = np.zeros((len(state), max(part.shape[1] for _, part in parts)))
        for rows, part in parts:
            shares[rows, : part.shape[1]] = part
        return torch.from_numpy(shares)

    def keys(self, state: State) -> np.ndarray:
        return self.env.keys(self.unseated(state))

    def names(self, state: State) -> list[str]:
        return self.env.names(self.unseated(state))

    def unseated(self, state: State) -> State:
        """The state of `env`, in which the fixed players move themselves."""
        data, players = state.data
        return State(data, torch.from_numpy(players), state.legal, state.payoffs)

    def _seated(self, state: State) -> State:
        players = state.player.numpy()
        movers = np.where((players >= 0) & self._fixed[np.maximum(players, 0)], CHANCE, players)
        return State((state.data, players), torch.from_numpy(movers), state.legal, state.payoffs)
