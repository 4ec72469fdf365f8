"""One HTML page for a run or a sweep, which needs no other file and no network."""

import os
from pathlib import Path

from torchcfr._util.files import atomic_write
from torchcfr.experiment.record import REPORT
from torchcfr.experiment.report.page import render
from torchcfr.experiment.report.runs import read_runs
from torchcfr.experiment.report.strategies import embed_strategies

__all__ = ["write_report"]


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html into the folder of a run or a sweep, and return its path."""
    folder = Path(os.path.expanduser(folder))
    runs = read_runs(folder)
    for place, run in runs.items():
        if place != folder and (place / REPORT).is_file():
            run["link"] = (place / REPORT).relative_to(folder).as_posix()
    embed_strategies(runs)
    with atomic_write(path := folder / REPORT) as file:
        file.write(render(list(runs.values()), served=False))
    return path
