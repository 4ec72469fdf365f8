"""The paper's games and variants, where their runs are kept, and its figures and tables."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchcfr.core.game import Game
from torchcfr.experiment.folders import read_curve
from torchcfr.results.plotting.panels import method_look
from torchcfr.solver import Solver
from torchcfr.studies import Study, Trial
from torchcfr.studies.study import FLOOR
from torchcfr.studies.suites import SUBGAMES
from torchcfr.studies.tables import markdown_grid

GAMES = {
    "kuhn": "Kuhn Poker",
    "leduc": "Leduc Poker",
    **{f"liars_dice{n}": f"Liar's Dice ({n})" for n in (4, 5)},
    **{f"goofspiel{n}": f"Goofspiel ({n})" for n in (4, 5)},
    **{f"goofspiel_imp{n}": f"GoofspielImp ({n})" for n in (4, 5)},
    **{f"battleship{n}": f"Battleship ({n})" for n in (2, 3)},
    **{f"hunl_subgame{n}": f"HUNL Subgame ({n})" for n in (3, 4)},
}

# A variant is an algorithm, and then any setting of it after a colon.
VARIANTS = {
    "cfr": "CFR",
    "cfr+": "CFR+",
    "linear_cfr": "Linear CFR",
    "dcfr": "DCFR",
    "dcfr+": "DCFR+",
    "pcfr+": "PCFR+",
    "pcfr+:gamma=5": "PCFR+ (γ=5)",
    "pdcfr+": "PDCFR+",
    "auto": "auto (ours)",
}
MATRIX_ITERATIONS = np.unique(np.append(np.arange(1, 300), np.arange(300, 3001, 10)))
SIZES = ["Histories", "Infosets", "Terminal histories", "Depth", "Largest infoset"]


def run_folder(runs: Path, game: str, variant: str) -> Path:
    return runs / f"{game}_{variant.replace(':', '_')}"


def read_study(runs: Path, games: Iterable[str]) -> Study:
    titles = {game: GAMES[game] + ", in chips" * (game in SUBGAMES) for game in games}
    return Study(
        Trial(titles[game], label, read_curve(run_folder(runs, game, variant)))
        for game in titles
        for variant, label in VARIANTS.items()
    )


def write_sizes(path: Path, games: Mapping[str, Game]) -> Path:
    rows = [[GAMES[n], *map("{:,}".format, game.full_size().values())] for n, game in games.items()]
    table = markdown_grid("The sizes of the games.", [["Game", *SIZES], *rows])
    path.write_text(table, "utf-8")
    return path


def write_results(path: Path, study: Study) -> Path:
    """The paper counts an exploitability of `FLOOR` as an equilibrium."""
    path.write_text(f"{study.to_markdown(FLOOR)}\n{study.to_markdown()}", "utf-8")
    return path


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
    figure.savefig(path, dpi=110)
    return path


def trace(game: str, algo: str) -> tuple[np.ndarray, np.ndarray]:
    """At the `MATRIX_ITERATIONS` [T]: exploitability [T], and player 2's regrets [T, actions]."""
    solver, exploitability, regrets = Solver(game, algo), [], []
    for t in MATRIX_ITERATIONS.tolist():
        solver.step(t - solver.iterations)
        exploitability.append(solver.scores().exploitability.item())
        regrets.append(solver.state.regret[1][1:].tolist())
    return np.array(exploitability), np.array(regrets)


def _draw(axes: Axes, variant: str, iterations: np.ndarray, exploitability: np.ndarray) -> None:
    """Draw a variant's curve, in the look that it has in the figure of the twelve games."""
    look = method_look(list(VARIANTS).index(variant)) | {"markevery": 0.2}
    axes.semilogy(iterations, exploitability.clip(min=FLOOR), label=VARIANTS[variant], **look)


def _frame(axes: Axes, title: str) -> None:
    axes.set_title(title, fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.margins(x=0.02)
    axes.minorticks_off()
    axes.grid(alpha=0.25)
