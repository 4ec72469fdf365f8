"""Sampled estimates against exact ones, and the buffers."""

from functools import partial

import numpy as np
import pytest
import torch

from torchcfr import deep
from torchcfr.deep.buffers import Reservoir, Ring, infoset_rows, merge
from torchcfr.deep.environments import OpenSpielEnvironment, open_environment
from torchcfr.deep.fitting import cross_entropy, squared_error
from torchcfr.deep.sampling import advantages, sample


class Table:
    """A random strategy, and sampled figures in the rows of the bridge."""

    def __init__(self, name):
        self.tree = open_environment(name, True, 10**6)
        self.states = open_environment(name, True, 1)
        assert isinstance(self.states, OpenSpielEnvironment)
        self.bridge, self.order = self.tree.bridge, self.tree.row_keys.argsort()
        torch.manual_seed(0)
        self.policy = self.bridge.policy(torch.randn(self.bridge.legal.shape))
        self.shares = self.bridge.to_rows(self.policy.strategies).numpy()

    def rows(self, keys):
        return self.order[np.searchsorted(self.tree.row_keys, keys, sorter=self.order)]

    def regrets(self, env, episodes, exploration, baseline, generator):
        total = np.zeros(self.shares.shape)
        for player in (0, 1):
            strategy = lambda infosets: self.shares[self.rows(infosets.key)]  # noqa: E731
            played = sample(env, strategy, episodes, player, exploration, generator)
            guess = None
            if baseline:  # any function of the history will do
                guess = np.cos(env.histories(played.visits.node).cumsum(1)[:, -env.num_actions :])
            weights = played.visits.episodes / played.visits.reach / episodes
            rows = merge(infoset_rows(played, player, advantages(played, guess), weights))
            total[self.rows(rows["key"].numpy())] = (
                rows["target"] * rows["weight"][:, None]
            ).numpy()
        return total


SCHEMES = pytest.mark.parametrize(
    ("exploration", "baseline"),
    [(None, False), (0.6, False), (0.6, True)],
    ids=["external", "outcome", "outcome with a baseline"],
)


@pytest.fixture(scope="module")
def leduc():
    return Table("leduc")


@SCHEMES
def test_sampled_regrets_average_to_the_exact_ones(exploration, baseline):
    table, generator = Table("kuhn"), np.random.default_rng(0)
    draws = np.array(
        [table.regrets(table.tree, 50, exploration, baseline, generator) for _ in range(225)]
    )
    exact, error = table.bridge.regrets(table.policy).numpy(), draws.std(0) / 15
    assert error.min() > 0 and error.max() < np.abs(exact).max() / 10
    assert (np.abs(draws.mean(0) - exact) < 4 * error).all()


@SCHEMES
@pytest.mark.parametrize("env", ["tree", "states"])
def test_many_episodes_give_the_exact_regrets_of_leduc(leduc, env, exploration, baseline):
    generator = np.random.default_rng(0)
    sampled = leduc.regrets(getattr(leduc, env), 10**15, exploration, baseline, generator)
    assert sampled == pytest.approx(leduc.bridge.regrets(leduc.policy).numpy(), abs=2e-6)


def test_episodes_that_travel_together_are_as_noisy_as_separate_ones():
    table, generator = Table("kuhn"), np.random.default_rng(1)
    one, many = (
        np.var([table.regrets(table.tree, n, 0.6, False, generator) for _ in range(300)], 0).sum()
        for n in (1, 100)
    )
    assert one / many == pytest.approx(100, rel=0.3)


def test_the_baseline_learns_to_lower_the_noise():
    trainer = deep.train("kuhn", deep.DeepDCFRPlus(steps=5, policy_steps=1, baseline_steps=20), 6)
    learner, generator = trainer._learner, np.random.default_rng(0)
    env, strategy = learner.env, partial(learner.strategy, learner.current)
    draws = []
    for _ in range(50):
        played = sample(env, strategy, 300, 0, 0.6, generator)
        values = learner.models["baseline"](torch.from_numpy(env.histories(played.visits.node)))
        first = played.levels[0].target  # the six deals
        draws.append([advantages(played, q)[first] for q in (None, env.scale * values.numpy())])
    without, with_baseline = np.var(draws, 0).sum((1, 2))
    assert with_baseline < without / 2


def random_rows(count, keys):
    key = torch.randint(keys, (count,))
    return {
        "key": key,
        "features": key[:, None].float(),
        "legal": torch.ones(count, 3, dtype=torch.bool),
        "target": torch.rand(count, 3, dtype=torch.float64).softmax(1),
        "weight": torch.rand(count, dtype=torch.float64),
    }


@pytest.mark.parametrize("loss", [squared_error, cross_entropy])
def test_merging_keeps_the_gradient(loss):
    torch.manual_seed(0)
    rows, outputs = random_rows(50, 5), torch.randn(5, 3, dtype=torch.float64, requires_grad=True)
    whole, merged = (
        torch.autograd.grad(loss(outputs[part["key"]], part) @ part["weight"], outputs)
        for part in (rows, merge(rows))
    )
    torch.testing.assert_close(whole, merged)


def test_a_full_reservoir_keeps_each_weight_in_expectation():
    torch.manual_seed(0)
    first, second, generator = random_rows(20, 10), random_rows(20, 10), np.random.default_rng(0)
    exact = torch.zeros(10).double().index_add(0, second["key"], second["weight"])
    exact.index_add_(0, first["key"], first["weight"] / 2)
    draws = torch.zeros(500, 10).double()
    for draw in draws:
        reservoir = Reservoir(5)
        reservoir.add(first, 0, generator)
        reservoir.add(second, 0.5, generator)
        assert len(reservoir.rows["key"]) == 5
        draw[reservoir.rows["key"]] = reservoir.rows["weight"]
    assert ((draws.mean(0) - exact).abs() <= 4 * draws.std(0) / 500**0.5).all()


def test_a_reservoir_keeps_the_latest_columns_of_each_key():
    reservoir, generator, latest = Reservoir(12), np.random.default_rng(0), torch.zeros(30)
    for t, count in enumerate([0, 8, 20, 0, 9]):
        keys = torch.from_numpy(generator.integers(30, size=count))
        rows = {"key": keys, "target": torch.ones(count, 2), "weight": torch.ones(count).double()}
        reservoir.add(rows | {"source": torch.stack([keys, 0 * keys + t], 1)}, 0.9, generator)
        latest[keys], keys = t, reservoir.rows["key"]
        assert reservoir.rows["source"].T.tolist() == [keys.tolist(), latest[keys].tolist()]
    assert len(keys) == 12


def test_a_ring_holds_the_last_rows():
    ring, added = Ring(7), 0
    for count in (3, 0, 6, 2, 20, 7, 1):
        ring.add({"weight": torch.arange(added, added + count)})
        added += count
        assert sorted(ring.rows["weight"].tolist()) == list(range(added))[-7:]
