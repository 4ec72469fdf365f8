"""A lower bound on exploitability, from a learned best response to each player."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.distributed import Group
from torchcfr._util.precision import plain_modes
from torchcfr.deep.algorithm import seeded
from torchcfr.deep.buffers import ProcessGroup
from torchcfr.deep.environments import Environment, open_environment
from torchcfr.deep.environments.base import episodes_at_once
from torchcfr.deep.environments.seat import Act, Seat
from torchcfr.deep.evaluation.matches import sampled_payoff
from torchcfr.deep.evaluation.players import as_player, environment_for
from torchcfr.deep.networks import Rows, greedy
from torchcfr.deep.neural import NetworkLearner, Seeds
from torchcfr.deep.policy_gradient import PPO
from torchcfr.deep.sampling import Sample, Strategy
from torchcfr.errors import InputError, check_amount, check_count


@dataclass(frozen=True, kw_only=True)
class Response(PPO):
    """PPO for one player against fixed opponents, whom a `Seat` makes part of the environment."""

    def build(self, learner: NetworkLearner) -> None:
        learner.add_network(f"policy{cast(Seat, learner.env).player}")
        learner.add_network("baseline", outputs=1)

    def greedy(self, learner: NetworkLearner, player: int, rows: Rows) -> Tensor:
        """[I, A] the likeliest actions, without the mixing that the entropy bonus pays for."""
        return greedy(self.current(learner, player, rows), rows["legal"])

    def _learning_players(self, learner: NetworkLearner) -> Iterable[int]:
        return [cast(Seat, learner.env).player]

    def _critic_inputs(self, learner: NetworkLearner, played: Sample) -> np.ndarray:
        return played.infosets.features[played.visits.infoset]


# The default episodes of a response: to train on, and to be evaluated on. Episodes that share a
# history cost as one, so a listed game affords more.
USUAL, LISTED = (200_000, 50_000), (20_000_000, 10_000_000)
FEWEST_UPDATES, MOST_LISTED_UPDATES = 20, 200
RESPONSE = Response(
    episodes=1000,
    hidden=(64, 64),
    learning_rate=5e-3,
    learning_rate_decay=0.01,
    batch_size=1024,
    steps=4,
    baseline_steps=2,
    gae_lambda=0.9,
    clip=0.2,
    entropy=0.2,  # with less, it may settle early on a poor line
    entropy_decay=1.0,
    kl=0.0,
)
# A listed game's samples have less noise.
LISTED_RESPONSE = replace(RESPONSE, learning_rate=1e-2, steps=10, entropy=0.03)
FEWEST_EPISODES = 100  # for the normal approximation


class Bound(NamedTuple):
    """What learned responses gain, as a mean over the players. The exploitability is no less.

    estimate, standard_error: of that gain, from fresh `episodes`.
    low, high: its confidence interval. The exploitability may be above `high`.
    """

    estimate: float
    standard_error: float
    low: float
    high: float
    episodes: int


@plain_modes
def exploitability_bound(
    game: Any,
    policy: Any,
    *,
    training: int | None = None,
    episodes: int | None = None,
    confidence: float = 0.95,
    output: str = "logits",
    seed: int = 0,
    max_histories: int | None = None,
) -> Bound:
    """Learn a best response for each player against `policy`, which is anything that `match` takes.

    The game may be of any size, with any number of players and any sum.

    training: the episodes that a response learns from: 200,000, or in a listed game 20,000,000.
    episodes: the fresh ones that evaluate a response: 50,000, or in a listed game 10,000,000.
    confidence: that of the interval from `low` to `high`.
    output, seed, max_histories: as in `match`.

    >>> bound = exploitability_bound("kuhn", None, training=2000, episodes=10_000)
    >>> 0.3 < bound.low < 0.458  # the exploitability of uniform play
    True
    """
    player = as_player(policy, output)
    training = training if training is None else check_count("training", training, 1)
    episodes = episodes if episodes is None else check_count("episodes", episodes, FEWEST_EPISODES)
    if not 0 < check_amount("confidence", confidence) < 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")
    seed = check_count("seed", seed)
    env = open_environment(game, player.needs_features or None, max_histories, "evaluate")
    act = player.act(env := environment_for(env, [player]))
    usual = LISTED if env.listed else USUAL
    return _bound(env, act, training or usual[0], episodes or usual[1], seed, confidence)


def _bound(
    env: Environment, act: Act, training: int, episodes: int, seed: int, confidence: float
) -> Bound:
    seats, generator = range(env.num_players), np.random.default_rng([seed, 3])
    figures = []  # the mean and the variance of each term of NashConv
    for seat in seats:
        acts = [None if other == seat else act for other in seats]
        response = _respond(Seat(env, seat, acts), training, [seed, seat, 4])
        figures.append(sampled_payoff(env, seat, acts, episodes, generator, response))
        if not env.zero_sum:
            own, variance = sampled_payoff(env, seat, [act] * len(seats), episodes, generator)
            figures.append((-own, variance))
    total, variance = np.sum(figures, 0).tolist()
    estimate = (total - env.constant_sum * env.zero_sum) / len(seats)
    error = math.sqrt(variance) / len(seats)
    radius = NormalDist().inv_cdf((1 + confidence) / 2) * error
    return Bound(estimate, error, estimate - radius, estimate + radius, episodes * len(figures))


class _Alone(ProcessGroup):
    """A group of this process only: under `torchrun`, the others may be training meanwhile."""

    def __init__(self) -> None:
        Group.__init__(self)
        self.device = torch.device("cpu")


def _respond(seat: Seat, training: int, seed: Sequence[int]) -> Strategy:
    """The greedy strategy that PPO learns from `training` episodes in the `seat`."""
    group = _Alone()
    updates = max(training // RESPONSE.episodes, min(training // 100, FEWEST_UPDATES), 1)
    if seat.listed:
        updates = min(updates, MOST_LISTED_UPDATES)
    else:
        updates = max(updates, -(-training // episodes_at_once(seat)))
    algo = replace(LISTED_RESPONSE if seat.listed else RESPONSE, episodes=training // updates)
    with seeded(np.random.default_rng(seed), group.device):
        learner = NetworkLearner(seat, algo, group, None)
    for t in range(1, updates + 1):
        learner.update(seat.player, t, Seeds(group, *seed, t))
    return partial(learner.strategy, partial(algo.greedy, learner))
