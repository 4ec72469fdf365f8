"""Exploitability against iterations, on log axes."""

from collections.abc import Mapping
from typing import Any

from torchcfr.results.plotting.looks import DASHES, Fonts, styles

CURRENT, THIN = "current_exploitability", ": current strategy"
SIZE = 7, 4.4  # inches

Point = dict[str, float]  # `iteration`, and the figures measured there


def draw_curves(title: str, curves: Mapping[str, list[Point]]) -> Any:
    """A Matplotlib figure for a file, with any bounds that were logged."""
    # Matplotlib takes about as long to import as Leduc takes to solve five times.
    from matplotlib.figure import Figure

    figure = Figure(figsize=SIZE, dpi=120)
    draw_on(figure.add_axes((0.11, 0.12, 0.86, 0.8)), title, curves)
    return figure


def new_axes() -> Any:
    """The axes of a new figure that a notebook or `pyplot.show` displays."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=SIZE, layout="constrained")[1]


def draw_on(axes: Any, title: str, curves: Mapping[str, list[Point]]) -> None:
    """Draw the `curves` beside any that the axes hold, with the next unused colours."""
    axes.set(xscale="log", yscale="log")
    earlier = axes.get_legend_handles_labels()[1]
    fonts = Fonts([title, *curves, *earlier])
    looks = styles(curves, sum(THIN not in label for label in earlier))
    # Sampling methods are compared by episodes, which the others lack.
    sampled = bool(looks) and all("episodes" in curves[name][-1] for name in looks)
    x_key = "episodes" if sampled else "iteration"
    for name, (colour, dashes) in looks.items():
        curve, label = curves[name], fonts.text(name)
        bounds = sorted({key for point in curve for key in point if key.endswith("_bound")})
        _line(axes, curve, x_key, "exploitability", label, color=colour, dashes=dashes)
        if any(CURRENT in point for point in curve):
            thin = label + THIN if len(looks) == 1 else ""
            _line(axes, curve, x_key, CURRENT, thin, color=colour, dashes=dashes, linewidth=0.6)
        for number, key in enumerate(bounds):
            broken = DASHES[1 + number % (len(DASHES) - 1)]
            _line(axes, curve, x_key, key, f"{label}: {key}", color=colour, dashes=broken)
    if not any(len(line.get_xydata()) for line in axes.lines):
        axes.set(xlim=(1, 10), ylim=(0.1, 1))
        axes.text(0.5, 0.5, "no exploitability above 0", ha="center", transform=axes.transAxes)
    axes.autoscale_view()
    for axis in (axes.xaxis, axes.yaxis):
        label_log_axis(axis)
    thin_lines = len(looks) > 1 and any(CURRENT in curves[name][-1] for name in looks)
    axes.set_xlabel("episodes" if sampled else "iterations")
    axes.set_ylabel("exploitability" + " (thin: of the current strategy)" * thin_lines)
    axes.set_title(fonts.text(title), family=fonts.families)
    axes.grid(alpha=0.3)
    if looks:
        font = {"family": fonts.families, "size": "small"}
        axes.legend(loc="lower left", prop=font, ncols=1 + len(curves) // 13)


def label_log_axis(axis: Any) -> None:
    """Give a logarithmic axis the ticks that suit its span. Set its limits first."""
    from matplotlib.ticker import LogLocator

    low, high = axis.get_view_interval()
    axis.set_major_formatter(_tick)
    axis.set_minor_formatter(_tick)
    if high > 100 * low:
        axis.minorticks_off()
    elif high >= 10 * low:
        axis.set_minor_locator(LogLocator(subs=(2, 5)))


def _line(axes: Any, curve: list[Point], x_key: str, key: str, label: str, **look: Any) -> None:
    shown = [point for point in curve if point.get(key, 0) > 0 and point.get(x_key, 0) > 0]
    # A log axis has no place for 0, so a curve that ends there ends in a marker.
    zero = bool(shown) and curve[-1].get(key) == 0
    axes.plot(
        [point[x_key] for point in shown],
        [point[key] for point in shown],
        marker="v" if zero else "o" if len(shown) == 1 else "",
        markevery=[-1] if shown else None,
        label=label and label + ", then 0" * zero,
        **look,
    )


def _tick(value: float, _: float) -> str:
    """Plain text, which spares the start of Matplotlib's formula parser."""
    return f"{value:,g}" if 0.01 <= value < 1e6 else f"{value:.0e}".replace("e-0", "e-")
