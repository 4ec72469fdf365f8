"""Checks of the parts that a user makes a `Game` from. A slip in them would spoil a solve."""

import math
from collections import Counter
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert, with_float64
from torchcfr._util.transforms import transforming
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs.base import GOLDEN, Payoff
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.game import Game

MOST_TRIED = 1_000_000  # sequences times members. Trying a larger operator would take too long
TOLERANCE = 1e-3  # of the players' values, relative to their terms: far above float32's rounding
ROUNDING = 1e-14  # of a product in float64, relative to the sum of the parameters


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
    """Refuse lists of names that a policy could not go by. Empty ones leave a game unnamed."""
    for player, (plex, labels) in enumerate(zip(game.treeplexes, game.labels, strict=True)):
        if not isinstance(labels, ListedLabels) or not len(names := labels.names):
            continue
        subject, actions = f"The labels of player {player} of {game.name}", labels.action_names
        counts = plex.action_counts.repeat(plex.widths).tolist()
        if len(names) != len(counts) or [*map(len, actions)] != counts:
            raise InputError(
                f"{subject} do not fit the treeplex. Give {len(counts):,} name(s), and for each a "
                "list with a name for every action."
            )
        if not all(issubclass(kind, str) for kind in {*map(type, chain(names, *actions))}):
            raise InputError(f"{subject} are not all text. Give str(name) for each.")
        for own in actions if plex.ties is not None else (names, *actions):  # ties share a name
            if len(set(own)) < len(own):
                raise InputError(
                    f"{subject} repeat {Counter(own).most_common(1)[0][0]!r}. Give each infoset, "
                    "and each of its actions, a name of its own."
                )


def check_operator(game: "Game") -> None:
    """Try a user's own operator on one strategy for each player, in float64 as scores do.

    Scores rely on a zero sum. Without it, a solve would report a false exploitability, even 0.
    """
    kind = type(game.payoff)
    if is_built_in(kind) or transforming() or game.device.type == "meta":
        return
    if not 0 < math.prod(game.batch_shape) * sum(game.payoff.shape) <= MOST_TRIED:
        return
    device, reaches = with_float64(game.device), []
    payoff = game.payoff.map(lambda tensor: convert(tensor.detach(), device, torch.float64))
    for plex in game.treeplexes:
        plex, weights = plex.to(device), 1 + np.arange(plex.num_sequences) * GOLDEN % 1
        reach = plex.reach(plex.play(torch.as_tensor(weights, device=device)))
        reaches.append(reach.expand(*game.batch_shape, -1).contiguous())

    def terms(player: int) -> Tensor:
        """[..., S] what each of the player's sequences adds to that player's value."""
        utility, reach = payoff.utility(player, reaches), reaches[player]
        if utility.shape[-1:] != reach.shape[-1:]:
            raise InputError(
                f"{kind.__name__} gives player {player} a utility of shape {list(utility.shape)}. "
                f"Return [..., {reach.shape[-1]}], with the empty sequence first."
            )
        return reach * utility

    first = [*map(terms, game.players)]
    if not (game.zero_sum and payoff.linear):
        return
    total, size = sum(own.sum(-1) for own in first), sum(own.abs().sum(-1) for own in first)
    # Where the operator's own sums cancel, its terms are nothing but their rounding.
    rounding = ROUNDING * sum(tensor.abs().sum(-1) for tensor in payoff.parameters)
    wrong = (torch.as_tensor(total).abs() > TOLERANCE * size + rounding).any()
    # An operator that samples gives other terms the second time, and is zero-sum only on average.
    if wrong and all(torch.allclose(own, terms(p), atol=0) for p, own in enumerate(first)):
        raise InputError(
            f"The players' values under {kind.__name__} do not add up to 0. Give player 0 the "
            "utility A y and player 1 the utility -Aᵀx of the same A, or set zero_sum = False."
        )
