"""Suit symmetry changes no result: every public function, with it on and off."""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr import InputError, Solution, holdem, minimizers, solve
from torchcfr.core.policy import as_policy
from torchcfr.deep import Bridge
from torchcfr.theory import regret_bounds

SPOTS = {
    "river": ("Ts3s2s5s9s", 100, 100, "AA,QQ,AKo", "KK,KQo", "a"),
    "turn": ("Qs7s2s4s", 10, 10, "AA:0.7,KQo:0.3", "KK,AJs:0.4", "a"),
    "flop": ("Qs7s2s", 10, 10, "AcKc,AdKd,AhKh", "AsKs,AcAd,AcAh,AdAh", "a"),
}


@cache
def twins(name="river"):
    return holdem(*SPOTS[name]), holdem(*SPOTS[name], symmetry=False)


def random_policy(game, batch=()):
    generator = torch.Generator().manual_seed(0)
    weights = (torch.rand(*batch, size, generator=generator).double() for size in game.payoff.shape)
    return as_policy(game, [t.normalize(w) for t, w in zip(game.treeplexes, weights, strict=True)])


def assert_same_play(first, second, atol=1e-9):
    first, second = first.without_symmetry(), second.without_symmetry()
    assert first.game.has_layout_of(second.game)
    torch.testing.assert_close(first.strategies, second.strategies, rtol=0, atol=atol)


@pytest.mark.parametrize("name", SPOTS)
def test_each_sequence_has_the_representative_that_its_name_finds(name):
    small, full = twins(name)
    assert small.has_symmetry and small.without_symmetry().has_layout_of(full)
    assert full.without_symmetry() is full
    for player, (mine, theirs) in enumerate(zip(small.treeplexes, full.treeplexes, strict=True)):
        stored = small.representatives(player)
        assert np.array_equal(np.bincount(stored), small.multiplicities(player))
        for infoset in range(0, theirs.num_infosets, 1 + theirs.num_infosets // 150):
            (found,) = small.labels[player].find(full.labels[player].name(infoset))
            assert stored[theirs.sequences_of(infoset)].tolist() == [*mine.sequences_of(found)]


@pytest.mark.parametrize("name", ["river", "turn"])
@pytest.mark.parametrize("owner", [0, 1], ids=["symmetric", "asymmetric"])
def test_any_policy_has_the_same_scores_responses_and_nodes(name, owner):
    small, full = twins(name)
    policy = random_policy(twins(name)[owner])
    table = dict(policy.items(0)) | dict(policy.items(1))
    assert len(table) == full.num_infosets
    expected = torchcfr.score(full, table)
    for game, source in [
        (full, policy),
        (small, policy),
        (small, table),
        (small, policy.strategies),
    ]:
        scores = torchcfr.score(game, source)
        torch.testing.assert_close((scores.value, scores.gains), (expected.value, expected.gains))
    for player in (0, 1):
        values = (
            torchcfr.score(full, torchcfr.best_response(game, policy, player)).value
            for game in (small, full)
        )
        torch.testing.assert_close(*values)
    values = [torchcfr.action_values(game, policy) for game in (small, full)]
    for player, (mine, theirs) in enumerate(zip(*values, strict=True)):
        torch.testing.assert_close(mine if owner else mine[small.representatives(player)], theirs)
    for who in ("oop", "ip"):
        first, second = (game.node(policy, "check/allin").holdings(who) for game in (small, full))
        for field in ("frequency", "equity", "ev", "strategy"):
            torch.testing.assert_close(getattr(first, field), getattr(second, field))


def test_a_table_may_name_one_hand_for_those_like_it():
    small = twins()[0]
    policy = random_policy(small)
    stored = {
        name: policy[name]
        for labels, treeplex in zip(small.labels, small.treeplexes, strict=True)
        for name in map(labels.name, range(treeplex.num_infosets))
    }
    assert as_policy(small, stored).game is small and "AsAh" not in stored
    changed = as_policy(small, stored | {"AsAh": {"check": 1}}, widen=True)
    assert (changed["AsAh"]["check"], changed["AsAd"]) == (1, pytest.approx(policy["AsAd"]))
    with pytest.raises(InputError, match="without_symmetry"):
        as_policy(small, changed)


def test_a_batch_of_policies_and_its_gradients_pass_between_the_two():
    small, full = twins()
    torch.testing.assert_close(
        *(torchcfr.exploitability(game, random_policy(small, (2,))) for game in (small, full))
    )
    strategies = [s.requires_grad_() for s in torchcfr.uniform_policy(full).strategies]
    values = (torchcfr.score(game, strategies).value for game in (small, full))
    torch.testing.assert_close(*(torch.autograd.grad(value, strategies) for value in values))


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_exports_are_the_same_and_come_back(suffix, tmp_path):
    small, full = twins()
    for policy in (random_policy(small), random_policy(full)):
        policy.export(path := tmp_path / f"s.{suffix}")
        for game in (small, full):
            assert_same_play(torchcfr.load_policy(game, path), policy)
    rows = []
    for game in (small, full):
        as_policy(game, random_policy(small)).export(path := tmp_path / "s.json")
        rows.append(json.loads(path.read_text())["infosets"])
    assert rows[0] == rows[1]


def test_qre():
    first, second = (torchcfr.qre(game, 0.3) for game in twins())
    assert first.value.item() == pytest.approx(14.867, abs=1e-3)
    torch.testing.assert_close(first.regularized_value, second.regularized_value)
    assert_same_play(first.policy, second.policy)


def test_the_bridge_scores_what_a_network_plays():
    (small, full), (first, second) = twins(), map(Bridge, twins())
    torch.manual_seed(0)
    network = torch.nn.Linear(first.num_features, first.num_actions)
    expected = second.exploitability(network)
    assert first.exploitability(network) == expected
    torch.testing.assert_close(torchcfr.exploitability(small, first.policy(network)), expected)
    stored = random_policy(small)
    torch.testing.assert_close(first.regrets(stored.strategies), second.regrets(stored))
    assert torch.equal(
        first.to_rows(stored.strategies), second.to_rows(as_policy(full, stored).strategies)
    )
    own = Bridge(small, torch.eye(small.num_infosets))  # a row for each stored infoset
    uniform = torchcfr.exploitability(full, torchcfr.uniform_policy(full))
    torch.testing.assert_close(own.exploitability(torch.zeros(own.legal.shape)), uniform)


@dataclass(frozen=True, eq=False)
class Hedge(minimizers.Minimizer):
    def rule(self, regret, instant):
        return regret + instant, (regret + instant).exp()


@pytest.mark.parametrize("algo", [*minimizers.ALGORITHMS, Hedge()], ids=str)
def test_every_algorithm_takes_the_same_steps(algo):
    start = random_policy(twins()[0])  # generic, so that rounding breaks no ties
    first, second = (solve(game, algo, 6, engine="torch", start=start) for game in twins())
    assert_same_play(first.policy, second.policy, 1e-7)
    torch.testing.assert_close(first.gains, second.gains)
    if algo in ("auto", "pdcfr+", "dcfr", "cfr", "apcfr+", "learned_dcfr"):
        assert first.game.has_symmetry


def test_an_asymmetric_start_and_its_run_continue_in_either(tmp_path):
    start = random_policy(twins()[1])
    first, second = (solve(game, iterations=3, engine="torch", start=start) for game in twins())
    assert_same_play(first.policy, second.policy)
    first.save(tmp_path / "s.npz")
    saved = Solution.load(tmp_path / "s.npz")
    first, second = (solve(game, iterations=6, engine="torch", start=saved) for game in twins())
    assert_same_play(first.policy, second.policy)


def test_locks_and_regret_bounds():
    lock = {"KhKd/allin": {"fold": 1}}
    first, second = (solve(game.lock(lock), iterations=5, engine="torch") for game in twins())
    assert_same_play(first.policy, second.policy)
    algo = minimizers.CFRPlus(alternating=False)
    first, second = (list(regret_bounds(game, algo, [1], engine="torch")) for game in twins())
    torch.testing.assert_close(first, second)


def test_a_tremble_stays_when_the_symmetry_goes():
    small, full = (game.tremble(0.05) for game in twins())
    policy = random_policy(twins()[1])
    torch.testing.assert_close(*(torchcfr.score(game, policy).gains for game in (small, full)))
    locked = (game.lock({"KhKd/allin": {"fold": 1}}) for game in (small, full))
    assert_same_play(*(solve(game, iterations=5, engine="torch").policy for game in locked))


def test_a_solve_under_vmap_drops_the_symmetry_too():
    def play(eta, game):
        solution = solve(game, minimizers.StablePRMPlus(eta=eta), 3, engine="torch")
        return solution.policy.probabilities("AhAd")

    etas = torch.tensor([1.0, 5.0], dtype=torch.float64)
    torch.testing.assert_close(*(torch.vmap(play, (0, None))(etas, game) for game in twins()))
