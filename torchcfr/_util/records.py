"""The rows of a CSV file, by the titles of its columns."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from torchcfr._util.text import at_line
from torchcfr.errors import InputError

TITLE_ROWS = 50  # how far down the header may be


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
