"""What a cell holds: a name, a payoff, or a pair of payoffs."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchcfr._util.spreadsheets import (
    MAX_DIGITS,
    decimal_mark,
    is_number,
    parse_all,
    parse_number,
)
from torchcfr._util.text import at_line
from torchcfr.core.histories import brief
from torchcfr.games.limits import MAX_PAYOFF

MARKS = {"point": ".", "comma": ","}

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Failed or missing values, and fractions that a spreadsheet took for dates: none is a name.
_NO_VALUE = re.compile(
    r"(?i)[+-]?(nan|inf|infinity|∞)|n/?a|null|[-–—]+|#(n/a|\S+[!?]|#+)"
    rf"|\d\d?-{_MONTH}|{_MONTH}-\d\d"
)
_WHOLE_PAIR = re.compile(r"(-?\d{1,9}),(0|[1-9]\d{0,8})")


def is_name(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and not _NO_VALUE.fullmatch(cell)


def is_name_among_pairs(cell: str) -> bool:
    return bool(cell) and not split_pair(cell) and not _NO_VALUE.fullmatch(cell)


def is_bracketed(cell: str) -> bool:
    return cell[:1] + cell[-1:] in ("()", "[]")


def split_pair(cell: str) -> list[str] | None:
    """The two numbers in 3,0 or (3, -1) or [1,5; 2]."""
    if len(cell) > 2 * MAX_DIGITS:
        return None
    inside = cell[1:-1].strip() if is_bracketed(cell) else cell
    for separator in (";", ", ", ",", " ")[: 4 if is_bracketed(cell) else 3]:
        if separator in inside:
            parts = [part.strip() for part in inside.split(separator)]
            return parts if len(parts) == 2 and all(map(is_number, parts)) else None
    return None


def may_be_pairs(cells: Sequence[str]) -> bool:
    """Whether cells such as 3,0 could as well be pairs of payoffs as numbers with a comma."""
    if len(cells) < 4 or not all(map(_WHOLE_PAIR.fullmatch, cells)):
        return False
    pairs = np.array([cell.split(",") for cell in cells], np.int64)
    first, second = (len(str(most)) for most in abs(pairs).max(0))
    varied = (pairs != pairs[0]).any(0).all()
    # Decimals that end in 0 come from a format with a fixed number of them.
    unformatted = (pairs[:, 1] % 10 == 0).any() and len(str(pairs[:, 1].min())) < second
    return bool(varied and (second <= first + 1 or unformatted))


def read_numbers(
    rows: Sequence[tuple[int, list[str]]], decimal: str | None, usual: str, path: Path
) -> np.ndarray:
    """The numbers in rows of (line, cells). `usual` is the mark that goes with the delimiter."""
    known = MARKS[decimal] if decimal else decimal_mark(cell for _, row in rows for cell in row)
    mark = known or usual

    def payoff(cell: str, line: int) -> float:
        value = parse_number(cell, mark)
        if value is None and is_number(cell):
            source = f"that decimal={decimal!r} gives" if decimal else "of the cells before it"
            fault = f"does not use the decimal mark {mark!r} {source}. Use one mark."
        elif value is None:
            fault = (
                "is not a number. Give a payoff in every cell, or a pair of them in every cell. "
                "If it is a name, say what has names: names='both', 'rows' or 'columns'."
            )
        elif not abs(value) <= MAX_PAYOFF:
            fault = f"is not a finite number within ±{MAX_PAYOFF:g}. Correct or rescale it."
        elif known is None and ("." if mark == "," else ",") in cell:
            point, comma = (f"{parse_number(cell, mark):.15g}" for mark in ".,")
            fault = (
                f"may have decimals or thousands. Give decimal='point' to read {point}, or "
                f"decimal='comma' to read {comma}."
            )
        else:
            return value
        raise at_line(path, line, f"{brief(cell) if cell else 'An empty cell'} {fault}")

    def payoffs(line: int, cells: list[str]) -> np.ndarray | list[float]:
        short = mark == "." and 0 < max(map(len, cells), default=0) <= MAX_DIGITS
        if short and (plain := parse_all(cells)) is not None and abs(plain).max() <= MAX_PAYOFF:
            return plain
        return [payoff(cell, line) for cell in cells]

    return np.array([payoffs(*row) for row in rows])
