"""Sharing the walk among processes.

They are fresh interpreters that load the game from its string. Neither `multiprocessing` nor a fork
would do: one runs the user's script again and is closed to daemonic processes, and the other is
unsafe beside threads.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path as FilePath
from queue import SimpleQueue
from typing import Any, Self

from torchcfr.games.openspiel.parts import Part
from torchcfr.games.openspiel.worker import Answer, Path

# An empty module stands in for the package, whose own would import torch into every worker.
PROGRAM = """
import sys, types
package = sys.modules["torchcfr"] = types.ModuleType("torchcfr")
package.__path__, sys.path[:] = sys.argv[1:2], sys.argv[2:]
from torchcfr.games.openspiel.worker import serve
serve()
"""
PART_SIZE = 50_000  # histories


@dataclass
class Assignment:
    paths: list[Path]
    running: Future[Answer | None] | None = None
    part: Part | None = None


class Workers:
    """Processes that walk parts of the game `spec`, no deeper than `depth`. A context manager."""

    def __init__(self, spec: str, depth: float, count: int) -> None:
        self._greeting, self._count = pickle.dumps((spec, depth)), count
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle: SimpleQueue[Any] = SimpleQueue()
        self._threads = ThreadPoolExecutor(count)

    def start(self) -> bool:
        """Whether they could be started."""
        # In a frozen or embedding program, the executable is that program.
        if not os.path.basename(sys.executable or "").lower().startswith("python"):
            return False
        package = FilePath(__file__).parents[2]
        try:
            for _ in range(self._count):
                process: Any = subprocess.Popen(
                    [sys.executable, "-P", "-c", PROGRAM, package, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                )
                self._processes.append(process)
                process.stdin.write(self._greeting)
                self._idle.put(process)
        except OSError:
            return False
        return True

    def explore(self, paths: list[Path], size: int) -> Answer | None:
        """`explore` in an idle process; None if it fails."""
        process = self._idle.get()
        try:
            pickle.dump((paths, size), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return None
        finally:
            self._idle.put(process)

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
        free = 2 * self._count - sum(task.running is not None for task in tasks)
        waiting = [task for task in tasks if task.running is None and task.part is None]
        for task in waiting[:free]:
            task.running = self._threads.submit(self.explore, task.paths, PART_SIZE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            with suppress(OSError), process:  # closes its pipes, and waits for it
                pass


def _halves(paths: list[Path]) -> list[Assignment]:
    middle = len(paths) // 2
    return [Assignment(half) for half in (paths[middle:], paths[:middle]) if half]
