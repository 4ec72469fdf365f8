"""`algo=auto`: what it reaches, and that its restarts keep the solver's promises."""

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.twins import as_game, lp_value, random_tree
from torchcfr.games.presets import OPENSPIEL_PRESETS, SPECS

MATRICES = torch.tensor(np.random.default_rng(0).normal(size=(6, 8, 8)))


# Battleship (3) takes too long to build; benchmarks/auto.py has it.
@pytest.mark.parametrize("name", [name for name in OPENSPIEL_PRESETS if name != "battleship3"])
def test_it_reaches_the_floor_on_a_preset(load, name):
    solution = torchcfr.solve(load(name), "auto", 20_000, 1e-12)
    assert solution.exploitability <= 1e-12
    exact = torchcfr.exploitability(load(name), solution.policy)
    assert solution.exploitability.item() == pytest.approx(exact.item(), abs=1e-14)


@pytest.mark.parametrize("name", ["kuhn", "liars_dice4", "battleship2"])
def test_it_stays_at_the_floor_without_a_target(load, name):
    assert torchcfr.solve(load(name), "auto", 10_000).exploitability <= 1e-12


@pytest.mark.parametrize("seed", range(8))
def test_it_finds_the_value_of_a_random_tree(seed):
    root = random_tree(seed)
    solution = torchcfr.solve(as_game(root), "auto", target=1e-11)
    assert solution.value.item() == pytest.approx(lp_value(root), abs=1e-9)


@pytest.mark.parametrize("iterations", [0, 1, 8, 32, 33, 100, 500])
def test_it_reports_the_truth_about_its_best_strategy(load, iterations, backend):
    game = load("goofspiel_imp4")
    solution = torchcfr.solve(game, "auto", iterations, **backend)
    policies = solution.policy, solution.average_policy, solution.current_policy
    answer, *others = (torchcfr.exploitability(solution.game, p).item() for p in policies)
    assert solution.exploitability.item() == pytest.approx(answer, abs=1e-14)
    assert answer <= min(others) + 1e-14


def test_it_continues_from_a_file_bit_for_bit(load, tmp_path):
    whole = torchcfr.solve(load("kuhn"), "auto", 900)
    assert "kept/0" in whole.state.memory
    for cut in (5, 64, 700):
        torchcfr.solve(load("kuhn"), "auto", cut).save(path := tmp_path / "part.npz")
        rest = torchcfr.solve(load("kuhn"), "auto", 900, start=torchcfr.Solution.load(path))
        for player in (0, 1):
            assert torch.equal(rest.weights[player], whole.weights[player])
            assert torch.equal(rest.state.regret[player], whole.state.regret[player])


@pytest.mark.parametrize("target", [None, 1e-12])
def test_a_member_of_a_batch_runs_as_it_would_alone(target):
    batch = torchcfr.solve(torchcfr.matrix_game(MATRICES), "auto", 1500, target)
    assert len(batch.state.memory["restart"].unique()) > 1
    for member, matrix in enumerate(MATRICES):
        alone = torchcfr.solve(torchcfr.matrix_game(matrix), "auto", 1500, target)
        assert batch.member_iterations[member] == alone.iterations
        assert torch.equal(batch.weights[0][member], alone.weights[0])


def test_restarts_obey_locks(load, backend):
    name = "1b"
    actions = list(torchcfr.uniform_policy(load("kuhn")).strategy(name))
    lock = dict(zip(actions, (0.25, 0.75), strict=True))
    solution = torchcfr.solve(load("kuhn").lock({name: lock}), "auto", 2000, 1e-10, **backend)
    assert solution.exploitability <= 1e-10
    assert solution.strategy(name) == solution.current_policy.strategy(name) == lock


def test_a_restart_does_not_count_a_tremble_twice(load):
    river = torchcfr.holdem("Ts3h2h5c9s", 100, 300, "AA,QQ,76s", "KK,JJ", bets="60%,a")
    assert torchcfr.solve(river.tremble(0.05), "auto", 3000).exploitability < 1e-6
    assert torchcfr.solve(load("leduc").tremble(0.1), "auto", 4000).exploitability < 1e-8


def test_gradients_pass_through_a_restart():
    def value(matrix):
        solution = torchcfr.solve(torchcfr.matrix_game(matrix), "auto", 40, grad="unroll")
        assert solution.state.memory["restart"] > 0
        return solution.value

    matrix = MATRICES[0, :4, :4].clone().requires_grad_()
    assert torch.autograd.gradcheck(value, matrix, fast_mode=True)


def test_a_large_game_with_a_deal_is_not_restarted_early(load, monkeypatch):
    def restarted(game):
        return bool(torchcfr.solve(game, "auto", 64, engine="torch").state.memory["restart"])

    assert restarted(load("kuhn"))
    monkeypatch.setattr("torchcfr.core.wide.SEQUENCES", 20)
    monkeypatch.setattr("torchcfr.minimizers.auto.LARGE_WARM_UP", 1)
    assert not restarted(load("kuhn"))
    assert restarted(torchcfr.matrix_game(torch.eye(50).cumsum(0)))


def test_looking_ahead_and_waiting_to_restart_pay_with_many_hands(monkeypatch):
    def run():
        return torchcfr.solve(game, "auto", 1000, dtype="float32")

    ranges = "QQ+,AKs,AQs,KQs,76s,AKo,A5s", "JJ-77,KJs,QJs,JTs,T9s"
    game = torchcfr.holdem("Ks8d3d2c", 100, 300, *ranges, "50%,a")
    ahead = run()
    monkeypatch.setattr("torchcfr.minimizers.auto.LOOKAHEAD", 0)  # as in a game without cards
    waited = run()
    assert ahead.exploitability < waited.exploitability / 1.5
    with monkeypatch.context() as patch:
        patch.setattr("torchcfr.minimizers.auto.LONGEST_WAIT", 0)
        hasty = run()
    assert waited.state.memory["restart"] == 0 < hasty.state.memory["restart"]
    assert waited.exploitability < hasty.exploitability / 2
    # A run that has restarted already, as in an earlier release, goes on from there.
    later = torchcfr.solve(game, "auto", 1100, dtype="float32", start=hasty)
    assert later.iterations == 1100 and later.exploitability <= hasty.state.memory["record"] * 1.01


def test_damping_pays_in_a_larger_game_with_a_deal(monkeypatch):
    game = torchcfr.load_game(SPECS["leduc5"].replace("numRanks=5", "numRanks=7"))
    damped = torchcfr.solve(game, "auto", 1000)
    with monkeypatch.context() as patch:
        patch.setattr("torchcfr.minimizers.auto.FEWEST_DAMPED", 10**9)
        plain = torchcfr.solve(game, "auto", 1000)
    assert damped.exploitability < plain.exploitability / 2
    # A run of an earlier release is damped from a later review on.
    later = torchcfr.solve(game, "auto", 2000, start=plain)
    assert "damped" not in plain.state.memory and later.state.memory["damped"]
    assert later.exploitability < plain.exploitability / 2


@pytest.mark.parametrize("name", ["goofspiel_imp4", "kuhn_poker(players=3)"])
def test_damping_needs_a_deal_and_a_zero_sum(load, name, monkeypatch):
    monkeypatch.setattr("torchcfr.minimizers.auto.FEWEST_DAMPED", 0)
    memory = torchcfr.solve(load(name), "auto", 100, engine="torch").state.memory
    assert memory["restart"] > 0 and "damped" not in memory


def test_a_damped_batch_continues_from_a_file_as_its_members_run_alone(load, monkeypatch, tmp_path):
    monkeypatch.setattr("torchcfr.minimizers.auto.FEWEST_DAMPED", 0)
    kuhn = load("kuhn")
    payoffs = kuhn.terminal_payoffs() + MATRICES.flatten(1)[:3, :30] / 4
    batch = kuhn.replace(payoffs=payoffs)
    torchcfr.solve(batch, "auto", 64).save(path := tmp_path / "part.npz")
    rest = torchcfr.solve(batch, "auto", 2000, 1e-12, start=torchcfr.Solution.load(path))
    assert rest.state.memory["damped"].all()
    for member, own in enumerate(payoffs):
        alone = torchcfr.solve(kuhn.replace(payoffs=own), "auto", 2000, 1e-12)
        assert rest.member_iterations[member] == alone.iterations
        assert torch.equal(rest.weights[0][member], alone.weights[0])
