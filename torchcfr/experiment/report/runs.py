"""What the page shows of each run in a folder, but for its strategy."""

import json
from pathlib import Path
from typing import Any

import yaml

from torchcfr.errors import InputError
from torchcfr.experiment.checksums import failure
from torchcfr.experiment.record import ERRORS, RESULT, folders_with, read_curve, read_record
from torchcfr.results.plotting.palette import styles

Run = dict[str, Any]


def read_runs(folder: Path) -> dict[Path, Run]:
    """By folder. Runs that can be compared have a "rank" within their game, from 0."""
    if (folder / RESULT).is_file():
        runs = {folder: _run(folder, folder.resolve().name)}
    else:
        places = {*folders_with(RESULT, folder), *filter(failure, folders_with(ERRORS, folder))}
        runs = {
            place: _job(place, place.relative_to(folder).as_posix()) for place in sorted(places)
        }
    if not runs:
        raise InputError(f"{folder} holds no {RESULT}. Give the folder of a run or a sweep.")
    looks = styles({run["name"]: run["curve"] for run in runs.values()})
    games: dict[str, list[Run]] = {}
    for run in runs.values():
        if run["name"] in looks:
            run["colour"], run["dash"] = looks[run["name"]]
        if isinstance(run["result"].get("exploitability"), int | float):
            games.setdefault(run["game"], []).append(run)
    for rivals in games.values():
        scores = sorted(run["result"]["exploitability"] for run in rivals)
        for run in rivals:
            run["rank"] = scores.index(run["result"]["exploitability"])
    return runs


def describe(name: str, result: dict[str, Any], curve: list[Any]) -> Run:
    # JSON has no NaN or infinity, though Python writes them.
    result, curve = json.loads(json.dumps([result, curve]), parse_constant=lambda _: None)
    settings = result.pop("config", None) or {}
    config = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True) if settings else ""
    # Spots with other ranges, or games with other locks, may share a name.
    game = json.dumps([result.get("game"), settings.get("game"), settings.get("locks")])
    return {"name": name, "result": result, "game": game, "config": config, "curve": curve}


def _run(folder: Path, name: str) -> Run:
    return describe(name, read_record(folder / RESULT), read_curve(folder))


def _job(folder: Path, name: str) -> Run:
    """One job of a sweep, whose failure must not cost the others their report."""
    curve = []
    try:
        if (cause := failure(folder)) is None:
            return _run(folder, name)
        curve = read_curve(folder)  # of an earlier attempt, as in the sweep's plot
    except InputError as error:
        cause = str(error)
    return describe(name, {"status": "failed", "cause": cause}, curve)
