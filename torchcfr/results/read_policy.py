"""Reading an exported strategy, also after a spreadsheet or an editor has saved it."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from torchcfr._util.archive import check_version, how_to_open
from torchcfr._util.precision import plain_modes
from torchcfr._util.spreadsheets import parse_number, records
from torchcfr._util.text import at_line, loosely, parse_json, read_text
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.tables import KIND, VERSION, InfosetRow, from_cell
from torchcfr.errors import InputError
from torchcfr.games.limits import MAX_PLAYERS
from torchcfr.games.load import load_game

NEEDED = ("player", "infoset", "action", "probability")
OPTIONAL = ("reach", "value", "format_version")


@plain_modes
def load_policy(game: Game | Any, path: str | os.PathLike[str]) -> Policy:
    """The policy of `game` in a CSV or JSON file that `export` wrote.

    game: a `Game`, or anything that `load_game` takes.
    path: the file, which a spreadsheet or an editor may have saved since.
    """
    if Path(path).suffix == ".npz":
        raise InputError(f"{path} is no table. {how_to_open(path)} That has the policy.")
    game = load_game(game)
    game.check_listing("Read its policy from a saved solve, with Solution.load(path).policy.")
    rows = read_infosets(Path(path), len(game.players))
    try:
        for player in {row.player for row in rows}:
            game.check_player(player)
        tables = [_table(game.without_symmetry(), player, rows) for player in game.players]
        return as_policy(game, tables, widen=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_infosets(path: Path, players: int = MAX_PLAYERS) -> list[InfosetRow]:
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    return _from_json(path, text) if is_json else _from_csv(path, text, players)


def _table(game: Game, player: int, rows: list[InfosetRow]) -> dict[str, dict[str, float]]:
    labels = game.labels[player]
    table: dict[str, dict[str, float]] = {}
    infosets = {labels.name(j): j for j in range(game.treeplexes[player].num_infosets)}
    infoset_name = _speller(infosets)
    decimals = _decimals((share for row in rows for share in row.probabilities), most=2)
    for row in (row for row in rows if row.player == player):
        if (name := infoset_name(row.name)) not in infosets:
            raise InputError(
                f"Player {player} of {game.name} has no infoset {name!r}. Check that this is the "
                "right game, and that no spreadsheet has changed the name."
            )
        actions = map(_speller(labels.actions(infosets[name])), row.actions)
        strategy = table.setdefault(name, {})
        for action, share in zip(actions, row.probabilities, strict=True):
            if action in strategy:
                raise InputError(f"{action!r} is listed twice at infoset {name!r}. Delete one.")
            strategy[action] = share
    if labels.recalls_more:  # a table of the listed game has OpenSpiel's names, and no others
        shared = {name: labels.openspiel_name(j) for name, j in infosets.items()}
        if table.keys() == set(shared.values()):
            table = {name: table[shared[name]] for name in infosets}
    return {name: _unrounded(strategy, decimals) for name, strategy in table.items()}


def _unrounded(strategy: dict[str, float], decimals: int) -> dict[str, float]:
    """Rescaled, if rounding explains its sum. 0.5 is short for 0.50 in a file of two `decimals`."""
    total, places = sum(strategy.values()), max(decimals, _decimals(strategy.values()))
    if total > 0 and abs(total - 1) <= len(strategy) * 0.5 * 10.0**-places + 1e-12:
        return {action: share / total for action, share in strategy.items()}
    return strategy


def _decimals(shares: Iterable[float], most: int = 6) -> int:
    """The fewest, from 1 to `most`, that write all of the `shares`."""
    places = 1
    for share in shares:
        while places < most and abs(round(share, places) - share) > 1e-12:
            places += 1
    return places


def _speller(names: Iterable[str]) -> Callable[[str], str]:
    """Maps a text to the one name that it equals, if need be `loosely`."""
    exact = set(names)
    loose: dict[str, list[str]] = {}

    def spell(text: str) -> str:
        if text in exact:
            return text
        for name in () if loose else exact:
            loose.setdefault(loosely(name), []).append(name)
        found = loose.get(loosely(text), [])
        return found[0] if len(found) == 1 else text

    return spell


def _from_json(path: Path, text: str) -> list[InfosetRow]:
    try:
        content = parse_json(path, text, "Export it again.")
        check_version(path, content, KIND, VERSION)
        return [_from_object(item) for item in content["infosets"]]
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f'{path} is no exported strategy. Each of its "infosets" needs a "player" (from 0), '
            'an "infoset" and a "strategy" of {action: probability}.'
        ) from None


def _from_object(item: dict[str, Any]) -> InfosetRow:
    strategy, values = item["strategy"], item.get("values") or {}
    player, shares = range(MAX_PLAYERS).index(item["player"]), [float(p) for p in strategy.values()]
    expected = [values.get(action) for action in strategy]
    return InfosetRow(
        player, str(item["infoset"]), item.get("reach", 0), [*strategy], shares, expected
    )


def _from_csv(path: Path, text: str, players: int) -> list[InfosetRow]:
    found: dict[tuple[float | None, str], InfosetRow] = {}
    for line, (who, name, action, share, reach, value, version) in _records(path, text):
        if (number := _number(version)) is not None and number > VERSION:
            check_version(path, {"format": KIND, "version": number}, KIND, VERSION)
        if (player := _number(who)) not in range(players):
            raise at_line(path, line, f"the player is {who!r}. Write one from 0 to {players - 1}.")
        if (probability := _number(share)) is None:
            raise at_line(path, line, f"the probability is {share!r}. Write a number from 0 to 1.")
        if not name.strip() and not action.strip():
            raise at_line(path, line, "it has no infoset and no action. Name them, or delete it.")
        if (row := found.get((player, name))) is None:
            row = InfosetRow(int(player or 0), from_cell(name), _number(reach) or 0.0, [], [], [])
            found[player, name] = row
        row.actions.append(from_cell(action))
        row.probabilities.append(probability)
        row.values.append(_number(value))
    return list(found.values())


def _records(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells, in the order of NEEDED and OPTIONAL, of each row of data."""
    for line, cells in records(path, text, NEEDED, OPTIONAL, "Export it again, or add one."):
        who, infoset, action, share = (cell.strip() for cell in cells[:4])
        # Blank rows, notes and totals have no names, and no player with a probability.
        if infoset or action or (who.isdigit() and share):
            yield line, cells


def _number(cell: str) -> float | None:
    try:
        number: float | None = float(cell)
    except ValueError:
        # No probability has thousands, so a comma is a decimal mark.
        number = parse_number(cell, "," if "," in cell else ".") if cell else None
    return number if number is not None and math.isfinite(number) else None
