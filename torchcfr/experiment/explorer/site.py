"""What the explorer answers. A request names a run, and never a file."""

import hashlib
import secrets
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from math import inf
from pathlib import Path
from typing import Any

from torchcfr.errors import InputError
from torchcfr.experiment.folders import RESULT, SOLUTION
from torchcfr.experiment.report.page import render
from torchcfr.experiment.report.runs import RunData, describe, read_runs
from torchcfr.experiment.report.strategies import introduce, open_guide
from torchcfr.games.guides import Guide, Page, PlayableGuide
from torchcfr.results.solution import Solution

Query = Mapping[str, list[str]]
MOST_PLACES = 200  # in one request
MOST_FOUND = 1000
MOST_HANDS = 10_000  # whose seeds are kept


class Site:
    """Each run on a page has a "stamp" of its name and files, which the page's requests repeat.

    So a page that was left open never shows the strategy of another run, or of a later checkpoint.
    """

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a run's folder or a saved solution.")
        if (path / SOLUTION).is_file() and not (path / RESULT).is_file():
            path = path / SOLUTION
        self._path = path
        self._runs: dict[str, tuple[Path, RunData]] = {}  # by stamp
        self._seeds: dict[tuple[str, int, str], int] = {}  # by stamp, seat and hand; never sent
        self._saved: Guide | None = None
        self._guide = lru_cache(2)(self._open)  # a large one takes gigabytes
        if path.is_dir():
            self._list(read_runs(path))
        else:
            solution = Solution.load(path)
            if solution.value.ndim:
                raise InputError(f"{path} holds a batch. Save one member: solution[0].save(path).")
            self._list({path: _run_of(path, solution)})
            self._saved = solution.game.guide(solution)

    def page(self) -> bytes:
        """The HTML page, with the runs that the folder has now."""
        if self._saved is None:
            self._list(read_runs(self._path))
        return render([run | {"stamp": s} for s, (_, run) in self._runs.items()], served=True)

    def prepare(self) -> None:
        """Read the run that the page opens with. If that fails, the page will say why."""
        with suppress(InputError):
            self._guide(min(self._runs, key=lambda stamp: self._runs[stamp][1].get("rank", inf)))

    def answer(self, question: str, query: Query) -> Any:
        """Plain data, or None if there is no such question."""
        if question not in ("strategy", "pages", "search", "play"):
            return None
        if (stamp := query.get("stamp", [""])[0]) not in self._runs:
            raise _changed(query.get("run", [""])[0])
        guide = self._guide(stamp)
        if question == "strategy":
            seats = guide.seats() if isinstance(guide, PlayableGuide) else []
            return introduce(guide) | {"seats": seats}
        if question == "play":
            return self._play(guide, stamp, query)
        if question == "pages":
            if len(places := query.get("at", [])) > MOST_PLACES:
                raise InputError(f"Ask for at most {MOST_PLACES} places at once.")
            return [guide.page(place) for place in places]
        player = _number(text, "player", 1000) if (text := query.get("player", [""])[0]) else None
        found = guide.search(query.get("text", [""])[0], player)
        return {"count": len(found), "places": found[:MOST_FOUND]}

    def _play(self, guide: Guide, stamp: str, query: Query) -> Page:
        """A "hand" after the user's moves. Without one, a new hand is dealt."""
        if not (isinstance(guide, PlayableGuide) and guide.seats()):
            raise InputError("This run cannot be played, since its game's rules were not saved.")
        seat = _number(query.get("seat", ["0"])[0], "seat", len(guide.seats()))
        moves = [_number(text, "action", 10**9) for text in query.get("move", [])]
        if not (hand := query.get("hand", [""])[0]):
            hand = secrets.token_hex(8)
            self._seeds[stamp, seat, hand] = secrets.randbits(128)
            if len(self._seeds) > MOST_HANDS:
                del self._seeds[next(iter(self._seeds))]
        if (seed := self._seeds.get((stamp, seat, hand))) is None:
            raise InputError("The explorer no longer knows this hand. Deal another.")
        return guide.play(seat, moves, seed) | {"hand": hand}

    def _list(self, runs: dict[Path, RunData]) -> None:
        self._runs = {_stamp(place, run): (place, run) for place, run in runs.items()}

    def _open(self, stamp: str) -> Guide:
        place, run = self._runs[stamp]
        if self._saved is None and _stamp(place, run) != stamp:
            raise _changed(run["name"])
        guide = self._saved or open_guide(place, run)
        guide.page("")  # which does the work that all pages share
        return guide


def _stamp(place: Path, run: RunData) -> str:
    files = (path.stat() for path in (place, place / RESULT, place / SOLUTION) if path.is_file())
    marks = run["name"], run["result"], [(file.st_size, file.st_mtime_ns) for file in files]
    return hashlib.sha256(ascii(marks).encode()).hexdigest()[:16]


def _changed(name: str) -> InputError:
    return InputError(f"The run {name[:200]!r} has changed or gone. Reload this page.")


def _run_of(path: Path, solution: Solution) -> RunData:
    scores = "exploitability", "nash_conv", "value", "values", "gains"
    result = {
        "game": solution.game.name,
        "algo": solution.algo.name,
        **{key: getattr(solution, key) for key in ("iterations", "seconds", "engine", "note")},
        **{key: getattr(solution, key).tolist() for key in scores},
    }
    return describe(path.name, result, [])


def _number(text: str, noun: str, bound: int) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text) < bound):
        raise InputError(f"There is no {noun} {text[:20]!r}. Give a number below {bound}.")
    return int(text)
