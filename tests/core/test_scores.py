"""`Scores` is the tuple (value, best), and loses no other figure on its way."""

import copy
import pickle

import pytest
import torch
from torch.utils._pytree import tree_map

import torchcfr
from torchcfr.core.state import Scores


def uniform_scores(*arrays):
    game = torchcfr.matrix_game(*arrays)
    return torchcfr.score(game, torchcfr.uniform_policy(game))


def test_it_behaves_as_a_named_tuple():
    scores = uniform_scores([[1, 0], [0, 3]])
    assert isinstance(scores, tuple)
    assert [each.tolist() for each in (*scores, *scores._asdict().values())] == [1, [1.5, -0.5]] * 2
    assert scores._replace(best=torch.tensor([2.0, 0.0])).exploitability == 1
    match scores:
        case Scores(value, best):
            assert (value.item(), best.tolist()) == (1, [1.5, -0.5])


@pytest.mark.parametrize(
    "clone",
    [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s)), lambda s: tree_map(torch.clone, s)],
)
def test_a_copy_keeps_each_players_value(clone):
    scores = clone(uniform_scores([[6, 2], [7, 0]], [[6, 7], [2, 5]]))
    assert (scores.values.tolist(), scores.gains.tolist()) == ([3.75, 5], [0.25, 1])
