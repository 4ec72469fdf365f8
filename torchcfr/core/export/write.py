"""Writing a policy to CSV, JSON or a data frame."""

import codecs
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from torchcfr._util.files import atomic_write
from torchcfr._util.frames import data_frame
from torchcfr.core.export.cells import to_cell
from torchcfr.core.export.table import KIND, VERSION, InfosetRow, infosets
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from torchcfr.core.policy import Policy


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
