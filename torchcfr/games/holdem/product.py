"""The product of a `RootedPayoff` as a kernel, for gadgets, which the fused engine cannot sweep.

Shapes: B boards of a street, H hands of a player's, E ends: the street's folds, then its showdowns.
At an end, a hand's entry in a rooted vector is an offset plus the hand's column on the street of
the player's last action. Before any, the column is the hand's number.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr.games.holdem.cards import HANDS
from torchcfr.games.holdem.layout import Layout
from torchcfr.games.holdem.payoff import HoldemPayoff

ALL = 52  # the sum over all hands follows those over the hands with each card


class RankedSide(NamedTuple):
    """One player's hands on one street. On each board they go from the worst to the best."""

    ends: np.ndarray  # [E, 2] the offset, and which of the `columns` apply
    columns: np.ndarray  # [2 + earlier streets, B, H]
    hands: np.ndarray  # [B, H, 3] the strength and both cards
    firsts: np.ndarray  # [B] the first hand that the board allows
    stakes: np.ndarray  # [E, 2] what a hand wins from each hand met, and from each beaten
    chances: np.ndarray  # [B]


def rooted_product(payoff: HoldemPayoff, player: int, reach: Tensor, out: Tensor) -> None:
    """out [..., 1326 + S] ← the player's utility against `reach`. It needs no suit symmetry."""
    if "sides" not in payoff.cache:
        payoff.cache["sides"] = [_sides(payoff.layout, p) for p in (0, 1)]
    sides, earned = payoff.cache["sides"], out.zero_().numpy().reshape(-1, out.shape[-1])
    faced = np.ascontiguousarray(reach.expand(*out.shape[:-1], -1).numpy()).reshape(len(earned), -1)
    work = np.zeros(ALL + 1), np.zeros(len(HANDS)), np.zeros(len(HANDS))
    for own, other in zip(sides[player], sides[1 - player], strict=True):
        arguments = own, other, faced, earned, *work
        compile_kernel(settle, arguments, DTYPE=str(earned.dtype))(*arguments)


def settle(
    own_side: Any, other_side: Any, faced: Any, earned: Any, sums: Any, held: Any, won: Any
) -> None:
    """`held` [1326] has the opponent's reach by hand, and `won` the player's winnings by rank."""
    own, other = RankedSide(*own_side), RankedSide(*other_side)
    count, rivals = own.hands.shape[1], other.hands.shape[1]
    for member in range(len(earned)):
        for board in range(len(own.chances)):
            mine, theirs, numbers = own.hands[board], other.hands[board], other.columns[0, board]
            for end in range(len(own.ends)):
                reach = faced[member, other.ends[end, 0] :]
                columns, flat = other.columns[other.ends[end, 1], board], own.stakes[end, 0]
                stake, rival = own.stakes[end, 1], other.firsts[board]
                for card in range(ALL + 1):
                    sums[card] = 0
                # Beaten less beating is (worse) + (worse or equal) − (all that are met).
                for hand in range(own.firsts[board], count if stake else 0):
                    strength = mine[hand, 0]
                    while rival < rivals and theirs[rival, 0] < strength:
                        add(sums, held, theirs[rival], numbers[rival], reach[columns[rival]])
                        rival += 1
                    won[hand] = unblocked(sums, mine[hand])
                    if hand + 1 == count or mine[hand + 1, 0] > strength:
                        while rival < rivals and theirs[rival, 0] == strength:
                            add(sums, held, theirs[rival], numbers[rival], reach[columns[rival]])
                            rival += 1
                        tied = hand
                        while tied >= 0 and mine[tied, 0] == strength:
                            won[tied] += unblocked(sums, mine[tied])
                            tied -= 1
                for rest in range(rival, rivals):
                    add(sums, held, theirs[rest], numbers[rest], reach[columns[rest]])
                target, columns = (
                    earned[member, own.ends[end, 0] :],
                    own.columns[own.ends[end, 1], board],
                )
                for hand in range(own.firsts[board], count):
                    # The very same hand has both cards, and so was taken away twice.
                    met, same = unblocked(sums, mine[hand]), held[own.columns[0, board, hand]]
                    value = flat * (met + same) + stake * (won[hand] - met)
                    target[columns[hand]] += value * own.chances[board]


def add(sums: np.ndarray, held: np.ndarray, hand: np.ndarray, number: int, reach: float) -> None:
    sums[ALL] += reach
    sums[hand[1]] += reach
    sums[hand[2]] += reach
    held[number] = reach


def unblocked(sums: np.ndarray, hand: np.ndarray) -> float:
    return sums[ALL] - sums[hand[1]] - sums[hand[2]]


def _sides(layout: Layout, player: int) -> list[tuple[np.ndarray, ...]]:
    sides, rows, columns = [], np.array([[1, 0]]), layout.hands[player][None, None]
    for level, street in enumerate(layout.streets):
        side = street.sides[player]
        actions = [
            (len(HANDS) + offset + action * side.width, 1 + level)
            for offset, count in zip(side.offsets, side.action_counts, strict=True)
            for action in range(count)
        ]
        rows = np.concatenate([rows[side.entries], np.array(actions, np.int64).reshape(-1, 2)])
        columns = np.concatenate([columns[:, street.parents], side.columns[None]], dtype=np.int32)
        live = side.columns < side.width
        strengths = np.where(live, side.strengths, -1)
        order = strengths.argsort(1, kind="stable")
        hands = np.dstack([np.take_along_axis(strengths, order, 1), layout.holes[player][order]])
        rakes = -street.stakes * (street.rakes if len(street.rakes) else 0)
        flat = np.concatenate([street.winnings[player], rakes])
        stakes = np.stack([flat, np.pad(street.stakes, (len(side.folds), 0))], 1)
        ends = rows[np.concatenate([side.folds, side.showdowns])]
        ranked = np.take_along_axis(columns, order[None], 2)
        arrays = ends, ranked, hands.astype(np.int16), (~live).sum(1), stakes, street.chances
        sides.append(tuple(map(np.ascontiguousarray, arrays)))
    return sides
