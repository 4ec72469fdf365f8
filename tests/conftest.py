import gc
import os
import signal
import threading
from functools import cache
from pathlib import Path

import pytest
import torch

import torchcfr

# Test workers share the cores.
torch.set_num_threads(1)
# As in the command: compiling and tracing make many objects, and the collector would walk them all.
gc.set_threshold(50_000)
# No test cuts the power, so none needs to wait for the disk.
os.fsync = lambda _: None
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)

BACKENDS = [("torch", "cpu"), ("fused", "cpu")]
if torch.cuda.is_available():
    BACKENDS += [("torch", "cuda"), ("triton", "cuda")]
else:
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it once, when it is imported


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """Hide from the collector what outlives a file's tests: libraries, kernels and cached games."""
    gc.collect()
    gc.freeze()


def pytest_unconfigure():
    gc.unfreeze()  # or Triton would report its types as leaked


@pytest.fixture(params=BACKENDS, ids="-".join)
def backend(request):
    """Keyword arguments of `solve` for each engine and device that this machine has."""
    return dict(zip(("engine", "device"), request.param, strict=True))


@pytest.fixture(scope="session")
def load():
    """`load_game`, remembered between tests."""
    return cache(torchcfr.load_game)


def _folder(variable, what):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to a folder with {what}")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def gambit_folder():
    return _folder("TORCHCFR_GAMBIT", "Gambit's sample games and expected.tsv")


@pytest.fixture(scope="session")
def libratus_folder():
    return _folder("TORCHCFR_LIBRATUS", "the Libratus endgame files")
