"""Everything about a spot but its ranges, as plain data."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from torchcfr._util.spreadsheets import read_number
from torchcfr.errors import InputError, check_amount
from torchcfr.games.holdem.cards import CARDS, PLAYERS, STREETS, card_names, parse_cards
from torchcfr.games.holdem.sizes import Size, sizes_for

CHIPS = ("pot", "stack", "min_bet")
SHARES = ("add_allin", "force_allin", "merge", "rake")
MOST_CHIPS = 10**12
SCALES = (1, 100, 1000, 10_000)


@dataclass(frozen=True)
class Spot:
    """The arguments of `holdem`, checked, and what makes a subgame of that spot."""

    board: str
    pot: float
    stack: float
    bets: Any = "50%,a"
    raises: Any = "100%,a"
    donks: Any = None
    min_bet: float = 1
    big_blind: float = 100
    add_allin: float = 0
    force_allin: float = 0
    merge: float = 0
    rake: float = 0
    rake_cap: float | None = None
    line: tuple[str, ...] = ()  # the actions and cards before the root, by their full names
    added: tuple[str, ...] = ()  # lines without their cards, each ending in a size that is added
    removed: tuple[str, ...] = ()  # likewise, each ending in an action that is taken away
    rules: dict[str, Any] | None = None  # the "tool" whose rule sizes the bets, and its settings

    def __post_init__(self) -> None:
        cards = parse_cards(self.board)
        if not 3 <= len(cards) <= 5:
            raise InputError(
                f"The board {self.board!r} has {len(cards)} cards. Give 3 for a flop, 4 for a "
                "turn or 5 for a river."
            )
        checked: dict[str, Any] = {"board": card_names(cards)}
        checked |= {key: chips(key, getattr(self, key)) for key in CHIPS}
        checked |= {key: amount(key, getattr(self, key)) for key in ("big_blind", *SHARES)}
        if checked["big_blind"] == 0:
            raise InputError("big_blind must be above 0. It is the unit of mbb, in chips.")
        checked["rake_cap"] = _rake_cap(checked["rake"], self.rake_cap)
        checked |= {key: _plain(getattr(self, key)) for key in ("bets", "raises", "donks")}
        checked |= {key: tuple(getattr(self, key)) for key in ("line", "added", "removed")}
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        for key in CHIPS:
            if checked[key] * self.scale > MOST_CHIPS:
                most = MOST_CHIPS // self.scale
                raise InputError(f"{key} is above {most:,} chips. Use larger chips.")

    def to_data(self) -> dict[str, Any]:
        """Its fields, without those that only a subgame or another tool's file uses."""
        unused = [key for key in ("line", "added", "removed", "rules") if not getattr(self, key)]
        return {key: value for key, value in asdict(self).items() if key not in unused}

    @cached_property
    def edits(self) -> dict[tuple[str, ...], tuple[list[str], list[str]]]:
        """The actions before a decision -> those that are added there, and those removed."""
        edits: dict[tuple[str, ...], tuple[list[str], list[str]]] = {}
        for kind, lines in enumerate((self.added, self.removed)):
            for *before, action in (line.split("/") for line in lines):
                edits.setdefault(tuple(before), ([], []))[kind].append(action)
        return edits

    @cached_property
    def scale(self) -> int:
        """The ticks in a chip. Every bet is a whole number of ticks."""
        amounts = {key: getattr(self, key) for key in CHIPS}
        for (name, *_), sizes in self.sizes.items():
            for size in (size for size in sizes if size.unit in ("c", "bb")):
                amounts[f"{size.number:g}{size.unit} in {name}"] = self._chips(size)
        return max(_scale(key, value) for key, value in amounts.items())

    def to_ticks(self, chips: float) -> int:
        return round(chips * self.scale)

    def to_chips(self, ticks: int) -> float:
        """An int if it is whole, so that it prints without a point."""
        return ticks / self.scale if ticks % self.scale else ticks // self.scale

    def exact(self, chips: float) -> float:
        """A sum of amounts, without the rounding error of adding decimals."""
        return self.to_chips(self.to_ticks(chips))

    def sizes_in_ticks(self, name: str, street: int, player: int) -> list[Size]:
        return [
            size._replace(unit="c", number=self.to_ticks(self._chips(size)))
            if size.unit in ("c", "bb")
            else size
            for size in self.sizes[name, street, player]
        ]

    def _chips(self, size: Size) -> float:
        return size.number * (self.big_blind if size.unit == "bb" else 1)

    @cached_property
    def cards(self) -> list[int]:
        """The board at the root."""
        return parse_cards([self.board, *(step for step in self.line if step in CARDS)])

    @cached_property
    def first_street(self) -> int:
        """That of `board`, on which `line` starts."""
        return len(parse_cards(self.board)) - 3

    @property
    def streets(self) -> range:
        """Those still to play: 0 is the flop."""
        return range(len(self.cards) - 3, len(STREETS))

    @cached_property
    def sizes(self) -> dict[tuple[str, int, int], list[Size]]:
        """("bets", "raises" or "donks", street, player) -> the sizes on offer."""
        table: dict[tuple[str, int, int], list[Size]] = {}
        for name in ("bets", "raises", "donks"):
            for street in range(self.first_street, len(STREETS)):
                for player, who in enumerate(PLAYERS):
                    sizes = sizes_for(getattr(self, name), name, street, player)
                    if sizes is None and name != "donks":
                        raise InputError(
                            f"{name} has no sizes for {who} on the {STREETS[street]}. Add them, "
                            "or a 'default' entry; '' means no sizes."
                        )
                    table[name, street, player] = (
                        table["bets", street, player] if sizes is None else sizes
                    )
        return table


def amount(name: str, value: Any) -> float:
    """A number that is not negative. Text will do, such as "15%"."""
    return check_amount(name, read_number(value, name) if isinstance(value, str) else value)


def chips(name: str, value: Any) -> float:
    """An amount above 0; an int if it is whole."""
    if isinstance(value, str) and "%" in value:
        raise InputError(f"{name} is {value[:40]!r}. Give it in chips.")
    number = amount(f"{name}, in chips,", value)
    if number == 0:
        raise InputError(f"{name} is 0. Give some chips.")
    scale = _scale(name, number)
    return round(number) if scale == 1 else round(number * scale) / scale


def _rake_cap(rake: float, cap: Any) -> float | None:
    if rake >= 1:
        raise InputError(
            f"rake is a share of the pot, so it must be below 1. For {rake:g}%, write "
            f"'{rake:g}%' or {rake / 100:g}."
        )
    if cap is None:
        return None
    if isinstance(cap, str) and "%" in cap:
        raise InputError(f"rake_cap is {cap[:40]!r}. Give it in chips.")
    chips = amount("rake_cap, in chips,", cap)
    if rake and not chips:
        raise InputError("rake_cap=0 may mean no cap or no rake. Leave it out, or give rake=0.")
    return chips if rake else None


def _scale(name: str, chips: float) -> int:
    for scale in SCALES:
        if math.isclose(chips * scale, round(chips * scale, 0), rel_tol=1e-14):
            return scale
    raise InputError(f"{name} is {chips!r} chips. Round it to at most 4 decimals.")


def _plain(setting: Any) -> Any:
    """Sizes as JSON holds them: text, or tables of it."""
    if isinstance(setting, Mapping):
        return {str(key).strip().lower(): _plain(value) for key, value in setting.items()}
    if isinstance(setting, list | tuple):
        return ", ".join(map(str, setting))
    return None if setting is None else str(setting)
