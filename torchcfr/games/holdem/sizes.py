"""Bet sizes as players write them, and the chips that they come to."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.cards import PLAYERS, PREFLOP, STREET_NAMES, STREETS
from torchcfr.games.holdem.notation import DECIMAL, NUMBER

# A bare number is a percentage, as in PioSOLVER. Below this it may well mean something else.
LEAST_BARE = 10
SCRIPT = "set_bet_sizes"
LEVELS = ("open", "3bet", "4bet", "5bet")  # of raises before the flop; later ones are as the last
LIMIT_RAISES = 3

_COMMENT = re.compile(r"(?m)^[ \t]*#.*")
_COMMAND = re.compile(r"(set|build|start|dump)_")  # TexasSolver's others
_KINDS = {"bet": "bets", "raise": "raises", "donk": "donks"}
# Other ways to write a size, in lower case, and what each becomes.
_SPELLINGS = {
    r"\b(all[- _]?in|ai|jam|shove|push|max)\b": "a",
    r"\bmin(imum|[- ]?(bet|raise|click))?\b": "min",
    r"(?<![a-z])geo(metric)?(?![a-z])": "e",
    r"\bhalf\b": "1/2",
    r"\b(a |one[- ])?third\b": "1/3",
    r"\b(a |one[- ])?quarter\b": "1/4",
    r"\bfull[- ]pot\b": "pot",
    r" ?(%|percent|pct)( ?(of )?(the )?pot\b)?": "%",
    r"(?<=\d) ?(x ?|\* ?|-)?(of )?(the )?(pots?|p)\b": "p",
    r"(?<=\d) ?(chips?|c)\b": "c",
    r"(?<=\d) (x|bb)\b": r"\1",
    rf"\bx({DECIMAL})": r"\1x",
    r"\b(pot|psb)\b": "1p",
    # Any slash but this one separates sizes.
    r"(?<![\w./])([1-9]) ?/ ?([1-9]|10)(p|\b)(?![\d./%])": r"\1:\2p",
    r"^(none|-)$": "",
}


class Size(NamedTuple):
    # "%" of the pot, "c"hips, "bb", "to" so many bb, "x" the last bet, "e" geometric, "a"ll-in
    unit: str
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
        if self.unit == "to":
            return self.number if self.number > facing else None
        if self.unit == "e":
            steps = max((self.number or len(STREETS) - street) - max(bets - 1, 0), 1)
            return facing + pot * min(((1 + 2 * behind / pot) ** (1 / steps) - 1) / 2, self.cap)
        return facing + behind


def sizes_for(
    setting: Any, name: str, street: int, player: int, level: str | None = None
) -> list[Size] | None:
    """The sizes that `bets`, `raises` or `donks` gives a player on a street; None if silent.

    A setting is a list of sizes as text, or a table of settings by street, player or "default",
    and before the flop by one of the `LEVELS` too.
    """
    if not isinstance(setting, Mapping):
        return None if setting is None else [*_on_street(_parse_list(setting, name), name, street)]
    known = (*STREETS, *PLAYERS, "default", *("preflop", *LEVELS) * (name == "raises"))
    for key in setting:
        if key not in known:
            raise unknown(f"key of {name}", key, known)
    if name == "donks" and "ip" in setting:
        raise InputError("donks has sizes for ip, but only oop can donk. Put ip's sizes in bets.")
    keys = level, STREET_NAMES[street], PLAYERS[player], "default"
    found = [sizes_for(setting.get(key), name, street, player, level) for key in keys]
    return next((sizes for sizes in found if sizes is not None), None)


def _on_street(sizes: tuple[Size, ...], name: str, street: int) -> Iterator[Size]:
    for size in sizes:
        if size.unit == "limit":  # a big blind up to the flop, and two from the turn on
            yield Size("bb", 1 + (street > 0), LIMIT_RAISES)
        elif size.unit != "bb" or name != "raises":
            yield size
        elif street == PREFLOP:
            yield Size("to", size.number)
        else:
            raise InputError(
                f"The size '{size.number:g}bb' in raises may raise to or by that much on the "
                f"{STREETS[street]}. Write the chips on top of the bet, as in 20c."
            )


def is_script(setting: Any) -> bool:
    return isinstance(setting, str) and _COMMENT.sub("", setting).lstrip().startswith(SCRIPT)


def from_script(script: str) -> dict[str, dict[str, dict[str, str]]]:
    """`bets`, `raises` and `donks`, from TexasSolver's `set_bet_sizes oop,river,bet,30,60`.

    As there, a size is on offer only where a line gives it: bets are no donks.
    """
    found: dict[tuple[str, str, str], list[str]] = {}
    for line in _COMMENT.sub("", script).lower().split(SCRIPT)[1:]:
        who, street, kind, *sizes = [*re.findall(r"[^\s,;]+", line), "", "", ""]
        if who not in PLAYERS or street not in STREETS or kind not in (*_KINDS, "allin"):
            raise InputError(
                f"Cannot read {SCRIPT + line[:40].rstrip()!r}. Write a player, a street, then bet, "
                f"raise, donk or allin, and any sizes: {SCRIPT} oop,river,bet,30,60."
            )
        sizes = [size for size in sizes if size]
        if stray := [word for word in sizes if kind == "allin" or _COMMAND.match(word)]:
            raise InputError(
                f"{stray[0][:40]!r} is no part of a {SCRIPT} line. Remove it, and give the spot's "
                "other settings as its own arguments."
            )
        sizes = ["a"] if kind == "allin" else [size + "%" * size[-1].isdigit() for size in sizes]
        if found.setdefault((who, street, kind), sizes) != sizes:
            raise InputError(
                f"Two {SCRIPT} lines set {who},{street},{kind}. Put all of its sizes on one line."
            )
    tables: dict[str, dict[str, dict[str, str]]] = {}
    for (kind, name), street, who in product(_KINDS.items(), STREETS, PLAYERS):
        if kind != "donk" or who == "oop" or (who, street, kind) in found:
            sizes = found.get((who, street, kind), []) + found.get((who, street, "allin"), [])
            tables.setdefault(name, {}).setdefault(street, {})[who] = ", ".join(sizes)
    return tables


@lru_cache(256)
def _parse_list(text: str, name: str) -> tuple[Size, ...]:
    commas = r"\d+,\d ?%|\d+,\d{3} ?c|\d,\d+ ?(?:x|p|bb)|[1-9]\d{0,2}\.\d{3} ?c"
    if comma := re.search(rf"(?i)(?<![\d./])(?:{commas})", text):
        raise InputError(
            f"The size {comma[0][:40]!r} in {name} is ambiguous. Write one number as 12.5% or "
            "1500c, or put a space after the comma for two sizes."
        )
    plain = " ".join(unicodedata.normalize("NFKC", text).lower().split())
    plain = plain.translate(str.maketrans("⁄×", "/x", "[]{}()\"'"))
    if pots := re.search(r"(?<=[\d%] )[\d./]{1,9} ?%? pot\b|(?<![\d./])\d{2,9} ?p(ot)?\b", plain):
        raise InputError(
            f"{pots[0]!r} in {name} may be one size or two. Put commas between sizes, and write a "
            "share of the pot as 66% or 2/3."
        )
    for spelling, meaning in _SPELLINGS.items():
        plain = re.sub(spelling, meaning, plain)
    return tuple(_parse(word, name) for word in re.findall(r"[^\s,;/|]+", plain))


def _parse(word: str, name: str) -> Size:
    def bad(reason: str) -> InputError:
        return InputError(f"The size {word[:40]!r} in {name} {reason}.")

    if word in ("a", "limit", "min"):
        return Size("c" if word == "min" else word)  # no chips are lifted to the least legal size
    # YAML and Hydra take 3e150 for a number, which then prints as 3e+150.
    if match := re.fullmatch(rf"([1-9]\d?)?e(?:\+?({NUMBER})(%?))?", word):
        size = Size("e", int(match[1] or 0), float(match[2] or math.inf) / 100)
        if match[2] and not match[3] and 0 < (cap := float(match[2])) < LEAST_BARE:
            steps = match[1] or ""
            raise bad(f"has an ambiguous cap. Write {steps}e{100 * cap:g}% or {steps}e{cap:g}%")
        if size.cap == 0:
            raise bad("must have a cap above 0")
        return size
    if match := re.fullmatch(r"(\d{1,15}(?:\.\d*)?|\.\d+)(c|bb)(?:([1-9]\d?)r)?", word):
        size = Size(match[2], float(match[1]), float(match[3] or math.inf))
    elif match := re.fullmatch(rf"({DECIMAL})(?::([1-9]|10))?p", word):
        size = Size("%", float(f"{100 * float(match[1]) / int(match[2] or 1):.15g}"))
    elif match := re.fullmatch(rf"({DECIMAL})([%x]?)", word):
        size = Size(match[2] or "%", float(match[1]))
        if not match[2] and 0 < size.number < LEAST_BARE:
            raise bad(
                f"is ambiguous. Write {100 * size.number:g}% for {word} times the pot, or give a "
                f"unit: {word}% of the pot, c for chips, x for a multiple of the last bet"
            )
        if not match[2] and size.number >= 1e10:
            raise bad("is what YAML and Hydra make of a size such as 2e10. Write that as 2e10%")
    elif match := re.fullmatch(rf"[br]({DECIMAL})", word):
        raise bad(f"is ambiguous. Write {match[1][:20]}% of the pot, or {match[1][:20]}c for chips")
    else:
        raise bad("is unknown. Write forms such as 50%, 2/3 pot, 20c, 2.5x, e, 2e or a")
    if size.number == 0:
        raise bad("must be above 0. For no sizes at all, give an empty list")
    if size.unit == "x" and (name != "raises" or size.number <= 1):
        raise bad(
            "multiplies the last bet, so it must be a raise and above 1x. For a multiple of the "
            f"pot, write {100 * size.number:g}%"
        )
    return size
