"""Games that are not listed as environments: a user's simulator, or OpenSpiel's own states."""

from collections.abc import Sequence
from functools import cache, cached_property, reduce
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.spiel import initial_state
from torchcfr.deep.environments.base import Environment, hash_keys
from torchcfr.deep.environments.compiled_rules import CompiledRules
from torchcfr.games.openspiel.specs import is_zero_sum, only_observes, tensor_at, with_tensors
from torchcfr.games.phantom.board import MAX_CELLS, MAX_SAMPLED_CELLS, board_of
from torchcfr.games.poker.game import is_poker
from torchcfr.games.poker.rules import Rules
from torchcfr.games.simulated.guard import Guarded
from torchcfr.games.simulated.history import ObservedState, SpielHistory
from torchcfr.games.simulated.plays import PLAYS, check_end, random_plays
from torchcfr.games.simulated.rules import Features, as_features
from torchcfr.games.simulator import CHANCE, TERMINAL, State, padded


class UnlistedEnvironment(Environment):
    """The keys are those that the game would have if listed: hashes of the infosets' names."""

    exact, listing_remedy = False, ", or raise max_histories"

    def keys(self, state: State) -> np.ndarray:
        return hash_keys(state.player.tolist(), map(str.encode, self.names(state)))


class SimulatorEnvironment(UnlistedEnvironment):
    """A user's simulator."""

    own_features, constant_sum = True, 0.0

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
        """The largest absolute payoff in some random plays."""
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


class OpenSpielEnvironment(UnlistedEnvironment):
    """An OpenSpiel game of any size. A state's data are OpenSpiel's states.

    Chance's outcomes are numbered by their position in OpenSpiel's list.
    """

    def __init__(
        self,
        name: str,
        spiel: Any,
        tensors: bool,
        history_length: int | None = None,
        features: Features | None = None,
    ) -> None:
        self.num_players, self.zero_sum = spiel.num_players(), is_zero_sum(spiel)
        self.name, self.spiel, root = name, spiel, initial_state(spiel)
        self.identity, self.constant_sum = str(spiel), spiel.utility_sum() or 0.0
        self.num_features, self.given_features = 0, features if tensors else None
        if tensors and not features and only_observes(spiel):
            history = SpielHistory(spiel, history_length)
            root, self.num_features = ObservedState(root, history), history.num_features
            self.own_features, self.history = True, history
        elif tensors and not features:
            self.num_features = with_tensors(spiel, name).information_state_tensor_size()
        self._root = state_array([root])
        if is_poker(spiel):  # OpenSpiel's infoset strings lack the order of the deals
            self.forgets = len(Rules(spiel.get_parameters()).deals) > 1
        self.num_actions = spiel.num_distinct_actions()
        self.scale = max(abs(spiel.min_utility()), abs(spiel.max_utility())) or 1.0
        if self.given_features:
            first = self.new_episodes(1, np.random.default_rng(0))
            seen = self.given_features(int(first.player), self.names(first)[0])
            self.own_features, self.num_features = True, len(as_features(seen))

    def state_of(self, nodes: np.ndarray) -> State:
        players = np.array([node.current_player() for node in nodes], np.int64)
        legal, acting = np.zeros((len(nodes), self.num_actions), bool), np.flatnonzero(players >= 0)
        actions = [node.legal_actions() for node in nodes[acting]]
        legal[acting.repeat([*map(len, actions)]), [*chain.from_iterable(actions)]] = True
        ends = np.array([node.returns() for node in nodes[players == TERMINAL]], float)
        return self._state(nodes, players, legal, ends.reshape(-1, self.num_players))

    def follow(self, states: Sequence[Any] | np.ndarray) -> State:
        """Replay OpenSpiel's plain `states`, adding the recall or observations kept here."""
        root = self._root[0]
        if not hasattr(root, "_state"):
            return self.state_of(state_array(list(states)))
        histories = (state.history()[len(root.history()) :] for state in states)
        nodes = [reduce(lambda node, action: node.child(action), h, root) for h in histories]
        return self.state_of(state_array(nodes))

    def start(self, count: int) -> State:
        return self.state_of(self._root)[np.zeros(count, np.int64)]

    def step(self, state: State, actions: Tensor) -> State:
        self._check_fit(state)
        outcomes = cache(lambda node: node.chance_outcomes())
        moves = zip(state.data, state.player.tolist(), actions.tolist(), strict=True)
        children = [node.child(outcomes(node)[a][0] if p == CHANCE else a) for node, p, a in moves]
        return self.state_of(state_array(children))

    def observe(self, state: State, players: Tensor) -> Tensor:
        features = np.zeros((len(state), self.num_features), np.float32)
        if self.num_features:
            for row, node, player in zip(features, state.data, players.tolist(), strict=True):
                if not self.given_features:
                    row[:] = tensor_at(node, player)
                elif player == node.current_player():  # the function knows only real infosets
                    seen = self.given_features(player, node.information_state_string())
                    row[:] = as_features(seen, self.num_features)
        return torch.from_numpy(features)

    def chances(self, state: State) -> Tensor:
        listed = cache(lambda node: [share for _, share in node.chance_outcomes()])
        return padded([*map(listed, state.data)])

    def compiled_rules(self) -> CompiledRules | None:
        """Only for a Dark Hex that is too large for `PhantomEnvironment`."""
        from torchcfr.deep.environments.phantom_rules import compiled_rules

        board = board_of(self.spiel, MAX_SAMPLED_CELLS)
        return compiled_rules(board) if board and board.cells > MAX_CELLS else None

    def names(self, state: State) -> list[str]:
        return [node.information_state_string() for node in state.data]


def state_array(states: list[Any]) -> np.ndarray:
    return np.fromiter(states, object, len(states))
