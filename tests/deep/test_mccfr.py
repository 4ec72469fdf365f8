import copy
import json
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python.algorithms.exploitability import nash_conv

import torchcfr
from tests.support.public import random_public
from torchcfr import Decision, InputError, deep
from torchcfr._util import clock
from torchcfr._util.kernels import compiler
from torchcfr.compiler.tracing import trace
from torchcfr.deep import ExternalMCCFR, OutcomeMCCFR
from torchcfr.deep.mccfr import discounts
from torchcfr.deep.mccfr.table import HEAD, SUMS
from torchcfr.experiment.command import launch
from torchcfr.minimizers import CFR, DCFR, HSDCFR, Minimizer, PDCFRPlus, as_minimizer, discount

BOTH = pytest.mark.parametrize("kind", [ExternalMCCFR, OutcomeMCCFR])
NOISELESS = 10**15  # episodes


@dataclass(frozen=True, eq=False)
class Leaky(Minimizer):
    """An idle regret is not merely scaled, so no shortcut is right."""

    leak: float = 0.01

    def coefficients(self, t):
        return (self.leak / t,)

    def rule(self, regret, instant, leak):
        regret = regret + instant - leak
        return regret, regret.relu()


@dataclass(frozen=True, eq=False)
class Softmax(Minimizer):
    def coefficients(self, t):
        return (discount(t, 1),)

    def rule(self, regret, instant, keep):
        regret = regret * keep + instant
        return regret, (regret / 8).tanh().exp()


def generic(game):
    """With payoffs that leave no regret at exactly 0, where rounding would decide."""
    torch.manual_seed(0)
    shape = game.tree.utility[game.tree.terminals].shape
    return game.replace(payoffs=torch.randn(shape, dtype=torch.float64))


def assert_alike(first, second, tolerance=1e-9):
    reach = deep.Bridge(first.game, torch.zeros(first.game.num_infosets, 0)).reach
    torch.testing.assert_close(reach(first), reach(second), atol=tolerance, rtol=0)


def same(first, second):
    policies = ((*run.policy.strategies, *run.current_policy.strategies) for run in (first, second))
    return all(map(torch.equal, *policies))


def uncompiled(game, algo, iterations, **options):
    trainer = deep.Trainer(game, algo, **options)
    assert trainer._learner._rules is not None
    trainer._learner._rules = None
    trainer.step(iterations)
    return trainer


@BOTH
@pytest.mark.parametrize("minimizer", [DCFR(alpha=2), Leaky(), Softmax()], ids=lambda m: m.name)
@pytest.mark.parametrize("baseline", [0, 0.5])
def test_three_players_without_noise_follow_the_exact_solver(load, kind, minimizer, baseline):
    game = generic(load("kuhn_poker(players=3)"))
    trainer = deep.train(game, kind(episodes=NOISELESS, minimizer=minimizer, baseline=baseline), 5)
    exact = torchcfr.solve(game, minimizer, 5, engine="torch")
    assert_alike(trainer.current_policy, exact.current_policy)
    assert_alike(trainer.policy, exact.policy)


@pytest.mark.slow
def test_a_public_game_without_noise_follows_the_exact_solver():
    game = random_public(3)[0]
    trainer = deep.train(game, OutcomeMCCFR(episodes=NOISELESS, minimizer="dcfr"), 3)
    assert_alike(trainer.current_policy, torchcfr.solve(game, "dcfr", 3).current_policy)


@BOTH
def test_one_episode_is_an_unbiased_estimate(load, kind):
    """Under this rule play stays uniform, and the regrets add up the estimates."""

    @dataclass(frozen=True, eq=False)
    class Counting(Minimizer):
        def rule(self, regret, instant):
            return regret + instant, torch.ones_like(regret)

    game, count = generic(load("kuhn")), 200_000
    runs = (1, 0.05, count), (NOISELESS, 0.05, 1)
    algos = [(kind(episodes=n, baseline=b, minimizer=Counting()), t) for n, b, t in runs]
    sampled, exact = (column(deep.train(game, algo, t), 0) for algo, t in algos)
    assert abs(exact).max() > 0.05
    assert sampled / count == pytest.approx(exact, abs=0.005)


def column(trainer, number):
    """One of a table of two actions everywhere, as it is stored, in the order of the keys."""
    table = trainer._learner.table
    rows = table.rows.reshape(len(table), -1)[table.infosets()[0].argsort()]
    return rows[:, HEAD + 2 * number :][:, :2]


@BOTH
@pytest.mark.parametrize("minimizer", ["dcfr", "linear_cfr", "pdcfr+", "sapcfr+", Softmax()])
def test_lazy_discounts_are_the_eager_ones(load, monkeypatch, kind, minimizer):
    game, algo = generic(load("leduc")), kind(episodes=2, minimizer=minimizer)
    lazy = deep.train(game, algo, 40)
    monkeypatch.setattr(discounts, "only_discounts", lambda rule: False)
    eager = deep.train(game, algo, 40)
    assert lazy._learner.table.arrays().lazy
    assert not eager._learner.table.arrays().lazy
    assert_alike(lazy.current_policy, eager.current_policy)
    assert_alike(lazy.policy, eager.policy)


def test_the_lazy_average_weighs_each_iteration(load):
    """The average does not steer play, so a plain one tells what each iteration adds."""
    game, expected, before = generic(load("kuhn")), 0, 0
    plain = deep.Trainer(game, OutcomeMCCFR(episodes=1))
    keys = np.concatenate([plain._env.infoset_keys(player) for player in (0, 1)])
    plain._learner.table.insert(keys, 2 << 8 | np.arange(2).repeat(6))
    for t in plain.run(200):
        expected, before = expected + t**3 * (column(plain, SUMS) - before), column(plain, SUMS)
    found = column(deep.train(game, OutcomeMCCFR(episodes=1, minimizer=CFR(gamma=3)), 200), SUMS)
    found, expected = (sums / (sums.sum(1)[:, None] + 1e-300) for sums in (found, expected))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rule", "lazy"),
    [
        (lambda regret, instant: regret.relu() / 2 + instant.exp() * instant, True),
        (lambda regret, instant: (regret**2).sqrt() + instant, True),
        (lambda regret, instant: (regret + instant).clamp(min=-1e9), False),
        (lambda regret, instant: torch.where(regret > 1e9, regret / 2, regret) + instant, False),
        (lambda regret, instant: regret * regret.abs() + instant, False),
        (lambda regret, instant: regret.tanh() + instant, False),
        (lambda regret, instant: regret + instant.exp(), False),
    ],
)
def test_only_rules_that_scale_an_idle_regret_are_lazy(rule, lazy):
    class Own(Minimizer):
        def rule(self, regret, instant):
            return rule(regret, instant), regret

    assert discounts.only_discounts(trace(Own())) is lazy


def test_every_elementwise_minimizer_of_ours_is_lazy():
    names = "cfr cfr+ linear_cfr dcfr dcfr+ pcfr+ pdcfr+ wcfr+ pwcfr+ sapcfr+"
    for minimizer in (*map(as_minimizer, names.split()), HSDCFR(horizon=10)):
        assert discounts.only_discounts(discounts.program_of(minimizer))


@BOTH
@pytest.mark.parametrize(
    "spec",
    [
        "leduc",
        "first_sealed_auction(max_value=3)",
        pytest.param("liars_dice(dice_sides=3)", marks=pytest.mark.slow),
        pytest.param("dark_hex(board_size=2)", marks=pytest.mark.slow),
    ],
)
def test_compiled_rules_play_the_simulators_episodes(kind, spec):
    algo = kind(episodes=7, minimizer=Softmax())
    options = {"max_histories": 1} if spec.startswith(("liars", "dark")) else {}
    compiled, stepped = deep.train(spec, algo, 6, **options), uncompiled(spec, algo, 6, **options)
    assert_alike(compiled.policy, stepped.policy)
    assert_alike(compiled.current_policy, stepped.current_policy)


@pytest.mark.slow
def test_a_wide_dark_hex_is_openspiels(tmp_path):
    """In the abrupt rules, OpenSpiel's strings tell no more than the player knows."""
    spec = "dark_hex(num_rows=4,num_cols=3,gameversion=adh)"
    algo = OutcomeMCCFR(episodes=50, minimizer=Softmax())
    deep.train(spec, algo, 2).save(path := tmp_path / "run.npz")
    compiled, stepped = deep.train(spec, algo, 4, start=path), uncompiled(spec, algo, 4)
    rows = [np.sort(run._learner.table.rows) for run in (compiled, stepped)]
    assert rows[0] == pytest.approx(rows[1])
    state = pyspiel.load_game(spec).new_initial_state().child(11)
    played = compiled.action_probabilities(state)
    assert len(set(played.values())) > 1
    assert played == pytest.approx(stepped.action_probabilities(state))
    assert compiled.match(200) == pytest.approx(stepped.match(200))


@BOTH
def test_three_players_are_scored_by_nash_conv(kind):
    spec = "kuhn_poker(players=3)"
    listed = deep.train(spec, kind(episodes=200), 400)
    total = nash_conv(pyspiel.load_game(spec), listed.policy.to_openspiel())
    assert total == pytest.approx(3 * listed.exploitability.item())
    assert total < 0.1


def test_baselines_lower_the_exploitability():
    def mean(baseline):
        algo = OutcomeMCCFR(episodes=1, baseline=baseline)
        return np.mean([deep.train("kuhn", algo, 30_000, seed=s).exploitability for s in range(8)])

    assert mean(0.05) < mean(0)


def without_card(name):
    return name[1:]


@BOTH
def test_a_key_merges_infosets_and_is_scored_in_the_true_game(kind):
    game, algo = pyspiel.load_game("kuhn_poker"), kind(episodes=50, key=without_card)
    listed, sampled = (deep.train(game, algo, 20, max_histories=most) for most in (100, 1))
    assert len(listed._learner.table) == len(sampled._learner.table) == 4
    assert listed.policy["0pb"] == listed.policy["2pb"] != listed.policy["2b"]
    assert nash_conv(game, sampled) == pytest.approx(2 * listed.exploitability.item())
    assert listed.exploitability > 0.2  # without the card, no strategy is good
    assert same(*(deep.train(game, kind(episodes=5, key=key), 9) for key in (str, None)))


def test_infosets_with_other_actions_are_not_merged():
    trainer = deep.train("leduc", ExternalMCCFR(key=lambda name: 0), 3)
    assert len(trainer._learner.table) == 2 * 3  # call or raise, fold or call, and all three


@pytest.mark.parametrize("minimizer", [DCFR(alpha=2), PDCFRPlus(), Leaky()], ids=lambda m: m.name)
def test_a_classic_run_is_the_same_however_it_is_cut(tmp_path, minimizer):
    algo, path = OutcomeMCCFR(episodes=1, minimizer=minimizer, baseline=0.1), tmp_path / "run.npz"
    first = deep.train("kuhn", algo, 100, seed=2, callback=lambda run: run.current_policy)
    first.step(discounts.WINDOW - 100)
    first.save(path)
    saved = algo if isinstance(minimizer, Leaky) else None
    resumed, copied = deep.train("kuhn", saved, 9000, start=path), copy.deepcopy(first)
    copied.step(9000 - copied.iterations)
    unbroken = deep.train("kuhn", algo, 9000, seed=2)
    assert same(resumed, unbroken)
    assert same(copied, unbroken)
    assert (unbroken.iterations, unbroken.episodes) == (9000, 18_000)


def test_a_run_goes_on_only_with_its_own_code(tmp_path):
    path, own = tmp_path / "run.npz", {"episodes": 5, "minimizer": Leaky(), "key": without_card}
    deep.train("kuhn", OutcomeMCCFR(**own), 3).save(path)
    resumed = deep.train("kuhn", OutcomeMCCFR(**own), 6, start=path)
    assert same(resumed, deep.train("kuhn", OutcomeMCCFR(**own), 6))
    for change, message in [
        ({"key": str}, "merges other infosets"),
        ({"key": None}, "merges other infosets"),
        ({"minimizer": Leaky(0.5)}, "minimizer"),
        ({"baseline": 0.1}, "baseline=0"),
    ]:
        with pytest.raises(InputError, match=message):
            deep.Trainer("kuhn", OutcomeMCCFR(**own | change), start=path)
    with pytest.raises(InputError, match="cannot hold the code"):
        deep.Trainer("kuhn", start=path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"minimizer": "dfcr"}, "Did you mean"),
        ({"minimizer": DCFR}, "is a class"),
        ({"minimizer": "hedge"}, "more than a rule"),
        ({"minimizer": "hs_dcfr"}, "Give it a horizon"),
        ({"minimizer": DCFR(alpha=torch.ones(2))}, "Give one setting"),
        ({"minimizer": DCFR(alternating=False)}, "Leave alternating"),
        ({"baseline": 2}, "from 0 to 1"),
        ({"key": "rank"}, "must be a function"),
        ({"key": list}, "Return a string"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        deep.train("kuhn", ExternalMCCFR(**settings), 1)


def test_the_command_takes_a_key_and_resumes_with_consent(tmp_path):
    key, folder = f"algo.key={__name__}.without_card", tmp_path / "run"
    line = "game=kuhn algo=outcome_mccfr algo.episodes=1 algo.minimizer=dcfr outputs=[] points=5"
    assert launch([*line.split(), key, "iterations=500", f"hydra.run.dir={folder}"]) == 0
    assert launch([f"resume={folder}", "iterations=9000"]) == 1
    assert launch([f"resume={folder}", "iterations=9000", key]) == 0
    expected = deep.train(
        "kuhn", OutcomeMCCFR(episodes=1, minimizer="dcfr", key=without_card), 9000
    )
    result = json.loads((folder / "result.json").read_text())
    assert result["exploitability"] == expected.exploitability.item()


def test_compare_tells_minimizers_apart():
    algos = [ExternalMCCFR(minimizer=DCFR(alpha=alpha)) for alpha in (1, 2)]
    study = torchcfr.compare("kuhn", algos, 3, seeds=1, workers=1)
    assert study.methods[1] == "external_mccfr (minimizer=dcfr (alpha=2))"


def test_python_rules_that_are_not_listed_fill_the_listed_games_table():
    def rules(history):
        if len(history) == 3:
            return [float(hash((player, *map(len, history))) % 97) for player in range(3)]
        return Decision(len(history), "/".join(history[1:]), ["a", "bb", "ccc"])

    algo = OutcomeMCCFR(episodes=5, minimizer=Softmax())
    listed, sampled = (deep.train(rules, algo, 10, max_histories=most) for most in (1000, 1))
    assert (listed.game is None, sampled.game is None) == (False, True)
    rows = [np.sort(run._learner.table.rows) for run in (listed, sampled)]
    assert rows[0] == pytest.approx(rows[1])


def test_compiling_counts_neither_as_seconds_nor_against_the_time_limit(monkeypatch):
    passed, load = [0.0], compiler.KernelCache.load_overload

    def slowly(*arguments):
        passed[0] += 64
        return load(*arguments)

    game = torchcfr.load_game("kuhn")
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: passed[0]))
    monkeypatch.setattr(clock, "_paused", clock._Paused())
    monkeypatch.setattr(compiler.KernelCache, "load_overload", slowly)
    routines = {name: own for name, own in compiler._kernels.items() if name.startswith("routine")}
    monkeypatch.setattr(compiler, "_kernels", routines)
    trainer = deep.Trainer(game, ExternalMCCFR())
    before = passed[0]
    assert list(trainer.run(5, time_limit=1)) == [1, 2, 3, 4, 5]
    assert passed[0] > before
    assert trainer.seconds == 0
