"""What the explorer answers. A request names a run by its number, and never a file."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchcfr.core.guides import Guide
from torchcfr.errors import InputError
from torchcfr.experiment.record import RESULT
from torchcfr.experiment.report.page import render
from torchcfr.experiment.report.runs import Run, describe, read_runs
from torchcfr.experiment.report.strategies import SOLUTION, introduce, open_guide
from torchcfr.results.solution import Solution

Query = Mapping[str, list[str]]
MOST_PLACES = 200  # in one request
MOST_FOUND = 1000


class Site:
    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a run's folder or a saved solution.")
        if (path / SOLUTION).is_file() and not (path / RESULT).is_file():
            path = path / SOLUTION
        self._saved: Guide | None = None
        if path.is_dir():
            self._runs = list(read_runs(path).items())
        else:
            solution = Solution.load(path)
            if solution.value.ndim:
                raise InputError(f"{path} holds a batch. Save one member: solution[0].save(path).")
            self._runs, self._saved = (
                [(path, _run_of(path, solution))],
                solution.game.guide(solution),
            )
        self.page = render([run for _, run in self._runs], served=True)
        self._guide = lru_cache(2)(self._open)  # a large one takes gigabytes

    def prepare(self) -> None:
        """Read the run that the page opens with. If that fails, the page will say why."""
        ranks = [run.get("rank", len(self._runs)) for _, run in self._runs]
        with suppress(InputError):
            self._guide(ranks.index(min(ranks)))

    def answer(self, question: str, query: Query) -> Any:
        """Plain data, or None if there is no such question."""
        if question not in ("strategy", "pages", "search"):
            return None
        guide = self._guide(_number(query, "run", len(self._runs)) or 0)
        if question == "strategy":
            return introduce(guide)
        if question == "pages":
            if len(places := query.get("at", [])) > MOST_PLACES:
                raise InputError(f"Ask for at most {MOST_PLACES} places at once.")
            return [guide.page(place) for place in places]
        found = guide.search(query.get("text", [""])[0], _number(query, "player", 1000))
        return {"count": len(found), "places": found[:MOST_FOUND]}

    def _open(self, number: int) -> Guide:
        guide = self._saved or open_guide(*self._runs[number])
        guide.prepare()
        return guide


def _run_of(path: Path, solution: Solution) -> Run:
    scores = "exploitability", "nash_conv", "value", "values", "gains"
    result = {
        "game": solution.game.name,
        "algo": solution.algo.name,
        **{key: getattr(solution, key) for key in ("iterations", "seconds", "engine", "note")},
        **{key: getattr(solution, key).tolist() for key in scores},
    }
    return describe(path.name, result, [])


def _number(query: Query, key: str, bound: int) -> int | None:
    if not (text := query.get(key, [""])[0]):
        return None
    if not (text.isdecimal() and len(text) < 10 and int(text) < bound):
        raise InputError(f"There is no {key} {text[:20]!r}. Give a number below {bound}.")
    return int(text)
