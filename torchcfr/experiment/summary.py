"""What the command prints at its end."""

import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from textwrap import fill
from typing import Any

from torchcfr.experiment.run import Run

ENDINGS = {
    "target_reached": ", target reached",
    "time_limit": ", time limit reached",
    "interrupted": ", interrupted",
    "running": ", unfinished",
}


def run_summary(run: Run, result: Mapping[str, Any]) -> str:
    lines = {}
    if result["exploitability"] is not None:
        lines["exploitability"] = f"{result['exploitability']:.3e}"
    if "current_exploitability" in result:
        lines["last iterate"] = f"{result['current_exploitability']:.3e}"
    if "note" in result:
        gains = ", ".join(f"{gain:.3e}" for gain in result["gains"])
        lines["nash_conv"] = f"{result['nash_conv']:.3e}, from gains of {gains}"
        if "cce_gap" in result:
            lines["cce_gap"] = f"{result['cce_gap']:.3e}"
        lines["values"] = ", ".join(f"{value:.9g}" for value in result["values"])
    elif result["value"] is not None:
        lines["value"] = f"{result['value']:.9g} for the first player"
    if traffic := result.get("bytes_per_iteration"):
        lines["processes"] = (
            f"{result['processes']:,}; each receives {traffic:,} bytes an iteration"
        )
    lines |= run.job.summary()
    unfinished = result["status"] in ("interrupted", "time_limit")
    lines |= output_lines(run.folder, run.files, run.settings["outputs"])
    if unfinished:
        lines["continue with"] = run.resume_arguments()
    heading = f"{result['game']}, {result['algo']}, {result['engine']} engine: "
    heading += iterations_and_time(result)
    return "\n".join([heading, aligned(lines), *notes([result])])


def notes(results: Iterable[Mapping[str, Any]]) -> list[str]:
    """What the results do not guarantee, each thing once."""
    return [fill(note, 100) for note in dict.fromkeys(r["note"] for r in results if "note" in r)]


def iterations_and_time(result: Mapping[str, Any]) -> str:
    ending = ENDINGS.get(result["status"], "")
    if result["status"] == "finished" and result["config"]["target"] is not None:
        ending = ", target not reached"
    return f"{result['iterations']:,} iterations in {result['seconds']:,.2f} s{ending}"


def output_lines(folder: Path, files: list[Path], outputs: list[str]) -> dict[str, str]:
    lines = {"folder": str(folder)}
    if files:
        lines["files"] = ", ".join(path.name for path in files)
        lines["explore"] = f"torchcfr explore {shlex.quote(str(folder))}"
    if "tensorboard" in outputs:
        lines["curves"] = f"tensorboard --logdir {shlex.quote(str(folder))}"
    return lines


def aligned(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"  {label:{width}}  {text}" for label, text in lines.items())
