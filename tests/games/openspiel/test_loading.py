"""Loading OpenSpiel's games, and agreeing with its evaluation."""

import os

import numpy as np
import pyspiel
import pytest
from open_spiel.python import policy as policies
from open_spiel.python.algorithms import expected_game_score, exploitability

import torchcfr
from torchcfr.games.openspiel import cache as entries
from torchcfr.games.openspiel import listing


@pytest.mark.parametrize("name", ["kuhn", "leduc", "goofspiel_imp4", "matrix_rps"])
def test_openspiel_scores_our_policy_as_we_do(load, name):
    solution = torchcfr.solve(load(name), iterations=30)
    table = solution.to_openspiel()
    expected = exploitability.exploitability(table.game, table)
    assert solution.exploitability.item() == pytest.approx(expected, abs=1e-12)


def test_we_score_its_policy_as_it_does(load):
    game = pyspiel.load_game("leduc_poker")
    table = policies.TabularPolicy(game)
    weights = np.random.default_rng(0).random(table.legal_actions_mask.shape)
    weights *= table.legal_actions_mask
    table.action_probability_array = weights / weights.sum(1, keepdims=True)
    scores = torchcfr.score(load("leduc"), table)
    gains = exploitability.nash_conv(game, table, return_only_nash_conv=False).player_improvements
    value = expected_game_score.policy_value(game.new_initial_state(), [table] * 2)[0]
    assert scores.gains.tolist() == pytest.approx(gains, abs=1e-12)
    assert scores.value.item() == pytest.approx(value, abs=1e-12)
    for player, sign in enumerate((1, -1)):
        response = torchcfr.best_response(load("leduc"), table, player)
        earned = sign * (torchcfr.score(load("leduc"), response).value - value)
        assert earned.item() == pytest.approx(gains[player], abs=1e-12)


def test_every_kind_of_policy(load):
    game = pyspiel.load_game("kuhn_poker")
    for uniform in (policies.UniformRandomPolicy(game), pyspiel.UniformRandomPolicy(game)):
        assert torchcfr.exploitability(load("kuhn"), uniform).item() == pytest.approx(11 / 24)
    solver = pyspiel.CFRPlusSolver(game)
    for _ in range(10):
        solver.evaluate_and_update_policy()
    expected = pyspiel.exploitability(game, solver.average_policy())
    found = torchcfr.exploitability(load("kuhn"), solver.average_policy())
    assert found.item() == pytest.approx(expected)


def test_a_policy_of_another_game(load):
    table = policies.TabularPolicy(pyspiel.load_game("kuhn_poker"))
    with pytest.raises(torchcfr.InputError, match="no strategy for infoset"):
        torchcfr.exploitability(load("leduc"), table)


def test_a_tied_policy_exports_one_row_for_each_string(load):
    solution = torchcfr.solve(load("goofspiel4"), iterations=3)
    found = torchcfr.exploitability(load("goofspiel4"), solution.to_openspiel())
    assert found.item() == pytest.approx(0.608896863154)


def test_a_game_object():
    game = torchcfr.load_game(pyspiel.load_game("kuhn_poker"))
    assert torchcfr.solve(game, target=1e-9).value.item() == pytest.approx(-1 / 18)


def test_a_game_that_openspiel_ships_in_python():
    solution = torchcfr.solve("python_kuhn_poker", target=1e-9)
    assert solution.value.item() == pytest.approx(-1 / 18)


def test_a_constant_sum_game_that_no_string_describes():
    mine = [[4, 1], [2, 3]]
    theirs = [[10 - payoff for payoff in row] for row in mine]
    game = pyspiel.create_matrix_game("split", "Split", ["a", "b"], ["c", "d"], mine, theirs)
    solution = torchcfr.solve(game, target=1e-10)
    assert solution.value.item() == pytest.approx(2.5)
    table = solution.to_openspiel()
    assert table.action_probability_array == pytest.approx(np.array([[0.25, 0.75], [0.5, 0.5]]))
    assert torchcfr.exploitability(solution.game, table) <= 1e-10


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("ledoc", "Did you mean 'leduc'.*battleship3"),
        ("mfg_crowd_modelling", "mean-field"),
        ("zerosum(game=negotiation())", "samples its chance"),
        ("kuhn_poker(cards=4)", "cards"),
        ("kuhn_poker(players=", "cannot load"),
        ("liars_dice(dice_sides=0)", "OpenSpiel"),
        ("chess", "budget of .*000,000 histories.*max_histories"),
        ("goofspiel(num_cards=0)", "no legal action"),
        (42, "not a game"),
    ],
)
def test_refusals_are_one_line(spec, cause, capfd):
    with pytest.raises(torchcfr.InputError, match=cause) as caught:
        torchcfr.load_game(spec)
    assert "\n" not in str(caught.value)
    assert capfd.readouterr().err == ""


def test_the_budget_is_exact_and_holds_for_a_cached_game():
    assert torchcfr.load_game("leduc", max_histories=9_457).num_histories == 9_457
    with pytest.raises(torchcfr.InputError, match="9,456"):
        torchcfr.load_game("leduc", max_histories=9_456)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))
    monkeypatch.setattr(listing, "CACHE_AFTER_SECONDS", 0)
    return tmp_path / "games"


def summary(game):
    solution = torchcfr.solve(game, iterations=3, engine="torch")
    return solution.exploitability.item(), dict(solution.policy.items(1)), game.openspiel


def test_a_cached_game_is_not_walked_again(cache, monkeypatch):
    built = torchcfr.load_game("goofspiel4")
    monkeypatch.delattr("torchcfr.games.openspiel.walk.walk")
    assert summary(torchcfr.load_game("goofspiel4")) == summary(built)


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_cache_is_rebuilt(cache, seed):
    expected = summary(torchcfr.load_game("goofspiel4"))
    (path,) = cache.iterdir()
    data, rng = bytearray(path.read_bytes()), np.random.default_rng(seed)
    position = rng.integers(len(data) - 1500 if seed % 3 == 2 else 0, len(data))
    data[position] ^= 0xFF
    path.write_bytes(data[:position] if seed % 3 == 0 else data)
    assert summary(torchcfr.load_game("goofspiel4")) == expected


@pytest.mark.skipif(os.name != "posix", reason="files have no owners")
@pytest.mark.parametrize("fault", ["owner", "writable", "renamed", "pipe"])
def test_no_other_user_can_change_a_cached_game(cache, fault, monkeypatch):
    kuhn = torchcfr.load_game("kuhn")
    (path,) = cache.iterdir()
    wrong = torchcfr.load_game("matrix_rps")
    if fault == "renamed":
        next(other for other in cache.iterdir() if other != path).replace(path)
    elif fault == "pipe":
        path.unlink()
        os.mkfifo(path)
    else:
        path.unlink()
        entries.write("kuhn_poker", wrong)
        assert torchcfr.load_game("kuhn").num_infosets == wrong.num_infosets  # if it is trusted
        (path,) = cache.glob(f"{path.stem.partition('-')[0]}-*")
        if fault == "writable":
            path.chmod(0o660)
        else:
            key, user = entries._key("kuhn_poker"), os.geteuid()
            monkeypatch.setattr(entries, "_key", lambda _: key)
            monkeypatch.setattr(os, "geteuid", lambda: user + 1)
    assert summary(torchcfr.load_game("kuhn")) == summary(kuhn)


@pytest.mark.skipif(os.name != "posix", reason="files have no owners")
def test_no_other_user_can_read_a_cached_game(cache):
    torchcfr.load_game("kuhn")
    assert [path.stat().st_mode & 0o777 for path in (cache, *cache.iterdir())] == [0o700, 0o600]


def test_a_cache_that_cannot_be_written(cache, caplog):
    cache.touch()
    assert torchcfr.load_game("kuhn").num_infosets == 12
    assert "TORCHCFR_CACHE" in caplog.text


def test_an_edited_walk_reads_no_cached_game(tmp_path, monkeypatch):
    key = entries._key("kuhn_poker")
    (edited := tmp_path / "walk.py").write_text("WIDE = 1")
    monkeypatch.setattr(entries.spiel_walk, "__file__", str(edited))
    assert entries._key("kuhn_poker") != key
