"""Numbers and CSV rows, as spreadsheets write them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from torchcfr._util.text import at_line
from torchcfr.errors import InputError

MAX_DIGITS = 400  # the characters of one number
TITLE_ROWS = 50  # how far down the header may be

# Typographic minus signs and spaces become plain ones, and currency signs go.
_PLAIN = str.maketrans("−–－．\u00a0\u202f\u2009’", "---.   '", "$€£¥")
_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?"
    r"(?:(?:(?P<whole>\d+) +)?(?P<over>\d+) */ *(?P<under>\d+)"
    r"|(?P<digits>[.,]?\d[\d.,' ]*?)(?P<exponent>[eE][+-]?\d+)?)"
    r" ?(?P<percent>%?)"
)
_WITH_MARK = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[, ']\d{3})+)(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,(\d+))?"),
}


def parse_number(cell: str, mark: str = ".") -> float | None:
    """The value of a cell whose decimal mark is `mark`, or None if it is no number.

    Takes 1e-3, 1/3, =1/3, 1 1/2, 50%, (2) and 2- for -2, currency signs and groups of thousands.
    """
    text = cell.translate(_PLAIN).strip().removeprefix("'").removeprefix("=")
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


def is_number(cell: str) -> bool:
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


def records(
    path: Path, text: str, needed: Sequence[str], optional: Sequence[str], remedy: str
) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells, in the order of `needed` and `optional`, of each row.

    `remedy` is for a file without such a header.
    """
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for header in islice(reader, TITLE_ROWS):
                titles = ["_".join(cell.lower().split()) for cell in header]
                if set(needed) <= set(titles):
                    break
            else:
                continue
            if twice := [title for title in needed if titles.count(title) > 1]:
                raise at_line(path, reader.line_num, f"two columns are {twice[0]!r}. Rename one.")
            columns = [titles.index(key) if key in titles else -1 for key in (*needed, *optional)]
            for row in reader:
                if any(cell.strip() for cell in row[len(header) :]):
                    message = "more cells than the header has. Quote names and decimal commas."
                    raise at_line(path, reader.line_num, message)
                padded = row + [""] * (len(header) + 1 - len(row))
                if row != header:
                    yield reader.line_num, [padded[column] for column in columns]
            return
        except csv.Error as error:
            raise at_line(path, reader.line_num, f"{error}. Check its quotes.") from None
    raise InputError(f"{path} has no header with {', '.join(needed)}. {remedy}")
