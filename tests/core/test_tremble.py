"""`game.tremble`: every action has a least probability, for solvers and best responses."""

import json
from zipfile import ZipFile

import pytest
import torch

import torchcfr
import torchcfr.deep
from tests.support.twins import as_game, lp_value, random_tree
from torchcfr import InputError, Solution, solve
from torchcfr.core.tree import CHANCE
from torchcfr.minimizers import ALGORITHMS

# The first player stays out for 1. After entering, the second gives 0 or -1, so "0" is dominated
# for the second player, but any play there is an equilibrium.
ENTRY = 0, "first", [1.0, (1, "second", [0.0, -1.0])]


def with_slips(node, epsilon):
    """The same game without a tremble: each choice is followed by a lottery that may slip.

    Its player does not see the lottery, so this is the twin only if nobody moves twice.
    """
    if not isinstance(node, tuple):
        return node
    player, label, children = node
    children = [with_slips(child, epsilon) for child in children]
    if player == CHANCE:
        return player, label, children
    count = range(len(children))
    slips = ([epsilon + (1 - epsilon * len(children)) * (a == b) for b in count] for a in count)
    return player, label, [(CHANCE, shares, children) for shares in slips]


def test_a_dominated_action_at_an_unreached_infoset(backend):
    game = as_game(ENTRY)
    careless = {"first": {"0": 1}, "second": {"0": 1}}
    assert torchcfr.exploitability(game, careless) == 0
    assert torchcfr.exploitability(game.tremble(0.01), careless) == pytest.approx(0.01 * 0.98 / 2)
    # Alternating updates leave the second player with nothing to learn from.
    assert solve(game, "cfr+", 100, **backend).strategy("second")["0"] == pytest.approx(0.5)
    refined = solve(game.tremble(0.01), "cfr+", 100, **backend)
    assert refined.strategy("second")["0"] == pytest.approx(0.01, abs=1e-3)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_method_solves_the_game_with_slips(name):
    rows = torch.randn(3, 4, generator=torch.Generator().manual_seed(1)).tolist()
    root = 0, "row", [(1, "column", row) for row in rows]
    found = solve(as_game(root).tremble(0.1), name, 150, engine="torch")
    assert found.exploitability < 0.02
    assert abs(found.value - lp_value(with_slips(root, 0.1))) <= 2 * found.exploitability + 1e-9
    assert all(strategy.min() >= 0.1 - 1e-15 for strategy in found.state.strategy)


def best_value(node, me, strategies, epsilon):
    """By brute force: the best plan that trembles, in a game of perfect information."""
    if not isinstance(node, tuple):
        return node * (1 - 2 * me)
    player, label, children = node
    values = [best_value(child, me, strategies, epsilon) for child in children]
    if player == me:
        return epsilon * sum(values) + (1 - epsilon * len(values)) * max(values)
    return sum(p * v for p, v in zip(strategies[label].values(), values, strict=True))


def test_a_best_response_trembles_at_every_depth():
    def grow(name):
        if len(name) == 4:
            return torch.randn(()).item()
        return len(name) % 2, f"at {name}", [grow(name + str(a)) for a in range(2 + len(name) % 2)]

    torch.manual_seed(0)
    game = as_game(root := grow("")).tremble(0.07)
    policy = solve(game, iterations=2, engine="torch").policy
    for player, best in enumerate(torchcfr.score(game, policy).best):
        assert best.item() == pytest.approx(best_value(root, player, policy, 0.07))
        response = torchcfr.best_response(game, policy, player)
        assert torchcfr.score(game, response).values[player].item() == pytest.approx(best.item())
        assert response.strategies[player].min() == pytest.approx(0.07)


@pytest.mark.parametrize("forgetful", [False, True])
def test_engines_agree_with_ties_and_locks(forgetful):
    for seed in range(4):
        game = as_game(random_tree(seed, depth=6, forgetful=forgetful))
        name, count = game.labels[0].name(0), len(game.labels[0].actions(0))
        game = game.tremble(0.03).lock({name: [1] + [0] * (count - 1)})
        fused, plain = (solve(game, iterations=2, engine=engine) for engine in ("fused", "torch"))
        torch.testing.assert_close(fused.state.average, plain.state.average)
        torch.testing.assert_close(fused.gains, plain.gains)
        assert fused.strategy(name)["0"] == 1


@pytest.mark.slow
def test_holdem_trembles():
    game = torchcfr.holdem("Ts3h2h5c", 100, 100, "AA,QQ,AhKh", "KK,JJ", "a", "a").tremble(0.02)
    found = solve(game, "dcfr", 200)
    assert found.engine == "fused"
    assert found.exploitability < 0.1
    assert abs(found.exploitability - torchcfr.exploitability(game, found)) < 1e-4
    assert all(strategy.min() >= 0.02 - 1e-6 for strategy in found.policy.strategies)


def test_it_is_saved_in_a_version_that_earlier_releases_refuse(load, tmp_path):
    game, path = load("kuhn").tremble(0.01), tmp_path / "run.npz"
    solve(game, iterations=20).save(path)
    with ZipFile(path) as archive:
        assert json.loads(archive.read("header.json"))["version"] > 1
    saved = Solution.load(path)
    resumed, whole = solve(saved.game, iterations=40, start=saved), solve(game, iterations=40)
    assert all(map(torch.equal, resumed.state.average, whole.state.average))
    with pytest.raises(InputError, match=r"tremble was 0\.01, not 0"):
        solve(game.tremble(0), start=saved)


def test_gradients(load):
    def value(payoffs, grad="unroll", iterations=4):
        game = load("kuhn").tremble(0.05).replace(payoffs=payoffs)
        return solve(game, iterations=iterations, grad=grad).value

    torch.manual_seed(0)
    payoffs = torch.randn(30, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(value, payoffs, fast_mode=True)
    assert torch.autograd.gradcheck(lambda p: value(p, "value", 2000), payoffs, fast_mode=True)


@pytest.mark.parametrize("epsilon", [-0.1, 0.5, float("nan"), "small", True])
def test_a_senseless_tremble_is_refused(load, epsilon):
    with pytest.raises(InputError, match="epsilon"):
        load("kuhn").tremble(epsilon)


def test_what_cannot_tremble_says_so(load):
    game = load("kuhn").tremble(0.01)
    for attempt in (lambda: torchcfr.qre(game, 1.0), lambda: torchcfr.deep.train(game)):
        with pytest.raises(InputError, match="trembl"):
            attempt()
