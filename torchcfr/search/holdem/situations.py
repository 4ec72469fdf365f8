"""What a value network is asked about: given by the user, read from a file, or drawn at random."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.inputs import show
from torchcfr._util.spreadsheets import read_columns, read_number
from torchcfr._util.text import errors_in, read_text
from torchcfr.errors import InputError, check_count, unknown
from torchcfr.games.holdem.cards import (
    HANDS,
    PLAYERS,
    card_names,
    parse_cards,
    strengths,
    unblocked,
)
from torchcfr.games.holdem.ranges import check_deal, numbers, read_range
from torchcfr.games.holdem.spot import MOST_CHIPS, chips

BOARD_CARDS = {"turn": 4, "river": 5}
MOST_SITUATIONS = 10**12  # far beyond any disk


class Situation(NamedTuple):
    """The start of a turn or a river. Each field is as `torchcfr.holdem` takes it."""

    board: Any
    pot: float
    stack: float
    oop: Any
    ip: Any


@dataclass(frozen=True)
class RandomSituations:
    """A sequence of `count` situations, of which each depends only on the seed and its index.

    street: "turn" or "river".
    pot, stack: whole chips, uniform in their logarithm between two bounds; or one number.
    board: cards with which every board begins. The others are uniform.
    oop, ip: ranges, by which the random weights are multiplied.

    The weights are drawn as in DeepStack: the hands are sorted by strength, and each half gets a
    uniformly random share of the weight, again and again.
    """

    count: int
    street: str = "river"
    seed: int = 0
    pot: float | tuple[float, float] = (100, 2000)
    stack: float | tuple[float, float] = (100, 4000)
    board: str = ""
    oop: Any = "random"
    ip: Any = "random"

    def __post_init__(self) -> None:
        if self.street not in BOARD_CARDS:
            raise unknown("street", self.street, BOARD_CARDS)
        if len(cards := parse_cards(self.board)) > BOARD_CARDS[self.street]:
            raise InputError(
                f"The board {self.board!r} is too long for a {self.street}. Give at most "
                f"{BOARD_CARDS[self.street]} cards."
            )
        checked: dict[str, Any] = {"count": check_count("count", self.count, 1)}
        if checked["count"] > MOST_SITUATIONS:
            raise InputError(f"count must be at most {MOST_SITUATIONS:.0e}. Lower it.")
        checked |= {"seed": check_count("seed", self.seed), "board": card_names(cards)}
        checked |= {key: _bounds(key, getattr(self, key)) for key in ("pot", "stack")}
        checked |= dict(zip(PLAYERS, _ranges(cards, self.oop, self.ip), strict=True))
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Situation:
        random = np.random.default_rng([self.seed, range(self.count)[index]])
        pot, stack = (_log_uniform(random, bounds) for bounds in (self.pot, self.stack))
        given = parse_cards(self.board)
        while True:  # narrow ranges rule out some boards, but never all
            board = [*given, *random.permutation(_deck(given)).tolist()][: BOARD_CARDS[self.street]]
            order = _by_strength(board)
            ranges = [own * _random_weights(random, order) for own in (self.oop, self.ip)]
            try:
                return Situation(card_names(board), pot, stack, *_ranges(board, *ranges))
            except InputError:
                continue


def read_situations(path: str | os.PathLike[str]) -> list[Situation]:
    """The checked rows of a CSV file with the columns board, pot, stack, oop and ip."""
    path, found = Path(path), []
    pieces = read_columns(
        path, read_text(path), Situation._fields, (), "Add one as its first line."
    )
    for line, *cells in (row for lines, own in pieces for row in zip(lines, *own, strict=True)):
        board, pot, stack, oop, ip = cells = [cell.strip() for cell in cells]
        if not any(cells[1:]) and not _is_board(board):  # a blank row, or a note
            continue
        with errors_in(f"{path}, line {line}"):
            if "" in cells:
                raise InputError(f"{Situation._fields[cells.index('')]} is empty. Fill it in.")
            amounts = read_number(pot, "pot"), read_number(stack, "stack")
            found.append(checked((board, *amounts, oop, ip)))
    return found


def checked(given: Any) -> Situation:
    """A sequence or a table of the five fields, with ranges [1326] that each sum to 1."""
    try:
        board, pot, stack, *ranges = (
            Situation(**given) if isinstance(given, Mapping) else Situation(*given)
        )
    except TypeError:
        raise InputError(
            f"{show(given)} is no situation. Give its board, pot, stack, oop and ip, in that order "
            "or as a table, and nothing else."
        ) from None
    if len(cards := parse_cards(board)) not in BOARD_CARDS.values():
        raise InputError(
            f"The board {board!r} has {len(cards)} cards. Give 4 for a turn or 5 for a river."
        )
    amounts = _chips("pot", pot), _chips("stack", stack)
    return Situation(card_names(cards), *amounts, *_ranges(cards, *ranges))


def _ranges(board: Sequence[int], *sources: Any) -> list[np.ndarray]:
    """[1326] in float64, 0 where the board blocks a hand, and summing to 1."""
    pairs = zip(sources, PLAYERS, strict=True)
    ranges = [numbers(read_range(source, f"the range of {who}")[0]) for source, who in pairs]
    if ranges[0].ndim > 1 or ranges[1].ndim > 1:
        raise InputError("A range is a batch. Give each of its members as a situation.")
    held = check_deal(board, ranges)
    weights = [own * mask for own, mask in zip(ranges, held, strict=True)]
    return [own / own.sum() for own in weights]


def _chips(name: str, value: Any) -> float:
    amount = chips(name, value.item() if getattr(value, "shape", None) == () else value)
    if amount > MOST_CHIPS // 10_000:
        raise InputError(f"{name} is above {MOST_CHIPS // 10_000:,} chips. Use larger chips.")
    return amount


def _is_board(text: str) -> bool:
    try:
        return len(parse_cards(text)) >= 3
    except InputError:
        return False


def _bounds(name: str, given: Any) -> tuple[float, float]:
    bounds = [_chips(name, x) for x in (given if isinstance(given, tuple | list) else [given])]
    whole = len(set(bounds)) == 1 or all(isinstance(bound, int) for bound in bounds)
    if len(bounds) not in (1, 2) or bounds[0] > bounds[-1] or not whole:
        raise InputError(
            f"{name} is {show(given)}. Give one amount, or the least and the most in whole chips."
        )
    return bounds[0], bounds[-1]


def _log_uniform(random: np.random.Generator, bounds: Any) -> float:
    least, most = bounds
    drawn = round(math.exp(random.uniform(math.log(least), math.log(most))))
    return least if least == most else drawn


def _by_strength(board: list[int]) -> np.ndarray:
    """The hands that the board allows, weakest first; on a turn, by their mean over the rivers."""
    hands = np.flatnonzero(unblocked(board))
    boards = [board] if len(board) == 5 else [[*board, card] for card in _deck(board)]
    return hands[strengths(hands, np.array(boards)).sum(0).argsort(kind="stable")]


def _deck(board: list[int]) -> list[int]:
    return [card for card in range(52) if card not in board]


def _random_weights(random: np.random.Generator, order: np.ndarray) -> np.ndarray:
    """[1326] for the hands in `order`."""
    shares = np.ones(1)
    while len(shares) < len(order):
        lower, shares = shares * random.random(len(shares)), shares.repeat(2)
        shares[::2] = lower
        shares[1::2] -= lower
    weights, starts = np.zeros(len(HANDS)), np.arange(len(order)) * len(shares) // len(order)
    weights[order] = np.add.reduceat(shares, starts)
    return weights
