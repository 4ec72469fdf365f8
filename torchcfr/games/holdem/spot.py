"""Everything about a spot but its ranges, as plain data."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

from torchcfr._util.inputs import show
from torchcfr._util.spreadsheets import read_number
from torchcfr.errors import InputError, check_amount, unknown
from torchcfr.games.holdem.cards import (
    PLAYERS,
    PREFLOP,
    STREET_NAMES,
    STREETS,
    card_names,
    is_deal,
    parse_cards,
)
from torchcfr.games.holdem.flops import read_flops
from torchcfr.games.holdem.icm import MOST_PLAYERS, Tournament
from torchcfr.games.holdem.sizes import LEVELS, Size, sizes_for

CHIPS = ("pot", "stack", "min_bet")
SHARES = ("add_allin", "force_allin", "merge", "rake")
BEFORE_FLOP = ("blinds", "ante", "small_blind", "limp", "flops")
TOURNAMENT = ("payouts", "others", "stacks")
MOST_CHIPS = 10**12
SCALES = (1, 100, 1000, 10_000)


@dataclass(frozen=True)
class Spot:
    """The arguments of `holdem`, checked, and what makes a subgame of that spot."""

    board: str  # "" before the flop
    pot: float  # before the flop, only what other players have left in it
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
    blinds: tuple[float, ...] = ()  # the small and the big one
    ante: float = 0
    small_blind: str = "ip"
    limp: bool = True
    flops: dict[str, float] = field(default_factory=dict)  # without any, calls are checked down
    payouts: tuple[float, ...] = ()
    others: tuple[float, ...] = ()
    stacks: tuple[float, ...] = ()  # with payouts, each player's own. `stack` is the lesser

    def __post_init__(self) -> None:
        cards = parse_cards(self.board)
        if not 3 <= len(cards) <= 5 and (cards or not self.blinds):
            raise InputError(
                f"The board {self.board!r} has {len(cards)} cards. Give 3 for a flop, 4 for a "
                "turn or 5 for a river."
            )
        checked: dict[str, Any] = {"board": card_names(cards)}
        checked |= {key: chips(key, getattr(self, key)) for key in CHIPS[not cards :]}
        checked |= {key: amount(key, getattr(self, key)) for key in ("big_blind", *SHARES)}
        checked |= _tournament(self) | ({} if cards else _before_flop(self, checked["stack"]))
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
        if self.payouts and self.rake:
            raise InputError("A tournament takes no rake from its pots. Drop rake or payouts.")

    def to_data(self) -> dict[str, Any]:
        """The fields, without those of the features that this spot does not use."""
        unused = [key for key in ("line", "added", "removed", "rules") if not getattr(self, key)]
        unused += BEFORE_FLOP * bool(self.board) + TOURNAMENT * (not self.payouts)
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
        amounts = {key: getattr(self, key) for key in (*CHIPS, "ante")}
        amounts |= {f"{own:g} in the blinds or stacks": own for own in (*self.blinds, *self.stacks)}
        for (name, *_), sizes in self.sizes.items():
            for size in (size for size in sizes if size.unit in ("c", "bb", "to")):
                amounts[f"{size.number:g}{size.unit} in {name}"] = self._chips(size)
        return max(_scale(key, value) for key, value in amounts.items())

    def to_ticks(self, chips: float) -> int:
        return round(chips * self.scale)

    def to_chips(self, ticks: int) -> float:
        """`ticks` in chips: an int if it is whole, so that it prints without a point."""
        return ticks / self.scale if ticks % self.scale else ticks // self.scale

    def exact(self, chips: float) -> float:
        """A sum of amounts, without the rounding error of adding decimals."""
        return self.to_chips(self.to_ticks(chips))

    @property
    def first_pot(self) -> float:
        """The pot before any action, with the blinds and antes."""
        return self.exact(self.pot + 2 * self.ante + sum(self.blinds))

    @cached_property
    def worth(self) -> Callable[[int, float], float]:
        """(player, chips) -> the payoff of ending so many chips above a split pot."""
        if not self.payouts:
            return lambda _, won: won
        total = sum(self.stacks) + self.pot
        if not self.others:  # the model is then linear, and the game zero-sum
            first, second = (*self.payouts, 0)[:2]
            return lambda _, won: (first - second) / total * won
        equity = cache(Tournament(self.payouts, self.others, total).equity)

        def held(player: int, won: float) -> float:
            halves = 2 * self.scale * (self.stacks[player] + self.pot / 2 + won)  # of a tick
            return round(halves) / 2 / self.scale

        return lambda player, won: equity(held(player, won)) - equity(held(player, 0))

    @property
    def unit(self) -> str:
        """The unit of the payoffs."""
        return "ICM equity" if self.payouts else "chips"

    @property
    def pot_worth(self) -> float:
        """The first pot as a payoff: winning it less losing it, averaged over the players."""
        half = self.first_pot / 2
        swings = (self.worth(player, half) - self.worth(player, -half) for player in (0, 1))
        return sum(swings) / 2 or 1e-15 * self.payouts[0]

    def staked(self, player: int, spent: float) -> float:
        """What a player who has put in so much loses by a fold, against a split pot."""
        return -self.worth(player, -(self.pot / 2 + spent))

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self)

    def sizes_in_ticks(self, name: str, street: int, player: int) -> list[Size]:
        return [
            size._replace(
                unit=size.unit.replace("bb", "c"), number=self.to_ticks(self._chips(size))
            )
            if size.unit in ("c", "bb", "to")
            else size
            for size in self.sizes[name, street, player]
        ]

    def _chips(self, size: Size) -> float:
        return size.number * (1 if size.unit == "c" else self.big_blind)

    @cached_property
    def cards(self) -> list[int]:
        """The board at the root."""
        return parse_cards([self.board, *(step for step in self.line if is_deal(step))])

    @cached_property
    def first_street(self) -> int:
        """The street of `board`, on which `line` starts."""
        return max(len(parse_cards(self.board)) - 3, PREFLOP)

    @property
    def streets(self) -> range:
        """The streets that are still to be played. 0 is the flop."""
        end = len(STREETS) if self.board or self.flops else 0
        return range(max(len(self.cards) - 3, PREFLOP), end)

    @cached_property
    def sizes(self) -> dict[tuple[str, int, int], list[Size]]:
        """("bets", "raises" or "donks", street, player) -> the sizes on offer.

        Before the flop there are only raises, each under the name of its level.
        """
        table: dict[tuple[str, int, int], list[Size]] = {}
        streets = range(max(self.first_street, 0), self.streets.stop)
        wanted = [("raises", PREFLOP, level) for level in LEVELS if not self.board]
        wanted += [(name, one, "") for name in ("bets", "raises", "donks") for one in streets]
        for name, street, level in wanted:
            for player, who in enumerate(PLAYERS):
                sizes = sizes_for(getattr(self, name), name, street, player, level)
                if sizes is None and name != "donks":
                    where = f"'s {level}" if level else f" on the {STREET_NAMES[street]}"
                    raise InputError(
                        f"{name} has no sizes for {who}{where}. Add them, or a 'default' entry; "
                        "'' means no sizes."
                    )
                table[level or name, street, player] = (
                    table["bets", street, player] if sizes is None else sizes
                )
        return table


def amount(name: str, value: Any) -> float:
    """A number that is not negative. Text will do, such as "15%"."""
    return check_amount(name, read_number(value, name) if isinstance(value, str) else value)


def chips(name: str, value: Any, zero: bool = False) -> float:
    """`value` as chips: above 0, unless `zero` allows that, and an int if it is whole."""
    if isinstance(value, str) and "%" in value:
        raise InputError(f"{name} is {value[:40]!r}. Give it in chips.")
    number = amount(f"{name}, in chips,", value)
    if number == 0 and not zero:
        raise InputError(f"{name} is 0. Give some chips.")
    scale = _scale(name, number)
    return round(number) if scale == 1 else round(number * scale) / scale


def listed(name: str, value: Any) -> list[Any]:
    """The items of a list, or of text such as "0.5/1" or "50, 30, 20"."""
    if isinstance(value, str):
        if re.search(r"\d,\d{3}(?!\d)", value) and re.search(r"[\s;/]", value.strip()):
            value = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", value)  # as in "1,000, 600"
        elif re.search(r"\d,\d{3}(?!\d)", value):
            raise InputError(f"{name} is {show(value)}. Put a space after a comma between amounts.")
        return re.findall(r"[^\s,;/]+", value)
    items = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(items, Mapping):
        raise InputError(f"{name} is {show(value)}. Give a list of amounts.")
    return [*items] if isinstance(items, list | tuple) else [items]


def _before_flop(spot: Spot, stack: float) -> dict[str, Any]:
    blinds = tuple(chips("A blind", own, zero=True) for own in listed("blinds", spot.blinds))
    if len(blinds) != 2 or blinds[0] > blinds[1] or not blinds[1]:
        raise InputError(
            f"blinds is {show(spot.blinds)}. Give the small and the big one: (0.5, 1)."
        )
    ante, dead = chips("ante", spot.ante, zero=True), chips("dead", spot.pot, zero=True)
    if stack <= round(ante + blinds[1], 4):
        raise InputError(
            f"The big blind and ante take all of a stack of {stack:g}. Give the stack in the same "
            "chips as the blinds, and as it was before they were posted."
        )
    if spot.small_blind not in PLAYERS:
        raise unknown("small_blind", spot.small_blind, PLAYERS)
    if not isinstance(spot.limp, bool):
        raise InputError(f"limp must be true or false, not {show(spot.limp)}.")
    flops = read_flops(spot.flops) if spot.flops else {}
    return {"blinds": blinds, "big_blind": blinds[1], "ante": ante, "pot": dead, "flops": flops}


def _tournament(spot: Spot) -> dict[str, Any]:
    prizes = (
        str(own).rstrip("%") if isinstance(own, str) else own
        for own in listed("payouts", spot.payouts)
    )
    payouts = tuple(amount("A payout", own) for own in prizes)
    others = tuple(chips("A stack in others", own) for own in listed("others", spot.others))
    stacks = tuple(chips("stack", own) for own in spot.stacks or [spot.stack] * 2)
    if not payouts:
        if others:
            raise InputError("others has no effect without payouts. Give those: [50, 30, 20].")
        return {"payouts": (), "others": (), "stacks": ()}
    if (players := 2 + len(others)) > MOST_PLAYERS:
        raise InputError(f"There are {players:,} players. Give at most {MOST_PLAYERS}.")
    if max(*others, *stacks) > MOST_CHIPS:
        raise InputError(f"A stack is above {MOST_CHIPS:,} chips. Use larger chips.")
    if len(payouts) > players:
        raise InputError(
            f"There are {len(payouts)} payouts for {players} players. Give the stacks of all the "
            "rest as others, and only the prizes that are still to be won."
        )
    last = payouts[-1] if len(payouts) == players else 0
    if any(a < b for a, b in pairwise(payouts)) or payouts[0] == last:
        raise InputError(
            f"payouts is {show(spot.payouts)}. Give the first prize first. None may be above the "
            "one before it, and the last place must get less than the first."
        )
    return {"payouts": payouts, "others": others, "stacks": stacks}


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
