"""The paper's two figures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchcfr._util.files import atomic_write
from torchcfr.experiment.reproduce.grid import FLOOR, GAMES, SUBGAMES, VARIANTS, Curves
from torchcfr.solver import Solver

# Okabe and Ito's colours, which stay apart under colour blindness. Related variants share one.
STYLES: dict[str, dict[str, Any]] = {
    "cfr": {"color": "#999999"},
    "cfr+": {"color": "#E69F00"},
    "linear_cfr": {"color": "#CC79A7"},
    "dcfr": {"color": "#009E73"},
    "dcfr+": {"color": "#009E73", "linestyle": "--"},
    "pcfr+": {"color": "#0072B2"},
    "pcfr+:gamma=5": {"color": "#0072B2", "linestyle": "--"},
    "pdcfr+": {"color": "#D55E00", "linewidth": 2.2},
    "auto": {"color": "black", "linewidth": 2.2},
}
MATRIX_ITERATIONS = np.unique(np.append(np.arange(1, 300), np.arange(300, 3001, 10)))


def write_convergence(path: Path, curves: Curves) -> Path:
    """One panel for each game, with exploitability against iterations."""
    columns = min(4, len(curves))
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(max(8, 3.3 * columns), 2.6 * rows + 0.6), layout="constrained")
    for number, (game, variants) in enumerate(curves.items()):
        axes = figure.add_subplot(rows, columns, number + 1)
        for variant, curve in variants.items():
            points = np.array([[point["iteration"], point["exploitability"]] for point in curve])
            _draw(axes, variant, *points.T)
        _frame(axes, GAMES[game] + ", in chips" * (game in SUBGAMES))
        if number % columns == 0:
            axes.set_ylabel("exploitability")
        if number >= len(curves) - columns:
            axes.set_xlabel("iterations")
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=9 if columns == 4 else 5)
    return _save(figure, path)


def write_matrix_games(path: Path) -> Path:
    """Convergence on NFG (2) and NFG (3), and the second player's regrets on NFG (3)."""
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    regrets = {}
    for size, axes in zip((2, 3), top, strict=True):
        for variant in ("linear_cfr", "dcfr", "pcfr+", "pdcfr+"):
            exploitability, regrets[variant] = trace(f"nfg{size}", variant)
            _draw(axes, variant, MATRIX_ITERATIONS, exploitability)
        _frame(axes, f"NFG ({size})")
    for variant, axes in zip(("pcfr+", "pdcfr+"), bottom, strict=True):
        lines = axes.plot(MATRIX_ITERATIONS, regrets[variant])
        _frame(axes, f"{VARIANTS[variant]} on NFG (3)")
        axes.set_xlabel("iterations")
    top[0].set_ylabel("exploitability")
    top[0].legend(loc="right", ncols=2, fontsize="small")
    bottom[0].set_ylabel("player 2's cumulative regret")
    labels = [f"action {number}" for number in (1, 2, 3)]
    bottom[0].legend(lines, labels, loc=(0.68, 0.09), fontsize="small")
    return _save(figure, path)


def trace(game: str, algo: str) -> tuple[np.ndarray, np.ndarray]:
    """At the `MATRIX_ITERATIONS` [T]: exploitability [T], and player 2's regrets [T, actions]."""
    solver, exploitability, regrets = Solver(game, algo), [], []
    for t in MATRIX_ITERATIONS.tolist():
        solver.step(t - solver.iterations)
        exploitability.append(solver.scores().exploitability.item())
        regrets.append(solver.state.regret[1][1:].tolist())
    return np.array(exploitability), np.array(regrets)


def _draw(axes: Axes, variant: str, iterations: np.ndarray, exploitability: np.ndarray) -> None:
    style = {"linewidth": 1.3, **STYLES[variant]}
    axes.semilogy(iterations, exploitability.clip(min=FLOOR), label=VARIANTS[variant], **style)


def _frame(axes: Axes, title: str) -> None:
    axes.set_title(title, fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.margins(x=0.02)
    axes.minorticks_off()
    axes.grid(alpha=0.25)


def _save(figure: Figure, path: Path) -> Path:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)
    return path
