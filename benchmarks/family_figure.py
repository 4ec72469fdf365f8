"""The figure of docs/mirror-descent.md: each method's defaults, against payoff products.

python benchmarks/family_figure.py [docs/family.png]
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchcfr
from torchcfr.minimizers import DOMD, MMD, Hedge, as_minimizer

GAMES = {"leduc": "Leduc poker", "liars_dice5": "Liar's Dice 5"}
PRODUCTS, POINTS, FLOOR = 60_000, 50, 1e-12
# Okabe and Ito's colours. Forms of one method share one.
METHODS: dict[str, tuple[Any, str, str]] = {
    "pdcfr+": ("pdcfr+", "black", "-"),
    "hedge": ("hedge", "#E69F00", "-"),
    "hedge, optimistic": (Hedge(optimistic=True), "#E69F00", "--"),
    "domd": ("domd", "#0072B2", "-"),
    "domd, entropy": (DOMD(regularizer="entropy"), "#0072B2", "--"),
    "mmd": ("mmd", "#009E73", "-"),
    "mmd, not dilated": (MMD(dilated=False), "#009E73", "--"),
    "rtcfr+": ("rtcfr+", "#D55E00", "-"),
    "egt": ("egt", "#CC79A7", "-"),
    "cfr_br": ("cfr_br", "#56B4E9", "-"),
    "xfp": ("xfp", "#999999", "-"),
}


def curve(game: torchcfr.Game, algo: Any) -> np.ndarray:
    """[3, points] the products, and the exploitability of the average and of the last iterate."""
    each, solver, rows = (
        2 * getattr(as_minimizer(algo), "stages", 1),
        torchcfr.Solver(game, algo),
        [],
    )
    for t in np.unique(np.geomspace(1, PRODUCTS // each, POINTS).round().astype(int)).tolist():
        solver.step(t - solver.iterations)
        pairs = zip(game.treeplexes, solver.state.average, strict=True)
        average = tuple(treeplex.normalize(weights) for treeplex, weights in pairs)
        scores = (torchcfr.exploitability(game, p).item() for p in (average, solver.state.strategy))
        rows.append([t * each, *(max(score, FLOOR) for score in scores)])
    return np.array(rows).T


def main(path: str = str(Path(__file__).parents[1] / "docs" / "family.png")) -> None:
    figure = Figure(figsize=(10, 7.4), layout="constrained")
    grid = figure.subplots(len(GAMES), 2, sharex=True, sharey="row")
    for (name, title), row in zip(GAMES.items(), grid, strict=True):
        game = torchcfr.load_game(name)
        for label, (algo, colour, style) in METHODS.items():
            products, *scores = curve(game, algo)
            print(f"{name} {label}: average {scores[0][-1]:.1e}, last {scores[1][-1]:.1e}")
            for axes, score in zip(row, scores, strict=True):
                axes.loglog(products, score, style, color=colour, label=label, linewidth=1.4)
        for axes, kind in zip(row, ("average", "last iterate"), strict=True):
            axes.set_title(f"{title}, {kind}", fontsize="medium")
            axes.grid(alpha=0.25)
        row[0].set_ylabel("exploitability")
    for axes in grid[-1]:
        axes.set_xlabel("payoff products")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
