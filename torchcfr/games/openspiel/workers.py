"""Sharing the walk of an OpenSpiel game among processes, which load it from its string.

Where one fails, the parent walks that part itself, and so meets the fault directly.
"""

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial

from torchcfr._util import spiel_walk
from torchcfr._util.processes import Pool, interpreter
from torchcfr._util.spiel_walk import Part, Path

Answer = tuple[Part, list[Path]]  # what was walked, and where the walk must go on
PART_SIZE = 50_000  # histories


@dataclass
class Assignment:
    paths: list[Path]
    running: Future[Answer | None] | None = None
    part: Part | None = None


class Workers(Pool):
    """`count` processes that walk parts of the game `spec`, no deeper than `depth`."""

    def __init__(self, spec: str, depth: float, count: int) -> None:
        super().__init__(count)
        self._spec, self._depth = spec, depth

    def start(self) -> bool:
        """Whether they could be started."""
        # In a frozen or embedding program, the executable is that program.
        if not os.path.basename(sys.executable or "").lower().startswith("python"):
            return False
        try:
            self.launch(partial(interpreter, spiel_walk.__file__, list(map(str, sys.path))))
        except OSError:
            return False
        return True

    def explore(self, paths: list[Path], size: int) -> Answer | None:
        """Walk about `size` histories below `paths` in an idle process; None if that fails."""
        try:
            fields, left = self.call((self._spec, self._depth, paths, size))
        except Exception:
            return None
        return Part(**fields), left

    def parts(self, paths: list[Path], here: Callable[[list[Path]], Answer]) -> Iterator[Part]:
        """The parts below `paths`, in the order of a walk by one process.

        The earliest tasks run first, so few parts wait for their turn. What a task leaves becomes
        two tasks. `here` walks what a worker fails at.
        """
        tasks = _halves(paths)  # in the order of the walk
        while tasks:
            self._assign(tasks)
            if (part := tasks[0].part) is not None:
                del tasks[0]
                yield part
                continue
            running = [task.running for task in tasks if task.running]
            # Without a timeout, Windows would hold Ctrl-C back.
            done = wait(running, 1, FIRST_COMPLETED).done
            for index, task in reversed(list(enumerate(tasks))):
                if task.running is not None and task.running in done:
                    task.part, left = task.running.result() or here(task.paths)
                    task.running, tasks[index + 1 : index + 1] = None, _halves(left)

    def _assign(self, tasks: list[Assignment]) -> None:
        # Twice as many as can run, so that no worker idles while its last part is merged.
        free = 2 * self.count - sum(task.running is not None for task in tasks)
        waiting = [task for task in tasks if task.running is None and task.part is None]
        for task in waiting[:free]:
            task.running = self.submit(self.explore, task.paths, PART_SIZE)


def _halves(paths: list[Path]) -> list[Assignment]:
    middle = len(paths) // 2
    return [Assignment(half) for half in (paths[middle:], paths[:middle]) if half]
