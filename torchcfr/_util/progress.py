"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(label: str, total: int | None = None, **options: Any) -> tqdm:
    """A terminal or a notebook redraws it in place. A log keeps every line, and so gets few."""
    redrawn = sys.stderr.isatty() or "ipykernel" in sys.modules
    long = total is None or total > 10_000
    settings: Any = {"unit_scale": long, "mininterval": 0.2 if redrawn else 5} | options
    return tqdm(desc=label, total=total, **settings)
