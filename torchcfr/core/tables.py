"""A policy as a table: each infoset's name and reach, and its actions' probabilities and values.

It is written as CSV or JSON, which docs/format.md defines, or given as a data frame.
"""

import codecs
import json
import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice, repeat
from json.encoder import encode_basestring_ascii as quoted
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.display import data_frame
from torchcfr._util.files import atomic_write
from torchcfr._util.spreadsheets import format_floats
from torchcfr.core.labels import Listing, texts
from torchcfr.core.scoring import reaches_of
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from torchcfr.core.game import Game
    from torchcfr.core.policy import Policy

log = logging.getLogger("torchcfr")

KIND, VERSION = "torchcfr strategy", 1
COLUMNS = "player", "infoset", "action", "probability", "reach", "value"
PIECE = 2048  # infosets that are written at a time
PICK_ONE = "This is a batch of policies. Pick one first, as in solution[0]."

# The names that a spreadsheet would run as formulas or turn into numbers.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+"
_CHANGED = re.compile(
    rf"""
    [\s'=+\-@#＝＋－＠].*                        # a formula, an error code, or the mark itself
    | true | false | \Z
    | (?!(0|[1-9]\d{{0,10}})\Z)                 # a small whole number comes back as it was
      (?=([\d\s.,/:%$€£()+\-] | (?<=\d)e | \ [ap]m?\Z | {_MONTH})+\Z) \D*\d.*  # a number or a date
    """,
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


class InfosetRow(NamedTuple):
    """One infoset of an exported strategy."""

    player: int
    name: str
    reach: float | None  # the probability that play comes here, if the game knows it
    actions: list[str]
    probabilities: list[float]
    # What the player expects after each action; None if the others or chance never comes here.
    values: list[float | None]


class Table(NamedTuple):
    """One player's D infosets, sorted by name, and their n actions. NaN stands for None."""

    player: int
    names: np.ndarray  # [D]
    reach: np.ndarray  # [D]
    counts: np.ndarray  # [D] how many actions each has
    actions: np.ndarray  # [n]
    probabilities: np.ndarray  # [n]
    values: np.ndarray  # [n]

    def pieces(self) -> Iterator["Table"]:
        """The table in parts, each so small that its text stays in the processor's cache."""
        ends = np.append(0, self.counts.cumsum())
        for first in range(0, len(self.names), PIECE):
            some = slice(first, min(first + PIECE, len(self.names)))
            rows = slice(ends[some.start], ends[some.stop])
            yield Table(self.player, *(x[some] for x in self[1:4]), *(x[rows] for x in self[4:]))

    def by_infoset(self, column: Iterable[Any]) -> Iterator[Iterator[Any]]:
        """A `column` [n] in parts, one for each infoset. Read each before taking the next."""
        return map(islice, repeat(iter(column)), self.counts.tolist())


def tables(policy: "Policy") -> Iterator[Table]:
    """Each player's `Table`."""
    if policy.game.batch_shape or any(strategy.ndim > 1 for strategy in policy.strategies):
        raise InputError(PICK_ONE)
    policy = policy.without_symmetry()
    game = policy.game.detach().to("cpu", torch.float64)
    strategies = tuple(each.detach().to("cpu", torch.float64) for each in policy.strategies)
    for player, (reach, values) in enumerate(reach_and_values(game, strategies)):
        treeplex, strategy = game.treeplexes[player], strategies[player]
        if reach.isnan().any():
            log.warning(f"Player {player} has no reach or values: the payoff lacks terminal_reach.")
        if not torch.allclose(treeplex.normalize(treeplex.tie(strategy)), strategy, atol=1e-6):
            raise InputError(
                "This policy differs between tied infosets, as a best response may, so a table "
                "by name cannot hold it. Score it with torchcfr.score instead."
            )
        names = (own := Listing.of(game, player)).names.tolist()
        own = own.pick(np.array(sorted(range(len(names)), key=names.__getitem__), np.int64))
        sequences = own.sequences()
        columns = (each[sequences] for each in (own.actions, strategy.numpy(), values.numpy()))
        yield Table(player, own.names, reach.numpy()[own.firsts], own.counts, *columns)


def infosets(policy: "Policy") -> Iterator[InfosetRow]:
    """A row for each infoset, sorted by player and name."""
    for own in tables(policy):
        reach, values = (np.ma.array(x, mask=np.isnan(x)).tolist() for x in (own.reach, own.values))
        columns = own.actions, own.probabilities.tolist(), values
        lists = (map(list, own.by_infoset(column)) for column in columns)
        yield from map(InfosetRow, repeat(own.player), own.names, reach, *lists)


def reach_and_values(game: "Game", strategies: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """[S] for each player, the `reach` and the `values` of an `InfosetRow`, with NaN for None."""
    plans = reaches_of(game, tuple(strategies))
    for player, treeplex in enumerate(game.treeplexes):
        others = game.counterfactual_reach(player, plans)
        if others is None:
            others = torch.full((treeplex.num_infosets,), torch.nan)
        others = pad(others, (0, 1))[treeplex.owners]
        values = treeplex.action_values(game.payoff.utility(player, plans), strategies[player])
        reach = treeplex.tie(others * treeplex.infoset_sum(plans[player]))
        others = treeplex.tie(others)
        values = treeplex.tie(values) / others + player * game.constant_sum
        yield reach, torch.where(others > 0, values, torch.nan)


def export_policy(policy: "Policy", path: str | os.PathLike[str]) -> None:
    """`Policy.export`."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .json.")
    _check_size(policy.game)
    players = [*tables(policy)]
    words = (column.tolist() for own in players for column in (own.names, own.actions))
    with atomic_write(path) as file:
        if suffix == ".csv" and not all("".join(own).isascii() for own in words):
            file.write(codecs.BOM_UTF8)  # without it, Excel assumes a local code page
        parts = _csv(players) if suffix == ".csv" else _json(policy.game.name, players)
        file.writelines(map(str.encode, parts))


def policy_frame(policy: "Policy") -> "DataFrame":
    """`Policy.to_pandas`."""

    def columns(own: Table) -> tuple[np.ndarray, ...]:
        names, reach = own.names.repeat(own.counts), own.reach.repeat(own.counts)
        player = np.full(len(names), own.player)
        return player, names, own.actions, own.probabilities, reach, own.values

    _check_size(policy.game)
    joined = map(np.concatenate, zip(*map(columns, tables(policy)), strict=True))
    return data_frame(dict(zip(COLUMNS, joined, strict=True)))


def _check_size(game: "Game") -> None:
    if sum(game.payoff.shape) > game.table_limit:
        raise InputError(
            f"{game.name} has {sum(game.payoff.shape):,} actions, over the {game.table_limit:,} "
            "that a table takes. Read a part with strategy(infoset), export one node of a hold'em "
            "spot, or keep it all with solution.save."
        )


def _csv(players: Iterable[Table]) -> Iterator[str]:
    yield ",".join([*COLUMNS, "format_version\n"])
    for own in (piece for table in players for piece in table.pieces()):
        names = f"{own.player}," + texts(to_cells(own.names.tolist()))
        rows = zip(
            names.repeat(own.counts).tolist(),
            map(to_cell, own.actions.tolist()),
            format_floats(own.probabilities, ""),
            texts(format_floats(own.reach, "")).repeat(own.counts).tolist(),
            format_floats(own.values, ""),
            repeat(f"{VERSION}\n"),
        )
        yield "".join(map(",".join, rows))


def _json(game: str, players: Iterable[Table]) -> Iterator[str]:
    """One infoset on each line, so that grep and diff work on it."""
    yield json.dumps({"format": KIND, "version": VERSION, "game": game})[:-1] + ', "infosets": [\n'
    for number, own in enumerate(piece for table in players for piece in table.pieces()):
        keys = [*map(quoted, own.actions.tolist())]
        reach, *columns = (
            format_floats(x, "null", "Infinity") for x in (own.reach, own.probabilities, own.values)
        )
        pairs = (map(": ".join, zip(keys, column, strict=True)) for column in columns)
        strategies, values = (map(", ".join, own.by_infoset(column)) for column in pairs)
        yield ",\n" * bool(number) + ",\n".join(
            f'{{"player": {own.player}, "infoset": {quoted(name)}, "reach": {share}, '
            f'"strategy": {{{strategy}}}, "values": {{{value}}}}}'
            for name, share, strategy, value in zip(own.names, reach, strategies, values)  # noqa: B905
        )
    yield "\n]}\n"


def to_cells(names: list[str]) -> list[str]:
    """`names` as CSV fields. One that a spreadsheet would change gets an apostrophe in front."""
    cells = names
    if any(map(_CHANGED.fullmatch, names)):
        cells = [f"'{name}" if _CHANGED.fullmatch(name) else name for name in names]
    together = "".join(cells)
    quotes = [mark for mark in ',;"\t\r\n' if mark in together]  # mostly there are none
    if not quotes and together == "".join(map(str.rstrip, cells)):
        return cells
    return [
        '"' + cell.replace('"', '""') + '"'
        if cell[-1].isspace() or (quotes and any(map(cell.__contains__, quotes)))
        else cell
        for cell in cells
    ]


@lru_cache(maxsize=4096)
def to_cell(name: str) -> str:
    return to_cells([name])[0]


def from_cell(text: str) -> str:
    """The name in a field that `to_cells` wrote, and that a CSV reader has unquoted."""
    return text.removeprefix("'")
