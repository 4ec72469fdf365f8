import runpy

import pytest
import torch

import torchcfr
from tests.support import ROOT
from torchcfr import Chance, Decision, InputError, python_game
from torchcfr.core.tree import Tree

EXAMPLE = ROOT / "examples" / "kuhn.py"
kuhn = runpy.run_path(str(EXAMPLE))["kuhn"]


def test_kuhn_is_openspiels(load, backend):
    mine, theirs = (torchcfr.solve(g, iterations=10, **backend) for g in (kuhn(), load("kuhn")))
    assert mine.game.num_histories == theirs.game.num_histories
    torch.testing.assert_close(mine.gains, theirs.gains)
    assert mine.strategy("Q bet")["call"] == pytest.approx(theirs.strategy("1b")["Bet"])


def test_the_examples_gradient_matches_finite_differences():
    bet = runpy.run_path(str(EXAMPLE), run_name="__main__")["bet"]
    low, high = torchcfr.solve(kuhn(bet.detach() + torch.tensor([-1e-3, 1e-3])), target=1e-11).value
    assert bet.grad.item() == pytest.approx((high - low).item() / 2e-3, abs=1e-5)


def test_chance_takes_tensors_and_outcomes_that_repeat():
    p = torch.tensor([0.0, 0.25], dtype=torch.float64, requires_grad=True)
    prize = torch.tensor(3.0, requires_grad=True)

    def rules(history):
        if len(history) < 2:
            return Chance({True: p, False: 1 - p} if history else "KKQ")
        return prize if history == ("K", True) else 0

    value = torchcfr.solve(python_game(rules), iterations=1).value
    value.sum().backward()
    assert value.tolist() == pytest.approx([0, 0.5])
    assert p.grad.tolist() == pytest.approx([2, 2])
    assert prize.grad.item() == pytest.approx(2 / 3 * 0.25)


def test_a_matrix_of_scalar_tensors_keeps_their_gradients():
    corner = torch.tensor(1.0, requires_grad=True)
    torchcfr.solve(torchcfr.matrix_game([[corner, 0], [0, 2]]), target=1e-9).value.backward()
    assert corner.grad.item() == pytest.approx(4 / 9)


def test_ten_thousand_moves():
    def rules(history):
        return Decision(0, len(history), ["go"]) if len(history) < 10_000 else 7

    assert python_game(rules).terminal_payoffs().tolist() == [7]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (lambda _: None, r"After \('a',\), the rules return None"),
        (lambda _: (), "first player's alone"),
        (lambda _: float("inf"), r"after \('a',\) is inf"),
        (lambda _: Decision(2, "", "x"), "player is 2"),
        (lambda _: Decision(0, object(), "x"), "memory address"),
        (lambda _: Decision(0, "", [object()]), "memory address"),
        (lambda _: Decision(0, torch.zeros(2000).numpy() > 0, "x"), "part of an array"),
        (lambda _: Decision(0, (1, torch.zeros(50, 50)), "x"), "part of an array"),
        (lambda _: Decision(0, "", []), "at least one"),
        (lambda _: Decision(0, "", "xx"), "repeat"),
        (lambda last: Decision(0, "i", [last]), r"infoset 'i' are \('b',\), but elsewhere"),
        (lambda _: Chance({"x": 0.5, "y": 0.4}), "sum to 0.9"),
    ],
)
def test_faulty_rules_name_the_history_and_the_cause(event, cause):
    def rules(history):
        return 0 if len(history) == 2 else event(history[0]) if history else Chance("ab")

    with pytest.raises(InputError, match=cause):
        python_game(rules)


def test_endless_games_are_stopped():
    with pytest.raises(InputError, match="budget of 100 histories"):
        python_game(lambda _: Chance("ab"), max_histories=100)
    with pytest.raises(InputError, match="over 20,000 moves"):
        python_game(lambda _: Chance("a"))


def test_tensor_payoffs_in_a_deep_game_are_not_found_by_their_histories(monkeypatch):
    monkeypatch.delattr(Tree, "path")  # it takes a step for each move, at each terminal
    prize = torch.tensor(1.0, requires_grad=True)

    def rules(history):
        over = history[-1:] == ("stop",) or len(history) == 300
        return prize * len(history) if over else Decision(0, len(history), ["stop", "go"])

    payoffs = python_game(rules).terminal_payoffs()
    assert payoffs.tolist() == [*range(1, 301), 300]
    assert torch.autograd.grad(payoffs[41], prize)[0] == 42


def test_equal_sets_are_one_infoset_and_objects_serve_as_names():
    assert str(frozenset([0, 8])) != str(frozenset([8, 0]))

    def rules(history):
        if not history:
            return Chance([(0, 8), (8, 0)])
        return Decision(0, ("holds", frozenset(history[0])), [1, 2]) if len(history) == 1 else 1

    game, infoset = python_game(rules), ("holds", frozenset([8, 0]))
    assert game.num_infosets == 1
    solution = torchcfr.solve(game.lock({infoset: {2: 1}}), iterations=1, engine="torch")
    assert solution.strategy(infoset) == {"1": 0, "2": 1}
    assert torchcfr.score(game, {infoset: {1: 1}}).value == 1


def test_a_payoff_beyond_floats_is_refused():
    with pytest.raises(torchcfr.InputError, match="The payoff after"):
        torchcfr.python_game(lambda history: 10**400)
