"""Two policies head to head, in both seats."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchcfr._util.precision import plain_modes
from torchcfr.core.game import Game
from torchcfr.deep.environments import Environment, open_environment
from torchcfr.deep.environments.base import MOST_SCORED
from torchcfr.deep.environments.seat import Act, Seat
from torchcfr.deep.players import Player, as_player, seated
from torchcfr.deep.sampling import Strategy, payoff, sample
from torchcfr.deep.size import episodes_at_once
from torchcfr.engines.evaluate import score
from torchcfr.errors import InputError, TooLargeError, check_count
from torchcfr.games.load import load_game

EPISODES = 20_000  # of a match that cannot be exact
ROUND = 20_000  # the most episodes that are held at once
Open = Callable[[bool], Environment]  # with features, or with no need of them


class _Figures(NamedTuple):
    mean_payoff: float
    standard_error: float
    episodes: int


class Match(_Figures):
    """What a policy earns against another. It is no exploitability.

    mean_payoff: over both seats.
    standard_error, episodes: both 0 if the match is exact.
    seats: its payoff as player 0, and as player 1.
    """

    seats: tuple[float, float]

    @classmethod
    def _of(cls, first: float, second: float, variance: float = 0.0, episodes: int = 0) -> Self:
        match = cls((first + second) / 2, math.sqrt(variance) / 2, episodes)
        match.seats = first, second
        return match


@plain_modes
def match(
    game: Any,
    policy: Any,
    opponent: Any = None,
    *,
    episodes: int | None = None,
    output: str = "logits",
    seed: int = 0,
    max_histories: int | None = None,
) -> Match:
    """What `policy` earns against `opponent` in a game of two players, half in each seat.

    Each is a solution, a policy, a trainer, an OpenSpiel policy, a network or one for each player,
    whose `output` is as in `Bridge`, or None for uniform play. The match is exact where the game
    and both policies allow it, unless you ask for `episodes`.
    """
    players = [as_player(source, output) for source in (policy, opponent)]
    generator = np.random.default_rng(check_count("seed", seed))
    if episodes is None:
        with suppress(TooLargeError):
            game = load_game(game, max_histories=max_histories)
        if isinstance(game, Game) and can_be_exact(game, players):
            return exact_match(game, players)
    opened = partial(open_environment, game, max_histories=max_histories, any_sum=True)
    return sampled_match(opened, players, episodes, generator)


def can_be_exact(game: Game, players: Sequence[Player]) -> bool:
    return sum(game.payoff.shape) <= MOST_SCORED and all(p.is_listable(game) for p in players)


@torch.no_grad()
def exact_match(game: Game, players: Sequence[Player]) -> Match:
    _check_two(game.name, len(game.players), "Bridge.score or torchcfr.score")
    mine, theirs = (player.policy(game) for player in players)
    if mine.game.has_symmetry != theirs.game.has_symmetry:
        mine, theirs = mine.without_symmetry(), theirs.without_symmetry()
    if game.batch_shape or any(own.ndim > 1 for own in (*mine.strategies, *theirs.strategies)):
        raise InputError("A match takes no batch. Pick one game and policy, as in solution[0].")
    first = score(mine.game, (mine.strategies[0], theirs.strategies[1])).values[0]
    second = score(mine.game, (theirs.strategies[0], mine.strategies[1])).values[1]
    return Match._of(first.item(), second.item())


def sampled_match(
    opened: Open, players: Sequence[Player], episodes: int | None, generator: np.random.Generator
) -> Match:
    half = check_count("episodes", EPISODES if episodes is None else episodes, 4) // 2
    env = opened(any(player.needs_features for player in players))
    _check_two(env.name, env.num_players, "deep.exploitability_bound")
    env, acts = seated(env, players)
    first, variance = earnings(env, 0, acts, half, generator)
    second, more = earnings(env, 1, acts[::-1], half, generator)
    return Match._of(first, second, variance + more, 2 * half)


def earnings(
    env: Environment,
    player: int,
    acts: Sequence[Act | None],
    episodes: int,
    generator: np.random.Generator,
    strategy: Strategy = lambda infosets: np.ones(infosets.legal.shape) / infosets.legal.shape[1],
) -> tuple[float, float]:
    """The mean payoff of `player` and its variance. One without an act plays the `strategy`."""
    seat = Seat(env, player, acts)
    # Episodes that share a history cost as one, and a listed game has few histories.
    rounds = 1 if env.listed else -(-episodes // min(ROUND, episodes_at_once(seat)))
    sizes = np.array([len(range(first, episodes, rounds)) for first in range(rounds)])
    parts = [payoff(sample(seat, strategy, size, 0, 0.0, generator)) for size in sizes.tolist()]
    means, variances = np.array(parts).T
    mean = float(np.average(means, weights=sizes))
    spread = np.average(variances * sizes + (means - mean) ** 2, weights=sizes)
    return mean, float(spread / episodes)


def _check_two(name: str, count: int, remedy: str) -> None:
    if count != 2:
        raise InputError(f"A match needs two players, and {name} has {count}. Use {remedy}.")
