"""How many threads a traversal uses, and what they share. No result depends on either."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torchcfr._util import clock

THREAD_WORK = 300_000  # starting a thread pays for about this many visits to a sequence
# Iterations in a timed trial, and until the next trials: after a change, and after none.
TRIAL, SHORT, LONG = 8, 64, 512
BUSY = 0.75  # about the share of their time that threads in one game work, and do not wait
MARGIN = 1.1  # by which twice the threads must be faster; on a busy machine they often tie by luck


def split_threads(most: int, games: int, parts: int, work: int) -> tuple[int, int]:
    """The number of teams, which take whole `games`, and of the threads in each, who share one.

    Threads work apart, unless a game's `parts` keep more of them busy.

    work: the visits to a sequence that each game needs.
    """
    apart = max(1, min(most, games, games * work // THREAD_WORK))
    together = min(most, parts, work // THREAD_WORK)
    turns = max(1, math.ceil(games / apart))  # in the last one, some threads may have no game
    return (1, together) if together > max(1, games / turns / BUSY) else (apart, 1)


@dataclass
class Stretch:
    """Some iterations on one number of threads."""

    threads: int
    left: int
    seconds: float = 0.0


class Tuner:
    """Finds by timing how many threads, up to `most`, share one game fastest.

    They read what the others have just written. Where their cores share no cache, as on two
    chiplets, that can cost more than the work. The system may move them at any time, so the number
    in use is tried again and again beside its half and its double.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._plan(most, TRIAL)  # not timed, since it touches new memory

    def run(self, job: Callable[[int, slice], None], iterations: int) -> None:
        """job(threads, some of the iterations), until all are done in their order."""
        first = 0
        while first < iterations:
            stretch, began = self._next(), clock.now()
            count = min(stretch.left, iterations - first)
            job(stretch.threads, slice(first, first := first + count))
            stretch.left -= count
            stretch.seconds += clock.now() - began

    def _next(self) -> Stretch:
        used, *trials = self._stretches
        if not trials[-1].left:
            best = min(trials, key=lambda own: own.seconds * MARGIN ** math.log2(own.threads))
            self._plan(best.threads, LONG if best.threads == used.threads else SHORT)
        return next(stretch for stretch in self._stretches if stretch.left)

    def _plan(self, threads: int, length: int) -> None:
        rivals = {max(1, threads // 2), min(self._most, 2 * threads)} - {threads}
        trials = [Stretch(number, TRIAL) for number in (threads, *rivals)]
        self._stretches = [Stretch(threads, length), *trials]
