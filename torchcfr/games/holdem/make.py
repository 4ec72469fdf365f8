"""A spot from its arguments, or from a file of them."""

import inspect
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from torchcfr._util.inputs import common_device, show
from torchcfr._util.precision import plain_modes
from torchcfr._util.spreadsheets import read_number
from torchcfr._util.text import Text, errors_in, read_text, read_yaml
from torchcfr._util.transforms import varies
from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.betting import check_edits, grow, merging_ties, sees_flop
from torchcfr.games.holdem.cards import DECK, IDENTITY, PLAYERS, unblocked
from torchcfr.games.holdem.configs import read_config
from torchcfr.games.holdem.flops import flop_subset, matching_subset, read_flops
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.holdem.ranges import check_deal, numbers, read_range
from torchcfr.games.holdem.sizes import SCRIPT, from_script, is_script
from torchcfr.games.holdem.spot import BEFORE_FLOP, CHIPS, SHARES, Spot, chips
from torchcfr.games.holdem.tree import check_flops

log = logging.getLogger("torchcfr")

MOST_CHARACTERS = 1_000_000
# Other solvers take these in per cent. From here on, a bare number may well be meant that way.
LIKELY_PERCENT = {"add_allin": 20, "force_allin": 2, "merge": 1, "rake": 0.5}
DEFAULTS = {key: getattr(Spot, key) for key in ("bets", "raises", "donks", "rake_cap", *SHARES)}
DEFAULTS |= {"min_bet": None, "big_blind": None}


@plain_modes
def holdem(
    board: Any = None,
    pot: float | None = None,
    stack: Any = None,
    oop: Any = None,
    ip: Any = None,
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
    flops: Any = None,
    blinds: Any = None,
    ante: float | None = None,
    dead: float | None = None,
    small_blind: str | None = None,
    limp: bool | None = None,
    payouts: Any = None,
    others: Any = None,
    symmetry: bool = True,
    name: str = "holdem",
) -> Holdem:
    """Heads-up hold'em, from before the flop or from the start of a flop, a turn or a river.

    board: 3 to 5 cards, as "QsJh2h". Without one, give `flops` and no `pot`.
    pot, stack: the chips in the middle, and the effective stack behind. Bets are whole chips if
        all amounts are whole, and otherwise hundredths. `stack` may be a table for "oop" and "ip".
    oop, ip: the ranges of the players out of and in position, as "QQ+,A5s-A2s:0.5", a table
        {"QQ+": weight [...]} or weights [..., 1326]. Tensors may carry a batch and gradients.
        Before the flop, each is by default every hand.
    bets, raises: sizes such as "33%,20c,2.5x,e,a", or tables of them by street and player.
        "limit" for both is limit betting.
    donks: oop's bets after calling on the street before; by default, `bets`.
    min_bet: the least bet, and the least step of a raise; by default the least amount.
    big_blind: the unit of mbb and of sizes such as "3bb"; by default 100, for mbb alone.
    add_allin: also offer all-in where it is at most this many pots.
    force_allin: go all-in where a call would leave at most this many pots behind.
    merge: drop a size of y pots below one of x pots if (1 + x) / (1 + y) <= 1 + merge.
        These three also take text such as "15%", and refuse a number that may be a percentage.
    rake, rake_cap: the share of the matched pot that the house takes, also after a fold, as 0.05
        or "5%"; and the most chips that it takes. A raked spot is general-sum.
    flops: "none" to check down every call before the flop; or how many flops to play on to the
        river; or those flops, as "Qs7h2d:2, AhKh3c" or a table of weights.
    blinds, ante, dead: the small and the big blind, by default (0.5, 1); each player's ante; and
        the chips that others have left in the pot. `stack` is as before any were posted.
    small_blind, limp: who posts it and acts first, by default "ip"; and whether it may call.
    payouts, others: a tournament's prizes from the first on, and the stacks of the players who
        are not in the hand. Payoffs are then changes in equity by ICM, and general-sum.
    symmetry: whether to solve only once what differs by an exchange of suits.
    name: for titles and messages.

    >>> river = holdem("Qh7h4s9c2d", pot=200, stack=400, oop="QQ+,76s", ip="JJ-77", bets="50%")
    >>> river.state.children[1].line, river.state.children[1].pot
    ('bet 100', 300)
    """
    return _build(**locals())


@plain_modes
def _build(
    board: Any = None,
    pot: float | None = None,
    stack: Any = None,
    oop: Any = None,
    ip: Any = None,
    name: str = "holdem",
    symmetry: bool = True,
    **betting: Any,
) -> Holdem:
    if board is None and pot is None:
        needed = {"flops": betting.get("flops"), "stack": stack}
        oop, ip = ("random" if own is None else own for own in (oop, ip))
    else:
        needed = {"board": board, "pot": pot, "stack": stack, "oop": oop, "ip": ip}
    for key in (key for key, value in needed.items() if value is None):
        raise InputError(
            f"{key} is missing. A spot needs board, pot, stack, oop and ip. Before the flop, give "
            "no board or pot, but a stack and flops: 'none' to check calls down, or a number."
        )
    count = betting.get("flops")
    if counted := board is None and isinstance(count, Integral | str) and str(count).isdecimal():
        betting["flops"] = flop_subset(int(count))  # of about the size of the one that is chosen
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
    if counted and spot.flops:
        check_flops(spot, grow(spot), hands, len(symmetries))
        spot = replace(spot, flops=matching_subset(len(spot.flops)))
    game = Holdem.build(str(name), spot, ranges, hands, symmetries)
    shortcut = game.arrangement.shortcut
    return replace(game, name=f"{name} {shortcut}") if shortcut else game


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
    with errors_in(path):
        for key in own:
            if key not in known:
                raise unknown("key", key, known)
        return _build(**arguments)


def read_spot(board: Any, pot: Any, stack: Any, **options: Any) -> Spot:
    """The `Spot` of those arguments of `holdem` that shape the tree."""
    given: dict[str, Any] = DEFAULTS | {
        key: value for key, value in options.items() if value is not None or key in DEFAULTS
    }
    if isinstance(stack, Mapping | list | tuple):
        if not isinstance(stack, Mapping) or stack.keys() != {*PLAYERS}:
            raise InputError(
                f"stack is {show(stack)}. Give the effective stack, or each player's by name: "
                "{'oop': 25, 'ip': 40}."
            )
        given["stacks"] = [chips("stack", stack[who]) for who in PLAYERS]
        stack = min(given["stacks"])
    if board is None:
        board, pot, given = "", given.pop("dead", 0), _before_flop(given)
    elif stray := [key for key in (*BEFORE_FLOP, "dead") if key in given]:
        raise InputError(f"{stray[0]} is for play before the flop. Drop it, or the board and pot.")
    if is_script(script := given["bets"]):
        if given["raises"] not in (Spot.raises, script) or given["donks"] not in (None, script):
            raise InputError(f"The {SCRIPT} lines in bets also set raises and donks. Drop those.")
        given = given | from_script(script)
    silent = {key for key in ("min_bet", "big_blind") if given[key] is None}
    spot = Spot(board, pot, stack, **{key: given[key] for key in given.keys() - silent})
    if not board:
        spot = replace(spot, min_bet=spot.big_blind) if "min_bet" in silent else spot
        spot, silent = spot if sees_flop(spot) else replace(spot, flops={}), set()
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


def _before_flop(given: dict[str, Any]) -> dict[str, Any]:
    """The same options, with the blinds and the flops as a `Spot` has them."""
    if given["big_blind"] is not None and "blinds" in given:
        raise InputError("blinds and big_blind both set the big blind. Give only blinds.")
    big = chips("big_blind", 1 if given["big_blind"] is None else given["big_blind"])
    none = isinstance(flops := given["flops"], str) and flops.strip().lower() == "none"
    if none and (given["bets"] not in (Spot.bets, given["raises"]) or given["donks"] is not None):
        raise InputError(
            "With flops='none' there are no bets or donks: the big blind is the first bet. Give "
            "the sizes as raises."
        )
    return {"blinds": (big / 2, big)} | given | {"flops": {} if none else read_flops(flops)}


def _read_spot(path: Path) -> dict[str, Any]:
    table = read_yaml(path, 'A spot file has lines such as oop: "QQ+,AKs".')
    for key in table.keys() & {*CHIPS, "ante", "dead"}:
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
