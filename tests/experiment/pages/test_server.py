"""The explorer's server and its command."""

import json
import signal
from http.client import HTTPConnection

import pytest
import torch

import torchcfr
from tests.support.commands import command, snapshot, start


def ask(port, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", port)
    connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_it_answers_only_its_own_page_and_writes_nothing(serve, leduc):
    before, server = snapshot(leduc[0]), serve(leduc[0])
    host, port = server.server_address
    assert host == "127.0.0.1"
    for path in ("/", "/pages?at=0.0"):
        assert ask(port, path)[0] == 200
        assert ask(port, path, Host="localhost:9", Origin="http://localhost:9")[0] == 200
        for name in ("example.test", f"localhost.example.test:{port}", ""):
            assert ask(port, path, Host=name)[0] == 403
        for origin in ("http://example.test", f"http://127.0.0.1:{port + 1}", "null"):
            assert ask(port, path, Origin=origin)[0] == 403
        for method in ("POST", "PUT", "DELETE"):
            assert ask(port, path, method)[0] == 501
    assert ask(port, "/pages?at=0.0", Sec_Fetch_Site="cross-site")[0] == 403
    for path in ("/result.json", "/solution.npz", f"/../{leduc[0].name}/result.json"):
        assert ask(port, path)[0] == 404
    for query in ("run=1", "run=-1", "run=..", "at=2.0", "at=0.468", "at=%00", "at=0.0&" * 201):
        assert ask(port, f"/pages?{query}")[0] == 400
    assert snapshot(leduc[0]) == before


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
        port = int(line.split()[1].rstrip("/").rpartition(":")[2])
        assert json.loads(ask(port, "/strategy")[1])["decisions"] == 936
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (0, "")
    finally:
        process.kill()
