"""One function over many inputs, in worker processes of one thread each."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import torch

from torchcfr.errors import InputError

A = TypeVar("A")
B = TypeVar("B")

AHEAD = 4  # inputs for each worker that may wait, so that a slow one does not idle the others

_functions: list[Callable[[Any], Any]] = []  # in a worker, the one that it runs


def in_order(
    function: Callable[[A], B], inputs: Iterable[A], workers: int
) -> Generator[B, None, None]:
    """`map`, lazily. Closing it ends the workers. With one worker, it runs in this process.

    `function` goes to each worker once, and where they are forked it need not be picklable.
    """
    if workers == 1:
        yield from map(function, inputs)
        return
    _check_start()
    pool = ProcessPoolExecutor(workers, initializer=_begin, initargs=(function,))
    pending: deque[Future[B]] = deque()
    try:
        for item in inputs:
            pending.append(pool.submit(_call, item))
            if len(pending) > AHEAD * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool:
        raise InputError("A worker was killed, perhaps for lack of memory. Use fewer.") from None
    except BaseException:
        for process in list(pool._processes.values()):  # or each would finish its work first
            process.kill()
        # One may die halfway through a result. The pool waits for the rest while a writer is open.
        pool._result_queue._writer.close()  # type: ignore[attr-defined]
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _check_start() -> None:
    """A worker that is not forked imports the user's script, and dies if that starts workers."""
    context = multiprocessing.get_context()
    if context.get_start_method() == "fork":
        return
    (trial := context.Process()).start()
    trial.join()
    if (trial.exitcode or 0) > 0:
        raise InputError(
            "A worker failed as it imported your script, which each one does on this system. Put "
            'the script\'s work under `if __name__ == "__main__":`, or give workers=1.'
        )


def _call(item: Any) -> Any:
    return _functions[-1](item)


def _begin(function: Callable[[Any], Any]) -> None:
    """The parent answers Ctrl-C, and no worker outlives it."""

    def follow() -> None:
        parent.join()
        os._exit(1)

    parent = multiprocessing.parent_process() or multiprocessing.current_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    _functions.append(function)
    threading.Thread(target=follow, daemon=True).start()
