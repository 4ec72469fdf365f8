"""Other ranges on the same tree."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.inputs import show
from torchcfr._util.transforms import lasting, members, varies
from torchcfr.errors import InputError
from torchcfr.games.holdem.cards import HANDS, PLAYERS, recolour, unblocked
from torchcfr.games.holdem.deals import IDENTITY, check_deal
from torchcfr.games.holdem.ranges import in_any, numbers, read_range

if TYPE_CHECKING:
    from torchcfr.games.holdem.game import Holdem

Kind = TypeVar("Kind", bound="Holdem")

SMALL = 1e-10


def with_ranges(game: Kind, *sources: Any) -> Kind:
    """`sources` has each player's range as `holdem` takes it, or None."""
    ranges, wanted = list(game.payoff.ranges), list(game.payoff.layout.stored)
    for player, source in enumerate(sources):
        if source is not None:
            ranges[player], wanted[player] = read_range(source, f"the range of {PLAYERS[player]}")
    return with_weights(game, ranges, wanted)


def with_weights(
    game: Kind, ranges: Sequence[Tensor], wanted: Sequence[np.ndarray] | None = None
) -> Kind:
    """`game` with the `ranges` [..., 1326], and sequences for the `wanted` [1326] hands.

    Those are by default the hands of some weight.
    """
    first, second = (convert(weights, game.device, game.dtype) for weights in ranges)
    held = check_deal(game.spot.cards, [numbers(first), numbers(second)])
    wanted = wanted or [*map(in_any, held)]
    allowed, stored = unblocked(game.spot.cards), game.payoff.layout.stored
    lacking = [own & allowed & ~kept for own, kept in zip(wanted, stored, strict=True)]
    if (lacking[0] | lacking[1]).any():
        game = _widened(game, lacking)
    elif game.has_symmetry and not all(
        _is_symmetric(game, own, allowed) for own in (first, second)
    ):
        game = game.without_symmetry()
    return replace(game, payoff=replace(game.payoff, ranges=(first, second)))


def _is_symmetric(game: "Holdem", weights: Tensor, allowed: np.ndarray) -> bool:
    if varies(weights):  # a gradient tells apart hands that are alike but for their suits
        return False
    plain = weights.numpy(force=True) * allowed
    images = (recolour(suits)[1] for suits in game.arrangement.symmetries)
    return all(np.array_equal(plain[..., image], plain) for image in images)


def _widened(game: Kind, lacking: Sequence[np.ndarray]) -> Kind:
    """`game` with sequences for more hands, and without symmetry. The last one made is kept."""
    if any(treeplex.locks is not None for treeplex in game.treeplexes):
        player = int(not lacking[0].any())
        raise InputError(
            f"This spot has locks, which say nothing of hands such as "
            f"{HANDS[lacking[player].argmax()]} that {PLAYERS[player]} did not have. Change the "
            "ranges first and then lock, or use with_beliefs and keep to the spot's hands."
        )
    masks = np.stack(game.payoff.layout.stored) | np.stack(lacking)
    key, cache = (masks.tobytes(), game.name, game.device), game.payoff.cache
    if cache.get("widened", [None])[0] != key:
        hands = np.flatnonzero(masks[0]), np.flatnonzero(masks[1])
        with lasting():
            first, second = (members(own).detach() for own in game.payoff.ranges)
        cache["widened"] = (
            key,
            game.build(game.name, game.spot, (first, second), hands, (IDENTITY,)),
        )
    wider, epsilon = cache["widened"][1], game.treeplexes[0].tremble
    return wider.tremble(epsilon) if epsilon else wider


def read_beliefs(beliefs: Any) -> list[Tensor]:
    """[..., 1326] each player's. They may have any scale, and get one that float32 holds."""
    if not isinstance(beliefs, tuple | list) or len(beliefs) != 2:
        raise InputError(
            f"beliefs is {show(beliefs)}. Give a pair: for each player, weights [..., 1326] or a "
            "range."
        )
    ranges = []
    for who, source in zip(PLAYERS, beliefs, strict=True):
        weights = read_range(source, f"the belief of {who}", math.inf)[0]
        largest = numbers(weights).max(-1)
        if ((largest > 1) | (largest < SMALL)).any():
            scale = weights.detach().amax(-1, keepdim=True)
            weights = weights / (scale + (scale == 0))
        ranges.append(weights)
    return ranges
