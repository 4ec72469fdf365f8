"""A spot from its arguments, or from a YAML file of them."""

import inspect
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchcfr._util.text import at_line
from torchcfr._util.yaml import read_yaml
from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.cards import HANDS, live
from torchcfr.games.holdem.deals import IDENTITY, check_deal, find_symmetries
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.holdem.ranges import read_range
from torchcfr.games.holdem.spot import CHIPS, Spot

MOST_CHARACTERS = 1_000_000


def holdem(
    board: Any,
    pot: int,
    stack: int,
    oop: Any,
    ip: Any,
    bets: Any = Spot.bets,
    raises: Any = Spot.raises,
    *,
    donks: Any = None,
    min_bet: int = Spot.min_bet,
    big_blind: float = Spot.big_blind,
    add_allin: float = 0,
    force_allin: float = 0,
    merge: float = 0,
    symmetry: bool = True,
    name: str = "holdem",
) -> Holdem:
    """A heads-up no-limit hold'em spot, from the start of a flop, a turn or a river.

    board: 3 to 5 cards, as "QsJh2h".
    pot, stack: the chips in the middle, and the effective stack behind.
    oop, ip: the ranges of the players out of and in position, as "QQ+,A5s-A2s:0.5", a table
        {"QQ+": weight [...]} or weights [..., 1326]. Tensors may carry a batch and gradients.
    bets, raises: sizes such as "33%,20c,2.5x,e,a", or tables of them by street and player.
    donks: oop's bets after calling on the street before; by default, `bets`.
    min_bet: the least bet, and the least step of a raise. big_blind: the unit of mbb.
    add_allin: also offer all-in where it is at most this many pots.
    force_allin: go all-in where a call would leave at most this many pots behind.
    merge: drop a size of y pots below one of x pots if (1 + x) / (1 + y) < 1 + merge.
    symmetry: whether to solve only once what differs by an exchange of suits.
    """
    spot = Spot(
        board, pot, stack, bets, raises, donks, min_bet, big_blind, add_allin, force_allin, merge
    )
    if not isinstance(symmetry, bool):
        raise InputError(f"symmetry must be true or false, not {symmetry!r}.")
    allowed = live(np.arange(len(HANDS)), np.array([spot.cards]))[0]
    first, first_hands = read_range(oop, "the range of oop")
    second, second_hands = read_range(ip, "the range of ip")
    device = second.device if first.device.type == "cpu" else first.device
    ranges = first.to(device), second.to(device)
    hands = np.flatnonzero(first_hands & allowed), np.flatnonzero(second_hands & allowed)
    check_deal(spot.cards, ranges, hands)
    # A gradient tells apart the weights of hands that are alike but for their suits.
    symmetry = symmetry and not (first.requires_grad or second.requires_grad)
    symmetries = find_symmetries(spot.cards, ranges, hands) if symmetry else (IDENTITY,)
    return Holdem.build(str(name), spot, ranges, hands, symmetries)


def load_spot(path: str | os.PathLike[str], **changes: Any) -> Holdem:
    """`holdem` with the arguments in a YAML file, apart from any `changes`."""
    path = Path(path)
    arguments: dict[str, Any] = {"name": path.stem} | _read_spot(path) | changes
    known = inspect.signature(holdem).parameters
    try:
        for key in arguments:
            if key not in known:
                raise unknown("key", key, known)
        for key, parameter in known.items():
            if parameter.default is parameter.empty and key not in arguments:
                raise InputError(f"{key} is missing. A spot needs board, pot, stack, oop and ip.")
        return holdem(**arguments)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_spot(path: Path) -> dict[str, Any]:
    table = read_yaml(path, 'A spot file has lines such as oop: "QQ+,AKs".', MOST_CHARACTERS)
    for key in table.keys() & set(CHIPS):
        if re.fullmatch(r"\d+\.000", str(text := table[key])):
            message = f"{key}: {text} is ambiguous. Write whole chips, without a point."
            raise at_line(path, text.line, message)
    return _typed(table)


def _typed(text: Any) -> Any:
    """Text stays text unless it is plainly a number, a truth value or null."""
    if isinstance(text, dict):
        return {key: _typed(value) for key, value in text.items()}
    if isinstance(text, list):
        return list(map(_typed, text))
    for kind in (int, float) if len(text) < 100 else ():
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "null": None, "~": None}.get(text.lower(), str(text))
