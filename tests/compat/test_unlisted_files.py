"""These files in saved/ were written once, in format version 2. Never write them again.

They hold arrays in the treeplex's order and no names, so a builder must never change that order.
"""

import zlib
from pathlib import Path

import pytest
import torch

from tests.games.public.test_rules import leduc_game
from torchcfr import Solution, load_game, score, solve
from torchcfr.games.openspiel.opening import open_game
from torchcfr.games.phantom.board import board_of
from torchcfr.games.phantom.game import _usual_cut
from torchcfr.games.phantom.infosets import find_infosets

SAVED = Path(__file__).parent / "saved"


def unlisted(spec):
    return load_game(spec, max_histories=1)


GAMES = {
    "phantom": lambda: unlisted("dark_hex(num_rows=3,num_cols=2)"),
    "phantom_abrupt": lambda: unlisted("dark_hex(board_size=2,gameversion=adh)").tremble(0.01),
    "liars_dice": lambda: unlisted("liars_dice(numdice=2,dice_sides=2)"),
    "public": lambda: leduc_game().lock({"5": [0.25, 0.75]}),
}
# After 10 iterations of dcfr: the value, an infoset, and the probability of its first action.
FIGURES = {
    "phantom": (-0.9810541968, "..\n.o\nx.\n4\n1,3 1,4 ", 0.0472972973),
    "phantom_abrupt": (0.4969570417, ".o\n.x\n5\n1,3 1,1 ", 0.7779736464),
    "liars_dice": (0.8663501313, "11 4-2", 1.0),
    "public": (-0.2084259651, "5 call raise call 1 call", 0.4279191675),
}


@pytest.mark.parametrize("name", GAMES)
def test_a_version_2_solution_is_read_and_continued(name):
    saved, game = Solution.load(SAVED / f"{name}.npz"), GAMES[name]()
    value, infoset, share = FIGURES[name]
    assert saved.value.item() == pytest.approx(value, abs=1e-9)
    assert saved.policy.probabilities(infoset)[0].item() == pytest.approx(share, abs=1e-9)
    for each in (game, saved.game):
        scores = score(each, saved)
        torch.testing.assert_close((scores.value, scores.gains), (saved.value, saved.gains))
    resumed = solve(game, "dcfr", 15, engine="torch", start=saved)
    whole = solve(game, "dcfr", 15, engine="torch")
    torch.testing.assert_close((resumed.value, resumed.gains), (whole.value, whole.gains))


@pytest.mark.parametrize(
    ("spec", "checksum"),
    [
        ("dark_hex(num_rows=4,num_cols=2,gameversion=adh)", 186407676),
        pytest.param("phantom_ttt", 2519984084, marks=pytest.mark.slow),
        pytest.param("dark_hex3", 3318683022, marks=pytest.mark.slow),
    ],
)
def test_boards_too_large_for_a_file_here_keep_their_order(spec, checksum):
    assert order_checksum(spec) == checksum


def order_checksum(spec):
    board, checksum = board_of(open_game(spec)), 0
    for player in (0, 1):
        infosets = find_infosets(board, player, _usual_cut(board))
        for array in (infosets.treeplex.find_parents(), infosets.views):
            checksum = zlib.crc32(array.astype("<i4"), checksum)
    return checksum
