"""A sweep's figure and tables, and `torchcfr bench`: both give what `compare` gives."""

import csv
import shlex
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchcfr
from tests.support import ROOT
from tests.support.commands import command, curve
from torchcfr import InputError, deep
from torchcfr.experiment.comparison import labels, sweep_trials
from torchcfr.experiment.deep import DeepJob
from torchcfr.experiment.subcommands.bench import bench
from torchcfr.studies import Study, trials

MIXED = "-m game=kuhn algo=cfr+,outcome_mccfr seed=0,1 iterations=3 progress=false"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr("torchcfr.experiment.comparison.MOST_DRAWN", 0)


def rows(path="out/summary.csv"):
    return {row["method"]: row for row in csv.DictReader(Path(path).read_text().splitlines())}


def test_a_mixed_sweep_is_the_librarys_study_and_keeps_the_users_files():
    Path("out").mkdir()
    Path("out/summary.tex").write_text("mine")
    assert command(f"{MIXED} summary.target=0.3 outputs=[plot] hydra.sweep.dir=out") == 0
    jobs = sorted(path.parent.name for path in Path("out").glob("*/.hydra"))
    assert jobs == ["kuhn_cfr+", "kuhn_outcome_mccfr_seed=0", "kuhn_outcome_mccfr_seed=1"]
    study = torchcfr.compare("kuhn", ["cfr+", "outcome_mccfr"], 3, seeds=2, workers=1)
    for expected in study.to_pandas(0.3, cost="nodes").to_dict("records"):
        for key in ("seeds", "exploitability", "margin", "products", "nodes", "nodes_to_target"):
            found = float(rows()[expected["method"]][key] or "nan")
            assert found == pytest.approx(expected[key], nan_ok=True)
    assert Path("out/convergence.pdf").read_bytes().startswith(b"%PDF")
    assert Path("out/summary.tex").read_text() == "mine"
    assert study.to_latex() in Path("out/summary.2.tex").read_text()


def test_a_resumed_sweep_takes_another_view_and_adds_to_its_nodes(undrawn):
    line = "-m game=kuhn algo=external_mccfr algo.episodes=5,9 outputs=[plot] progress=false"
    assert command(f"{line} iterations=2 hydra.sweep.dir=out") == 0
    assert command("resume=out iterations=4 summary.cost=iterations summary.budget=3") == 0
    assert command("resume=out summary.last=true") == 0
    algo = deep.ExternalMCCFR(episodes=9)
    expected = torchcfr.compare("kuhn", algo, 4, seeds=1, workers=1).trials[0].points[2]
    row = rows()["external_mccfr (episodes=9)"]
    assert float(row["exploitability"]) == expected["current_exploitability"]
    assert float(row["nodes"]) == pytest.approx(expected["nodes"])


def test_the_seeds_that_survive_are_not_averaged_alone(monkeypatch):
    def diverge(job):
        if job.settings["seed"] == 1:
            raise InputError("It diverged.")
        return measure(job)

    measure = DeepJob.measure
    monkeypatch.setattr(DeepJob, "measure", diverge)
    assert command(f"{MIXED} outputs=[] hydra.sweep.dir=out") == 1
    assert list(Study(sweep_trials(Path("out"))).to_pandas()["method"]) == ["cfr+"]


def test_a_users_rule_draws_from_its_seed():
    Path("noisy.py").write_text(
        "import torch\n"
        "from torchcfr.minimizers import CFRPlus\n"
        "class Noisy(CFRPlus):\n"
        "    def averaging(self, t): return torch.rand_like(t)\n"
    )
    line = "game=nfg3 algo=cfr+ algo._target_=noisy.Noisy engine=torch iterations=4 outputs=[]"
    assert command(f"-m {line} seed=0,1 hydra.sweep.dir=out") == 0
    assert command(f"{line} seed=1 hydra.run.dir=again") == 0
    assert curve("out/nfg3_cfr+_seed=0") != curve("out/nfg3_cfr+_seed=1") == curve("again")


@pytest.mark.parametrize(
    ("weight", "more", "jobs"),
    [
        ("t / (t + 1)", "", ["nfg3_cfr+"]),
        ("t * 0 + random.random()", "", ["nfg3_cfr+_seed=1", "nfg3_cfr+_seed=2"]),
        ("t / (t + 1)", "algo.gamma=${seed}", ["nfg3_cfr+_seed=1", "nfg3_cfr+_seed=2"]),
    ],
)
def test_seeds_repeat_only_the_rules_that_depend_on_them(weight, more, jobs, monkeypatch):
    monkeypatch.delitem(sys.modules, "weighted", raising=False)
    monkeypatch.syspath_prepend(Path.cwd())
    Path("weighted.py").write_text(
        "import random\n"
        "from torchcfr.minimizers import CFRPlus\n"
        "class Weighted(CFRPlus):\n"
        f"    def averaging(self, t): return {weight}\n"
    )
    line = "game=nfg3 algo=cfr+ algo._target_=weighted.Weighted engine=torch iterations=2"
    assert command(f"-m {line} {more} outputs=[] seed=1,2 hydra.sweep.dir=out") == 0
    assert sorted(path.parent.name for path in Path("out").glob("*/.hydra")) == jobs
    assert len(sweep_trials(Path("out"))) == len(jobs)


def test_a_bench_leaves_the_figure_of_a_run_alone():
    assert command("game=nfg3 engine=torch iterations=1 outputs=[] hydra.run.dir=out") == 0
    with pytest.raises(InputError, match="holds a run"):
        bench(shlex.split("algo=cfr --games nfg3 --out out"))


def test_labels_name_what_differs():
    def run(game, algo, pot=None, gamma=2, **more):
        return game, {"game": {"pot": pot}, "algo": {"name": algo, "gamma": gamma}, **more}

    runs = [
        run("river", "a", 10, iterations=5, seed=0),
        run("river", "a", 10, iterations=5, seed=1, progress=False),
        run("river", "a", 20, iterations=9, seed=0),  # a game's own default is no other method
        run("kuhn", "b"),
        run("kuhn", "b", gamma=3),
        run("kuhn", "b", gamma=3),
    ]
    assert list(labels(dict(enumerate(runs))).values()) == [
        *[("river (pot=10)", "a")] * 2,
        ("river (pot=20)", "a"),
        *(("kuhn", f"b (gamma={rest}") for rest in ("2)", "3)", "3) (2)")),
    ]


def test_every_run_has_each_of_tensorboards_columns():
    line = "-m game=kuhn algo=pcfr+,dcfr algo.gamma=1,2 engine=torch iterations=1"
    assert command(f"{line} outputs=[tensorboard] hydra.sweep.dir=out") == 0
    sampled = "game=kuhn algo=outcome_mccfr iterations=1 outputs=[tensorboard] hydra.run.dir=one"
    assert command(sampled) == 0
    columns = {}
    for folder in ("out/kuhn_pcfr+_gamma=1", "out/kuhn_dcfr_gamma=2", "one"):
        events = EventAccumulator(folder).Reload()
        content = events.PluginTagToContent("hparams")
        shown = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
        own = metadata.parse_session_start_info_plugin_data(
            content[metadata.SESSION_START_INFO_TAG]
        )
        columns[folder] = {info.name for info in shown.hparam_infos}
        assert columns[folder] == set(own.hparams)
        assert {info.name.tag for info in shown.metric_infos[:5]} <= set(events.Tags()["scalars"])
    first, second, alone = columns.values()
    assert first == second == alone | {"algo.gamma"}


def test_a_bench_reports_a_rule_where_it_was_not_tuned(undrawn, capsys, monkeypatch):
    arguments = ["--config-dir", str(ROOT / "examples"), "algo=damped", "algo.trust=1"]
    arguments += shlex.split("--games nfg2,nfg3 --tuned-on nfg2 --baselines pcfr+ --workers 1")
    arguments += ["iterations=6", "engine=torch"]
    assert bench(arguments) == 0
    assert "| Game | damped (trust=1) | pcfr+ |" in capsys.readouterr().out
    expected = torchcfr.solve("nfg3", "pcfr+", 6, engine="torch").exploitability.item()
    found = rows("runs/bench/summary.csv").values()
    # At that trust the rule is PCFR+.
    assert [(r["game"], float(r["exploitability"])) for r in found] == [
        ("nfg3", pytest.approx(expected))
    ] * 2
    monkeypatch.delattr(trials, "_runner")  # nothing runs again
    assert bench([*arguments, "summary.target=1"]) == 0
    assert "until the exploitability" in Path("runs/bench/summary.tex").read_text()


def test_a_bench_keeps_a_games_parameters_together(undrawn, capsys):
    games = "nfg2, liars_dice(numdice=1,dice_sides=2)"
    line = "algo=cfr iterations=2 engine=torch --baselines cfr --workers 1 --games"
    assert bench([*line.split(), games]) == 0
    table = capsys.readouterr().out
    assert "| nfg2 |" in table and "| liars_dice(numdice=1,dice_sides=2) |" in table


def without_card(name):
    return name[1:]


def test_a_bench_takes_an_abstraction_as_a_run_does(undrawn):
    line = f"algo=external_mccfr algo.key={__name__}.without_card iterations=3 --games kuhn"
    assert bench(f"{line} engine=torch --baselines cfr --seeds 1 --workers 1".split()) == 0
    expected = torchcfr.deep.train("kuhn", torchcfr.deep.ExternalMCCFR(key=without_card), 3)
    found, _ = rows("runs/bench/summary.csv").values()
    assert float(found["exploitability"]) == pytest.approx(expected.exploitability.item())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("iterations=5", "algo=NAME"),
        ("algo=cfr game=kuhn", "--games"),
        ("algo=cfr --games kuhn --tuned-on paper", "no game to report"),
        ("algo=cfr --games kuhn,nfg2 --tuned-on khun", "Did you mean 'kuhn'"),
        ("algo=cfr summary.cost=time", "Unknown summary.cost"),
    ],
)
def test_a_refused_bench_leaves_nothing(line, words):
    with pytest.raises(InputError, match=words):
        bench(shlex.split(line))
    assert not list(Path().iterdir())
