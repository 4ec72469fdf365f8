"""Numbers as spreadsheets write them."""

import math
import re
from collections.abc import Iterable

from torchcfr.errors import InputError

MAX_DIGITS = 400  # the characters of one number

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
