"""The table and the page of one spot on many boards."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcfr.experiment.checksums import find_own, publish, staged
from torchcfr.experiment.folders import REPORT
from torchcfr.experiment.report.page import assemble
from torchcfr.games.holdem.boards import TEXTURES, BoardReport, Boards, average, textures
from torchcfr.games.holdem.cards import PLAYERS, parse_cards

TABLE, PAGE = "boards.csv", "boards.html"
TABLE_VERSION = 1

Row = dict[str, Any]


def summary_rows(folder: Path, boards: Boards, figures: Mapping[str, BoardReport]) -> list[Row]:
    """For the boards that have `figures`: a row for all, one for each texture, and one each."""
    solved = {board: weight for board, weight in boards.items() if board in figures}
    kinds = {board: textures(parse_cards(board)) for board in solved}
    whole = average(solved, figures)["weight"]

    def row(kind: str, name: str, members: list[str]) -> Row:
        mean = average({board: solved[board] for board in members}, figures)
        worst = max(figures[board]["exploitability_percent_of_pot"] for board in members)
        share = mean.pop("weight") / whole if whole else None
        return {"kind": kind, "name": name, "boards": len(members), "share": share, **mean} | {
            "exploitability": worst
        }

    rows = [row("overall", "all", list(solved))]
    for texture in TEXTURES:
        if members := [board for board in solved if texture in kinds[board]]:
            rows.append(row("texture", texture, members))
    for board in solved:
        own = {key: figures[board][key] for key in ("reach", "equity", "ev", "strategy")}
        report = find_own(folder / board / REPORT)
        own |= {"textures": kinds[board], "link": report and f"{board}/{report.name}"}
        rows.append(row("board", board, [board]) | own)
    return rows


def write_boards(folder: Path, rows: list[Row], facts: dict[str, Any]) -> list[Path]:
    """Write the table and the page, and return their paths.

    facts: the spot's `name` and first `pot`, the `line` with its `player` and `actions`, and the
        boards that are `missing`, each with why it failed or None.
    """
    with staged(folder) as stage:
        with (stage / TABLE).open("w", encoding="utf-8", newline="") as file:
            records = [_record(row, facts) for row in rows]
            writer = csv.DictWriter(file, list(records[0]))
            writer.writeheader()
            writer.writerows(records)
        (stage / PAGE).write_bytes(_page(rows, facts))
        return publish(stage / TABLE, stage / PAGE)


def _page(rows: list[Row], facts: dict[str, Any]) -> bytes:
    count = rows[0]["boards"]
    title = f"{facts['name']} on {count:,} board{'s' * (count != 1)}"
    return assemble("boards", ("holdem", "boards"), title, facts | {"rows": rows})


def _record(row: Row, facts: dict[str, Any]) -> dict[str, Any]:
    record = {key: row[key] for key in ("kind", "name", "boards", "share", "reach")}
    for key in ("equity", "ev"):
        record |= {f"{who} {key}": figure for who, figure in zip(PLAYERS, row[key], strict=True)}
    for action, share in zip(facts["actions"], row["strategy"], strict=True):
        record[f"{PLAYERS[facts['player']]} {action}"] = share
    return record | {
        "exploitability_percent_of_pot": row["exploitability"],
        "textures": ", ".join(row.get("textures", ())),
        "line": facts["line"],
        "report": row.get("link"),
        "format_version": TABLE_VERSION,
    }
