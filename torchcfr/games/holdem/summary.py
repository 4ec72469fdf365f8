"""The size of a spot, and what its bet sizes come to."""

from collections import Counter
from collections.abc import Iterator

from torchcfr._util.memory import format_bytes
from torchcfr.core.memory import estimate
from torchcfr.games.holdem.arrange import Arrangement
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.cards import PLAYERS, STREETS

MOST_LINES = 6  # for each street


def full_size(tree: Arrangement) -> dict[str, int]:
    """The counts when every hand is dealt, card by card, whatever the ranges say."""
    deck = 52 - len(tree.spot.cards)
    hands, faced = deck * (deck - 1), (deck - 2) * (deck - 3)
    histories, infosets, terminals, boards, seen = 1 + hands, 0, 0, hands * faced, hands
    for dealt, street in enumerate(tree.nodes):
        kinds = Counter(node.kind for node in street)
        histories += len(street) * boards
        terminals += (kinds["fold"] + kinds["showdown"]) * boards
        infosets += kinds["decision"] * seen
        boards, seen = boards * (deck - 4 - dealt), seen * (deck - 2 - dealt)
    depths: dict[BettingNode | None, int] = {None: 2}  # the two hands
    for street in tree.nodes:
        for node in street:
            depths[node] = depths[node.parent] + 1
    return {
        "histories": histories,
        "infosets": infosets,
        "terminals": terminals,
        "depth": max(depths.values()),
        "largest_infoset": faced,
    }


def figure(amount: float, digits: int) -> str:
    """To so many significant digits, but a large amount in full."""
    return f"{amount:,.0f}" if abs(amount) >= 10 ** (digits - 1) else f"{amount:,.{digits}g}"


def describe(tree: Arrangement) -> str:
    spot, size, sequences = tree.spot, full_size(tree), sum(tree.layout.shape)
    cap = f", at most {spot.rake_cap:,g} chips" if spot.rake_cap else ""
    oop, ip = map(len, tree.layout.hands)
    single, double = (format_bytes(estimate(sequences, itemsize)) for itemsize in (4, 8))
    return "\n".join(
        [
            f"{STREETS[spot.first_street].capitalize()} {spot.board}, pot {spot.pot:,}, "
            f"stack {spot.stack:,}; oop has {oop:,} hands and ip {ip:,}",
            *([f"The subgame after {'/'.join(spot.line)}"] if spot.line else []),
            *([f"Rake {100 * spot.rake:g}% of the matched pot{cap}"] if spot.rake else []),
            f"In full: {size['histories']:,} histories, {size['infosets']:,} infosets, "
            f"{size['terminals']:,} terminals, depth {size['depth']}",
            f"Stored: {sequences:,} sequences, which the fused engine keeps in {single} "
            f"(float32) or {double} (float64)",
            "Sizes in chips, as totals for the street:",
            *(f"  {line}" for street in tree.nodes for line in _sizes(tree, street)),
        ]
    )


def _sizes(tree: Arrangement, street: list[BettingNode]) -> Iterator[str]:
    """A line for each situation with a choice of size, the first bets and small pots first."""
    players: dict[tuple[float, int, float, str], set[int]] = {}
    for node in street:
        if sizes := ", ".join(action for action in node.actions if " " in action):
            amounts = tree.spot.pot + 2 * node.opening, max(node.spent) - node.opening
            pot, facing = map(tree.spot.exact, amounts)
            players.setdefault((pot, node.bets, facing, sizes), set()).add(node.player)
    name = STREETS[street[0].street]
    for pot, _, facing, sizes in (keys := sorted(players))[:MOST_LINES]:
        who = " and ".join(PLAYERS[player] for player in sorted(players[pot, _, facing, sizes]))
        yield f"{name}, pot {pot}, {who}{f' facing {facing}' if facing else ''}: {sizes}"
    if keys[MOST_LINES:]:
        yield f"{name}: {len(keys) - MOST_LINES:,} more situations; any node lists its actions"
