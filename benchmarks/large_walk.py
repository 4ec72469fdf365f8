"""The time and the peak memory, with that of the workers, of building a large OpenSpiel game.

python benchmarks/large_walk.py [GAME]
"""

import os
import sys
import tempfile
import threading
import time
from contextlib import suppress

import psutil
from timing import table

import torchcfr

GAME = "goofspiel(num_cards=7,imp_info=True,points_order=descending)"


def resident() -> int:
    process, total = psutil.Process(), 0
    for member in (process, *process.children()):
        with suppress(psutil.Error):
            total += member.memory_info().rss
    return total


def main() -> None:
    spec, before, done = sys.argv[1] if sys.argv[1:] else GAME, resident(), threading.Event()
    samples = [before]

    def watch() -> None:
        while not done.wait(0.05):
            samples.append(resident())

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TORCHCFR_CACHE"], start = folder, time.perf_counter()
        game = torchcfr.load_game(spec, max_histories=200_000_000)
        seconds = time.perf_counter() - start
    done.set()
    if sys.platform == "linux":  # a short peak may fall between two samples
        import resource

        samples.append(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    peak, histories = max(samples), game.num_histories
    table(
        ["Histories", "Sequences", "Seconds", "Peak GB", "Bytes a history, past the imports"],
        [[histories, sum(game.payoff.shape), seconds, peak / 1e9, (peak - before) / histories]],
    )


if __name__ == "__main__":
    main()
