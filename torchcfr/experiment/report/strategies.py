"""The guide to a run's strategy, and as many of its pages as a report can hold."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchcfr.errors import InputError
from torchcfr.experiment.checksums import find_own, read_checksums
from torchcfr.experiment.folders import REPORT, SOLUTION, TABLE
from torchcfr.experiment.report.page import runs_in, to_json
from torchcfr.experiment.report.runs import RunData
from torchcfr.games.guides import Guide, ListedGuide
from torchcfr.games.load import load_game
from torchcfr.games.presets import PRESETS
from torchcfr.results.read_policy import load_policy, read_infosets
from torchcfr.results.saving import LEAST_MAPPED
from torchcfr.results.solution import Solution

MOST_BYTES = 20_000_000  # of all the strategies in a report
PART_BYTES = 2_000_000  # of a strategy that cannot fit whole, to keep the report quick
MOST_STRATEGIES = 8
# A run writes its report while it still holds its own state, and reading the file doubles that.
MOST_FILE_BYTES = 500_000_000

EXPLORE = "To read every decision, run “torchcfr explore .” in the folder of this report."


def open_guide(folder: Path, run: RunData) -> Guide:
    if run["result"].get("status") == "failed":
        raise InputError("The run failed.")
    if (folder / SOLUTION).is_file():
        if find_own(folder / SOLUTION) is None:
            raise InputError(
                f"Its {SOLUTION} is not as the run wrote it. Explore that file itself."
            )
        solution = Solution.load(folder / SOLUTION)
        return solution.game.guide(solution)
    if (table := find_own(folder / TABLE)) is None:
        if (folder / TABLE).exists():
            raise InputError(f"Its {TABLE} is not as the run wrote it. resume= writes another.")
        raise InputError("This run saved neither a solution nor a table of its strategy.")
    # A table does not hold its game. Only a preset is sure to load without reading other files.
    if (name := run["result"].get("game")) in PRESETS:
        with suppress(InputError):
            policy = load_policy(load_game(name), table)
            return policy.game.guide(policy)
    return ListedGuide(read_infosets(table))


def introduce(guide: Guide) -> dict[str, Any]:
    """What the page must know of a strategy before it reads any decision."""
    return {"view": guide.view, "decisions": guide.decisions, **guide.facts()}


def embed_strategies(runs: dict[Path, RunData]) -> None:
    """Give each run its "strategy". The best runs of each game are the first to take room."""
    room, count = MOST_BYTES, 0
    for folder, run in sorted(runs.items(), key=lambda item: item[1].get("rank", math.inf)):
        saved = next((p for p in (folder / SOLUTION, folder / TABLE) if p.is_file()), None)
        full = count == MOST_STRATEGIES or room < MOST_BYTES // 100
        if saved and (full or saved.stat().st_size > _most_bytes(run)):
            why = "This report has no room for more strategies" if full else "It is too large"
            run["strategy"] = {"missing": f"Left out: this run's strategy. {why}. {EXPLORE}"}
            continue
        try:
            run["strategy"], size = _reported(folder, run, room) or _embed(
                open_guide(folder, run), room
            )
            room, count = room - size, count + 1
        except InputError as error:
            run["strategy"] = {"missing": f"The strategy cannot be shown. {error}"}


def _most_bytes(run: RunData) -> int:
    """The largest solution to embed. A distributed one would be loaded whole, except in hold'em."""
    spread = "bytes_per_iteration" in run["result"] and "spot" not in run["result"]
    return LEAST_MAPPED if spread else MOST_FILE_BYTES


def _reported(folder: Path, run: RunData, room: int) -> tuple[dict[str, Any], int] | None:
    """`_embed` for a job of a sweep, from the job's own report, if that is up to date and fits."""
    report = find_own(folder / REPORT) if "link" in run else None
    # A report without a checksum may have been edited.
    if report and read_checksums(folder)[report.name] and (size := report.stat().st_size) <= room:
        for own in runs_in(report.read_bytes()):
            if own["result"] == run["result"] and "pages" in own["strategy"]:
                return own["strategy"], size
    return None


def _embed(guide: Guide, room: int) -> tuple[dict[str, Any], int]:
    """The strategy with as many of its pages as fit in `room` bytes, and their size."""
    pages, size, held = {}, 0, 0
    for place, page in guide.pages():
        more = len(place) + len(to_json(page).encode()) + 4
        # The first pages have the most actions, so they overstate the rest.
        hopeless = size > PART_BYTES and size * guide.decisions > 2 * room * held
        if hopeless or size + more > room:
            break
        pages[place], size, held = page, size + more, held + (page.get("player") is not None)
    strategy = introduce(guide) | {"pages": pages}
    for key in ("search", "searched"):  # a report searches all that it holds
        strategy.pop(key, None)
    if held < guide.decisions:
        strategy["missing"] = (
            f"Left out: {guide.decisions - held:,} of {guide.decisions:,} decisions, which one "
            f"file cannot hold. {EXPLORE}"
        )
    return strategy, size
