"""One HTML page for a run or a sweep, which needs no other file and no network."""

import base64
import hashlib
import html
import json
import os
from importlib.resources import files
from pathlib import Path
from string import Template

from torchcfr._util.files import atomic_write
from torchcfr.experiment.report.runs import read_runs

__all__ = ["write_report"]

SCRIPTS = ("common.js", "chart.js", "browser.js", "holdem.js", "main.js")


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html into the folder of a run or a sweep, and return its path."""
    folder = Path(os.path.expanduser(folder))
    runs = read_runs(folder)
    script = "\n".join(map(_asset, SCRIPTS))
    page = Template(_asset("page.html")).substitute(
        title=html.escape(_title(runs)),
        style=_asset("page.css"),
        script=script,
        # The page's policy lets this one script run, and nothing load.
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # Without "<", no name can close the element that holds the data.
        data=json.dumps(runs, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    with atomic_write(path := folder / "report.html") as file:
        file.write(page.encode(errors="replace"))
    return path


def _title(runs: list[dict]) -> str:
    result = runs[0]["result"]
    if len(runs) == 1 and result.get("game"):
        return f"{result['game']} with {result.get('algo')}"
    return f"Sweep of {len(runs):,} runs" if len(runs) > 1 else runs[0]["name"]


def _asset(name: str) -> str:
    return (files(__name__) / name).read_text(encoding="utf-8")
