"""The sampling algorithms on the command line, alone and under torchrun."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcfr
from torchcfr import deep
from torchcfr.deep import trainer as trainers
from torchcfr.deep.buffers import ProcessGroup
from torchcfr.deep.fitting import Model, batches, squared_error
from torchcfr.deep.mccfr.learner import TableLearner
from torchcfr.experiment.command import launch

OLD_TABLE = Path(__file__).parents[1] / "compat/saved/states_phantom_mccfr.npz"
QUICK = ["algo.episodes=100", "algo.steps=3", "algo.policy_steps=3", "progress=false"]
ALGO = deep.DeepPDCFRPlus(episodes=100, steps=3, policy_steps=3)


def run(folder, *overrides):
    assert launch([*overrides, f"hydra.run.dir={folder}"]) == 0
    return json.loads((folder / "result.json").read_text())


@pytest.mark.parametrize("name", deep.ALGORITHMS)
def test_the_configs_hold_the_librarys_defaults(name, capsys):
    assert launch([f"algo={name}", "--cfg", "job"]) == 0
    config, kind = yaml.safe_load(capsys.readouterr().out), deep.ALGORITHMS[name]
    settings = {k: v for k, v in config["algo"].items() if k not in ("_target_", "job", "network")}
    assert config["algo"]["_target_"] == f"torchcfr.deep.{kind.__name__}"
    assert config["iterations"] == kind.iterations
    assert settings.keys() == kind().hyperparameters.keys()
    assert kind(**settings) == kind()


def test_a_resumed_run_logs_and_ends_as_the_library_does(tmp_path):
    run(tmp_path, "game=kuhn", "algo=deep_pdcfr+", "iterations=2", "seed=7", *QUICK)
    assert launch([f"resume={tmp_path}", "iterations=4"]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    expected = deep.train("kuhn", ALGO, 4, seed=7)
    assert result["exploitability"] == expected.exploitability.item()
    assert (result["iterations"], result["episodes"], result["evaluation"]) == (4, 800, "exact")
    exported = torchcfr.load_policy(expected.game, tmp_path / "strategy.csv")
    assert torchcfr.exploitability(expected.game, exported) == pytest.approx(
        expected.exploitability
    )

    events = EventAccumulator(str(tmp_path)).Reload()
    for tag in ("exploitability", "loss/regret0", "loss/baseline"):
        assert [event.step for event in events.Scalars(tag)] == [1, 2, 3, 4]
        assert [e.step for e in events.Scalars(f"by_episodes/{tag}")] == [200, 400, 600, 800]
        assert events.Scalars(f"by_milliseconds/{tag}")[-1].step == round(1e3 * result["seconds"])
    assert launch([f"resume={tmp_path}", "seed=8"]) == 1


def test_a_game_beyond_exact_reach_reports_a_lower_bound(tmp_path, capsys):
    game = ["game=kuhn", "game.max_histories=1", "response_episodes=4000"]
    network = "algo.network=torch.nn.Linear"
    result = run(tmp_path, *game, "algo=deep_dcfr+", "iterations=1", network, *QUICK)
    assert (result["exploitability"], result["value"]) == (None, None)
    assert result["evaluation"] == "lower bound from learned best responses"
    listed = deep.Trainer("kuhn", network=torch.nn.Linear, start=tmp_path / "checkpoint.npz")
    low, high = (result[f"exploitability_bound/{end}"] for end in ("low", "high"))
    assert 0.6 * listed.exploitability < low < high < 1.4 * listed.exploitability
    assert "95% interval" in capsys.readouterr().out


def test_a_large_game_has_its_own_defaults_and_resumes_with_them(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcfr.deep.environments.base.LARGE", 10)
    result = run(tmp_path, "game=kuhn", "algo=deep_pdcfr+", "time_limit=0", "outputs=[]")
    assert result["config"]["iterations"] == 2000
    assert result["config"]["algo"]["episodes"] == deep.DeepPDCFRPlus.large["episodes"]
    assert run(tmp_path, "game=kuhn", "algo=deep_pdcfr+", "iterations=0")["status"] == "finished"
    assert launch([f"resume={tmp_path}", "algo.episodes=7"]) == 1


@pytest.mark.slow
def test_scores_space_themselves_within_a_quarter_of_the_run(tmp_path, monkeypatch):
    """On a clock by which an iteration takes 1 s and a score 2 s."""
    clock, iterate, score = [0.0], TableLearner.iterate, trainers.score

    def taking(seconds, function):
        def timed(*arguments):
            clock[0] += seconds
            return function(*arguments)

        return timed

    monkeypatch.setattr(trainers, "CHEAP_SCORE", 0)
    once = taking(1, lambda learner, t, most, seed: iterate(learner, t, 1, seed))
    monkeypatch.setattr(TableLearner, "iterate", once)
    monkeypatch.setattr(trainers, "score", taking(2, score))
    monkeypatch.setattr("torchcfr._util.clock.now", lambda: clock[0])
    game = ["game=openspiel", "game.spec='liars_dice(dice_sides=2)'", "game.max_histories=1"]
    common = [*game, "algo=outcome_mccfr", "algo.episodes=20", "outputs=[]", "progress=false"]
    for name, extra in (("saving", "checkpoint_every=0"), ("aiming", "target=1e-9")):
        clock[0] = 0.0
        result = run(tmp_path / name, *common, "iterations=40", extra)
        points = json.loads((tmp_path / name / "curve.json").read_text())["points"]
        assert clock[0] == 40 + 2 * len(points)
        assert 0.2 < 2 * len(points) / clock[0] <= 0.25
        assert (points[-1]["iteration"], result["evaluation"]) == (40, "exact")
        assert (
            points[-1]["exploitability"] == result["exploitability"] < points[0]["exploitability"]
        )


@pytest.mark.parametrize(
    ("override", "message"),
    [("game=nfg2", "no information-state tensors"), ("engine=fused", "does not apply")],
)
def test_bad_input_writes_nothing(tmp_path, capsys, override, message):
    assert launch(["algo=deep_cfr", override, f"hydra.run.dir={tmp_path}/run"]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def fitted():
    """A fit whose result does not depend on how its rows are split between processes."""
    torch.manual_seed(0)
    group, rows = (
        ProcessGroup(torch.device("cpu")),
        {"legal": torch.ones(9, 2), "weight": torch.rand(9)},
    )
    rows |= {"features": torch.randn(9, 3), "target": torch.randn(9, 2)}
    model = Model(torch.nn.Linear(3, 2), group, deep.DeepCFR(learning_rate=1).optimizer)
    loss = model.fit(batches(rows, 20, 16, group), squared_error, [0.1] * 20)
    return [loss, *model.network.weight.flatten().tolist()]


def noiseless_table():
    torch.manual_seed(0)
    game = torchcfr.load_game("kuhn").replace(payoffs=torch.randn(30, dtype=torch.float64))
    return deep.train(game, deep.ExternalMCCFR(episodes=10**15), 5).exploitability.item()


def worker(folder):
    """What each of the two processes does."""
    trainer = deep.Trainer("kuhn", deep.DeepCFR(episodes=101, steps=3, batch_size=5))
    rank = trainer.group.rank
    for t in trainer.run(time_limit=60):
        if rank == 0 and t == 3:
            break
    first_moves = deep.train("kuhn", deep.DeepCFR(episodes=101, steps=1), 1)._learner.buffers[
        "strategies0"
    ]
    torch.manual_seed(rank)
    module = torch.nn.Sequential(torch.nn.Linear(11, 2), torch.nn.BatchNorm1d(2))
    algo = deep.DeepCFR(episodes=20, steps=2, policy_steps=2, capacity=2)
    own = deep.train("kuhn", algo, 2, network=module, seed=rank)
    noisy = deep.train("kuhn", deep.OutcomeMCCFR(episodes=3, minimizer="dcfr", baseline=0.1), 30)
    old = deep.train("phantom_ttt", iterations=5, start=OLD_TABLE)._learner.table
    report = {
        "noisy table": noisy.exploitability.item(),
        "noiseless table": noiseless_table(),
        "old table": sorted(old.rows.tolist()),
        "own network": own.exploitability.item(),
        "fit": fitted(),
        "iterations": trainer.iterations,
        "exploitability": trainer.exploitability.item(),
        "share": trainer.group.share(101),
        "episodes": first_moves.rows["weight"][first_moves.rows["features"][:, 5:].sum(1) == 0]
        .sum()
        .item(),
    }
    with open(f"{folder}/{rank}.json", "w") as file:
        json.dump(report, file)
    overrides = ["game=kuhn", "algo=deep_pdcfr+", "iterations=3", "outputs=[]", *QUICK]
    return launch([*overrides, f"hydra.run.dir={folder}/run"])


@pytest.mark.slow
def test_a_run_with_networks_exits_quietly(tmp_path):
    pytest.importorskip("triton")
    script = Path(__file__).parents[2] / "train.py"
    line = "game=kuhn algo=ppo algo.episodes=8 iterations=1 outputs=[]"
    command = [sys.executable, script, *line.split(), f"hydra.run.dir={tmp_path}"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert "leaked" not in done.stderr


@pytest.mark.slow
def test_two_processes_share_the_work_and_agree(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [*torchrun, *address, __file__, str(tmp_path)]
    done = subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert (first.pop("share"), second.pop("share")) == (51, 50)
    assert first == second
    assert (first["iterations"], first["episodes"]) == (3, 101)
    assert first["fit"] == pytest.approx(fitted(), abs=1e-5)
    assert first["noiseless table"] == pytest.approx(noiseless_table())

    result = json.loads((tmp_path / "run/result.json").read_text())
    assert (result["processes"], result["episodes"]) == (2, 600)
    assert done.stdout.count("exploitability") == 1
    alone = deep.Trainer("kuhn", start=tmp_path / "run/checkpoint.npz")
    assert alone.exploitability.item() == result["exploitability"]


if __name__ == "__main__":
    sys.exit(worker(sys.argv[1]))
