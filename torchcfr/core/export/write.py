"""Writing a policy to CSV or JSON."""

import codecs
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchcfr._util.files import atomic_write
from torchcfr.core.export.cells import to_cell
from torchcfr.core.export.table import KIND, VERSION, Infoset, infosets
from torchcfr.core.policy import Policy
from torchcfr.errors import InputError

MAX_SEQUENCES = 2_000_000


def export_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    suffix, game = Path(path).suffix.lower(), policy.game
    if suffix not in (".csv", ".json"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .json.")
    if game.tree is None and sum(game.payoff.shape) > MAX_SEQUENCES:
        raise InputError(
            f"{game.name} has {sum(game.payoff.shape):,} actions, over the {MAX_SEQUENCES:,} that "
            "a table takes. Export one node of it, or keep it all with solution.save."
        )
    table = infosets(policy)
    text = "".join(_csv(table)) if suffix == ".csv" else _json(game.name, table)
    with atomic_write(path) as file:
        if not text.isascii():
            file.write(codecs.BOM_UTF8)  # without it, Excel assumes a local code page
        file.write(text.encode())


def _csv(table: Iterable[Infoset]) -> Iterator[str]:
    yield "player,infoset,action,probability,reach,value,format_version\n"
    for row in table:
        head, reach = f"{row.player},{to_cell(row.name)}", repr(row.reach)
        for action, share, value in zip(row.actions, row.probabilities, row.values, strict=True):
            worth = "" if value is None else repr(value)
            yield f"{head},{to_cell(action)},{share!r},{reach},{worth},{VERSION}\n"


def _json(game: str, table: Iterable[Infoset]) -> str:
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
