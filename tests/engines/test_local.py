"""A user's local minimizer: as written, as a program on tensors, and on both fused layouts."""

from dataclasses import dataclass
from unittest.mock import patch

import pytest
import torch

import torchcfr
from tests.support.twins import as_game, random_tree
from torchcfr import InputError, Solver, solve
from torchcfr.compiler.symbols import OVER_ACTIONS
from torchcfr.engines import Task
from torchcfr.engines.eager import TorchEngine
from torchcfr.engines.fused.blocks.engine import BlockEngine
from torchcfr.engines.fused.holdem.engine import HoldemEngine
from torchcfr.engines.fused.sparse.engine import SparseEngine
from torchcfr.minimizers import Hyperparameter, LocalMinimizer, project_simplex

OVER = {"dim": -1, "keepdim": True}
SPOT = "Ts3h2h5c", 100, 100, "AA,QQ,AhKh", "KK,JJ,9h8h", "a", "a"


@dataclass(frozen=True, eq=False)
class Everything(LocalMinimizer):
    """It reads every input and uses every reduction, and each of them moves the result."""

    per_action, per_infoset, stages = ("trace",), ("level",), 2
    eta: Hyperparameter = 0.7

    def coefficients(self, t):
        return (self.eta / t.sqrt(),)

    def initial(self, strategy):
        return {"trace": strategy}

    def update(self, infoset, eta):
        q = infoset.utility + infoset.below("soft")
        infoset.pass_up("soft", torch.logsumexp(q, -1, True))
        if infoset.stage:
            infoset.weight = 0.5 + infoset.player
            return project_simplex(infoset.strategy + 3 * eta * q)
        infoset.regret += infoset.instant
        infoset.level += infoset.counterfactual_reach + infoset.reach / infoset.actions
        norms = q.norm(**OVER) + torch.norm(q, 1, -1, True)
        norms = norms + torch.linalg.vector_norm(infoset.values, ord=torch.inf, **OVER)
        infoset.trace = infoset.trace / 2 + torch.nn.functional.log_softmax(q, dim=-1)
        width = q.amax(**OVER) - q.amin(**OVER) + q.mean(**OVER).abs() + q.sum(-1, True) ** 2
        logits = (infoset.regret + infoset.trace * infoset.level) / (1 + norms + width)
        return (eta * logits).softmax(-1)


@dataclass(frozen=True, eq=False)
class Written(Everything):
    def update(self, infoset, eta):
        infoset.regret.shape  # noqa: B018, which no program records
        return super().update(infoset, eta)


@dataclass(frozen=True, eq=False)
class Forgetful(LocalMinimizer):
    def update(self, infoset):
        infoset.regret += (infoset.values + infoset.utility) * (1 + infoset.counterfactual_reach)
        return infoset.regret.softmax(-1)


def run(kind, game, algo, iterations=4):
    with patch("torchcfr.solver.solver.choose_engine", return_value=kind):
        solver = Solver(game, algo, engine=kind.name)
    solver.step(iterations)
    state = solver.state
    scores = solver._engine.score(state.average)
    kept = [[v[..., 1:] for v in extras.values()] for extras in state.extras]
    return state.strategy, state.average, kept, scores.value, scores.best


def test_every_reduction_is_used():
    steps = Task(torchcfr.load_game("nfg2"), Everything(), ()).programs[0].steps
    assert {"sum", "amax"} <= {step[0] for step in steps}
    assert all(name in Everything.update.__code__.co_names for name in OVER_ACTIONS)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("alternating", [True, False])
def test_all_engines_agree_with_the_update_as_written(seed, alternating):
    game = as_game(random_tree(seed, depth=6))
    expected = run(TorchEngine, game, Written(alternating=alternating))
    for kind in (TorchEngine, SparseEngine, BlockEngine):
        found = run(kind, game, Everything(alternating=alternating))
        torch.testing.assert_close(found, expected, atol=1e-11, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [TorchEngine, SparseEngine, BlockEngine])
def test_a_batch_in_float32_with_locks_and_trembles(load, kind):
    payoffs = torch.randn(19, 1, 30, generator=torch.Generator().manual_seed(0))
    game = load("kuhn").replace(payoffs=payoffs).lock({"0": [0.2, 0.8]}).tremble(0.05)
    eta = torch.tensor([0.3, 0.9])
    found = run(kind, game.to(dtype=torch.float32), Everything(eta))
    expected = run(TorchEngine, game, Written(eta))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SparseEngine, BlockEngine])
def test_tied_infosets_are_pooled(kind):
    for seed in range(5):
        game = as_game(random_tree(seed, depth=6, forgetful=True))
        found = run(kind, game, Forgetful())
        torch.testing.assert_close(found, run(TorchEngine, game, Forgetful()))
        for treeplex, strategy in zip(game.treeplexes, found[0], strict=True):
            torch.testing.assert_close(treeplex.normalize(treeplex.tie(strategy)), strategy)


@pytest.mark.slow
def test_holdem_and_three_players_run_fused():
    arrays = torch.randn(3, 2, 3, 4, generator=torch.Generator().manual_seed(0)).double()
    for game in (torchcfr.holdem(*SPOT).to(dtype=torch.float64), torchcfr.matrix_game(*arrays)):
        fused, plain = (solve(game, Everything(), 3, engine=name) for name in ("auto", "torch"))
        assert fused.engine == "fused"
        torch.testing.assert_close(fused.state.average, plain.state.average)


@pytest.mark.slow
@pytest.mark.parametrize("alternating", [True, False])
def test_a_batch_of_holdem_with_a_tremble(alternating):
    ranges = torch.rand(2, 1326, generator=torch.Generator().manual_seed(0)).double()
    ranges = ranges * (torchcfr.games.holdem.parse_range("AA,QQ,AKs") > 0)
    game = torchcfr.holdem(*SPOT[:3], ranges, *SPOT[4:]).to(dtype=torch.float64).tremble(0.02)
    algo = Everything(alternating=alternating)
    torch.testing.assert_close(run(HoldemEngine, game, algo), run(TorchEngine, game, algo))


def test_the_average_of_a_player_who_never_moves():
    game = as_game((1, "only", [2.0, -1.0]))
    fused, eager = (solve(game, "hedge", 3, engine=name) for name in ("fused", "torch"))
    assert eager.state.average[0].item() == fused.state.average[0].item() > 0


def test_state_that_will_not_fit_is_refused(load, monkeypatch):
    monkeypatch.setattr("torchcfr._util.memory.available_on", lambda device: 10**9)
    with pytest.raises(InputError, match=r"needs 1\.6 GB"):
        Solver(load("leduc"), Everything(torch.ones(10_000)))


def test_counterfactual_reach_is_the_games_and_follows_a_batch_of_chance(load):
    deals = torch.tensor([[0.2, 0.3, 0.5], [0.6, 0.0, 0.4]], dtype=torch.float64)
    games = [load("kuhn").replace(chance={(): deal}) for deal in (deals, *deals)]
    policy = solve("kuhn", iterations=3).policy.strategies
    reaches = [t.reach(s) for t, s in zip(games[0].treeplexes, policy, strict=True)]
    for player, treeplex in enumerate(games[0].treeplexes):
        found = Task(games[0], Everything(), (2,)).reach(player, reaches)
        expected = torch.stack([game.counterfactual_reach(player, reaches) for game in games[1:]])
        torch.testing.assert_close(found[:, treeplex.first_sequences], expected)
    whole, alone = solve(games[0], Everything(), 3), solve(games[2], Everything(), 3)
    torch.testing.assert_close(whole[1].state.average, alone.state.average)


@pytest.mark.parametrize("kind", [Everything, Written])
def test_unrolled_gradients(load, kind):
    def value(payoffs, odds, eta):
        game = load("kuhn").replace(payoffs=payoffs, chance={(): odds.softmax(0)})
        return solve(game, kind(eta), 2, grad="unroll").value

    torch.manual_seed(0)
    inputs = [torch.rand(size, dtype=torch.float64, requires_grad=True) for size in (30, 3, ())]
    assert torch.autograd.gradcheck(value, inputs, fast_mode=True)


def test_the_state_is_saved_and_resumed_on_the_other_engine(load, tmp_path):
    solve(load("kuhn"), Everything(), 3, engine="fused").save(tmp_path / "run.npz")
    start = torchcfr.Solution.load(tmp_path / "run.npz")
    resumed = solve(load("kuhn"), Everything(), 6, engine="torch", start=start)
    whole = solve(load("kuhn"), Everything(), 6, engine="fused")
    torch.testing.assert_close(resumed.state.average, whole.state.average)


def test_an_update_without_a_program_falls_back():
    assert Solver("nfg2", Written()).engine == "torch"
    with pytest.raises(InputError, match=r"uses shape.*engine=torch"):
        Solver("nfg2", Written(), engine="fused")


@pytest.mark.parametrize(
    ("update", "words"),
    [
        (lambda infoset: infoset.values / infoset.values.sum(), "keepdim=True"),
        (lambda infoset: infoset.values / infoset.values.amax(-1), "keepdim=True"),
        (lambda infoset: infoset.levle, "Did you mean 'level'"),
        (lambda infoset: setattr(infoset, "strategy", 1), "per_action or per_infoset"),
        (lambda infoset: infoset.below("value"), "never calls pass_up"),
        (lambda infoset: infoset.pass_up("value", infoset.values) or 1, "for each action"),
        (lambda infoset: setattr(infoset, "level", infoset.values) or 1, "for each action"),
        (lambda infoset: (infoset.regret, infoset.regret), "must return the weights"),
        (lambda infoset: -infoset.values.exp() * infoset.instant, "negative weights|NaN"),
    ],
)
def test_a_faulty_update_is_explained(update, words):
    @dataclass(frozen=True, eq=False)
    class Faulty(LocalMinimizer):
        per_infoset = ("level",)

        def update(self, infoset):
            return update(infoset)

    with pytest.raises(InputError, match=words):
        solve("nfg2", Faulty(), 3, engine="torch")


def test_passing_values_up_needs_perfect_recall(load):
    with pytest.raises(InputError, match="needs perfect recall"):
        solve(load("goofspiel4"), "domd", 1)
