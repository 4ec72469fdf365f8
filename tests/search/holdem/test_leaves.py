"""Depth limits, against spots whose later streets have no betting or are solved whole."""

import runpy

import pytest
import torch
from phevaluator import evaluate_cards

import torchcfr
from tests.support import ROOT
from tests.support.public import random_policy
from torchcfr import InputError, cut, solve
from torchcfr.games.holdem import HANDS, holdem
from torchcfr.games.holdem.cards import CARDS
from torchcfr.search.depth import ExactValues

OOP, IP = "AcAd,AhAs,KcKd:0.5,6c5c", "AhKh,QcQd:0.25,8c8d"
TURN = "Qh7h4s9c", 10, 20


class CheckDown:
    """The leaf function of a river without betting, from each pair of hands in turn."""

    def bind(self, leaves):
        held = (leaves.possible[0] | leaves.possible[1]).any(0).nonzero()[:, 0]
        holes = [{HANDS[hand][:2], HANDS[hand][2:]} for hand in held]
        meet = torch.tensor([[a.isdisjoint(b) for b in holes] for a in holes]).double()
        boards = [{CARDS[card] for card in board} for board in leaves.boards]
        ranks = [[0 if two & b else evaluate_cards(*two, *b) for two in holes] for b in boards]
        wins = (torch.tensor(ranks)[..., None] - torch.tensor(ranks)[:, None]).sign() * meet

        def values(opposing):
            opposing = opposing[..., held]
            edge = (opposing[..., None, :] @ wins)[..., 0, :] / (opposing @ meet).clamp(min=1e-300)
            found = edge.new_zeros(*edge.shape[:-1], len(HANDS))
            return found.index_copy(-1, held, edge * leaves.pots[:, None] / 2)

        return lambda first, second: (values(second), values(first))


def test_exact_leaves_give_the_iterations_and_gradients_of_the_whole_game():
    results = []
    for limited in (True, False):
        bluffs = torch.tensor([0.3, 1], dtype=torch.float64, requires_grad=True)
        sizes = {"turn": "50%,a", "river": "a" * limited}
        game = holdem(*TURN, {"6c5c": bluffs, "AcAd,AhAs,KcKd": 0.9}, IP, sizes, "a")
        game = game.lock({"88/allin": {"call": 0.4, "fold": 0.6}})
        solution = solve(
            cut(game, CheckDown(), round=1) if limited else game, "dcfr", 5, engine="torch"
        )
        played = solution.policy.probabilities("AhKh/bet 5").detach()
        results.append([solution.value, played, *torch.autograd.grad(solution.value.sum(), bluffs)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("limit", [{"depth": 1}, {"depth": 3}])
def test_the_leaves_have_the_beliefs_and_the_card_removal_of_their_states(limit):
    game = holdem(*TURN, OOP, IP, "50%", "a")
    limited = cut(game, lambda *beliefs: beliefs, **limit)
    leaves, policy = limited.leaves, random_policy(limited, 1)
    whole = dict(torchcfr.uniform_policy(game)) | dict(policy)
    forms = [
        own.reach(played) for own, played in zip(limited.treeplexes, policy.strategies, strict=True)
    ]
    reach = leaves.reach(0, forms[0])
    met = leaves.meet(1, reach)
    torch.testing.assert_close(leaves.gather(0, met) @ forms[0], (met * reach).sum())
    for leaf in 0, -1:
        belief = leaves.states[leaf].beliefs(whole)[0]
        found = reach[leaf], met[leaf]
        for mine, theirs in zip(found, (belief, leaves.states[leaf].meet(1, belief)), strict=True):
            torch.testing.assert_close(mine / mine.sum(), theirs / theirs.sum())


def test_the_kernels_agree_with_torch_and_impossible_hands_may_have_any_value():
    def values(*beliefs):
        return [(9 * own.cumsum(-1)).sin() for own in beliefs]

    class Masked:
        def bind(self, leaves):
            return lambda *b: [*map(torch.div, values(*b), leaves.possible)]

    game = holdem(*TURN, {"6c5c": torch.tensor([0.0, 1]), "AcAd,KcKd": 0.9}, IP, "50%", "a")
    fused = solve(cut(game, Masked(), round=1), "hedge", 2, engine="fused")
    eager = solve(cut(game, values, round=1), "hedge", 2, engine="torch")
    torch.testing.assert_close((fused.value, fused.gains), (eager.value, eager.gains))


def test_the_kernels_follow_a_range_that_is_changed_in_place():
    game = cut(holdem(*TURN, OOP, IP, "50%", "a"), lambda *beliefs: beliefs, round=1)
    solve(game, "hedge", 1, engine="fused")
    game.payoff.parameters[1].mul_(torch.linspace(0.1, 1, len(HANDS)))
    fused, eager = (solve(game, "hedge", 2, engine=engine) for engine in ("fused", "torch"))
    torch.testing.assert_close(fused.policy.strategies, eager.policy.strategies)


def test_the_leaves_say_where_they_are():
    game = holdem(*TURN, OOP, "8c8d", "50%", "a")
    leaves = cut(game, CheckDown(), round=1).leaves
    assert len(leaves.names) == 3 * 46  # no hand of ip's is left after 8c or 8d
    at = leaves.names.index("check/bet 5/call/As")
    assert (leaves.pots[at], leaves.stacks[at], leaves.boards[at, -1]) == (20, 15, 51)
    assert leaves.possible[0][at].sum() == 3 and leaves.states[at].board == "Qh7h4s9cAs"
    for limit in ({"depth": 1}, {"where": lambda state: state.player == 1}):
        assert cut(game, lambda *beliefs: beliefs, **limit).leaves.names == ["check", "bet 5"]
    before_cards = cut(game, CheckDown(), where=lambda state: state.player == -1)
    assert before_cards.leaves.names == leaves.names


def test_solved_leaves_lead_to_the_value_of_a_subgame():
    game = holdem("Ts3h2h5c", 100, 100, "KsKh", "AsAh,QsQh", "a")
    river = game.subgame("check/check/9s", torchcfr.uniform_policy(game))
    limited = cut(river, ExactValues("dcfr", 500, 0.1), depth=1)
    solution = solve(limited, "dcfr", 10)
    assert solution.strategy("KsKh/check/check/9s")["check"] > 0.95
    assert solution.value.item() == pytest.approx(-25, abs=0.5)


@pytest.mark.parametrize(
    ("options", "limit", "message"),
    [
        ({"rake": 0.05}, {"round": 1}, "general-sum"),
        ({}, {"round": 2}, "nothing is cut"),
        ({}, {"where": lambda state: state.board.endswith("As")}, "alike on all boards"),
        ({}, {"depth": 1}, "NaN"),
    ],
)
def test_bad_limits(options, limit, message):
    with pytest.raises(InputError, match=message):
        cut(holdem(*TURN, OOP, IP, **options), lambda a, b: (a / 0, b), **limit)


def test_a_second_cut_is_refused():
    limited = cut(holdem(*TURN, OOP, IP), lambda a, b: (a, b), depth=2)
    with pytest.raises(InputError, match="has a depth limit"):
        cut(limited, lambda a, b: (a, b), depth=1)


@pytest.mark.slow
def test_the_example_learns_something(tmp_path):
    main = runpy.run_path(ROOT / "examples" / "river_network.py")["main"]
    spot = {"board": TURN[0], "oop": "AA,QQ,65s,A5s", "ip": "AQs,KQs,JJ"}
    before, after = main(tmp_path, spot, situations=96, epochs=25, iterations=20)
    assert after < 0.8 * before
