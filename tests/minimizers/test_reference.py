"""The paper's games, against figures from other implementations."""

import pytest

import torchcfr
from tests.support.figures import EXPLOITABILITY

# Histories and infosets from Table 2 of Xu et al. 2024; values from the sequence-form LP.
GAMES = {
    "kuhn": (58, 12, -1 / 18),
    "leduc": (9_457, 936, -0.085606424078),
    "liars_dice4": (8_181, 1_024, 1 / 16),
    "liars_dice5": (51_181, 5_120, 1 / 125),
    "goofspiel4": (1_077, 270, 0),
    "goofspiel5": (26_931, 3_252, 0),
    "goofspiel_imp4": (1_077, 162, 0),
    "goofspiel_imp5": (26_931, 2_124, 0),
    "battleship2": (10_069, 3_286, 5 / 8),
    "battleship3": (732_607, 81_027, 10 / 49),
    "nfg2": (7, 2, 2 / 3),
    "nfg3": (13, 2, 2 / 3),
}


@pytest.mark.parametrize("name", EXPLOITABILITY)
def test_early_iterations(load, backend, name):
    for algo, curve in EXPLOITABILITY[name].items():
        solver = torchcfr.Solver(load(name), algo, **backend)
        for t, expected in curve.items():
            solver.step(t - solver.iterations)
            found = solver.scores().exploitability.item()
            assert found == pytest.approx(expected, rel=1e-6), (algo, t)


@pytest.mark.parametrize("name", GAMES)
def test_size_and_value(load, name):
    histories, infosets, value = GAMES[name]
    game = load(name)
    assert (game.num_histories, game.num_infosets) == (histories, infosets)
    solution = torchcfr.solve(game, target=1e-5)
    assert solution.exploitability <= 1e-5
    assert abs(solution.value - value) <= 2 * solution.exploitability + 1e-12


def test_liars_dice_6_fits_the_default_budget():
    solution = torchcfr.solve("liars_dice(numdice=1,dice_sides=6)", target=1e-3)
    assert abs(solution.value + 0.0271317829457) <= 2 * solution.exploitability <= 2e-3


@pytest.mark.parametrize(("name", "untied"), [("goofspiel4", 322), ("goofspiel5", 8_052)])
def test_goofspiel_is_tied_with_one_notice(name, untied, caplog):
    game = torchcfr.load_game(name)
    assert sum(treeplex.num_infosets for treeplex in game.treeplexes) == untied
    assert ["imperfect recall" in message for message in caplog.messages] == [True]


def test_leduc_and_kuhn_converge(load):
    leduc = torchcfr.solve(load("leduc"), "pdcfr+")
    assert (leduc.iterations, leduc.engine) == (20_000, "fused")
    assert leduc.exploitability < 1e-6
    assert torchcfr.solve(load("kuhn"), "pdcfr+", target=1e-12).exploitability <= 1e-12
