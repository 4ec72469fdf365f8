"""One browser for all the pages, and the explorer's server in a thread."""

import os
import shutil
from contextlib import ExitStack
from threading import Thread

import pytest

import torchcfr
from tests.support.pages import Reader, keep
from torchcfr.experiment.explorer.server import Server
from torchcfr.experiment.explorer.site import Site
from torchcfr.experiment.report import write_report

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="package")
def tab():
    api = pytest.importorskip("playwright.sync_api")
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("put Chromium on PATH to test the pages")
    root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium's sandbox refuses root
    with api.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=path, args=FLAGS, chromium_sandbox=not root
        )
        yield Reader(browser.new_page())


@pytest.fixture
def serve():
    with ExitStack() as stack:

        def serve(path):
            server = stack.enter_context(Server(Site(path)))
            Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield serve


@pytest.fixture
def reader(tab):
    """Fails the test if the page errs, or asks for anything but itself and its server's answers."""
    yield tab
    problems = tab.reset()
    assert not problems


@pytest.fixture
def report(reader):
    return lambda folder: reader.open(write_report(folder).as_uri())


@pytest.fixture
def explorer(reader, serve):
    return lambda path: reader.open(serve(path).url)


@pytest.fixture(params=["report", "explorer"])
def visit(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="package")
def turn(tmp_path_factory):
    """The folder and the solution of a small turn spot."""
    oop, ip = "TT+,AQs+,KQs,A5s-A2s:0.5,AKo,76s:0.25", "JJ-88,QTs+,98s,AQo:0.5"
    game = torchcfr.holdem("Qh7h4s9c", 200, 300, oop, ip, "50%", "")
    solution = torchcfr.solve(game, iterations=12, engine="torch")
    return keep(tmp_path_factory.mktemp("turn"), solution), solution


@pytest.fixture(scope="package")
def leduc(tmp_path_factory, load):
    solution = torchcfr.solve(load("leduc"), iterations=30, engine="torch")
    return keep(tmp_path_factory.mktemp("leduc"), solution), solution
