"""A game's size, from random plays, whichever way it is sampled."""

from collections.abc import Iterator

import numpy as np
import torch

from torchcfr.core.tree import CHANCE
from torchcfr.deep.environments import TERMINAL, Environment
from torchcfr.deep.environments.base import MOST_BYTES

LARGE = 10**7  # histories. It is well above what is listed by default, since they are estimated
PLAYS, MEASURED_PLAYS = 200, 10


def is_large(env: Environment) -> bool:
    """By Knuth's estimate: along a uniformly random play, the product of the numbers of branches
    is in expectation the number of histories at that depth."""
    histories = 1.0
    for _, products in _random_plays(env, PLAYS):
        if (histories := histories + products.sum() / PLAYS) > LARGE:
            return True
    return False


def episodes_at_once(env: Environment) -> int:
    """How many episodes a sample can hold in about 2 GB, if no two share a history."""
    visits = sum(int(acting.sum()) for acting, _ in _random_plays(env, MEASURED_PLAYS))
    return max(1, int(MOST_BYTES / env.visit_bytes / (1 + visits / MEASURED_PLAYS)))


def _random_plays(env: Environment, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each move of the n plays that go on: [n] whether a player makes it, and [n] the product
    of the numbers of branches so far."""
    generator = np.random.RandomState(0)  # its stream is the same in every version of NumPy
    state, products = env.start(count), np.ones(count)
    while (live := state.player.numpy() != TERMINAL).any():
        state, products = state[live], products[live]
        chance, actions = state.player.numpy() == CHANCE, np.zeros(len(state), np.int64)
        for some in filter(np.any, (chance, ~chance)):
            shares = env.chances(state[some]) if some is chance else state[some].legal
            counts = (shares.numpy() > 0).cumsum(1)
            actions[some] = (counts <= generator.rand(len(counts), 1) * counts[:, -1:]).sum(1)
            products[some] = np.minimum(products[some] * counts[:, -1], 1e100)  # never infinite
        state = env.step(state, torch.from_numpy(actions))
        yield ~chance, products
