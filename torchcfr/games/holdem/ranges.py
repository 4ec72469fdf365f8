"""A range as weights, from text, a table or a tensor, and whether two ranges can be dealt."""

import math
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.inputs import common_device, show
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import anywhere, plain_numbers, plain_tensors, transforming, varies
from torchcfr.errors import InputError, common_batch
from torchcfr.games.holdem.cards import DECK, HANDS, HOLDS, IDENTITY, PLAYERS, card_names, unblocked
from torchcfr.games.holdem.notation import claims, select, text_weights
from torchcfr.games.public.deck import Suits

SMALL = 1e-10  # beliefs below this are scaled up
_CARDS_OF = HOLDS.T.astype(np.float32)  # [1326, 52]


@plain_modes
def parse_range(text: str) -> Tensor:
    """[1326] the weight of each of `HANDS` in the range `text`.

    Where items overlap, the first wins, unless it would hide the later one wholly.

    >>> parse_range("KK+,AKs:0.5").sum().item()  # 12 hands, and half of 4
    14.0
    """
    return read_range(text, "the range")[0]


def read_range(source: Any, name: str, most: float = 1) -> tuple[Tensor, np.ndarray]:
    """The weights [..., 1326] of text, {items: weight} or a tensor, and the hands that matter.

    A hand matters if it has some weight, or if its weight needs a gradient.
    """
    # YAML and Hydra read 88 as a number, and [AA, 88] as a list.
    items = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(item, str) or (isinstance(item, int) and 21 < item < 100) for item in items):
        source = ", ".join(map(str, items))
    if isinstance(source, str):
        weights = text_weights(source, name)
        return torch.from_numpy(weights.copy()), weights > 0
    if isinstance(source, Mapping):
        return _from_table(source, name)
    tensor = _as_weights(source, name, most)
    if tensor.shape[-1:] != (len(HANDS),):
        raise InputError(
            f"The weights of {name} have shape {list(tensor.shape)}. Give [..., 1326], one for "
            "each of torchcfr.games.holdem.HANDS, or text such as 'QQ+,AKs'."
        )
    return tensor, np.ones(len(HANDS), bool) if varies(tensor) else in_any(numbers(tensor) > 0)


def numbers(weights: Tensor) -> np.ndarray:
    """[..., 1326] also under `torch.func`, with the axes of `vmap` first."""
    with plain_tensors() if transforming() else nullcontext():
        return plain_numbers(weights).numpy(force=True)


def in_any(held: np.ndarray) -> np.ndarray:
    """[..., 1326] -> [1326] whether it holds in any member."""
    return np.asarray(held if held.ndim == 1 else held.reshape(-1, len(HANDS)).any(0))


def _from_table(table: Mapping[Any, Any], name: str) -> tuple[Tensor, np.ndarray]:
    given = {str(key): _as_weights(value, f"{key!r} in {name}") for key, value in table.items()}
    common_batch({key: weight.shape for key, weight in given.items()})
    weights, kept = torch.zeros(len(HANDS), dtype=torch.float64), np.zeros(len(HANDS), bool)
    device = common_device([weights, *given.values()])
    claimed = claims(select(items, name) for items in given)
    for weight, hands in zip(given.values(), claimed, strict=True):
        mask = torch.as_tensor(hands, device=device)
        weights = torch.where(mask, weight.to(device)[..., None], weights.to(device))
        kept[hands] = varies(weight) or anywhere(weight)
    return weights, kept


def _as_weights(source: Any, name: str, most: float = 1) -> Tensor:
    try:
        weights = torch.as_tensor(source, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise InputError(
            f"Cannot read a {type(source).__name__} as the weights of {name}. A range is text "
            "such as 'QQ+,AKs:0.5', a table {'QQ+': weight}, or a tensor [..., 1326]."
        ) from None
    if not weights.numel():
        raise InputError(f"The batch of weights of {name} is empty. Give it at least one member.")
    plain = numbers(weights)
    if not (plain.min() >= 0 and plain.max() <= min(most, sys.float_info.max)):
        bad = plain[~((plain >= 0) & (plain <= most) & np.isfinite(plain))][0]
        bounds = "finite and at least 0" if most == math.inf else f"from 0 to {most}"
        raise InputError(f"A weight of {name} is {bad:g}. Weights must be {bounds}.")
    return weights.clone()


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


def check_deal(board: Sequence[int], ranges: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Refuse ranges from which, in any member of their batch, no two hands can be dealt.

    Returns [..., 1326] for each player, the hands that have weight and that the board allows.
    """
    shapes = {who: r.shape[:-1] for who, r in zip(PLAYERS, ranges, strict=True)}
    member = " in a member of the batch" if any(shapes.values()) and common_batch(shapes) else ""
    allowed, held, counts = unblocked(board), [], []
    for who, weights in zip(PLAYERS, ranges, strict=True):
        given = weights > 0
        held.append(given & allowed)
        counts.append(held[-1].sum(-1))
        if counts[-1].all():
            continue
        if not given.any(-1).all():
            raise InputError(f"The range of {who} is empty{member}. Give it some hands.")
        raise InputError(
            f"The board {card_names(board)} blocks every hand of {who}{member}. "
            "Widen that range, or change the board."
        )
    # A hand shares a card with at most 101, itself included, so only narrow ranges can all clash.
    if ((counts[0] <= 101) & (counts[1] <= 101)).any():
        clashes = ((held[0] @ _CARDS_OF) * (held[1] @ _CARDS_OF)).sum(-1)
        if not (counts[0] * counts[1] + (held[0] & held[1]).sum(-1) > clashes).all():
            raise InputError(
                f"Every hand of oop shares a card with every hand of ip{member}, so each range "
                "empties the other. Widen one of them."
            )
    return held


def check_saved(
    board: Sequence[int],
    ranges: Sequence[Tensor],
    hands: Sequence[np.ndarray],
    symmetries: tuple[Suits, ...],
) -> None:
    """`check_deal`, and refuse stored hands and symmetries that the board and ranges belie."""
    allowed = np.flatnonzero(unblocked(board))
    for who, weights, own in zip(PLAYERS, ranges, hands, strict=True):
        fits = np.array_equal(own, np.intersect1d(own, allowed))
        if weights.shape[-1:] != (len(HANDS),) or not fits:
            raise InputError(f"The hands of {who} do not fit the board. Build the spot again.")
    stored = (np.isin(np.arange(len(HANDS)), own) for own in hands)
    check_deal(board, [numbers(own) * mask for own, mask in zip(ranges, stored, strict=True)])
    products = {tuple(a[suit] for suit in b) for a in symmetries for b in symmetries}
    if not {IDENTITY} <= products == set(symmetries) <= set(DECK.symmetries(board, ranges, hands)):
        raise InputError("The suits lack the symmetries that are claimed. Build the spot again.")
