"""Bet sizes as players write them, and the chips that they come to."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.cards import PLAYERS, STREETS
from torchcfr.games.holdem.ranges import DECIMAL, NUMBER

# A bare number is a percentage, as in PioSOLVER. Below this it may well mean something else.
LEAST_BARE = 10


class Size(NamedTuple):
    unit: str  # "%" of the pot, "c"hips, "x" the last bet, "e" geometric, "a"ll-in
    number: float = 0  # for "e", the streets over which to get all-in; 0 for those that remain
    cap: float = math.inf  # for "c", the most raises in a round; for "e", a share of the pot

    def chips(self, pot: int, facing: int, behind: int, street: int, bets: int) -> float | None:
        """The total for this round, before the rules limit it; None if the size is not on offer.

        `pot` and `behind` are as after a call of `facing`, the last of the round's `bets`.
        """
        if self.unit == "%":
            return facing + pot * self.number / 100
        if self.unit == "x":
            return facing * self.number
        if self.unit == "c":
            return facing + self.number if bets <= self.cap else None
        if self.unit == "e":
            steps = max((self.number or len(STREETS) - street) - max(bets - 1, 0), 1)
            return facing + pot * min(((1 + 2 * behind / pot) ** (1 / steps) - 1) / 2, self.cap)
        return facing + behind


def sizes_for(setting: Any, name: str, street: int, player: int) -> list[Size] | None:
    """The sizes that `bets`, `raises` or `donks` gives a player on a street; None if silent.

    A setting is a list of sizes as text, or a table of settings by street, player or "default".
    """
    if not isinstance(setting, Mapping):
        return None if setting is None else _parse_list(setting, name)
    for key in setting:
        if key not in (*STREETS, *PLAYERS, "default"):
            raise unknown(f"key of {name}", key, (*STREETS, *PLAYERS, "default"))
    if name == "donks" and "ip" in setting:
        raise InputError("donks has sizes for ip, but only oop can donk. Put ip's sizes in bets.")
    keys = STREETS[street], PLAYERS[player], "default"
    found = [sizes_for(setting.get(key), name, street, player) for key in keys]
    return next((sizes for sizes in found if sizes is not None), None)


def _parse_list(text: str, name: str) -> list[Size]:
    if comma := re.search(r"(?<![\d.])\d+,(\d ?%|\d{3}c)", text):
        raise InputError(
            f"The size {comma[0][:40]!r} in {name} is ambiguous. Write one number as 12.5% or "
            "1500c, or put a space after the comma for two sizes."
        )
    words = re.findall(r"[^\s,;]+", re.sub(r"\s%", "%", text.lower()).replace("all in", "a"))
    return [_parse(word, name) for word in words]


def _parse(word: str, name: str) -> Size:
    def bad(reason: str) -> InputError:
        return InputError(f"The size {word[:40]!r} in {name} {reason}.")

    if word in ("a", "allin", "all-in"):
        return Size("a")
    if match := re.fullmatch(rf"([1-9]\d?)?e(?:({NUMBER})%)?", word):
        size = Size("e", int(match[1] or 0), float(match[2] or math.inf) / 100)
        if size.cap == 0:
            raise bad("must have a cap above 0")
        return size
    if match := re.fullmatch(r"(\d{1,15})c(?:([1-9]\d?)r)?", word):
        size = Size("c", int(match[1]), float(match[2] or math.inf))
    elif match := re.fullmatch(rf"({DECIMAL})([%x]?)", word):
        size = Size(match[2] or "%", float(match[1]))
        if not match[2] and 0 < size.number < LEAST_BARE:
            raise bad(
                f"is ambiguous. Write {100 * size.number:g}% for {word} times the pot, or give a "
                f"unit: {word}% of the pot, c for chips, x for a multiple of the last bet"
            )
    else:
        raise bad("is unknown. Write forms such as 50%, 20c, 2.5x, e, 2e or a")
    if size.number == 0:
        raise bad("must be above 0. For no sizes at all, give an empty list")
    if size.unit == "x" and (name != "raises" or size.number <= 1):
        raise bad("multiplies the last bet, so it must be a raise and above 1x")
    return size
