"""Data frames, and what a notebook shows."""

import sys
from xml.etree import ElementTree

import pandas
import pytest
import torch

import torchcfr
from torchcfr import Decision, InputError, solve
from torchcfr.games.public.places import CardLabels

NAME = '<script>alert("&")</script>'


@pytest.fixture(scope="module")
def river():
    spot = torchcfr.holdem("Ts3h2h5c9s", 100, 100, oop="AA,76s:0.5", ip="KK", bets="a")
    return solve(spot, iterations=200, engine="torch")


def shown(thing):
    return ElementTree.fromstring(thing._repr_html_())


def text(thing):
    return " ".join(shown(thing).itertext())


def test_a_frame_is_the_exported_table(load, river, tmp_path):
    for thing in solve(load("kuhn"), iterations=9, engine="torch"), river, river.node("check"):
        thing.export(path := tmp_path / "table.csv")
        read = pandas.read_csv(path).drop(columns="format_version", errors="ignore")
        pandas.testing.assert_frame_equal(thing.to_pandas(), read)
    held = river.node().holdings("ip")
    assert held.to_pandas().ev.tolist() == held.ev.tolist()


def test_without_pandas_the_message_says_what_to_install(river, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        river.to_pandas()


def test_users_names_stay_text():
    game = torchcfr.python_game(
        lambda history: len(history[0]) if history else Decision(0, NAME, [NAME, "b"]), name=NAME
    )
    solution = solve(game, iterations=9, engine="torch")
    for thing, count in (game, 1), (solution, 3), (solution.policy, 3):
        assert text(thing).count(NAME) == count and not shown(thing).findall(".//script")


def test_a_solution_shows_its_figures(load):
    solution = solve(load("kuhn"), target=1e-3, engine="torch")
    words = text(solution)
    assert f"exploitability {solution.exploitability:.3g} target met" in words
    assert f"{solution.strategy('1b')['Bet']:.1%}" in words and "more infoset" not in words
    assert "924 more infosets" in text(torchcfr.uniform_policy(load("leduc")))
    assert "Nash equilibrium" in text(solve("kuhn_poker(players=3)", iterations=2, engine="torch"))


def test_a_batch_shows_its_range():
    game = torchcfr.matrix_game(torch.tensor([1.0, 2.0]).reshape(2, 1, 1))
    solution = solve(game, iterations=1, engine="torch")
    assert "value 1 to 2" in text(solution) and "batch" in text(solution.policy)
    with pytest.raises(InputError, match="Pick one"):
        solution.to_pandas()


def test_a_large_solution_makes_no_policy_and_reads_no_name(river, monkeypatch):
    monkeypatch.setattr(type(river.game), "table_limit", 5)
    monkeypatch.delattr(CardLabels, "name")
    solution = solve(river.game, iterations=1, engine="torch")
    for thing in solution, solution.game:
        assert f"{river.game.num_infosets}" in text(thing)
    assert "policy" not in vars(solution)


def test_a_node_shows_its_grid(river):
    cells = {cell.text: cell for cell in shown(river.node()).findall("div/div")}
    assert len(cells) == 169 and [*cells][:2] == ["AA", "AKs"]
    assert {name for name, cell in cells.items() if cell.get("title")} == {"AA", "76s"}
    assert "100% 50.0%" in cells["76s"].get("style")
    assert f"check {river.node().strategy('76s')['check']:.1%}" in cells["76s"].get("title")
    assert "next showdown" in text(river.node("check/check"))
