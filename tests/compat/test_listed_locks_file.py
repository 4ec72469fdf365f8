"""saved/listed_locks.npz was written once, in format version 6. Never write it again.

Its locks are a list, as those of a large game of cards are.
"""

from pathlib import Path

import numpy as np

from torchcfr import Solution, holdem, solve

PATH = Path(__file__).parent / "saved" / "listed_locks.npz"


def test_a_file_with_a_list_of_locks_is_read_and_continued():
    assert "game/locks/0/sequences" in np.load(PATH)
    assert Solution.load(PATH).strategy("AsAh/check/allin") == {"fold": 0.25, "call": 0.75}
    game = holdem("Qh7h4s9c2d", pot=100, stack=300, oop="AA,76s", ip="JJ,KQs")
    game = game.lock({"76s": {"check": 1}, "AA/check/allin": {"fold": 0.25, "call": 0.75}})
    assert solve(game, "dcfr", 6, engine="torch", start=PATH).iterations == 6
