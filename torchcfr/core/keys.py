"""Finding infosets and actions by name. Where players share a name, its key says whose it is."""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

from torchcfr._util.inputs import as_name
from torchcfr.core.labels import Labels
from torchcfr.errors import InputError, unknown

if TYPE_CHECKING:
    from torchcfr.core.game import Game

MOST_KEYS = 2_000_000

Found = tuple[int, list[int]]  # a player, and an infoset's numbers: several if it is tied


class Key(NamedTuple):
    player: int
    infoset: str


class UnknownInfosetError(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError's would put the message in quotes


def find_all(game: "Game", key: Any, player: int | None = None) -> list[Found]:
    """A Python game may name an infoset by a pair, so a plain pair is first tried as a name."""
    players = game.players if player is None else [game.check_player(player)]
    name = as_name(key)
    found = [(p, infosets) for p in players if (infosets := game.labels[p].find(name))]
    if not found and isinstance(key, tuple) and len(key) == 2 and key[0] in players:
        infosets = game.labels[owner := int(key[0])].find(as_name(key[1]))
        return [(owner, infosets)] if infosets else []
    return found


def find_one(game: "Game", key: Any, player: int | None = None) -> Found:
    found, name = find_all(game, key, player), as_name(key)
    if len(found) > 1:
        who = "Both" if len(game.players) == 2 else "Several"
        raise InputError(
            f"{who} players have an infoset {name!r}. Say which player you mean, with player= or "
            f"as ({found[0][0]}, {name!r})."
        )
    if not found and (others := find_all(game, key)):
        raise UnknownInfosetError(
            f"The infoset {name!r} is player {others[0][0]}'s, not player {player}'s. Leave out "
            "player=, or that infoset."
        )
    if not found:
        players = game.players if player is None else [int(player)]
        counts = {p: game.treeplexes[p].num_infosets for p in players}
        names = (game.labels[p].name(j) for p in players for j in range(min(counts[p], 1000)))
        some = [*map(repr, dict.fromkeys(names))]
        total = sum(counts.values()) if max(counts.values()) > 1000 else len(some)
        error = unknown("infoset", name, some, most=5, total=total)
        raise UnknownInfosetError(*error.args)
    return found[0]


def own_rows(table: Mapping[Any, Any], player: int) -> dict[str, Any]:
    """A table by name, in which the keys (player, name) of this `player` count as their names."""
    pairs = (key for key in table if isinstance(key, tuple) and len(key) == 2 and key[0] == player)
    rows = {as_name(key[1]): table[key] for key in pairs}
    return rows | {as_name(key): row for key, row in table.items()}


def by_action_name(row: Any, labels: Labels, infoset: int) -> Any:
    """A row of OpenSpiel's, [(action's number, probability), ...], by name. Others stay."""
    if not (isinstance(row, list | tuple) and row and all(map(_is_numbered, row))):
        return row
    names = dict(zip(labels.action_ids(infoset), labels.actions(infoset), strict=True))
    # It lists illegal actions too, with a probability of 0.
    return {names.get(k, f"number {k}"): share for k, share in row if share or k in names}


def _is_numbered(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], Integral)


def all_keys(game: "Game", remedy: str) -> Iterator[str | Key]:
    """One for each infoset, player by player. Too many are refused at once."""
    if game.num_infosets > MOST_KEYS:
        raise InputError(
            f"{game.name} has {game.num_infosets:,} infosets, too many to list. {remedy}"
        )

    def key(player: int, name: str) -> str | Key:
        shared = any(game.labels[other].find(name) for other in game.players if other != player)
        return Key(player, name) if shared else name

    return (
        key(player, game.labels[player].name(index))
        for player in game.players
        for index, _ in game.treeplexes[player].distinct_infosets()
    )
