"""Showing things to a user: HTML for notebooks, tables for pandas, and progress bars.

In HTML, every `str` is escaped unless it is already `Markup`. Styles are inline and text keeps the
page's colour, so that any theme can show them.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

if TYPE_CHECKING:
    from pandas import DataFrame

LONGEST = 200  # characters of a name
CELL = "text-align:left;vertical-align:top;padding:2px 10px;white-space:pre-wrap"
_SHOWN = ContextVar("shown", default=True)


class Markup(str):
    """Text that is HTML."""


def tag(name: str, *children: object, **attributes: str) -> Markup:
    head = "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{head}>{''.join(map(_text, children))}</{name}>")


def card(title: str, *parts: Markup) -> Markup:
    """The frame of everything that a notebook shows: a title, and the `parts` below it."""
    # These classes keep MathJax from reading a name with dollar signs as a formula.
    plain = {"class": "tex2jax_ignore mathjax_ignore"}
    return tag("div", tag("p", tag("strong", title)), *parts, **plain)


def facts(values: Mapping[str, object]) -> Markup:
    """A table with a row for each label and value. Values of None are left out."""
    rows = (
        tag("tr", tag("th", label, style=CELL), tag("td", value, style=CELL))
        for label, value in values.items()
        if value is not None
    )
    return tag("table", *rows)


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> Markup:
    def line(kind: str, cells: Iterable[object]) -> Markup:
        return tag("tr", *(tag(kind, cell, style=CELL) for cell in cells))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("table", tag("thead", line("th", header)), body)


def share(label: str, probability: float) -> Markup:
    """The label and the percentage, on a bar of that length."""
    fill = f"linear-gradient(to right,#2f7ed866 {probability:.1%},#8882 0)"
    look = f"display:inline-block;min-width:8em;margin:1px 2px;padding:0 4px;background:{fill}"
    return tag("span", label, f" {probability:.1%}", style=look)


def note(text: str) -> Markup:
    return tag("p", tag("small", Markup(escape(text))))


def _text(value: object) -> str:
    if isinstance(value, Markup):
        return value
    text = str(value)
    return escape(text if len(text) <= LONGEST else text[: LONGEST - 1] + "…")


def data_frame(
    table: Iterable[Mapping[str, Any]] | Mapping[str, Any], numbers: Iterable[str] = ()
) -> "DataFrame":
    """A frame of rows, or of columns by name. In the columns named in `numbers`, None is NaN."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from None
    frame = pandas.DataFrame(table)
    return frame.astype({column: float for column in numbers if column in frame})


@contextmanager
def progress_shown(shown: bool) -> Iterator[None]:
    """Show or hide the progress bars that are made in the block, such as a game builder's."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def progress_bar(label: str, total: int | None = None, **options: Any) -> tqdm:
    """A bar on standard error. A terminal or a notebook redraws it; a log gets few lines."""
    redrawn = sys.stderr.isatty() or "ipykernel" in sys.modules
    long = total is None or total > 10_000
    settings: Any = {"unit_scale": long, "mininterval": 0.2 if redrawn else 5} | options
    if not _SHOWN.get():
        settings["disable"] = True
    return tqdm(desc=label, total=total, **settings)
