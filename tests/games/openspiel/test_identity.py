"""Games whose strings do not identify them, and OpenSpiel input that needs help to load."""

import copy
import pickle
from dataclasses import replace

import pyspiel
import pytest
from open_spiel.python.algorithms import exploitability

import torchcfr
from torchcfr import InputError, deep
from torchcfr._util import spiel_walk
from torchcfr.games.openspiel import listing

NOISY = "add_noise(game=kuhn_poker(),epsilon=0.5,seed=1)"
RESTRICTED = "restricted_nash_response(game=kuhn_poker(),p={})"
REPEATED = "repeated_game(stage_game=matrix_brps(),num_repetitions=2)"
NFG = 'NFG 1 R "" {{ "A" "B" }} {{ 2 2 }}\n\n{0} -{0} 0 0 0 0 1 -1\n'


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))
    monkeypatch.setattr(listing, "CACHE_AFTER_SECONDS", 0)


def solve(game, iterations=5):
    return torchcfr.solve(game, iterations=iterations, engine="torch")


def assert_openspiel_agrees(solution):
    table = solution.to_openspiel()
    found = exploitability.nash_conv(table.game, table, use_cpp_br=False)
    assert found == pytest.approx(solution.gains.sum().item(), abs=1e-9)


@pytest.mark.parametrize(
    "spec",
    [
        NOISY,
        RESTRICTED.format(0.5),
        "normal_form_extensive_game(game=turn_based_simultaneous_game(game=matrix_brps()))",
        "nfg_game(filename={})",
        "kuhn_poker(players=3)",
        "matrix_bos",
    ],
)
def test_to_openspiel_gives_the_game_that_was_solved(spec, tmp_path):
    (path := tmp_path / "game.nfg").write_text(NFG.format(2))
    walked, cached = (solve(spec.format(path)) for _ in range(2))
    walked.save(tmp_path / "saved.npz")
    unpickled = replace(walked.policy, game=pickle.loads(pickle.dumps(walked.game)))
    for solution in (walked, cached, torchcfr.Solution.load(tmp_path / "saved.npz")):
        assert_openspiel_agrees(solution)
    table = unpickled.to_openspiel()
    found = exploitability.nash_conv(table.game, table)
    assert found == pytest.approx(walked.gains.sum().item(), abs=1e-9)


def test_an_early_file_has_a_string_that_does_not_load(tmp_path):
    game = replace(
        torchcfr.load_game(RESTRICTED.format(0.5)), openspiel="rnr_kuhn_poker(players=2)"
    )
    solve(game).save(tmp_path / "saved.npz")
    assert_openspiel_agrees(torchcfr.Solution.load(tmp_path / "saved.npz"))


def test_a_saved_game_whose_string_now_means_another(tmp_path):
    (path := tmp_path / "game.nfg").write_text(NFG.format(2))
    solve(f"nfg_game(filename={path})").save(tmp_path / "file.npz")
    path.write_text(NFG.format(3))
    mine, theirs = [[2, 0], [0, 1]], [[-2, 0], [0, -1]]
    names = ["Heads", "Tails"]
    solve(pyspiel.create_matrix_game("matrix_mp", "", names, names, mine, theirs)).save(
        tmp_path / "object.npz"
    )
    for name in ("file.npz", "object.npz"):
        with pytest.raises(InputError, match="loads as another game"):
            torchcfr.Solution.load(tmp_path / name).to_openspiel()


def test_both_players_use_one_string():
    game = pyspiel.load_efg_game(
        'EFG 2 R "" { "A" "B" } ""\n'
        'p "" 1 1 "same" { "l" "r" } 0\n'
        'p "" 2 1 "same" { "l" "r" } 0\n t "" 1 "" { 3 -3 }\n t "" 2 "" { 0 0 }\n'
        'p "" 2 1 "same" { "l" "r" } 0\n t "" 3 "" { 1 -1 }\n t "" 4 "" { 2 -2 }\n'
    )
    assert_openspiel_agrees(solution := solve(game))
    again = torchcfr.exploitability(solution.game, copy.copy(solution.to_openspiel()))
    assert again.item() == pytest.approx(solution.exploitability.item())


@pytest.mark.parametrize("saved_with", [100, 1])
@pytest.mark.parametrize("resumed_with", [1000, 1])
def test_a_deep_run_knows_its_game_by_content(saved_with, resumed_with, tmp_path):
    path, algo = tmp_path / "run.npz", deep.OutcomeMCCFR(episodes=10)
    deep.train(RESTRICTED.format(0.5), algo, 1, max_histories=10 * saved_with - 9).save(path)
    respelled = "restricted_nash_response(p=0.50,game=kuhn_poker(players=2))"
    assert deep.Trainer(respelled, start=path, max_histories=resumed_with).iterations == 1
    with pytest.raises(InputError, match="another game"):
        deep.Trainer(RESTRICTED.format(0.6), start=path, max_histories=resumed_with)


def test_observations_and_own_actions_make_information_states():
    solution = solve(REPEATED, 1000)
    assert solution.game.num_infosets == 2 * (1 + 9)
    assert abs(solution.value.item()) <= 2 * solution.exploitability.item() < 0.01
    again = torchcfr.exploitability(solution.game, solution.to_openspiel())
    assert again.item() == pytest.approx(solution.exploitability.item())


def test_recall_tells_apart_plays_that_end_in_one_observation():
    solution = solve("pig(winscore=3,horizon=4,diceoutcomes=3)", 30)
    game = solution.game
    assert game.num_infosets == (game.tree.player[game.tree.move[game.tree.move >= 0]] >= 0).sum()
    again = torchcfr.exploitability(game, solution.to_openspiel())
    assert again.item() == pytest.approx(solution.exploitability.item())


def test_sampling_follows_a_game_without_information_states():
    algo = deep.OutcomeMCCFR(episodes=50)
    listed, sampled = (deep.train(REPEATED, algo, 2, max_histories=most) for most in (1000, 1))
    state = listed.game.to_openspiel().new_initial_state().child(1).child(2)
    expected = listed.policy.to_openspiel().action_probabilities(state)
    assert len(set(expected.values())) > 1
    for trainer in (listed, sampled):
        assert trainer.action_probabilities(state) == pytest.approx(expected)


def test_only_a_wide_chance_node_loses_its_impossible_outcomes(monkeypatch):
    game = pyspiel.load_game(RESTRICTED.format("0.0"))
    assert list(torchcfr.load_game(game).chance_probabilities()[()]) == ["Fixed", "Free"]
    monkeypatch.setattr(spiel_walk, "MOST_OUTCOMES", 1)
    assert list(torchcfr.load_game(game).chance_probabilities()[()]) == ["Free"]


@pytest.mark.slow
def test_a_poker_subgame_with_few_possible_deals():
    reaches = ["0"] * 2652
    reaches[0] = reaches[1326 + 1325] = "1"  # deuces against aces
    spec = (
        "universal_poker(betting=nolimit,numPlayers=2,numRounds=4,blind=100 50,firstPlayer=2 1 1 1,"
        "numSuits=4,numRanks=13,numHoleCards=2,numBoardCards=0 3 1 1,stack=300 300,potSize=200,"
        f"boardCards=7s9h9cTc4d,handReaches={' '.join(reaches)})"
    )
    solution = solve(spec, 200)
    assert solution.value.item() == pytest.approx(-100, abs=0.01)
    assert len(solution.game.chance_probabilities()[()]) == 1
    with pytest.raises(InputError) as caught:
        torchcfr.load_game(spec.replace("potSize", "pot"))
    assert len(str(caught.value)) < 1000 and len(solution.game.name) < 400


KUHN = """# Kuhn poker
GAMEDEF
limit
numPlayers = 2
numRounds = 1
blind = 1 1
raiseSize = 1
maxRaises = 1
numSuits = 1
numRanks = 3
numHoleCards = 1
numBoardCards = 0
END GAMEDEF
"""


def acpc(folder, *changes):
    text = KUHN
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        text = text.replace(old, new)
    (path := folder / "poker.game").write_bytes(text.replace("\n", " \r\n").encode())
    return path


def test_an_acpc_file_is_the_game_that_it_defines(tmp_path, load):
    def uniform(game):
        return torchcfr.score(game, torchcfr.uniform_policy(game)).best.tolist()

    kuhn = torchcfr.load_game(acpc(tmp_path))
    assert uniform(kuhn) == pytest.approx(uniform(load("kuhn")))
    assert_openspiel_agrees(solve(kuhn))
    changes = ["Rounds = 1", "Rounds = 2", "Size = 1", "Size = 2 4", "Raises = 1", "Raises = 2 2"]
    changes += ["Suits = 1", "Suits = 2", "BoardCards = 0", "BoardCards = 0 1"]
    leduc = torchcfr.load_game(str(acpc(tmp_path, *changes)))
    assert uniform(leduc) == pytest.approx(uniform(load("leduc")))


@pytest.mark.parametrize(("stacks", "bet"), [("2 2", 1), ("9 2", 1), ("3 3", 2), ("5 5", 4)])
def test_a_limit_bet_is_all_in_for_a_short_stack(stacks, bet, tmp_path):
    game = torchcfr.load_game(acpc(tmp_path, "raiseSize = 1", f"stack = {stacks}\nraiseSize = 4"))
    assert set(game.terminal_payoffs().abs().tolist()) == {1, 1 + bet}
    solve(game, 300).save(tmp_path / "saved.npz")
    assert_openspiel_agrees(solution := torchcfr.Solution.load(tmp_path / "saved.npz"))
    assert solution.value.item() == pytest.approx(-1 / 18 if bet == 1 else 0, abs=1e-3)


def test_no_line_of_an_acpc_file_is_dropped_in_silence(tmp_path, caplog):
    changes = "limit", "nolimit\nstack = 2 2", "END GAMEDEF", "END GAMEDEF\nBy Kuhn"
    torchcfr.load_game(acpc(tmp_path, *changes))
    assert "raiseSize has no effect" in caplog.text and "line 15: This text" in caplog.text


def test_an_acpc_game_without_a_limit_has_every_bet(tmp_path):
    game = torchcfr.load_game(acpc(tmp_path, "limit", "nolimit\nstack = 5 5"))
    bets = {history[2].partition("move=")[2] for history in game.terminal_histories()}
    assert bets == {"Call", "Bet2", "Bet3", "Bet4", "Bet5"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("numRanks", "numRank", "line 10.*Did you mean 'numRanks'"),
        ("numRanks = 3", "numRanks = 14", "line 10.*from 1 to 13"),
        ("numRanks = 3", "numRanks = 1", "too few cards"),
        ("raiseSize = 1", "", "needs a line raiseSize"),
        ("blind = 1 1", "", "no one pays a blind"),
        ("limit", "limit\nstack = 1 1", "every player all-in"),
        ("limit", "nolimit", "needs a line stack"),
        ("limit", "firstPlayer = 3", "firstPlayer exceeds"),
        ("limit", "limit\nnolimit", "line 4.*another betting"),
        ("limit", "numRanks = 4", "line 10.*another numRanks"),
        ("limit", "stack = 2", "needs a line stack.* 2 number"),
        ("END GAMEDEF", "END GAMEDEF\nstack = 2 2", "line 14.*follows END GAMEDEF"),
    ],
)
def test_faults_of_an_acpc_file(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        torchcfr.load_game(acpc(tmp_path, old, new))
