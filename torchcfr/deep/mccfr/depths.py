"""Passes through a game that has no compiled rules, one depth of histories at a time.

A *descent* is a generator. It yields a `Depth`, and is sent the next one's parents [m], which are
in ascending order, and branches [m]: which of its parent's legal actions leads to each.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfr.core.spiel import initial_state
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import hash_keys
from torchcfr.games.simulator import CHANCE, TERMINAL, State


class Depth(NamedTuple):
    """The n sampled histories of one depth. Players act at d of them, and k are terminals."""

    players: np.ndarray  # [n]
    actions: np.ndarray  # [n] how many actions or outcomes each has
    keys: np.ndarray  # [d]
    chances: np.ndarray  # the probabilities of chance's outcomes, one history after another
    payoffs: np.ndarray  # [k, players]


Descent = Generator[Depth, tuple[np.ndarray, np.ndarray], None]
NOTHING = np.zeros(0, np.int64)


def through_simulator(env: Environment, keys_of: Callable[[State], np.ndarray]) -> Descent:
    state = env.start(1)
    while True:
        players = state.player.numpy()
        acting, drawing = players >= 0, players == CHANCE
        chances = env.chances(state[drawing]).numpy() if drawing.any() else np.zeros((0, 0))
        possible = np.zeros((len(players), max(env.num_actions, chances.shape[1])), bool)
        possible[acting, : env.num_actions] = state.legal.numpy()[acting]
        possible[drawing, : chances.shape[1]] = chances > 0
        counts, keys = possible.sum(1), keys_of(state[acting]) if acting.any() else NOTHING
        _, firsts, infosets = np.unique(keys, return_index=True, return_inverse=True)
        env.check_legal(possible[acting], firsts[infosets])
        shares = (chances / chances.sum(1, keepdims=True))[chances > 0]
        payoffs = state.payoffs.numpy()[players == TERMINAL]
        parents, branches = yield Depth(players, counts, keys, shares, payoffs)
        actions = possible.nonzero()[1][(counts.cumsum() - counts)[parents] + branches]
        state = env.step(state[parents], torch.from_numpy(actions))


def through_openspiel(spiel: Any) -> Descent:
    """Faster than `through_simulator` on OpenSpiel: a state is copied only where episodes part."""
    moves: Any = [(initial_state(spiel), None, True)]
    while True:
        # Flat lists, since one for each state would keep the garbage collector busy.
        states, players, actions, ends, names, payoffs = [], [], [], [0], [], []
        chances: list[float] = []
        for state, action, last in moves:
            if not last:
                state = state.child(action)
            elif action is not None:
                state.apply_action(action)
            states.append(state)
            players.append(player := state.current_player())
            if player >= 0:
                actions += state.legal_actions()
                names.append(state.information_state_string())
            elif player == CHANCE:
                outcomes, shares = zip(*state.chance_outcomes(), strict=True)
                actions += outcomes
                chances += shares
            else:
                payoffs += state.returns()
            ends.append(len(actions))
        turns, bounds = np.array(players), np.array(ends)
        keys = hash_keys(turns[turns >= 0].tolist(), map(str.encode, names))
        returns = np.reshape(payoffs, (-1, spiel.num_players()))
        parents, branches = yield Depth(turns, np.diff(bounds), keys, np.array(chances), returns)
        chosen = map(actions.__getitem__, (bounds[parents] + branches).tolist())
        lasts = np.append(parents[1:] != parents[:-1], True).tolist()
        moves = zip(map(states.__getitem__, parents.tolist()), chosen, lasts, strict=True)
