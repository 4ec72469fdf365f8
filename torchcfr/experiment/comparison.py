"""A sweep as a `Study`: which jobs are seeds of one method, and the figure and the tables."""

import json
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchcfr.errors import InputError
from torchcfr.experiment.checksums import failure, publish, staged
from torchcfr.experiment.folders import CONFIG, RESULT, folders_with, read_curve, read_record
from torchcfr.experiment.settings import STORED, Settings, flatten, read_settings
from torchcfr.studies import Study, Trial

MOST_DRAWN = 24  # methods in a figure, and games
GAME = ("game", "locks")  # the settings that make a game
# These change what a run writes or where it looks, and not how it converges.
UNRELATED = ("checkpoint_every", "import_path", "outputs", "progress", "summary", STORED)


def labels(runs: Mapping[Path, tuple[str | None, Settings]]) -> dict[Path, tuple[str, str]]:
    """The game and the method of each run. Runs with the same labels differ only in their seed.

    runs: the name of the game, if the run got far enough to record it, and the settings.
    """
    source = {place: json.dumps(s["game"], default=str) for place, (_, s) in runs.items()}
    known = {source[place]: name for place, (name, _) in runs.items() if name}
    settings = {place: own for place, (_, own) in runs.items()}
    names = {p: str(known.get(source[p], own["game"].get("name"))) for p, own in settings.items()}
    games = _with_differences(names, settings, lambda group: group in GAME, {})
    names = {place: str(own["algo"].get("name")) for place, own in settings.items()}
    others = (*GAME, *UNRELATED, "seed")
    methods = _with_differences(names, settings, lambda group: group not in others, games)
    found, copies = {}, Counter[Any]()
    for place, own in settings.items():
        # Two runs with one seed are no two samples.
        copies[trial := (games[place], methods[place], str(own.get("seed")))] += 1
        found[place] = games[place], methods[place] + f" ({copies[trial]})" * (copies[trial] > 1)
    return found


def _with_differences(
    names: Mapping[Path, str],
    settings: Mapping[Path, Settings],
    counts: Callable[[str], bool],
    within: Mapping[Path, str],
) -> dict[Path, str]:
    """Each name, with the settings in which runs of that name differ: "dcfr (gamma=3)".

    counts: whether to look at a top-level setting.
    within: only runs with the same entry here are compared.
    """
    leaves = {
        place: {k: str(v) for k, v in flatten(own) if counts(k.partition(".")[0]) and v is not None}
        for place, own in settings.items()
    }
    first: dict[Any, dict[str, str]] = {}
    varied = defaultdict[str, set[str]](set)
    for place, own in leaves.items():
        other = first.setdefault((names[place], within.get(place)), own)
        varied[names[place]] |= {key for key, _ in own.items() ^ other.items()}
    found = {}
    for place, own in leaves.items():
        keys = [key for key in own if key in varied[names[place]]]
        words = [f"{key.removeprefix('algo.').removeprefix('game.')}={own[key]}" for key in keys]
        found[place] = names[place] + f" ({', '.join(words)})" * bool(words)
    return found


def sweep_trials(folder: Path) -> list[Trial]:
    """A trial for each job. A failed one has no points, lest the other seeds be averaged alone."""
    runs, curves = {}, {}
    for job in folders_with(CONFIG, folder):
        with suppress(InputError):  # its job has reported the damage
            result = read_record(job / RESULT) if (job / RESULT).is_file() else {}
            curves[job] = [] if failure(job) else read_curve(job)
            runs[job] = result.get("game"), read_settings(job) or {}
    return [
        Trial(game, method, curves[job], runs[job][1].get("seed"))
        for job, (game, method) in labels(runs).items()
    ]


def write_study(study: Study, folder: Path, summary: Mapping[str, Any]) -> list[Path]:
    """Write the figure and the tables, as the `summary` settings ask, and return the files."""
    view = {**summary, "cost": summary.get("cost") or _fairest_cost(study)}
    drawn = max(len(study.games), len(study.methods)) <= MOST_DRAWN
    with staged(folder) as stage, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        files = publish(*study.save(stage, **view, formats=("pdf", "png") if drawn else ()))
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print("Warning:", message, file=sys.stderr)
    return files


def _fairest_cost(study: Study) -> str:
    """Nodes touched if any method samples, since its iterations compare with no other's."""
    firsts = [trial.points[0] for trial in study.trials if trial.points]
    sampled = any("episodes" in point for point in firsts)
    return "nodes" if sampled and all("nodes" in point for point in firsts) else "iterations"
