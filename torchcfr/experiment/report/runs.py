"""What the page shows of each run in a folder, but for its strategy."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

from torchcfr.errors import InputError
from torchcfr.experiment.checksums import failure
from torchcfr.experiment.comparison import labels
from torchcfr.experiment.folders import ERRORS, RESULT, folders_with, read_curve, read_record
from torchcfr.results.plotting.looks import styles
from torchcfr.studies.study import margin_factor

RunData = dict[str, Any]  # what `describe` returns, as the page's script reads it


def read_runs(folder: Path) -> dict[Path, RunData]:
    """The runs in `folder`, by their own. Each with a score has a "rank" in its game, from 0."""
    if (folder / RESULT).is_file():
        runs = {folder: _run(folder, folder.resolve().name)}
    else:
        places = {*folders_with(RESULT, folder), *filter(failure, folders_with(ERRORS, folder))}
        runs = {
            place: _job(place, place.relative_to(folder).as_posix()) for place in sorted(places)
        }
    if not runs:
        raise InputError(f"{folder} holds no {RESULT}. Give the folder of a run or a sweep.")
    _group(runs)
    games: dict[str, list[RunData]] = {}
    for run in runs.values():
        if isinstance(run["result"].get("exploitability"), int | float):
            games.setdefault(run["game"], []).append(run)
    for rivals in games.values():
        scores = sorted(run["result"]["exploitability"] for run in rivals)
        for run in rivals:
            run["rank"] = scores.index(run["result"]["exploitability"])
    return runs


def _group(runs: dict[Path, RunData]) -> None:
    """Give each run its "panel", its "method" and that method's look.

    The chart averages runs that share both. Their "margin" is in standard deviations.
    """
    plotted = {place: run for place, run in runs.items() if run["curve"]}
    settings = {place: yaml.safe_load(run["config"]) or {} for place, run in plotted.items()}
    known = {
        place: (plotted[place]["result"].get("game"), own)
        for place, own in settings.items()
        if all(isinstance(own.get(group), dict) for group in ("game", "algo"))
    }
    pairs = {
        place: (run["result"].get("game") or "", run["name"]) for place, run in plotted.items()
    }
    pairs |= labels(known)
    looks = styles({method: plotted[place]["curve"] for place, (_, method) in pairs.items()})
    seeds = Counter(pairs.values())
    for place, pair in pairs.items():
        run = runs[place]
        run["panel"], run["method"] = pair
        run["colour"], run["dash"] = looks[run["method"]]
        if seeds[pair] > 1:
            run["margin"] = margin_factor(seeds[pair])


def describe(name: str, result: dict[str, Any], curve: list[Any]) -> RunData:
    # JSON has no NaN or infinity, though Python writes them.
    result, curve = json.loads(json.dumps([result, curve]), parse_constant=lambda _: None)
    settings = result.pop("config", None) or {}
    config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True) if settings else ""
    # Spots with other ranges, or games with other locks, may share a name.
    game = json.dumps([result.get("game"), settings.get("game"), settings.get("locks")])
    return {"name": name, "result": result, "game": game, "config": config, "curve": curve}


def _run(folder: Path, name: str) -> RunData:
    return describe(name, read_record(folder / RESULT), read_curve(folder))


def _job(folder: Path, name: str) -> RunData:
    """One job of a sweep, whose failure must not cost the others their report."""
    curve = []
    try:
        if (cause := failure(folder)) is None:
            return _run(folder, name)
        curve = read_curve(folder)  # of an earlier attempt
    except InputError as error:
        cause = str(error)
    return describe(name, {"status": "failed", "cause": cause}, curve)
