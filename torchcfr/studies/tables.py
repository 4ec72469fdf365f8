"""A study's tables as LaTeX, Markdown and CSV, in all of which a name stays plain text."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torchcfr.core.tables import to_cell

LONGEST = 120  # characters of a name in LaTeX, which fails on a line of several metres


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return rf"$\{name.title() if letter.isupper() else name}$"


LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "ł": "l", "Ł": "L", "–": "textendash"}
# The characters that LaTeX would act on, or that its default fonts lack or join to the next.
SYMBOLS = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[*-"},
    **{sign: rf"\texttt{{\char{ord(sign)}}}" for sign in '\\^~"'},
    **{letter: rf"\{name}{{}}" for letter, name in LETTERS.items()},
    **{letter: _greek(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"},
    "`": r"\texttt{\char18}",
    "’": "'",
    "−": "$-$",
    "×": r"$\times$",
}
ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)


class Entry(NamedTuple):
    mean: float
    margin: float | None
    tuned: bool
    floor: float  # a smaller mean is shown as below this


class ResultTable(NamedTuple):
    caption: str
    games: Sequence[str]
    methods: Sequence[str]
    entries: Mapping[tuple[str, str], Entry]  # by game and method, where there is one
    whole: bool  # whether its numbers are counts


class TableSyntax(NamedTuple):
    """How a language writes the parts of a table. The strings are templates."""

    text: Callable[[str], str]
    power: str
    below: str
    margin: str
    number: str
    best: str
    tuned: str
    missing: str


def latex_text(name: str) -> str:
    """Escape `name` for any LaTeX engine, without packages. An unknown letter becomes its code."""
    name = unicodedata.normalize("NFC", " ".join(name.split()))
    return "".join(map(_latex_letter, name[:LONGEST])) + r"\dots{}" * (len(name) > LONGEST)


def _latex_letter(letter: str) -> str:
    if letter in SYMBOLS or " " <= letter <= "~":
        return SYMBOLS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in ACCENTS:
        return rf"\{ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(letter):04X})"


def _markdown_text(name: str) -> str:
    """Escape `name` for Markdown, where an underscore within a word is plain already."""
    special = r"[\\`*\[\]]|(?<![^\W_])_|_(?![^\W_])"
    name = re.sub(special, r"\\\g<0>", " ".join(name.split()))
    return re.sub(r"[&<>|~$]", lambda sign: f"&#{ord(sign[0])};", name)


LATEX = TableSyntax(
    text=latex_text,
    power=r"{} \cdot 10^{{{}}}",
    below="{{<}}10^{{{}}}",
    margin=r"{} \pm {}",
    number="${}$",
    best=r"{{\boldmath{}}}",
    tuned=r"{}\rlap{{$^\dagger$}}",
    missing="--",
)
MARKDOWN = TableSyntax(_markdown_text, "{}e{}", "&lt;1e{}", "{} ± {}", "{}", "**{}**", "{}†", "–")


def latex(table: ResultTable, transpose: bool) -> str:
    header, *rows = (" & ".join(row) + r" \\" for row in _grid(table, LATEX, transpose))
    columns = len(table.games if transpose else table.methods)
    begin = rf"\begin{{tabular}}{{l{'r' * columns}}}"
    body = [r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([f"% {_caption(table)}", begin, *body, r"\end{tabular}", ""])


def markdown(table: ResultTable, transpose: bool) -> str:
    return markdown_grid(_caption(table), _grid(table, MARKDOWN, transpose))


def markdown_grid(caption: str, cells: Sequence[Sequence[str]]) -> str:
    """The first row of `cells` is the header, and all columns but the first hold numbers."""
    header, *rows = cells
    rule = ["---", *["--:"] * (len(header) - 1)]
    lines = (f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    return "\n".join([caption, "", *lines, ""])


def csv(rows: Sequence[Mapping[str, Any]]) -> str:
    def field(value: Any) -> str:
        return "" if value is None else to_cell(value) if isinstance(value, str) else str(value)

    lines = [list(rows[0]), *(map(field, row.values()) for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def _caption(table: ResultTable) -> str:
    entries = table.entries.values()
    notes = {
        "A margin is that of a 95% confidence interval over seeds.": any(e.margin for e in entries),
        "A dagger marks a method that was tuned on that game.": any(e.tuned for e in entries),
    }
    return " ".join([f"{table.caption}.", *(note for note, due in notes.items() if due)])


def _grid(table: ResultTable, syntax: TableSyntax, transpose: bool) -> list[Sequence[str]]:
    """The cells, headings included."""
    grid = [["Method" if transpose else "Game", *map(syntax.text, table.methods)]]
    for game in table.games:
        entries = {method: table.entries.get((game, method)) for method in table.methods}
        means = {m: _mean(e, table.whole, syntax) for m, e in entries.items() if e}
        least = min(means, key=lambda method: table.entries[game, method].mean, default=None)
        grid.append(row := [syntax.text(game)])
        for method, entry in entries.items():
            if entry is None or least is None:
                row.append(syntax.missing)
                continue
            cell = means[method]
            if entry.margin and entry.mean >= entry.floor:
                cell = syntax.margin.format(cell, _number(entry.margin, table.whole, syntax))
            cell = syntax.number.format(cell)
            # All that read the same as the best are bold.
            cell = syntax.best.format(cell) if means[method] == means[least] else cell
            row.append(syntax.tuned.format(cell) if entry.tuned else cell)
    return list(zip(*grid, strict=True)) if transpose else list(grid)


def _mean(entry: Entry, whole: bool, syntax: TableSyntax) -> str:
    if entry.mean < entry.floor:
        return syntax.below.format(_scientific(entry.floor)[1])
    return _number(entry.mean, whole, syntax)


def _number(value: float, whole: bool, syntax: TableSyntax) -> str:
    if whole and value < 1e6 and (value >= 10 or value.is_integer()):
        return f"{value:.0f}"
    digits, exponent = _scientific(value)
    if -2 <= exponent <= 2:
        return f"{value:.{2 - exponent}f}"
    return syntax.power.format(digits, exponent)


def _scientific(value: float) -> tuple[str, int]:
    """Three significant digits, and the power of ten."""
    digits, exponent = f"{value:.2e}".split("e")
    return digits, int(exponent)
