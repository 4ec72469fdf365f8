"""Progress bars, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_SHOWN = ContextVar("shown", default=True)


@contextmanager
def progress_shown(shown: bool) -> Iterator[None]:
    """Whether the bars that are made in the block are drawn, such as those of a game's builder."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def progress_bar(label: str, total: int | None = None, **options: Any) -> tqdm:
    """A terminal or a notebook redraws it in place. A log keeps every line, and so gets few."""
    redrawn = sys.stderr.isatty() or "ipykernel" in sys.modules
    long = total is None or total > 10_000
    settings: Any = {"unit_scale": long, "mininterval": 0.2 if redrawn else 5} | options
    if not _SHOWN.get():
        settings["disable"] = True
    return tqdm(desc=label, total=total, **settings)
