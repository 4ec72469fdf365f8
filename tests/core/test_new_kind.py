"""A game from outside the package does all that the same game does as a tree."""

import json
from dataclasses import replace

import pytest
import torch

import torchcfr
from tests.support.kinds import OneBet, one_bet, one_bet_tree, random_deal
from torchcfr import InputError, Solution, solve
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs import Payoff
from torchcfr.core.stored import KINDS
from torchcfr.core.treeplex import Treeplex

DEAL = random_deal(0)


class Products(Payoff):
    """An operator that gives only the two products, of another."""

    def __init__(self, inner):
        self.inner, self.shape = inner, inner.shape

    parameters = property(lambda self: self.inner.parameters)

    def map(self, function):
        return type(self)(self.inner.map(function))

    def matvec(self, y):
        return self.inner.matvec(y)

    def rmatvec(self, x):
        return self.inner.rmatvec(x)


def exported(policy, path):
    policy.export(path)
    rows = json.loads(path.read_text())["infosets"]
    return [x for row in rows for x in (row["infoset"], row["reach"], *row["values"].values())]


def test_it_solves_and_scores():
    solution, tree = solve(one_bet(DEAL), "auto", target=1e-10), one_bet_tree(DEAL)
    assert torchcfr.exploitability(tree, solution) <= 1e-10
    torch.testing.assert_close(solution.value, solve(tree, "auto", target=1e-10).value)


@pytest.mark.slow
def test_it_has_batches_locks_and_gradients():
    deal = random_deal(1, batch=(3,)).requires_grad_()
    games = (make(deal).lock({"1:2": [0.3, 0.7]}) for make in (one_bet, one_bet_tree))
    mine, theirs = (solve(game, "cfr+", 30).value for game in games)
    torch.testing.assert_close(mine, theirs)
    first, second = (torch.autograd.grad(value.sum(), deal)[0] for value in (mine, theirs))
    # A tree rescales its probabilities to a sum of 1.
    torch.testing.assert_close(first - (first * deal).sum(-1, keepdim=True), second)


def test_it_exports_reach_and_values(tmp_path):
    policy = solve(one_bet(DEAL), "cfr", 7).policy
    twin = torchcfr.core.policy.as_policy(one_bet_tree(DEAL), policy)
    mine, theirs = (exported(each, tmp_path / "table.json") for each in (policy, twin))
    assert mine == pytest.approx(theirs)


def test_reach_that_is_unknown_is_left_blank(tmp_path, caplog):
    game = one_bet(DEAL, lambda *inputs: Products(OneBet(*inputs)))
    solution = solve(game, "cfr", 7)
    assert {x for x in exported(solution, tmp_path / "a.json") if not isinstance(x, str)} == {None}
    assert "terminal_reach" in caplog.text
    solution.export(tmp_path / "a.csv")
    assert torchcfr.load_policy(game, tmp_path / "a.csv")["0:1"] == pytest.approx(
        solution.policy["0:1"]
    )


@pytest.mark.parametrize("name", ["one bet", "kuhn", "nfg3"])
@pytest.mark.parametrize("through_file", [False, True])
def test_it_resumes(name, through_file, tmp_path):
    def make(scale=1):
        game = one_bet(DEAL) if name == "one bet" else torchcfr.load_game(name)
        return replace(game, payoff=Products(game.payoff.map(lambda tensor: scale * tensor)))

    start = solve(make(), iterations=20)
    if through_file:
        start.save(tmp_path / "a.npz")
        loaded, infoset = Solution.load(tmp_path / "a.npz"), start.game.labels[0].name(0)
        assert loaded.strategy(infoset) == start.strategy(infoset)
        with pytest.raises(InputError, match="cannot hold the code"):
            torchcfr.score(loaded.game, start := loaded)
    resumed, whole = (solve(make(), iterations=50, start=s) for s in (start, None))
    assert all(map(torch.equal, resumed.state.average, whole.state.average))
    with pytest.raises(InputError, match="other payoffs"):
        solve(make(1.001), iterations=50, start=start)


def test_an_operator_without_a_product_is_named():
    class Empty(OneBet):
        utility = Payoff.utility

    with pytest.raises(TypeError, match="Empty must define utility"):
        solve(one_bet(DEAL, Empty), iterations=1)


def test_an_operator_of_three_players_cannot_pass_for_zero_sum():
    game = torchcfr.matrix_game(*torch.rand(3, 2, 2, 2))
    with pytest.raises(InputError, match="Set zero_sum = False"):
        replace(game, payoff=Products(game.payoff))


@pytest.mark.parametrize(
    ("blocks", "parents", "cause"),
    [
        ([(0, 2, 2)], [0, 2], "depth 0, but its parent 2 is a sequence of 1"),
        ([(1, 2, 1), (2, 2, 1)], [0, 2], "depth 1, but its parent 0 is a sequence of 0"),
        ([(1, 2, 1), (0, 2, 1)], [3, 0], "by depth"),
        ([(0, 0, 1)], [0], "at least one action"),
        ([(0, 2, 1), (1, 2, 1)], [0], "one sequence for each"),
        ([(0, 2, 1), (1, 2, 1)], [-1, 2], "from 0 to 4"),
        ([(0, 2, 1), (1, 2, 1)], [0, 5], "from 0 to 4"),
    ],
)
def test_what_is_no_treeplex_is_refused(blocks, parents, cause):
    with pytest.raises(InputError, match=cause):
        Treeplex(blocks, parents)


def test_the_treeplexes_of_a_tree_pass_that_check():
    lone = torchcfr.python_game(lambda history: 1 if history else torchcfr.Decision(0, "", "ab"))
    for built in (*torchcfr.load_game("leduc").treeplexes, *lone.treeplexes):
        listed = Treeplex(built.blocks.tolist(), built.find_parents().tolist())
        strategy = built.uniform((), torch.float64)
        assert torch.equal(listed.reach(strategy), built.reach(strategy))


def test_each_player_needs_labels():
    game = one_bet(DEAL)
    with pytest.raises(InputError, match="2 treeplexes and 1 labels"):
        replace(game, labels=game.labels[:1])


def test_an_operator_may_index_the_reaches_by_player():
    class Indexing(OneBet):
        def utility(self, player, reaches):
            return super().utility(player, reaches[1 - player])

    mine, theirs = (
        torchcfr.qre(game, 0.5) for game in (one_bet(DEAL, Indexing), one_bet_tree(DEAL))
    )
    torch.testing.assert_close(mine.policy["0:1"], theirs.policy["0:1"])


def test_data_that_does_not_name_its_kind_is_read_again_or_refused(tmp_path, monkeypatch):
    pennies, path = torchcfr.matrix_game([[2, -1], [-1, 1]]), tmp_path / "solution.npz"
    parts = pennies.name, pennies.treeplexes, pennies.payoff, pennies.labels

    class Nameless(torchcfr.Game):
        def to_data(self):
            return {}

        @classmethod
        def from_data(cls, data):
            return cls(*parts)

    with pytest.raises(InputError, match="no kind"):
        torchcfr.solve(Nameless(*parts), "cfr", 2, engine="torch").save(path)
    monkeypatch.setattr(Nameless, "kind", "toy", raising=False)
    monkeypatch.setitem(KINDS, "toy", Nameless)
    torchcfr.solve(Nameless(*parts), "cfr", 2, engine="torch").save(path)
    assert type(torchcfr.Solution.load(path).game) is Nameless


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda player, utility: utility * (1 - 2 * player), "do not add up to 0"),
        (lambda player, utility: utility * (1 + player), "do not add up to 0"),
        (lambda player, utility: utility[..., 1:], "with the empty sequence first"),
    ],
)
def test_an_operator_with_a_slip_is_refused(slip, message):
    class Slipped(OneBet):
        def utility(self, player, reaches):
            return slip(player, super().utility(player, reaches))

    with pytest.raises(InputError, match=message):
        one_bet(DEAL, Slipped)


@pytest.mark.parametrize(
    "utility",
    [
        lambda product: product(1) * (1 + 0.3 * torch.randn(())),  # sampled
        lambda product: product(1e5 + 1) - product(1e5),  # loses all of float32's digits
        lambda product: 10 * product(0.1) - product(1),  # 0, but for rounding
    ],
)
def test_an_inexact_operator_is_taken(utility):
    class Inexact(Products):
        def utility(self, player, reaches):
            return utility(lambda k: self.inner.map(lambda t: k * t).utility(player, reaches))

    frame = torchcfr.matrix_game([[2.1, -1.3], [-0.7, 1.1]])
    payoff = Inexact(frame.payoff.map(torch.Tensor.float))
    assert torchcfr.Game("inexact", frame.treeplexes, payoff, frame.labels).payoff is payoff


@pytest.mark.parametrize("convert", [torch.Tensor.long, torch.Tensor.bfloat16])
def test_other_numbers_become_float64(convert):
    frame = torchcfr.matrix_game([[2, -1], [-1, 1]])
    payoff = Products(frame.payoff.map(convert))
    game = torchcfr.Game("whole", frame.treeplexes, payoff, frame.labels)
    assert solve(game, "cfr+", 99, engine="torch").value.item() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(
    ("names", "actions", "message"),
    [
        ("aa", ["xy", "xy"], "repeat 'a'"),
        ("ab", ["xy", "yy"], "repeat 'y'"),
        ([0, 1], ["xy", "xy"], "not all text"),
        ("ab", ["xy", [0, 1]], "not all text"),
    ],
)
def test_names_that_a_policy_would_confuse_are_refused(names, actions, message):
    frame = torchcfr.matrix_game(torch.zeros(4, 2))
    plexes = Treeplex([(0, 2, 2)], [0, 0]), frame.treeplexes[1]
    with pytest.raises(InputError, match=message):
        torchcfr.Game("a", plexes, frame.payoff, (ListedLabels(names, actions), frame.labels[1]))


def test_parts_that_do_not_fit_are_refused():
    game = one_bet(DEAL)
    plexes, payoff, labels = game.treeplexes, game.payoff, game.labels
    with pytest.raises(InputError, match="Give a Payoff"):
        torchcfr.Game("swapped", plexes, labels, payoff)
    pennies = torchcfr.matrix_game([[2, -1], [-1, 1]])
    for names, actions in (["a", "b"], [["x", "y"]]), (["a"], [["x"]]), (["a"], ["x", "y"]):
        labels = pennies.labels[0], ListedLabels(names, actions)
        with pytest.raises(InputError, match="labels of player 1"):
            torchcfr.Game("misnamed", pennies.treeplexes, pennies.payoff, labels)


def test_a_kind_cannot_spoil_files(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="has a kind 'matrix'"):
        type("Mine", (torchcfr.Game,), {"kind": "matrix"})
    unreadable = type("Mine", (torchcfr.Game,), {"to_data": lambda self: {}})
    monkeypatch.setattr(unreadable, "kind", "mine")
    pennies = torchcfr.matrix_game([[2, -1], [-1, 1]])
    game = unreadable("mine", pennies.treeplexes, pennies.payoff, pennies.labels)
    with pytest.raises(InputError, match="no from_data"):
        solve(game, "cfr", 2, engine="torch").save(tmp_path / "solution.npz")


def test_playing_without_rules_or_reach_is_refused():
    game = one_bet(DEAL, lambda *inputs: Products(OneBet(*inputs)))
    with pytest.raises(InputError, match="terminal_reach"):
        game.guide(torchcfr.uniform_policy(game)).play(seat=0, moves=[], seed=0)
