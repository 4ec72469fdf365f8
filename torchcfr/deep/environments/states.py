"""Any OpenSpiel game as an environment, one state at a time."""

from typing import Any

import numpy as np

from torchcfr.core.recall import initial_state
from torchcfr.core.spiel import tensor_at, with_tensors
from torchcfr.deep.environments.base import Environment, hash_keys
from torchcfr.games.openspiel.specs import is_zero_sum
from torchcfr.games.poker.game import is_poker
from torchcfr.games.poker.rules import Rules


class StateEnvironment(Environment):
    """Nodes are OpenSpiel's states, so the game may have any size."""

    exact, to_list = False, ", or raise max_histories"

    def __init__(self, name: str, spiel: Any, tensors: bool) -> None:
        self.num_players, self.zero_sum = spiel.num_players(), is_zero_sum(spiel)
        self._observable = spiel.get_type().provides_observation_tensor
        if self._observable:
            self.num_clues = spiel.observation_tensor_size()
        self.name, self.spiel, self.root = name, spiel, state_array([initial_state(spiel)])
        self.identity, self.constant_sum = str(spiel), spiel.utility_sum() or 0.0
        self.num_features = (
            with_tensors(spiel, name).information_state_tensor_size() if tensors else 0
        )
        if is_poker(spiel):  # its strings lack the order of the deals
            self.forgets = len(Rules(spiel.get_parameters()).deals) > 1
        self.num_actions = spiel.num_distinct_actions()
        self.scale = max(abs(spiel.min_utility()), abs(spiel.max_utility())) or 1.0

    def players(self, nodes: np.ndarray) -> np.ndarray:
        return np.array([state.current_player() for state in nodes], np.int64)

    def utilities(self, nodes: np.ndarray) -> np.ndarray:
        return self.payoffs(nodes, 0)

    def payoffs(self, nodes: np.ndarray, player: int) -> np.ndarray:
        return np.array([state.player_return(player) for state in nodes], float)

    def clues(self, nodes: np.ndarray) -> np.ndarray:
        if not self._observable:
            return super().clues(nodes)
        seen = np.array([state.observation_tensor() for state in nodes], np.float32)
        return seen.reshape(len(nodes), self.num_clues)

    def chance_outcomes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outcomes = [state.chance_outcomes() for state in nodes]
        table = np.zeros((len(nodes), max(map(len, outcomes)), 2))
        for row, listed in zip(table, outcomes, strict=True):
            row[: len(listed)] = listed
        return table[..., 0].astype(np.int64), table[..., 1]

    def children(self, nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        self._check_fit(nodes)
        return state_array([s.child(a) for s, a in zip(nodes, actions.tolist(), strict=True)])

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        return hash_keys(self.players(nodes).tolist(), map(str.encode, self.names(nodes)))

    def names(self, nodes: np.ndarray) -> list[str]:
        return [state.information_state_string() for state in nodes]

    def observe(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = np.zeros((len(nodes), self.num_features), np.float32)
        legal = np.zeros((len(nodes), self.num_actions), bool)
        for row, state in enumerate(nodes):
            legal[row, state.legal_actions()] = True
            if self.num_features:
                features[row] = tensor_at(state, state.current_player())
        return features, legal

    def histories(self, nodes: np.ndarray) -> np.ndarray:
        views = np.array([tensors_of(state) for state in nodes], np.float32)
        return views.reshape(len(nodes), 2 * self.num_features)


def tensors_of(state: Any) -> np.ndarray:
    """[2, F] each player's tensor."""
    return np.array([tensor_at(state, player) for player in (0, 1)], np.float32)


def state_array(states: list[Any]) -> np.ndarray:
    return np.fromiter(states, object, len(states))
