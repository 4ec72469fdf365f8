"""A payoff matrix in a CSV or TSV file, as a spreadsheet saves it."""

import csv
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcfr._util.numbers import decimal_mark, is_number, parse_number
from torchcfr._util.text import at_line, numbered, read_text
from torchcfr.core.game import Game
from torchcfr.core.histories import brief
from torchcfr.errors import InputError
from torchcfr.games.limits import MAX_PAYOFF, over_budget
from torchcfr.games.matrix import matrix_game

log = logging.getLogger("torchcfr")

_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Failed or missing values, and fractions that a spreadsheet took for dates: none is a name.
_NO_VALUE = re.compile(
    r"(?i)[+-]?(nan|inf|infinity|∞)|n/?a|null|[-–—]+|#(n/a|\S+[!?]|#+)"
    rf"|\d\d?-{_MONTH}|{_MONTH}-\d\d"
)
_PAIR = re.compile(r"\(?\d{1,9},(0|[1-9]\d{0,8})\)?")
# What people write in the corner. Any slash will not do: check/call is an action.
_HEADING = re.compile(
    r"(?is)(rows?|names?|actions?|strateg(y|ies)|payoffs?|id|index|(p|player ?)1) ?(/.+)?|.+\\.+"
)
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_NAME_THEM = "If it is a name, name both rows and columns, with 'row/column' in the corner."


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at its end


def read_table(path: Path, max_histories: int) -> Game:
    text = read_text(path)
    # Excel's way to state the delimiter. The line end stays, and so do the lines' numbers.
    stated = re.match(r'"?sep=(.)"?(?=\n)', text)
    text = text[stated.end() :] if stated else text
    delimiter = stated[1] if stated else _find_delimiter(text, path)
    # Names and empty cells take some room beside the payoffs.
    if text.count(delimiter) + text.count("\n") > 4 * max_histories + 10_000:
        raise InputError(f"{path}: {over_budget(max_histories)}")
    header, body = _find_table(list(_rows(text, delimiter, path)), path)
    if 1 + len(body) * len(body[0].cells) > max_histories:
        raise InputError(f"{path}: {over_budget(max_histories)}")
    rows, columns, body = _split_names(header, body, path)
    _refuse_pairs(body, path)
    utility = _payoffs(body, delimiter, path)
    return matrix_game(utility, rows=rows, columns=columns, name=path.name)


def _rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    lines = (match[0] for match in _LINE.finditer(text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise at_line(path, line, f"A cell cannot be read ({error}). Check its quotes.") from None


def _find_delimiter(text: str, path: Path) -> str:
    """The one that puts the most digits into numbers (as in 1,5;2,5), and then gives the most."""

    def merit(delimiter: str) -> tuple[int, int]:
        numbers: list[str] = []
        with suppress(InputError):
            for row in islice(_rows(text[:100_000], delimiter, path), 50):
                numbers += filter(is_number, row.cells)
        return sum(map(str.isdigit, "".join(numbers))), len(numbers)

    if path.suffix.lower() == ".tsv" and "\t" in text.strip():
        return "\t"
    best = max(",\t;|", key=merit)
    return " " if best not in text and merit(" ") > merit(best) else best


def _is_name(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and not _NO_VALUE.fullmatch(cell)


def _find_table(rows: list[Row], path: Path) -> tuple[Row | None, list[Row]]:
    """The rows from the first with a number, and the one above them unless it is a title."""
    has_value = (any(cell and not _is_name(cell) for cell in row.cells) for row in rows)
    start = next((index for index, found in enumerate(has_value) if found), None)
    if start is None:
        raise InputError(
            f"{path} holds no numbers. Give the row player's payoff alone in each cell."
        )
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows[start:])
    above, *body = (Row(row.line, row.cells[margin:]) for row in [rows[start - 1], *rows[start:]])
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) != width:
            raise at_line(
                path,
                row.line,
                f"The row has {len(row.cells)} cell(s), but line {body[0].line} has {width}. Fill "
                "every cell, put notes above the table, and check that the file is not truncated.",
            )
    for line, cells in rows[: max(start - 1, 0)]:
        if len(cells) == margin + width > margin + 2 and not cells[margin] and all(cells[-2:]):
            message = f"The row below the names on line {line} has no payoffs. Fill or remove it."
            raise at_line(path, above.line, message)
    count = len(above.cells) if start else 0
    if count <= 1:
        return None, body
    if count == width - 1 and above.cells[0] and all(_is_name(row.cells[0]) for row in body):
        return Row(above.line, ["", *above.cells]), body  # R leaves out the corner
    if count == width:
        return above, body
    if count < width - 1 and sum(map(bool, above.cells)) <= 2:
        return None, body
    raise at_line(
        path,
        above.line,
        f"This row of names has {count} cells, but the rows below have {width}. Name every "
        "column, or put a title in a single cell.",
    )


def _split_names(
    header: Row | None, body: list[Row], path: Path
) -> tuple[list[str] | None, list[str] | None, list[Row]]:
    """The names of the rows and of the columns, and the payoffs. Names may be numbers."""
    corner, *top = (header or body[0]).cells
    # The corner holds no payoff and names no action.
    blank = bool(top) and (not corner or (_is_name(corner) and bool(_HEADING.fullmatch(corner))))
    if header is None and len(body) > 1 and top:
        side = [row.cells[0] for row in body[1:]]
        worded = any(map(_is_name, top + side))
        # An empty corner among numbers may be a missing payoff, unless they look like names.
        like_names = (_counts(top) and _counts(side)) or (top == side and len(set(top)) > 1)
        if blank and (corner or worded or like_names):
            header, *body = body
        elif not worded and not is_number(corner):
            message = f"The first cell, {brief(corner)}, is not a number. Give a payoff there"
            remedy = "or 'row/column' if the first row and column hold names."
            raise at_line(path, body[0].line, f"{message}, {remedy}")
    side = [row.cells[0] for row in body]
    has_side = bool(top) and ((header is not None and blank) or all(map(_is_name, side)))
    rows = numbered(side, 0) if has_side else None
    columns = numbered(header.cells[has_side:], 0) if header else None
    body = [Row(row.line, row.cells[has_side:]) for row in body]

    for kind, names, row in (("row", rows, body[-1]), ("column", columns, header)):
        if names and row and _TOTAL.fullmatch(names[-1]):
            message = f"The {kind} {names[-1]!r} looks like a sum, not an action."
            raise at_line(path, row.line, f"{message} Remove or rename it.")
    edges = ("row", columns, body[0].cells), ("column", rows, [row.cells[0] for row in body])
    for kind, names, cells in edges:
        if names is None and len(cells) > 2 and _counts(cells):
            message = f"The first {kind} counts up, but is read as payoffs."
            log.warning(at_line(path, body[0].line, f"{message} {_NAME_THEM}"))
    return rows, columns, body


def _counts(cells: list[str]) -> bool:
    return any(cells == numbered([""] * len(cells), first) for first in (0, 1))


def _refuse_pairs(body: list[Row], path: Path) -> None:
    """Both players' payoffs, as in (1,0), would pass for a decimal comma."""
    cells = [cell for row in body for cell in row.cells]
    if len(cells) < 4 or not all(map(_PAIR.fullmatch, cells)):
        return
    sums = {sum(map(int, cell.strip("()").split(","))) for cell in cells}
    if len(sums) == 1 or all(cell.startswith("(") for cell in cells):
        raise at_line(
            path,
            body[0].line,
            f"Every cell, like {brief(cells[0])}, may hold both players' payoffs. Give the row "
            "player's alone. If they are decimals, write one with a sign.",
        )


def _payoffs(body: list[Row], delimiter: str, path: Path) -> np.ndarray:
    known = decimal_mark(cell for row in body for cell in row.cells)
    mark = known or ("," if delimiter == ";" else ".")

    def payoff(cell: str, line: int) -> float:
        value = parse_number(cell, mark)
        if value is None and is_number(cell):
            fault = f"does not use the decimal mark {mark!r} of the cells before it. Use one mark."
        elif value is None:
            fault = f"is not a number. Give the row player's payoff alone. {_NAME_THEM}"
        elif not abs(value) <= MAX_PAYOFF:
            fault = f"is not a finite number within ±{MAX_PAYOFF:g}. Correct or rescale it."
        elif known is None and ("." if mark == "," else ",") in cell:
            fault = "may have decimals or thousands. Leave out the separator, or add a decimal."
        else:
            return value
        raise at_line(path, line, f"{brief(cell) if cell else 'An empty cell'} {fault}")

    return np.array([[payoff(cell, line) for cell in cells] for line, cells in body])
