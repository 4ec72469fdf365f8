"""A user's simulator, with what it returns checked and put in the form that the samplers take.

Shapes: n episodes, P players, A actions, F features.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.errors import InputError, check_count
from torchcfr.games.limits import MAX_PLAYERS
from torchcfr.games.simulated.history import WithHistory
from torchcfr.games.simulator import CHANCE, TERMINAL, Simulator, State, each_array

MOST_FIRST_DRAWS = 20_000  # of chance, before anyone acts
SUM_TOLERANCE = 1e-5  # relative; payoffs may come in float32
MAX_EXACT = 2**24  # from here on, float32 has the same number for neighbouring integers


class Guarded(Simulator):
    """A state's data are the user's state, on its device. The rest is copied to the CPU."""

    def __init__(self, source: Simulator) -> None:
        self.name, self.zero_sum = source.name or type(source).__name__, source.zero_sum
        self.source = self._rules = source
        self._total = getattr(source, "constant_sum", 0.0)  # a built-in one's may not be 0
        first = self._arrays(source.start(1), 1, "start")
        self.num_actions, self.num_players = first.legal.shape[-1], first.payoffs.shape[-1]
        if not 0 < self.num_players <= MAX_PLAYERS or (self.zero_sum and self.num_players != 2):
            raise self.error(
                f"payoffs has {self.num_players} columns. Give one for each of at most "
                f"{MAX_PLAYERS} players, and set zero_sum only with two"
            )
        self._width: int | None = None
        decision = self._first_decision()
        self.num_features = self._width = self.observe(decision, decision.player).shape[1]
        if length := check_count("history_length", source.history_length):
            self._rules = WithHistory(source, length, self.num_features)
            self.num_features = self._width = self._rules.num_features

    @torch.no_grad()
    def start(self, count: int) -> State:
        return self._checked(self._rules.start(count), count, "start")

    @torch.no_grad()
    def step(self, state: State, actions: Tensor) -> State:
        moved = self._rules.step(state.data, actions.to(state.data.player.device))
        return self._checked(moved, len(state), "step")

    @torch.no_grad()
    def observe(self, state: State, players: Tensor) -> Tensor:
        if not len(state):
            return torch.zeros(0, self.num_features)
        seen = self._rules.observe(state.data, players.to(state.data.player.device))
        features = self._matrix(seen, len(state), "observe").to(torch.float32, copy=True)
        if self._width not in (None, features.shape[1]):
            raise self.error(
                f"observe returns {features.shape[1]} features here and {self._width} elsewhere. "
                "Pad them to one length"
            )
        if not features.isfinite().all():
            raise self.error("observe returns a feature that is not finite. Make it a real number")
        return features

    @torch.no_grad()
    def chances(self, state: State) -> Tensor:
        if type(self.source).chances is Simulator.chances:
            raise self.error("chance moves. Define chances(state)")
        given = self._matrix(self._rules.chances(state.data), len(state), "chances")
        weights = given.cpu().double().numpy()
        totals = weights.sum(1, keepdims=True)
        if not ((weights >= 0).all() and (totals > 0).all() and np.isfinite(totals).all()):
            raise self.error(
                "chances returns a row that is negative, all 0 or not finite. Give probabilities"
            )
        return torch.from_numpy(weights / totals)

    def names(self, state: State) -> list[str]:
        if not len(state):
            return []
        if (names := self._rules.names(state.data)) is None:
            if not self.num_features:
                raise self.error("observe returns no features. Give some, or define names(state)")
            features = self.observe(state, state.player).numpy(force=True)
            if abs(features).max() >= MAX_EXACT:
                raise self.error(
                    f"observe returns a feature of {MAX_EXACT:,} or more, which float32 rounds, so "
                    "infosets would merge. Split it into digits or bits, or define names(state)"
                )
            return feature_names(features)
        if len(names) != len(state) or not all(isinstance(name, str) for name in names):
            raise self.error(f"names must return a list of {len(state)} strings. Give one a row")
        return list(names)

    def has_names(self, state: State) -> bool:
        return self._rules.names(state.data) is not None

    def action_names(self, state: State) -> Sequence[Sequence[str]]:
        numbers = [[*map(str, range(self.num_actions))]] * len(state)
        names = self._rules.action_names(state.data) or numbers
        if len(names) != len(state) or any(len(row) != self.num_actions for row in names):
            raise self.error(
                f"action_names must return {len(state)} lists of {self.num_actions} strings. Give "
                "one list for each episode, with the illegal actions too"
            )
        return names

    def error(self, message: str) -> InputError:
        return InputError(f"In {self.name}, {message}.")

    def _first_decision(self) -> State:
        """Breadth first, but narrow, since an episode may end before anyone acts."""
        state = self.start(1)
        for _ in range(MOST_FIRST_DRAWS):
            if (acting := state.player >= 0).any():
                return state[acting][:1]
            if not len(state := state[state.player == CHANCE][:16]):
                break
            parents, outcomes = self.chances(state).nonzero()[:1024].T
            state = self.step(state[parents], outcomes)
        raise self.error("no player gets to act. Give one a decision")

    def _checked(self, given: Any, count: int, method: str) -> State:
        state = self._arrays(given, count, method)
        players, legal, payoffs = (
            tensor.numpy(force=True) for tensor in (state.player, state.legal, state.payoffs)
        )
        if (legal.shape[1], payoffs.shape[1]) != (self.num_actions, self.num_players):
            raise self.error(
                f"{method} returns {legal.shape[1]} actions and {payoffs.shape[1]} payoffs, where "
                f"start has {self.num_actions} and {self.num_players}. Keep their numbers fixed"
            )
        acting, over = (players >= 0) & (players < self.num_players), players == TERMINAL
        if not (known := acting | over | (players == CHANCE)).all():
            raise self.error(
                f"{method} returns the player {players[~known][0]}. Use CHANCE, TERMINAL, or a "
                f"number below {self.num_players}, the columns of payoffs"
            )
        if (acting & ~legal.any(1)).any():
            raise self.error("a player is to move and has no legal action. Give one, or TERMINAL")
        payoffs = np.where(over[:, None], payoffs, 0).astype(float)
        if not np.isfinite(ends := payoffs[over]).all():
            raise self.error("a payoff is not finite. Make it a real number")
        excess = abs(ends.sum(1) - self._total) - SUM_TOLERANCE * abs(ends).sum(1)
        if self.zero_sum and (excess > 0).any():
            raise self.error("some payoffs do not add up to 0. Set zero_sum = False")
        arrays = players.astype(np.int64), legal & acting[:, None], payoffs
        return State(state, *map(torch.from_numpy, arrays))

    def _arrays(self, state: Any, count: int, method: str) -> State:
        """`state`, if its parts are arrays of the right kinds."""
        if not isinstance(state, State):
            raise self.error(f"{method} returns a {type(state).__name__}. Return a State")
        player, legal, payoffs = state.player, state.legal, state.payoffs
        if not (isinstance(player, Tensor) and player.shape == (count,) and _is_signed(player)):
            raise self.error(f"player is {_shape(player)} after {method}. Give [{count}] integers")
        self._matrix(payoffs, count, f"payoffs after {method}")
        if self._matrix(legal, count, f"legal after {method}").dtype != torch.bool:
            raise self.error(f"legal is {_shape(legal)} after {method}. Give booleans")

        def check(array: Any) -> None:
            if getattr(array, "shape", ())[:1] != (count,):
                raise self.error(
                    f"data holds {_shape(array)} after {method}. Give tensors whose first "
                    f"dimension is the {count} episodes, and keep constants in the simulator"
                )

        each_array(check, state.data)
        return state

    def _matrix(self, tensor: Any, count: int, what: str) -> Tensor:
        if not (isinstance(tensor, Tensor) and tensor.ndim == 2 and len(tensor) == count):
            raise self.error(
                f"{what} gives {_shape(tensor)}. Give a tensor of two dimensions, with a row for "
                f"each of the {count} episodes"
            )
        return tensor


def feature_names(features: np.ndarray) -> list[str]:
    """[n] the columns that are not 0, with any value other than 1: "0 3 7=0.5", or else "-"."""
    rows, columns = features.nonzero()
    words = [*map(_word, columns.tolist(), features[rows, columns].tolist())]
    ends = np.bincount(rows, minlength=len(features)).cumsum().tolist()
    return [" ".join(words[start:end]) or "-" for start, end in zip([0, *ends], ends, strict=False)]


@lru_cache(2**16)
def _word(column: int, value: float) -> str:
    """Saved runs hold hashes of these, so they must not change."""
    text = np.format_float_positional(np.float32(value), trim="-")
    return str(column) if value == 1 else f"{column}={text}"


def _is_signed(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.int8, torch.int16, torch.int32, torch.int64)


def _shape(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a tensor {list(value.shape)} of {value.dtype}"
    return f"a value of type {type(value).__name__}"
