"""The convergence plot of a run or a sweep."""

from collections.abc import Mapping
from pathlib import Path

from torchcfr._util.files import atomic_write
from torchcfr.experiment.record import Point

PLOT = "convergence.png"
DASHES = ("-", "--", "-.", ":")


def write_plot(folder: Path, title: str, curves: Mapping[str, list[Point]]) -> Path:
    """Exploitability against iterations on log axes, with any bounds that were logged."""
    # Matplotlib takes about as long to import as Leduc takes to solve five times.
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    figure = Figure(figsize=(7, 4.4), dpi=120)
    axes = figure.add_axes((0.11, 0.12, 0.86, 0.8), xscale="log", yscale="log")
    for number, (name, curve) in enumerate(curves.items()):
        keys = {key for point in curve for key in point if key.endswith("_bound")}
        for offset, key in enumerate(["exploitability", *sorted(keys)]):
            shown = [p for p in curve if p.get(key, 0) > 0 and p["iteration"] > 0]
            # A log axis has no place for 0, so a curve that ends there ends in a marker.
            zero = bool(shown) and curve[-1].get(key) == 0
            axes.plot(
                [point["iteration"] for point in shown],
                [point[key] for point in shown],
                color=f"C{number % 10}",
                linestyle=DASHES[(number // 10 + offset) % len(DASHES)],
                marker="v" if zero else "o" if len(shown) == 1 else "",
                markevery=[-1] if shown else None,
                label=_text(f"{name}: {key}" if offset else name + ", then 0" * zero),
            )
    if not any(len(line.get_xydata()) for line in axes.lines):  # type: ignore[arg-type]
        axes.set(xlim=(1, 10), ylim=(0.1, 1))
        axes.text(0.5, 0.5, "no exploitability above 0", ha="center", transform=axes.transAxes)
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        axis.set_major_formatter(_tick)
        axis.set_minor_formatter(_tick if high < 10 * low else NullFormatter())
        if high > 100 * low:
            axis.minorticks_off()
    axes.set(title=_text(title), xlabel="iterations", ylabel="exploitability")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", fontsize="small", ncols=1 + len(curves) // 13)
    with atomic_write(folder / PLOT) as file:
        figure.savefig(file, format="png")
    return folder / PLOT


def _tick(value: float, _: float) -> str:
    """Plain text, which spares the start of Matplotlib's formula parser."""
    return f"{value:,g}" if 0.01 <= value < 1e6 else f"{value:.0e}".replace("e-0", "e-")


def _text(name: str) -> str:
    """A user's name, shortened and not read as a formula."""
    return (name if len(name) <= 70 else name[:69] + "…").replace("$", r"\$").lstrip("_")
