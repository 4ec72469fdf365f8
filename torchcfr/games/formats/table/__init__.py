"""A payoff matrix in a CSV or TSV file, as a spreadsheet saves it."""

import re
from pathlib import Path

from torchcfr._util.text import read_text
from torchcfr.core.game import Game
from torchcfr.errors import InputError
from torchcfr.games.formats.table.cells import MARKS
from torchcfr.games.formats.table.names import NAMES
from torchcfr.games.formats.table.rows import find_delimiter, read_rows
from torchcfr.games.formats.table.sheet import Sheet
from torchcfr.games.limits import over_budget
from torchcfr.games.matrix import matrix_game

CHOICES = {"names": NAMES, "payoffs": ("first", "both"), "decimal": MARKS}


def read_table(
    path: Path,
    max_histories: int,
    names: str | None = None,
    payoffs: str | None = None,
    decimal: str | None = None,
) -> Game:
    """The game in a .csv or .tsv file. `names`, `payoffs` and `decimal` are as in `load_game`."""
    for key, value in zip(CHOICES, (names, payoffs, decimal), strict=True):
        if value not in (None, *CHOICES[key]):
            # No "did you mean": the nearest spelling may be the opposite reading.
            raise InputError(f"Unknown {key} {value!r}. Choose from: {', '.join(CHOICES[key])}.")
    text = read_text(path)
    # Excel's way to state the delimiter. The line end stays, and so do the lines' numbers.
    stated = re.match(r'"?sep=(.)"?(?=\n)', text)
    text = text[stated.end() :] if stated else text
    delimiter = stated[1] if stated else find_delimiter(text, path)
    # Names, empty cells and a second player's payoffs take some room.
    if text.count(delimiter) + text.count("\n") > 4 * max_histories + 10_000:
        raise InputError(f"{path}: {over_budget(max_histories)}")
    sheet = Sheet(path, max_histories, names, payoffs, decimal, "," if delimiter == ";" else ".")
    table, utilities = sheet.read(list(read_rows(text, delimiter, path)))
    return matrix_game(*utilities, rows=table.rows, columns=table.columns, name=path.name)
