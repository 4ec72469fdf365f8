"""A spot from its arguments, or from a file of them."""

import inspect
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchcfr._util.inputs import common_device
from torchcfr._util.precision import plain_modes
from torchcfr._util.spreadsheets import read_number
from torchcfr._util.text import Text, read_text, read_yaml
from torchcfr._util.transforms import varies
from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.betting import check_edits, merging_ties
from torchcfr.games.holdem.cards import DECK, IDENTITY, unblocked
from torchcfr.games.holdem.configs import read_config
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.holdem.ranges import check_deal, numbers, read_range
from torchcfr.games.holdem.sizes import SCRIPT, from_script, is_script
from torchcfr.games.holdem.spot import CHIPS, SHARES, Spot

log = logging.getLogger("torchcfr")

MOST_CHARACTERS = 1_000_000
# Other solvers take these in per cent. From here on, a bare number may well be meant that way.
LIKELY_PERCENT = {"add_allin": 20, "force_allin": 2, "merge": 1, "rake": 0.5}
DEFAULTS = {key: getattr(Spot, key) for key in ("bets", "raises", "donks", "rake_cap", *SHARES)}
DEFAULTS |= {"min_bet": None, "big_blind": None}


@plain_modes
def holdem(
    board: Any,
    pot: float,
    stack: float,
    oop: Any,
    ip: Any,
    bets: Any = Spot.bets,
    raises: Any = Spot.raises,
    *,
    donks: Any = None,
    min_bet: float | None = None,
    big_blind: float | None = None,
    add_allin: float | str = 0,
    force_allin: float | str = 0,
    merge: float | str = 0,
    rake: float | str = 0,
    rake_cap: float | None = None,
    symmetry: bool = True,
    name: str = "holdem",
) -> Holdem:
    """A heads-up no-limit hold'em spot, from the start of a flop, a turn or a river.

    board: 3 to 5 cards, as "QsJh2h".
    pot, stack: the chips in the middle, and the effective stack behind. Bets are whole chips if
        all amounts are whole, and otherwise hundredths.
    oop, ip: the ranges of the players out of and in position, as "QQ+,A5s-A2s:0.5", a table
        {"QQ+": weight [...]} or weights [..., 1326]. Tensors may carry a batch and gradients.
    bets, raises: sizes such as "33%,20c,2.5x,e,a", or tables of them by street and player.
    donks: oop's bets after calling on the street before; by default, `bets`.
    min_bet: the least bet, and the least step of a raise; by default the least amount.
    big_blind: the unit of mbb and of sizes such as "3bb"; by default 100, for mbb alone.
    add_allin: also offer all-in where it is at most this many pots.
    force_allin: go all-in where a call would leave at most this many pots behind.
    merge: drop a size of y pots below one of x pots if (1 + x) / (1 + y) <= 1 + merge.
        These three also take text such as "15%", and refuse a number that may be a percentage.
    rake, rake_cap: the share of the matched pot that the house takes, also after a fold, as 0.05
        or "5%"; and the most chips that it takes. A raked spot is general-sum.
    symmetry: whether to solve only once what differs by an exchange of suits.

    >>> river = holdem("Qh7h4s9c2d", pot=200, stack=400, oop="QQ+,76s", ip="JJ-77", bets="50%")
    >>> river.state.children[1].line, river.state.children[1].pot
    ('bet 100', 300)
    """
    given = {"bets": bets, "raises": raises, "donks": donks, "min_bet": min_bet}
    given |= {"big_blind": big_blind, "add_allin": add_allin, "force_allin": force_allin}
    given |= {"merge": merge, "rake": rake, "rake_cap": rake_cap}
    return _build(board, pot, stack, oop, ip, name, symmetry, **given)


@plain_modes
def _build(
    board: Any,
    pot: float,
    stack: float,
    oop: Any,
    ip: Any,
    name: str,
    symmetry: bool = True,
    **betting: Any,
) -> Holdem:
    spot = read_spot(board, pot, stack, **betting)
    if not isinstance(symmetry, bool):
        raise InputError(f"symmetry must be true or false, not {symmetry!r}.")
    allowed = unblocked(spot.cards)
    first, first_hands = read_range(oop, "the range of oop")
    second, second_hands = read_range(ip, "the range of ip")
    device = common_device([first, second])
    ranges = first.to(device), second.to(device)
    hands = np.flatnonzero(first_hands & allowed), np.flatnonzero(second_hands & allowed)
    check_deal(spot.cards, [*map(numbers, ranges)])
    # A gradient tells apart the weights of hands that are alike but for their suits.
    symmetry = symmetry and not any(map(varies, ranges))
    symmetries = DECK.symmetries(spot.cards, ranges, hands) if symmetry else (IDENTITY,)
    return Holdem.build(str(name), spot, ranges, hands, symmetries)


def load_spot(
    path: str | os.PathLike[str], *, configuration: str | None = None, **changes: Any
) -> Holdem:
    """The spot in a file, apart from any `changes`, which are arguments of `holdem`.

    path: a YAML file of those arguments, a command file of TexasSolver, a tree configuration of
        PioSOLVER, or the configurations that wasm-postflop or desktop-postflop exports.
    configuration: which of several in such an export, as "group/name".
    """
    path = Path(path)
    if len(text := read_text(path)) > MOST_CHARACTERS:
        raise InputError(f"{path} has over {MOST_CHARACTERS:,} characters. Put one spot in a file.")
    imported = read_config(path, text, configuration)
    own = changes if imported else _read_spot(path) | changes
    arguments: dict[str, Any] = {"name": path.stem, **(imported or {}), **own}
    known = inspect.signature(holdem).parameters
    try:
        for key in own:
            if key not in known:
                raise unknown("key", key, known)
        for key, parameter in known.items():
            if parameter.default is parameter.empty and key not in arguments:
                raise InputError(f"{key} is missing. A spot needs board, pot, stack, oop and ip.")
        return _build(**arguments)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_spot(board: Any, pot: float, stack: float, **options: Any) -> Spot:
    """The `Spot` of those arguments of `holdem` that shape the tree."""
    given: dict[str, Any] = DEFAULTS | options
    if is_script(script := given["bets"]):
        if given["raises"] not in (Spot.raises, script) or given["donks"] not in (None, script):
            raise InputError(f"The {SCRIPT} lines in bets also set raises and donks. Drop those.")
        given = given | from_script(script)
    silent = {key for key in ("min_bet", "big_blind") if given[key] is None}
    spot = Spot(board, pot, stack, **{key: given[key] for key in given.keys() - silent})
    if "big_blind" in silent and any(s.unit == "bb" for row in spot.sizes.values() for s in row):
        raise InputError("A size is in bb. Give big_blind too: 1, if the pot is in big blinds.")
    if given["rake_cap"] and not spot.rake:
        log.warning("rake_cap has no effect without a rake. Give one, as in rake='5%'.")
    if "min_bet" in silent and spot.scale > 1:
        spot = replace(spot, min_bet=spot.to_chips(1))
    for key, least in LIKELY_PERCENT.items():
        if (value := getattr(spot, key)) >= least and "%" not in str(given[key]):
            raise InputError(
                f"{key}={value:g} may mean {value:g}% or {100 * value:g}%. Write "
                f"{key}='{value:g}%' or {key}='{100 * value:g}%'."
            )
    # Of the tools, only PioSOLVER keeps a size that lies exactly at the threshold of `merge`.
    spot = spot if spot.rules and spot.rules["tool"] == "piosolver" else merging_ties(spot)
    check_edits(spot)
    return spot


def _read_spot(path: Path) -> dict[str, Any]:
    table = read_yaml(path, 'A spot file has lines such as oop: "QQ+,AKs".')
    for key in table.keys() & set(CHIPS):
        if isinstance(text := table[key], Text):
            read_number(text, f"{path}, line {text.line}: {key}")  # 1.500 may be 1500
    return _typed(table)


def _typed(text: Any) -> Any:
    """Text stays text unless it is plainly a number, a truth value or null. 3e150 is a bet size."""
    if isinstance(text, dict):
        return {key: _typed(value) for key, value in text.items()}
    if isinstance(text, list):
        return list(map(_typed, text))
    for kind in (int, float) if len(text) < 100 and "e" not in text.lower() else ():
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "null": None, "~": None}.get(text.lower(), str(text))
