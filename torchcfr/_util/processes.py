"""One function over many inputs, in worker processes of one thread each."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from typing import TypeVar

import torch

A = TypeVar("A")
B = TypeVar("B")

AHEAD = 4  # inputs for each worker that may wait, so that a slow one does not idle the others


def in_order(
    function: Callable[[A], B], inputs: Iterable[A], workers: int
) -> Generator[B, None, None]:
    """`map`, lazily. Closing it ends the workers. With one worker, it runs in this process."""
    if workers == 1:
        yield from map(function, inputs)
        return
    pool, pending = ProcessPoolExecutor(workers, initializer=_begin), deque[Future[B]]()
    try:
        for item in inputs:
            pending.append(pool.submit(function, item))
            if len(pending) > AHEAD * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BaseException:
        for process in list(pool._processes.values()):  # or each would finish its work first
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _begin() -> None:
    """The parent answers Ctrl-C, and no worker outlives it."""

    def follow() -> None:
        parent.join()
        os._exit(1)

    parent = multiprocessing.parent_process() or multiprocessing.current_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    threading.Thread(target=follow, daemon=True).start()
