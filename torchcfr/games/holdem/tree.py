"""A spot's betting and boards: their layout, their size, and what a network sees of them."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from torchcfr._util.distributed import launched
from torchcfr._util.memory import format_bytes, require_memory
from torchcfr.core.treeplex import CPU
from torchcfr.errors import InputError
from torchcfr.games.holdem import equities
from torchcfr.games.holdem.betting import BettingNode, Stop, grow
from torchcfr.games.holdem.cards import (
    DECK,
    HOLE,
    PLAYERS,
    PREFLOP,
    STREET_NAMES,
    hand_class,
    strengths,
)
from torchcfr.games.holdem.flops import deals_of, matchups_on
from torchcfr.games.holdem.spot import Spot
from torchcfr.games.limits import FEWEST_MATCHED, LEAST_CARD_BYTES, STATE_ARRAYS, feature_table
from torchcfr.games.public.betting import BettingTree, lay_out
from torchcfr.games.public.deck import Deals, Suits

SMALLER = "fewer bet and raise sizes, a shorter stack, narrower ranges or a later street"
FEWER_FLOPS = "fewer flops, fewer bet and raise sizes, a shorter stack or narrower ranges"
TABLE_BYTES = 20  # for each hand of each player on each board: its column, strength and order
MOST_LINES = 6  # that describe the sizes of each street


@dataclass(frozen=True, eq=False)
class SpotTree(BettingTree[BettingNode]):
    spot: Spot

    @classmethod
    def of(
        cls,
        spot: Spot,
        hands: tuple[np.ndarray, np.ndarray],
        symmetries: tuple[Suits, ...],
        check: bool,
        stop: Stop | None,
    ) -> Self:
        nodes, payoffs = grow(spot, stop), partial(_payoffs, spot)
        if spot.cards:
            boards = DECK.deal(spot.cards, [1] * (len(nodes) - 1), symmetries)
            layout = lay_out(
                nodes, DECK, boards, hands, strengths, payoffs, _fit if check else None
            )
            return cls(nodes, layout, spot.line, spot)
        if stop:
            raise InputError("A depth limit needs a board. Cut a subgame after the flop.")
        if check:
            check_flops(spot, nodes, hands, len(symmetries))
        flops = tuple(spot.flops.items())
        boards = DECK.deal(
            [], [3, 1, 1][: len(nodes) - 1], symmetries, deals_of(flops) if flops else None
        )
        layout = lay_out(
            nodes, DECK, boards, hands, equities.strengths, payoffs, None, matchups_on(flops)
        )
        return cls(nodes, layout, spot.line, spot)

    @property
    def deals(self) -> Deals:
        """The flops that can come."""
        return deals_of(tuple(self.spot.flops.items()))

    @cached_property
    def shortcut(self) -> str:
        """What makes it a smaller game than hold'em with its sizes, if anything does."""
        if self.spot.flops:
            return f"on {len(self.spot.flops):,} of the 1,755 flops"
        ends = (n for n in self.nodes[0] if n.kind == "showdown" and n.street == PREFLOP)
        return "checked down from the flop" * any(node.spent[0] < self.spot.stack for node in ends)

    @cached_property
    def most_actions(self) -> int:
        """The most that come before a decision."""
        return max(sum(node.depths) for node in self.offsets)


def _fit(sequences: int) -> None:
    """Refuse a tree whose least state will not fit, even if processes share it."""
    needed = LEAST_CARD_BYTES * sequences / launched()
    require_memory(needed, CPU, f"This tree has {sequences:,} sequences and", f"Use {SMALLER}.")


def check_flops(
    spot: Spot, nodes: list[list[BettingNode]], hands: tuple[np.ndarray, np.ndarray], copies: int
) -> None:
    """Refuse a tree from before the flop before its boards are dealt, by so many symmetries."""
    if len(nodes) == 1:
        return
    flops, sequences, cells = len(deals_of(tuple(spot.flops.items())).cards), 0.0, 0.0
    for dealt, street in enumerate(nodes[1:]):
        boards = flops * math.perm(49, dealt) / copies
        live = math.comb(49 - dealt, 2) / len(HOLE)
        sequences += boards * live * sum(len(n.actions) * len(hands[n.player]) for n in street)
        cells += boards * sum(map(len, hands))
    apart = "With its suits told apart, this" if copies == 1 else "This"
    subject = f"{apart} tree has about {float(f'{sequences:.3g}'):,.0f} sequences and"
    needed = LEAST_CARD_BYTES * sequences + TABLE_BYTES * cells
    require_memory(needed / launched(), CPU, subject, f"Use {FEWER_FLOPS}.")


def _payoffs(
    spot: Spot, folds: list[BettingNode], showdowns: list[BettingNode]
) -> tuple[np.ndarray, ...]:
    def worths(chips: np.ndarray) -> np.ndarray:
        rows = chips.tolist() if chips.ndim == 2 else [chips.tolist()] * 2
        return np.array([[spot.worth(p, won) for won in own] for p, own in enumerate(rows)])

    def halves(nodes: list[BettingNode]) -> tuple[np.ndarray, np.ndarray]:
        """Half of the matched pot, and half of its rake. An uncalled bet goes back."""
        half = np.array([spot.pot / 2 + min(node.spent) for node in nodes])
        return half, np.minimum(spot.rake * half, (spot.rake_cap or np.inf) / 2)

    (lost, raked), (half, rakes) = halves(folds), halves(showdowns)
    raked *= [node.street != PREFLOP for node in folds]  # no flop, no drop
    winners = np.array([node.player for node in folds]) == np.arange(2)[:, None]
    # A stack that is all but sure of its prize has nothing to lose, but the stake is a divisor.
    stakes = np.maximum(-worths(rakes - half), 1e-15 * max(spot.payouts, default=0))
    gains = worths(half - rakes) / stakes
    return worths(np.where(winners, lost - 2 * raked, -lost)), stakes, rakes / stakes, gains


def full_size(tree: SpotTree) -> dict[str, int]:
    """The counts when every hand is dealt, card by card, whatever the ranges say."""
    deck = 52 - len(tree.spot.cards)
    histories, infosets, terminals = 1 + deck * (deck - 1), 0, 0
    for street, dealt in zip(tree.nodes, tree.layout.streets, strict=True):
        kinds = Counter(node.kind for node in street)
        left, count = 52 - dealt.boards.shape[1], int(dealt.copies.sum())
        seen, boards = count * math.perm(left, 2), count * math.perm(left, 4)
        histories += len(street) * boards
        terminals += (kinds["fold"] + kinds["showdown"]) * boards
        infosets += kinds["decision"] * seen
    depths: dict[BettingNode | None, int] = {None: 2}  # the two hands
    for street in tree.nodes:
        for node in street:
            depths[node] = depths[node.parent] + 1
    return {
        "histories": histories,
        "infosets": infosets,
        "terminals": terminals,
        "depth": max(depths.values()),
        "largest_infoset": (deck - 2) * (deck - 3),
    }


def figure(amount: float, digits: int) -> str:
    """To so many significant digits, but a large amount in full."""
    return f"{amount:,.0f}" if abs(amount) >= 10 ** (digits - 1) else f"{amount:,.{digits}g}"


def describe(tree: SpotTree) -> str:
    spot, size, sequences = tree.spot, full_size(tree), sum(tree.layout.shape)
    cap = f", at most {spot.rake_cap:,g} chips" if spot.rake_cap else ""
    oop, ip = map(len, tree.layout.hands)
    matched = sequences >= FEWEST_MATCHED
    single, double = (format_bytes(sequences * (STATE_ARRAYS - matched) * n) for n in (4, 8))
    start = f"{STREET_NAMES[spot.first_street].capitalize()} {spot.board}"
    if not spot.board:
        start = f"Blinds {spot.blinds[0]:,} ({spot.small_blind}) and {spot.blinds[1]:,}"
        start += f", ante {spot.ante:,}" * bool(spot.ante)
    prizes = ", ".join(f"{prize:,g}" for prize in spot.payouts)
    lines = [
        f"{start}, pot {spot.first_pot:,}, stack {spot.stack:,}; "
        f"oop has {oop:,} hands and ip {ip:,}",
        tree.shortcut and f"All figures are those of a smaller game: {tree.shortcut}",
        _dealing(tree) if spot.flops and not spot.cards else "",
        prizes and f"ICM, in the prizes {prizes} among {2 + len(spot.others)} players",
        f"The subgame after {'/'.join(spot.line)}" if spot.line else "",
        f"Rake {100 * spot.rake:g}% of the matched pot{cap}" if spot.rake else "",
        f"In full: {size['histories']:,} histories, {size['infosets']:,} infosets, "
        f"{size['terminals']:,} terminals, depth {size['depth']}",
        f"Stored: {sequences:,} sequences, which the fused engine keeps in {single} "
        f"(float32) or {double} (float64)",
        "  That is under auto, dcfr or cfr+; pdcfr+ takes half as much again" * matched,
        "Sizes in chips, as totals for the street:",
        *(f"  {line}" for street in tree.nodes for line in _sizes(tree, street)),
    ]
    return "\n".join(filter(None, lines))


def _dealing(tree: SpotTree) -> str:
    """How far the flops' blockers move the deal, against an opponent with every hand."""
    hands = np.union1d(*tree.layout.hands)
    rates = matchups_on(tuple(tree.spot.flops.items()))[0, hands].sum(1) / math.comb(50, 2)
    low, high = (
        f"{rates[k]:.0%} ({hand_class(int(hands[k]))})" for k in (rates.argmin(), rates.argmax())
    )
    return f"Since they block these flops, hands are dealt {low} to {high} as often as in hold'em"


def _sizes(tree: SpotTree, street: list[BettingNode]) -> Iterator[str]:
    """A line for each situation with a choice of size, the first bets and small pots first."""
    players: dict[tuple[float, int, float, str], set[int]] = {}
    for node in street:
        if sizes := ", ".join(action for action in node.actions if " " in action):
            amounts = tree.spot.pot + 2 * node.opening, max(node.spent) - node.opening
            pot, facing = map(tree.spot.exact, amounts)
            players.setdefault((pot, node.bets, facing, sizes), set()).add(node.player)
    name = STREET_NAMES[street[0].street]
    for pot, _, facing, sizes in (keys := sorted(players))[:MOST_LINES]:
        who = " and ".join(PLAYERS[player] for player in sorted(players[pot, _, facing, sizes]))
        middle = f", pot {pot}" * (street[0].street != PREFLOP)
        yield f"{name}{middle}, {who}{f' facing {facing}' if facing else ''}: {sizes}"
    if keys[MOST_LINES:]:
        yield f"{name}: {len(keys) - MOST_LINES:,} more situations; any node lists its actions"


def features(tree: SpotTree, player: int, infosets: slice) -> np.ndarray:
    """[n, F] what a network sees.

    A row has the player, the hand [52], the spot's board [52], each later card [52], and for each
    action so far a 1 and the share of the stack that its player has then put in.
    """
    wanted = range(tree.first_infosets[player][-1])[infosets]
    known, deck = len(tree.spot.cards), DECK.size
    first_action = 1 + deck * (2 + 5 - known)
    table = feature_table(len(wanted), first_action + 2 * tree.most_actions)
    for node, rows, hands, boards in tree.by_decision(player, wanted):
        boards += deck * (1 + np.maximum(0, 1 + np.arange(boards.shape[1]) - known))
        block, cards = table[rows], np.hstack([hands, boards])
        spent = [step.spent[1 - step.player] for step in node.path() if step.action]
        betting = [number for chips in spent for number in (1, chips / tree.spot.stack)]
        block[:, 0] = player
        np.put_along_axis(block, 1 + cards, 1, axis=1)
        block[:, first_action : first_action + len(betting)] = betting
    return table
