"""saved/poker.npz was written once, in format version 4. Never write it again.

It holds no names, so the builder must never change the order of the sequences.
"""

from pathlib import Path

import pytest
import torch

from torchcfr import Solution, load_game, score, solve

SPEC = (
    "universal_poker(betting=limit,numRounds=3,blind=1 2,raiseSize=2 2 4,firstPlayer=1 2 1,"
    "maxRaises=1 0 1,numSuits=2,numRanks=3,numBoardCards=0 1 1)"
)


def test_a_saved_poker_is_read_and_continued():
    saved, game = Solution.load(Path(__file__).parent / "saved" / "poker.npz"), load_game(SPEC)
    assert saved.value.item() == pytest.approx(-0.0593648768, abs=1e-9)
    shares = saved.policy.probabilities("3d/bet/call/2c/call/call/4c")
    assert shares[0].item() == pytest.approx(0.9090239996, abs=1e-9)
    for each in (game, saved.game):
        torch.testing.assert_close(score(each, saved).gains, saved.gains)
    resumed = solve(game, "dcfr", 15, engine="torch", start=saved)
    torch.testing.assert_close(resumed.gains, solve(game, "dcfr", 15, engine="torch").gains)
