"""One run in the processes that `torchrun` starts. The first leads, and holds the folder."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchcfr._util.distributed import Group
from torchcfr.core.state import Scores
from torchcfr.experiment.signals import Stop
from torchcfr.results.solution import Solution
from torchcfr.solver import Solver


class LeaderSolver(Solver):
    """A distributed solver, where the other processes `follow` each call that the leader makes."""

    _stop: Stop | None = None  # the leader's, while it leads
    _counts: Iterator[int]
    _last: Mapping[str, Any] = {}  # the last answers, for when the other processes have ended

    @contextmanager
    def leading(self, stop: Stop) -> Iterator[None]:
        """The others end with the block. After it, only `scores` and `shortfall` can be called."""
        self._stop = stop
        yield
        self._last = {name: self._together(name) for name in ("scores", "shortfall")}
        self._stop = None
        self.group.gather(None)

    def follow(self, stop: Stop) -> None:
        """Repeat the leader's calls until it sends None, and tell it of any signal."""
        while call := self._exchange(stop.signal)[0]:
            self._do(*call)

    def run(self, *arguments: Any, **options: Any) -> Iterator[int]:
        self._together("run", *arguments, **options)
        return iter(lambda: self._together("next"), None)

    def scores(self) -> Scores:
        return self._together("scores")

    def current_scores(self) -> Scores:
        return self._together("current_scores")

    def shortfall(self) -> str | None:
        return self._together("shortfall")

    def solution(self) -> Solution:
        return self._together("solution")

    def save(self, path: str | os.PathLike[str]) -> None:
        self._together("save", path)

    def _together(self, name: str, *arguments: Any, **options: Any) -> Any:
        """Call the method `name` in all processes."""
        if name in self._last:
            return self._last[name]
        if self._stop:
            _, *signals = self._exchange((name, arguments, options))
            self._stop.signal = self._stop.signal or next(filter(None, signals), None)
        return self._do(name, arguments, options)

    def _exchange(self, message: Any) -> list[Any]:
        """The leader's next call, and then the signal that each of the others has received."""
        return self.group.gather(message)

    def _do(self, name: str, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if name == "next":
            return next(self._counts, None)
        found = getattr(super(), name)(*arguments, **options)
        if name == "run":
            self._counts = found
        return found


class Attempts:
    """What `torchrun --max-restarts` must remember of a command: the new folder that it made.

    The note is a file in torchrun's own folder, above the folders of its attempts.
    """

    def __init__(self, overrides: Sequence[str], group: Group) -> None:
        errors, self._group = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")), group
        name = f"torchcfr-{hashlib.sha256(ascii(overrides).encode()).hexdigest()[:16]}"
        known = errors.parent.parent.name.startswith("attempt_")
        self._note = errors.parents[2] / f"{name}-{errors.parent.name}" if known else None

    def earlier_folder(self) -> Path | None:
        noted = os.fsdecode(self._note.read_bytes()) if self._note and self._note.is_file() else ""
        return next(map(Path, filter(None, self._group.gather(noted))), None)

    def note(self, folder: Path) -> None:
        if self._note:
            with suppress(OSError):
                self._note.write_bytes(os.fsencode(folder))

    def forget(self) -> None:
        """Once the run has come to its end, the same command begins another."""
        if self._note:
            self._note.unlink(missing_ok=True)
