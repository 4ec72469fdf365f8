"""A subclass replaces one part of a deep method, and keeps the rest."""

import json
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from tests.support import ROOT
from tests.test_docs import PYTHON
from torchcfr import deep
from torchcfr.errors import InputError
from torchcfr.experiment.command import launch

TINY = {"episodes": 20, "steps": 2, "hidden": [8]}
method = dataclass(frozen=True, kw_only=True)


def variant(base, **hooks):
    return method(type("Mine", (base,), hooks))(**TINY)


def is_uniform(policy):
    return all((strategy[1:] == 0.5).all() for strategy in policy.strategies)


FREEZING = {
    "loss": lambda self, learner, outputs, rows: 0 * outputs.sum(1),
    "targets": lambda self, learner, played, player: np.zeros(played.visits.strategy.shape),
    "weights": lambda self, learner, played, player: np.zeros(len(played.visits.episodes)),
    "optimizer": lambda self, parameters: torch.optim.SGD(parameters, lr=0),
    "sample": lambda self, learner, player: learner.sample(player, 0.5, episodes=0),
}


@pytest.mark.parametrize("base", [deep.DeepCFR, deep.DREAM, deep.DeepPDCFRPlus, deep.PPO])
def test_each_hook_decides_what_is_learned(base):
    assert not is_uniform(deep.train("kuhn", variant(base), 1).current_policy)
    for name, hook in FREEZING.items():
        assert is_uniform(deep.train("kuhn", variant(base, **{name: hook}), 1).current_policy), name


def test_nfsp_weighs_its_targets_by_the_hook():
    plain, frozen = variant(deep.NFSP), variant(deep.NFSP, weights=FREEZING["weights"])
    assert deep.train("kuhn", plain, 1).losses["value0"] > 0
    assert deep.train("kuhn", frozen, 1).losses["value0"] == 0


class WarmingUp(torch.optim.RMSprop):
    """It keeps plain numbers, in its state and among its settings."""

    def step(self):
        settings = self.param_groups[0]
        settings["count"] = settings.get("count", 0) + 1
        settings["lr"] *= settings["count"] / 10
        super().step()
        self.state[settings["params"][0]]["note"] = None


@method
class Own(deep.DeepCFR):
    squash: object = torch.tanh

    def loss(self, learner, outputs, rows):
        return super().loss(learner, outputs, rows | {"target": self.squash(rows["target"])})

    def optimizer(self, parameters):
        return WarmingUp(parameters, self.learning_rate)


def test_a_run_resumes_exactly_and_only_with_its_own_class(tmp_path):
    deep.train("kuhn", Own(**TINY), 2).save(path := tmp_path / "run.npz")
    resumed, unbroken = (deep.train("kuhn", Own(**TINY), 4, start=start) for start in (path, None))
    assert resumed.losses == unbroken.losses and resumed.exploitability == unbroken.exploitability
    for algo, message in [
        (None, "your own algorithm Own"),
        (deep.DeepCFR(**TINY), "your own algorithm Own"),
        (variant(deep.DeepCFR), "Own, not Mine"),
        (Own(), "hidden"),
    ]:
        with pytest.raises(InputError, match=message):
            deep.Trainer("kuhn", algo, start=path)


def test_slips_are_explained():
    class Undecorated(deep.DeepCFR):
        delta: float = 1.0

    for make, message in [
        (Undecorated, "does not declare its hyperparameter delta"),
        (lambda: variant(deep.DeepCFR, policy_steps=3), "hyperparameter policy_steps"),
        (lambda: variant(deep.DeepCFR, loss=lambda s, _, out, rows: out.sum()), "for each row"),
        (lambda: variant(deep.DeepCFR, targets=lambda s, _, played, p: np.zeros(2)), "each of the"),
        (lambda: variant(deep.NeuralAlgorithm), "no update"),
    ]:
        with pytest.raises(InputError, match=message):
            deep.train("kuhn", make(), 1)


def test_the_command_runs_and_resumes_a_method_from_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    own = ["--config-dir", str(ROOT / "examples")]
    line = "game=kuhn algo=huber_cfr algo.delta=0.01 +algo.steps=2 outputs=[] time_limit=0"
    assert launch([*own, *line.split(), f"hydra.run.dir={tmp_path}"]) == 0
    assert "\niterations: 200\n" in "\n" + (tmp_path / "config.yaml").read_text()
    assert launch([f"resume={tmp_path}"]) == 1  # the folder alone runs no code
    for count in (1, 3):
        assert launch([*own, f"resume={tmp_path}", f"iterations={count}", "time_limit=null"]) == 0
    expected = deep.train("kuhn", sys.modules.pop("huber_cfr").HuberCFR(delta=0.01, steps=2), 3)
    last = json.loads((tmp_path / "result.json").read_text())
    assert last["exploitability"] == expected.exploitability.item()
    assert last["loss/regret0"] == expected.losses["regret0"]


@pytest.mark.slow
def test_the_docs_own_methods_learn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "deep-methods.md").read_text("utf-8")
    first, second = PYTHON.findall(text.partition("## Write your own deep method")[2])
    exec(first + second.replace("deep.train(", "last = deep.train("), page := {})
    assert page["trainer"].iterations == 15
    assert page["trainer"].exploitability < 0.1 and page["last"] < 0.1  # uniform play has 0.458
