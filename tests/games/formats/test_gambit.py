import csv
import random
import re
from fractions import Fraction

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python.algorithms.gambit import export_gambit

import torchcfr
from torchcfr import InputError

# A high card wins the pot, which the first player can double. Its value is 1/3.
BLUFF = """EFG 2 R "Bluff" { "Ann" "Bo" }
"A comment
with {braces} and a \\"quote\\""
c "" 1 "" { "high" 1/2 "low" .5 } 0
p "" 1 1 "strong" { "raise" "quit" } 0
p "" 2 1 "raised" { "call" "quit" } 0
t "" 1 "big win" { 2, -2, }
t "" 2 "win" { 1.0 -1e0 }
t "" 3 "loss" { -1, +1 }
p "" 1 7 "weak" { "raise" "quit" } 3
p "" 2 1 0
t "" 3
t "" 1 "big win" { 2, -2 }
t "" 0
"""
FLAT = 'NFG 1 R "" { "a" "b" }\n{ 2 3 }\n1 2 0 3 0 3 2 1 5/2 1/2 3 0\n'
LISTED = """NFG 1 R "" { "a" "b" }
{ { "T" "T" } { "L" "" } } ""
{ { "x" 1, -1 } { "y" 2, -2 } }
1 0 0 2
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (path := tmp_path / "game.efg").write_bytes(text.encode(encoding))
        return torchcfr.load_game(path, **options)

    return read


def test_every_sample_of_gambit(gambit_folder, caplog):
    with (gambit_folder / "expected.tsv").open() as file:
        rows = list(csv.reader(file, delimiter="\t"))[1:]
    assert rows
    for name, kind, value in rows:
        caplog.clear()
        if kind in ("general-sum", "players") and "AM" not in name:
            continue
        if "AM" in name:
            with pytest.raises(InputError, match=rf"{name}, line \d+: .*infoset '.+' lies"):
                torchcfr.load_game(gambit_folder / name)
            continue
        game = torchcfr.load_game(gambit_folder / name)
        assert ("imperfect recall" in caplog.text) == (kind == "imperfect-recall"), name
        torchcfr.Solver(game)
        stalls = "algo=auto" in caplog.text
        assert stalls == (name == "large_payoff_game.efg"), name
        solution = torchcfr.solve(game, "auto" if stalls else "pdcfr+", target=1e-9)
        if name == "nim.efg":
            # The table says 0, which a game of perfect information that pays only ±1 cannot have.
            value = minimax(pyspiel.load_efg_game((gambit_folder / name).read_text()))
        if kind == "solve":
            assert solution.exploitability <= 1e-9, name
            assert solution.value.item() == pytest.approx(float(Fraction(value)), abs=2e-9), name


def minimax(game):
    def value(state):
        if state.is_terminal():
            return state.returns()[0]
        best = min if state.current_player() else max
        return best(value(state.child(action)) for action in state.legal_actions())

    return value(game.new_initial_state())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " "])
def test_the_grammar_in_any_encoding(read, encoding, newline):
    game = read(BLUFF.replace("weak", 'fäule \\"a\\b').replace("\n", newline), encoding)
    assert game.terminal_payoffs().tolist() == [2, 1, -1, -2, 1, -1]
    solution = torchcfr.solve(game, target=1e-9)
    assert solution.value.item() == pytest.approx(1 / 3)
    assert solution.strategy('fäule "a\\b')["raise"] == pytest.approx(1 / 3)


def test_labels_that_repeat_or_are_missing_get_numbers(read):
    text = BLUFF.replace("raised", "strong").replace("weak", "").replace('"call"', '"quit"')
    policy = torchcfr.uniform_policy(read(text.replace('"raise"', '""')))
    assert {name: list(row) for p in (0, 1) for name, row in policy.items(p)} == {
        "strong 1:1": ["1", "quit"],
        "1:7": ["1", "quit"],
        "strong 2:1": ["quit", "quit #2"],
    }


def test_nodes_of_the_same_text_keep_their_own_meaning(read):
    """Chance and both players number an infoset 1, and outcomes 1 and 2 have the same payoffs."""
    actions = '{ "} 0 t" "{" }'
    game = read(
        'EFG 2 R "" { "a" "b" } c "" 1 "" { "x" 1/4 "y" 3/4 } 0'
        f' p "" 1 1 "" {actions} 1 "" {{ 1 -1 }} t "" 2 "" {{ 1 -1 }} t "" 0'
        f' p "" 2 1 "" {actions} 0 t "" 2 c "" 1 0 t "" 1 t "" 3 "" {{ -3 3 }}'
    )
    assert [labels.actions(0) for labels in game.labels] == [["} 0 t", "{"]] * 2
    value = torchcfr.solve(game, target=1e-12).value
    assert float(value) == pytest.approx(2 / 4 + 3 / 4 * (1 / 4 - 9 / 4))


def test_normal_forms(read):
    flat, listed = read(FLAT), read(LISTED)
    assert flat.terminal_payoffs().tolist() == [[1, 0, 2.5], [0, 2, 3]]
    assert flat.constant_sum == 3
    assert torchcfr.solve(flat, target=1e-9).value.item() == pytest.approx(2 / 3)
    assert listed.terminal_payoffs().tolist() == [[1, 0], [0, 2]]
    assert listed.terminal_histories()[-1] == ("T #2", "2")


def test_sums_are_exact_for_whole_numbers_and_forgive_rounding(read):
    pair = 'NFG 1 R "" {{ "" "" }} {{ 2 1 }} {} {} {} {}'.format
    assert read(pair(10**19, 1 - 10**19, 1, 0)).constant_sum == 1
    assert read(pair(0.1, 0.2, "1/3", 0.3 - 1 / 3)).constant_sum == pytest.approx(0.3)
    assert not read(pair(10**12, 1 - 10**12, 1, -1)).zero_sum


@pytest.mark.parametrize("rest", ["-1 -0 0", "-1 2.5e-3 -0.0025", "2 0.1 2.9", "2. 7 -4", "0 1 1"])
def test_plain_numbers_read_at_once_as_they_do_one_by_one(read, rest):
    """A plus sign is not plain."""
    head = 'NFG 1 R "" { "" "" } { 2 1 }'
    games = [read(f"{head} {one}\r\n{rest}") for one in ("1", "+1")]
    assert len({repr((g.constant_sum, g.terminal_payoffs().tolist())) for g in games}) == 1


@pytest.mark.parametrize("name", ["kuhn", "leduc", "liars_dice4", "goofspiel4"])
def test_openspiels_exports_give_the_same_game(read, load, name):
    games = load(name), read(export_gambit(load(name).to_openspiel()))
    assert games[0].terminal_histories() == games[1].terminal_histories()
    assert games[0].num_infosets == games[1].num_infosets
    original, exported = (torchcfr.score(game, torchcfr.uniform_policy(game)) for game in games)
    torch.testing.assert_close(exported.gains, original.gains)


def test_openspiels_unescaped_quotes_and_normal_form(read):
    utility = np.array([[1.0, -2.5, 0], [0, 3, -1]])
    rows = ['say "hi" now', '"x"']
    source = pyspiel.create_matrix_game("m", "m", rows, ["a\\", "b", "c"], utility, -utility)
    tree = read(export_gambit(pyspiel.convert_to_turn_based(source)))
    assert tree.labels[0].actions(0) == rows
    assert tree.terminal_payoffs().tolist() == utility.ravel().tolist()
    assert read(pyspiel.game_to_nfg_string(source)).terminal_payoffs().tolist() == utility.tolist()


@pytest.mark.parametrize(
    ("text", "old", "new", "line", "cause"),
    [
        (BLUFF, "{ -1, +1 }", "{ -1, 1, 0 }", 9, "3 payoff"),
        (BLUFF, " .5", " .4", 4, "sum to 0.9"),
        (BLUFF, '1/2 "low" .5', '3/2 "low" -.5', 4, "include -0.5"),
        (BLUFF, "2 1 0", '2 1 "" { "call" } 0', 11, "actions of infoset 2:1 disagree.* line 6"),
        (BLUFF, "2 1 0", "2 2 0", 11, "2:2, which is not defined"),
        (BLUFF, "2 1 0", "3 1 0", 11, "no player 3"),
        (BLUFF, "2 1 0", "1 7 0", 11, "'weak' lies twice"),
        (BLUFF, 't "" 3\n', 't "" 9\n', 12, "Outcome 9 is not defined"),
        (BLUFF, "{ 2, -2 }", "{ 3, -3 }", 13, "outcome 1 disagree.* line 7"),
        (BLUFF, 't "" 0\n', "", 13, "truncated"),
        (BLUFF, 't "" 0\n', 't "', 14, "never closed"),
        (BLUFF, 't "" 0\n', 't "" 0\nt "" 0', 15, "follows the complete tree"),
        (BLUFF, "1.0", "1e999999999", 8, "exponent"),
        (BLUFF, "1.0", "1e301", 8, "exceeds the limit"),
        (BLUFF, "1.0", "1" * 5000, 8, "more than 400"),
        (BLUFF, "1.0", "1/0", 8, "divides by zero"),
        (BLUFF, "1.0", "nan", 8, "Expected a payoff"),
        (BLUFF, '"Bo"', '"Bo" "Cy"', 7, "2 payoff.* for 3 player"),
        (BLUFF, '"Ann" "Bo"', "", 1, "0 players"),
        (BLUFF, "EFG", "<html>", 1, "Expected 'EFG' or 'NFG'"),
        (FLAT, "2 3 }", "1000000000 1000000000 }", 2, "budget of 2,000,000"),
        (FLAT, "2 3 }", "2 0 }", 2, "at least one strategy"),
        (FLAT, " 3 0\n", " 3\n", 3, "12 payoffs.*truncated"),
        (FLAT, " 3 0\n", " 3 0\n3 0", 4, "goes on after"),
        (LISTED, "0 2\n", "0 3\n", 4, "Outcome 3 is not defined"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_errors_give_the_file_the_line_and_the_cause(read, text, old, new, line, cause):
    assert text.count(old) == 1
    with pytest.raises(InputError, match=f"game.efg, line {line}: .*{cause}"):
        read(text.replace(old, new))


def test_the_budget_counts_histories(read):
    for text, size in ((BLUFF, 11), (FLAT, 9)):
        assert read(text, max_histories=size).num_histories == size
        with pytest.raises(InputError, match="raise max_histories"):
            read(text, max_histories=size - 1)


def test_ten_thousand_moves(read):
    # Whoever stops loses, and the last move wins 1 for the first player.
    moves = (
        f'p "" {1 + k % 2} {k} "" {{ "stop" "go" }} 0 t "" {1 + k % 2} "" '
        + ("{ 2 -2 }" if k % 2 else "{ -2 2 }")
        for k in range(10_000)
    )
    game = read('EFG 2 R "" { "" "" }\n' + "\n".join(moves) + '\nt "" 3 "" { 1 -1 }')
    go = {f"{1 + k % 2}:{k}": {"go": 1} for k in range(10_000)}
    scores = torchcfr.score(game, go)
    assert (scores.value, scores.exploitability) == (1, 0)
    assert torchcfr.solve(game, iterations=2).iterations == 2


def random_file(generator):
    """A random tree as text, with the payoff and the chance reach of each terminal."""
    words, terminals = ['EFG 2 R "" { "" "" }'], {}

    def grow(history, earned, reach):
        number, bonus = len(words), Fraction(generator.randint(-9, 9), generator.randint(1, 7))
        outcome, kind = f'{number} "" {{ {bonus} {-bonus} }}', generator.choice("cppt")
        if kind == "t" or len(history) == 4:
            words.append(f't "" {outcome}')
            terminals[history] = earned + bonus, reach
            return
        weights = [generator.randint(1, 5) for _ in range(generator.randint(1, 3))]
        shares = [Fraction(w, sum(weights)) if kind == "c" else 1 for w in weights]
        actions = " ".join(f'"a{k}" {p if kind == "c" else ""}' for k, p in enumerate(shares))
        player = generator.randint(1, 2) if kind == "p" else ""
        words.append(f'{kind} "" {player} {number} "" {{ {actions} }} {outcome}')
        for k, share in enumerate(shares):
            grow((*history, f"a{k}"), earned + bonus, reach * share)

    grow((), 0, 1)
    return generator.choice(["\n", " ", "\r\n\t"]).join(words), terminals


def test_random_trees_come_back(read):
    for seed in range(60):
        text, terminals = random_file(random.Random(seed))
        game = read(text)
        assert game.terminal_histories() == list(terminals)
        payoffs = [float(payoff) for payoff, _ in terminals.values()]
        assert game.terminal_payoffs().tolist() == pytest.approx(payoffs)
        total = sum(payoff * reach for payoff, reach in terminals.values())
        assert game.payoff.values.sum().item() == pytest.approx(float(total))


@pytest.mark.parametrize("text", [BLUFF, FLAT, LISTED], ids=["efg", "flat", "listed"])
def test_a_truncated_or_mutated_file_is_refused_in_one_line_or_is_a_game(read, text):
    for end in range(len(text.rstrip())):
        with pytest.raises(InputError, match=r"game.efg, line \d+: "):
            read(text[:end])
    generator, loaded = random.Random(0), 0
    for _ in range(500):
        parts = re.findall(r"\s+|\S+", text)
        junk = [*parts, "", '"', "{", "}", "\\", "-1", "1e308", "9" * 30, "٣", "0/0", "."]
        parts[generator.randrange(len(parts))] = generator.choice(junk)
        try:
            game = read("".join(parts))
        except InputError as error:
            assert re.fullmatch(r".*game.efg, line \d+: .+", str(error))
        else:
            assert torchcfr.exploitability(game, torchcfr.uniform_policy(game)) >= -1e-12
            loaded += 1
    assert 0 < loaded < 500


def test_paths_that_hold_no_game(tmp_path):
    (tmp_path / "game.xlsx").write_bytes(b"PK\0\0")
    (tmp_path / "game.csv").write_bytes(b"PK\0\0")
    cases = {"no.efg": "no file", "": "folder", "game.xlsx": "suffix", "game.csv": "not a text"}
    for name, cause in cases.items():
        for kind in (str, type(tmp_path)):
            with pytest.raises(InputError, match=cause):
                torchcfr.load_game(kind(tmp_path / name))
