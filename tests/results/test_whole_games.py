"""A game with no code of the user's opens whole from a file, and continues."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchcfr
from tests.results.test_storage import npy, rewrite
from tests.support.public import random_policy, random_public
from torchcfr import FactoredPayoff, Game, InputError, Solution, cut, matrix_game, solve
from torchcfr.search.depth import ExactValues

KUHN = torchcfr.load_game("kuhn")
PLAY = random_policy(KUHN)
MATRIX = matrix_game([[3, -1], [-2, 4]])
EXACT = ExactValues("dcfr", 2, None)


def bare(game):
    return Game("bare", game.treeplexes, game.payoff, game.labels)


def part_of(game):
    return game.subgame(game.public_states()[1], random_policy(game))


def member(make):
    games = KUHN.replace(payoffs=KUHN.terminal_payoffs() * torch.tensor([[1.0], [2.0]]))
    return solve(make(games), iterations=0, engine="torch")[1].game


GAMES = {
    "subgame": lambda: KUHN.subgame("1p", PLAY),
    "beliefs": lambda: KUHN.subgame("1p", PLAY).with_beliefs((np.eye(3) + 0.1, [1, 2, 3])),
    "rounded": lambda: KUHN.subgame("1p", PLAY).to(dtype="float32"),
    "constraints": lambda: (
        KUHN.lock({"1p": [1, 0]})
        .tremble(0.1)
        .subgame("1p", PLAY)
        .lock({"1p": None, "1pb": [0.2, 0.8]})
        .tremble(0)
    ),
    "nested": lambda: part_of(KUHN.subgame("1p", PLAY)),
    "public subgame": lambda: part_of(random_public(3)[0]),
    "member": lambda: member(lambda games: games.subgame("1p", PLAY)),
    "cut member": lambda: member(lambda games: cut(games, EXACT, depth=1)),
    "restricted member": lambda: member(lambda games: games.lock(PLAY, 1, weight=0.5)),
    "cut": lambda: cut(KUHN, EXACT, depth=1).tremble(0.1),
    "cut subgame": lambda: cut(KUHN.subgame("1p", PLAY), EXACT, depth=1).with_beliefs(
        ([1, 2, 3], [3, 1, 1])
    ),
    "cut holdem": lambda: cut(
        torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AsAh,QsQh", "KsKh", "a", "a"), EXACT, depth=1
    ),
    "sparse": lambda: bare(KUHN),
    "dense": lambda: bare(MATRIX),
    "multilinear": lambda: bare(matrix_game([[1, 0], [0, 2]], [[0, 1], [3, 0]])),
    "factored": lambda: replace(
        MATRIX,
        payoff=FactoredPayoff.of([[0, 0], [1, 2], [3, 1]], [1, -2], [[0, 0], [1, 0], [1, 2]]),
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_it_opens_whole_and_continues(name, tmp_path):
    game = GAMES[name]()
    solve(game, "dcfr", 2, engine="torch").save(tmp_path / "a.npz")
    saved, unbroken = Solution.load(tmp_path / "a.npz"), solve(game, "dcfr", 4, engine="torch")
    assert (saved.game.name, saved.game.dtype) == (game.name, game.dtype)
    for own in saved.game, game:
        resumed = solve(own, saved.algo, 4, start=saved, engine="torch")
        assert torch.equal(resumed.exploitability, unbroken.exploitability)
        assert dict(resumed.policy) == dict(unbroken.policy)


def test_a_saved_subgame_is_still_a_subgame(tmp_path):
    solution = solve(KUHN.subgame("1p", PLAY), iterations=3, engine="torch")
    solution.save(tmp_path / "a.npz")
    saved = Solution.load(tmp_path / "a.npz")
    torch.testing.assert_close(saved.game.hand_values(saved), solution.game.hand_values(solution))
    assert saved.to_pandas().equals(solution.to_pandas())


@pytest.mark.parametrize("array", ["payoff/sequences/0", "players/0/parents"])
def test_an_index_beyond_the_game_is_damage(array, tmp_path):
    solve(bare(KUHN), iterations=1, engine="torch").save(path := tmp_path / "a.npz")
    with np.load(path) as file:
        wrong = npy(file[f"game/{array}"] + 100)
    rewrite(path, lambda _, members: members.update({f"game/{array}.npy": wrong}))
    with pytest.raises(InputError, match="damaged"):
        Solution.load(path)
