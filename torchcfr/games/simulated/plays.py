"""What uniformly random plays tell of a simulator whose states are on the CPU."""

from collections.abc import Iterator

import numpy as np
import torch

from torchcfr.errors import InputError
from torchcfr.games.limits import MAX_PYTHON_DEPTH
from torchcfr.games.simulator import CHANCE, TERMINAL, Simulator, State

PLAYS = 200


def random_plays(simulator: Simulator, count: int) -> Iterator[tuple[State, State, np.ndarray]]:
    """For each move of the n plays that go on: the states before and after it, and [n] the product
    of the numbers of branches so far."""
    generator = np.random.RandomState(0)  # its stream is the same in every version of NumPy
    state, products = simulator.start(count), np.ones(count)
    while (live := state.player.numpy() != TERMINAL).any():
        before, products = state[live], products[live]
        chance, actions = before.player.numpy() == CHANCE, np.zeros(len(before), np.int64)
        for some in filter(np.any, (chance, ~chance)):
            shares = simulator.chances(before[some]) if some is chance else before[some].legal
            counts = (shares.numpy() > 0).cumsum(1)
            actions[some] = (counts <= generator.rand(len(counts), 1) * counts[:, -1:]).sum(1)
            products[some] = np.minimum(products[some] * counts[:, -1], 1e100)  # never infinite
        state = simulator.step(before, torch.from_numpy(actions))
        yield before, state, products


def seems_larger(simulator: Simulator, histories: float) -> bool:
    """By Knuth's estimate: along a uniformly random play, the product of the numbers of branches
    is in expectation the number of histories at that depth."""
    found = 1.0
    for _, _, products in random_plays(simulator, PLAYS):
        if (found := found + products.sum() / PLAYS) > histories:
            return True
    return False


def check_end(simulator: Simulator) -> None:
    """Refuse a game that a random play does not finish."""
    for moves, _ in enumerate(random_plays(simulator, 1)):
        if moves == MAX_PYTHON_DEPTH:
            raise InputError(
                f"{simulator.name} goes on for over {MAX_PYTHON_DEPTH:,} moves. Make it end."
            )
