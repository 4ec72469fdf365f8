"""Runs whose input is now read as another game, or refused.

Release 1c0fb1c wrote those in readings/, most with 10 iterations. Never write them again.
"""

import shutil
from pathlib import Path

import pytest

import torchcfr
from tests.support.commands import command, result
from torchcfr import InputError, deep
from torchcfr.search.holdem import Situation, solve_situations

# That release's value and exploitability after 20 iterations without a break.
UNBROKEN = {
    "margin": (0.00917166009938357, 0.004737103174603175),
    "pairs": (1.1078509070294786, 0.005357142857142838),
    "stacks": (-0.018990732302135882, 0.01588229833843871),
    "hex": (0.9952380952380953, 0.00297619047619041),
    "donks": (-29.129003867550246, 0.8502340319399533),
    "range": (42.02080394968259, 2.0622893023202558),
    "threshold": (36.562916223789124, 4.612624180437848),
}


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "readings", tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("*/config.yaml"):
        path.write_text(path.read_text().replace("/tmp/project", str(tmp_path)))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", UNBROKEN)
def test_the_command_continues_with_the_stored_game(name):
    for total in (15, 20):
        assert command(f"resume={name} iterations={total} outputs=[] progress=false") == 0
    found = result(name)["value"], result(name)["exploitability"]
    assert found == pytest.approx(UNBROKEN[name], rel=1e-6)


@pytest.mark.parametrize("name", UNBROKEN)
def test_so_does_a_program(name):
    start = torchcfr.Solution.load(f"{name}/solution.npz")
    solution = torchcfr.solve(start.game, "cfr+", 20, start=start, engine="torch")
    found = solution.value.item(), solution.exploitability.item()
    assert found == pytest.approx(UNBROKEN[name], rel=1e-6)


@pytest.mark.parametrize("name", ["hex", "stacks"])
def test_a_stored_game_is_still_openspiels(name):
    solution = torchcfr.Solution.load(f"{name}/solution.npz")
    again = torchcfr.exploitability(solution.game, solution.to_openspiel())
    assert again.item() == pytest.approx(solution.exploitability.item())


def test_a_sampling_run_continues_too():
    trainer = deep.Trainer("dark_hex(board_size=2)", start="hex_sampled/checkpoint.npz")
    list(trainer.run(3))
    assert trainer.episodes == result("hex_sampled")["episodes"] * 3 / 2


@pytest.mark.parametrize("gone", [False, True])
def test_the_command_continues_a_sampling_run_with_its_stored_game(gone):
    expected = deep.train(None, iterations=3, start="stacks_sampled/checkpoint.npz").scores()
    if gone:
        Path("short.game").unlink()
    for total in (2, 3):
        assert command(f"resume=stacks_sampled iterations={total}") == 0
    found = result("stacks_sampled")
    assert found["game"] == "short"
    figures = expected.value.item(), expected.exploitability.item()
    assert (found["value"], found["exploitability"]) == pytest.approx(figures)


def test_a_program_is_told_how_to_continue_it():
    start = "stacks_sampled/checkpoint.npz"
    with pytest.raises(InputError, match="game=None"):
        deep.Trainer("short.game", start=start)
    trainer, stored = deep.Trainer(game=None, start=start), result("stacks_sampled")
    figures = trainer.scores().value.item(), trainer.exploitability.item()
    assert figures == pytest.approx((stored["value"], stored["exploitability"]))  # that release's
    assert list(trainer.run(3)) == [3]


def test_a_run_that_does_not_hold_its_game_says_so():
    game = torchcfr.load_game("kuhn")
    game = game.replace(payoffs=2 * game.terminal_payoffs())
    deep.Trainer(game, "outcome_mccfr").save("doubled.npz")
    with pytest.raises(InputError, match="does not hold its game"):
        deep.Trainer(None, start="doubled.npz")


def test_a_folder_of_values_keeps_its_donks():
    script = "set_bet_sizes ip,turn,bet,50\nset_bet_sizes oop,river,bet,75"
    situations = [Situation("Kd8c5h2s", 60, 240, "QQ+", "JJ,AKs")] * 2
    options = {"iterations": 3, "workers": 1}
    with pytest.raises(InputError, match="donks was"):
        other = f"{script}\nset_bet_sizes oop,river,donk,30"
        solve_situations(situations, "values", bets=other, **options)
    old, new = solve_situations(situations, "values", bets=script, **options)
    assert new["values"].numpy() == pytest.approx(old["values"].numpy(), abs=1e-3)
