"""The figure of a study: a panel for each game, and one look for each method."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError
from torchcfr.results.plotting.curves import label_log_axis
from torchcfr.results.plotting.looks import DASHES, Fonts

# Okabe and Ito's colours, which stay apart under colour blindness, without the pale yellow. Then
# Paul Tol's wine and olive, and a grey.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#882255", "#999933", "#888888"),
)
# With the dashes, these tell 36 methods apart in grey.
MARKERS = "os^Dv<P>X"
PANEL = 3.2, 2.5  # inches
FORMATS = "pdf", "png", "svg"


class Band(NamedTuple):
    cost: np.ndarray  # [N]
    mean: np.ndarray  # [N]
    margin: np.ndarray | None  # [N] half the width of its confidence interval


class Panel(NamedTuple):
    bands: dict[str, Band]  # by method
    floor: float  # smaller means are drawn here


def draw_panels(
    panels: Mapping[str, Panel],
    methods: Sequence[str],
    x_label: str,
    y_label: str,
    log_cost: bool,
    path: str | os.PathLike[str] | None,
) -> Any:
    """A figure with a panel for each game: written to `path`, or else left open in pyplot."""
    from matplotlib import rc_context
    from matplotlib.lines import Line2D

    suffix = None if path is None else Path(path).suffix.lower().removeprefix(".")
    if suffix not in (None, *FORMATS):
        raise InputError(f"Cannot tell the format of {path}. End its name in .pdf, .png or .svg.")
    fonts = Fonts([*panels, *methods])
    looks = {method: method_look(number) for number, method in enumerate(methods)}
    labels = list(map(fonts.text, methods))

    rows = math.ceil(len(panels) / 4)
    columns = math.ceil(len(panels) / rows)
    entry = 0.65 + 0.075 * max(map(len, labels))  # the inches of the widest in the legend
    width = max(PANEL[0] * columns, 4.5, entry)
    legend_rows = math.ceil(len(labels) / int(width / entry))
    figure = _new_figure((width, PANEL[1] * rows + 0.3 + 0.21 * legend_rows), shown=path is None)
    for number, (game, panel) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, number + 1)
        _draw_panel(axes, panel, looks, log_cost)
        title = fonts.text(game)
        size = min(10, 120 * width / columns / (len(title) + 8))  # in points, to fit the panel
        axes.set_title(title, family=fonts.families, fontsize=size)
        axes.set_ylabel(y_label if number % columns == 0 else "")
        axes.set_xlabel(x_label if number >= len(panels) - columns else "")
    figure.legend(
        [Line2D([], [], **look) for look in looks.values()],
        labels,
        loc="outside upper center",
        ncols=math.ceil(len(labels) / legend_rows),
        prop={"family": fonts.families, "size": 9},
        handlelength=3,
        columnspacing=1.2,
        frameon=False,
    )
    if path is not None:
        # Publishers refuse Matplotlib's default Type 3 fonts.
        with rc_context({"pdf.fonttype": 42}), atomic_write(path) as file:
            figure.savefig(file, format=suffix, dpi=150)
    return figure


def _new_figure(size: tuple[float, float], shown: bool) -> Any:
    if shown:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def method_look(number: int) -> dict[str, Any]:
    """The arguments of Matplotlib's `plot` for the method of that `number`."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "dashes": DASHES[number % len(DASHES)],
        "marker": MARKERS[number % len(MARKERS)],
        "markersize": 4,
        "linewidth": 1.3,
    }


def _draw_panel(axes: Any, panel: Panel, looks: Mapping[str, Any], log_cost: bool) -> None:
    from matplotlib.ticker import LogFormatterMathtext, MaxNLocator, NullFormatter

    axes.set(xscale="log" if log_cost else "linear", yscale="log")
    if not panel.bands:
        axes.text(0.5, 0.5, "no results", ha="center", transform=axes.transAxes)
    for number, (method, band) in enumerate(panel.bands.items()):
        # Markers are staggered, so that equal curves both show.
        spacing = (0.2 * number / len(panel.bands), 0.2) if len(band.cost) > 8 else None
        mean = band.mean.clip(min=panel.floor)
        axes.plot(band.cost, mean, label=method, markevery=spacing, **looks[method])
    axes.set_ylim(axes.get_ylim())  # a wide band must not flatten the means
    for method, (cost, mean, margin) in panel.bands.items():
        if margin is not None:
            # The interval of the mean's logarithm, which unlike mean ± margin stays above 0.
            mean = mean.clip(min=panel.floor)
            factor, colour = np.exp(margin / mean), looks[method]["color"]
            axes.fill_between(cost, mean / factor, mean * factor, color=colour, alpha=0.2, lw=0)
    label_log_axis(axes.yaxis)
    if not len(axes.yaxis.get_minorticklocs()):  # it spans many powers of ten
        axes.yaxis.set_major_formatter(LogFormatterMathtext())
    # A panel has room for only a few numbers side by side.
    low, high = axes.get_xlim()
    if log_cost and high >= 20 * low:
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.xaxis.minorticks_off()
    axes.tick_params(which="both", labelsize=8)
    axes.grid(alpha=0.25)
