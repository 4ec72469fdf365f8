"""What spares a large game's memory, made to run on a small one and compared with the usual way."""

from dataclasses import replace

import pytest
import torch

import torchcfr
from tests.support.public import random_policy, random_public
from torchcfr import InputError
from torchcfr.core import wide
from torchcfr.core.treeplex import Treeplex
from torchcfr.results.saving import WholeReader, load_solution


@pytest.fixture
def large(monkeypatch):
    """From its call on, every treeplex is wide, and none may be indexed."""

    def begin():
        monkeypatch.setattr(wide, "SEQUENCES", 0)
        monkeypatch.setattr(wide, "BLOCK", 0)
        monkeypatch.setattr(Treeplex, "owners", property(lambda _: pytest.fail("an index")))

    return begin


def dice(sides=3):
    return torchcfr.load_game(f"liars_dice(dice_sides={sides})", max_histories=1)


def figures(scores):
    return scores.values, scores.gains, scores.exploitability


def test_sums_over_infosets_and_their_gradients(large):
    plex = dice().lock({"1": {"1-2": 1}}).treeplexes[0]
    weights = torch.rand(2, plex.num_sequences, generator=torch.manual_seed(0), dtype=torch.float64)
    weights = (weights - 0.5).relu().requires_grad_()

    def results(plex):
        strategy = plex.normalize(weights)
        return (
            plex.infoset_sum(weights),
            strategy,
            *torch.autograd.grad(strategy.square().sum(), weights),
        )

    expected = results(plex)
    large()
    torch.testing.assert_close(results(replace(plex)), expected)


@pytest.mark.parametrize("locks", [{}, {"2 1-1": {"Liar": 0.25, "2-3": 0.75}}])
def test_kernels_score_any_policy(large, locks):
    def sources():
        free, game = dice(), dice().lock(locks)
        both = zip(*(random_policy(free, seed).strategies for seed in (0, 1)), strict=True)
        solutions = [torchcfr.solve(each, iterations=5) for each in (free, game)]
        pairs = [(game, s) for s in (random_policy(free), [*map(torch.stack, both)], *solutions)]
        return [figures(torchcfr.score(*pair)) for pair in (*pairs, (free, solutions[1]))]

    expected = sources()
    large()
    torch.testing.assert_close(sources(), expected, rtol=0, atol=1e-14)


def test_a_policy_with_a_gradient_keeps_it(monkeypatch):
    game = dice()
    strategies = [own.requires_grad_() for own in random_policy(game).strategies]
    expected = torch.autograd.grad(torchcfr.exploitability(game, strategies), strategies)
    monkeypatch.setattr(wide, "is_wide", lambda _: True)
    found = torch.autograd.grad(torchcfr.exploitability(dice(), strategies), strategies)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("share", [2.0, -0.1, torch.nan])
def test_a_bad_policy_is_refused_by_name(large, share):
    large()
    game = dice()
    policy, (player, (infoset,)) = torchcfr.uniform_policy(game), game.find_infoset("2 1-3")
    policy.strategies[player][game.treeplexes[player].sequences_of(infoset)[1]] = share
    with pytest.raises(InputError, match="at infoset '2 1-3'"):
        torchcfr.score(game, policy)


def test_restarts_in_place_follow_the_same_path(large, monkeypatch):
    monkeypatch.setattr("torchcfr.minimizers.restarts.STUCK", 0)  # so that epochs stall as well
    monkeypatch.setattr("torchcfr.minimizers.restarts.LEAST_PATIENCE", 0)

    def run():
        solver = torchcfr.Solver(random_public(10, hands=(4, 4), depth=6)[0], "auto")
        solver.step(32)
        early = solver.solution()
        solver.step(70)
        return [(s.regret, s.strategy, s.memory["restart"]) for s in (early.state, solver.state)]

    expected = run()
    assert expected[1][2] > 32
    large()
    torch.testing.assert_close(run(), expected, rtol=0, atol=1e-9)


def test_a_path_is_continued_without_a_copy_or_an_index(large, tmp_path, monkeypatch):
    large()
    torchcfr.solve(dice(), iterations=4).save(path := tmp_path / "s.npz")
    fields, figures = load_solution(path, WholeReader(lazy=False))
    loaded, whole = torchcfr.Solution(*fields), torchcfr.solve(dice(), iterations=9)
    monkeypatch.setattr("torchcfr.solver.starts.load_solution", lambda *_: (fields, figures))
    rest = torchcfr.solve(dice(), iterations=9, start=path)
    assert all(map(torch.equal, rest.state.average, whole.state.average))
    assert rest.state.regret[0].data_ptr() == loaded.state.regret[0].data_ptr()
    assert rest.strategy("3 1-1") == whole.strategy("3 1-1")


def test_an_index_that_will_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(wide, "INDEX_BYTES", 2**40)
    game = dice()
    with pytest.raises(InputError, match="takes an index of all"):
        torchcfr.best_response(game, torchcfr.uniform_policy(game), 0)
