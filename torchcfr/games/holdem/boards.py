"""Sets of weighted boards, their textures, and averages over them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchcfr._util.spreadsheets import read_number
from torchcfr.errors import InputError, check_amount
from torchcfr.games.holdem.cards import (
    HOLDS,
    PLAYERS,
    RANKS,
    card_names,
    parse_cards,
    unblocked,
)
from torchcfr.games.holdem.ranges import numbers
from torchcfr.games.public.places import Line

TEXTURES = (
    *("unpaired", "paired", "rainbow", "two-tone", "monotone", "disconnected", "connected"),
    *(f"{rank} high" for rank in reversed(RANKS)),
)

Boards = dict[str, float]  # board -> weight
BoardReport = dict[str, Any]  # the figures of a line on one board, or their mean over several

_STRAIGHTS = [{rank % 13 for rank in range(low, low + 5)} for low in range(-1, 9)]


def textures(cards: Sequence[int]) -> tuple[str, ...]:
    """A board is monotone if a hand can have a flush, and connected if one can have a straight."""
    ranks, suited = {card // 4 for card in cards}, max(Counter(c % 4 for c in cards).values())
    return (
        "paired" if len(ranks) < len(cards) else "unpaired",
        ("rainbow", "two-tone", "monotone")[min(suited, 3) - 1],
        "connected" if any(len(ranks & five) >= 3 for five in _STRAIGHTS) else "disconnected",
        f"{RANKS[max(ranks)]} high",
    )


def read_boards(entries: Iterable[str]) -> Boards:
    """Entries such as "Qs7h2d", or "Qs7h2d:1.5" with a weight. A flop's cards get a fixed order."""
    boards: Boards = {}
    for entry in filter(None, (entry.strip(" \t,;") for entry in entries)):
        found = re.fullmatch(r"(?i)((?:[\s,]*(?:10|\w)[cdhs♣♦♥♠]\ufe0f?){3,5})[\s:,;]*(.*)", entry)
        if not found:
            raise InputError(
                f"{entry[:40]!r} is no board. Write Qs7h2d, or with a weight Qs7h2d:2."
            )
        cards = parse_cards(found[1])
        board = card_names([*sorted(cards[:3], reverse=True), *cards[3:]])
        name = f"The weight of {board}"
        if board in boards:
            raise InputError(f"{board} is given twice. Give it once, with a weight.")
        if len(board) != len(first := next(iter(boards), board)):
            raise InputError(f"{first} and {board} are of different streets. Give one street.")
        boards[board] = check_amount(name, read_number(found[2] or "1", name))
    if not any(boards.values()):
        raise InputError("There is no board with a weight above 0. Give one, such as Qs7h2d.")
    return boards


def figures_at(policy: Any, line: Line) -> BoardReport:
    """What both ranges have after a line of a solution, and how often they get there."""
    game, node = policy.game, policy.node(line)
    oop, ip = (numbers(weights) * unblocked(game.spot.cards) for weights in game.payoff.ranges)
    # All pairs, less those that share a card. Equal hands share two, and were taken out twice.
    pairs = oop.sum() * ip.sum() - (HOLDS @ oop) @ (HOLDS @ ip) + oop @ ip
    means = [node.holdings(who).average() for who in PLAYERS]
    figures: BoardReport = {"pairs": float(pairs), "reach": node.probability}
    for key in ("equity", "ev"):
        figures[key] = [mean[key] if math.isfinite(mean[key]) else None for mean in means]
    return figures | {"strategy": [*means[node.player or 0]["strategy"].values()]}


def average(boards: Boards, figures: Mapping[str, BoardReport]) -> BoardReport:
    """The mean over `boards`, as if they were dealt by their weights.

    A board counts less if it blocks more of the ranges, or if the line is rarer on it.
    """
    dealt = {board: weight * figures[board]["pairs"] for board, weight in boards.items()}
    weights = {board: weight * figures[board]["reach"] for board, weight in dealt.items()}
    weights = {board: weight for board, weight in weights.items() if weight > 0}
    mean: BoardReport = {"weight": (total := sum(weights.values()))}
    mean["reach"] = total / sum(dealt.values()) if total else 0.0
    for key in ("equity", "ev", "strategy"):
        columns = range(len(figures[next(iter(boards))][key]))
        mean[key] = [
            sum(w * figures[board][key][k] for board, w in weights.items()) / total
            if total
            else None
            for k in columns
        ]
    return mean
