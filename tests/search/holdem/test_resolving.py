"""Re-solving in hold'em, judged by exact best responses in the whole game."""

from functools import cache

import pytest
import torch

import torchcfr
from torchcfr import InputError, exploitability, resolve, solve
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.games.holdem import HANDS, holdem
from torchcfr.search.gadgets import as_listed, gadget

OOP, IP = "AA,KK:0.5,AQs,65s", "AKs,QQ:0.25,88,A5s"
RIVER = "Ks9s7d4h2d", 10, 30, OOP, IP
TOY = "Ts3h2h5c9s", 100, 100, "AA,QQ", "KK"
TARGET = 5e-3
KINGS = [hand for hand in HANDS if hand[::2] == "KK"]


@cache
def blueprint(name):
    game = {
        "river": lambda: holdem(*RIVER, "50%,a", "a"),
        "turn": lambda: holdem("Qh7h4h9h", 10, 20, OOP, IP, "50%", "a"),
        "locked": lambda: holdem(*RIVER, "50%,a", "a").lock({"88/bet 5": {"call": 1}}),
    }[name]()
    return game, solve(game, "cfr", 4).policy


@pytest.mark.parametrize("method", ["resolve", "maxmargin"])
@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("river", "check"),
        ("river", "check/allin"),
        ("locked", "bet 5"),
        ("turn", "bet 5/call/Ad"),
        ("turn", "AhKh/check/check/2c/check"),
    ],
)
def test_the_safe_methods_change_only_the_subgame_and_lose_nothing(name, line, method):
    game, before = blueprint(name)
    after = resolve(game, before, line, method=method, algo="dcfr", target=TARGET)
    old, new = (torchcfr.score(game, policy).best for policy in (before, after))
    assert (new <= old + 2 * TARGET).all()
    if (method, line) == ("maxmargin", "check"):
        assert new.sum() < old.sum() - 10 * TARGET
    cut, changes = game.public_states().find(line).cut(), 0
    for player, was in enumerate(before.without_symmetry().strategies):
        changed = (after.strategies[player] - was).abs() > 1e-12
        changes += changed.sum()
        changed[cut.sources[player]] = False
        assert not changed.any()
    assert changes
    if name == "locked":
        assert after.node("bet 5").strategy("88")["call"] == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["river", "locked"])
def test_a_small_river_is_resolved_exactly(name):
    game, before = blueprint(name)
    after = resolve(game, before, "check", target=1e-10, iterations=20_000)
    old, new = (torchcfr.score(game, policy).best for policy in (before, after))
    assert (new <= old + 1e-10).all() and new.sum() < old.sum() - 10 * TARGET


@pytest.mark.parametrize("player", [0, 1])
@pytest.mark.parametrize("method", ["resolve", "maxmargin"])
def test_a_listed_gadget_pays_as_its_operator(method, player):
    game, before = blueprint("river")
    state = game.public_states().find("check")
    belief = state.beliefs(before)[player]
    made = gadget(state.cut(), player, belief, torch.linspace(-1, 1, len(HANDS)).double(), method)
    listed = as_listed(made).payoff
    assert isinstance(listed, SparsePayoff)
    torch.testing.assert_close(listed.probe(), made.payoff.probe())


def test_unsafe_forgets_that_the_opponent_can_change_ranges():
    game = holdem(*TOY, "a")
    plan = solve(game.lock({"AA": {"allin": 1}, "QQ": {"allin": 0.49, "check": 0.51}}), "dcfr", 1)
    plan = dict(plan.policy) | {f"{hand}/allin 100": {"fold": 0.5, "call": 0.5} for hand in KINGS}
    options = {"player": 1, "algo": "dcfr", "target": 0.05}
    unsafe, safe = (
        resolve(game, plan, "allin", method=m, **options) for m in ("unsafe", "resolve")
    )
    assert unsafe.node("allin").strategy()["fold"] > 0.99
    assert exploitability(game, unsafe) > exploitability(game, plan) + 10
    assert exploitability(game, safe) < exploitability(game, plan) + 0.05


def test_only_unsafe_takes_a_rake():
    game = holdem(*RIVER, "a", rake=0.05)
    plan = torchcfr.uniform_policy(game)
    after = resolve(game, plan, "allin", method="unsafe", algo="dcfr", target=TARGET)
    holdings = after.node("allin").holdings()
    assert torch.allclose(holdings.ev, holdings.action_ev.amax(-1), atol=0.05)
    with pytest.raises(InputError, match="general-sum"):
        resolve(game, plan, "allin")


@pytest.mark.parametrize("method", ["unsafe", "resolve", "maxmargin"])
def test_a_new_size_gains_its_bettor_nothing(method):
    """A bet of b pots wins AA b × the share of calls, and QQ must not gain by bluffing."""
    game = holdem(*TOY, "a")
    plan = solve(game, "dcfr", 1000)
    after = resolve(game, plan, "bet 50", method=method, algo="dcfr", target=0.05)
    calls = after.node("bet 50").strategy()
    assert after.node().strategy()["bet 50"] == 0 and calls["call"] > 2 / 3 - 0.01
    assert exploitability(after.game, after) < 0.1
    anew = holdem(*TOY, {"oop": "50%,a", "ip": "a"})
    assert abs(exploitability(anew, dict(after)) - exploitability(after.game, after)) < 1e-9


def test_new_sizes_on_a_later_street_and_after_each_other():
    game, plan = blueprint("turn")
    line, options = "check/check/2c/check/bet 3", {"algo": "dcfr", "target": TARGET}
    first = resolve(game, plan, line, **options)
    assert first.game.state.line == "check/check/2c"
    kept = "AsKs/check/check/2c/check"
    assert first[kept] == pytest.approx(plan[kept] | {"bet 3": 0})
    street = game.subgame("check/check/2c", plan)
    before = torchcfr.score(street, {name: plan[name] for name in torchcfr.uniform_policy(street)})
    assert torchcfr.score(first.game, first).best[1] < before.best[1] + 2 * TARGET
    second = resolve(first.game, first, "check/check/2c/bet 5/raise 12", **options)
    assert second.node(line).strategy() == pytest.approx(first.node(line).strategy())
    assert second.node("check/check/2c/bet 5").actions == ["fold", "call", "raise 12", "allin 20"]


def test_a_new_size_keeps_locks_and_batches():
    game = holdem(*TOY[:3], {"AA": 1, "QQ": torch.tensor([0.5, 1])}, "KK", "a")
    game = game.lock({"AA": {"allin": 1}})
    after = resolve(game, solve(game, "dcfr", 200), "bet 30", algo="dcfr", target=0.1)
    response = torchcfr.best_response(after.game, after, 0)
    assert response["AsAh"] == {"check": [0, 0], "bet 30": [0, 0], "allin 100": [1, 1]}


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("bet 31", {}, "from 1 to 30"),
        ("bet 2.5", {}, "in steps of 1"),
        ("bet 5/raise 7", {}, "from 10 to 30"),
        ("allin/raise 40", {}, "only fold or call"),
        ("bet 7/call", {}, "Unknown action"),
        ("bet 70%", {}, "in chips"),
        ("chek", {}, "Did you mean"),
        ("bet 7", {"player": 0}, "player=1"),
    ],
)
def test_bad_lines(line, options, message):
    with pytest.raises(InputError, match=message):
        resolve(*blueprint("river"), line, **options)
