"""Whose payoffs a sheet holds: the first player's, or both players', in pairs or in two tables."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchcfr._util.numbers import decimal_mark, is_number, parse_number
from torchcfr._util.text import at_line
from torchcfr.core.histories import brief
from torchcfr.errors import InputError
from torchcfr.games.formats.table import cells
from torchcfr.games.formats.table.names import NamedCells, alignment, split_names
from torchcfr.games.formats.table.rows import IsName, Row, find_table, halves
from torchcfr.games.limits import over_budget

log = logging.getLogger("torchcfr")


@dataclass(frozen=True)
class Sheet:
    path: Path
    max_histories: int
    names: str | None
    payoffs: str | None
    decimal: str | None
    usual_mark: str  # the decimal mark that goes with the delimiter

    def read(self, rows: list[Row]) -> tuple[NamedCells, np.ndarray]:
        """The table, and [1 or 2, rows, columns] the payoffs of the first player or of both."""
        if self.payoffs != "first" and (found := self._pairs(rows) or self._two_tables(rows)):
            return found
        table = self._table(rows)
        if self.payoffs == "both":
            message = "payoffs='both' needs a pair such as (3, 0) in each cell, or two like tables."
            raise at_line(self.path, table.body[0].line, f"{message} Give those, or drop it.")
        texts = [cell for row in table.body for cell in row.cells]
        commas = [cell for cell in texts if "," in cell]
        if commas and all(map(cells.is_bracketed, commas)) and not (self.decimal or self.names):
            self.warn(
                table,
                f"{brief(commas[0])} is read as a negative number, but may be a name. Give "
                "decimal='comma' for a number, or say what has names: names='rows' or 'columns'.",
            )
        pairs = None if self.payoffs or self.decimal else cells.whole_pairs(texts)
        if pairs is None:
            return table, self._numbers(table)[None]
        constant = (pairs.sum(1) == pairs[0].sum()).all() and (pairs >= 0).all()
        readings = ["a number with a decimal comma", "a pair of payoffs, one for each player"]
        self.warn(
            table,
            f"Each cell, like {brief(texts[0])}, is read as {readings[constant.item()]}, but may "
            f"be {readings[not constant]}. Give payoffs='first' for numbers, or payoffs='both' "
            "for pairs.",
        )
        return table, pairs.T.reshape(2, *table.shape) if constant else self._numbers(table)[None]

    def warn(self, table: NamedCells, message: str) -> None:
        log.warning(at_line(self.path, table.body[0].line, message))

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
        last = rows[-1].cells[-1] if rows else ""  # never a name, though names may look like pairs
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
                raise at_line(self.path, first.body[0].line, f"{message}, give payoffs='both'.")
            self.warn(
                second,
                f"The file is read as {message}, but may be one of {2 * height} × {width}. Give "
                "payoffs='both' for two, or payoffs='first' for one.",
            )
        # Either table may be the one that shows the decimal mark.
        texts = (cell for row in first.body + second.body for cell in row.cells)
        shown = {mark: word for word, mark in cells.MARKS.items()}.get(decimal_mark(texts) or "")
        sheet = replace(self, decimal=self.decimal or shown)
        mine, theirs = sheet._numbers(first), sheet._numbers(second).ravel()[order]
        if np.array_equal(mine, theirs) and height == width and (mine != mine.T).any():
            self.warn(
                second,
                "The tables are equal, and in both the rows are read as the first player's "
                "actions. For a symmetric game, transpose the second.",
            )
        return first, np.stack([mine, theirs])
