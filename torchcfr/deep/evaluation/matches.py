"""Two policies head to head: the first takes each seat in turn, and the second all the others."""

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
from torchcfr.deep.environments.base import MOST_SCORED, episodes_at_once
from torchcfr.deep.environments.seat import Act, Seat
from torchcfr.deep.evaluation.aivat import Baseline
from torchcfr.deep.evaluation.bots import payoff_with_bots
from torchcfr.deep.evaluation.players import Bots, Player, as_player, environment_for, is_bot
from torchcfr.deep.sampling import Strategy, payoff, sample
from torchcfr.engines.evaluate import score
from torchcfr.errors import InputError, TooLargeError, check_count
from torchcfr.games.load import load_game

EPISODES = 20_000  # of a match that cannot be exact
ROUND = 20_000  # the most episodes that are held at once


class _MatchTuple(NamedTuple):
    mean_payoff: float
    standard_error: float
    episodes: int


class Match(_MatchTuple):
    """What a policy earns against another, which says little about its exploitability.

    mean_payoff: over all seats.
    standard_error, episodes: both 0 if the match is exact.
    seats: the policy's payoff as each player.
    """

    seats: tuple[float, ...]

    @classmethod
    def _of(cls, seats: Sequence[float], variance: float = 0.0, episodes: int = 0) -> Self:
        match = cls(sum(seats) / len(seats), math.sqrt(variance) / len(seats), episodes)
        match.seats = tuple(seats)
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
    """What `policy` earns in each seat in turn, with `opponent` in all the others.

    game: anything that `train` takes.
    policy, opponent: a solution, a policy, a trainer, an OpenSpiel policy, an OpenSpiel bot or a
        network; a list of bots or of networks, with one for each player; or None for uniform play.
    episodes: how many to sample, over all seats. Without it, the match is exact where the game and
        both policies allow that. A solution's values take most of the luck out of a sample.
    output: how to read a network, as in `Bridge`.
    seed: of the sample. A bot has its own.
    max_histories: as in `load_game`.

    >>> match("kuhn", None, None).seats
    (0.12..., -0.12...)
    """
    players = [as_player(source, output) for source in (policy, opponent)]
    generator = np.random.default_rng(check_count("seed", seed))
    if episodes is None and isinstance(game, Environment):
        if exact := exact_match_in(game, players):
            return exact
    elif episodes is None:
        with suppress(TooLargeError):
            game = load_game(game, max_histories=max_histories)
        if isinstance(game, Game) and can_be_exact(game, players):
            return exact_match(game, players)
    opened = partial(open_environment, game, max_histories=max_histories, purpose="evaluate")
    return sampled_match(opened, players, episodes, generator)


def exact_match_in(env: Environment, players: Sequence[Player]) -> Match | None:
    """Networks read the features of `env`. None if the match can only be sampled."""
    if not (env.exact and can_be_exact(env.game, players)):
        return None
    return exact_match(env.game, [player.reading_features_of(env) for player in players])


def can_be_exact(game: Game, players: Sequence[Player]) -> bool:
    return sum(game.payoff.shape) <= MOST_SCORED and all(p.is_listable(game) for p in players)


@torch.no_grad()
def exact_match(game: Game, players: Sequence[Player]) -> Match:
    mine, theirs = (player.policy(game) for player in players)
    if mine.game.has_symmetry != theirs.game.has_symmetry:
        mine, theirs = mine.without_symmetry(), theirs.without_symmetry()
    if game.batch_shape or any(own.ndim > 1 for own in (*mine.strategies, *theirs.strategies)):
        raise InputError("A match takes no batch. Pick one game and policy, as in solution[0].")

    def earned(seat: int) -> float:
        strategies = [(mine if p == seat else theirs).strategies[p] for p in game.players]
        return score(mine.game, strategies).values[seat].item()

    return Match._of([*map(earned, game.players)])


def sampled_match(
    opened: Callable[[bool], Environment],
    players: Sequence[Player],
    episodes: int | None,
    generator: np.random.Generator,
) -> Match:
    """`opened` takes whether features are needed, and returns the game's environment."""
    fastest = opened(any(player.needs_features for player in players))
    env, count = environment_for(fastest, players), fastest.num_players
    each = check_count("episodes", EPISODES if episodes is None else episodes, 2 * count) // count
    mine, theirs = (
        player.by_seat(count) if isinstance(player, Bots) else [player.act(env)] * count
        for player in players
    )
    # A solution's baselines estimate its opponent's payoff. If only `policy` is a solution, and
    # the sum is constant, the opponent's payoff is estimated and then subtracted from that sum.
    policy, opponent = players
    reverse = policy.is_solution and not opponent.is_solution and env.zero_sum
    solution, baseline = policy if reverse else opponent, None
    if solution.is_solution and (fastest.exact or fastest.table_game):
        game = fastest.table_game or fastest.game
        if fastest.table_game or sum(game.payoff.shape) <= MOST_SCORED:
            baseline = Baseline.of(solution, solution.policy(game).game, env)

    def earned(seat: int) -> tuple[float, float]:
        movers = [(mine if p == seat else theirs)[p] for p in range(count)]
        rated = 1 - seat if reverse else seat
        if any(map(is_bot, movers)):
            mean, variance = payoff_with_bots(env, rated, movers, each, generator, baseline)
        elif baseline:
            all_fixed = Seat(env, rated, movers)
            play = partial(baseline.estimate, all_fixed, generator=generator)
            mean, variance = _in_rounds(all_fixed, each, play)
        else:
            mean, variance = sampled_payoff(env, rated, movers, each, generator)
        return env.constant_sum - mean if reverse else mean, variance

    means, variances = zip(*map(earned, range(count)), strict=True)
    return Match._of(means, sum(variances), count * each)


def sampled_payoff(
    env: Environment,
    player: int,
    acts: Sequence[Act | None],
    episodes: int,
    generator: np.random.Generator,
    strategy: Strategy = lambda infosets: np.ones(infosets.legal.shape) / infosets.legal.shape[1],
) -> tuple[float, float]:
    """The mean payoff of `player` and its variance. `strategy` plays where `acts` has None."""
    seat = Seat(env, player, acts)
    return _in_rounds(
        seat,
        episodes,
        lambda size: payoff(sample(seat, strategy, size, player, 0.0, generator), player),
    )


def _in_rounds(
    seat: Seat, episodes: int, play: Callable[[int], tuple[float, float]]
) -> tuple[float, float]:
    """The mean over `episodes` and its variance. `play` gives both for one batch of them."""
    # Episodes that share a history cost as one, and a listed game has few histories.
    rounds = 1 if seat.listed else -(-episodes // min(ROUND, episodes_at_once(seat)))
    sizes = np.array([len(range(first, episodes, rounds)) for first in range(rounds)])
    means, variances = np.array([*map(play, sizes.tolist())]).T
    mean = float(np.average(means, weights=sizes))
    spread = np.average(variances * sizes + (means - mean) ** 2, weights=sizes)
    return mean, float(spread / episodes)
