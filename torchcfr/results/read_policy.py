"""Reading an exported strategy, also after a spreadsheet or an editor has saved it."""

import math
import os
from collections.abc import Callable, Collection, Iterator
from itertools import compress, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfr._util.archive import check_version, how_to_open
from torchcfr._util.precision import plain_modes
from torchcfr._util.spreadsheets import parse_all, parse_number, read_columns
from torchcfr._util.text import at_line, errors_in, loosely, parse_json, read_text
from torchcfr.core.game import Game
from torchcfr.core.labels import Listing, texts
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.tables import COLUMNS, KIND, VERSION, InfosetRow, from_cell
from torchcfr.core.tree import spans
from torchcfr.errors import InputError, unknown
from torchcfr.games.limits import MAX_PLAYERS
from torchcfr.games.load import load_game

NEEDED, OPTIONAL = COLUMNS[:4], (*COLUMNS[4:], "format_version")


class Rows(NamedTuple):
    """[n] some rows of a file, with one action in each."""

    players: np.ndarray
    names: np.ndarray
    actions: np.ndarray
    probabilities: np.ndarray
    # Only a report reads these two, so a CSV's are still text.
    reach: list[Any]
    values: list[Any]


@plain_modes
def load_policy(game: Game | Any, path: str | os.PathLike[str]) -> Policy:
    """The policy of `game` in a CSV or JSON file that `export` wrote.

    game: a `Game`, or anything that `load_game` takes.
    path: the file, which a spreadsheet or an editor may have saved since.

    >>> import tempfile, torchcfr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     torchcfr.uniform_policy(load_game("kuhn")).export(f"{folder}/kuhn.csv")
    ...     load_policy("kuhn", f"{folder}/kuhn.csv")["1b"]
    {'Pass': 0.5, 'Bet': 0.5}
    """
    if Path(path).suffix == ".npz":
        raise InputError(f"{path} is no table. {how_to_open(path)} That has the policy.")
    game = load_game(game)
    game.check_listing("Read its policy from a saved solve, with Solution.load(path).policy.")
    readers = [StrategyReader(game.without_symmetry(), player) for player in game.players]
    for rows in _read(Path(path), len(game.players)):
        with errors_in(path):
            for player in set(rows.players.tolist()):
                own = rows.players == player
                readers[game.check_player(player)].add(*(column[own] for column in rows[1:4]))
    decimals = max(reader.decimals.max(initial=1) for reader in readers)
    with errors_in(path):
        return as_policy(game, [own.strategy(min(decimals, 2)) for own in readers], widen=True)


def read_infosets(path: Path) -> list[InfosetRow]:
    """The infosets in an exported file, read without the game."""
    found: dict[tuple[int, str], InfosetRow] = {}
    for rows in _read(path, MAX_PLAYERS):
        columns = (
            *(column.tolist() for column in rows[:4]),
            *map(_optional_numbers, rows[4:], (0.0, None)),
        )
        for player, name, action, share, reach, value in zip(*columns, strict=True):
            if (row := found.get((player, name))) is None:
                row = found[player, name] = InfosetRow(player, name, reach, [], [], [])
            row.actions.append(action)
            row.probabilities.append(share)
            row.values.append(value)
    return list(found.values())


class StrategyReader:
    """Collects one player's rows of a file into a strategy. Shapes are those of a `Listing`."""

    def __init__(self, game: Game, player: int) -> None:
        self.game, self.player, self.listing = game, player, Listing.of(game, player)
        names = self.listing.names.tolist()
        self._places = dict(zip(names, range(len(names)), strict=True))
        self._match = _name_matcher(self._places)
        self._shares = np.zeros(game.payoff.shape[player])  # [S]
        self._given = np.zeros(len(self._shares), np.int64)  # [S] how many rows each has had
        self.decimals = np.ones(len(names), np.int8)  # [D] the most that its probabilities have

    def add(self, names: np.ndarray, actions: np.ndarray, shares: np.ndarray) -> None:
        """Take n rows. It is quickest if an infoset's actions come together and in order."""
        own, starts = self.listing, np.flatnonzero(np.append(True, names[1:] != names[:-1]))
        lengths = np.diff(starts, append=len(names))
        places = self._find(names[starts]).repeat(lengths)
        firsts, strides = own.firsts[places], own.strides[places]
        steps = spans(np.zeros_like(lengths), lengths) % own.counts[places]
        for row in np.flatnonzero(own.actions[firsts + steps * strides] != actions):
            steps[row] = self._find_action(places[row], actions[row])
        np.add.at(self._given, sequences := firsts + steps * strides, 1)
        for row in np.flatnonzero(self._given[sequences] > 1):
            action, name = own.actions[sequences[row]], own.names[places[row]]
            raise InputError(f"{action!r} is listed twice at infoset {name!r}. Delete one.")
        self._shares[sequences] = shares
        np.maximum.at(self.decimals, places, _decimals(shares))

    @np.errstate(all="ignore")  # `as_policy` refuses numbers that overflow
    def strategy(self, decimals: int) -> Any:
        """The rows so far as a tensor [S], or as a table if some infosets have none.

        An infoset's probabilities are rescaled if rounding explains why they do not sum to 1. They
        are taken to have at least `decimals` decimals: beside 0.25, 0.5 is short for 0.50.
        """
        own, shares, ties = self.listing, self._shares, self.game.treeplexes[self.player].ties
        sequences, places = own.sequences(), np.arange(len(own.names)).repeat(own.counts)
        totals, rows = (np.bincount(places, each[sequences]) for each in (shares, self._given))
        slack = rows * 0.5 * 10.0 ** -self.decimals.clip(decimals) + 1e-12
        shares[sequences] /= np.where((totals > 0) & (abs(totals - 1) <= slack), totals, 1)[places]
        if rows.all():
            shares[0] = 1
            return torch.from_numpy(shares if ties is None else shares[ties])
        listed, labels = own.pick(rows > 0), self.game.labels[self.player]
        table = dict(zip(listed.names, listed.rows(shares), strict=True))
        if labels.recalls_more:  # a table of the listed game has OpenSpiel's names, and no others
            shared = [*map(labels.openspiel_name, own.infosets.tolist())]
            if table.keys() == set(shared):
                return dict(zip(own.names, map(table.get, shared), strict=True))
        return table

    def _find(self, names: np.ndarray) -> np.ndarray:
        """[n] the index in the listing of each infoset's name."""
        places = np.fromiter(map(self._places.get, names, repeat(-1)), np.int64)
        for row in np.flatnonzero(places < 0):
            if (name := self._match(names[row])) not in self._places:
                raise InputError(
                    f"Player {self.player} of {self.game.name} has no infoset {name!r}. Check that "
                    "this is the right game, and that no spreadsheet has changed the name."
                )
            places[row] = self._places[name]
        return places

    def _find_action(self, place: int, text: str) -> int:
        own = self.listing
        actions = own.actions[own.firsts[place] :: own.strides[place]][: own.counts[place]].tolist()
        if (action := _name_matcher(actions)(text)) not in actions:
            raise unknown(f"action (at infoset {own.names[place]!r})", action, actions)
        return actions.index(action)


@np.errstate(all="ignore")
def _decimals(shares: np.ndarray) -> np.ndarray:
    """[n] how many decimals each number has, from 1 to 6."""
    longer = [abs(shares.round(places) - shares) > 1e-12 for places in range(1, 6)]
    return 1 + np.array(longer).sum(0, np.int8)


def _name_matcher(exact: Collection[str]) -> Callable[[str], str]:
    """A function from a text to the one name in `exact` that it equals, if need be `loosely`.

    Any other text is returned as it is.
    """
    loose: dict[str, list[str]] = {}

    def match(text: str) -> str:
        if text in exact:
            return text
        for name in () if loose else exact:
            loose.setdefault(loosely(name), []).append(name)
        found = loose.get(loosely(text), [])
        return found[0] if len(found) == 1 else text

    return match


def _read(path: Path, players: int) -> Iterator[Rows]:
    text = read_text(path)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        yield _from_json(path, text)
        return
    for lines, columns in read_columns(
        path, text, NEEDED, OPTIONAL, "Export it again, or add one."
    ):
        yield _from_csv(path, lines, columns, players)


def _from_json(path: Path, text: str) -> Rows:
    try:
        content = parse_json(path, text, "Export it again.")
        check_version(path, content, KIND, VERSION)
        return _from_objects(content["infosets"])
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f'{path} is no exported strategy. Each of its "infosets" needs a "player" (from 0), '
            'an "infoset" and a "strategy" of {action: probability}.'
        ) from None


def _from_objects(items: list[dict[str, Any]]) -> Rows:
    strategies = [item["strategy"] for item in items]
    if not all(counts := [*map(len, strategies)]):
        raise ValueError("a strategy is empty")
    players = np.array([range(MAX_PLAYERS).index(item["player"]) for item in items], np.int64)
    names = texts(str(item["infoset"]) for item in items)
    reach = texts(item.get("reach", 0) for item in items)
    return Rows(
        players.repeat(counts),
        names.repeat(counts),
        texts(action for own in strategies for action in own),
        np.array([float(share) for own in strategies for share in own.values()]),
        reach.repeat(counts).tolist(),
        [(item.get("values") or {}).get(action) for item in items for action in item["strategy"]],
    )


def _from_csv(path: Path, lines: list[int], columns: list[list[str]], players: int) -> Rows:
    who, names, actions, shares, reach, values, versions = columns
    if not all(map(str.strip, set(actions))):
        named = [bool((name + action).strip()) for name, action in zip(names, actions, strict=True)]
        # Blank rows, notes and totals have no names, and no player with a probability.
        for line, player, share in compress(zip(lines, who, shares, strict=True), ~np.array(named)):
            if player.strip().isdigit() and share.strip():
                raise at_line(
                    path, line, "it has no infoset and no action. Name them, or delete it."
                )
        lines, columns = [*compress(lines, named)], [[*compress(own, named)] for own in columns]
        who, names, actions, shares, reach, values, versions = columns
    if (version := max((_number(cell) or 0 for cell in set(versions)), default=0)) > VERSION:
        check_version(path, {"format": KIND, "version": version}, KIND, VERSION)
    numbers, probabilities = _numbers(who), _numbers(shares)
    for row in np.flatnonzero(~np.isin(numbers, range(players))):
        remedy = f"Write one from 0 to {players - 1}."
        raise at_line(path, lines[row], f"the player is {who[row]!r}. {remedy}")
    for row in np.flatnonzero(np.isnan(probabilities)):
        remedy = "Write a number from 0 to 1."
        raise at_line(path, lines[row], f"the probability is {shares[row]!r}. {remedy}")
    plain = (texts(map(from_cell, own) if "'" in "".join(own) else own) for own in (names, actions))
    return Rows(numbers.astype(np.int64), next(plain), next(plain), probabilities, reach, values)


def _numbers(cells: list[str]) -> np.ndarray:
    """[n] with NaN for a cell that has none."""
    plain = parse_all(cells)
    return np.array([*map(_number, cells)], float) if plain is None else plain


def _optional_numbers(cells: list[Any], blank: float | None) -> list[Any]:
    """The number in each cell; `blank` for text that is none, and None for JSON's null."""
    found = [*map(_number, map(str, cells))]
    return [
        blank if x is None and cell is not None else x for x, cell in zip(found, cells, strict=True)
    ]


def _number(cell: str) -> float | None:
    try:
        number: float | None = float(cell)
    except ValueError:
        # No probability has thousands, so a comma is a decimal mark.
        number = parse_number(cell, "," if "," in cell else ".") if cell else None
    return number if number is not None and math.isfinite(number) else None
