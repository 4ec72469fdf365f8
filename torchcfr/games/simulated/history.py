"""Features for a game that has only observations: their history.

Each decision, by anyone, makes a *frame* for each player: a 1, that player's observation, and the
action, one-hot, if it was that player's. The features are the last W frames, the latest first.
Shapes: n episodes, P players, O the size of an observation, A actions.
"""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.games.simulator import Simulator, State

log = logging.getLogger("torchcfr")
DEFAULT_FEATURES = 2048  # an OpenSpiel game has as many frames as fit in these, and at least two


class WithHistory(Simulator):
    """A state's data are the game's state, and the frames before it [n, P, W − 1, 1 + O + A]."""

    def __init__(self, game: Simulator, length: int, size: int) -> None:
        first = game.start(1)
        self._game, self._size, self._actions = game, size, first.legal.shape[1]
        self._past = first.payoffs.shape[1], length - 1, 1 + size + self._actions
        self.num_features = length * self._past[2]

    def start(self, count: int) -> State:
        state = self._game.start(count)
        return _with_past(state, torch.zeros(count, *self._past, device=state.player.device))

    def step(self, state: State, actions: Tensor) -> State:
        game, past = state.data
        if len(rows := (game.player >= 0).nonzero()[:, 0]):
            acting, past = game[rows], past.clone()
            seats = (torch.full_like(rows, player) for player in range(self._past[0]))
            frames = torch.stack([self._frame(acting, players) for players in seats], 1)
            places = torch.arange(len(rows), device=rows.device)
            frames[places, acting.player.long(), 1 + self._size + actions[rows]] = 1
            past[rows] = torch.cat([frames[:, :, None], past[rows]], 2)[:, :, :-1]
        return _with_past(self._game.step(game, actions), past)

    def observe(self, state: State, players: Tensor) -> Tensor:
        game, past = state.data
        own = past[torch.arange(len(state), device=players.device), players]
        return torch.cat([self._frame(game, players), own.flatten(1)], 1)

    def chances(self, state: State) -> Tensor:
        return self._game.chances(state.data[0])

    def names(self, state: State) -> list[str] | None:
        return self._game.names(state.data[0])

    def action_names(self, state: State) -> Sequence[Sequence[str]] | None:
        return self._game.action_names(state.data[0])

    def _frame(self, state: State, players: Tensor) -> Tensor:
        seen = self._game.observe(state, players).float()
        return torch.cat(
            [seen.new_ones(len(seen), 1), seen, seen.new_zeros(len(seen), self._actions)], 1
        )


def _with_past(state: State, past: Tensor) -> State:
    return State((state, past), state.player, state.legal, state.payoffs)


class SpielHistory:
    """The same for a `pyspiel.Game`, whose states it gives an `information_state_tensor`."""

    def __init__(self, spiel: Any, length: int | None = None) -> None:
        self._spiel, self.size = spiel, spiel.observation_tensor_size()
        self.width = 1 + self.size + spiel.num_distinct_actions()
        usual = min(max(2, DEFAULT_FEATURES // self.width), spiel.max_game_length())
        self.length = length or usual
        self.num_features = self.length * self.width

    def announce(self, name: str) -> None:
        forgets = self.length < self._spiel.max_game_length()
        log.warning(
            f"{name} has no information-state tensors, so the features are a player's observations "
            f"and own actions at the last {self.length} decisions."
            + " A network forgets what came before: see history_length in deep.simulator."
            * forgets
        )

    def new_initial_state(self) -> "ObservedState":
        return ObservedState(self._spiel.new_initial_state(), self)


class ObservedState:
    """An OpenSpiel state with the `past`: for each frame, all observations, who acted, and how."""

    def __init__(self, state: Any, history: SpielHistory, past: tuple[Any, ...] = ()) -> None:
        self._state, self._history, self._past = state, history, past

    def child(self, action: int) -> "ObservedState":
        past = self._past
        if (player := self._state.current_player()) >= 0:
            past = ((self._observations, player, action), *past)[: self._history.length - 1]
        return ObservedState(self._state.child(action), self._history, past)

    def information_state_tensor(self, player: int) -> np.ndarray:
        history = self._history
        frames = np.zeros((history.length, history.width), np.float32)
        moves = (self._observations, None, 0), *self._past
        for frame, (seen, mover, action) in zip(frames, moves, strict=False):
            frame[0], frame[1 : 1 + history.size] = 1, seen[player]
            frame[1 + history.size + action] = mover == player
        return frames.ravel()

    @cached_property
    def _observations(self) -> np.ndarray:
        """[P, O]"""
        players = range(self._state.num_players())
        return np.array([*map(self._state.observation_tensor, players)], np.float32)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._state, name)
