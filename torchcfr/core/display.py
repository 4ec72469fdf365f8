"""Games and policies in a notebook. The work does not grow with the game."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

from torchcfr._util.display import Markup, facts, note, share, table, tag

if TYPE_CHECKING:
    from torchcfr.core.game import Game
    from torchcfr.core.policy import Policy

INFOSETS, ACTIONS = 12, 8  # the most that are shown


def game_facts(game: "Game") -> Markup:
    """A table of the game's players, sizes and constraints."""
    plexes = game.treeplexes
    constant = f"constant sum {game.constant_sum:g}" if game.constant_sum else "zero-sum"
    return facts(
        {
            "players": f"{len(plexes)}, {constant if game.zero_sum else 'general-sum'}",
            "infosets": f"{game.num_infosets:,}",
            "sequences": " + ".join(f"{plex.num_sequences:,}" for plex in plexes),
            "recall": "imperfect" if any(plex.ties is not None for plex in plexes) else None,
            "symmetry": "symmetric infosets are stored once" if game.has_symmetry else None,
            "locks": "at some infosets" if any(own.locked is not None for own in plexes) else None,
            "locked frequencies": sum(len(plex.frequencies) for plex in plexes) or None,
            "tremble": plexes[0].tremble or None,
            "batch": list(game.batch_shape) or None,
            "tensors": f"{str(game.dtype).removeprefix('torch.')} on {game.device}",
        }
    )


def first_strategies(policy: "Policy") -> list[Markup]:
    """A table of each player's first infosets, and a note on what it leaves out."""
    game = policy.game
    if any(strategy.ndim > 1 for strategy in policy.strategies):
        return [note("This is a batch. For a table of strategies, pick one, as in solution[0].")]
    most = max(1, INFOSETS // len(game.players))
    rows = [row for player in game.players for row in islice(_rows(policy, player), most)]
    rows.sort(key=lambda row: row[:2])
    rest = game.num_infosets - len(rows)
    more = note(f"{rest:,} more infoset{'s' * (rest > 1)}. Read any with strategy(infoset).")
    return [table(("player", "infoset", "strategy"), rows), *[more] * (rest > 0)]


def _rows(policy: "Policy", player: int) -> Iterator[tuple[int, Markup, Markup]]:
    treeplex, labels = policy.game.treeplexes[player], policy.game.labels[player]
    for index, span in treeplex.distinct_infosets():
        shares = policy.strategies[player][span.start : span.stop : span.step].tolist()
        actions = labels.actions(index)
        likeliest = sorted(range(len(shares)), key=lambda action: -shares[action])[:ACTIONS]
        bars = [share(actions[action], shares[action]) for action in sorted(likeliest)]
        rest = f" and {len(shares) - ACTIONS:,} more" * (len(shares) > ACTIONS)
        yield player, tag("code", labels.name(index)), tag("span", *bars, rest)
