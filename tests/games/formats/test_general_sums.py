"""Gambit files of any players and sums, against OpenSpiel's scores of a second reading."""

import csv
import re
from fractions import Fraction

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python.algorithms.gambit import export_gambit

import torchcfr

STRING = r'"(?:[^"\\]|\\.)*"'


def numbers(text):
    return np.array([float(Fraction(word)) for word in re.findall(r"[-\d./]+", text)])


def plain_efg(text):
    """The same game as OpenSpiel can parse it: all restated, with payoffs at terminals alone."""
    text = re.sub(STRING, "_", text)
    players = text[text.index("{") : text.index("}")].count("_")
    part = r"\s+(\d+)(?:\s*_\s*\{([^}]*)\})?"
    nodes = re.finditer(rf"\b(?:(?:p\s+_\s+(\d+)|c\s+_){part}|t\s+_){part}", text)
    known, lines = {"0": ""}, ['EFG 2 R "" { ' + '"p" ' * players + "}"]

    def walk(earned):
        player, infoset, actions, outcome, payoffs = next(nodes).groups()
        if payoffs := known.setdefault(outcome, payoffs):
            earned = earned + numbers(payoffs)
        if infoset is None:
            return lines.append(f't "" {len(lines)} "" {{ {" ".join(map(str, earned))} }}')
        shares = known.setdefault((player, infoset), actions).split("_")[1:]
        actions = " ".join(f'"a{k}" {share.strip()}' for k, share in enumerate(shares))
        number = 1 + [key[1] for key in known if key[:1] == (player,)].index(infoset)
        head = f'p "" {player} {number} "{number}"' if player else f'c "" {number} ""'
        lines.append(f"{head} {{ {actions} }} 0")
        for _ in shares:
            walk(earned)

    walk(np.zeros(players))
    return pyspiel.load_efg_game("\n".join(lines) + "\n")


def plain_nfg(text):
    """The same for a file of outcomes."""
    _, *groups = re.findall(r"\{([^{}]*)\}", text := re.sub(STRING, "_", text))
    counts = [group.count("_") for group in groups if not re.search(r"\d", group)]
    outcomes = [np.zeros(len(counts)), *map(numbers, groups[len(counts) :])]
    payoffs = [str(x) for k in text[text.rindex("}") + 1 :].split() for x in outcomes[int(k)]]
    head = 'NFG 1 R "" { ' + '"p" ' * len(counts) + f"}} {{ {' '.join(map(str, counts))} }}"
    return pyspiel.convert_to_turn_based(pyspiel.load_nfg_game(f"{head}\n{' '.join(payoffs)}\n"))


def assert_same_scores(game, spiel):
    uniform, root = pyspiel.UniformRandomPolicy(spiel), spiel.new_initial_state()
    scores = torchcfr.score(game, torchcfr.uniform_policy(game))
    values = pyspiel.expected_returns(root, uniform, -1, False)
    assert scores.values.tolist() == pytest.approx(values, abs=1e-12), game.name
    assert scores.nash_conv.item() == pytest.approx(
        pyspiel.nash_conv(spiel, uniform, True), abs=1e-12
    )


def test_gambits_samples(gambit_folder):
    with (gambit_folder / "expected.tsv").open() as file:
        rows = [row for row in csv.reader(file, delimiter="\t") if "AM" not in row[0]]
    paths = [gambit_folder / name for name, kind, _ in rows if kind in ("general-sum", "players")]
    assert paths
    for path in paths:
        game = torchcfr.load_game(path)
        assert not game.zero_sum, path.name
        assert_same_scores(
            game, (plain_efg if path.suffix == ".efg" else plain_nfg)(path.read_text())
        )


def test_three_player_kuhn_poker(tmp_path):
    spiel = pyspiel.load_game("kuhn_poker(players=3)")
    (path := tmp_path / "kuhn.efg").write_text(export_gambit(spiel))
    assert_same_scores(torchcfr.load_game(path), spiel)


def test_a_normal_form_of_three_players(tmp_path):
    payoffs = " ".join(map(str, np.random.default_rng(0).integers(-9, 9, 3 * 24)))
    (path := tmp_path / "game.nfg").write_text(
        text := f'NFG 1 R "" {{ "a" "b" "c" }} {{ 2 3 4 }}\n{payoffs}\n'
    )
    spiel = pyspiel.convert_to_turn_based(pyspiel.load_nfg_game(text))
    assert_same_scores(torchcfr.load_game(path), spiel)


@pytest.mark.parametrize(
    "text",
    [
        'NFG 1 R "" { "a" } { 3 } 1 5 2',
        'EFG 2 R "" { "a" } p "" 1 1 "" { "x" "y" } 1 "" { 2 } t "" 0 t "" 2 "" { 3 }',
    ],
)
def test_one_player_takes_the_best_payoff(tmp_path, text):
    (path := tmp_path / "game.efg").write_text(text)
    solution = torchcfr.solve(torchcfr.load_game(path), iterations=50, engine="torch")
    assert solution.values.tolist() == pytest.approx([5])


@pytest.mark.parametrize("kind", [list, np.array, lambda cells: np.array(cells).tolist()])
def test_an_array_that_may_hold_pairs_is_refused_and_both_remedies_work(kind):
    utility = kind([[(3, 3), (0, 5)], [(5, 0), (1, 1)]])
    with pytest.raises(torchcfr.InputError, match=r"one game .* or a batch") as caught:
        torchcfr.matrix_game(utility)
    names = {"matrix_game": torchcfr.matrix_game, "np": np, "torch": torch, "utility": utility}
    one, batch = (eval(c, names) for c in re.findall(r"matrix_game\(.*?\)\)", str(caught.value)))
    assert torchcfr.solve(one, iterations=99, engine="torch").values.tolist() == pytest.approx(
        [1, 1]
    )
    assert batch.batch_shape == (2,)


def test_other_batches_of_matrices_have_one_reading():
    for utility in ([np.eye(2), np.ones((2, 2))], [torch.eye(2)] * 2, np.ones((2, 2, 3))):
        assert torchcfr.matrix_game(utility).batch_shape == (2,)
    with pytest.raises(torchcfr.InputError, match="3 players' payoffs in each cell"):
        torchcfr.matrix_game([[[(1, 2, 3)] * 2] * 2] * 2)
