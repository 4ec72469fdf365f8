"""Liar's Dice from its public tree, against OpenSpiel's own."""

import random
from functools import cache

import numpy as np
import pyspiel
import pytest
import torch

import torchcfr
from tests.support.public import exported, random_policy
from torchcfr import InputError
from torchcfr._util import memory
from torchcfr.engines import Task
from torchcfr.engines.fused.blocks.engine import BlockEngine
from torchcfr.games.public.dice import Dice, LiarsDice
from torchcfr.minimizers import Auto, PDCFRPlus
from torchcfr.solver.starts import check_memory

FULL = "liars_dice2x5"
SMALL = [
    "liars_dice(numdice=1,dice_sides=1)",
    "liars_dice(numdice=3,dice_sides=1)",
    "liars_dice(numdice=1,dice_sides=4)",
    "liars_dice(numdice=1,dice_sides=3,bidding_rule=reset-quantity)",
    "liars_dice(numdice=2,dice_sides=2)",
    "liars_dice(numdice=2,dice_sides=2,bidding_rule=reset-quantity)",
    pytest.param("liars_dice(numdice=2,dice_sides=3)", marks=pytest.mark.slow),
]


@cache
def unlisted(spec):
    game = torchcfr.load_game(spec, max_histories=1)
    assert type(game) is LiarsDice
    return game


@pytest.mark.parametrize("spec", SMALL)
def test_few_dice_equal_the_listed_game(load, spec, tmp_path):
    game, listed = unlisted(spec), load(spec)
    assert listed.tree is not None
    assert (game.num_infosets, game.num_histories) == (listed.num_infosets, listed.num_histories)
    for player, labels in enumerate(game.labels):
        count, theirs = game.treeplexes[player].num_infosets, listed.labels[player]
        order = [theirs.find(labels.name(j))[0] for j in range(count)]
        assert [labels.find(theirs.name(j)) for j in order] == [[j] for j in range(count)]
        assert [*map(labels.action_ids, range(count))] == [*map(theirs.action_ids, order)]
        assert np.array_equal(game.features(player), listed.features(player)[order])
    policy = random_policy(game)
    torch.testing.assert_close(torchcfr.score(game, policy), torchcfr.score(listed, policy))
    names, numbers = exported(policy, tmp_path / "a.csv")
    same = torchcfr.load_policy(listed, tmp_path / "a.csv")
    assert (names, pytest.approx(numbers, abs=1e-12)) == exported(same, tmp_path / "b.csv")
    solution = torchcfr.solve(game, iterations=10)
    scores = torchcfr.score(listed, solution)
    torch.testing.assert_close((solution.value, solution.gains), (scores.value, scores.gains))


def test_openspiel_policies_go_both_ways():
    game = unlisted("liars_dice(numdice=2,dice_sides=2)")
    policy = random_policy(game)
    table = policy.to_openspiel()
    value = pyspiel.expected_returns(
        game.to_openspiel().new_initial_state(), pyspiel.TabularPolicy(table.to_dict()), -1, True
    )
    assert torchcfr.score(game, table).value.item() == pytest.approx(value[0], abs=1e-6)
    torch.testing.assert_close(torchcfr.score(game, table), torchcfr.score(game, policy))


def playouts(game, count, choose):
    """Each episode's first return. `choose(state, player, infoset)` gives an action."""
    rng, spiel = random.Random(0), game.to_openspiel()
    for _ in range(count):
        state = spiel.new_initial_state()
        while not state.is_terminal():
            if state.is_chance_node():
                state.apply_action(rng.choice(state.legal_actions()))
            else:
                player, (infoset,) = game.find_infoset(state.information_state_string())
                state.apply_action(choose(state, player, infoset))
        yield state.returns()[0]


@pytest.mark.parametrize("spec", [FULL, "liars_dice(dice_sides=10)"])
def test_playouts_of_the_full_game_agree_in_names_actions_and_tensors(load, spec):
    game, rng = load(spec), random.Random(1)
    assert game.num_infosets == (15 if spec == FULL else 10) * 2**20

    def choose(state, player, infoset):
        labels, legal = game.labels[player], state.legal_actions()
        assert (player, labels.action_ids(infoset)) == (state.current_player(), legal)
        assert labels.actions(infoset) == [state.action_to_string(action) for action in legal]
        assert len(game.treeplexes[player].sequences_of(infoset)) == len(legal)
        features = game.features(player, slice(infoset, infoset + 1))
        assert features.tolist() == [state.information_state_tensor()]
        return rng.choice(legal[: rng.choice([2, 30])])

    assert set(playouts(game, 150, choose)) == {-1, 1}


@pytest.mark.slow
def test_playouts_of_the_full_game_earn_the_exact_value(load):
    # A third iterate depends on hands and bids throughout, and loses or wins clearly.
    game, rng = load(FULL), random.Random(1)
    solution = torchcfr.solve(game, iterations=3)
    weights = [own.numpy() for own in solution.weights]

    def choose(state, player, infoset):
        shares = weights[player][game.treeplexes[player].sequences_of(infoset)]
        return rng.choices(state.legal_actions(), shares + (shares.sum() == 0))[0]

    count = 40_000
    assert abs(solution.value) > 10 / count**0.5
    assert abs(np.mean([*playouts(game, count, choose)]) - solution.value) < 4 / count**0.5


@pytest.mark.parametrize(
    "name", ["", "3", "11 ", "21", "11 1-1 1-1", "11 1-2 1-1", "11  1-1", "11 Liar"]
)
def test_a_name_that_openspiel_never_gives_is_unknown(name):
    with pytest.raises(InputError, match="Unknown infoset"):
        unlisted("liars_dice(numdice=2,dice_sides=2)").find_infoset(name)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_a_locked_game_saves_and_resumes_bit_for_bit(dtype, tmp_path):
    spec, locks = "liars_dice(dice_sides=3)", {"2 1-1": {"Liar": 1}}
    game = unlisted(spec).lock(locks).to(dtype=dtype)
    torchcfr.solve(game, "auto", 30).save(tmp_path / "s.npz")
    loaded, whole = torchcfr.Solution.load(tmp_path / "s.npz"), torchcfr.solve(game, "auto", 70)
    for again in (game, loaded.game):
        rest = torchcfr.solve(again, "auto", 70, start=loaded)
        assert all(map(torch.equal, rest.state.regret, whole.state.regret))
    assert rest.strategy("2 1-1")["Liar"] == 1
    other = unlisted("liars_dice(dice_sides=3,bidding_rule=reset-quantity)").lock(locks)
    with pytest.raises(InputError, match="other hands or actions"):
        torchcfr.solve(other, "auto", start=loaded)


def test_two_dice_of_six_sides_are_admitted_to_16_gigabytes_in_float32(monkeypatch):
    monkeypatch.setattr(memory, "available_on", lambda _: 15 * 10**9)
    game = torchcfr.load_game("liars_dice(numdice=2,dice_sides=6)")
    assert game.num_infosets == 21 * 2**24
    for algo in (Auto(), PDCFRPlus()):
        check_memory(Task(game.to(dtype="float32"), algo, ()), BlockEngine, None, False)
        with pytest.raises(InputError, match="dtype=float32"):
            check_memory(Task(game, algo, ()), BlockEngine, None, False)


def test_only_what_is_modelled_and_too_large_to_list_is_built_so():
    assert torchcfr.load_game("liars_dice(dice_sides=4)", max_histories=8181).tree is not None
    assert torchcfr.load_game("liars_dice(dice_sides=4)", max_histories=8180).tree is None
    assert type(torchcfr.load_game(pyspiel.load_game("liars_dice(dice_sides=8)"))) is LiarsDice
    for spec in ("liars_dice_ir(dice_sides=4)", "misere(game=liars_dice(dice_sides=4))"):
        assert Dice.of(pyspiel.load_game(spec)) is None


@pytest.mark.parametrize(
    "settings", ["numdice=3", "dice_sides=14", "dice_sides=13", "numdice=100000,dice_sides=999"]
)
def test_too_many_bids_are_refused_at_once(settings, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**9)
    with pytest.raises(InputError, match="fewer dice or sides"):
        torchcfr.load_game(f"liars_dice({settings})")


def test_other_payoffs_are_saved(tmp_path):
    game = unlisted(SMALL[2])
    payoffs, weights = game.payoff.parameters
    game = game.with_payoff(game.payoff.with_parameters([payoffs.clamp(min=0), weights]))
    torchcfr.solve(game, iterations=5, engine="torch").save(tmp_path / "dice.npz")
    saved = torchcfr.Solution.load(tmp_path / "dice.npz")
    torch.testing.assert_close(torchcfr.score(saved.game, saved).value, saved.value)
