"""A policy as a `Mapping`."""

from collections.abc import Mapping

import pytest
import torch

import torchcfr
from torchcfr import Decision, InputError, uniform_policy
from torchcfr.core import labels


def same_names(history):
    """Both players call their infoset "move"."""
    if len(history) < 2:
        return Decision(len(history), "move", "ab")
    return {"aa": 3, "ab": -1, "ba": -2, "bb": 1}["".join(history)]


def solved(game):
    return torchcfr.solve(game, iterations=20, engine="torch")


def test_it_is_the_table_that_openspiel_has(load):
    policy = solved(load("kuhn")).policy
    table = policy.to_openspiel()
    assert isinstance(policy, Mapping) and len(policy) == 12
    assert set(policy) == set(table.state_lookup) == policy.keys()
    assert {name: [*row.values()] for name, row in policy.items()} == {
        name: table.policy_for_key(name).tolist() for name in table.state_lookup
    }
    assert dict(policy) == dict(policy.items(0)) | dict(policy.items(player=1))
    assert list(policy.values()) == [policy[name] for name in policy]
    assert "1b" in policy and (1, "1b") in policy
    assert not any(key in policy for key in ("9", (0, "1b"), (7, "1b"), None))


def test_an_unknown_name_is_a_key_error_with_a_hint(load):
    policy = uniform_policy(load("kuhn"))
    assert policy.get("1bb", 5) == 5
    with pytest.raises(KeyError, match=r"^Unknown infoset '1bb'") as error:
        policy["1bb"]
    assert isinstance(error.value, InputError)


def test_it_is_hashed_and_compared_by_identity(load):
    first, second = (uniform_policy(load("kuhn")) for _ in range(2))
    assert first == first and first != second and len({first, second, first}) == 2
    assert dict(first) == dict(second)


def test_shared_names_keep_both_players_strategies():
    game = torchcfr.python_game(same_names)
    solution = solved(game)
    policy = solution.policy
    assert dict(policy) == {(p, "move"): policy.strategy("move", p) for p in (0, 1)}
    assert policy[0, "move"] != policy[1, "move"] and "move" in policy
    with pytest.raises(InputError, match="Both players"):
        policy.get("move")
    for table in dict(policy), {tuple(key): row for key, row in policy.items()}:
        torch.testing.assert_close(torchcfr.exploitability(game, table), solution.exploitability)
    torch.testing.assert_close(solved(game.lock(policy)).value, solution.value)


def test_a_name_that_is_a_pair_stays_a_name():
    def rules(history):
        if len(history) < 2:
            return Decision(len(history), ["x", (0, "x")][len(history)], ["ab", "cd"][len(history)])
        return float(history == ("a", "c"))

    policy = uniform_policy(torchcfr.python_game(rules))
    assert [*policy[0, "x"]] == ["c", "d"] and [*policy["x"]] == ["a", "b"]


@pytest.mark.parametrize("kind", ["tied", "symmetric"])
def test_every_key_is_found_once(load, kind):
    if kind == "tied":
        game = load("goofspiel(num_cards=3,imp_info=False,points_order=descending)")
    else:
        game = torchcfr.holdem("Ts3s2s5s9s", 100, 100, oop="AA,QQ", ip="KK", bets="a")
        assert game.has_symmetry
    solution = solved(game)
    table = dict(solution.policy)
    assert len(table) == len(solution.policy) == game.without_symmetry().num_infosets
    torch.testing.assert_close(torchcfr.exploitability(game, table), solution.exploitability)


def test_a_batch_has_lists_and_a_policy_for_each_player_keeps_its_gradient():
    game = torchcfr.matrix_game(torch.arange(12.0).reshape(3, 2, 2).sin())
    policy = solved(game).policy
    assert [len(shares) for row in policy.values() for shares in row.values()] == [3] * 4
    tracked = tuple(strategy.clone().requires_grad_() for strategy in policy.strategies)
    uniform = uniform_policy(game)
    value = torchcfr.score(game, [torchcfr.Policy(game, tracked), uniform]).value
    assert value.requires_grad
    assert value.equal(torchcfr.score(game, [tracked[0], uniform.strategies[1]]).value)


def test_too_many_keys_are_refused_but_still_found(load, monkeypatch):
    monkeypatch.setattr(labels, "MOST_KEYS", 11)
    policy = uniform_policy(load("kuhn"))
    assert len(policy) == 12 and "1b" in policy
    with pytest.raises(InputError, match="12 infosets, too many to list"):
        dict(policy)


@pytest.mark.parametrize("name", ["goofspiel4", "batch", "spot"])
def test_views_give_what_each_key_finds(name, load, monkeypatch):
    monkeypatch.setattr("torchcfr.core.labels.PIECE", 7)
    numbers = torch.rand(2, 3, 4, 5, generator=torch.Generator().manual_seed(0))
    game = {
        "batch": lambda: torchcfr.matrix_game(numbers),
        "spot": lambda: torchcfr.holdem("Ts3s2s5s", 100, 50, "AA", "K9s", "a", ""),
    }.get(name, lambda: load(name))()
    policy = torchcfr.solve(game, "cfr", 3, engine="torch").policy
    expected = [(key, policy[key]) for key in policy]
    assert [*policy.items()] == expected and len(expected) == len(policy)
    assert [*policy.values()] == [row for _, row in expected]
