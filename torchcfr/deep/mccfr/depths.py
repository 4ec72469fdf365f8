"""Passes through a game that has no compiled rules, one depth of histories at a time.

A *descent* is a generator. It yields a `Depth`, and is sent the next one's parents [m], which are
in ascending order, and branches [m]: which of its parent's legal actions leads to each.
"""

from collections.abc import Callable, Generator
from operator import ne
from typing import Any

import numpy as np
import torch

from torchcfr.core.spiel import initial_state
from torchcfr.deep.environments import Environment
from torchcfr.deep.environments.base import hash_keys
from torchcfr.deep.mccfr.traversal import Depth
from torchcfr.games.simulator import CHANCE, TERMINAL, State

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
        bounds = np.append(0, possible.sum(1).cumsum())
        keys = np.array(keys_of(state[acting]) if acting.any() else NOTHING, np.int64)
        _, firsts, infosets = np.unique(keys, return_index=True, return_inverse=True)
        env.check_legal(possible[acting], firsts[infosets])
        shares = (chances / chances.sum(1, keepdims=True))[chances > 0].astype(float)
        payoffs = state.payoffs.numpy()[players == TERMINAL].astype(float).ravel()
        parents, branches = yield Depth(players.astype(np.int64), bounds, keys, shares, payoffs)
        actions = possible.nonzero()[1][bounds[parents] + branches]
        state = env.step(state[parents], torch.from_numpy(actions))


def through_openspiel(spiel: Any) -> Descent:
    """Faster than `through_simulator` on OpenSpiel: a state is copied only where episodes part."""
    moves: Any = [(initial_state(spiel), None, True)]
    while True:
        # Flat lists, since one for each state would keep the garbage collector busy.
        states, players, actions, bounds, acting, names, payoffs = [], [], [], [0], [], [], []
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
                acting.append(player)
                names.append(state.information_state_string().encode())
            elif player == CHANCE:
                outcomes, shares = zip(*state.chance_outcomes(), strict=True)
                actions += outcomes
                chances += shares
            else:
                payoffs += state.returns()
            bounds.append(len(actions))
        arrays = np.array(players), np.array(bounds), hash_keys(acting, names)
        sent = yield Depth(*arrays, np.array(chances, float), np.array(payoffs, float))
        parents, branches = map(np.ndarray.tolist, sent)
        chosen = [actions[bounds[k] + branch] for k, branch in zip(parents, branches, strict=True)]
        lasts = map(ne, parents, [*parents[1:], None])
        moves = zip(map(states.__getitem__, parents), chosen, lasts, strict=True)
