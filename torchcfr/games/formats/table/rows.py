"""The rows of a CSV or TSV file, and where among them a table lies.

A *margin* is a row or column that sums up the payoffs, such as `Total` or `Row min`. It is no
action.
"""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import chain, islice, pairwise, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcfr._util.spreadsheets import is_number, lines_of
from torchcfr._util.text import at_line
from torchcfr.core.histories import brief
from torchcfr.errors import InputError
from torchcfr.games.formats.table.cells import is_bracketed, split_pair

IsName = Callable[[str], bool]
_AXIS = r"(?:rows?|col(?:umn)?s?)"
_STATISTIC = (
    r"min(?:im(?:um|a))?|max(?:im(?:um|a))?|worst|best|av(?:era)?ge?|mean|median|sums?|totals?"
    r"|summe|gesamt|mittelwert|durchschnitt|somme|moyenne|suma|promedio|media|totale"
)
# Names that no action has.
_MARGIN = re.compile(
    rf"(?:{_AXIS}|grand) ?(?:{_STATISTIC})|(?:{_STATISTIC}) ?(?:of |in |per )?(?:the )?{_AXIS}"
    r"|max ?i?min|min ?i?max|security level|expected (?:payoff|value|utility)|probabilit(?:y|ies)"
)
_TOTAL = re.compile(r"totals?|sum")
# Names that an action may have too, as in Good, Bad and Average.
_PERHAPS_MARGIN = re.compile(rf"(?:{_STATISTIC})(?: (?:payoff|value|case))?")
_STATISTICS: tuple[Callable[..., np.ndarray], ...] = np.min, np.max, np.mean, np.median, np.sum


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at its end
    after_gap: bool = False  # whether a blank row comes before it

    def cut(self, start: int, stop: int | None = None) -> "Row":
        """The row with only the cells from `start` to before `stop`."""
        return self._replace(cells=_trimmed(self.cells[start:stop]))

    def has_value(self, is_name: IsName) -> bool:
        return any(cell and not is_name(cell) for cell in self.cells)


def read_rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    """The rows of `text` that are not blank, with their cells stripped of spaces."""
    reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=True)
    line, gap, bracketed = 1, False, "(" in text or "[" in text
    try:
        for raw in reader:
            if cells := _trimmed([*map(str.strip, raw)]):
                yield Row(line, _rejoined(cells, delimiter) if bracketed else cells, gap)
            line, gap = reader.line_num + 1, not cells
    except csv.Error as error:
        raise at_line(path, line, f"A cell cannot be read ({error}). Check its quotes.") from None


def find_delimiter(text: str, path: Path) -> str:
    """The delimiter under which the first rows have the most digits in cells that are payoffs.

    So 1,5;2,5 is cut at its semicolon. A tie goes to the one that gives more payoffs.
    """

    def is_payoff(cell: str) -> bool:
        whole = is_bracketed(cell) or ";" not in cell  # 1,0;0,1 cut at its commas has 0;0
        return is_number(cell) or (whole and bool(split_pair(cell)))

    @cache
    def merit(delimiter: str) -> tuple[int, int]:
        numbers: list[str] = []
        with suppress(InputError):
            for row in islice(read_rows(text[:100_000], delimiter, path), 50):
                numbers += (cell for cell in row.cells if is_payoff(cell))
        return sum(map(str.isdigit, "".join(numbers))), len(numbers)

    if path.suffix.lower() == ".tsv" and "\t" in text.strip():
        return "\t"
    best = max(",\t;|", key=merit)
    spaced = best not in text or not merit(best)[1]
    return " " if spaced and merit(" ") > merit(best) else best


def find_table(rows: list[Row], is_name: IsName, path: Path) -> tuple[Row | None, list[Row]]:
    """The table's header (None if there is none, or only a title) and its rows with payoffs."""
    start = next((index for index, row in enumerate(rows) if row.has_value(is_name)), None)
    if start is None:
        raise InputError(
            f"{path} holds no numbers. Give the row player's payoff in each cell, or both "
            "players' as (3, 0), with any names first and any notes above the table."
        )
    indent = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows[start:])
    above, *body = (row.cut(indent) for row in [rows[start - 1], *rows[start:]])
    _check_rectangle(body, is_name, indent, path)
    width = len(body[0].cells)
    for index, (line, cells, _) in enumerate(rows[: max(start - 1, 0)]):
        # A title with commas may be as wide as a row of names, but has words where the corner is.
        fits = len(cells) == indent + width > indent + 2 and all(cells[indent + 1 :])
        heads = index == start - 2 and not above.after_gap and _starts_as(above, body, is_name)
        if fits and (heads or not cells[indent]):
            message = (
                f"The row below the names on line {line} has no payoffs. Fill or remove it, or if "
                f"line {line} is a title, put that in a single cell."
            )
            raise at_line(path, above.line, message)
    count = len(above.cells) if start else 0
    if count <= 1:
        return None, body
    if count == width - 1 and above.cells[0] and all(is_name(row.cells[0]) for row in body):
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


def _check_rectangle(body: list[Row], is_name: IsName, indent: int, path: Path) -> None:
    """Refuse ragged rows and columns of remarks. `indent` empty columns come before `body`."""
    width = len(body[0].cells)
    # Remarks may be in only some rows, and an empty column may come before them.
    for at in range(1, min(len(row.cells) for row in body) + 2):
        filled = (row for row in body if any(row.cells[at : at + 1]))
        if (first := next(filled, None)) and all(
            is_name(row.cells[at]) for row in chain([first], filled)
        ):
            raise at_line(
                path,
                first.line,
                f"Column {indent + at + 1} has text such as {brief(first.cells[at])}, and no "
                "payoffs. Remove the column, or move it to the front if it names the rows.",
            )
    for line, cells, _ in body:
        if len(cells) == width:
            continue
        if cells and is_margin(cells[0], last=True):
            raise at_line(path, line, margin_fault("row", cells[0]))
        raise at_line(
            path,
            line,
            f"The row has {len(cells)} cell(s), but line {body[0].line} has {width}. Fill "
            "every cell, put notes above the table, and check that the file is not truncated.",
        )


def _starts_as(row: Row, body: list[Row], is_name: IsName) -> bool:
    """Whether `row` starts with a name, as all of `body` does, and so may be one of its rows."""
    return all(any(map(is_name, each.cells[:1])) for each in [row, *body])


def halves(rows: list[Row], is_name: IsName) -> tuple[list[Row], list[Row]] | None:
    """The rows of two tables, one above or beside the other; None unless there is just one gap."""
    filled = [index for index, row in enumerate(rows) if row.has_value(is_name)]
    breaks = [i + 1 for i, j in pairwise(filled) if j > i + 1]  # at words, or else at a blank row
    breaks = breaks or [j for j in filled[1:] if rows[j].after_gap]
    if len(breaks) == 1:
        return rows[: breaks[0]], rows[breaks[0] :]
    columns = zip_longest(*(rows[index].cells for index in filled))
    used = [at for at, column in enumerate(columns) if any(column)]
    breaks = [i + 1 for i, j in pairwise(used) if j > i + 1]
    if len(breaks) != 1:
        return None
    left, right = ([row.cut(*span) for row in rows] for span in ((0, breaks[0]), (breaks[0],)))
    return [row for row in left if row.cells], [row for row in right if row.cells]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """`cells`, with each pair that was typed without quotes, such as (3,0), as one cell again."""
    joined: list[str] = []
    for cell in cells:
        opened = joined and joined[-1].startswith(("(", "[")) and not is_bracketed(joined[-1])
        if opened and split_pair(both := joined[-1] + delimiter + cell):
            joined[-1] = both
        else:
            joined.append(cell)
    return joined


def is_margin(name: str, last: bool) -> bool:
    """Whether the name alone shows a margin. `last`: whether the row or column is the last."""
    return bool(_MARGIN.fullmatch(words := _words(name)) or (last and _TOTAL.fullmatch(words)))


def may_be_margin(name: str) -> bool:
    return bool(_PERHAPS_MARGIN.fullmatch(_words(name)))


def find_margin(names: list[str], payoffs: np.ndarray) -> int | None:
    """The first row of `payoffs` [rows, columns] that its name and numbers show as a margin."""
    suspect = np.array([may_be_margin(name) for name in names])
    actions = payoffs[~suspect]
    statistics = _STATISTICS if suspect.any() and len(actions) > 1 else ()
    summaries = [statistic(actions, axis=0) for statistic in statistics]
    for at, name in enumerate(names):
        if is_margin(name, last=at == len(names) - 1):
            return at
        if suspect[at] and any(_rounds_to(summary, payoffs[at]) for summary in summaries):
            return at
    return None


def margin_fault(kind: str, name: str) -> str:
    return (
        f"The {kind} {name!r} looks like a summary of the other {kind}s, not an action. Remove it, "
        "or rename it if it is an action."
    )


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _rounds_to(exact: np.ndarray, shown: np.ndarray) -> bool:
    """Whether they agree as far as the decimals of `shown` go."""
    decimals = next((count for count in range(9) if (shown.round(count) == shown).all()), 9)
    return np.allclose(shown, exact, rtol=1e-9, atol=0.5 / 10**decimals)
