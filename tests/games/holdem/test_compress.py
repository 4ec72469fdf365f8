"""Solves that keep their state in 16 bits."""

from functools import cache

import pytest
import torch

import torchcfr
from torchcfr import InputError, Solution, holdem, solve
from torchcfr.core import wide
from torchcfr.engines.fused.holdem import engine as fused

TURN = (
    *("Qh7h4s9c", 200, 800),
    "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25",
    "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5",
)
SMALL = "Qh7h4h9h", 10, 20, "AA,KQs:0.5,65s", "AKs,QQ:0.25,JJ", "50%", "a"


@cache
def small():
    return solve(holdem(*SMALL), "auto", 300, compress=True)


def tensors(solution):
    return [*solution.state.regret, *solution.state.strategy, *solution.state.average]


def same(first, second):
    return all(map(torch.equal, tensors(first), tensors(second)))


@pytest.mark.slow
def test_it_reaches_the_known_value_in_half_the_memory():
    game = holdem(*TURN)
    solution = solve(game, "auto", 300, target=0.2, compress=True)
    assert solution.converged and solution.game.dtype == torch.float32
    assert {tensor.element_size() for tensor in tensors(solution)} == {2}
    assert solution.value.item() == pytest.approx(1.400, abs=2 * (0.005 + 0.2))
    scores = torchcfr.score(game, solution.policy)
    assert scores.exploitability.item() == pytest.approx(solution.exploitability.item(), rel=1e-3)
    assert sum(solution.node("check").strategy().values()) == pytest.approx(1)


@pytest.mark.slow
def test_it_resumes_with_or_without_compression(tmp_path):
    game, path = holdem(*SMALL), tmp_path / "half.npz"
    half = solve(game, "auto", 200, compress=True)
    assert half.state.memory["restart"] > 0
    half.save(path)
    assert Solution.load(path).state.regret[0].dtype == torch.float32
    for start in (half, path):
        assert same(solve(game, "auto", 300, compress=True, start=start), small())
    wider = solve(game, "auto", 201, start=half, engine="torch")
    assert {tensor.dtype for tensor in tensors(wider)} == {torch.float64}


@pytest.mark.slow
def test_threads_change_nothing(monkeypatch):
    alone = small()
    monkeypatch.setattr(fused, "THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert same(solve(holdem(*SMALL), "auto", 300, compress=True), alone)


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
    game = holdem("Ts3h2h5c9s", 100, 100, {"AA": 1, "QQ": queens}, "KK", bets="a")
    solution = solve(game.lock({"KK/allin": {"fold": 1}}), "auto", target=0.01, compress=True)
    assert solution.value.tolist() == pytest.approx([50, 50], abs=0.02)


@pytest.mark.parametrize(
    "options", [{"dtype": "float64"}, {"engine": "torch"}, {"grad": "unroll"}, {"game": "kuhn"}]
)
def test_what_cannot_be_compressed_is_refused(options):
    with pytest.raises(InputError, match="compress=true is for a hold'em spot"):
        solve(**{"game": holdem(*SMALL)} | options, compress=True)
