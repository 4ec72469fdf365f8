"""The curves of several methods on several games, and what a paper shows of them."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcfr._util.display import data_frame
from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError, check_amount, unknown
from torchcfr.results.plotting.curves import CURRENT, Point
from torchcfr.results.plotting.panels import Band, Panel, draw_panels
from torchcfr.studies import tables
from torchcfr.studies.tables import Entry, ResultTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# Each measure of cost: its key in a point, and its name in a figure.
COSTS = {
    "iterations": ("iteration", "iterations"),
    "seconds": ("seconds", "seconds"),
    "products": ("products", "payoff products"),
    "nodes": ("nodes", "nodes touched"),
}
FLOOR = 1e-12  # below it, rounding decides which method is better
CONFIDENCE = 0.95
MOST_COLUMNS = 5  # of methods that fit across a page

Target = float | Mapping[str, float] | None  # an exploitability, or one for each game's label


@dataclass(frozen=True)
class Trial:
    """One run of a method on a game.

    game, method: their labels. Trials with the same labels are averaged.
    points: dicts with "iteration", and any of "exploitability", "current_exploitability",
        "seconds", "products" and "nodes", in order. A trial that failed has none.
    seed: None if nothing was random.
    tuned: whether the method's hyperparameters were chosen on this game.
    """

    game: str
    method: str
    points: Sequence[Point]
    seed: int | None = None
    tuned: bool = False


class Study:
    """What `compare` returns. It can also be made of `trials` with curves from anywhere.

    Its methods share these arguments:

    cost: "iterations", "seconds", "products" or "nodes".
    target: an exploitability, or a dict of them by game. With it, a table has the cost to reach it.
    budget: leave out the points that cost more than this.
    last: whether to score the last iterate in place of the method's answer.
    """

    def __init__(self, trials: Iterable[Trial]) -> None:
        self.trials = tuple(trials)
        self.games = tuple(dict.fromkeys(trial.game for trial in self.trials))
        self.methods = tuple(dict.fromkeys(trial.method for trial in self.trials))
        if not self.trials:
            raise InputError("A study needs at least one trial. Make them with torchcfr.compare.")

    def held_out(self, *methods: str) -> "Study":
        """Only the games on which none of these `methods` was tuned; by default, none of all."""
        for name in set(methods) - set(self.methods):
            raise unknown("method", name, self.methods)
        seen = {t.game for t in self.trials if t.tuned and t.method in (methods or self.methods)}
        if seen == set(self.games):
            raise InputError(
                "Each game of this study was tuned on. Name fewer methods, or add other games."
            )
        return Study(trial for trial in self.trials if trial.game not in seen)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        cost: str = "iterations",
        budget: float | None = None,
        last: bool = False,
        log_cost: bool = True,
    ) -> "Figure":
        """A panel for each game, with each method's mean over the seeds and its 95% band.

        path: a .pdf, .png or .svg file to write. Without it, the figure is pyplot's to show.
        log_cost: whether the axis of cost is logarithmic, as that of exploitability is.
        """
        groups = self._groups(cost, budget, last)
        panels = {game: Panel({}, self._floor(game)) for game in self.games}
        for (game, method), curves in groups.items():
            panels[game].bands[method] = _band(curves, COSTS[cost][0], _score(last))
        measure = "last iterate's exploitability" if last else "exploitability"
        return draw_panels(panels, self.methods, COSTS[cost][1], measure, log_cost, path)

    def to_pandas(
        self,
        target: Target = None,
        *,
        cost: str = "iterations",
        budget: float | None = None,
        last: bool = False,
    ) -> "DataFrame":
        """A row for each game and method, with means over the seeds at the end of the trials.

        A margin is half the width of a 95% confidence interval.
        """
        rows = self._rows(target, cost, budget, last)
        return data_frame(rows, rows[0].keys() - {"game", "method", "tuned", "seeds", "reached"})

    def curves(self) -> "DataFrame":
        """A row for each point of each trial."""
        return data_frame(
            {"game": trial.game, "method": trial.method, "seed": trial.seed, **point}
            for trial in self.trials
            for point in trial.points
        )

    def to_latex(
        self,
        target: Target = None,
        *,
        cost: str = "iterations",
        budget: float | None = None,
        last: bool = False,
        transpose: bool = False,
    ) -> str:
        """A `tabular` with the best of each game in bold. It needs no package.

        transpose: whether the rows are the methods, and not the games.
        """
        return tables.latex(self._table(target, cost, budget, last), transpose)

    def to_markdown(
        self,
        target: Target = None,
        *,
        cost: str = "iterations",
        budget: float | None = None,
        last: bool = False,
        transpose: bool = False,
    ) -> str:
        """The table of `to_latex` in Markdown."""
        return tables.markdown(self._table(target, cost, budget, last), transpose)

    def save(
        self,
        folder: str | os.PathLike[str],
        target: Target = None,
        *,
        cost: str = "iterations",
        budget: float | None = None,
        last: bool = False,
        formats: Sequence[str] = ("pdf",),
    ) -> list[Path]:
        """Write convergence.pdf, summary.csv and summary.tex in `folder`, and return their paths.

        summary.tex has the final exploitability, and with a `target` also the cost to reach it.

        formats: those of the figure, among "pdf", "png" and "svg".
        """
        folder = Path(folder).expanduser()
        view: Any = {"cost": cost, "budget": budget, "last": last}
        goals = [None] if target is None else [None, target]
        transpose = len(self.methods) > max(MOST_COLUMNS, len(self.games))
        texts = {
            folder / "summary.csv": tables.csv(self._rows(target, **view)),
            folder / "summary.tex": "\n".join(
                self.to_latex(goal, **view, transpose=transpose) for goal in goals
            ),
        }
        figures = [folder / f"convergence.{suffix}" for suffix in formats]
        for path in figures:
            self.plot(path, **view)
        for path, text in texts.items():
            with atomic_write(path) as file:
                file.write(text.encode())
        return [*figures, *texts]

    def _groups(
        self, cost: str, budget: float | None, last: bool
    ) -> dict[tuple[str, str], list[list[Point]]]:
        """(game, method) -> the points of each seed. One seed without any leaves the pair out."""
        if cost not in COSTS:
            raise unknown("cost", cost, COSTS)
        most = math.inf if budget is None else check_amount("budget", budget)
        across, score = COSTS[cost][0], _score(last)
        groups: dict[tuple[str, str], list[list[Point]]] = {}
        lacking = {}
        for trial in self.trials:
            known = [point for point in trial.points if across in point and score in point]
            pair = trial.game, trial.method
            groups.setdefault(pair, []).append([point for point in known if point[across] <= most])
            if trial.points and not known:
                lacking[pair] = f"{trial.method} on {trial.game}"
        found = {pair: curves for pair, curves in groups.items() if all(curves)}
        if not found:
            within = f" within a budget of {most:g}" * (budget is not None)
            raise InputError(
                f"No method has a point with {score} and {cost}{within}. Choose another cost, "
                "budget or iterate."
            )
        if lacking:
            message = f"Left out, for lack of {score} by {cost}: {', '.join(lacking.values())}."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return found

    def _rows(
        self, target: Target, cost: str, budget: float | None, last: bool
    ) -> list[dict[str, Any]]:
        tuned = {(trial.game, trial.method) for trial in self.trials if trial.tuned}
        targets, score, rows = self._targets(target), _score(last), []
        for (game, method), curves in self._groups(cost, budget, last).items():
            row: dict[str, Any] = {"game": game, "method": method, "seeds": len(curves)}
            row["tuned"] = (game, method) in tuned
            row["exploitability"], row["margin"] = _estimate([c[-1][score] for c in curves])
            for name, (key, _) in COSTS.items():
                row[name] = _estimate([curve[-1].get(key) for curve in curves])[0]
            if targets:
                reached = ([p for p in curve if p[score] <= targets[game]] for curve in curves)
                costs = [points[0][COSTS[cost][0]] if points else None for points in reached]
                row["target"], row["reached"] = targets[game], len(costs) - costs.count(None)
                row[f"{cost}_to_target"], row[f"{cost}_margin"] = _estimate(costs)
            rows.append(row)
        return rows

    def _table(self, target: Target, cost: str, budget: float | None, last: bool) -> ResultTable:
        rows = self._rows(target, cost, budget, last)
        measure, spent = "exploitability" + " of the last iterate" * last, COSTS[cost][1]
        if target is None:
            mean, margin = "exploitability", "margin"
            floors = {game: self._floor(game) for game in self.games}
            caption = f"Final {measure}" + ("" if budget is None else f" within {budget:g} {spent}")
        else:
            mean, margin, floors = f"{cost}_to_target", f"{cost}_margin", {}
            level = "each game's target" if isinstance(target, Mapping) else f"{target}"
            caption = f"{spent.capitalize()} until the {measure} is at most {level}"
        entries = {
            (row["game"], row["method"]): Entry(
                row[mean], row[margin], row["tuned"], floors.get(row["game"], 0)
            )
            for row in rows
            if row[mean] is not None
        }
        whole = target is not None and cost != "seconds"
        return ResultTable(caption, self.games, self.methods, entries, whole)

    def _targets(self, target: Target) -> dict[str, float]:
        if target is None:
            return {}
        by_game = target if isinstance(target, Mapping) else dict.fromkeys(self.games, target)
        if missing := [game for game in self.games if game not in by_game]:
            raise InputError(f"target lacks the game {missing[0]!r}. Give one for each game.")
        return {game: check_amount("target", by_game[game]) for game in self.games}

    def _floor(self, game: str) -> float:
        """`FLOOR`, or less in a game of tiny payoffs."""
        points = (point for trial in self.trials if trial.game == game for point in trial.points)
        worst = max((point.get("exploitability", 0) for point in points), default=0)
        return FLOOR * 10.0 ** int(math.log10(worst)) if 0 < worst < 0.01 else FLOOR

    def __repr__(self) -> str:
        return f"Study(games={list(self.games)}, methods={list(self.methods)})"


def _score(last: bool) -> str:
    return CURRENT if last else "exploitability"


def _estimate(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The mean over seeds and its margin, each None where it is unknown."""
    if None in values:
        return None, None
    samples = np.array(values, float)
    return float(samples.mean()), float(_margin(samples)) if len(samples) > 1 else None


def margin_factor(seeds: int) -> float:
    """A margin in standard deviations: half the width of Student's interval for a mean."""
    from scipy.special import stdtrit

    return float(stdtrit(seeds - 1, (1 + CONFIDENCE) / 2)) / math.sqrt(seeds)


def _margin(samples: np.ndarray) -> np.ndarray:
    """The margin of the mean of `samples` [seeds, ...]. The shift gives equal ones exactly 0."""
    return margin_factor(len(samples)) * (samples - samples[0]).std(0, ddof=1)


def _band(curves: Sequence[Sequence[Point]], across: str, score: str) -> Band:
    """The mean of the `curves`, at the costs of the one that ends first.

    Seeds differ in seconds and nodes, so the others are interpolated there.
    """
    seeds = [np.array([(p[across], p[score]) for p in curve], float).T for curve in curves]
    costs = min((own for own, _ in seeds), key=lambda own: own[-1])
    samples = np.array([np.interp(costs, *seed) for seed in seeds])
    return Band(costs, samples.mean(0), _margin(samples) if len(seeds) > 1 else None)
