"""A game as one player meets it while the others play fixed policies."""

from collections.abc import Callable, Sequence

import numpy as np

from torchcfr.core.tree import CHANCE
from torchcfr.deep.environments.base import Environment

Act = Callable[[np.ndarray], np.ndarray]  # nodes [n] of one player -> probabilities [n, A]


class Seat(Environment):
    """Chance moves for each player who has an entry in `acts`. One who has None acts as player 0.

    The utilities are those of `player`.
    """

    exact = False

    def __init__(self, env: Environment, player: int, acts: Sequence[Act | None]) -> None:
        self._env, self._player, self._acts = env, player, acts
        self.name, self.identity, self.root = env.name, env.identity, env.root
        self.scale, self.constant_sum, self.listed = env.scale, env.constant_sum, env.listed
        self.num_features, self.num_actions = env.num_features or env.num_clues, env.num_actions
        self._roles = np.array([0 if act is None else CHANCE for act in acts])

    def players(self, nodes: np.ndarray) -> np.ndarray:
        players = self._env.players(nodes)
        return np.where(players < 0, players, self._roles[np.maximum(players, 0)])

    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        return self._env.payoffs(nodes, self._player)

    def chance_outcomes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        players, parts = self._env.players(nodes), []
        for player in np.unique(players).tolist():
            rows = np.flatnonzero(players == player)
            if player == CHANCE or (act := self._acts[player]) is None:
                parts.append((rows, *self._env.chance_outcomes(nodes[rows])))
                continue
            keys = rows if self._env.forgets else self._env.keys(nodes[rows])
            _, first, places = np.unique(keys, return_index=True, return_inverse=True)
            parts.append((rows, np.arange(self.num_actions), act(nodes[rows[first]])[places]))
        shape = len(nodes), max(part.shape[1] for *_, part in parts)
        actions, shares = np.zeros(shape, np.int64), np.zeros(shape)
        for rows, outcomes, part in parts:
            actions[rows, : part.shape[1]], shares[rows, : part.shape[1]] = outcomes, part
        return actions, shares

    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._env.children(nodes, actions)

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        return self._env.keys(nodes)

    def observe(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features, legal = self._env.observe(nodes)
        return features if self._env.num_features else self._env.clues(nodes), legal

    def histories(self, nodes: np.ndarray) -> np.ndarray:
        raise NotImplementedError("The one player does not see the others' features.")
