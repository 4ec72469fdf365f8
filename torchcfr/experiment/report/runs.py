"""What the page shows of each run in a folder."""

import json
import math
from pathlib import Path
from typing import Any

import yaml

from torchcfr.errors import InputError
from torchcfr.experiment.record import ERROR, RESULT, read_curve, read_record
from torchcfr.experiment.report.strategies import read_strategy

MOST_STRATEGIES = 8

Run = dict[str, Any]


def read_runs(folder: Path) -> list[Run]:
    if (folder / RESULT).is_file():
        runs = {folder: _run(folder, folder.resolve().name)}
    else:
        places = {path.parent for name in (RESULT, ERROR) for path in folder.rglob(name)}
        runs = {
            place: _job(place, place.relative_to(folder).as_posix()) for place in sorted(places)
        }
    if not runs:
        raise InputError(f"{folder} holds no {RESULT}. Give the folder of a run or a sweep.")
    chosen = _best_first({p: run for p, run in runs.items() if "note" not in run})[:MOST_STRATEGIES]
    for place, run in runs.items():
        try:
            run |= read_strategy(place, len(chosen)) if place in chosen else {}
        except InputError as error:
            run["note"] = f"The strategy cannot be shown. {error}"
        run.setdefault(
            "note",
            f"Left out: a sweep's page holds the strategies of {MOST_STRATEGIES} runs, the best of "
            f"each game first. This one is in the folder {run['name']}.",
        )
    return list(runs.values())


def _run(folder: Path, name: str) -> Run:
    # JSON has no NaN or infinity, though Python writes them.
    result = json.loads(json.dumps(read_record(folder / RESULT)), parse_constant=lambda _: None)
    config = yaml.safe_dump(result.pop("config", {}), sort_keys=False, allow_unicode=True)
    return {"name": name, "result": result, "config": config, "curve": read_curve(folder)}


def _job(folder: Path, name: str) -> Run:
    """One job of a sweep, whose failure must not cost the others their report."""
    try:
        if not (folder / ERROR).is_file():
            return _run(folder, name)
        cause = (folder / ERROR).read_text("utf-8", "replace").partition("\n")[0]
    except InputError as error:
        cause = str(error)
    result = {"status": "failed", "cause": cause}
    return {"name": name, "result": result, "config": "", "curve": [], "note": "The run failed."}


def _best_first(runs: dict[Path, Run]) -> list[Path]:
    """Each game's least exploitable run, then each game's second, and so on."""
    scores = {place: run["result"].get("exploitability") for place, run in runs.items()}
    games: dict[str, list[Path]] = {}
    for place in sorted(runs, key=lambda p: math.inf if scores[p] is None else scores[p]):
        games.setdefault(str(runs[place]["result"].get("game")), []).append(place)
    ranked = sorted(pair for places in games.values() for pair in enumerate(places))
    return [place for _, place in ranked]
