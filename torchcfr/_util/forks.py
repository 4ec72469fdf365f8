"""Letting a process fork after it has computed, as multiprocessing and DataLoader do.

GNU OpenMP keeps its threads between PyTorch's operations. A child has none of them, and waits for
them for ever. Other OpenMP libraries look after themselves.
"""

import ctypes
import os
from contextlib import suppress

import torch

from torchcfr._util.torch_private import extension_path

SOFT_PAUSE = 1  # ends the threads; the next parallel operation starts new ones


def survive_forks() -> None:
    with suppress(OSError):
        library = ctypes.CDLL(extension_path())
        if not hasattr(library, "GOMP_parallel") or hasattr(library, "__kmpc_fork_call"):
            return
        if hasattr(library, "omp_pause_resource_all"):
            os.register_at_fork(before=lambda: library.omp_pause_resource_all(SOFT_PAUSE))
        else:
            os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
