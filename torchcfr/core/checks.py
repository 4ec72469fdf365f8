"""Checks of the parts that a user makes a `Game` from. A slip in them would spoil a solve."""

import math
from typing import TYPE_CHECKING

import torch

from torchcfr._util.transforms import transforming
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs.base import GOLDEN, Payoff
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.game import Game

MOST_TRIED = 1_000_000  # sequences times members. Trying a larger operator would take too long
TOLERANCE = 1e-3  # of the players' values, relative to their terms: far above float32's rounding


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("torchcfr.")


def check_shapes(game: "Game") -> None:
    """Refuse treeplexes, a payoff and labels that are not of the same players and sequences."""
    if not isinstance(game.payoff, Payoff):
        raise InputError(
            f"The payoff of {game.name} is a {type(game.payoff).__name__}. Give a Payoff, as in "
            "Game(name, treeplexes, payoff, labels), or use matrix_game."
        )
    shape, sizes = list(game.payoff.shape), [plex.num_sequences for plex in game.treeplexes]
    if shape != sizes:
        raise InputError(
            f"The payoff of {game.name} has the shape {shape}, and its players have {sizes} "
            "sequences. Give it a row for each, counting the empty sequence."
        )
    if len(game.labels) != len(sizes):
        raise InputError(
            f"{game.name} has {len(sizes)} treeplexes and {len(game.labels)} labels. Give one "
            "of each for every player."
        )
    if game.zero_sum and len(sizes) != 2:
        raise InputError(
            f"The payoff of {game.name} says that it has two players and a constant sum, but "
            f"it has {len(sizes)}. Set zero_sum = False in its class."
        )


def check_labels(game: "Game") -> None:
    """Refuse lists of names that do not fit their treeplex. Empty ones leave a game unnamed."""
    for player, (plex, labels) in enumerate(zip(game.treeplexes, game.labels, strict=True)):
        if isinstance(labels, ListedLabels) and len(labels.names):
            counts = plex.action_counts.repeat(plex.widths).tolist()
            if len(labels.names) != len(counts) or [*map(len, labels.action_names)] != counts:
                raise InputError(
                    f"The labels of player {player} of {game.name} do not fit the treeplex. Give "
                    f"{len(counts):,} name(s), and for each a list with a name for every action."
                )


def check_operator(game: "Game") -> None:
    """Try a user's own operator on one strategy for each player.

    Scores rely on a zero sum. Without it, a solve would report a false exploitability, even 0.
    """
    payoff, kind = game.payoff, type(game.payoff)
    if is_built_in(kind) or transforming() or game.device.type == "meta":
        return
    if not game.dtype.is_floating_point:
        raise InputError(f"The parameters of {kind.__name__} are {game.dtype}. Give it floats.")
    if math.prod(game.batch_shape) * sum(payoff.shape) > MOST_TRIED:
        return
    payoff, reaches = payoff.map(torch.Tensor.detach), []  # a copy, in case it caches tensors
    for plex in game.treeplexes:
        plex, weights = plex.to(game.device), 1 + torch.arange(plex.num_sequences) * GOLDEN % 1
        reach = plex.reach(plex.play(weights.to(game.device, game.dtype)))
        reaches.append(reach.expand(*game.batch_shape, -1).contiguous())
    terms = []
    for player, reach in enumerate(reaches):
        if (utility := payoff.utility(player, reaches)).shape[-1:] != reach.shape[-1:]:
            raise InputError(
                f"{kind.__name__} gives player {player} a utility of shape {list(utility.shape)}. "
                f"Return [..., {reach.shape[-1]}], with the empty sequence first."
            )
        terms.append(reach * utility)
    total, size = sum(own.sum(-1) for own in terms), sum(own.abs().sum(-1) for own in terms)
    if game.zero_sum and payoff.linear and torch.as_tensor(abs(total) > TOLERANCE * size).any():
        raise InputError(
            f"The players' values under {kind.__name__} do not add up to 0. Give player 0 the "
            "utility A y and player 1 the utility -Aᵀx of the same A, or set zero_sum = False."
        )
