"""Process groups on the loopback. They are forked, so imports and compiled kernels come along."""

import multiprocessing
import os
import pickle
import sys
import tempfile
import traceback
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch.distributed as dist

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks its processes")
PATIENCE = 120  # seconds, after which a process is taken to hang


@contextmanager
def started(count, job):
    """The processes that run `job(rank)`, and a function that waits for what each returns.

    That is None for one that was killed.
    """

    def work(rank):
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        try:
            store = dist.FileStore(f"{folder}/store", count)
            dist.init_process_group("gloo", store=store, rank=rank, world_size=count)
            outcome = job(rank), None
        except BaseException:
            outcome = None, traceback.format_exc()
        Path(folder, str(rank)).write_bytes(pickle.dumps(outcome))

    def result(rank):
        processes[rank].join(PATIENCE)
        assert not processes[rank].is_alive(), f"process {rank} hangs"
        if processes[rank].exitcode:
            return None, None
        return pickle.loads(Path(folder, str(rank)).read_bytes())

    def results():
        values, errors = zip(*map(result, range(count)), strict=True)
        assert not any(errors), "\n".join(filter(None, errors))
        return list(values)

    with tempfile.TemporaryDirectory() as folder:
        fork = multiprocessing.get_context("fork")
        processes = [fork.Process(target=work, args=(rank,)) for rank in range(count)]
        try:
            for process in processes:
                process.start()
            yield processes, results
        finally:
            for process in filter(fork.Process.is_alive, processes):
                process.kill()
                process.join()


def in_processes(count, job):
    """What `job(rank)` returns in each of so many processes."""
    with started(count, job) as (processes, results):
        values = results()
        assert [process.exitcode for process in processes] == [0] * count
        return values
