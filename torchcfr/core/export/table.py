"""A policy as a table: each infoset's name and reach, and its actions' probabilities and values."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.game import Game
from torchcfr.core.scoring import reaches_of
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.policy import Policy

log = logging.getLogger("torchcfr")

KIND, VERSION = "torchcfr strategy", 1


class InfosetRow(NamedTuple):
    player: int
    name: str
    reach: float | None  # the probability that play comes here, if the game knows it
    actions: list[str]
    probabilities: list[float]
    # What the player expects after each action; None if the others or chance never comes here.
    values: list[float | None]


def infosets(policy: "Policy") -> Iterator[InfosetRow]:
    """By player and name."""
    if policy.game.batch_shape or any(strategy.ndim > 1 for strategy in policy.strategies):
        raise InputError("This is a batch of policies. Pick one first, as in solution[0].")
    policy = policy.without_symmetry()
    game = policy.game.detach().to("cpu", torch.float64)
    strategies = tuple(each.detach().to("cpu", torch.float64) for each in policy.strategies)
    for player, columns in enumerate(figures(game, strategies)):
        treeplex, labels, strategy = (
            game.treeplexes[player],
            game.labels[player],
            strategies[player],
        )
        reach, expected = map(_numbers, columns)
        if None in reach:
            log.warning(f"Player {player} has no reach or values: the payoff lacks terminal_reach.")
        if not torch.allclose(treeplex.normalize(treeplex.tie(strategy)), strategy, atol=1e-6):
            raise InputError(
                "This policy differs between tied infosets, as a best response may, so a table "
                "by name cannot hold it. Score it with torchcfr.score instead."
            )
        shares = strategy.tolist()
        chosen = [
            (index, slice(span.start, span.stop, span.step))
            for index, span in treeplex.distinct_infosets()
        ]
        for name, index, span in sorted((labels.name(j), j, span) for j, span in chosen):
            actions = labels.actions(index)
            yield InfosetRow(player, name, reach[span.start], actions, shares[span], expected[span])


def figures(game: Game, strategies: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """[S] for each player, the `reach` and the `values` of an `InfosetRow`, with NaN for None."""
    plans = reaches_of(game, tuple(strategies))
    for player, treeplex in enumerate(game.treeplexes):
        others = game.counterfactual_reach(player, plans)
        if others is None:
            others = torch.full((treeplex.num_infosets,), torch.nan)
        others = pad(others, (0, 1))[treeplex.owners]
        values = treeplex.action_values(game.payoff.utility(player, plans), strategies[player])
        reach = treeplex.tie(others * treeplex.infoset_sum(plans[player]))
        others = treeplex.tie(others)
        values = treeplex.tie(values) / others + player * game.constant_sum
        yield reach, torch.where(others > 0, values, torch.nan)


def _numbers(values: Tensor) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
