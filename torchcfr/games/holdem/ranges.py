"""Ranges as players paste them. Where tools differ, this follows postflop-solver."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.errors import InputError, common_batch
from torchcfr.games.holdem.cards import CARDS, HANDS, HOLE, RANKS, hand_number, plain_cards

DECIMAL = r"(?:\d+(?:\.\d*)?|\.\d+)"
NUMBER = rf"{DECIMAL}(?:[eE][-+]?\d+)?"
_CLASS = rf"([{RANKS}])([{RANKS}])([SO]?)"
_COMBO = rf"([{RANKS}][CDHS])([{RANKS}][CDHS])"
_HIGH, _LOW = HOLE.T // 4
_SUITED = HOLE[:, 0] % 4 == HOLE[:, 1] % 4


def parse_range(text: str) -> Tensor:
    """[1326] the weight of each of `HANDS`. Where items overlap, the first one wins."""
    return read_range(text, "the range")[0]


def read_range(source: Any, name: str) -> tuple[Tensor, np.ndarray]:
    """The weights [..., 1326] of text, {items: weight} or a tensor, and the hands that matter.

    A hand matters if it has some weight, or if its weight needs a gradient.
    """
    # YAML and Hydra read 88 as a number, and [AA, 88] as a list.
    items = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(item, str) or (isinstance(item, int) and 21 < item < 100) for item in items):
        source = ", ".join(map(str, items))
    if isinstance(source, str) and _is_weights(words := _split(source)):
        source = list(map(float, words))
    if isinstance(source, str):
        weights, free = np.zeros(len(HANDS)), np.ones(len(HANDS), bool)
        for item, weight in _items(source, name):
            hands = select(item, name) & free
            weights[hands], free[hands] = weight, False
        return torch.from_numpy(weights), weights > 0
    if isinstance(source, Mapping):
        return _from_table(source, name)
    tensor = _as_weights(source, name)
    if tensor.shape[-1:] != (len(HANDS),):
        raise InputError(
            f"The weights of {name} have shape {list(tensor.shape)}. Give [..., 1326], one for "
            "each of torchcfr.games.holdem.HANDS, or text such as 'QQ+,AKs'."
        )
    return tensor, (tensor > 0).reshape(-1, len(HANDS)).any(0).cpu().numpy() | tensor.requires_grad


def select(items: str, name: str) -> np.ndarray:
    """[1326] the hands in items without weights, such as "QQ+,A5s-A2s,AhKh"."""
    hands = np.zeros(len(HANDS), bool)
    for item in _split(str(items)):
        try:
            hands |= _hands(plain_cards(item).upper())
        except ValueError as error:
            raise InputError(f"Bad item {item[:40]!r} in {name}: {error}.") from None
    return hands


def _is_weights(words: list[str]) -> bool:
    """PioSOLVER prints a range as a number for each hand."""
    return len(words) == len(HANDS) and all(re.fullmatch(NUMBER, word) for word in words)


def _split(text: str) -> list[str]:
    text = text.replace("\N{EN DASH}", "-")
    tight = re.sub(r" ?([-:]) ?", r"\1", " ".join(text.split())).replace(" +", "+")
    return re.findall(r"\[[^][]*\]|[^\s,;[]+|\[", tight.replace("\ufeff", ""))


def _items(text: str, name: str) -> Iterator[tuple[str, float]]:
    """Each item and its weight, from item:0.5, item:50% or [50]item,item[/50]."""
    if comma := re.search(r"(\w{2,4}\+?): ?0,(\d+)(?![\w:+-])", text):
        raise InputError(
            f"{comma[0][:40]!r} in {name} is ambiguous. Write a weight with a point, as in "
            f"0.{comma[2][:9]}, or put a space after the comma if a new item starts there."
        )
    group = None
    for token in _split(text):
        if tag := re.fullmatch(rf"\[(/?)({NUMBER})\]", token):
            if bool(tag[1]) == (group is None):
                raise InputError(f"Unpaired {token!r} in {name}. Write [50]AKs,KK[/50].")
            group = None if tag[1] else _weight(tag[2] + "%", token, name)
        else:
            item, colon, number = token.partition(":")
            weight = _weight(number, token, name) if colon else 1.0
            yield item or token, weight * (1.0 if group is None else group)
    if group is not None:
        raise InputError(f"A weighted group in {name} is never closed. Write [50]AKs,KK[/50].")


def _weight(number: str, token: str, name: str) -> float:
    if not re.fullmatch(f"{NUMBER}%?", number):
        raise InputError(
            f"Bad item {token[:40]!r} in {name}: its weight must be a number from 0 to 1."
        )
    weight = float(number.rstrip("%")) / (100 if number.endswith("%") else 1)
    if weight > 1:
        hint = f"For {weight:g}%, write {weight / 100:g}." if weight <= 100 else "Scale it down."
        raise InputError(f"The weight of {token[:40]!r} in {name} is above 1. {hint}")
    return weight


def _hands(item: str) -> np.ndarray:
    if combo := re.fullmatch(_COMBO, item):
        if combo[1] == combo[2]:
            raise ValueError("it has the same card twice")
        cards = [CARDS.index(card.capitalize()) for card in combo.groups()]
        return np.arange(len(HANDS)) == hand_number(*cards)
    match = re.fullmatch(rf"{_CLASS}(?:(\+)|-{_CLASS})?", item)
    if not match:
        raise ValueError("write forms such as AA, AKs, AKo, AhKh, QQ+, A5s-A2s or AQo:0.5")
    high, low, kind = _ranks(*match.group(1, 2, 3))
    top, kicker = high, low
    if match[4]:  # pairs and connectors climb together; otherwise the kicker rises
        top, kicker = (12, 12 - high + low) if high - low <= 1 else (high, high - 1)
    elif match[5]:
        top, kicker, other_kind = _ranks(*match.group(5, 6, 7))
        if kind != other_kind or (top != high and top - kicker != high - low):
            raise ValueError("both ends need the same suitedness, and the same top card or gap")
        if (top == kicker) != (high == low):
            raise ValueError("both ends must be pairs, or neither")
    line = top == _HIGH if top == high else top - kicker == _HIGH - _LOW
    span = (min(low, kicker) <= _LOW) & (max(low, kicker) >= _LOW)
    return line & span & {"S": _SUITED, "O": ~_SUITED, "": True}[kind]


def _ranks(first: str, second: str, kind: str) -> tuple[int, int, str]:
    low, high = sorted([RANKS.index(first), RANKS.index(second)])
    if high == low and kind:
        raise ValueError("a pair is neither suited nor offsuit")
    return high, low, kind


def _from_table(table: Mapping[Any, Any], name: str) -> tuple[Tensor, np.ndarray]:
    given = {str(key): _as_weights(value, f"{key!r} in {name}") for key, value in table.items()}
    common_batch({key: weight.shape for key, weight in given.items()})
    weights, kept = torch.zeros(len(HANDS), dtype=torch.float64), np.zeros(len(HANDS), bool)
    for items, weight in reversed(given.items()):
        hands = select(items, name)
        weights = torch.where(torch.from_numpy(hands), weight.cpu()[..., None], weights)
        kept[hands] = weight.requires_grad or bool(weight.any())
    return weights, kept


def _as_weights(source: Any, name: str) -> Tensor:
    try:
        weights = torch.as_tensor(source, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise InputError(
            f"Cannot read a {type(source).__name__} as the weights of {name}. A range is text "
            "such as 'QQ+,AKs:0.5', a table {'QQ+': weight}, or a tensor [..., 1326]."
        ) from None
    if not weights.numel():
        raise InputError(f"The batch of weights of {name} is empty. Give it at least one member.")
    if not (valid := (weights >= 0) & (weights <= 1)).all():
        bad = weights[~valid][0].item()
        raise InputError(f"A weight of {name} is {bad:g}. Weights must be from 0 to 1.")
    return weights.clone()
