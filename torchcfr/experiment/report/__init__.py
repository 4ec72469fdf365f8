"""One HTML page for a run or a sweep, which needs no other file and no network."""

import os
from contextlib import suppress
from pathlib import Path

from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError
from torchcfr.experiment.checksums import find_own, publish, staged
from torchcfr.experiment.folders import REPORT
from torchcfr.experiment.report.page import render
from torchcfr.experiment.report.runs import read_runs
from torchcfr.experiment.report.strategies import embed_strategies

__all__ = ["write_report"]


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html into the folder of a run or a sweep, and return its path.

    If the folder has a report.html that torchcfr did not write, or that was edited, that file stays
    and the new report is report.2.html.
    """
    folder = Path(os.path.expanduser(folder))
    runs = read_runs(folder)
    for place, run in runs.items():
        with suppress(InputError):  # the job's row shows the damage
            if place != folder and (report := find_own(place / REPORT)):
                run["link"] = report.relative_to(folder).as_posix()
    embed_strategies(runs)
    with staged(folder) as stage:
        with atomic_write(stage / REPORT) as file:
            file.write(render(list(runs.values()), served=False))
        return publish(stage / REPORT)[0]
