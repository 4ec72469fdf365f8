"""Whether a table's first row and first column hold names. Names may be numbers."""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcfr._util.spreadsheets import is_number, parse_number
from torchcfr._util.text import at_line, loosely, numbered
from torchcfr.core.histories import brief
from torchcfr.games.formats.table.cells import split_pair
from torchcfr.games.formats.table.rows import IsName, Row

# The values of `names` -> whether the rows and the columns have names.
NAMES = {
    "both": (True, True),
    "rows": (True, False),
    "columns": (False, True),
    "neither": (False, False),
}

# What people write in the corner. Any slash will not do: check/call is an action.
_HEADING = re.compile(
    r"(?is)(rows?|names?|actions?|strateg(y|ies)|payoffs?|id|index|(p|player ?)1|player ?(a|i)"
    r"|row player|unnamed: 0) ?(/.+)?|.+\\.+|.+ vs?\.? .+"
)
_YEARS = range(1900, 2200)


class NamedCells(NamedTuple):
    """A table split into the names of its rows and columns, if it has any, and its payoffs."""

    rows: list[str] | None
    columns: list[str] | None
    body: list[Row]  # the payoffs
    doubt: str | None  # the error to raise, if there are two plausible readings of the names

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.body), len(self.body[0].cells)


def split_names(
    header: Row | None, body: list[Row], names: str | None, is_name: IsName, path: Path
) -> NamedCells:
    """Take the names off a table, as `names` says or else by a guess.

    `header` is any row of words above the `body`. The body's own first row may be names too.
    """
    doubt = None
    if names is None:
        names, doubt = _guess(header, body, is_name, path)
    has_side, has_top = NAMES[names]
    if has_top and header is None:
        header, *body = body
    if not body or len(body[0].cells) <= has_side:
        line = (header or body[0]).line
        raise at_line(path, line, f"With names={names!r}, no payoffs are left. Check `names`.")
    rows = numbered([row.cells[0] for row in body], 0) if has_side else None
    columns = numbered(header.cells[has_side:], 0) if header and has_top else None
    return NamedCells(rows, columns, [row.cut(has_side) for row in body], doubt)


def _guess(
    header: Row | None, body: list[Row], is_name: IsName, path: Path
) -> tuple[str, str | None]:
    """The likeliest value of `names`, and an error message if another is plausible too."""
    first, below = (header, body) if header else (body[0], body[1:])
    (corner, *top), side = first.cells, [row.cells[0] for row in below]
    if not top or not side:
        return "columns" if header else "rows" if top and is_name(corner) else "neither", None
    worded = header is not None or any(map(is_name, top + side))
    if corner:
        if is_name(corner) and _is_heading(corner, top + side):
            return "both", None
    # An empty corner among numbers may be a missing payoff, unless they look like names.
    elif worded or (_count_up(top) and _count_up(side)) or (top == side and len(set(top)) > 1):
        return "both", None
    side_named = all(map(is_name, side))
    if header and side_named:
        return "both", None
    if not worded and not is_number(corner) and not split_pair(corner):
        if is_name(corner) and _are_labels(top) and _are_labels(side):
            return "both", None
        raise at_line(
            path,
            first.line,
            f"The first cell, {brief(corner)}, is not a number. Give a payoff there, or "
            "names='both' if the first row and column hold names.",
        )

    plain = "columns" if header else "rows" if side_named and is_name(corner) else "neither"
    if plain == "neither":
        top_labels = len(side) > 1 and _are_labels([corner, *top])
        side_labels = len(top) > 1 and _are_labels([corner, *side])
        both = min(len(top), len(side)) > 1 and _are_labels(top) and _are_labels(side)
        other = "both" if both else "columns" if top_labels else "rows" if side_labels else None
        return plain, other and _doubt(plain, other, len(side), len(top))
    # One edge has words. The other has numbers, which are payoffs unless the corner heads them.
    words, numbers = (top, side) if header else (side, top)
    if len(words) < 2 or len(numbers) < 2:
        return plain, None
    heads, labels = _stands_out(corner, words), _are_labels(numbers)
    if labels and (heads or parse_number(numbers[0]) in _YEARS):
        return "both", _doubt("both", plain, len(side), len(top))
    return plain, _doubt(plain, "both", len(side), len(top)) if heads or labels else None


def _doubt(likelier: str, other: str, height: int, width: int) -> str:
    """The message for two plausible values of `names`.

    `height` and `width` are the table's size without its first row and column.
    """

    def reading(names: str) -> str:
        has_side, has_top = NAMES[names]
        edges = ["row"] * has_top + ["column"] * has_side
        where = f"names in the first {' and '.join(edges)}" if edges else "no names"
        return f"{height + (not has_top)} × {width + (not has_side)} payoffs with {where}"

    return (
        f"The table may be {reading(likelier)}, or {reading(other)}. Give names={likelier!r} or "
        f"names={other!r}."
    )


def _is_heading(corner: str, others: list[str]) -> bool:
    """Whether the corner heads the `others`, and is not one of them, as P1 is beside P2 and P3."""
    siblings = [name for name in others if name[:-1] == corner[:-1] and name != corner]
    return bool(_HEADING.fullmatch(corner)) and not siblings


def _stands_out(corner: str, names: list[str]) -> bool:
    """Whether the `names` share a trait of spelling that the corner lacks, or the reverse."""

    def traits(name: str) -> tuple[bool, ...]:
        return "/" in name, name[:1].isupper(), name[-1:].isdigit()

    by_trait = zip(traits(corner), *map(traits, names), strict=True)
    return any(own not in others for own, *others in by_trait)


def _count_up(cells: list[str]) -> bool:
    """Whether the cells count 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == numbered([""] * len(cells), first) for first in (0, 1))


def _are_labels(cells: list[str]) -> bool:
    """Whether numbers count up, or rise in equal steps, as names of bets, prices or years do."""
    values = [parse_number(cell, "," if "," in cell else ".") for cell in cells]
    numbers = [value for value in values if value is not None and value >= 0]
    if len(numbers) < max(len(cells), 2):
        return False
    steps = {round(after - before, 9) for before, after in pairwise(numbers)}
    if len(numbers) == 2:
        return steps == {1} and (numbers[0] in (0, 1) or numbers[0] in _YEARS)
    return len(steps) == 1 and min(steps) > 0


def alignment(first: NamedCells, second: NamedCells) -> np.ndarray | None:
    """[rows, columns] the flat index in `second` of each cell of `first`; None if they differ.

    By its names, the second table may be transposed or in another order.
    """

    def order(wanted: list[str] | None, found: list[str] | None, size: int) -> list[int] | None:
        if wanted is None or found is None or wanted == found:
            return list(range(size))
        place, wanted = (
            {loosely(name): at for at, name in enumerate(found)},
            [*map(loosely, wanted)],
        )
        fits = len(place) == len(wanted) and set(wanted) == place.keys()
        return [place[name] for name in wanted] if fits else None

    places = np.arange(second.shape[0] * second.shape[1]).reshape(second.shape)
    readings = [(places, second.rows, second.columns)]
    if first.rows and first.columns and second.rows and second.columns:
        readings.append((places.T, second.columns, second.rows))
    for cells_at, rows, columns in readings:
        down = order(first.rows, rows, first.shape[0])
        across = order(first.columns, columns, first.shape[1])
        if cells_at.shape == first.shape and down and across:
            return cells_at[np.ix_(down, across)]
    return None
