"""Solves that keep their state in 16 bits."""

from functools import cache

import pytest
import torch

from tests.support.commands import assert_same_state, command, result
from torchcfr import InputError, Solution, holdem, solve
from torchcfr._util import memory
from torchcfr.core import wide
from torchcfr.core.scoring import score_strategies, strategies_of
from torchcfr.games.public import shares
from torchcfr.minimizers import DCFR

TURN = (
    *("Qh7h4s9c", 200, 800),
    "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25",
    "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5",
)
SMALL = "Qh7h4h9h", 10, 20, "AA,KQs:0.5,65s", "AKs,QQ:0.25,JJ", "50%", "a"
TOY = "Ts3h2h5c9s", 100, 100


@cache
def small():
    return solve(holdem(*SMALL), "auto", 300, compress=True)


def tensors(solution):
    return [*solution.state.regret, *solution.state.strategy, *solution.state.average]


def assert_certified(game, solution):
    """Its figures are those that the torch operator finds for its policy, in float64."""
    strategies = strategies_of(game, tuple(own.double() for own in solution.policy.strategies))
    truth = score_strategies(game, strategies)
    torch.testing.assert_close(solution.gains, truth.gains.float(), rtol=1e-6, atol=1e-10)
    torch.testing.assert_close(solution.values, truth.values.float(), rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_it_reaches_the_known_value_in_half_the_memory():
    game = holdem(*TURN)
    solution = solve(game, "auto", 300, target=0.2, compress=True)
    assert solution.converged and solution.dtype == torch.float32
    assert {tensor.element_size() for tensor in tensors(solution)} == {2}
    assert solution.value.item() == pytest.approx(1.400, abs=2 * (0.005 + 0.2))
    assert solution.iterations <= 1.25 * solve(game, "auto", target=0.2, dtype="float32").iterations
    assert_certified(game, solution)
    assert sum(solution.node("check").strategy().values()) == pytest.approx(1)


@pytest.mark.slow
def test_it_resumes_with_or_without_compression(tmp_path):
    game, path = holdem(*SMALL), tmp_path / "half.npz"
    half = solve(game, "auto", 200, compress=True)
    assert half.state.memory["restart"] > 0
    half.save(path)
    assert_same_state(Solution.load(path), half)
    for start in (half, path):
        assert_same_state(solve(game, "auto", 300, compress=True, start=start), small())
    wider = solve(game, "auto", 201, start=half, engine="torch")
    assert {tensor.dtype for tensor in tensors(wider)} == {torch.float64}
    for start in (wider, wider.policy):
        narrowed = solve(game, "auto", 300, compress=True, start=start)
        narrowed.save(path)
        assert_same_state(Solution.load(path), narrowed)
        assert narrowed.exploitability < 0.01
        assert_certified(game, narrowed)


@pytest.mark.slow
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("board", ["Qh7h4s9c", "Qh7h4h"])
def test_threads_change_nothing(board, compress, monkeypatch):
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    monkeypatch.setattr(shares, "LEAST_PARTS", 32)
    game, results = holdem(board, *SMALL[1:]), []
    for threads in (1, 2, 3, 7, 20):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(solve(game, "auto", 4, dtype="float32", compress=compress))
        assert_same_state(results[-1], results[0])
        assert torch.equal(results[-1].gains, results[0].gains)
    assert_certified(game, results[-1])


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "numbers"), [("dcfr", 2), ("cfr+", 2), ("pdcfr+", 3)])
def test_a_strategy_that_follows_from_the_regrets_is_not_kept(algo, numbers):
    """The next iteration is the torch engine's from the same state, but for its rounding."""
    game = holdem(*SMALL)
    start = solve(game, algo, 10, compress=True)
    assert sum(own.numel() for own in tensors(start)) == numbers * sum(game.payoff.shape)
    narrow = solve(game, algo, 11, compress=True, start=start)
    exact = solve(game, algo, 11, engine="torch", start=start)
    for part, error in (("regret", 1e-2), ("average", 2e-3)):
        mine, theirs = (getattr(own.state, part)[0][1:].double() for own in (narrow, exact))
        torch.testing.assert_close(mine, theirs, rtol=error, atol=1e-4 * theirs.abs().max())
    mine, theirs = (own.current_policy.strategies[0].double() for own in (narrow, exact))
    assert (mine - theirs).abs().mean() < 2e-3


@pytest.mark.slow
def test_auto_keeps_no_strategy_in_a_large_spot(monkeypatch, tmp_path):
    monkeypatch.setattr("torchcfr.engines.fused.holdem.engine.FEWEST_MATCHED", 0)
    game, path = holdem(*SMALL), tmp_path / "lean.npz"
    whole = solve(game, "auto", 300, compress=True)
    assert whole.state.memory["restart"] > 0 and whole.exploitability < 0.01
    assert_certified(game, whole)
    for t in (5, 200):
        (part := solve(game, "auto", t, compress=True)).save(path)
        assert part.state.strategy == ()
        assert_same_state(solve(game, "auto", 300, compress=True, start=path), whole)
    assert solve(game, "auto", 300, dtype="float32", start=path).exploitability < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["auto", "dcfr"])
def test_a_large_spot_keeps_no_strategy_in_full_precision_either(algo, monkeypatch, tmp_path):
    game, path = holdem(*SMALL).to(dtype=torch.float32), tmp_path / "lean.npz"
    usual = solve(game, algo, 5)
    monkeypatch.setattr("torchcfr.engines.fused.holdem.engine.FEWEST_MATCHED", 0)
    (part := solve(game, algo, 5)).save(path)
    assert usual.state.strategy and part.state.strategy == ()
    for name in ("regret", "average"):
        assert all(map(torch.equal, getattr(part.state, name), getattr(usual.state, name)))
    torch.testing.assert_close(part.current_policy.strategies, usual.current_policy.strategies)
    whole = solve(game, algo, 300)
    assert whole.exploitability < 0.01
    assert_certified(game, whole)
    assert_same_state(solve(game, algo, 300, start=path), whole)
    assert solve(game, algo, 6, start=path, engine="torch").state.strategy


@pytest.mark.slow
def test_restarts_in_place(monkeypatch):
    monkeypatch.setattr(wide, "is_wide", lambda blocks: True)
    solution = solve(holdem(*SMALL), "auto", 300, compress=True)
    assert solution.state.memory["restart"] > 0 and solution.exploitability < 0.01


@pytest.mark.slow
def test_a_missed_target_names_the_compression():
    with pytest.warns(RuntimeWarning, match="Leave out compress"):
        solve(holdem(*SMALL), "auto", 8, target=1e-9, compress=True)


@pytest.mark.slow
def test_a_batch_with_a_lock():
    queens = torch.tensor([0.25, 1.0])
    game = holdem(*TOY, {"AA": 1, "QQ": queens}, "KK", bets="a")
    game = game.lock({"KK/allin": {"fold": 0.7, "call": 0.3}})
    solution = solve(game, "auto", target=0.01, compress=True)
    # All hands go all-in: aces win 0.7 × 50 + 0.3 × 150, and queens 0.7 × 50 − 0.3 × 150.
    assert solution.value.tolist() == pytest.approx([62, 35], abs=0.021)
    assert solution[1].node("allin").strategy("KK")["fold"] == pytest.approx(0.7, abs=1e-7)
    assert_certified(game, solution)


@pytest.mark.slow
def test_the_value_has_its_gradient():
    queens = torch.tensor([0.25, 0.75, 1.0], requires_grad=True)
    game = holdem(*TOY, {"AA": 1, "QQ": queens}, "KK", bets="a")
    solve(game, "auto", 500, compress=True).value.sum().backward()
    assert queens.grad.tolist() == pytest.approx([0, -49, -37.5], abs=0.5)


@pytest.mark.slow
def test_rake_needs_alternating_updates():
    game = holdem(*TOY, "AA,QQ", "KK", bets="a", rake="5%", rake_cap=30)
    solution = solve(game, "auto", 500, compress=True, curve=True)
    assert (solution.values + 50).tolist() == pytest.approx([69.4, 21.8], abs=0.3)
    assert_certified(game, solution)
    with pytest.raises(InputError, match="Leave out compress or alternating=false"):
        solve(game, DCFR(alternating=False), compress=True)


@pytest.mark.slow
def test_the_command_resumes_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spot = "game=holdem game.board=Ts3h2h5c9s game.oop=QQ+ game.ip=KK algo=auto compress=true"
    assert command(f"{spot} iterations=40 hydra.run.dir=whole") == 0
    assert command(f"{spot} iterations=20 hydra.run.dir=parts") == 0
    assert command("resume=parts iterations=40") == 0
    whole, parts = (Solution.load(f"{run}/solution.npz") for run in ("whole", "parts"))
    assert_same_state(whole, parts)
    assert parts.state.regret[0].dtype == torch.bfloat16
    assert result("parts")["exploitability"] == pytest.approx(whole.exploitability.item())
    assert command("game=kuhn compress=true") != 0
    bounded = f"{spot.replace('auto', 'dcfr')} algo.alternating=false iterations=4 bounds=true"
    assert command(bounded.replace("compress=true", "")) == 0
    assert command(bounded) != 0


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "float64"},
        {"engine": "torch"},
        {"grad": "unroll"},
        {"game": "kuhn"},
        {"algo": "mmd"},
    ],
)
def test_what_cannot_be_compressed_is_refused(options):
    with pytest.raises(InputError, match="compress=true is for a hold'em spot"):
        solve(**{"game": holdem(*SMALL)} | options, compress=True)


def test_the_size_that_is_described_or_refused_is_that_of_the_state(monkeypatch):
    spot = "Qh7h4s9c", 20, 80, "22+,A2s+", "22+,K2s+", "50%,a", "100%,a"
    game = holdem(*spot)
    monkeypatch.setattr(memory, "LEAST_CHECKED", 0)
    for compress in False, True:
        state = solve(game, "dcfr", 1, dtype="float32", compress=compress).state
        size = sum(own.nbytes for own in (*state.regret, *state.strategy, *state.average))
        assert compress or f"{memory.format_bytes(size)} (float32)" in game.describe()
    monkeypatch.setattr(memory, "available", lambda: size)
    holdem(*spot)
    monkeypatch.setattr(memory, "available", lambda: size - 1)
    with pytest.raises(InputError, match="of memory"):
        holdem(*spot)
