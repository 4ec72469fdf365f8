"""A policy as a table: each infoset's name and reach, and its actions' probabilities and values.

It is written as CSV or JSON, which docs/format.md defines, or given as a data frame.
"""

import codecs
import json
import logging
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.display import data_frame
from torchcfr._util.files import atomic_write
from torchcfr.core.scoring import reaches_of
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from torchcfr.core.game import Game
    from torchcfr.core.policy import Policy

log = logging.getLogger("torchcfr")

KIND, VERSION = "torchcfr strategy", 1

# The names that a spreadsheet would run as formulas or turn into numbers.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+"
_CHANGED = re.compile(
    rf"""
    [\s'=+\-@#＝＋－＠].*                        # a formula, an error code, or the mark itself
    | true | false | \Z
    | (?!(0|[1-9]\d{{0,10}})\Z)                 # a small whole number comes back as it was
      (?=\D*\d) ([\d\s.,/:%$€£()+\-] | (?<=\d)e | \ [ap]m?\Z | {_MONTH})+   # a number or a date
    """,
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_QUOTED = re.compile(r'[,;"\t\r\n]|\s\Z')


class InfosetRow(NamedTuple):
    player: int
    name: str
    reach: float | None  # the probability that play comes here, if the game knows it
    actions: list[str]
    probabilities: list[float]
    # What the player expects after each action; None if the others or chance never comes here.
    values: list[float | None]


def infosets(policy: "Policy") -> Iterator[InfosetRow]:
    """A row for each infoset, sorted by player and name."""
    if policy.game.batch_shape or any(strategy.ndim > 1 for strategy in policy.strategies):
        raise InputError("This is a batch of policies. Pick one first, as in solution[0].")
    policy = policy.without_symmetry()
    game = policy.game.detach().to("cpu", torch.float64)
    strategies = tuple(each.detach().to("cpu", torch.float64) for each in policy.strategies)
    for player, columns in enumerate(reach_and_values(game, strategies)):
        treeplex, labels = game.treeplexes[player], game.labels[player]
        strategy = strategies[player]
        reach, expected = map(_numbers, columns)
        if None in reach:
            log.warning(f"Player {player} has no reach or values: the payoff lacks terminal_reach.")
        if not torch.allclose(treeplex.normalize(treeplex.tie(strategy)), strategy, atol=1e-6):
            raise InputError(
                "This policy differs between tied infosets, as a best response may, so a table "
                "by name cannot hold it. Score it with torchcfr.score instead."
            )
        shares = strategy.tolist()
        chosen = [
            (index, slice(span.start, span.stop, span.step))
            for index, span in treeplex.distinct_infosets()
        ]
        for name, index, span in sorted((labels.name(j), j, span) for j, span in chosen):
            actions = labels.actions(index)
            yield InfosetRow(player, name, reach[span.start], actions, shares[span], expected[span])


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


def _numbers(values: Tensor) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def export_policy(policy: "Policy", path: str | os.PathLike[str]) -> None:
    suffix, game = Path(path).suffix.lower(), policy.game
    if suffix not in (".csv", ".json"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .json.")
    table = _table(policy)
    text = "".join(_csv(table)) if suffix == ".csv" else _json(game.name, table)
    with atomic_write(path) as file:
        if not text.isascii():
            file.write(codecs.BOM_UTF8)  # without it, Excel assumes a local code page
        file.write(text.encode())


def policy_frame(policy: "Policy") -> "DataFrame":
    records = (
        {"player": row.player, "infoset": row.name, "action": action}
        | {"probability": share, "reach": row.reach, "value": value}
        for row in _table(policy)
        for action, share, value in zip(row.actions, row.probabilities, row.values, strict=True)
    )
    return data_frame(records, ["reach", "value"])


def _table(policy: "Policy") -> Iterator[InfosetRow]:
    game = policy.game
    if sum(game.payoff.shape) > game.table_limit:
        raise InputError(
            f"{game.name} has {sum(game.payoff.shape):,} actions, over the {game.table_limit:,} "
            "that a table takes. Read a part with strategy(infoset), export one node of a hold'em "
            "spot, or keep it all with solution.save."
        )
    return infosets(policy)


def _csv(table: Iterable[InfosetRow]) -> Iterator[str]:
    yield "player,infoset,action,probability,reach,value,format_version\n"
    for row in table:
        head, reach = f"{row.player},{to_cell(row.name)}", _cell(row.reach)
        for action, share, value in zip(row.actions, row.probabilities, row.values, strict=True):
            yield f"{head},{to_cell(action)},{share!r},{reach},{_cell(value)},{VERSION}\n"


def _cell(number: float | None) -> str:
    return "" if number is None else repr(number)


def _json(game: str, table: Iterable[InfosetRow]) -> str:
    """One infoset on each line, so that grep and diff work on it."""
    lines = (
        json.dumps(
            {
                "player": row.player,
                "infoset": row.name,
                "reach": row.reach,
                "strategy": dict(zip(row.actions, row.probabilities, strict=True)),
                "values": dict(zip(row.actions, row.values, strict=True)),
            }
        )
        for row in table
    )
    head = json.dumps({"format": KIND, "version": VERSION, "game": game})[:-1]
    return f'{head}, "infosets": [\n' + ",\n".join(lines) + "\n]}\n"


@lru_cache(maxsize=4096)
def to_cell(name: str) -> str:
    """`name` as a CSV field, after an apostrophe if a spreadsheet would change it."""
    text = f"'{name}" if _CHANGED.fullmatch(name) else name
    return '"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text


def from_cell(text: str) -> str:
    """The name in a field that a CSV reader has unquoted."""
    return text.removeprefix("'")
