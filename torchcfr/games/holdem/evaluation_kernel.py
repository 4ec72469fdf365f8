"""Both players' reach and values under a policy, on some boards of one street, as a kernel.

It holds one board at a time. Shapes are those of `evaluation.py`, with L lines that enter the
street, D decisions, T ends and W columns on those boards.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import fill
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.public.showdown import RankedLayout
from torchcfr.games.public.showdown_kernels import (
    COLUMN,
    FIELDS,
    FLAT,
    HIGH,
    LANES,
    LOW,
    NUMBER,
    STRENGTH,
    TWIN,
    pays_on,
    settle_hands,
    settle_matchups,
)


class Betting(NamedTuple):
    """A street's, as one player sees it."""

    roots: np.ndarray  # [L] the node at which each line enters
    decisions: np.ndarray  # [D, 3] the row before each, its first row, and its actions
    ends: np.ndarray  # [T, 2] the node and the opponent's row of each fold, then each showdown
    folds: int
    pays: np.ndarray  # [3, T + LANES] their `pays_on`
    # [N - L, 4] from the last node up: it, its parent, the row of the action between them (0 for
    # the opponent's), and whether the parent has a later child
    actions: np.ndarray

    @classmethod
    def of(
        cls, layout: RankedLayout, level: int, nodes: list[BettingNode], player: int
    ) -> "Betting":
        street, numbers = layout.streets[level], {node: n for n, node in enumerate(nodes)}
        side = street.sides[player]
        ends = [numbers[n] for kind in ("fold", "showdown") for n in nodes if n.kind == kind]
        actions = [
            (numbers[child], numbers[node], child.rows[player] * node.acts(player), later > 0)
            for node in reversed(nodes)
            for later, child in enumerate(node.children[::-1] if node.kind == "decision" else ())
        ]
        return cls(
            np.array([numbers[node] for node in nodes if node.parent not in numbers]),
            np.column_stack([side.parents, side.first_rows, side.row_counts]),
            np.column_stack([np.array(ends, np.int64), street.sides[1 - player].terminals]),
            street.num_folds,
            np.pad(pays_on(street, player), ((0, 0), (0, LANES))),
            np.array(actions, np.int64).reshape(-1, 4),
        )

    @classmethod
    def shown_down(cls, lines: int) -> "Betting":
        """Each line goes to a showdown for one chip."""
        each, none, pays = np.arange(lines), np.zeros((0, 4), np.int64), np.ones((3, lines + LANES))
        pays[FLAT] = 0
        return cls(each, none, np.column_stack([each, each]), 0, pays, none)


class Hands(NamedTuple):
    """One player's, on the boards."""

    live: np.ndarray  # [B, H] whether the board allows each
    columns: np.ndarray  # [B, H] among the W; 0 for a hand that is blocked
    ranked: np.ndarray  # [B, H, FIELDS] from the worst to the best, each in a column of its own
    outcomes: np.ndarray  # [H, G, 3] the layout's, if they settle this street; otherwise empty

    @classmethod
    def on(cls, layout: RankedLayout, level: int, boards: slice) -> list["Hands"]:
        street, found = layout.streets[level], []
        for player, strengths in enumerate(street.strengths_on(boards)):
            side, twins = street.sides[player], layout.twins(player)
            columns, width = side.columns_on(boards), int(side.widths[boards].sum())
            fields = np.zeros((len(twins), FIELDS), np.int16)
            fields[:, COLUMN] = fields[:, NUMBER] = np.arange(len(twins))
            fields[:, HIGH : LOW + 1], fields[:, TWIN] = layout.blockers(player), twins
            ranked = fields.take(strengths.argsort(kind="stable"), 0)
            ranked[..., STRENGTH] = np.sort(strengths)
            listed = level == 0 and layout.matchups is not None
            outcomes = layout.outcomes(player).transpose(1, 2, 0) if listed else np.zeros((0, 0, 3))
            inside = np.where(columns < width, columns, 0).astype(np.uint32, "C")
            found.append(cls((columns < width).copy(), inside, ranked, outcomes.copy()))
        return found


class Tables(NamedTuple):
    """What a sweep finds for one player. The first three are those of its last board."""

    strategy: np.ndarray  # [R, H] 1 for the lines that enter
    reach: np.ndarray  # [R, H]
    # [N, H] counterfactual. Only the mean over a column's hands means anything.
    values: np.ndarray
    sums: np.ndarray  # [L, H] the lines' values, summed over the boards
    totals: np.ndarray  # [B, L] and summed over the player's range

    @classmethod
    def of(cls, betting: Betting, boards: int, hands: int) -> "Tables":
        lines = len(betting.roots)
        rows, nodes = lines + betting.decisions[:, 2].sum(), lines + len(betting.actions)
        reach, values, sums = (np.zeros((count, hands)) for count in (rows, nodes, lines))
        return cls(np.ones_like(reach), reach, values, sums, np.zeros((boards, lines)))


def sweep(players: list[tuple[Any, ...]], chances: np.ndarray, blockers: int) -> None:
    """Fill the players' `Tables`, in which any deal's values are given.

    players: each one's `Betting`, `Hands` and `Tables`, the weights [R - L, W] of its actions, and
        its reach [L, H] at the lines that enter.
    """
    most = max(own[-1].shape[1] for own in players)
    sizes = most, (most + 1) * LANES, most * LANES, blockers * LANES
    betting, hands, tables, weights, entering = zip(*players, strict=True)
    plain = (tuple(map(tuple, both)) for both in (betting, hands, tables))
    arguments = *plain, weights, entering, chances.copy(), tuple(map(np.zeros, sizes))
    compile_kernel(sweep_boards, arguments)(*arguments)


def sweep_boards(
    bettings: Any, hands: Any, tables: Any, weights: Any, entering: Any, chances: Any, room: Any
) -> None:
    for board in range(len(chances)):
        room[0][:] = chances[board]
        for player in range(2):
            betting, own = Betting(*bettings[player]), Tables(*tables[player])
            held = Hands(*hands[player])
            enter(own.reach, entering[player], held.live[board])
            play(betting.decisions, own, weights[player], held.columns[board])
        for player in range(2):
            betting, own = Betting(*bettings[player]), Tables(*tables[player])
            held, rivals = Hands(*hands[player]), Hands(*hands[1 - player]).ranked[board]
            both = held.ranked[board], rivals, *room, fill(chances, 0.0, LANES)
            settle(betting, both, held.outcomes, Tables(*tables[1 - player]).reach, own.values)
            back_up(betting.actions, own)
            leave(betting.roots, own, held.live[board], board)


def enter(reach: Any, entering: Any, live: Any) -> None:
    for line in range(len(entering)):
        for hand in range(len(live)):
            reach[line, hand] = entering[line, hand] * live[hand]


def play(decisions: Any, own: Tables, weights: Any, columns: Any) -> None:
    """The strategy is in proportion to the `weights`, or uniform where they are all 0."""
    lines = len(own.sums)
    for number in range(len(decisions)):
        before, first, count = decisions[number, 0], decisions[number, 1], decisions[number, 2]
        total = own.reach[first + count - 1]  # until that row's turn
        total[:] = 0
        for row in range(first, first + count):
            shares, given = own.strategy[row], weights[row - lines]
            for hand in range(len(columns)):
                shares[hand] = given[columns[hand]]
            for hand in range(len(columns)):
                total[hand] += shares[hand]
        for row in range(first, first + count):
            shares, above, reach = own.strategy[row], own.reach[before], own.reach[row]
            for hand in range(len(columns)):
                empty = total[hand] == 0
                shares[hand] = (shares[hand] + empty) / (total[hand] + count * empty)
            for hand in range(len(columns)):
                reach[hand] = shares[hand] * above[hand]


def settle(betting: Betting, sweep: Any, outcomes: Any, opposing: Any, values: Any) -> None:
    """The `values` of the ends against the `opposing` reach."""
    own, rivals, _, faced, won = sweep[:5]
    faced[len(rivals) * LANES : (len(rivals) + 1) * LANES] = 0  # the twin of a hand without one
    for end in range(0, len(betting.ends), LANES):
        ends = betting.ends[end : end + LANES]
        for lane in range(len(ends)):
            reach = opposing[ends[lane, 1]]
            for hand in range(len(rivals)):
                faced[hand * LANES + lane] = reach[hand]
        if len(outcomes):
            settle_matchups(sweep, betting.pays, end, outcomes)
        else:
            settle_hands(sweep, betting.pays, end, end + len(ends) > betting.folds)
        for lane in range(len(ends)):
            earned = values[ends[lane, 0]]
            for hand in range(len(own)):
                earned[hand] = won[hand * LANES + lane]


def back_up(actions: Any, own: Tables) -> None:
    for number in range(len(actions)):
        below, above = own.values[actions[number, 0]], own.values[actions[number, 1]]
        shares, kept = own.strategy[actions[number, 2]], np.float64(actions[number, 3])
        for hand in range(len(below)):
            above[hand] = kept * above[hand] + shares[hand] * below[hand]


def leave(roots: Any, own: Tables, live: Any, board: int) -> None:
    for line in range(len(roots)):
        values, sums, reach, total = own.values[roots[line]], own.sums[line], own.reach[line], 0.0
        for hand in range(len(live)):
            sums[hand] += values[hand] * live[hand]
            total += values[hand] * reach[hand]
        own.totals[board, line] = total
