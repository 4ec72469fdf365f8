"""Raked spots, against a matrix for each player that is built deal by deal."""

from functools import cache

import pytest
import torch

import torchcfr
from tests.games.holdem.test_solving import (
    SPOTS,
    TOY,
    TURN,
    from_random_state,
    listed_twin,
    random_policy,
    random_weights,
)
from torchcfr import InputError, Solution, holdem, minimizers, solve

# The cap binds in large pots only. At 50% without one, a fold's winner gains nothing.
RAKES = {"river": (0.05, 2), "split": (0.1, None), "turn": (0.5, None), "flop": (0.1, 2.5)}


@cache
def spot(name):
    rake, cap = RAKES[name]
    sizes = "10%,20%,35%,50%,a" if name == "river" else SPOTS[name][5]  # many ends in a sweep
    return holdem(*SPOTS[name][:5], sizes, "a", rake=f"{rake:.0%}", rake_cap=cap)


@pytest.mark.parametrize("name", ["river", "split", "turn"])
def test_each_players_operator_equals_its_listed_twin(name):
    game = spot(name)
    x, y = reaches = random_weights(game)
    expected = listed_twin(game, 0)[0].matvec(y), listed_twin(game, 1)[0].rmatvec(x)
    found = tuple(game.payoff.utility(player, reaches) for player in (0, 1))
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("name", [*RAKES, "even"])
def test_engines_agree(name):
    many = [f"{chips}c" for chips in range(1, 12)]
    game = holdem(*TOY[:5], many, "a", rake="50%") if name == "even" else spot(name)
    algo = minimizers.PDCFRPlus(alternating=name != "split")
    first, second = (from_random_state(game, algo, 3, engine=e) for e in ("torch", "fused"))
    for mine, theirs in zip(first.state.regret, second.state.regret, strict=True):
        torch.testing.assert_close(mine[1:], theirs[1:], rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(first.values, second.values, rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(first.gains, second.gains, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_the_turn_of_postflop_solver():
    """There the players take 92.537 and 90.153 of the pot, at an exploitability of 0.01."""
    game = holdem(*TURN, rake=0.05, rake_cap=30)
    solution = solve(game, "auto", 3000, target=0.02, dtype=torch.float32)
    assert solution.converged
    assert (100 + solution.values).tolist() == pytest.approx([92.537, 90.153], abs=0.01)


def test_the_toy_river(backend):
    """Kings get 285 for a call of 100, so they need 100 bluffs for each 185 aces.

    Queens get 95 from a fold and lose 100 to a call, so kings call 95 times in 195.
    """
    solution = solve(holdem(*TOY, rake=0.05), iterations=500, **backend)
    assert solution.node().strategy("QQ")["allin 100"] == pytest.approx(100 / 185, abs=1e-4)
    assert solution.node("allin").strategy()["call"] == pytest.approx(95 / 195, abs=1e-4)
    for line, ev in {"allin/fold": 195, "allin/call": 285, "check/check": 95}.items():
        assert solution.node(line).holdings("oop").average("AA")["ev"] == pytest.approx(ev)


@pytest.mark.parametrize("name", ["river", "turn"])
def test_the_roots_evs_are_the_values_in_either_symmetry(name):
    game = spot(name)
    policy = torchcfr.Policy(game, random_policy(game))
    evs = [game.node(policy).holdings(who).average()["ev"] for who in ("oop", "ip")]
    for twin in (game, game.without_symmetry()):
        assert (torchcfr.score(twin, policy).values + 5).tolist() == pytest.approx(evs)
    assert sum(evs) < 10


def test_batches_locks_and_gradients(backend):
    def game(queens):
        return holdem(*TOY[:3], {"AA": 1, "QQ": queens}, *TOY[4:], rake=0.05, rake_cap=10)

    queens = torch.tensor([0.25, 1.0], dtype=torch.float64)
    batch = solve(game(queens).lock({"KK/allin": {"call": 1}}), iterations=100, **backend)
    expected = [(290 - 100) / (1 + q) - 50 for q in queens.tolist()]  # queens never bluff
    assert batch.values[:, 0].tolist() == pytest.approx(expected, abs=1e-4)
    with pytest.raises(InputError, match="unroll"):
        solve(game(queens.clone().requires_grad_()), iterations=2, **backend).value.sum().backward()
    assert torch.autograd.gradcheck(
        lambda q: solve(game(q), "cfr", 3, grad="unroll").values, queens[0].clone().requires_grad_()
    )


def test_a_run_continues_only_with_its_own_rake(tmp_path):
    solve(spot("river"), iterations=3, engine="torch").save(tmp_path / "s.npz")
    saved = Solution.load(tmp_path / "s.npz")
    resumed, whole = (
        solve(spot("river"), "pdcfr+", 6, engine="torch", start=s) for s in (saved, None)
    )
    assert torch.equal(resumed.values, whole.values)
    other = holdem(*SPOTS["river"][:5], saved.game.spot.bets, "a", rake=0.05, rake_cap=3)
    with pytest.raises(InputError, match=r"rake_cap was 2\.0, not 3\.0"):
        solve(other, start=saved)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rake": 5}, "write '5%' or 0.05"),
        ({"rake": -0.05}, "at least 0"),
        ({"rake": 0.05, "rake_cap": 0}, "no cap or no rake"),
        ({"rake": 0.05, "rake_cap": "5%"}, "in chips"),
    ],
)
def test_bad_rakes(options, message):
    with pytest.raises(InputError, match=message):
        holdem(*TOY, **options)


def test_no_rake_is_zero_sum_and_a_stray_cap_is_announced(caplog):
    assert holdem(*TOY, rake=0, rake_cap=30).zero_sum
    assert "no effect" in caplog.text
    assert "Rake 5% of the matched pot, at most 2 chips" in spot("river").describe()
