"""A heartbeat on gloo, which tells a process that has fallen silent from one that is busy.

Each process posts its answers in advance. gloo's own thread sends one whenever it is asked for,
so a process answers as long as it runs, even while one long call holds Python's lock. The first
process asks all the others, and they ask it. A wait that times out makes gloo close all of the
group's connections, which fails the collectives that wait on them.
"""

import atexit
import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

PAUSE, SILENCE = 5.0, 40.0  # seconds between two questions, and to wait for an answer
GRACE = 10.0  # seconds for a wait to end, once its connection is closed
POSTED_ANSWERS = 360  # answers posted in advance: enough for half an hour
PATIENCE = timedelta(days=1)  # for a process that answers, but does not come to a collective
ANSWER, NEVER_SENT = 1, 2  # tags
GONE = "Another process has stopped or cannot be reached"
LOST = (
    "{}, so this one stops too. If that one failed by itself, its own message says why. Start them "
    "all again, from the last checkpoint."
)


class Heartbeat:
    """A gloo group of all the processes, with two threads that watch for a silent one.

    All processes must construct theirs at the same point.
    """

    def __init__(self) -> None:
        dist.barrier()  # it notices a process that is gone, and `new_group` would not
        self._group: Any = dist.new_group(backend="gloo", timeout=PATIENCE)
        self._peers = [0] if dist.get_rank() else range(1, dist.get_world_size())
        self._asked: tuple[int, float] | None = None  # who owes an answer, and since when
        self._collective: object = None  # a token for the collective under way, if any
        self._ended = threading.Event()
        self._threads = [
            threading.Thread(target=self._run_until_lost, args=(task,), daemon=True)
            for task in (self._answer, self._ask)
        ]
        for thread in self._threads:
            thread.start()
        atexit.register(self._end)

    @contextmanager
    def watching(self) -> Iterator[Any]:
        """Gives the process group for one collective, and notes that one is under way."""
        self._collective = object()
        try:
            yield self._group
        finally:
            self._collective = None

    def cause(self) -> str:
        """Why a collective has failed, as far as this process knows."""
        peer, since = self._asked or (None, math.inf)
        silent = time.monotonic() - since >= SILENCE
        return f"Process {peer} has given no sign of life for {SILENCE:g} s" if silent else GONE

    def _answer(self) -> None:
        """Keep answers posted, for gloo to send whenever a peer asks."""
        answer, posted = [torch.zeros(1)], deque[Any]()
        while True:
            posted.extend(self._group.send(answer, peer, ANSWER) for peer in self._peers)
            while len(posted) > POSTED_ANSWERS * len(self._peers):
                posted[0].wait(PATIENCE)
                posted.popleft()

    def _ask(self) -> None:
        """Ask each peer for an answer every few seconds. Silence raises a `RuntimeError`."""
        while not self._ended.wait(PAUSE):
            for peer in self._peers:
                self._asked = peer, time.monotonic()
                try:
                    answer = self._group.recv([torch.zeros(1)], peer, ANSWER)
                    answer.wait(timedelta(seconds=SILENCE))
                finally:
                    if self.cause() == GONE:  # it has answered, or closed its connection
                        self._asked = None

    def _run_until_lost(self, task: Callable[[], None]) -> None:
        """Run `task` until a connection breaks, and then see that this process stops too."""
        with suppress(RuntimeError):
            task()
        # A process is gone. If it has only finished, the others are about to.
        self._ended.wait(PAUSE)
        self._disconnect()
        # gloo never ends the wait for a message whose connection broke just as it was sent.
        stuck = self._collective
        if stuck and not self._ended.wait(GRACE) and stuck is self._collective:
            print("Error:", LOST.format(GONE), file=sys.stderr, flush=True)
            os._exit(1)

    def _disconnect(self) -> None:
        """Time out on purpose, which makes gloo close the group's connections."""
        with suppress(RuntimeError):
            self._group.recv_anysource([torch.zeros(1)], NEVER_SENT).wait(timedelta(milliseconds=1))

    def _end(self) -> None:
        """Stop the threads. One that returned from gloo during Python's exit would abort it."""
        self._ended.set()
        if any(thread.is_alive() for thread in self._threads):  # not so after a fork
            self._disconnect()
        for thread in self._threads:
            thread.join(PAUSE)  # or it is stuck, and never comes back
