"""Digests of a game's content, by which a saved run knows its game and its features again."""

from hashlib import blake2b
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchcfr.core.tree import CHANCE, Tree, constant_sum
from torchcfr.games.simulated.plays import random_plays

if TYPE_CHECKING:
    from torchcfr.deep.environments import Environment

# Saved runs hold these digests, so nothing that goes into them may change.
MIXER = 0x2545F4914F6CDD1D  # odd, with no pattern in its bits
PLAYS, MOST_MOVES, FEATURE_PLAYS = 200, 100, 10


def tree_digest(tree: Tree, keys: np.ndarray) -> str:
    """Hash each history's infoset `keys` [N], payoff and probability, in any order of the nodes."""
    paths = np.zeros(len(tree.move), np.int64)  # a hash of the actions so far
    for nodes in tree.generations[1:]:
        paths[nodes] = paths[tree.parent[nodes]] * MIXER + tree.action_id[tree.edge[nodes]] + 1
    columns = paths, keys, tree.utility, np.append(tree.probability, 1)[tree.edge]
    order = paths.argsort()
    return blake2b(b"".join(column[order].tobytes() for column in columns)).hexdigest()


def plays_digest(env: "Environment") -> str:
    """Hash the infosets, probabilities and payoffs along some fixed random plays."""
    # Unlike a `Generator`, a `RandomState` draws the same numbers in every version of NumPy.
    generator, digest = np.random.RandomState(0), blake2b()

    def draw(weights: np.ndarray) -> np.ndarray:
        totals = weights.cumsum(1)
        chosen = (totals <= generator.rand(len(totals), 1) * totals[:, -1:]).sum(1)
        digest.update((weights[np.arange(len(chosen)), chosen] / totals[:, -1]).tobytes())
        return chosen

    state, ends = env.start(PLAYS), []
    for _ in range(MOST_MOVES):
        players, actions = state.player.numpy(), np.zeros(len(state), np.int64)
        chance, acting = players == CHANCE, players >= 0
        ends.append(state.payoffs.numpy()[~(chance | acting)] + 0.0)  # without −0
        digest.update(ends[-1][:, 0].tobytes())
        if chance.any():
            actions[chance] = draw(env.chances(state[chance]).numpy())
        if acting.any():
            actions[acting] = draw(state.legal.numpy()[acting])
            digest.update(env.keys(state[acting]).tobytes())
        if not (live := chance | acting).any():
            break
        state = env.step(state[live], torch.from_numpy(actions[live]))
    if not env.zero_sum and len(payoffs := np.concatenate(ends)) and constant_sum(payoffs) is None:
        digest.update(payoffs.tobytes())
    return digest.hexdigest()


def features_digest(env: "Environment") -> str:
    """Hash the features along a few plays, rounded so that another processor gives the same."""
    digest = blake2b()
    for state, _, _ in islice(random_plays(env, FEATURE_PLAYS), MOST_MOVES):
        acting = state[state.player >= 0]
        features = env.observe(acting, acting.player).cpu() + 0.0  # without −0
        digest.update(features.bfloat16().float().numpy().tobytes())
    return digest.hexdigest()
