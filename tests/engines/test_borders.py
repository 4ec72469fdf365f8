"""Gadgets, locked frequencies and weighted locks on the boards traversal, beside torch."""

from functools import cache

import pytest
import torch

import torchcfr
from tests.support.sequence_lp import Polytope, matrix_of, value_of
from torchcfr import Solver, holdem, minimizers, solve
from torchcfr.engines.fused.holdem import engine as boards
from torchcfr.engines.fused.holdem.kernels import PlayerBorder
from torchcfr.search.gadgets import gadget
from torchcfr.search.resolving import opposing_values

OOP, IP = "AA,KK:0.5,AQs,65s", "AKs,QQ:0.25,88,A5s"
RIVER, TURN = "Ks9s7d4h2d", "Qh7h4c9s"
CHECKS = {"any": {"overall": {"check": 0.4}}}


@cache
def spot(board=RIVER, **more):
    return holdem(board, 10, 30, OOP, IP, "50%,a", "a", **more)


def model(game, seed=0):
    random = torch.Generator().manual_seed(seed)
    return tuple(
        own.normalize(torch.rand(own.num_sequences, generator=random, dtype=torch.float64))
        for own in game.without_symmetry().treeplexes
    )


def weighted(game, player=0, weight=0.3):
    return game.lock(model(game, player), player, weight=weight)


def gadget_of(game, line, player, method):
    policy, state = model(game), game.without_symmetry().public_states().find(line)
    cut, belief = state.cut(), state.beliefs(policy)[player]
    values = opposing_values(cut, player, policy[player][cut.sources[player]], belief)
    return gadget(cut, player, belief, values, method)


def batched():
    return holdem(RIVER, 10, 30, {"AA": 1, "65s": torch.tensor([0, 0.5, 1])}, IP, "50%,a", "a")


GAMES = {
    "resolve": lambda: gadget_of(spot(), "check", 0, "resolve"),
    "maxmargin": lambda: gadget_of(spot(), "", 1, "maxmargin"),
    "resolve, turn": lambda: gadget_of(spot(TURN), "check", 1, "resolve"),
    "maxmargin, locked": lambda: gadget_of(
        spot().lock({"88/bet 5": {"call": 0.5}}), "", 0, "maxmargin"
    ),
    "maxmargin, no move": lambda: gadget_of(spot(), "allin", 1, "maxmargin"),
    "maxmargin, batch": lambda: gadget_of(batched(), "check", 0, "maxmargin"),
    "maxmargin, a dead hand": lambda: gadget_of(
        holdem(RIVER, 10, 30, "AsAh", "AsKh,AhQh,QQ", "a", "a"), "", 0, "maxmargin"
    ),
    "weight, flop": lambda: weighted(holdem("Qh7h4c", 10, 30, "AA", "KhKs,8c8d", "a", "")),
    "weight": lambda: weighted(spot()),
    "weight, turn": lambda: weighted(spot(TURN), 1),
    "weights, batch": lambda: weighted(batched(), 1, torch.tensor([[0.3], [0.9]])),
    "weight on both": lambda: weighted(weighted(spot()), 1, 0.6),
    "weight, rake": lambda: weighted(spot(TURN, rake=0.05), 1, torch.tensor([0.3, 0.9])),
    "weight on both, ICM": lambda: weighted(
        weighted(spot(payouts=(5, 3, 2), others=(40, 300))), 1, 0.6
    ),
    "frequency and weight, rake": lambda: weighted(spot(rake=0.05).lock(CHECKS), 1),
    "frequency": lambda: spot().lock(CHECKS),
    "frequency, rake": lambda: spot(rake=0.05).lock(CHECKS),
    "frequency, tremble": lambda: spot().lock(CHECKS).tremble(0.02),
    "frequencies, turn": lambda: spot(TURN).lock(
        CHECKS | {"any/check/check/2c/bet 5": {"overall": {"fold": 0.5, "call": 0.3}}}
    ),
    "frequency and weight": lambda: weighted(spot().lock(CHECKS), 1),
}


def run(game, algo, engine, iterations=12, **options):
    """From a random policy, since rounding would break the ties of uniform play either way."""
    solver = Solver(game, algo, engine=engine, start=model(game, 7), **options)
    solver.step(iterations)
    assert isinstance(solver._engine, boards.HoldemEngine) == (engine == "fused")
    return solver


def assert_alike(fused, twin, tolerance=1e-9):
    close = {"rtol": tolerance, "atol": tolerance, "check_dtype": False}
    states = (
        [t[..., 1:] for t in (*own.state.regret, *own.state.average)] for own in (fused, twin)
    )
    torch.testing.assert_close(*states, **close)
    ours, theirs = (own._engine.score(own.state.average) for own in (fused, twin))
    torch.testing.assert_close((ours.values, ours.best), (theirs.values, theirs.best), **close)


@pytest.mark.parametrize("name", GAMES)
def test_the_boards_iterate_and_score_as_torch_does(name):
    game = GAMES[name]()
    assert_alike(run(game, "dcfr", "fused"), run(game, "dcfr", "torch"))


@pytest.mark.parametrize("name", ["resolve", "maxmargin", "weight", "frequency"])
@pytest.mark.parametrize(
    "algo",
    [
        minimizers.MMD(eta=0.5, temperature=0.1),  # it passes a value up
        minimizers.RTCFRPlus(mu=0.1),  # it reads its own reach
        minimizers.Hedge(eta=0.5, alternating=False),
    ],
    ids=str,
)
def test_an_update_of_whole_infosets_gets_its_inputs_in_the_border(name, algo):
    game = GAMES[name]()
    assert_alike(run(game, algo, "fused"), run(game, algo, "torch"))


@pytest.mark.parametrize("name", ["maxmargin", "maxmargin, a dead hand", "weight on both"])
def test_the_value_is_a_linear_programs(name):
    game = GAMES[name]()
    exact = value_of(matrix_of(game), Polytope(game, 0), Polytope(game, 1))
    assert solve(game, "auto", target=1e-4).value.item() == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize("name", ["resolve, turn", "weight, turn", "frequencies, turn"])
def test_threads_change_no_bit(name, monkeypatch):
    game, found = GAMES[name](), []
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    for threads in 1, 3:
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        solver = run(game, "dcfr", "fused")
        found.append((solver.state.regret, solver._engine.score(solver.state.average).best))
    torch.testing.assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize("player", [0, 1])
@pytest.mark.parametrize(
    "make, line",
    [
        (spot, "allin"),
        (batched, "check"),
        (lambda: spot(TURN), "check/check"),
        (lambda: spot().lock({"88/bet 5": {"call": 0.5}, "AA": {"check": 0.2}}), ""),
        (lambda: spot().tremble(0.02), "check"),
    ],
)
def test_a_gadgets_fees_are_those_of_a_best_response_in_torch(make, line, player):
    policy, state = model(game := make()), game.without_symmetry().public_states().find(line)
    cut, belief = state.cut(), state.beliefs(policy)[player]
    belief = belief * torch.tensor([0, 1e-30, 1], dtype=belief.dtype).view(3, 1, 1)
    strategy = policy[player][cut.sources[player]]
    exact = cut.best_values(1 - player, cut.spread(player, strategy, belief))
    for own, twin in zip(opposing_values(cut, player, strategy, belief), exact, strict=True):
        torch.testing.assert_close(own, twin, rtol=0, atol=1e-12 * twin.abs().max().item())


def test_a_frequency_on_every_card_takes_room_in_proportion_to_the_cards():
    game = spot(TURN).lock({"any/check/check/*": {"overall": {"check": 0.4}}})
    border = PlayerBorder(*run(game, "dcfr", "fused")._engine._sweeper._borders.members[0][0])
    assert border.paid.size == 2 * 2 * 48  # each card's two prices, before the card and after it


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weight", "frequency"])
def test_a_run_in_float32_is_certified_and_continues_from_its_file(name, tmp_path):
    game = GAMES[name]()
    solve(game, "dcfr", 50, dtype="float32").save(tmp_path / "half.npz")
    whole = solve(game, "dcfr", 300, dtype="float32")
    resumed = solve(game, "dcfr", 300, dtype="float32", start=tmp_path / "half.npz")
    torch.testing.assert_close(resumed.state.regret, whole.state.regret, rtol=0, atol=0)
    exact = torchcfr.exploitability(game, whole).item()
    assert whole.exploitability.item() == pytest.approx(exact, abs=1e-5) and exact < 0.05
