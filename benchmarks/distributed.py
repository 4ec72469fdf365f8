"""One game in several processes of one thread, beside one process with as many threads.

    python benchmarks/distributed.py [--processes 2] [--seconds 5] [GAME ...]

Each contender builds the game, iterates with dcfr in float32, and scores its answer. The processes
then also save it, and continue from that file. Memory is how far a process's resident peak has
risen since its imports. On the wire is what the loopback carried in an iteration, for each process.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch
import torch.distributed as dist
from holdem import WIDE, resident
from timing import table

import torchcfr
import torchcfr.engines.fused.holdem.engine  # with numba, which is an import like any other

GAMES = {
    "flop": lambda: torchcfr.holdem("Ks9h4d", 100, 400, *WIDE, bets="66%,a", raises="a"),
    "flop_holdem": lambda: torchcfr.load_game("flop_holdem"),
}
ROUNDS = 5


def work(name: str, rank: int, size: int, threads: int, seconds: float, folder: str) -> dict:
    torch.set_num_threads(threads)
    imported = resident("VmRSS")
    if size > 1:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
        store = dist.FileStore(f"{folder}/store", size)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
    options = {"dtype": "float32", "distributed": True}
    solver = torchcfr.Solver(game := GAMES[name](), "dcfr", **options)
    solver.step(2)
    scores = solver.scores()
    count = solver.group.least(max(1, int(2 * seconds / ROUNDS / solver.seconds)))
    times, sent = [], psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    for _ in range(ROUNDS):
        began = time.perf_counter()
        solver.step(count)
        times.append((time.perf_counter() - began) / count)
    sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent
    found = {"sequences": sum(game.payoff.shape), "seconds": statistics.median(times)}
    found |= {"bytes": solver.bytes_per_iteration, "wire": sent // (ROUNDS * count * size)}
    if size > 1:
        solver.save(path := f"{folder}/solution.npz")
        del solver
        torchcfr.Solver(game, "dcfr", start=path, **options).step(1)
    return found | {"memory": resident("VmHWM") - imported, "scores": scores.best.tolist()}


def contend(name: str, size: int, threads: int, seconds: float) -> list[dict]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(size, context) as pool:
        jobs = [pool.submit(work, name, k, size, threads, seconds, folder) for k in range(size)]
        return [job.result() for job in jobs]


def compare(name: str, count: int, seconds: float) -> list[object]:
    (one,), many = contend(name, 1, count, seconds), contend(name, count, 1, seconds)
    assert all(own["scores"] == one["scores"] for own in many)
    spread, memory = (max(own[key] for own in many) for key in ("seconds", "memory"))
    speed = 1e3 * one["seconds"], 1e3 * spread, one["seconds"] / spread
    sizes = one["memory"] / 1e6, memory / 1e6, memory / one["memory"]
    return [name, one["sequences"], *speed, *sizes, many[0]["bytes"], many[0]["wire"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("games", nargs="*", default=list(GAMES), help=", ".join(GAMES))
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=5, help="to time each contender for")
    args = parser.parse_args()
    header = ["Game", "Sequences", "Threads, ms", "Processes, ms", "Speed"]
    header += ["One process, MB", "Each process, MB", "Memory", "Bytes", "On the wire"]
    table(header, (compare(name, args.processes, args.seconds) for name in args.games))
