"""`Scores` is the tuple (value, best), and loses no other figure on its way."""

import copy
import pickle

import pytest
import torch
from torch.utils._pytree import tree_map

import torchcfr
from torchcfr.core.policy import as_policy


def uniform_scores(*arrays):
    game = torchcfr.matrix_game(*arrays)
    return torchcfr.score(game, torchcfr.uniform_policy(game))


def test_it_unpacks_as_the_value_and_the_best_responses():
    value, best = uniform_scores([[1, 0], [0, 3]])
    assert (value.item(), best.tolist()) == (1, [1.5, -0.5])


@pytest.mark.parametrize(
    "clone",
    [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s)), lambda s: tree_map(torch.clone, s)],
)
def test_a_copy_keeps_each_players_value(clone):
    scores = clone(uniform_scores([[6, 2], [7, 0]], [[6, 7], [2, 5]]))
    assert (scores.values.tolist(), scores.gains.tolist()) == ([3.75, 5], [0.25, 1])


def test_each_player_may_come_from_a_source_of_its_own(load):
    from open_spiel.python.policy import TabularPolicy

    kuhn = load("kuhn")
    own = [TabularPolicy(kuhn.to_openspiel(), players=[player]) for player in (0, 1)]
    start = torchcfr.solve(kuhn, iterations=0, engine="torch")
    whole = TabularPolicy(kuhn.to_openspiel()).to_dict()
    for policy in own, [start, start], [own[0].to_dict(), start], whole:
        assert torchcfr.score(kuhn, policy).nash_conv.item() == pytest.approx(11 / 12)
    with pytest.raises(torchcfr.InputError, match="for that player"):
        torchcfr.score(kuhn, own[::-1])


def test_openspiels_table_may_list_illegal_actions(load):
    leduc = load("leduc")
    table = torchcfr.uniform_policy(leduc).to_openspiel().to_dict()
    assert torchcfr.score(leduc, table).nash_conv.item() == pytest.approx(4.747222222)


def test_only_the_strategies_that_are_needed_are_asked_for(load):
    kuhn = load("kuhn")
    uniform = torchcfr.uniform_policy(kuhn)
    first, second = (dict(uniform.items(player)) for player in (0, 1))
    for opponent in first, [uniform, None]:
        response = torchcfr.best_response(kuhn, opponent, player=1)
        assert torchcfr.score(kuhn, response).values[1].item() == pytest.approx(5 / 12)
    assert torchcfr.score(kuhn.lock(second), first).value.item() == pytest.approx(1 / 8)


def test_a_checked_policy_has_contiguous_tensors_of_its_own():
    game = torchcfr.load_game("kuhn")
    given = [own.expand(3, -1).T.contiguous().T for own in torchcfr.uniform_policy(game).strategies]
    for own, checked in zip(given, as_policy(game, given).strategies, strict=True):
        assert checked.is_contiguous() and checked.data_ptr() != own.data_ptr()
        torch.testing.assert_close(checked, own)
