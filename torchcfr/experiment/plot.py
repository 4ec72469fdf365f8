"""The convergence plot of a run or a sweep."""

from collections.abc import Mapping
from pathlib import Path

from torchcfr._util.files import atomic_write
from torchcfr.experiment.record import PLOT, Point
from torchcfr.results.plotting.curves import draw_curves


def write_plot(folder: Path, title: str, curves: Mapping[str, list[Point]]) -> Path:
    with atomic_write(folder / PLOT) as file:
        draw_curves(title, curves).savefig(file, format="png")
    return folder / PLOT
