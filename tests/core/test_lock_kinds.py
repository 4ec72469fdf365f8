"""Locks of one action, of every card and of a range's frequency, against linear programs."""

from collections import defaultdict

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.sequence_lp import Polytope, matrix_of, value_of
from torchcfr import InputError
from torchcfr.core.scoring import reaches_of

FACING_A_BET = ("0b", "1b", "2b")
RANGES = {"AsAh": 1, "QsQh": 0.5, "7s6s": 0.8}, {"KsKh": 1, "JsJh": 0.7, "9d8d": 0.4}


def overall(**row):
    return {"overall": row}


def leduc_case(game, seed, frequencies, tremble=0.0):
    """Random locks of one action, and of frequencies over the hands at a public state."""
    generator, sides = np.random.default_rng(seed), [Polytope(game, p, tremble) for p in (0, 1)]
    locked = game.tremble(tremble)
    for player, side in enumerate(sides):
        states, locks = defaultdict(list), {}
        for name, row in torchcfr.uniform_policy(game).items(player):
            if len(row) == 3:
                states[name.partition("[Round")[2]].append(name)
        groups = [states[key] for key in generator.permutation(sorted(states))]
        for number, names in enumerate(groups[:12]):
            action = str(generator.choice(["Fold", "Call", "Raise"]))
            share = generator.uniform(0.3, 0.6)
            if number < frequencies:  # chance deals all hands equally often
                locks[tuple(names)] = {"overall": {action: share}}
                side.frequency(dict.fromkeys(names, 1), action, share)
            locks[names[0]] = {action: generator.uniform(0, 0.7)}
            side.lock(names[0], locks[names[0]])
        locked = locked.lock(locks, player)
    return locked, sides


def check(plain, locked, sides, solution, most):
    matrix = matrix_of(plain)
    x, y = (reach.cpu().numpy() for reach in reaches_of(solution.game, solution.policy.strategies))
    assert max(sides[0].violation(x), sides[1].violation(y)) < 1e-12
    value = x @ matrix @ y
    gains = [sides[0].best(matrix @ y) - value, sides[1].best(-x @ matrix) + value]
    for scores in (solution, torchcfr.score(locked, solution)):
        assert scores.value.item() == pytest.approx(value, abs=1e-10)
        assert scores.gains.tolist() == pytest.approx(gains, abs=2e-7)
    assert solution.exploitability <= most
    assert abs(value - value_of(matrix, *sides)) <= 2 * most + 1e-7
    response = torchcfr.best_response(locked, solution, 1)
    reach = reaches_of(locked, response.strategies)[1].numpy()
    assert sides[1].violation(reach) < 1e-8
    assert value - x @ matrix @ reach == pytest.approx(gains[1], abs=2e-7)
