"""The agent model, and games of any players and sums: the branch from uniform play.

The figures from Gambit are those of `pygambit.qre.logit_solve_lambda` (version 17.0.0b2, by the
Gambit Project), at λ = 1 / temperature, with `use_strategic=not agent`.
"""

import runpy
from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchcfr
from tests.quantal.test_qre import leaf, plans
from tests.search.test_depth import Network, cut
from tests.support import ROOT
from torchcfr import Chance, Decision, InputError, matrix_game, python_game, qre

check = partial(gradcheck, fast_mode=True, atol=1e-7, rtol=1e-5)
close = partial(torch.testing.assert_close, atol=1e-8, rtol=0)
double = partial(torch.tensor, dtype=torch.float64)
KUHN3 = "kuhn_poker(players=3)"
AUCTION = runpy.run_path(ROOT / "examples" / "fit_auction.py")
# Its branch rises to λ = 1.43, folds back to 1.01, and rises again.
FOLDED = double([[[0, 4, 1], [8, 4, 8], [7, 2, 0]], [[1, 9, 4], [4, 5, 0], [7, 0, 9]]])


def signalling(history):
    if not history:
        return Chance({"weak": 0.25, "strong": 0.75})
    kind, *moves = history
    if not moves:
        return Decision(0, kind, ["quiet", "loud"])
    if len(moves) == 1:
        return Decision(1, moves[0], ["leave", "fight"])
    cost = (moves[0] == "loud") * (1.5 if kind == "weak" else 0.5)
    if moves[1] == "leave":
        return 3 - cost, 0
    if len(moves) == 2:
        return Decision(0, f"{kind} {moves[0]}", ["yield", "resist"])
    if moves[2] == "yield":
        return -cost, 2
    return (-2 - cost, 3) if kind == "weak" else (1 - cost, -1)


SIGNALLING = python_game(signalling)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def results(game, temperature, agent):
    found = qre(game, temperature, agent=agent, tolerance=1e-12)
    return torch.cat([found.values, *found.policy.strategies], -1)


@pytest.mark.parametrize(
    ("game", "agent", "hot", "cold"),
    [
        ("kuhn", True, [-0.044835469, 0.044835469], [-0.056969023, 0.056969023]),
        ("kuhn", False, [0.040865064, -0.040865064], [-0.028715083, 0.028715083]),
        (
            KUHN3,
            True,
            [-0.05832053, -0.006696795, 0.065017325],
            [-0.035723038, -0.01491956, 0.050642598],
        ),
        (SIGNALLING, True, [1.468249306, 0.064025263], [2.234941084, -0.001673213]),
        (SIGNALLING, False, [1.088151781, 0.294163076], [2.571304331, -0.013662699]),
        (AUCTION["AUCTION"], True, [0.964749345] * 2, [1.199109771] * 2),
    ],
)
def test_values_match_gambit(game, agent, hot, cold):
    found = qre(game, double([0.5, 0.05]), agent=agent)
    close(found.values, double([hot, cold]))
    close(found.value, found.values[:, 0])
    assert (found.regularized_value is None) == (agent or game != "kuhn")


def test_a_fold_is_followed_to_its_first_crossing_as_in_gambit():
    found = qre(matrix_game(*FOLDED), 1 / double([1.22, 1.42, 1.46, 10]))
    rows = [
        [0.007025114, 0.866139775, 0.126835111],
        [0.018360681, 0.898580766, 0.083058553],
        [0.476964844, 0.496437508, 0.026597648],
        [0.499999999, 0.499999999, 0.000000001],
    ]
    close(found.policy.probabilities("row"), double(rows))


@pytest.mark.parametrize("actions", [2, 3])
def test_a_slight_asymmetry_picks_the_branch_and_none_keeps_the_symmetry(actions):
    utility = torch.eye(actions, dtype=torch.float64).repeat(3, 1, 1)
    utility[:, -1, -1] += double([1e-3, 1e-8, 0])
    found = qre(matrix_game(utility, utility), 0.05)
    close(found.policy.probabilities("row")[:, -1], double([1, 1, 1 / actions]))


def test_where_branches_meet_there_is_no_gradient():
    def slope(temperature):
        utility = leaf(torch.eye(2))
        found = qre(matrix_game(utility, utility), temperature).policy.probabilities("row")
        assert found.tolist() == [0.5, 0.5]
        return torch.autograd.grad(found[0], utility)[0]

    with pytest.raises(InputError, match=r"branches meet\. Change the temperature a little"):
        slope(0.5)
    assert slope(0.51)[0, 0].item() == pytest.approx(1 / (8 * (0.51 - 0.5)))


def test_each_of_three_players_is_logit_over_plans_at_its_own_temperature():
    def rules(history):
        if len(history) < 4:
            return Decision(len(history) % 3, str(history[:1]), ["a", "b"])
        return tuple(torch.randn(3).tolist())

    game, temperatures = python_game(rules), (0.3, 0.1, 1.0)
    strategies = qre(game, temperatures).policy.strategies
    reaches = [t.reach(s) for t, s in zip(game.treeplexes, strategies, strict=True)]
    for player, treeplex in enumerate(game.treeplexes):
        pure = plans(treeplex)
        earnings = pure @ game.payoff.utility(player, reaches)
        close((earnings / temperatures[player]).softmax(0) @ pure, reaches[player])


def test_one_player_looks_ahead_to_its_own_noise():
    def rules(history):
        if history in ((), ("on",)):
            return Decision(0, str(len(history)), ["on", "off"])
        return (history.count("on") ** 2,)

    later = double([4, 1]).softmax(0)
    agent, planner = (qre(python_game(rules), 1, agent=flag).policy for flag in (True, False))
    close(agent.probabilities("0")[0], (later @ double([4, 1])).sigmoid())
    close(planner.probabilities("0")[1], double([4, 1, 0]).softmax(0)[2])


def test_a_zero_sum_game_has_one_equilibrium_by_either_method():
    def game(stakes):
        def rules(history):
            node = signalling(history)
            return (node[0], -stakes * node[0]) if type(node) is tuple else node

        return python_game(rules).lock({"weak loud": [0.2, 0.8], "strong quiet": [1, 0]})

    assert game(1).zero_sum and not game(2).zero_sum
    close(qre(game(2), (0.1, 0.6)).policy.strategies, qre(game(1), (0.1, 0.3)).policy.strategies)


@pytest.mark.parametrize("agent", [True, False])
def test_gradients_to_payoffs_chance_and_temperatures(agent):
    game = SIGNALLING.lock({"weak loud": [0.2, 0.8]})

    def run(payoffs, logits, first, second):
        changed = game.replace(payoffs=payoffs, chance={(): logits.softmax(-1)})
        return results(changed, (first, second), agent)

    inputs = tuple(map(leaf, (game.terminal_payoffs(), torch.randn(2, 2), 0.8, [[1.0], [0.5]])))
    assert check(run, inputs)
    assert gradgradcheck(run, inputs, fast_mode=True, atol=1e-6, rtol=1e-5)


def test_gradient_beyond_a_fold():
    assert check(lambda u, tau: results(matrix_game(*u), tau, False), (leaf(FOLDED), leaf(0.6)))


def test_agents_in_holdem_play_as_in_the_listed_game_and_have_its_gradients():
    def listed(weight):
        def rules(history):
            if not history:
                return Chance({"AA": weight / (1 + weight), "QQ": 1 / (1 + weight)})
            hand, *moves = history
            sign = 1 if hand == "AA" else -1
            if moves[-1:] == ["fold"]:
                return 50 if len(moves) == 2 else -50
            if moves[-1:] == ["call"] or moves == ["check", "check"]:
                return sign * (150 if "call" in moves else 50)
            actions = ["fold", "call"] if "bet" in moves else ["check", "bet"]
            return Decision(player := len(moves) % 2, str(history[player:]), actions)

        return python_game(rules)

    def spot(weight):
        ranges = {"AsAh": weight, "QsQh": 1}, "KsKh"
        return torchcfr.holdem("Ts3h2h5c9s", 100, 100, *ranges, "a", "a")

    weight = leaf(0.7)
    values = [qre(game(weight), 20, agent=True).value for game in (listed, spot)]
    close(*values)
    close(*(torch.autograd.grad(value, weight) for value in values))


def test_vmap_and_grad(load):
    def bluff(share):
        deal = torch.stack([share, (1 - share) / 2, (1 - share) / 2], -1)
        found = qre(load("kuhn").replace(chance={(): deal}), 0.5, agent=True)
        return found.policy.probabilities("0")[..., 1]

    shares = leaf([0.2, 0.6])
    expected = torch.autograd.grad(bluff(shares).sum(), shares)[0]
    close(torch.func.vmap(torch.func.grad(bluff))(shares.detach()), expected)


def test_where_play_cannot_come_an_agent_is_uniform(load):
    temperature = leaf(0.1)
    found = qre(load("kuhn").lock({card: [1, 0] for card in "012"}), temperature, agent=True)
    assert found.policy.probabilities("2b").tolist() == [0.5, 0.5]
    assert found.policy.probabilities("2pb")[1] > 0.999
    assert torch.autograd.grad(found.value, temperature)[0].isfinite()


@pytest.mark.parametrize(("scale", "offset"), [(1e-100, 0), (1e100, 0), (1, 2.0**30)])
def test_units_change_no_response(scale, offset):
    moved = SIGNALLING.replace(payoffs=SIGNALLING.terminal_payoffs() * scale + offset)
    plain, found = qre(SIGNALLING, 0.5, agent=True), qre(moved, 0.5 * scale, agent=True)
    close(found.policy.strategies, plain.policy.strategies)
    close((found.values - offset) / scale, plain.values, atol=1e-6)


def test_a_constant_sum_is_in_the_values():
    found = qre(matrix_game([[3, 0], [1, 2]], [[7, 10], [9, 8]]), 1, agent=True)
    close(found.values, torch.stack([found.value, 10 - found.value]))


def test_beliefs_that_float64_cannot_give_are_refused_with_remedies_that_work():
    ranges = "AsAh:0.37,QQ:0.3,7s6s", "AsKs:0.13,AhAd:0.7,AsQs:0.31"  # AsAh meets no hand
    blocked = torchcfr.holdem("Ts3h2h5c9s", 100, 100, *ranges, "a", "a")
    for game, low, high in ((SIGNALLING, 1e-3, 1e-2), (blocked, 1, 20)):
        with pytest.raises(InputError, match=r"belief\. Raise the temperature, or use agent=False"):
            qre(game, low, agent=True)
        assert qre(game, high, agent=True).value.isfinite() and qre(game, low).value.isfinite()


def test_an_operator_that_knows_no_chance_has_only_the_normal_form(load):
    kuhn = load("kuhn")
    bare = torchcfr.Game("bare", kuhn.treeplexes, kuhn.payoff, kuhn.labels)
    with pytest.raises(InputError, match=r"no terminal_reach.*Use agent=False"):
        qre(bare, 1, agent=True)
    close(qre(bare, 1).values, qre(kuhn, 1).values)


def test_a_depth_limit_is_refused(load):
    limited = cut(load("kuhn"), Network(3), depth=2)
    with pytest.raises(InputError, match=r"depth-limited.*torchcfr\.solve"):
        qre(limited, 1, agent=True)


def test_a_subgame_of_agents_continues_the_whole(load):
    whole = qre(load("kuhn"), 0.3, agent=True).policy
    part = qre(load("kuhn").subgame("1p", whole), 0.3, agent=True).policy
    for infoset in ("0p", "1p", "1pb"):
        close(part.probabilities(infoset), whole.probabilities(infoset))


def test_a_temperature_lost_in_rounding_is_refused_at_once():
    with pytest.raises(InputError, match="Raise the temperature, or make extreme payoffs milder"):
        qre(matrix_game(*FOLDED), 1e-300, iterations=1)
    forbidding = FOLDED.clone()
    forbidding[0, 0] = -1e30
    with pytest.raises(InputError, match="milder"):
        qre(matrix_game(*forbidding), 1, iterations=1)
    forbidding[0, 0] = -1e9
    close(qre(matrix_game(*forbidding), 1).values, qre(matrix_game(*FOLDED[:, 1:]), 1).values)


def test_games_past_the_limits_are_refused_with_remedies_that_work(load, monkeypatch):
    wide = matrix_game(*torch.rand(2, 2, 2500))
    with pytest.raises(InputError, match=r"2,504 sequences.*up to 2,500.*torchcfr\.solve"):
        qre(wide, 1)
    assert torchcfr.solve(wide, iterations=2, engine="torch").value.isfinite()
    with pytest.raises(InputError, match="320,000 payoff entries"):
        qre(matrix_game(*torch.rand(2, 400, 400)), 1)
    assert qre(matrix_game(torch.rand(2, 2500)), 1, agent=True).value.isfinite()
    monkeypatch.setattr("torchcfr.quantal.MOST_SEQUENCES", 20)
    with pytest.raises(InputError, match="agent=False"):
        qre(load("kuhn"), 1, agent=True)
    assert qre(load("kuhn"), 1).value.isfinite()


def test_bad_arguments():
    with pytest.raises(InputError, match="3 temperatures and 2 player"):
        qre(SIGNALLING, [1, 2, 3])
    with pytest.raises(InputError, match="agent must be True or False"):
        qre(SIGNALLING, 1, agent="no")
    with pytest.raises(InputError, match=r"after 5 iterations\. Raise iterations"):
        qre(SIGNALLING, 0.1, iterations=5)


def test_the_auction_example_recovers_the_temperature_and_the_joy():
    found, errors = AUCTION["fit"](AUCTION["simulate"](temperature=0.3, joy=0.8, rows=50_000))
    assert max(errors) < 0.005
    for estimate, error, hidden in zip(found, errors, (0.3, 0.8), strict=True):
        assert estimate == pytest.approx(hidden, abs=3 * error)
