"""The boards and the tiles judge a policy as the tensors do."""

import re
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

import torchcfr
from tests.engines.test_kept import anew
from torchcfr import InputError
from torchcfr.core import evaluate
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.policy import as_policy
from torchcfr.engines.fused import holdem, sparse
from torchcfr.games.trees.game import tree_game


def spot(**options):
    return torchcfr.holdem(
        "Ts3s2h5h", 100, 150, "AA,76s,K9s", "KK,A4s,Q8s", "50%,a", "a", **options
    )


GAMES = {
    "symmetric": lambda: spot(),
    "raked": lambda: spot(rake=0.05, rake_cap=8),
    "constrained": lambda: spot().lock({"AA": {"check": 0.25}}).tremble(0.01),
}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(holdem, "LEAST_COMPILED", 0)
    monkeypatch.setattr(sparse, "LEAST_COMPILED", 0)
    monkeypatch.setattr(sparse, "PATIENCE", 1)


def random_strategies(game, batch=()):
    generator = torch.Generator().manual_seed(0)
    return [
        own.normalize(torch.rand(*batch, own.num_sequences, generator=generator).double())
        for own in game.treeplexes
    ]


@pytest.mark.parametrize(("name", "batch"), [*zip(GAMES, [(2,), (), ()], strict=True)])
def test_kernels_agree_with_tensors(name, batch, monkeypatch):
    game = GAMES[name]()
    policy = random_strategies(game, batch)
    scores, values = evaluate.score(game, policy), evaluate.action_values(game, policy)
    monkeypatch.setattr(type(game.payoff), "collect", None)  # so no product is taken in torch
    found = torchcfr.score(game, policy), torchcfr.action_values(game, policy)
    responses = [torchcfr.best_response(game, policy, player) for player in (0, 1)]
    monkeypatch.undo()
    torch.testing.assert_close((found[0].values, found[0].gains), (scores.values, scores.gains))
    torch.testing.assert_close(found[1], values, rtol=0, atol=1e-12)
    for player, response in enumerate(responses):
        torch.testing.assert_close(response.strategies[1 - player], policy[1 - player])
        earned = evaluate.score(game, response).values[..., player]
        torch.testing.assert_close(earned, (scores.values + scores.gains)[..., player])


@pytest.mark.parametrize("share", [0.999, -0.5, float("nan")])
@pytest.mark.parametrize("make", [spot, lambda: torchcfr.load_game("leduc")])
def test_a_wrong_strategy_is_refused(share, make):
    policy = random_strategies(game := make())
    policy[1][-1] = share
    name = game.labels[1].name(game.treeplexes[1].num_infosets - 1)
    with pytest.raises(InputError, match=re.escape(f"at infoset '{name}'")):
        torchcfr.action_values(game, policy)


@pytest.mark.parametrize("best", [False, True])
def test_the_values_of_hands_by_a_kernel_agree_with_tensors(best, monkeypatch):
    policy = torchcfr.Policy(game := GAMES["raked"](), tuple(random_strategies(game, (2,))))
    expected = game.hand_values(policy, best)
    monkeypatch.setattr("torchcfr.core.subgames.cut.LEAST_COMPILED", 0)
    monkeypatch.setattr(type(game.payoff), "collect", None)  # so no product is taken in torch
    torch.testing.assert_close(game.hand_values(policy, best), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", GAMES)
def test_the_values_of_hands_in_one_spot_agree_with_tensors(name, monkeypatch):
    policy = torchcfr.Policy(game := GAMES[name](), tuple(random_strategies(game)))
    expected = game.hand_values(policy)
    monkeypatch.setattr("torchcfr.games.holdem.game.LEAST_COMPILED", 0)
    monkeypatch.setattr(type(game.payoff), "collect", None)
    torch.testing.assert_close(game.hand_values(policy), expected, rtol=0, atol=1e-11)


def test_a_small_spot_with_a_locked_frequency_has_values_of_hands():
    free = torchcfr.holdem("Td8c4h3sKd", 120, 700, "99+,87s", "QQ-88,KQo", bets="60%", raises="a")
    game = free.lock({"any": {"overall": {"check": 0.5}}})
    policy = torchcfr.solve(game, iterations=20).policy
    expected = free.hand_values(torchcfr.Policy(free, policy.strategies))
    torch.testing.assert_close(game.hand_values(policy), expected, rtol=0, atol=1e-9)


def shifted_leduc():
    game = torchcfr.load_game("leduc")
    return tree_game(replace(game.tree, utility=game.tree.utility + 1e9), "shifted")


TREES = {
    "leduc": lambda: torchcfr.load_game("leduc"),
    "float32": lambda: torchcfr.load_game("leduc").to(dtype="float32"),
    "offset": shifted_leduc,
}


@pytest.mark.parametrize("name", TREES)
def test_tiles_agree_with_tensors(name, monkeypatch):
    policy = random_strategies(game := TREES[name]())

    def judged(module):
        scores, values = module.score(game, policy), module.action_values(game, policy)
        return scores.values, scores.gains, values

    expected = judged(evaluate)
    monkeypatch.setattr(SparsePayoff, "_product", None)
    torch.testing.assert_close(judged(torchcfr), expected)


def test_a_tree_is_tiled_only_by_a_solve_or_by_many_scores(monkeypatch):
    game, calls, in_torch = anew(torchcfr.load_game("leduc")), [], evaluate.score
    monkeypatch.setattr(sparse, "PATIENCE", 4)
    monkeypatch.setattr(evaluate, "score", lambda *given: calls.append(1) or in_torch(*given))
    policy = random_strategies(game)

    def calls_of_torch(count):
        calls.clear()
        for _ in range(count):
            gains = torchcfr.score(game, policy).gains
            torch.testing.assert_close(gains, in_torch(game, policy).gains, rtol=0, atol=1e-14)
        return len(calls)

    assert calls_of_torch(6) == 3
    game.payoff.values.numpy()[::7] = 0.01  # so the tiles are another game's
    assert calls_of_torch(6) == 3
    game.payoff.values.mul_(2)
    torchcfr.solve(game, "dcfr", 1)
    assert calls_of_torch(2) == 0


def test_a_first_score_of_a_large_tree_loads_no_kernel():
    program = """
import sys, torchcfr
torchcfr.engines.fused.sparse.LEAST_COMPILED = 0
game = torchcfr.load_game("leduc")
torchcfr.score(game, torchcfr.uniform_policy(game))
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_best_response_breaks_ties_alike_before_and_after_a_solve(monkeypatch):
    monkeypatch.setattr(sparse, "PATIENCE", 100)
    game = anew(torchcfr.load_game("liars_dice(dice_sides=3)"))
    before = torchcfr.best_response(game, policy := torchcfr.uniform_policy(game), 0)
    torchcfr.solve(game, iterations=1)
    assert torch.equal(torchcfr.best_response(game, policy, 0).strategies[0], before.strategies[0])


@pytest.mark.parametrize("solved", [False, True])
def test_judging_by_tiles_leaves_nothing_behind_for_a_solve(solved):
    expected = torchcfr.solve(game := torchcfr.load_game("leduc"), iterations=20).weights
    torchcfr.action_values(game := game if solved else anew(game), random_strategies(game))
    assert all(map(torch.equal, torchcfr.solve(game, iterations=20).weights, expected))


def test_a_tree_is_judged_in_a_batch_and_with_gradients():
    game = torchcfr.load_game("leduc")
    policy = random_strategies(game, (2,))
    alone = [own[1].requires_grad_() for own in policy]
    values = torchcfr.action_values(game, alone)[0]
    torch.testing.assert_close(torchcfr.action_values(game, policy)[0][1], values)
    assert values.requires_grad


def test_a_table_reads_alike_in_any_order_of_its_actions():
    policy = random_strategies(game := spot().without_symmetry())
    table = dict(torchcfr.Policy(game, tuple(policy)).items())
    turned = {name: dict(reversed(row.items())) for name, row in table.items()}
    for given in table, turned:
        torch.testing.assert_close(as_policy(game, given).strategies, tuple(policy))


def test_a_game_is_judged_by_its_name():
    game = torchcfr.load_game("kuhn")
    policy = torchcfr.uniform_policy(game)
    assert torchcfr.exploitability("kuhn", policy).item() == pytest.approx(11 / 24)
    response = torchcfr.best_response(game, policy, 0)
    assert dict(torchcfr.best_response("kuhn", policy, 0)) == dict(response)
    by_name, values = (torchcfr.action_values(given, policy) for given in ("kuhn", game))
    assert all(map(torch.equal, by_name, values))


def test_a_product_by_the_kernel_notices_a_range_changed_in_place():
    game = spot().without_symmetry()
    reach, payoff = game.treeplexes[1].reach(random_strategies(game)[1]), game.payoff
    out = torch.empty(payoff.shape[0], dtype=torch.float64)
    for _ in range(2):
        payoff.utility_into(0, reach, out)
        torch.testing.assert_close(out, payoff.utility(0, reach), rtol=0, atol=1e-12)
        payoff.ranges[1][payoff.hands(1)[0]] *= 3
