import csv
import io
import json
import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr import InputError, load_policy, solve
from torchcfr._util import spreadsheets
from torchcfr.core import tables
from torchcfr.core.labels import Listing
from torchcfr.core.tables import from_cell, to_cell

FORMULAS = ["=1+1", "+x", "-x", "@SUM(A1)", "\t=1", " =1", "'quoted", "#N/A"]
NUMBERS = ["01", "1.50", "1/2", "1-2", "1e5", "12:30", "50%", "(3)", "Mar 1", "TRUE", "", "1" * 16]
PLAIN = ["0", "17", "0pb", "Bet", "AsKd", "a,b", 'say "x"', "two\nlines\n", "a\r\nb", "é♠", "a;b "]


@pytest.fixture(scope="module")
def kuhn(load):
    return solve(load("kuhn"), iterations=20, engine="torch")


@pytest.fixture
def kuhn_rows(kuhn, tmp_path):
    kuhn.export(tmp_path / "kuhn.csv")
    return list(csv.reader((tmp_path / "kuhn.csv").read_text().splitlines()))


def as_text(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


def assert_equal(policy, other):
    torch.testing.assert_close(policy.strategies, other.strategies, rtol=0, atol=1e-15)


def walked(policy):
    """(player, infoset) -> its reach and its actions' values, by recursion over the tree."""
    game, tree, totals = policy.game, policy.game.current_tree(), {}

    def walk(node, reach):  # each player's, then chance's
        if (move := tree.move[node]) < 0:
            return tree.utility[node]
        player, name = int(tree.player[move]), tree.move_names[move]
        edges = slice(*tree.first_edge[move : move + 2])
        shares = tree.probability[edges] if player < 0 else policy.strategy(name, player).values()
        shares, values = torch.tensor(list(shares), dtype=torch.float64), []
        for branch, share in enumerate(shares):
            after = reach.clone()
            after[player] *= share
            values.append(walk(tree.first_child[node] + branch, after))
        values = torch.tensor(values)
        if player >= 0:
            others, mine = (
                reach[1 - player] * reach[2],
                [values, game.constant_sum - values][player],
            )
            row = torch.cat([reach.prod()[None], others[None], others * mine])
            totals[player, name] = totals.get((player, name), 0) + row
        return (shares @ values).numpy()[()]

    walk(0, torch.ones(3, dtype=torch.float64))
    return {key: (row[0].item(), (row[2:] / row[1]).tolist()) for key, row in totals.items()}


@pytest.mark.parametrize("name", ["kuhn", "goofspiel4", "replaced"])
def test_reach_and_values_match_a_walk_of_the_tree(name, load, tmp_path):
    game = load("kuhn").replace(chance={(): [0.5, 0.3, 0.2]}) if name == "replaced" else load(name)
    policy = solve(replace(game, constant_sum=3.0), "cfr", 5, engine="torch").policy
    policy.export(tmp_path / "s.json")
    rows, expected = json.loads((tmp_path / "s.json").read_text())["infosets"], walked(policy)
    assert len(rows) == len(expected) == game.num_infosets
    for row in rows:
        reach, values = expected[row["player"], row["infoset"]]
        assert row["reach"] == pytest.approx(reach, abs=1e-14)
        assert list(row["values"].values()) == pytest.approx(values, abs=1e-12)


def test_holdem_agrees_with_its_nodes(tmp_path):
    game = torchcfr.holdem("Ts3s2h5h", 100, 50, "AA,76s", "KK,A4s", "a", "", symmetry=False)
    solution = solve(game, iterations=5, engine="torch")
    solution.export(path := tmp_path / "s.json")
    rows = {row["infoset"]: row for row in json.loads(path.read_text())["infosets"]}
    for line in ("check", "check/check/Kd/allin 50"):
        node = solution.node(line)
        held = node.holdings()
        for hand, frequency, evs in zip(held.hands, held.frequency, held.action_ev, strict=True):
            row = rows[f"{hand}/{line}"]
            assert row["reach"] == pytest.approx(node.probability * frequency.item())
            assert list(row["values"].values()) == pytest.approx((evs - 50).tolist())
    assert_equal(load_policy(game, path), solution.policy)


def test_the_csv_of_a_matrix(tmp_path):
    game = torchcfr.matrix_game([[1, 0], [0, 3]], rows=["up", "=down"])
    torchcfr.uniform_policy(game).export(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text().splitlines() == [
        "player,infoset,action,probability,reach,value,format_version",
        "0,row,up,0.5,1.0,0.5,1",
        "0,row,'=down,0.5,1.0,1.5,1",
        "1,column,0,0.5,1.0,-0.5,1",
        "1,column,1,0.5,1.0,-1.5,1",
    ]


def test_an_infoset_that_the_opponent_avoids_has_no_values(load, tmp_path):
    game = load("kuhn").lock({card: {"Pass": 1} for card in "012"})
    torchcfr.uniform_policy(game).export(tmp_path / "s.csv")
    assert "1,1b,Bet,0.5,0.0,,1" in (tmp_path / "s.csv").read_text().splitlines()


@pytest.mark.parametrize("suffix", ["csv", "json"])
@pytest.mark.parametrize("name", ["leduc", "goofspiel4", "liars_dice4", "names"])
def test_a_policy_comes_back(name, suffix, load, tmp_path):
    names = FORMULAS + NUMBERS + PLAIN
    utility = torch.rand(len(names), 3, generator=torch.Generator().manual_seed(0))
    game = torchcfr.matrix_game(utility, rows=names) if name == "names" else load(name)
    solution = solve(game, iterations=4, engine="torch")
    solution.export(path := tmp_path / f"s.{suffix}")
    assert_equal(load_policy(game, path), solution.policy)


def test_names_that_a_spreadsheet_would_change_are_marked():
    def cell(name):
        return next(csv.reader(io.StringIO(f"{to_cell(name)},x", newline="")))[0]

    assert [cell(name) for name in FORMULAS + NUMBERS] == [f"'{n}" for n in FORMULAS + NUMBERS]
    assert [cell(name) for name in PLAIN] == PLAIN
    generator = random.Random(0)
    for _ in range(3000):
        name = "".join(generator.choices("'\"=+-@ ,;\t\r\n01e/a", k=generator.randrange(6)))
        assert from_cell(cell(name)) == name
        assert not cell(name).startswith(tuple("=+-@\t\r"))


@pytest.mark.parametrize(
    "save",
    [
        lambda rows: as_text(rows, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
        lambda rows: as_text(
            [[f" {c}" + " " * (k % 2) for c in r] for k, r in enumerate(rows)]
        ).encode(),
        lambda rows: as_text(rows, delimiter="\t").encode("utf-16"),
        lambda rows: as_text(rows, delimiter=";").replace(".", ",").encode("cp1252"),
        lambda rows: as_text([["Kuhn"], [], rows[0], *rows[:0:-1], [""] * 7, ["a note"]]).encode(),
        lambda rows: as_text(
            [[c.upper() for c in rows[0][3::-1]], *(r[3::-1] for r in rows[1:])]
        ).encode(),
    ],
    ids=["quotes", "spaces", "utf-16", "semicolons", "title and order", "columns"],
)
def test_a_spreadsheet_may_save_it(save, kuhn, kuhn_rows, tmp_path):
    (path := tmp_path / "saved.csv").write_bytes(save(kuhn_rows))
    assert_equal(load_policy("kuhn", path), kuhn.policy)


@pytest.mark.parametrize(
    ("form", "step"), [(".1f", 0.1), (".2f", 0.01), (".0%", 0.01), (".1%", 1e-3)]
)
def test_rounded_probabilities_are_rescaled(form, step, load, tmp_path):
    solution = solve(load("leduc"), iterations=4, engine="torch")
    solution.export(path := tmp_path / "s.csv")
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    first, rows = float(rows[0][3]), [[*row[:3], format(float(row[3]), form)] for row in rows]
    path.write_text(as_text([header, *rows]))
    strategies = load_policy(solution.game, path).strategies
    torch.testing.assert_close(strategies, solution.policy.strategies, rtol=0, atol=1.2 * step)
    rows[0][3] = format(first + 3 * step, form)
    path.write_text(as_text([header, *rows]))
    with pytest.raises(InputError, match="no probability distribution"):
        load_policy(solution.game, path)


@pytest.mark.parametrize(
    ("row", "column", "cell", "message"),
    [
        (0, 3, "p", "no header"),
        (1, 0, "2", "line 2: the player is '2'"),
        (1, 1, "7", "has no infoset '7'"),
        (1, 2, "Bet", "listed twice"),
        (1, 2, "Raise", "Unknown action"),
        (1, 3, "nan", "line 2: the probability is 'nan'"),
        (1, 3, "0.01", "infoset '0' sum to .* no probability distribution"),
        (1, 6, "2", "version 2.*Upgrade"),
    ],
)
def test_a_wrong_cell_is_named(row, column, cell, message, kuhn_rows, tmp_path):
    kuhn_rows[row][column] = cell
    (path := tmp_path / "wrong.csv").write_text(as_text(kuhn_rows))
    with pytest.raises(InputError, match=message):
        load_policy("kuhn", path)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("csv", "\n1,", "\n0,,,0.5\n1,", "line 14: it has no infoset"),
        ("json", '"strategy":', '"strategy": {"Bet": 1}, "strategy":', "'strategy' twice"),
    ],
)
def test_nothing_is_dropped_in_silence(suffix, old, new, message, kuhn, tmp_path):
    kuhn.export(path := tmp_path / f"s.{suffix}")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_policy("kuhn", path)


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_a_mutated_file_is_a_policy_or_an_input_error(suffix, kuhn, tmp_path):
    kuhn.export(path := tmp_path / f"s.{suffix}")
    text, generator, refused = path.read_text(), random.Random(0), 0
    for _ in range(300):
        at, cut = generator.randrange(len(text)), generator.choice([0, 1, 5, 10_000])
        path.write_text(text[:at] + generator.choice('",\n[]{}:-e9 ') + text[at + cut :])
        try:
            assert torchcfr.exploitability(kuhn.game, load_policy(kuhn.game, path)) < 0.01
        except InputError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 100


def test_what_cannot_be_exported(kuhn, load, tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.json"):
        kuhn.export(tmp_path / "s.xlsx")
    with pytest.raises(InputError, match="Pick one"):
        torchcfr.uniform_policy(torchcfr.matrix_game(torch.ones(2, 2, 2))).export(
            tmp_path / "s.csv"
        )
    game = load("goofspiel4")
    weights = torch.rand(game.payoff.shape[0], generator=torch.Generator().manual_seed(0))
    untied = game.treeplexes[0].normalize(weights), torchcfr.uniform_policy(game).strategies[1]
    with pytest.raises(InputError, match="tied infosets"):
        torchcfr.Policy(game, untied).export(tmp_path / "s.csv")
    assert not list(tmp_path.iterdir())


def test_a_name_of_many_months_is_written_without_backtracking():
    assert to_cell(name := "1 " + "mar" * 200 + "!") == name


def test_numbers_are_written_as_python_writes_them():
    random_bits = np.random.default_rng(0).integers(0, 2**64, 5000, np.uint64).view(float)
    tens = 10.0 ** np.arange(-12, 24)
    edges = tens, np.nextafter(tens, 0), -1.2345 * tens, [0, -0.0, np.inf, -np.inf, np.nan, 5e-324]
    numbers = np.concatenate([random_bits, *edges])
    assert spreadsheets.format_floats(numbers, "nan") == [*map(repr, numbers.tolist())]


@pytest.mark.parametrize("name", ["goofspiel4", "leduc5", "spot"])
def test_names_by_the_block_are_those_of_each_infoset(name, load):
    spot = "Ts3s2h5h", 100, 50, "AA,76s", "KK", "a", ""
    game = torchcfr.holdem(*spot) if name == "spot" else load(name)
    for player, labels in enumerate(game.labels):
        own, expected = Listing.of(game, player), [*game.treeplexes[player].distinct_infosets()]
        assert own.names.tolist() == [labels.name(j) for j, _ in expected]
        rows = [dict(zip(labels.actions(j), span, strict=True)) for j, span in expected]
        assert [*own.rows(np.arange(len(own.actions)))] == rows


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_pieces_leave_no_seams(suffix, kuhn, tmp_path, monkeypatch):
    kuhn.export(whole := tmp_path / f"whole.{suffix}")
    monkeypatch.setattr(tables, "PIECE", 4)
    monkeypatch.setattr(spreadsheets, "ROWS", 3)
    kuhn.export(path := tmp_path / f"s.{suffix}")
    assert path.read_bytes() == whole.read_bytes()
    assert_equal(load_policy(kuhn.game, path), kuhn.policy)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([*lines[:9], lines[1], *lines[9:]]))
    with pytest.raises(InputError, match="listed twice"):
        load_policy(kuhn.game, path)


@pytest.mark.parametrize(
    "spec",
    [
        "leduc_poker",
        "kuhn_poker(players=3)",
        "blotto(coins=4,fields=3)",
        "sheriff(num_rounds=1)",
        "goofspiel(num_cards=3)",
    ],
)
def test_openspiels_table_has_the_rows_of_its_own_walk(spec, load):
    from open_spiel.python.policy import TabularPolicy

    game = load(spec)
    ours, theirs = torchcfr.uniform_policy(game).to_openspiel(), TabularPolicy(game.to_openspiel())
    assert [*ours.state_lookup.items()] == [*theirs.state_lookup.items()]
    assert [s.history() for s in ours.states] == [s.history() for s in theirs.states]
    np.testing.assert_allclose(ours.action_probability_array, theirs.action_probability_array)
