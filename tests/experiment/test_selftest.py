"""`torchcfr selftest`."""

import os
import time

import pytest

from tests.support.commands import command
from torchcfr.engines import trial
from torchcfr.engines.eager import TorchEngine
from torchcfr.experiment.subcommands import selftest

CPU, GPU = selftest.Subject("cpu", "fused"), selftest.Subject("cuda", "triton")


def passes(subject):
    return subject.device


def gets_ready(subject):
    return lambda subject: subject.device


def raises(subject):
    raise ValueError("the cause\nand advice")


def hangs(subject):
    time.sleep(1000)


def dies(subject):
    os._exit(1)


@pytest.mark.slow
def test_it_passes_on_the_cpu_and_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("selftest") == 0
    (report,) = tmp_path.iterdir()
    text = report.read_text("utf-8")
    assert text.count("- ok: ") == len([*selftest.checks(CPU), *selftest.timings(CPU)])
    assert "- torch 2." in text


@pytest.mark.slow
def test_it_goes_on_after_a_failure_and_a_crash(tmp_path, monkeypatch, capsys):
    listed = [(check.__name__, check) for check in (raises, dies, passes)]
    monkeypatch.setattr(selftest, "checks", lambda _: listed)
    monkeypatch.setattr(selftest, "timings", lambda _: [("ready", gets_ready), ("not", raises)])
    monkeypatch.setattr(selftest, "_processes", lambda _: 2)
    assert command(f"selftest report={tmp_path}/report.md") == 1
    assert capsys.readouterr().out.splitlines()[:5] == [
        "FAILED: raises: ValueError: the cause",
        "FAILED: dies: Its process died.",
        "ok: passes: cpu",
        "ok: ready: cpu",
        "FAILED: not: ValueError: the cause",
    ]
    assert "Traceback" in (tmp_path / "report.md").read_text("utf-8")


def test_a_check_that_hangs_is_ended(monkeypatch):
    monkeypatch.setattr(selftest, "CHECK_SECONDS", 0.2)
    monkeypatch.setattr(selftest, "checks", lambda _: [("hangs", hangs)])
    monkeypatch.setattr(selftest, "timings", lambda _: [])
    assert list(selftest.results(CPU)) == [("hangs", False, "It ran out of time.")]


def test_checks_that_get_no_time_fail(monkeypatch):
    monkeypatch.setattr(selftest, "SECONDS", 0)
    assert {passed for _, passed, _ in selftest.results(CPU)} == {False}


@pytest.mark.slow
def test_each_check_of_a_gpu_can_pass(monkeypatch):
    """The torch engine stands in for the GPU's, and a small game for the large ones."""
    subject = selftest.Subject("cpu", "torch")
    monkeypatch.setattr(selftest, "triton_engine", lambda *_: TorchEngine)
    monkeypatch.setattr(selftest, "LARGE", {"phantom_ttt": lambda: trial.generic("nfg2")})
    monkeypatch.setattr(selftest, "TIMED_SECONDS", 0)
    for _, check in selftest.checks(GPU):
        assert check(subject)
    for _, timing in selftest.timings(GPU):
        assert " s " in timing(subject)(subject)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [("devise=cpu", "'device'"), ("engine=torch", "triton"), ("report=mine.md", "another name")],
)
def test_bad_arguments_are_refused_and_no_file_is_replaced(
    arguments, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.md").write_text("mine")
    assert command(f"selftest {arguments}") == 1
    assert words in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
