"""Numbers and CSV rows, as spreadsheets write them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from torchcfr._util.text import at_line
from torchcfr.errors import InputError

MAX_DIGITS = 400  # the characters of one number
TITLE_ROWS = 50  # how far down the header may be
ROWS = 2048  # rows read at a time, so that their cells stay in the processor's cache

# Typographic minus signs and spaces become plain ones, and currency signs go.
_TO_ASCII = str.maketrans("−–－．\u00a0\u202f\u2009’", "---.   '", "$€£¥")
_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?"
    r"(?:(?:(?P<whole>\d+) +)?(?P<over>\d+) */ *(?P<under>\d+)"
    r"|(?P<digits>[.,]?\d[\d.,' ]*?)(?P<exponent>[eE][+-]?\d+)?)"
    r" ?(?P<percent>%?)"
)
_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_WITH_MARK = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[, ']\d{3})+)(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,(\d+))?"),
}


def parse_number(cell: str, mark: str = ".") -> float | None:
    """The value of a cell whose decimal mark is `mark`, or None if it is no number.

    Takes 1e-3, 1/3, =1/3, 1 1/2, 50%, (2) and 2- for -2, currency signs and groups of thousands.
    """
    text = cell.translate(_TO_ASCII).strip().removeprefix("'").removeprefix("=")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-") and text[:1].isdigit():
        text = f"-{text[:-1]}"
    if len(text) > MAX_DIGITS or not (match := _NUMBER.fullmatch(text)):
        return None
    if match["under"]:
        under = float(match["under"]) or math.nan
        value = float(match["whole"] or 0) + float(match["over"]) / under
    elif parts := _WITH_MARK[mark].fullmatch(match["digits"].rstrip()):
        whole = "".join(filter(str.isdigit, parts[1]))
        if match["exponent"] and whole != parts[1]:  # 2.500E+03 has no groups of thousands
            return None
        value = float(f"{whole}.{parts[2] or 0}{match['exponent'] or ''}")
    else:
        return None
    return (-value if match["sign"] == "-" else value) / (100 if match["percent"] else 1)


def parse_all(cells: list[str]) -> np.ndarray | None:
    """[n] the numbers in `cells`, read in one quick call; None unless all are numbers of JSON."""
    with suppress(ValueError):
        found = orjson.loads(f"[{','.join(cells)}]")
        if len(found) == len(cells) and set(map(type, found)) <= {int, float}:
            return np.array(found, float)
    return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    if _PLAIN.fullmatch(cell):  # as most are, and this is ten times as quick
        return True
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read in only one way, such as 0,5 or 1.25."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def read_number(text: str, name: str) -> float | str:
    """The value of `text` with whichever decimal mark it shows, or `text` if it is no number."""
    point, comma = parse_number(text, "."), parse_number(text, ",")
    if point is not None and comma is not None and abs(point - comma) > 0:
        raise InputError(
            f"{name}: {text[:40]} is ambiguous: {point:.15g} or {comma:.15g}. Leave out the "
            "separator of thousands, or write one more decimal."
        )
    return next((value for value in (point, comma) if value is not None), text)


def format_floats(numbers: np.ndarray, missing: str, infinite: str = "inf") -> list[str]:
    """`repr` of each float64 [n], ten times as fast. NaN is `missing`, and inf is `infinite`."""

    def written(chosen: np.ndarray) -> str:
        return orjson.dumps(chosen, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode()

    def split(text: str) -> list[str]:
        return text.split(",") if text else []

    # orjson writes the same digits as `repr`, but another exponent in three ranges of size.
    sizes, found = abs(numbers), np.empty(len(numbers), object)
    padded, rest = (sizes >= 1e-9) & (sizes < 1e-5), (sizes >= 1e-5) & (sizes < 1e-4)
    rest |= sizes >= 1e16
    found[~(padded | rest)] = split(written(numbers[~(padded | rest)]))
    found[padded] = split(written(numbers[padded]).replace("e-", "e-0"))
    found[rest] = split(",".join(map(repr, numbers[rest].tolist())).replace("inf", infinite))
    found[np.isnan(numbers)] = missing
    return found.tolist()


def read_columns(
    path: Path, text: str, needed: Sequence[str], optional: Sequence[str], remedy: str
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """Read a CSV `text` by the titles in its header, a few thousand rows at a time.

    Yields the rows' line numbers and their columns: the `needed` ones, then the `optional` ones,
    which are blank if absent. `remedy` ends the error for a file without such a header.
    """
    for delimiter in ",;\t|":
        reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for header in islice(reader, TITLE_ROWS):
                titles = ["_".join(cell.lower().split()) for cell in header]
                if set(needed) <= set(titles):
                    break
            else:
                continue
            if twice := [title for title in needed if titles.count(title) > 1]:
                raise at_line(path, reader.line_num, f"two columns are {twice[0]!r}. Rename one.")
            places = [titles.index(key) if key in titles else -1 for key in (*needed, *optional)]
            while (rows := _next_rows(path, reader, header))[0]:
                lines, cells = rows
                yield (
                    lines,
                    [cells[k :: len(header)] if k >= 0 else [""] * len(lines) for k in places],
                )
            return
        except csv.Error as error:
            raise at_line(path, reader.line_num, f"{error}. Check its quotes.") from None
    raise InputError(f"{path} has no header with {', '.join(needed)}. {remedy}")


def _next_rows(path: Path, reader: Any, header: list[str]) -> tuple[list[int], list[str]]:
    """The next rows' line numbers, and their cells in one list, each row as wide as the header."""
    lines: list[int] = []
    cells: list[str] = []
    width = len(header)
    for row in islice(filter(header.__ne__, reader), ROWS):
        if len(row) != width:
            if any(cell.strip() for cell in row[width:]):
                message = "more cells than the header has. Quote names and decimal commas."
                raise at_line(path, reader.line_num, message)
            row = (row + [""] * width)[:width]
        cells += row
        lines.append(reader.line_num)
    return lines, cells


def lines_of(text: str) -> Iterator[str]:
    """The lines of `text`. One `StringIO` of it all would take four bytes for each character."""
    starts = [0]
    while starts[-1] < len(text):
        starts.append(text.find("\n", starts[-1] + 100 * ROWS) + 1 or len(text))
    return chain.from_iterable(io.StringIO(text[start:end]) for start, end in pairwise(starts))
