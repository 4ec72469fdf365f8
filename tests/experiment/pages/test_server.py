"""The explorer's server and its command."""

import json
import re
import signal
import sys
import webbrowser
from http.client import HTTPConnection
from urllib.parse import urlsplit
from urllib.request import urlopen

import pytest
import torch

import torchcfr
from tests.support.commands import command, snapshot, start
from torchcfr.core.stored import KINDS
from torchcfr.experiment.explorer import listen
from torchcfr.experiment.explorer.server import Server


@pytest.fixture(autouse=True)
def own_key(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))


def ask(url, path, method="GET", **headers):
    """`path` is below the address of the page, unless it starts with a slash."""
    connection = HTTPConnection("127.0.0.1", urlsplit(url).port)
    path = path if path.startswith("/") else urlsplit(url).path + path
    connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
    response = connection.getresponse()
    return response.status, response.read().decode()


def stamp(url):
    return re.search(r'"stamp":"(\w+)"', ask(url, "")[1])[1]


def test_it_answers_only_its_own_page_and_writes_nothing(serve, leduc):
    before, server = snapshot(leduc[0]), serve(leduc[0])
    (host, port), url = server.server_address, server.url
    pages = f"pages?stamp={stamp(url)}"
    assert host == "127.0.0.1"
    for path in ("", f"{pages}&at=0.0"):
        assert ask(url, path)[0] == 200
        for token in ("", f"/{server.token[:-1]}", f"/{'0' * 32}"):
            assert ask(url, f"{token}/{path}")[0] == 403
        assert ask(url, path, Host="localhost:9", Origin="http://localhost:9")[0] == 200
        for name in ("example.test", f"localhost.example.test:{port}", ""):
            assert ask(url, path, Host=name)[0] == 403
        for origin in ("http://example.test", f"http://127.0.0.1:{port + 1}", "null"):
            assert ask(url, path, Origin=origin)[0] == 403
        for method in ("POST", "PUT", "DELETE"):
            assert ask(url, path, method)[0] == 501
    assert ask(url, f"{pages}&at=0.0", Sec_Fetch_Site="cross-site")[0] == 403
    for path in ("result.json", "solution.npz", f"../{leduc[0].name}/result.json"):
        assert ask(url, path)[0] == 404
    for query in ("at=2.0", "at=0.468", "at=%00", "at=0.0&" * 201):
        assert ask(url, f"{pages}&{query}")[0] == 400
    for query in ("run=0", "stamp=..", "stamp="):
        assert ask(url, f"pages?{query}")[0] == 400
    assert snapshot(leduc[0]) == before


@pytest.mark.skipif(sys.platform != "linux", reason="the state folder is moved in Linux's way")
def test_a_folder_keeps_its_address_while_the_key_is_private(leduc, tmp_path):
    def address(path):
        with listen(path, None) as server:
            return server.url

    first, key = address(leduc[0]), tmp_path / "torchcfr/explorer.key"
    with listen(leduc[0], None) as server:
        assert server.url == first and address(leduc[0]) != first  # the port is taken
        assert server.token not in address(leduc[0] / "solution.npz")
    assert not key.stat().st_mode & 0o077
    key.chmod(0o644)
    assert address(leduc[0]) != first and not key.stat().st_mode & 0o077


def test_the_browsers_arguments_lack_the_token(leduc, monkeypatch, capsys):
    opened = []
    monkeypatch.setattr(webbrowser, "open", lambda uri: opened.extend([uri, urlopen(uri).read()]))
    monkeypatch.setattr(Server, "serve_forever", lambda _: None)
    assert command(f"explore {leduc[0]} --open") == 0
    url = re.search(r"http\S+", capsys.readouterr().out)[0]
    assert opened[0].startswith("file:") and url.encode() in opened[1]


def test_bad_input_is_refused_in_a_line(serve, leduc, tmp_path, capsys):
    batch = torchcfr.solve(torchcfr.matrix_game(torch.ones(2, 2, 2)), iterations=1, engine="torch")
    batch.save(tmp_path / "batch.npz")
    (tmp_path / "notes.txt").write_text("No solution")
    for arguments, message in (
        (tmp_path / "absent", "does not exist"),
        (tmp_path, "holds no result.json"),
        (tmp_path / "batch.npz", "holds a batch"),
        (tmp_path / "notes.txt", "notes.txt"),
        (f"{leduc[0]} --port {serve(leduc[0]).server_address[1]}", "Choose another --port"),
        (f"{leduc[0]} --port 70000", "from 0 to 65535"),
    ):
        assert command(f"explore {arguments}") == 1
        error = capsys.readouterr().err
        assert message in error and error.count("\n") == 1


@pytest.mark.slow
def test_the_command_serves_until_interrupted(leduc):
    process = start(f"explore {leduc[0] / 'solution.npz'}")
    try:
        line = next(line for line in process.stdout if line.startswith("Open"))
        url = line.split()[1]
        assert json.loads(ask(url, f"strategy?stamp={stamp(url)}")[1])["decisions"] == 936
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (0, "")
    finally:
        process.kill()


OWN_KIND = """
import torchcfr

class Pennies(torchcfr.Game):
    kind = "pennies"

    def to_data(self):
        return {}

    @classmethod
    def from_data(cls, data=None):
        frame = torchcfr.matrix_game([[2, -1], [-1, 1]])
        return cls("pennies", frame.treeplexes, frame.payoff, frame.labels)
"""


def test_a_kind_of_ones_own_opens_once_its_file_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(Server, "serve_forever", lambda self: None)
    (file := tmp_path / "own_pennies.py").write_text(OWN_KIND)
    exec(OWN_KIND, names := {"__name__": "writer"})
    torchcfr.solve(names["Pennies"].from_data(), "cfr", 2, engine="torch").save(tmp_path / "a.npz")
    del KINDS["pennies"]
    assert command(f"explore {tmp_path / 'a.npz'}") == 1
    assert "--import" in capsys.readouterr().err
    assert command(f"explore {tmp_path / 'a.npz'} --import {file}") == 0
    assert KINDS.pop("pennies").__module__ == "own_pennies"
