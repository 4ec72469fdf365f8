"""The rules of no-limit betting, and the tree that they give a spot."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torchcfr.errors import InputError
from torchcfr.games.holdem.cards import PLAYERS, PREFLOP, is_deal
from torchcfr.games.holdem.rules import Turn, wanted
from torchcfr.games.holdem.sizes import LEVELS
from torchcfr.games.holdem.spot import Spot
from torchcfr.games.public.betting import PublicNode

MOST_NODES = 300_000


@dataclass(eq=False, repr=False, slots=True)
class BettingNode(PublicNode):
    """A point in the betting, with its chips."""

    spent: tuple[float, float] = (0, 0)  # by each player since the start of the spot
    opening: float = 0  # what each player had spent when this street began
    bets: int = 0  # and raises, on this street. The big blind is one
    donk: bool = False  # whether the first player has just called a bet on the street before


Stop = Callable[[BettingNode], bool]  # whether a decision becomes a leaf


def grow(spot: Spot, stop: Stop | None = None) -> list[list[BettingNode]]:
    """The nodes of each street that remains, in preorder."""
    streets: list[list[BettingNode]] = []
    roots = [_start(spot)]
    while roots:
        room = MOST_NODES - sum(map(len, streets))
        streets.append(_grow_street(spot, roots, room, stop))
        roots = [_deal(spot, node) for node in streets[-1] if node.kind == "deal"]
    return streets


def all_actions(spot: Spot) -> list[str]:
    """The action that leads to each node. Two spots that have the same have the same tree."""
    return [node.action for street in grow(spot) for node in street]


def sees_flop(spot: Spot) -> bool:
    """Whether any line of a spot before the flop gets there with chips left to bet."""
    nodes = _grow_street(spot, [_start(spot)], MOST_NODES, None)
    return any(node.kind in ("deal", "showdown") and node.spent[0] < spot.stack for node in nodes)


def merging_ties(spot: Spot) -> Spot:
    """`spot`, with `merge` just enough higher to drop a size that lies exactly at its threshold.

    The rule in `_totals` keeps such a size, and saved files hold the trees that it gives.
    """
    if not spot.merge:
        return spot
    higher = replace(spot, merge=spot.merge + 1e-12 * (1 + spot.merge))
    return spot if all_actions(higher) == all_actions(spot) else higher


def check_edits(spot: Spot) -> None:
    """Refuse a line to add or remove that the tree has no place for."""
    if not spot.edits:
        return
    if (cards := (spot.rules or {}).get("board_cards")) and cards != len(spot.cards):
        raise InputError(f"The edited lines are for a board of {cards} cards. Give such a board.")
    lines = {"/".join(node.betting) for nodes in grow(replace(spot, removed=())) for node in nodes}
    for line in (*spot.added, *spot.removed):
        if line not in lines:
            raise InputError(
                f"The line {line!r} is illegal, or not in this tree. A file's lines are in chips, "
                "so keep its street, pot, stack and sizes."
            )


def sized(spot: Spot, node: BettingNode, chips: float) -> str:
    """The full name of a bet or raise to `chips` for the street, if the rules allow that."""
    own, facing, most = _stakes(spot, node)
    if facing == most:
        raise InputError("A player is all-in, so the other can only fold or call.")
    least, total = min(_least(spot, own, facing), most), spot.to_ticks(min(chips, 2 * spot.stack))
    if not (least <= total <= most and math.isclose(total, chips * spot.scale)):
        low, high, step = map(spot.to_chips, (least, most, 1))
        raise InputError(
            f"The rules allow no {'raise to' if facing else 'bet of'} {chips:g} here. Give a total "
            f"for the street from {low} to {high}, in steps of {step}."
        )
    return _name(spot, total, facing, most)


def _start(spot: Spot) -> BettingNode:
    """The node after `spot.line`, as a root."""
    node = BettingNode("decision", spot.first_street, 0)
    if node.street == PREFLOP:
        small, big = (spot.exact(spot.ante + blind) for blind in spot.blinds)
        node.player, node.opening, node.bets = PLAYERS.index(spot.small_blind), spot.ante, 1
        node.spent = (big, small) if node.player else (small, big)
    for step in spot.line:
        if node.kind == "deal" and is_deal(step):
            node = _deal(spot, node)
        elif node.kind == "decision" and step in (totals := dict(_options(spot, node))):
            node = _act(spot, node, step, totals[step])
        else:
            raise InputError(f"The spot has no line {'/'.join(spot.line)}. Build it again.")
    return replace(node, parent=None, before=node.betting)


def _grow_street(
    spot: Spot, roots: list[BettingNode], room: int, stop: Stop | None
) -> list[BettingNode]:
    nodes, pending = [], roots[::-1]
    while pending:
        nodes.append(node := pending.pop())
        if len(nodes) + len(pending) > room:
            raise InputError(
                f"The betting tree has over {MOST_NODES:,} nodes before any card is dealt, and "
                "will not fit in memory. Use fewer or larger bets and raises, or a shorter stack."
            )
        if stop and node.kind == "decision" and stop(node):
            node.kind = "leaf"
        if node.kind == "decision":
            node.children = [_act(spot, node, *option) for option in _options(spot, node)]
            pending += node.children[::-1]
    return nodes


def _deal(spot: Spot, node: BettingNode) -> BettingNode:
    street, spent = node.street + 1, node.spent
    kind = "decision" if spent[0] < spot.stack else _closed(street)
    donk = node.action == "call" and node.player == 1
    node.children = [BettingNode(kind, street, 0, node, spent=spent, opening=spent[0], donk=donk)]
    return node.children[0]


def _closed(street: int) -> str:
    return "showdown" if street == 2 else "deal"


def _opens(spot: Spot, node: BettingNode) -> bool:
    """Whether it is the small blind's first turn, after which the big blind still has one."""
    return node.street == PREFLOP and node.bets == 1 and PLAYERS[node.player] == spot.small_blind


def _act(spot: Spot, node: BettingNode, action: str, total: int) -> BettingNode:
    spent, closed = spot.to_chips(spot.to_ticks(node.opening) + total), _closed(node.street)
    closes = action == "call" or (action == "check" and node.player == 1)
    if node.street == PREFLOP:
        closes = action in ("call", "check") and not _opens(spot, node)
        closed = "deal" if spot.flops and spent < spot.stack else "showdown"
    return BettingNode(
        kind="fold" if action == "fold" else closed if closes else "decision",
        street=node.street,
        player=1 - node.player,
        spent=(node.spent[0], spent) if node.player else (spent, node.spent[1]),
        parent=node,
        action=action,
        opening=node.opening,
        bets=node.bets + (action not in ("fold", "check", "call")),
    )


def _options(spot: Spot, node: BettingNode) -> list[tuple[str, int]]:
    """Each action's name, and the ticks that the player has then put in on this street."""
    own, facing, most = _stakes(spot, node)
    passive = [("fold", own), ("call", facing)] if facing > own else [("check", own)]
    if not spot.limp and _opens(spot, node):
        passive = [("fold", own)]
    totals = _totals(spot, node, own, facing, most) if facing < most else []
    added, removed = spot.edits.get(node.betting, ([], [])) if spot.edits else ([], [])
    for action in added:
        total = spot.to_ticks(float(action.split()[-1]))
        if min(_least(spot, own, facing), most) <= total <= most and facing < most:
            totals = sorted({*totals, total})
    options = passive + [(_name(spot, total, facing, most), total) for total in totals]
    if not (kept := [option for option in options if option[0] not in removed]):
        raise InputError(f"Every action after {'/'.join(node.betting)!r} is removed. Keep one.")
    return kept


def _stakes(spot: Spot, node: BettingNode) -> list[int]:
    """The ticks that the player and the other have put in on this street, and the most they can."""
    amounts = node.spent[node.player], node.spent[1 - node.player], spot.stack
    return [spot.to_ticks(chips - node.opening) for chips in amounts]


def _least(spot: Spot, own: int, facing: int) -> int:
    """A raise is at least the last bet or raise. An all-in may fall short of that."""
    return facing + max(facing - own, spot.to_ticks(spot.min_bet))


def _name(spot: Spot, total: int, facing: int, most: int) -> str:
    return f"{'allin' if total == most else 'raise' if facing else 'bet'} {spot.to_chips(total)}"


def _totals(spot: Spot, node: BettingNode, own: int, facing: int, most: int) -> list[int]:
    pot, least = spot.to_ticks(spot.pot + 2 * node.opening) + 2 * facing, _least(spot, own, facing)
    name = "raises" if facing else "donks" if node.donk else "bets"
    if node.street == PREFLOP:
        name = LEVELS[min(node.bets, len(LEVELS)) - 1]
    sizes = spot.sizes_in_ticks(name, node.street, node.player)
    amounts = spot.to_ticks(node.opening), own, facing, least, most, pot
    turn = Turn(node.street, node.player, node.bets, sizes, *amounts)
    totals = {most} if turn.behind <= pot * spot.add_allin else set()
    for total in (max(total, least) for total in wanted(spot, turn)):
        committed = most - total <= (pot + 2 * (total - facing)) * spot.force_allin
        totals.add(most if committed or total > most else total)
    kept: list[int] = []
    for total in sorted(totals, reverse=True):
        if not kept or (pot + kept[-1] - facing) / (pot + total - facing) >= 1 + spot.merge:
            kept.append(total)
    return kept[::-1]
