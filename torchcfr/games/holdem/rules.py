"""How sizes become bets: by torchcfr's rule, or by that of the tool whose file a spot came from.

Each rule gives totals for the street, in ticks. The betting then keeps them legal.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from torchcfr.games.holdem.sizes import Size
from torchcfr.games.holdem.spot import Spot


class Turn(NamedTuple):
    """A player's turn to bet or raise. Amounts are in ticks."""

    street: int
    player: int
    bets: int  # and raises, on this street
    sizes: list[Size]
    opening: int  # what each player put in on earlier streets
    own: int  # on this street, as are the next three
    facing: int
    least: int
    most: int
    pot: int  # after a call

    @property
    def behind(self) -> int:
        """The chips that are left after a call."""
        return self.most - self.facing

    def total(self, size: Size) -> float | None:
        return size.chips(self.pot, self.facing, self.behind, self.street, self.bets)


def wanted(spot: Spot, turn: Turn) -> Iterator[int]:
    """The totals that the sizes come to, by the rule of the tool that the spot came from."""
    return RULES[spot.rules["tool"] if spot.rules else None](spot, turn)


def _nearest(amount: float) -> int:
    return math.floor(amount + 0.5)


def _torchcfr(spot: Spot, turn: Turn) -> Iterator[int]:
    """torchcfr's rule: each size, rounded to the nearest tick."""
    totals = map(turn.total, turn.sizes)
    return (_nearest(min(total, turn.most)) for total in totals if total is not None)


def _postflop(spot: Spot, turn: Turn) -> Iterator[int]:
    """As torchcfr's, but shares are divided by 100 first, and both thresholds are whole chips."""
    if turn.behind <= _nearest(turn.pot * spot.add_allin):
        yield turn.most
    for size in turn.sizes:
        if size.unit == "%":
            size = Size("c", _nearest(min(turn.pot * (size.number / 100), turn.most)))
        if (chips := turn.total(size)) is not None:
            total = max(_nearest(min(chips, turn.most)), turn.least)
            margin = _nearest((turn.pot + 2 * (total - turn.facing)) * spot.force_allin)
            yield turn.most if turn.most <= total + margin else total


def _texassolver(spot: Spot, turn: Turn) -> Iterator[int]:
    """Whole chips, whatever the pot's decimals. A raise that is too small is dropped, even all-in.

    Its threshold counts half of the first pot as part of the stack, in float32.
    """
    assert spot.rules
    if turn.bets >= max(spot.rules["raise_limit"], 1):
        return
    before, gap = spot.pot / 2 + spot.to_chips(turn.opening), turn.facing - turn.own
    threshold = np.float32(spot.stack + spot.pot / 2) * np.float32(spot.rules["allin_threshold"])
    for size in turn.sizes:
        if (total := turn.total(size)) is None:
            continue
        chips = (total - turn.facing) / spot.scale
        if size.unit == "%":
            chips = float(np.float32(size.number)) / 100 * (turn.pot / spot.scale)
        if total < turn.most:
            total = turn.facing + _nearest(chips) * spot.scale
        if total >= turn.most or before + total / spot.scale > float(threshold):
            total = turn.most
        added = int(total - turn.own) // spot.scale * spot.scale
        if added > gap and added >= 2 * gap:
            yield turn.own + added


def _piosolver(spot: Spot, turn: Turn) -> Iterator[int]:
    """A multiple is of the last raise, and a half is rounded to an even total for the hand."""
    assert spot.rules
    rules, street = spot.rules, turn.street
    if turn.player == 1 and turn.bets == 2 and rules["no_3bet"][street]:
        return
    if 0 < rules["caps"][street] <= turn.bets + 1:
        yield turn.most
        return
    limit = rules["add_allin"][street][turn.player]
    if turn.sizes and 100 * turn.behind < limit * turn.pot:
        yield turn.most
    threshold = rules["allin_threshold"] * (turn.opening + turn.most) / 100
    for size in turn.sizes:
        total = turn._replace(bets=0).total(size)  # a geometric raise counts streets, not raises
        if size.unit == "x":
            total = turn.own + size.number * (turn.facing - turn.own)
        assert total is not None
        spent = max(round(turn.opening + min(total, turn.most)), turn.opening + turn.least)
        yield turn.most if spent > threshold else spent - turn.opening


RULES: dict[str | None, Callable[[Spot, Turn], Iterator[int]]] = {
    None: _torchcfr,
    "postflop": _postflop,
    "texassolver": _texassolver,
    "piosolver": _piosolver,
}
