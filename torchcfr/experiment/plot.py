"""The convergence plot of a run or a sweep."""

from collections.abc import Mapping
from pathlib import Path

from torchcfr.experiment.checksums import publish, staged
from torchcfr.experiment.record import PLOT, Point
from torchcfr.results.plotting.curves import draw_curves


def write_plot(folder: Path, title: str, curves: Mapping[str, list[Point]]) -> Path:
    with staged(folder) as stage:
        draw_curves(title, curves).savefig(stage / PLOT)
        return publish(stage / PLOT)[0]
