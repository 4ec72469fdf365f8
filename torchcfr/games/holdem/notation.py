"""The text of a range, as players paste it. Where tools differ, this follows postflop-solver."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from torchcfr.errors import InputError
from torchcfr.games.holdem.cards import HANDS, HOLE, RANKS, SUITS, plain_cards

DECIMAL = r"(?:\d+(?:\.\d*)?|\.\d+)"
NUMBER = rf"{DECIMAL}(?:[eE][-+]?\d+)?"

_EVERY_HAND = ("RANDOM", "ANY", "ALL", "XX", "**", "100%")
_HIGH, _LOW = HOLE.T // 4
_HIGH_SUIT, _LOW_SUIT = HOLE.T % 4
_KINDS = {"S": _HIGH_SUIT == _LOW_SUIT, "O": _HIGH_SUIT != _LOW_SUIT, "": True}
# A weight that holds for the items after it, as in "60: AQs, AJs". Two digits may be a hand.
_PREFIX = re.compile(rf"({NUMBER})(%?):((?!{NUMBER}%?$).+|[2-9][2-9](?:[-+].*)?)")


@lru_cache(16)  # a study gives the same ranges on one board after another
def text_weights(text: str, name: str) -> np.ndarray:
    """[1326] the weight of each hand. Items that overlap follow `claims`. Do not write to it."""
    words = _split(text)
    if len(words) == len(HANDS) and all(re.fullmatch(NUMBER, word) for word in words):
        return np.array([_weight(word, word, name) for word in words])  # as PioSOLVER prints
    listed, *sections = re.split(r"(?i)\bweights? ?:", text)
    weights, named = _weigh(listed, name)
    for item, _ in _items(" ".join(sections), name):
        if not (select(item, name) & named).any():
            raise InputError(f"{item[:40]!r} has a weight but is not in {name}. List it there too.")
    later, changed = _weigh(" ".join(sections), name)
    return np.where(named & changed, later, weights)


def claims(items: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """For the hands [1326] of each item in turn, those that it decides.

    The first item wins. But one that earlier items would hide wholly, as AA after QQ+, is meant as
    an exception to them.
    """
    free = np.ones(len(HANDS), bool)
    for hands in items:
        yield new if (new := hands & free).any() else hands
        free &= ~hands


def select(items: str, name: str) -> np.ndarray:
    """[1326] the hands in items without weights, such as "QQ+,A5s-A2s,AhKh"."""
    hands = np.zeros(len(HANDS), bool)
    for item in _split(str(items)):
        try:
            hands |= item.upper() in _EVERY_HAND or _hands(plain_cards(item).upper())
        except ValueError as error:
            raise InputError(f"Bad item {item[:40]!r} in {name}: {error}.") from None
    return hands


def _weigh(text: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """[1326] the weights of a list of items, and the hands that it names."""
    items = list(_items(text, name))
    weights, named = np.zeros(len(HANDS)), np.zeros(len(HANDS), bool)
    claimed = claims(select(item, name) for item, _ in items)
    for (_, weight), hands in zip(items, claimed, strict=True):
        weights[hands], named[hands] = weight, True
    return weights, named


def _split(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", text).strip().removesuffix(".")
    plain = plain.translate(str.maketrans("–—−={}\"'“”‘’", "---:        ", "\ufeff\u200b"))
    tight = re.sub(r" ?([-:@]) ?| ([+%(])", r"\1\2", " ".join(plain.split()))
    tight = re.sub(r"(?i)\bany ?(two|2)( cards)?\b", "any", tight)
    return re.findall(r"\[[^][]*\]|[^\s,;[]+|\[", tight)


def _items(text: str, name: str) -> Iterator[tuple[str, float]]:
    """Each item and its weight: item:0.5, item:50%, item@50, [50]items[/50] or 50: items."""
    tokens = _split(_without_decimal_commas(text, name))
    # The hand 88 with the weight 22 is an error, unless the range opens with a prefix.
    opens = bool(tokens) and not re.fullmatch(rf"[2-9][2-9]:{NUMBER}", tokens[0])
    opens = opens and bool(_PREFIX.fullmatch(tokens[0]))
    prefixes = [
        _PREFIX.fullmatch(token) if opens or not re.fullmatch(r"[2-9][2-9]:\d+", token) else None
        for token in tokens
    ]
    unit = "%" if any(found and not found[2] and float(found[1]) > 1 for found in prefixes) else ""
    group, running = None, 1.0
    for token, prefix in zip(tokens, prefixes, strict=True):
        if tag := re.fullmatch(rf"\[(/?) ?({NUMBER})%? ?\]|\[(/)\]", token.replace(",", ".")):
            closes = bool(tag[1] or tag[3])
            if closes == (group is None):
                raise InputError(f"Unpaired {token[:40]!r} in {name}. Write [50]AKs,KK[/50].")
            group = None if closes else _weight(tag[2] + "%", token, name)
            continue
        if prefix:
            running = _weight(prefix[1] + (prefix[2] or unit), token, name)
        item = re.sub(r"\(([^()]*)\)$", r":\1", prefix[3] if prefix else token, count=1)
        item, colon, number = re.sub(r"@([^%@]*)%?$", r":\1%", item, count=1).partition(":")
        weight = _weight(number, token, name) if colon else running
        yield item or token, weight * (1.0 if group is None else group)
    if group is not None:
        raise InputError(f"A weighted group in {name} is never closed. Write [50]AKs,KK[/50].")


def _without_decimal_commas(text: str, name: str) -> str:
    """AKs:0,5 has a decimal comma, but in AKs:0,75 the 75 may be a hand."""

    def mend(match: re.Match[str]) -> str:
        item, whole, rest = match.groups()
        if not re.fullmatch(f"[{RANKS}]{{2}}", plain_cards(rest)) and rest != "100%":
            return f"{item}{whole}.{rest}"
        if whole == "0":
            raise InputError(
                f"{match[0][:40]!r} in {name} is ambiguous. Write a weight with a point, as in "
                f"0.{rest}, or put a space after the comma if a new item starts there."
            )
        return match[0]

    return re.sub(r"(\w{2,4}\+?: ?)(\d+),(\d+%?)(?![\w:%@(.+-])", mend, text)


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
    if wild := re.fullmatch(rf"([{RANKS}])[X*]([SO]?)", item):
        if not wild[2]:
            rank = wild[1]
            raise ValueError(f"it may or may not hold {rank * 2}. Write {rank}Xs,{rank}Xo")
        item = f"{wild[1]}{RANKS[max(RANKS.index(wild[1]) - 1, 0)]}{wild[2]}-{wild[1]}2{wild[2]}"
    if short := re.fullmatch(rf"([{RANKS}])([{RANKS}][SO]?-)([{RANKS}][SO])", item):
        item = short[1] + short[2] + short[1] + short[3]  # A5-2s
    start, dash, end = item.removesuffix("+").partition("-")
    high, low, kind = _ranks(start)
    top, kicker, together = high, low, high - low <= 1  # pairs and connectors move together
    if item.endswith("+"):
        if dash:
            raise ValueError("it has both a dash and a plus")
        top, kicker = (12, 12 - high + low) if together else (high, high - 1)
    elif end:
        top, kicker, last_kind = _ranks(end)
        kind = kind or (last_kind if last_kind in _KINDS else "")  # A2-A5s
        if kind != last_kind or (top != high and top - kicker != high - low):
            raise ValueError("both ends need the same suitedness, and the same top card or gap")
        if (top == kicker) != (high == low):
            raise ValueError("both ends must be pairs, or neither")
    elif dash:
        if high - low == 1:
            raise ValueError("the kicker or both cards may fall. Write both ends, as in T9s-54s")
        top, kicker = 0 if together else high, 0
    line = top == _HIGH if top == high else top - kicker == _HIGH - _LOW
    span = (min(low, kicker) <= _LOW) & (max(low, kicker) >= _LOW)
    if kind in _KINDS:
        return line & span & _KINDS[kind]
    first, second = (SUITS.index(suit) for suit in kind.lower())
    return line & span & (first == _HIGH_SUIT) & (second == _LOW_SUIT)


def _ranks(hand: str) -> tuple[int, int, str]:
    """The higher and the lower rank, and "S", "O", "" or the two cards' suits."""
    if combo := re.fullmatch(rf"([{RANKS}])([CDHS])([{RANKS}])([CDHS])", hand):
        cards = [(RANKS.index(combo[at]), combo[at + 1]) for at in (1, 3)]
        if cards[0] == cards[1]:
            raise ValueError("it has the same card twice")
        (low, low_suit), (high, high_suit) = sorted(cards)
        return high, low, high_suit + low_suit
    if hand.endswith("%"):
        raise ValueError("tools rank the hands differently, so list those of that top share")
    if not (match := re.fullmatch(rf"([{RANKS}])([{RANKS}])([SO]?)", hand)):
        raise ValueError("write forms such as AA, AKs, AKo, AhKh, QQ+, A5s-A2s or AQo:0.5")
    low, high = sorted([RANKS.index(match[1]), RANKS.index(match[2])])
    if high == low and match[3]:
        raise ValueError("a pair is neither suited nor offsuit")
    return high, low, match[3]
