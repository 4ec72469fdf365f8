"""Hold'em from before the flop and for prizes, against brute force, an LP and its own spots."""

import itertools
import math
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from phevaluator import evaluate_cards
from phevaluator._pheval import evaluate_7cards
from scipy.optimize import linprog

import torchcfr
from tests.support.commands import command, result
from tests.support.public import random_policy
from torchcfr import InputError, holdem, solve
from torchcfr.games.holdem import HANDS, equities, load_spot, parse_range, preflop_equities
from torchcfr.games.holdem.betting import grow
from torchcfr.games.holdem.cards import DECK, HOLE, parse_cards, strengths
from torchcfr.games.holdem.flops import flop_subset, matching_subset, read_flops
from torchcfr.games.holdem.icm import Tournament
from torchcfr.games.holdem.make import read_spot

slow = pytest.mark.slow  # all that needs the equities
NARROW = {"oop": "AA,KQs:0.5,76s", "ip": "KK,AKs,76s:0.3"}
PRIZES = {"payouts": [50, 30, 20], "others": [7, 30]}
FLOPS = {"Ks9s4s": 3, "7h7d7c": 1}  # of four flops each


def push_fold(**changes):
    return holdem(**{"stack": 10, "flops": "none", "raises": "a", "limp": False} | changes)


def on_flops(**changes):
    given = {"stack": 4, "flops": FLOPS, "bets": {"flop": "a", "default": ""}, "raises": ""}
    return holdem(**given | NARROW | changes)


def harville(stacks, payouts):
    """By every order in which those with chips can finish. The others come last."""
    alive, found = [p for p, own in enumerate(stacks) if own > 0], np.zeros(len(stacks))
    prizes = [*payouts, *[0] * len(stacks)]
    for order in itertools.permutations(alive):
        chance = math.prod(
            stacks[p] / sum(stacks[q] for q in order[k:]) for k, p in enumerate(order)
        )
        found[[*order]] += chance * np.array(prizes[: len(order)])
    return np.where(np.array(stacks) > 0, found, prizes[len(alive)])


def dense(policy, stacks, dead, chances):
    """Both values and both best responses, over every pair of hands of a game of one street."""
    root, spot = policy.node(), policy.game.spot
    held = [root.holdings(p) for p in (0, 1)]
    first, second = ([*map(HANDS.index, own.hands)] for own in held)
    deal = np.outer(held[0].reach, held[1].reach) * DECK.live(np.array(second), HOLE[first])
    wins, losses = chances(first, second), chances(second, first).T

    def prize(player, won):
        chips = [stacks[0] + dead / 2 + won, stacks[1] + dead / 2 - won, *PRIZES["others"]]
        return harville(chips, PRIZES["payouts"])[player]

    def walk(node, player, weights, best, last=None):
        if node.kind != "decision":
            half = dead / 2 + spot.stack - max(node.stacks)
            paid = wins * prize(player, half) + losses * prize(player, -half)
            paid += (1 - wins - losses) * prize(player, 0)
            if node.kind == "fold":
                paid = prize(player, half if last else -half)
            return (weights * (paid - prize(player, 0))).sum(1 - player)
        plays, values = node.holdings().strategy.numpy().T, []
        for action, play in zip(node.actions, plays, strict=True):
            reach = 1 if node.player == player else np.expand_dims(play, player)
            values.append(walk(node.follow(action), player, weights * reach, best, node.player))
        if node.player != player:
            return sum(values)
        return np.max(values, 0) if best else (plays * values).sum(0)

    return [[walk(root, p, deal / deal.sum(), best).sum() for p in (0, 1)] for best in (0, 1)]


def scores(policy, engine):
    found = solve(policy.game, "cfr", iterations=1, start=policy, engine=engine)
    return found.policy, [found.values.tolist(), (found.values + found.gains).tolist()]


@pytest.mark.parametrize("seed", range(6))
def test_icm_is_the_sum_over_all_orders(seed):
    random = np.random.default_rng(seed)
    stacks = (10 ** random.uniform(-3 * (seed % 2), 7, 3 + seed // 2)).tolist()
    stacks[0] *= seed != 4
    payouts = sorted(random.uniform(0, 100, len(stacks) - seed % 3), reverse=True)
    model = Tournament(payouts, stacks[2:], stacks[0] + stacks[1])
    found = [model.equity(own) for own in stacks[:2]]
    assert found == pytest.approx(harville(stacks, payouts)[:2], rel=1e-10, abs=1e-12)


def test_equal_stacks_share_the_prizes_of_a_large_field():
    payouts = np.linspace(100, 1, 150)
    assert Tournament(payouts, [5] * 198, 10).equity(5) == pytest.approx(payouts.sum() / 200, 1e-12)


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_a_river_for_prizes_equals_its_dense_twin(engine):
    board, stack = "AhKd7c7s2d", {"oop": 12, "ip": 20}  # with many ties
    game = holdem(board, 5, stack, "AQ,KQs,76s", "AJs+,QQ:0.5,87s", "60%,a", **PRIZES)

    def chances(first, second):
        mine, theirs = (
            np.array([evaluate_cards(*parse_cards(board + HANDS[hand])) for hand in own])
            for own in (first, second)
        )
        return 1.0 * (mine[:, None] < theirs)

    policy, found = scores(random_policy(game), engine)
    np.testing.assert_allclose(found, dense(policy, (12, 20), 5, chances), atol=1e-11)
    assert not game.zero_sum
    # An EV is the equity above that of folding at once.
    folded = harville([12, 25, 7, 30], PRIZES["payouts"]) - harville(
        [14.5, 22.5, 7, 30], PRIZES["payouts"]
    )
    assert policy.node().holdings().average()["ev"] == pytest.approx(found[0][0] - folded[0])
    assert policy.node("allin").holdings().average()["action_ev"]["fold"] == pytest.approx(0)
    values = game.hand_values(policy)[0][[*map(HANDS.index, policy.node().holdings().hands)]]
    assert values.numpy() == pytest.approx(policy.node().holdings().ev.numpy() + folded[0])


def test_the_last_two_players_play_for_chips():
    given = "AhKd7c7s2d", 5, {"oop": 12, "ip": 20}, "AQ,KQs,76s", "AJs+,87s"
    chips, prizes = holdem(*given), holdem(*given, payouts="65%, 35%")
    assert prizes.zero_sum
    first, second = (solve(g, "cfr", iterations=1, engine="torch").value for g in (chips, prizes))
    assert second.item() == pytest.approx(first.item() * 30 / 37)


def lines(street=0, **options):
    spot = read_spot(None, None, options.pop("stack", 100), **{"flops": "none"} | options)
    return {"/".join(node.betting): node for node in grow(spot)[street]}


def test_the_betting_before_the_flop():
    sizes = {"open": {"ip": "2.5bb", "oop": "4x"}, "3bet": "100%", "default": "a"}
    found = lines(raises=sizes, ante=0.25, dead=1)
    assert found[""].actions == ["fold", "call", "raise 2.5"]
    assert found["call"].actions == ["check", "raise 4"]
    assert found["raise 2.5"].actions == ["fold", "call", "raise 9"]  # the pot is 6.5 after a call
    assert found["raise 2.5/raise 9"].actions[-1] == "allin 99.75"
    assert (found["call/check"].kind, found["call/check"].spent) == ("showdown", (1.25, 1.25))
    assert [found[line].player for line in ("", "call", "fold")] == [1, 0, 0]
    found = lines(raises="min", blinds="50/100", stack=450, small_blind="oop", limp=False)
    assert (found[""].player, found[""].spent) == (0, (50, 100))
    assert max(found, key=len) == "raise 200/raise 300/raise 400/allin 450/fold"
    assert "call" not in found
    assert lines(blinds=(1, 1), raises="")["check"].actions == ["check"]


def test_limit_betting_has_four_bets_a_street():
    found = [lines(k, flops=FLOPS, bets="limit", raises="limit", big_blind=2) for k in range(4)]
    # The known counts: 8 decisions and 7 ways to the flop, and then 10 and 9 on each street.
    decisions = [sum(node.kind == "decision" for node in own.values()) for own in found]
    assert decisions == [8, 7 * 10, 7 * 9 * 10, 7 * 9 * 9 * 10]
    assert max(max(node.spent) for node in found[3].values()) == 4 * (2 + 2 + 4 + 4)
    assert found[2]["call/check/check/check"].actions == ["check", "bet 4"]


@pytest.mark.parametrize(
    "text",
    ["Qs7h2d:2, AhKh3c", "2d7hQs:2 AhKh3c:1", "Qs,7h,2d,2\nAh Kh 3c", ["Qs7h2d:2", "3cKhAh"]],
)
def test_spellings_of_flops(text):
    assert read_flops(text) == {"Qs7h2d": 2, "AhKh3c": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flops": None}, "flops is missing"),
        ({"pot": 1.5}, "board is missing"),
        ({"board": "Qs7h2d", "pot": 2, **NARROW}, "is for play before the flop"),
        ({"flops": 0}, "number of flops"),
        ({"flops": 2.5}, "whole number"),
        ({"flops": True}, "whole number"),
        ({"flops": "Qs7h2d Qh7s2d"}, "exchange of suits"),
        ({"flops": "Qs7h2d3c"}, "Give three"),
        ({"flops": {"Qs7h2d": -1}}, "weight of Qs7h2d"),
        ({"flops": 1755, "stack": 100, "raises": "3x,a"}, r"about [\d,]+ sequences and needs"),
        ({"blinds": (2, 1)}, "small and the big"),
        ({"blinds": 1}, "small and the big"),
        ({"blinds": (1, 2), "big_blind": 2}, "only blinds"),
        ({"blinds": (50, 100)}, "same chips as the blinds"),
        ({"stack": (10, 20)}, "by name"),
        ({"bets": "3x"}, "as raises"),
        ({"raises": {"open": "2x"}}, "oop's 3bet"),
        ({"raises": "3bb", "flops": FLOPS}, "to or by that much on the flop"),
        ({"small_blind": "button"}, "small_blind"),
        ({"limp": "no"}, "true or false"),
        ({"others": [5]}, "without payouts"),
        ({"payouts": [50, 30, 20]}, "3 payouts for 2 players"),
        ({"payouts": [30, 50], "others": 5}, "first prize first"),
        ({"payouts": [1, 1]}, "first prize first"),
        ({"payouts": "1,000,600"}, "space after a comma"),
        ({"payouts": 1, "others": [0]}, "others is 0"),
        ({"payouts": 1, "others": [1] * 199}, "at most 200"),
        ({"payouts": 1, "rake": 0.05}, "no rake"),
    ],
)
def test_bad_input_is_refused_before_any_equity_is_counted(changes, message, monkeypatch):
    monkeypatch.setattr(equities, "_counts", None)
    with pytest.raises(InputError, match=message):
        push_fold(**changes)


@slow
def test_a_matchup_equals_the_count_over_all_boards():
    first, second = parse_cards("AsKs"), parse_cards("Ah5s")
    deck, counts = sorted({*range(52)} - {*first, *second}), [0, 0, 0]
    for board in itertools.combinations(deck, 5):
        mine, theirs = evaluate_7cards(*board, *first), evaluate_7cards(*board, *second)
        counts[(mine < theirs) - (mine > theirs)] += 1
    own, other = HANDS.index("AsKs"), HANDS.index("Ah5s")
    wins = equities.matchups()[1] * math.comb(48, 5)
    assert [wins[own, other], wins[other, own]] == pytest.approx(counts[1:], abs=1e-6)
    assert preflop_equities()[own, other].item() == pytest.approx(
        (counts[1] + counts[0] / 2) / sum(counts)
    )
    assert preflop_equities().isfinite().sum() == 1326 * 1225
    boards, hands = np.random.default_rng(0).random((60, 52)).argsort()[:, :5], np.arange(1326)
    assert (equities.strengths(hands, boards) == strengths(hands, boards)).all()


@slow
def test_a_damaged_cache_of_equities_is_made_again(tmp_path, monkeypatch):
    counts, made = equities._counts(), []
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))
    monkeypatch.setattr(equities, "_count", lambda: made.append(1) or counts)
    read = equities._counts.__wrapped__
    read()
    assert ((read()["wins"] == counts["wins"]).all(), len(made)) == (True, 1)
    (path,) = tmp_path.glob("equities/*")
    path.write_bytes((data := path.read_bytes())[:9000] + b"damage" + data[9006:])
    assert ((read()["wins"] == counts["wins"]).all(), len(made)) == (True, 2)


@slow
def test_a_subset_matches_the_equities_of_the_classes():
    exact = np.bincount(equities.CLASS, preflop_equities().nanmean(1)) / np.bincount(equities.CLASS)

    def error(flops):
        pairs, leads = equities.flop_leads(np.array([*map(parse_cards, flops)]))
        weights = np.array([*flops.values()])
        return abs(0.5 + weights @ leads / (weights @ pairs) / 2 - exact).max()

    assert error(flop_subset(1755)) < 1e-12
    assert (len(subset := matching_subset(25)), sum(subset.values())) == (25, 22_100)
    assert error(subset) < 0.02 < error(flop_subset(25)) / 3
    assert on_flops(flops=2, bets="").spot.flops == matching_subset(2)


@slow
def test_push_fold_equals_a_linear_program():
    member, shares = np.eye(169)[equities.CLASS], preflop_equities().numpy()
    deal = member.T @ np.isfinite(shares) @ member / (1326 * 1225)
    called = member.T @ np.nan_to_num(12.5 * (2 * shares - 1)) @ member / (1326 * 1225)
    # The small blind picks its pushes x. Against each class it then wins v, the less of two sums.
    folds, stolen = 0.6 * deal.sum(1), 1.1 * deal
    rows = np.block([[-called.T, np.eye(169)], [-stolen.T, np.eye(169)]])
    bounds = [(0, 1)] * 169 + [(None, None)] * 169
    best = linprog(-np.append(folds, np.ones(169)), rows * 1e4, np.zeros(338), bounds=bounds)
    game = push_fold(stack=12.5, ante=0.1)
    solution = solve(game, "auto", target=1e-8)
    assert solution.value.item() == pytest.approx(best.fun + 0.6, abs=1e-7)
    pushes = solution.node().strategy()["allin 12.4"]
    assert pushes == pytest.approx(best.x[:169] @ deal.sum(1), abs=1e-4)
    assert (game.name, game.num_infosets) == ("holdem", 2 * 169)
    assert push_fold(flops=25).spot.flops == {}  # since no line needs them


@slow
@pytest.mark.parametrize(
    ("engine", "ip"), [("torch", "KK,AKs"), ("fused", "KK,AKs"), ("fused", "KK,AsKs,AhQd")]
)
def test_a_limp_tree_for_prizes_equals_its_dense_twin(engine, ip):
    options = {"raises": "3x,a", "ante": 0.2, "dead": 1, "oop": "AK,KK:0.5,76s", "ip": ip}
    game = holdem(stack={"oop": 12, "ip": 8}, flops="none", **options | PRIZES)
    assert game.name == "holdem checked down from the flop"
    policy, found = scores(random_policy(game), engine)
    twin = dense(policy, (12, 8), 1, lambda *hands: equities.matchups()[1][np.ix_(*hands)])
    np.testing.assert_allclose(found, twin, atol=1e-11)


@cache
def solved_flops():
    return solve(on_flops(), "auto", target=1e-5)


@slow
def test_a_tree_on_flops_equals_its_spots():
    solution, line = solved_flops(), "call/check"
    assert solution.game.name == "holdem on 2 of the 1,755 flops"
    ranges, beliefs = [*map(parse_range, NARROW.values())], torch.zeros(2, 1326).double()
    for player, belief in enumerate(beliefs):
        held = solution.node(line).holdings(player)
        belief[[*map(HANDS.index, held.hands)]] = held.reach

    def pairs(flop, first, second):
        live = torch.from_numpy(DECK.unblocked(parse_cards(flop)))
        return (first * live @ DECK.met(second * live)).item()

    dealt = sum(weight * pairs(flop, *ranges) for flop, weight in FLOPS.items())
    value = 0.5  # if the small blind always folded
    for flop, weight in FLOPS.items():
        spot = solve(
            holdem(flop, 2, 3, *beliefs, {"flop": "a", "default": ""}, ""), "auto", target=1e-5
        )
        value += weight * pairs(flop, *beliefs) / dealt * (spot.value.item() - 0.5)
        node = solution.node(f"{line}/{flop}")
        assert node.probability == pytest.approx(weight * pairs(flop, *beliefs) / dealt / 4)
        assert node.holdings().average()["ev"] == pytest.approx(spot.value.item() + 1, abs=1e-3)
    assert solution.node().strategy()["call"] > 0.1
    assert solution.value.item() == pytest.approx(value, abs=4e-5)
    assert solution.node().holdings("oop").average()["ev"] == pytest.approx(solution.value + 1)

    state = solution.game.public_states().find(f"{line}/4h9hKh/check")
    part = state.subgame(state.beliefs(solution.policy))
    assert part.place(f"{line}/Kh9h4h/check").board_name == "4h9hKh"
    with pytest.raises(InputError, match="none of this game's"):
        solution.node(f"{line}/Ks9s4h")


@slow
def test_engines_and_symmetries_agree_on_flops():
    options = {"flops": {"7h7d7c": 1}, "raises": {"open": "a", "default": ""}} | PRIZES
    game = on_flops(**options)
    policy, expected = scores(random_policy(game), "torch")
    for other in (policy, policy.without_symmetry()):
        found = solve(other.game, "cfr", iterations=0, start=other, engine="fused")
        np.testing.assert_allclose([found.values, found.values + found.gains], expected, atol=1e-11)
    values, node = game.hand_values(policy)[1], policy.node()
    hands = [*map(HANDS.index, node.holdings().hands)]
    assert (values[hands] @ node.holdings().frequency).item() == pytest.approx(expected[0][1])
    with pytest.raises(InputError, match="block every flop"):
        on_flops(oop="77", **options)


@slow
def test_a_lock_holds_on_every_flop_that_one_stands_for():
    game = on_flops(flops={"7h7d7c": 1}, oop="AA,76s", ip="KK", bets={"flop": "a", "default": ""})
    assert "dealt 28% (76s) to 113% (" in game.describe()  # a 7 leaves one flop of four
    locks = {"AA/call/check/7h7d7c": {"allin": 0.2}, "KsKh/call/check/7h7d7c/allin": {"fold": 0.1}}
    policy = torchcfr.uniform_policy(game.lock(locks))
    for flop, folds in {"7h7d7c": 0.1, "7s7h7d": 0.5}.items():
        assert policy[f"AsAh/call/check/{flop}"]["allin 3"] == pytest.approx(0.2)
        assert policy[f"KsKh/call/check/{flop}/allin 3"]["fold"] == pytest.approx(folds)


@slow
def test_saving_and_resuming(tmp_path):
    game, path = on_flops(**PRIZES), tmp_path / "run.npz"
    solve(game, "dcfr", iterations=3).save(path)
    loaded = torchcfr.Solution.load(path)
    assert (loaded.game.spot, loaded.game.name) == (game.spot, game.name)
    assert pickle.loads(pickle.dumps(game.spot)) == game.spot
    resumed, whole = (
        solve(game, "dcfr", iterations=5, start=path),
        solve(game, "dcfr", iterations=5),
    )
    assert torch.equal(resumed.values, whole.values)
    for key, value in {"flops": FLOPS | {"7h7d7c": 2}, "others": [7, 31], "ante": 0.5}.items():
        with pytest.raises(InputError, match=f"{key} was"):
            solve(on_flops(**PRIZES | {key: value}), "dcfr", iterations=1, start=path)


@slow
def test_the_command_and_a_spot_file(tmp_path, capsys):
    (file := tmp_path / "spot.yaml").write_text(
        "flops: none\nblinds: 50/100\nstack: {oop: 900, ip: 2000}\n"
        "raises: {open: '2x,a', default: a}\npayouts: [50, 30, 20]\nothers: [300, 4000]\n"
    )
    assert load_spot(file).spot.stacks == (900, 2000)
    run = f"game=holdem game.path={file} iterations=5 node=call outputs=[strategy]"
    assert command(f"{run} hydra.run.dir={tmp_path}/a") == 0
    assert "checked down from the flop" in result(tmp_path / "a")["smaller_game"]
    assert "ICM equity for oop" in capsys.readouterr().out
    assert (tmp_path / "a/node.png").exists()


@slow
def test_played_hands_follow_the_deal_and_the_prizes():
    game = on_flops(
        flops="Ks9s4s:3, Ah7d2c",
        oop="AA,76s",
        ip="AKs,76s",
        raises={"open": "a", "default": ""},
        **PRIZES,
    )
    solution = solve(game, "cfr", iterations=1)
    guide, spades = game.guide(solution), []
    for seed in range(250):
        page = guide.play(1, [1], seed)  # a limp
        if board := page["sight"]["board"]:
            assert len(parse_cards(board + page["sight"]["holes"]["IP"])) == 5
            spades.append("K" in board)
    seen = solution.node("call/check")
    expected = 4 * seen.follow("Ks9s4s").probability / seen.probability
    assert np.mean(spades) == pytest.approx(expected, abs=3 * math.sqrt(0.25 / len(spades)))
    payoffs = {}
    for page in (guide.play(1, [2], seed) for seed in range(60)):
        if board := page["sight"]["board"]:  # the all-in was called
            oop, ip = (
                evaluate_cards(*parse_cards(board + own)) for own in page["sight"]["holes"].values()
            )
            payoffs[np.sign(oop - ip)] = page["payoff"]
    prizes = [harville([8 - own, own, 7, 30], PRIZES["payouts"])[1] for own in (0, 4, 8, 3.5)]
    assert payoffs == pytest.approx({k: prizes[k + 1] - prizes[3] for k in {-1, 1, *payoffs}}, 1e-4)
