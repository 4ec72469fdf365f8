"""The betting tree. It is the same whatever cards come, so a deal has a single child.

On each street, a player's *rows* number what that player last did: first one for each line that
enters the street, then one for each of the player's actions on it.
"""

import math
from dataclasses import dataclass, field

from torchcfr.errors import InputError
from torchcfr.games.holdem.spot import Spot

MOST_NODES = 300_000


@dataclass(eq=False, repr=False, slots=True)
class Turn:
    """A point in the betting."""

    kind: str  # "decision", "deal", "fold" or "showdown"
    street: int
    player: int  # who acts; at a fold, who wins
    spent: tuple[int, int]  # by each player since the start of the spot
    parent: "Turn | None" = None
    action: str = ""  # that led here; empty after a deal
    opening: int = 0  # what each player had spent when this street began
    bets: int = 0  # and raises, on this street
    donk: bool = False  # whether the first player has just called a bet on the street before
    rows: tuple[int, int] = (0, 0)
    depths: tuple[int, int] = (0, 0)  # each player's decisions before this one
    children: list["Turn"] = field(default_factory=list)

    @property
    def actions(self) -> list[str]:
        return [child.action for child in self.children] if self.kind == "decision" else []

    @property
    def first_row(self) -> int:
        return self.children[0].rows[self.player]

    def path(self) -> list["Turn"]:
        """From the first child of the root to here."""
        turns, turn = [], self
        while turn.parent is not None:
            turns.append(turn)
            turn = turn.parent
        return turns[::-1]


def grow(spot: Spot) -> list[list[Turn]]:
    """The turns of each street that remains, in preorder."""
    streets: list[list[Turn]] = []
    roots = [Turn("decision", spot.streets[0], 0, (0, 0))]
    for _ in spot.streets:
        room = MOST_NODES - sum(map(len, streets))
        streets.append(_grow_street(spot, roots, room))
        roots = [_deal(spot, turn) for turn in streets[-1] if turn.kind == "deal"]
    return streets


def _grow_street(spot: Spot, roots: list[Turn], room: int) -> list[Turn]:
    for row, root in enumerate(roots):
        root.rows = row, row
    turns, pending, rows = [], roots[::-1], [len(roots)] * 2
    while pending:
        turns.append(turn := pending.pop())
        if len(turns) + len(pending) > room:
            raise InputError(
                f"The betting tree has over {MOST_NODES:,} nodes before any card is dealt, and "
                "will not fit in memory. Use fewer or larger bets and raises, or a shorter stack."
            )
        if turn.kind == "decision":
            for action, total in _options(spot, turn):
                turn.children.append(_act(turn, action, total, rows[turn.player]))
                rows[turn.player] += 1
            pending += turn.children[::-1]
    return turns


def _deal(spot: Spot, turn: Turn) -> Turn:
    street, spent = turn.street + 1, turn.spent
    kind = "decision" if spent[0] < spot.stack else _closed(street)
    donk = turn.action == "call" and turn.player == 1
    turn.children = [Turn(kind, street, 0, spent, turn, "", spent[0], 0, donk, depths=turn.depths)]
    return turn.children[0]


def _closed(street: int) -> str:
    return "showdown" if street == 2 else "deal"


def _act(turn: Turn, action: str, total: int, row: int) -> Turn:
    def mine(values: tuple[int, int], value: int) -> tuple[int, int]:
        return (value, values[1]) if turn.player == 0 else (values[0], value)

    closes = action == "call" or (action == "check" and turn.player == 1)
    return Turn(
        kind="fold" if action == "fold" else _closed(turn.street) if closes else "decision",
        street=turn.street,
        player=1 - turn.player,
        spent=mine(turn.spent, turn.opening + total),
        parent=turn,
        action=action,
        opening=turn.opening,
        bets=turn.bets + (action not in ("fold", "check", "call")),
        rows=mine(turn.rows, row),
        depths=mine(turn.depths, turn.depths[turn.player] + 1),
    )


def _options(spot: Spot, turn: Turn) -> list[tuple[str, int]]:
    """Each action's name, and what the player has then put in on this street."""
    own, facing = (turn.spent[player] - turn.opening for player in (turn.player, 1 - turn.player))
    most, verb = spot.stack - turn.opening, "raise" if facing else "bet"
    passive = [("fold", own), ("call", facing)] if facing else [("check", 0)]
    totals = _totals(spot, turn, own, facing, most) if facing < most else []
    return passive + [(f"{'allin' if total == most else verb} {total}", total) for total in totals]


def _totals(spot: Spot, turn: Turn, own: int, facing: int, most: int) -> list[int]:
    pot, behind = spot.pot + 2 * (turn.opening + facing), most - facing
    # A raise is at least the last bet or raise. An all-in may fall short of that.
    least = facing + max(facing - own, spot.min_bet)
    totals = {most} if behind <= pot * spot.add_allin else set()
    name = "raises" if facing else "donks" if turn.donk else "bets"
    for size in spot.sizes[name, turn.street, turn.player]:
        if (chips := size.chips(pot, facing, behind, turn.street, turn.bets)) is not None:
            total = max(math.floor(min(chips, most) + 0.5), least)
            committed = most - total <= (pot + 2 * (total - facing)) * spot.force_allin
            totals.add(most if committed or total > most else total)
    kept: list[int] = []
    for total in sorted(totals, reverse=True):
        if not kept or (pot + kept[-1] - facing) / (pot + total - facing) >= 1 + spot.merge:
            kept.append(total)
    return kept[::-1]
