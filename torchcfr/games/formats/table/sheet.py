"""Whose payoffs a sheet holds: the first player's, or both players', in pairs or in two tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchcfr._util.spreadsheets import decimal_mark, is_number, parse_number
from torchcfr._util.text import at_line
from torchcfr.core.histories import brief
from torchcfr.errors import InputError
from torchcfr.games.formats.table import cells
from torchcfr.games.formats.table.names import NamedCells, alignment, split_names
from torchcfr.games.formats.table.rows import (
    IsName,
    Row,
    find_margin,
    find_table,
    halves,
    margin_fault,
    may_be_margin,
)
from torchcfr.games.limits import over_budget


@dataclass(frozen=True)
class Sheet:
    """Reads the rows of one file, under the options of `load_game`."""

    path: Path
    max_histories: int
    names: str | None
    payoffs: str | None
    decimal: str | None
    usual_mark: str  # the decimal mark that goes with the delimiter

    def read(self, rows: list[Row]) -> tuple[NamedCells, np.ndarray]:
        """The table, and [1 or 2, rows, columns] the payoffs of the first player or of both."""
        both = self.payoffs != "first" and (self._pairs(rows) or self._two_tables(rows))
        table, utilities = both or self._one_table(rows)
        self._check_names(table, utilities[0])
        return table, utilities

    def _error(self, table: NamedCells, message: str) -> InputError:
        return at_line(self.path, table.body[0].line, message)

    def _check_names(self, table: NamedCells, payoffs: np.ndarray) -> None:
        if table.doubt:
            raise self._error(table, table.doubt)
        if table.rows and (at := find_margin(table.rows, payoffs)) is not None:
            raise at_line(self.path, table.body[at].line, margin_fault("row", table.rows[at]))
        if table.columns and (at := find_margin(table.columns, payoffs.T)) is not None:
            raise self._error(table, margin_fault("column", table.columns[at]))

    def _one_table(self, rows: list[Row]) -> tuple[NamedCells, np.ndarray]:
        """The reading with the first player's payoff in each cell."""
        table = self._table(rows)
        if self.payoffs == "both":
            message = "payoffs='both' needs a pair such as (3, 0) in each cell, or two like tables."
            raise self._error(table, f"{message} Give those, or drop it.")
        if not self.decimal and any("," in "".join(row.cells) for row in table.body):
            self._check_brackets(table)
            if not self.payoffs:
                self._check_pairs(table)
        return table, self._numbers(table)[None]

    def _check_pairs(self, table: NamedCells) -> None:
        """Refuse numbers such as 3,0 that may be pairs. Margins are left out of the evidence."""
        rows, columns = (
            {at for at, name in enumerate(names or ()) if may_be_margin(name)}
            for names in (table.rows, table.columns)
        )
        body = (row.cells for at, row in enumerate(table.body) if at not in rows)
        texts = [cell for row in body for at, cell in enumerate(row) if at not in columns]
        marked = [cell for cell in texts if "," in cell]
        if len(marked) > 2 and all(map(cells.is_bracketed, marked)) and decimal_mark(texts) == ",":
            raise self._error(
                table,
                f"{brief(marked[0])} may be a negative number, or a pair of payoffs. Give "
                "decimal='comma' for a number. For pairs, write one in every cell, and remove "
                "any row or column that sums up the others.",
            )
        if cells.may_be_pairs(texts):
            raise self._error(
                table,
                f"Each cell, like {brief(texts[0])}, may be a number with a decimal comma, or a "
                "pair of payoffs, one for each player. Give payoffs='first' for numbers, or "
                "payoffs='both' for pairs.",
            )

    def _check_brackets(self, table: NamedCells) -> None:
        """Refuse cells such as (2,5), which may be an accountant's -2.5, a pair or a name."""
        marked = [["," in c and cells.is_bracketed(c) for c in row.cells] for row in table.body]
        corner, edges = table.body[0].cells[0], np.array(marked)
        if edges.all() and cells.split_pair(corner):
            other, setting = "a pair of payoffs", "payoffs='both'"
        elif not (self.names or table.rows) and edges[:, 0].all():
            other, setting = "a name", f"names={'both' if table.columns else 'rows'!r}"
        elif not (self.names or table.columns) and edges[0].all():
            other, setting = "a name", f"names={'both' if table.rows else 'columns'!r}"
        else:
            return
        raise self._error(
            table,
            f"{brief(corner)} may be a negative number, or {other}. Give decimal='comma' for a "
            f"number, or {setting} for {other}.",
        )

    def _table(self, rows: list[Row], is_name: IsName = cells.is_name) -> NamedCells:
        header, body = find_table(rows, is_name, self.path)
        if 1 + len(body) * len(body[0].cells) > self.max_histories:
            raise InputError(f"{self.path}: {over_budget(self.max_histories)}")
        return split_names(header, body, self.names, is_name, self.path)

    def _numbers(self, table: NamedCells) -> np.ndarray:
        rows = [(row.line, row.cells) for row in table.body]
        return cells.read_numbers(rows, self.decimal, self.usual_mark, self.path)

    def _pairs(self, rows: list[Row]) -> tuple[NamedCells, np.ndarray] | None:
        """The reading with a pair in each cell, if some cell can be nothing else."""
        divided = (row for row in rows if any(map("".join(row.cells).__contains__, ",; ")))
        if not any(cells.split_pair(cell) for row in divided for cell in row.cells):
            return None
        # Names may look like pairs, but only remarks and notes follow the last payoff.
        backwards = (cell for row in reversed(rows) for cell in reversed(row.cells))
        last = next(
            (cell for cell in backwards if cell and not cells.is_name_among_pairs(cell)), ""
        )
        if not cells.split_pair(last):
            return None
        try:
            table = self._table(rows, cells.is_name_among_pairs)
        except InputError:
            if is_number(last):
                return None
            raise
        texts = [cell for row in table.body for cell in row.cells]
        if is_number(last) and not all(map(cells.split_pair, texts)):
            return None
        meant = self.payoffs or (len(texts) > 3 and all(map(cells.is_bracketed, texts)))
        # With a decimal point, 3,0 is no number, though 3,000 is.
        meant = meant or (self.decimal == "point" and parse_number(last) is None)
        if all(map(is_number, texts)) and (self.decimal == "comma" or not meant):
            return None
        body = [row._replace(cells=list(self._parts(row))) for row in table.body]
        numbers = self._numbers(table._replace(body=body))
        return table, np.stack([numbers[:, 0::2], numbers[:, 1::2]])

    def _parts(self, row: Row) -> Iterator[str]:
        for cell in row.cells:
            if not (pair := cells.split_pair(cell)):
                message = f"{brief(cell)} is no pair of payoffs, as other cells are. Write (3, 0)."
                raise at_line(self.path, row.line, message)
            yield from pair

    def _two_tables(self, rows: list[Row]) -> tuple[NamedCells, np.ndarray] | None:
        """The reading with a table for each player, if the file has two of the same actions."""
        if (parts := halves(rows, cells.is_name)) is None:
            return None
        try:
            first, second = map(self._table, parts)
        except InputError:
            return None
        order = alignment(first, second)
        if order is None and not parts[1][0].has_value(cells.is_name):
            raise at_line(
                self.path,
                parts[1][0].line,
                "A second table starts here, with other actions than the first. Give the other "
                "player's payoffs under the same names, or remove the words between the rows.",
            )
        if order is None or (min(first.shape) < 2 and not self.payoffs):
            return None
        # A name or a title over the second table shows that it is one.
        marked = second.rows or second.columns or not parts[1][0].has_value(cells.is_name)
        height, width = first.shape
        if not (marked or self.payoffs):
            message = f"two tables of {height} × {width}, one for each player"
            if first.body[0].line == second.body[0].line:
                message = f"There is an empty column. Remove it, or for {message}"
                raise self._error(first, f"{message}, give payoffs='both'.")
            raise self._error(
                second,
                f"The file may be {message}, or one of {2 * height} × {width}. Give "
                "payoffs='both' for two, or payoffs='first' for one.",
            )
        # Either table may be the one that shows the decimal mark.
        texts = (cell for row in first.body + second.body for cell in row.cells)
        shown = {mark: word for word, mark in cells.MARKS.items()}.get(decimal_mark(texts) or "")
        sheet = replace(self, decimal=self.decimal or shown)
        mine, theirs = sheet._numbers(first), sheet._numbers(second).ravel()[order]
        alike = np.array_equal(mine, theirs) and height == width and (mine != mine.T).any()
        if alike and not self.payoffs:
            raise self._error(
                second,
                "The tables are equal. Give payoffs='both' if the players earn the same in each "
                "cell. If each table's rows are its own player's actions, as in a symmetric game, "
                "transpose the second.",
            )
        return first, np.stack([mine, theirs])
