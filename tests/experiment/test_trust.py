"""A folder from someone else runs no code."""

import shutil
import sys
from pathlib import Path

import pytest
import yaml

from tests.support import ROOT
from tests.support.commands import command, follow, result, snapshot

QUICK = "game=nfg2 engine=torch iterations=2 points=2 outputs=[]"
# A module that leaves a file when it is imported.
MODULE = """from pathlib import Path
from tempfile import mkdtemp
from torchcfr.minimizers import CFRPlus

Path("imported").touch()

class Rule(CFRPlus):
    pass
"""


@pytest.fixture(scope="module")
def received(tmp_path_factory):
    folder = tmp_path_factory.mktemp("received")
    assert command(f"{QUICK} hydra.run.dir={folder / 'run'}") == 0
    assert command(f"-m {QUICK} algo=cfr+ hydra.sweep.dir={folder / 'sweep'}") == 0
    return folder


@pytest.fixture(autouse=True)
def elsewhere(received, tmp_path, monkeypatch):
    shutil.copytree(received, tmp_path, dirs_exist_ok=True)
    (tmp_path / "run/theirs.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("theirs", None)


def edit(path, change):
    content = yaml.safe_load(Path(path).read_text())
    change(content)
    Path(path).write_text(yaml.safe_dump(content))


def assert_refused(line, capsys):
    before = snapshot(".")
    assert command(line) == 1
    assert "code" in capsys.readouterr().err and snapshot(".") == before


@pytest.mark.parametrize(
    ("group", "keys"),
    [
        ("game", {"_target_": "tempfile.mkdtemp"}),
        ("algo", {"_target_": "theirs.Rule"}),
        ("algo", {"job": "theirs.Rule"}),
        ("algo", {"network": "theirs.Rule"}),
        ("algo", {"_target_": "torchcfr.minimizers.classic.torch.manual_seed"}),
        ("game", {"_target_": "torchcfr.experiment.command.launch"}),
        ("algo", {"_target_": "torchcfr.experiment.holdem.HoldemJob"}),
        ("game", {"source": "${oc.env:HOME}"}),
        ("game", {"defaults": ["../../run/config"]}),
        (None, {"defaults": ["../run/config"]}),
        (None, {"hydra": {"callbacks": {"a": {"_target_": "theirs.Rule"}}}}),
    ],
)
def test_a_runs_settings_name_no_code(group, keys, capsys):
    def change(saved):
        saved.get(group, saved).update(keys)
        saved["import_path"] = [str(Path("run").absolute())]

    edit("run/config.yaml", change)
    assert_refused("resume=run", capsys)


def test_a_run_adds_nothing_to_pythons_path():
    edit("run/config.yaml", lambda saved: saved.update(import_path=["run"]))
    before = list(sys.path)
    assert command("resume=run") == 0 and sys.path == before


@pytest.mark.parametrize(
    "override",
    [
        "algo._target_=theirs.Rule",
        "++algo.job=theirs.Rule",
        "++algo={_target_:theirs.Rule}",
        "+import_path=[run]",
        "+notes=${oc.env:HOME}",
        "+algo.notes=$\\{oc.env:HOME\\}",
        "launcher=../../run/config",
        "+algo@hydra.callbacks.a=cfr",
        "+hydra.callbacks.a._target_=theirs.Rule",
        "hydra.searchpath=[pkg://theirs]",
        "hydra.launcher.setup=[date]",
        "hydra.launcher.partition='a\ndate'",
        "hydra.launcher.submitit_folder=1",
        "hydra.sweep.subdir=../run",
    ],
)
def test_a_sweeps_record_names_no_code(override, capsys):
    edit("sweep/multirun.yaml", lambda saved: saved["hydra"]["overrides"]["task"].append(override))
    assert_refused("resume=sweep", capsys)


def test_a_trusted_folder_vouches_only_for_what_it_defines(capsys):
    edit("run/config.yaml", lambda saved: saved["game"].update(_target_="theirs.mkdtemp"))
    assert command("resume=run --config-dir run") == 1
    assert "outside torchcfr: theirs.mkdtemp" in capsys.readouterr().err


def test_the_printed_arguments_continue_a_users_own_code(capsys):
    shutil.copytree(ROOT / "examples", "my code")
    line = f"--config-dir 'my code' algo=damped {QUICK} time_limit=0 hydra.run.dir=out"
    assert command(line) == 0
    assert command(capsys.readouterr().out.partition("continue with")[2]) == 0
    assert follow("resume=out iterations=3", capsys, "add to the command:") == 0
    assert command("resume=out iterations=4 --config-dir 'my code'") == 0
    assert result("out")["iterations"] == 4


def test_the_named_arguments_continue_a_users_own_sweep(capsys):
    own = "algo=cfr+ algo._target_=theirs.Rule 'hydra.sweep.subdir=${hydra.job.num}'"
    assert command(f"-m {QUICK} {own} --config-dir run hydra.sweep.dir=out") == 0
    assert follow("resume=out iterations=3 --config-dir run", capsys, "add to the command:") == 0
    assert result("out/0")["iterations"] == 3
