"""Running a comparison: its curves are those of plain solves, and its folder is never stale."""

import json
import os
import sys
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr import InputError, compare, deep
from torchcfr.deep.environments import open_environment
from torchcfr.deep.sampling import sample
from torchcfr.minimizers import ALGORITHMS, DCFR, CFRPlus, Minimizer, PDCFRPlus, positive
from torchcfr.studies import BASELINES, SUITES, running, trials
from torchcfr.studies.costs import episode_length, exact_costs
from torchcfr.studies.fingerprints import fingerprint
from torchcfr.studies.suites import TUNED_ON, load_suite_game

QUICK = {"engine": "torch", "workers": 1}
MCCFR = deep.OutcomeMCCFR(episodes=20)


def scores(study):
    return [[(p["iteration"], p["exploitability"]) for p in t.points] for t in study.trials]


@pytest.fixture
def started(monkeypatch):
    """For each trial that runs, the iteration that it starts from."""
    starts, make = [], trials._runner

    def runner(*arguments):
        starts.append((made := make(*arguments)).iterations)
        return made

    monkeypatch.setattr(trials, "_runner", runner)
    return starts


def test_the_curves_are_those_of_plain_runs_and_only_sampling_is_repeated():
    study = compare("kuhn", ["hs_dcfr", MCCFR], 19, seeds=[4, 7], **QUICK)
    assert [trial.seed for trial in study.trials] == [None, 4, 7]
    assert study.methods == ("hs_dcfr", "outcome_mccfr (episodes=20)")
    runs = [torchcfr.solve("kuhn", "hs_dcfr", 19, engine="torch")]
    runs += [deep.train("kuhn", MCCFR, 19, seed=seed) for seed in (4, 7)]
    for trial, run in zip(study.trials, runs, strict=True):
        assert [point["iteration"] for point in trial.points] == [*range(1, 17), 18, 19]
        assert trial.points[-1]["exploitability"] == run.exploitability.item()
        last = torchcfr.exploitability(run.game, run.current_policy).item()
        assert trial.points[-1]["current_exploitability"] == pytest.approx(last)
        for cost in ("seconds", "products", "nodes"):
            assert (np.diff([0, *(point[cost] for point in trial.points)]) > 0).all()


def test_a_rule_that_draws_is_repeated_and_leaves_the_generator_alone():
    @dataclass(frozen=True, eq=False)
    class Noisy(Minimizer):
        def rule(self, regret, instant):
            return regret + instant, positive(regret + instant) + torch.rand_like(regret)

    before = torch.get_rng_state()
    first, again = (compare("nfg3", Noisy(), 3, seeds=2, **QUICK) for _ in range(2))
    assert scores(first) == scores(again) and scores(first)[0] != scores(first)[1]
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("name", ["cfr", "cfr_br", "xfp"])
def test_the_products_are_those_that_are_taken(load, name, monkeypatch):
    game, calls = load("kuhn"), []
    solver, utility = torchcfr.Solver(game, name, engine="torch"), type(game.payoff).utility
    monkeypatch.setattr(type(game.payoff), "utility", lambda *a: calls.append(1) or utility(*a))
    solver.step(5)
    assert exact_costs(game, solver.algo, 5) == {"products": len(calls), "nodes": 58 * len(calls)}


def test_reviews_are_charged(load):
    auto = ALGORITHMS["auto"]()
    first = auto.next_review(0)
    before, after = (exact_costs(load("kuhn"), auto, t)["products"] for t in (first - 1, first))
    assert after - before == 2 + 4


@pytest.mark.parametrize("exploration", [None, 0.6])
def test_the_nodes_are_those_that_episodes_touch(load, exploration):
    def first_action_mostly(infosets):
        return np.tile([0.8, 0.2], (len(infosets.key), 1))

    game, episodes = load("kuhn"), 10**7
    locked = game.lock({name: [0.8, 0.2] for name in torchcfr.uniform_policy(game)})
    policy = torchcfr.Policy(
        game, torchcfr.solve(locked, "cfr", 1, engine="torch").policy.strategies
    )
    env, generator = open_environment(game, False, None), np.random.default_rng(0)
    played = sample(env, first_action_mostly, episodes, 1, exploration, generator)
    touched = 2 + sum(level.episodes.sum() for level in played.levels) / episodes  # with the deal
    assert episode_length(policy, 1, exploration) == pytest.approx(touched, rel=1e-3)


def test_a_time_limit_ends_trials_and_iterations_may_differ():
    study = compare("nfg3", ["cfr", "dcfr"], {"cfr": 2, "dcfr": 10**9}, time_limit=0.02, **QUICK)
    short, timed = (trial.points for trial in study.trials)
    assert short[-1]["iteration"] <= 2
    assert timed[-1]["seconds"] >= 0.02 and all(point["seconds"] < 0.02 for point in timed[:-1])


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_workers_give_the_same_with_a_rule_that_cannot_be_pickled(tmp_path):
    class Local(CFRPlus):
        pass

    arguments = ["kuhn", "nfg3"], [Local(), "dcfr"], 4
    shared = compare(*arguments, engine="torch", workers=2, folder=tmp_path)
    assert scores(shared) == scores(compare(*arguments, **QUICK))
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_networks_train_here_if_a_gpu_keeps_forks_from_it(monkeypatch):
    """A real one does after any backward pass. Without one, a stand-in does."""
    parent, backward = os.getpid(), torch.autograd.backward

    def refusing(*arguments, **options):
        if os.getpid() != parent:
            raise RuntimeError("Unable to handle autograd's threading")
        return backward(*arguments, **options)

    torch.ones(1, requires_grad=True).backward()
    if not torch.cuda.is_available():
        monkeypatch.setattr(torch.autograd, "backward", refusing)
        monkeypatch.setattr(
            torch.accelerator, "current_accelerator", lambda **_: torch.device("cpu")
        )
    assert len(compare("kuhn", deep.PPO(episodes=8), 1, seeds=2, workers=2).trials) == 2


def test_a_refusal_leaves_a_gap_unless_nothing_is_left():
    dilemma = torchcfr.matrix_game([[3, 0], [5, 1]], [[3, 5], [0, 1]], name="dilemma")
    with pytest.warns(RuntimeWarning, match="cfr_br has no result on dilemma.*constant sum"):
        study = compare([dilemma], ["cfr_br", "cfr"], 2, **QUICK)
    assert "| dilemma | – | **" in study.to_markdown()
    with pytest.raises(InputError, match="constant sum"):
        compare([dilemma], "cfr_br", 2, **QUICK)


def test_labels_and_tuned_games():
    games = [torchcfr.matrix_game([[1, 0], [0, n]], name="m") for n in (1, 2)]
    algos = ["pdcfr+", PDCFRPlus(gamma=2), "cfr"]
    study = compare([*games, "kuhn"], algos, 1, tuned_on={"cfr": ["m (2)"]}, **QUICK)
    assert study.games == ("m", "m (2)", "kuhn")
    assert study.methods == ("pdcfr+", "pdcfr+ (gamma=2)", "cfr")
    tuned = [(trial.game, trial.method) for trial in study.trials if trial.tuned]
    assert tuned == [("m (2)", "cfr"), ("kuhn", "pdcfr+")]
    assert study.held_out().games == ("m",) and study.held_out("cfr").games == ("m", "kuhn")
    [named] = compare({"Kuhn": "kuhn"}, {"Ours": "pdcfr+"}, 1, **QUICK).trials
    assert (named.game, named.method, named.tuned) == ("Kuhn", "Ours", True)


def test_the_suites(monkeypatch, load):
    # The figure is from an independent C++ program.
    leduc = load_suite_game("leduc5")
    uniform = torchcfr.exploitability(leduc, torchcfr.uniform_policy(leduc))
    assert leduc.name == "leduc5" and uniform.item() == pytest.approx(2.429070216, abs=1e-9)
    assert load_suite_game("holdem_paired_river").name == "holdem_paired_river"
    assert {*BASELINES, *TUNED_ON} <= ALGORITHMS.keys()
    assert set().union(*TUNED_ON.values()) <= set().union(*SUITES.values())
    monkeypatch.setitem(SUITES, "matrices", ("nfg2", "nfg3"))
    assert compare(["matrices", "kuhn"], "cfr", 1, **QUICK).games == ("nfg2", "nfg3", "kuhn")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"algos": ["outcome_mcfr"]}, "Did you mean 'outcome_mccfr'"),
        ({"algos": [DCFR]}, r"DCFR\(\)"),
        ({"algos": []}, "algos is empty"),
        ({"algos": DCFR(alpha=torch.ones(2))}, "one by one"),
        ({"games": [torchcfr.matrix_game(torch.ones(2, 2, 2))]}, "one by one"),
        ({"iterations": 0}, "at least 1"),
        ({"iterations": {"dcfr": 3}}, r"a dict of \['cfr'\]"),
        ({"seeds": 0}, "at least 1"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"seed": 1}, "Did you mean 'seeds'"),
        ({"workers": 0}, "workers"),
        ({"engine": "fast"}, "Unknown engine"),
        ({"tuned_on": {"cfr+": ["kuhn"]}}, "Unknown method in tuned_on"),
        ({"tuned_on": {"cfr": ["khun"]}}, "Did you mean 'kuhn'"),
        ({"folder": __file__}, "is a file"),
    ],
)
def test_bad_input_is_refused_before_any_trial(arguments, words, started):
    with pytest.raises(InputError, match=words):
        compare(**{"games": "nfg2", "algos": "cfr", **QUICK} | arguments)
    assert not started


def test_a_folder_runs_only_what_is_new_and_keeps_all_else(tmp_path, started):
    (tmp_path / "notes.json").write_text("mine")
    first = compare("kuhn", ["cfr", MCCFR], 2, seeds=1, folder=tmp_path, **QUICK)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    more = compare({"K": "kuhn"}, ["cfr", MCCFR], 2, seeds=2, folder=tmp_path, **QUICK)
    assert len(started) == 3
    assert [t.points for t in more.trials[:2]] == [t.points for t in first.trials]
    game = torchcfr.load_game("kuhn")
    doubled = game.replace(payoffs=2 * game.terminal_payoffs())
    for changed in (doubled, game.tremble(0.1), game.lock({"0": [1, 0]})):
        compare([changed], "cfr", 2, folder=tmp_path, **QUICK)
    compare("kuhn", "cfr", 3, folder=tmp_path, **QUICK)
    compare("kuhn", "cfr", 2, folder=tmp_path, dtype="float32", **QUICK)
    assert len(started) == 8
    assert files == {path: path.read_bytes() for path in files}


@pytest.mark.parametrize("algo", ["hs_dcfr", MCCFR], ids=["exact", "sampling"])
def test_an_interrupted_trial_continues_from_its_checkpoint(algo, tmp_path, monkeypatch, started):
    def write_and_stop(path, plan, points, finished):  # so the points are ahead of the checkpoint
        write(path, plan, points, finished)
        if len(points) == 3:
            raise KeyboardInterrupt

    write, options = trials._write, {"seeds": 1, **QUICK}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(trials, "CHECKPOINT_SECONDS", 0)
        patch.setattr(trials, "_write", write_and_stop)
        compare("kuhn", algo, 5, folder=tmp_path, **options)
    resumed, whole = (compare("kuhn", algo, 5, folder=f, **options) for f in (tmp_path, None))
    assert started == [0, 2, 0]
    assert resumed.curves().drop(columns="seconds").equals(whole.curves().drop(columns="seconds"))
    assert [path.suffix for path in tmp_path.iterdir()] == [".json"]


def test_a_damaged_or_later_file_is_refused_and_kept(tmp_path):
    compare("nfg2", "cfr", 1, folder=tmp_path, **QUICK)
    [path] = tmp_path.iterdir()
    record = json.loads(path.read_text())
    cases = [(record | {"version": 2}, "Upgrade"), (record | {"points": [{"a": "b"}]}, "damaged")]
    for text, words in [("{", "damaged"), *((json.dumps(r), words) for r, words in cases)]:
        path.write_text(text)
        with pytest.raises(InputError, match=words):
            compare("nfg2", "cfr", 1, folder=tmp_path, **QUICK)
        assert path.read_text() == text


RULE = """
from functools import cache
import torch
import helpers
from torchcfr.minimizers import Minimizer

LEAK, TABLE = 0.9, torch.tensor([1.0, 2.0])

@cache
def limit():
    return 7

def clip(x):
    return x.clamp(min=0, max=limit())

class Mine(Minimizer):
    def __init__(self, k=3):
        self.k = k

    @staticmethod
    def power():
        return 1.5

    def rule(self, regret, instant):
        regret = clip(LEAK * regret + helpers.STEP * instant)
        return regret, sum(regret ** self.power() * TABLE[i] for i in range(2))
"""


def test_every_edit_of_a_rule_changes_its_fingerprint(monkeypatch):
    def digest(source, step=1):
        monkeypatch.setitem(sys.modules, "helpers", helpers := ModuleType("helpers"))
        helpers.STEP, namespace = step, {"__name__": "notebook"}
        exec(source, namespace)
        first = fingerprint(rule := namespace["Mine"]())
        assert rule.arity == 0 and fingerprint(rule) == first  # whatever it has cached
        return first

    edits = [("0.9", "0.8"), ("2.0]", "3.0]"), ("7", "8"), ("min=0", "min=1"), ("k=3", "k=4")]
    edits += [("1.5", "2"), ("regret +", "regret -")]
    digests = [digest(RULE), digest(RULE, 2), *(digest(RULE.replace(*edit)) for edit in edits)]
    assert len(set(digests)) == len(digests)
    assert digest("# A comment.\n" + RULE) == digests[0]


def test_every_built_in_method_has_a_plain_label_and_a_fingerprint_of_its_own():
    kinds = ALGORITHMS | deep.ALGORITHMS
    assert [running._method_label(kind()) for kind in kinds.values()] == list(kinds)
    assert len({fingerprint(kind()) for kind in kinds.values()}) == len(kinds)
