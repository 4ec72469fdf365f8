"""Hold'em as players write it: cards, ranges, sizes, the betting rules and files."""

import json
import random
import re
from contextlib import suppress

import pytest
import torch

from torchcfr import InputError, Solution, solve
from torchcfr._util import memory
from torchcfr.games.holdem import (
    HANDS,
    betting,
    holdem,
    hunl_subgame,
    load_spot,
    parse_range,
)
from torchcfr.games.holdem.cards import hand_class
from torchcfr.games.holdem.places import Place

RIVER = {"board": "Ts3h2h5c9s", "pot": 100, "stack": 1000, "oop": "AA,QQ", "ip": "KK"}
FLOP = {"board": "QsJh2h", "oop": "AsAh", "ip": "KsKh"}

SCRIPT = """set_bet_sizes oop,river,bet,5,60
set_bet_sizes oop,river,allin
set_bet_sizes ip,river,raise,50
"""


def spot(**changes):
    return holdem(**RIVER | changes)


def actions(line, **changes):
    return ", ".join(Place.root(spot(**changes).arrangement).follow(line).node.actions)


@pytest.mark.parametrize(
    ("text", "classes", "total"),
    [
        ("AK", "AKs AKo", 16),
        ("QQ+", "QQ KK AA", 18),
        ("ATs+", "ATs AJs AQs AKs", 16),
        ("JTs+", "JTs QJs KQs AKs", 16),
        ("97s+", "97s 98s", 8),
        ("QQ-TT", "QQ JJ TT", 18),
        ("22-44", "22 33 44", 18),
        ("A5s-A3s", "A5s A4s A3s", 12),
        ("98o-76o", "98o 87o 76o", 36),
        (" aks : .5 ,\n KhAd: 0.25, qq +,", "AKs AKo QQ KK AA", 20.25),
        ("[50]AKs,KK[/50],QQ:25%", "AKs KK QQ", 6.5),
        ("AA:0.0003,KK:1.2E-4", "AA KK", 0.00252),
        ("AA:0,KK+", "KK", 6),
        ("TT:0,99:0.5,88:0, 77", "99 77", 9),
        ("A5s\N{EN DASH}A4s,K♠Q♠,A10o", "A5s A4s KQs ATo", 21),
        pytest.param("0.5 " + "0 " * 1324 + "1", "22 AA", 1.5, id="1,326 numbers"),
    ],
)
def test_ranges(text, classes, total):
    weights = parse_range(text)
    assert {hand_class(hand) for hand in weights.nonzero()[:, 0]} == set(classes.split())
    assert weights.sum().item() == pytest.approx(total)


@pytest.mark.parametrize(
    ("text", "plain", "total"),
    [
        ("AA,[30%]AKs[/30%]", "AA,AKs:0.3", 7.2),
        ("[50,0]AA[/50,0]", "AA:0.5", 3),
        ("[12,5 %]AA, KK[/], QQ", "AA:0.125,KK:0.125,QQ", 7.5),
        ("100: AA, KK, 60: AQs, 40: AJs", "AA,KK,AQs:0.6,AJs:0.4", 16),
        ("100: AA, 50: 88, 25: 22-33", "AA,88:0.5,33-22:0.25", 12),
        ("AA\n75%: 88, 77", "AA,88:0.75,77:0.75", 15),
        ("1: AA, 0.5: KK", "AA,KK:0.5", 9),
        ("88:1,77:0.5,66:50%", "88,77:.5,66:.5", 12),
        ("QQ+, AJs+; Weights: AQs:60%", "AQs:0.6,QQ+,AJs+", 28.4),
        ("AJs+ weights: AQ:0.5", "AQs:0.5,AJs+", 10),
        ("{ 22+, A2s+ }", "22+,A2s+", 126),
        ('"AA", "KK"', "AA,KK", 12),
        ("ＡＡ，ＫＫ.", "AA,KK", 12),
        ("random", "22+,XX", 1326),
        ("AA:0, Any two", "AA:0, 100%", 1320),
        ("AhTh+", "AhTh,AhJh,AhQh,AhKh", 4),
        ("9d8d-6d5d", "9d8d,8d7d,7d6d,6d5d", 4),
        ("QsKc+, KdKh+", "KcQs,AcKs,KhKd,AhAd", 4),
        ("Ac4h-Ac2h", "Ac4h,Ac3h,Ac2h", 3),
        ("44-, K4s-", "22-44,K4s-K2s", 30),
        ("Axs, K*o", "A2s+,K2o+", 180),
        ("A5-2s, K9-KJo", "A5s-A2s,K9o-KJo", 52),
        ("AA@50, KK (25%), QQ=0.5", "AA:0.5,KK:0.25,QQ:0.5", 7.5),
        ("AA:0,5,KK:12,5%,QQ:1,99", "AA:0.5,KK:0.125,QQ,99", 15.75),
    ],
)
def test_ranges_of_other_tools(text, plain, total):
    assert torch.equal(parse_range(text), parse_range(plain))
    assert parse_range(text).sum().item() == pytest.approx(total)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("QQ+,AA:0.5", "QQ,KK,AA:0.5"),
        ("AA:0.5,QQ+", "QQ,KK,AA:0.5"),
        ("QQ+,AA:0", "QQ,KK"),
        ("QQ+,AA:0.5,AhAs:0.25", "AhAs:0.25,AA:0.5,QQ,KK"),
        ("QQ-KK,KK+:0.5", "QQ,KK,AA:0.5"),
        ("QQ+; Weights: KK+:0.5, AA:0.25", "QQ,KK:0.5,AA:0.25"),
        ({"QQ+": 1, "AA": 0.5}, "QQ,KK,AA:0.5"),
    ],
)
def test_an_item_that_would_be_hidden_wholly_is_an_exception(text, plain):
    assert torch.equal(spot(oop=text).payoff.ranges[0], parse_range(plain))


def test_so_is_a_lock():
    game = spot(bets="a").lock({"QQ+": {"check": 1}, "AA": {"allin": 1}})
    node = solve(game, iterations=1, engine="torch").node()
    assert (node.strategy("QQ")["check"], node.strategy("AA")["check"]) == (1, 0)


def test_otherwise_the_first_item_wins():
    weights = parse_range("AA,AKs:0.5,QQ+,A5s-A2s,AhKh")
    assert (weights.count_nonzero(), weights.sum(), weights[HANDS.index("AhKh")]) == (38, 36.5, 1)
    assert torch.equal(spot(oop={"AKs": 0.5, "AK": 1}).payoff.ranges[0], parse_range("AKs:.5,AK"))
    assert HANDS[:3] == ["2d2c", "2h2c", "2h2d"]


@pytest.mark.parametrize("board", ["Ts 3h 2h 5c 9s", "Ts,3h,2h,5c,9s", "10♠3♥2♥5♣9♠", "ts3H2h5c9s"])
def test_boards(board):
    assert spot(board=board).spot.board == RIVER["board"]


@pytest.mark.parametrize(
    ("line", "changes", "expected"),
    [
        ("", {"bets": "30 66, 20c, 50.5%, a"}, "check, bet 20, bet 30, bet 51, bet 66, allin 1000"),
        ("", {"bets": ""}, "check"),
        ("", {"bets": [50, "50c", "5000%"]}, "check, bet 50, allin 1000"),
        ("", {"bets": "1%", "min_bet": 10}, "check, bet 10"),
        ("bet", {"bets": "50%", "raises": "50%,2.5x"}, "fold, call, raise 125, raise 150"),
        ("bet/raise", {"bets": "12c", "raises": "3x"}, "fold, call, raise 108"),
        # The least raise is the last bet, and then the last raise.
        ("bet", {"bets": "50%", "raises": "1c"}, "fold, call, raise 100"),
        ("bet/raise 250", {"bets": "50%", "raises": "1c,5x"}, "fold, call, raise 450, allin 1000"),
        ("bet", {"bets": "50%", "raises": "2x", "stack": 60}, "fold, call, allin 60"),
        ("bet/allin", {"bets": "50%", "raises": "2x", "stack": 60}, "fold, call"),
        ("bet/raise", {"bets": "20c", "raises": "20c1r"}, "fold, call"),
        # A pot of 100 triples on each of three streets with a stack of 1,300.
        ("", {**FLOP, "bets": "e", "raises": "", "stack": 1300}, "check, bet 100"),
        ("bet/call/2c", {**FLOP, "bets": "e", "raises": "", "stack": 1300}, "check, bet 300"),
        ("", {"bets": "e,2e,2e60%", "stack": 400}, "check, bet 60, bet 100, allin 400"),
        ("", {"bets": "3e150", "stack": 50_000}, "check, bet 150"),
        ("", {"bets": 3e150, "stack": 50_000}, "check, bet 150"),
        ("", {"bets": "50%", "add_allin": 10}, "check, bet 50, allin 1000"),
        ("", {"bets": "700c,800c", "force_allin": 0.15}, "check, bet 700, allin 1000"),
        ("", {"bets": "30,50,60", "merge": 0.1}, "check, bet 30, bet 60"),
        # postflop-solver drops a size that lies exactly at the threshold.
        ("", {"bets": "50,65", "merge": 0.1}, "check, bet 65"),
        ("", {"bets": "50,66", "merge": "10%"}, "check, bet 50, bet 66"),
        ("", {"bets": "700c,800c", "force_allin": "15%"}, "check, bet 700, allin 1000"),
        ("", {"bets": "50%", "add_allin": "999%"}, "check, bet 50"),
        ("", {"bets": "2.5bb, 3 BB", "big_blind": 10}, "check, bet 25, bet 30"),
        ("", {"bets": {"River": {"OOP": "25%", "IP": ""}}}, "check, bet 25"),
        (
            "bet",
            {"bets": "50", "raises": "min, x3, 4 X"},
            "fold, call, raise 100, raise 150, raise 200",
        ),
        ("", {"bets": SCRIPT}, "check, bet 5, bet 60, allin 1000"),
        ("bet 60", {"bets": SCRIPT}, "fold, call, raise 170"),
        ("check", {"bets": SCRIPT}, "check"),
        (
            "",
            {"bets": f"# Mine\n{SCRIPT}#set_bet_sizes oop,river,bet,9"},
            "check, bet 5, bet 60, allin 1000",
        ),
        ("", {"pot": 12.5, "stack": 97.5, "bets": "33%,a"}, "check, bet 4.13, allin 97.5"),
        ("", {"pot": 0.25, "stack": 2, "bets": "40%"}, "check, bet 0.1"),
        ("", {"pot": 7.0, "stack": 97.0, "bets": "33%,a"}, "check, bet 2, allin 97"),
        ("", {"pot": 7, "stack": 97, "bets": "33%,2.5c"}, "check, bet 2.31, bet 2.5"),
        ("check", {"bets": {"river": {"ip": "25%"}, "default": "a"}}, "check, bet 25"),
        ("", {"bets": {"ip": "25%", "oop": {"river": "75%"}}}, "check, bet 75"),
        ("check/bet/call/2c", {**FLOP, "bets": "50%", "donks": ""}, "check"),
        ("bet/call/2c", {**FLOP, "bets": "50%", "donks": ""}, "check, bet 100"),
    ],
)
def test_sizes_and_rules(line, changes, expected):
    assert actions(line, **changes) == expected


@pytest.mark.parametrize(
    ("text", "chips"),
    [
        ("1/3, 1/2 pot, 2/3p, ¾", [33, 50, 67, 75]),
        ("quarter pot; a third; Half-Pot; pot; 1.5x pot; 2 pots", [25, 33, 50, 100, 150, 200]),
        ("33% pot, 66 % of the pot, 0.8pot, 90 percent", [33, 66, 80, 90]),
        ("33/66/100", [33, 66, 100]),
        ("[33% | 66%]", [33, 66]),
        ("min, 20 chips, 30 C", [1, 20, 30]),
        ("2geo", [179]),
        ("none", []),
        *((word, [1000]) for word in ("AI", "All In", "all_in", "jam", "shove", "geometric")),
    ],
)
def test_sizes_as_people_write_them(text, chips):
    assert re.findall(r"\d+", actions("", bets=text, raises="")) == list(map(str, chips))


@pytest.mark.parametrize(("key", "value"), [("force_allin", 20), ("add_allin", 150), ("merge", 10)])
def test_a_threshold_that_may_be_a_percentage_is_refused(key, value):
    with pytest.raises(InputError, match=f"{key}='{value}%' or {key}='{value}00%'"):
        spot(**{key: value})
    assert getattr(spot(**{key: f"{value}%"}).spot, key) == value / 100
    assert getattr(spot(**{key: f"{value}00%"}).spot, key) == value


@pytest.mark.parametrize(
    ("more", "donks"),
    [
        ("", "check"),
        ("set_bet_sizes oop,river,allin", "check, allin 210"),
        ("set_bet_sizes oop,river,donk,50", "check, bet 60"),
    ],
)
def test_texassolvers_bets_are_no_donks(more, donks):
    script = f"set_bet_sizes ip,turn,bet,50\nset_bet_sizes oop,river,bet,75\n{more}"
    turn = {"board": "Kd8c5h2s", "pot": 60, "stack": 240, "bets": script}
    assert actions("check/bet 30/call/2d", **turn) == donks
    assert "bet 45" in actions("check/check/2d", **turn)


def test_a_decimal_spot_is_the_whole_one_in_larger_chips():
    sizes = {"board": "Ts3h2h5c", "bets": "33%,e", "raises": "2.7x", "force_allin": 0.2}
    whole, small = spot(pot=1210, stack=9730, **sizes), spot(pot=12.1, stack=97.3, **sizes)
    assert [(n.kind, n.spent) for street in whole.arrangement.nodes for n in street] == [
        (n.kind, tuple(round(100 * chips, 6) for chips in n.spent))
        for street in small.arrangement.nodes
        for n in street
    ]
    assert not re.search(r"\.\d{3}", small.describe())


def test_a_decimal_spot_is_solved_followed_locked_and_resumed(tmp_path):
    game = spot(pot=12.5, stack=12.5, bets="a")
    assert solve(game, iterations=300, engine="torch").value.item() == pytest.approx(3.125)
    locked = game.lock({"KK/allin 12.50": {"fold": 1}, "AA": {"bet 12.5": 1}})
    solve(locked, iterations=20, engine="torch").save(tmp_path / "s.npz")
    solution = solve(locked, iterations=40, engine="torch", start=Solution.load(tmp_path / "s.npz"))
    assert solution.value == solve(locked, iterations=40, engine="torch").value
    node = solution.node("allin 12.5")
    assert (node.pot, node.stacks, node.strategy()["fold"]) == (25, (0, 12.5), 1)


def test_a_saved_tree_with_a_tie_at_the_merging_threshold_is_rebuilt():
    game = spot(bets="50,65", merge=0.1)
    data = game.to_data()
    assert game.from_data(data).has_layout_of(game)
    data["spot"]["merge"] = 0.1  # as files hold it that were saved with both sizes
    assert game.from_data(data).has_layout_of(spot(bets="50,65", merge=0.0999))
    assert spot(bets="50,66", merge=0.1).spot.merge == 0.1


def test_describe_prints_chips():
    assert "facing 33: raise 199, allin 1000" in spot(bets="33%").describe()
    assert " kB (float32)" in spot().describe()
    assert spot().format_chips(0.5) == "0.5 chips = 0.5% of the pot = 5 mbb (big blind 100)"
    lines = spot().format_chips(torch.tensor([0.5, 12345.6])).splitlines()
    assert lines[1] == "12,346 chips = 12,346% of the pot = 123,456 mbb (big blind 100)"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"board": "QsJhQs"}, "Qs twice"),
        ({"board": "QsJh"}, "has 2 cards"),
        ({"board": "QsJh2x"}, "'2x' .* is not a card"),
        ({"oop": "AA,AAs"}, "'AAs' in the range of oop"),
        ({"ip": "AhAh"}, "'AhAh' .* same card twice"),
        ({"ip": "A5s-K2s"}, "'A5s-K2s'"),
        ({"ip": "AA-AK"}, "'AA-AK'"),
        ({"ip": "AA:-1"}, "'AA:-1'"),
        ({"ip": "KK,AQo:0,75"}, "'AQo:0,75' .* ambiguous.* 0.75"),
        ({"ip": "AA:" + "1" * 200_000 + "x"}, "must be a number"),
        ({"ip": {"AA": 10**400}}, "Cannot read"),
        ({"ip": torch.ones(0, 1326)}, "batch .* is empty"),
        ({"bets": "12,5%"}, "'12,5%' in bets is ambiguous"),
        ({"bets": "a,12,500c"}, "'12,500c' in bets is ambiguous"),
        ({"bets": "1" * 200_000 + "y"}, "is unknown"),
        ({"ip": "[50]AA"}, "never closed"),
        ({"oop": "A5s:50"}, "'A5s:50' .* above 1. For 50%, write 0.5"),
        ({"oop": torch.full((1326,), 2.0)}, "is 2. Weights must be from 0 to 1"),
        ({"oop": torch.full((1326,), torch.nan)}, "is nan"),
        ({"oop": torch.ones(169)}, r"shape \[169\]"),
        ({"oop": torch.ones(2, 1326), "ip": torch.ones(3, 1326)}, "do not broadcast"),
        ({"oop": {"AA": torch.tensor([1.0, 0.0])}}, "empty in a member of the batch"),
        ({"oop": None}, "oop is missing"),
        ({"oop": ""}, "range of oop is empty"),
        ({"ip": "Ts9s"}, "blocks every hand of ip"),
        ({"oop": "AsAh", "ip": "AsKs,AhKh"}, "empties the other"),
        ({"bets": 0.5}, "'0.5' in bets is ambiguous. Write 50%"),
        ({"bets": "2x"}, "must be a raise"),
        ({"bets": "0%"}, "above 0"),
        ({"raises": "big"}, "'big' in raises is unknown"),
        ({"bets": "33 66 pot"}, "'66 pot' in bets may be one size or two"),
        ({"bets": "33% 66% pot"}, "may be one size or two"),
        ({"bets": "b50"}, "50% of the pot, or 50c"),
        ({"bets": "1.500c"}, "ambiguous"),
        ({"raises": "2.5/3"}, "ambiguous"),
        ({"raises": "2,5x"}, "ambiguous"),
        ({"bets": "3bb"}, "Give big_blind"),
        ({"raises": "9bb", "big_blind": 1}, "to or by"),
        ({"bets": SCRIPT, "raises": "3x"}, "also set raises"),
        ({"bets": SCRIPT * 2 + "set_bet_sizes oop,river,bet,9"}, "Two .* oop,river,bet"),
        (
            {"bets": "set_bet_sizes oop,river,allin\nset_allin_threshold 0.67"},
            "'set_allin.* no part",
        ),
        ({"bets": SCRIPT + "build_tree"}, "'build_tree' is no part"),
        ({"bets": "3e1.5"}, "Write 3e150% or 3e1.5%"),
        ({"bets": 2e10}, "Write that as 2e10%"),
        ({"bets": "set_bet_sizes oop,bet"}, "Cannot read 'set_bet_sizes oop,bet'"),
        ({"ip": "15%"}, "rank the hands differently"),
        ({"ip": "Ax"}, "may or may not hold AA"),
        ({"ip": "T9s-"}, "Write both ends"),
        ({"ip": "9d8d-6h5h"}, "same suitedness"),
        ({"ip": "88:50"}, "above 1"),
        ({"ip": "KK; Weights: AA:50%"}, "'AA' has a weight but is not in"),
        ({"bets": {"rivr": "a"}}, "Did you mean 'river'"),
        ({"bets": {"oop": "a"}}, "no sizes for ip on the river"),
        ({"pot": 100 / 3}, "pot .* at most 4 decimals"),
        ({"pot": "1,500"}, "ambiguous: 1500 or 1.5"),
        ({"stack": 1e308}, "stack is above"),
        ({"stack": 0}, "stack"),
        ({"bets": "1c", "raises": "1c", "stack": 10**9}, "over 300,000 nodes"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        spot(**changes)


def test_mutated_text_is_read_or_refused():
    generator, seen = random.Random(0), 0
    seeds = {"oop": "QQ+,[50]A5s-A2s[/50],AhKh:0.5", "raises": "2.5x,3e200%,200c3r,a"}
    for key, text in list(seeds.items()) * 150:
        at = generator.randrange(len(text))
        text = text[:at] + generator.choice(["", *"A0.:-+[]/%e ,²"]) + text[at + 1 :]
        with suppress(InputError):
            seen += spot(**{key: text}).num_infosets > 0
    assert 30 < seen < 270


def test_a_tree_that_will_not_fit_is_refused(monkeypatch):
    game = spot()
    monkeypatch.setattr("torchcfr._util.memory.LEAST_CHECKED", 0)
    monkeypatch.setattr(memory, "available", lambda: 13 * sum(game.payoff.shape))
    with pytest.raises(InputError, match=r"needs .* in float64.* dtype=float32"):
        solve(game)
    with pytest.raises(InputError, match=r"sequences and needs .*B of memory.* fewer bet"):
        spot(board="QsJh2h")


def test_a_wide_tree_is_refused_before_it_is_grown(monkeypatch):
    made, act = [], betting._act
    monkeypatch.setattr(betting, "MOST_NODES", 1000)
    monkeypatch.setattr(betting, "_act", lambda *given: made.append(1) or act(*given))
    sizes = [f"{chips}c" for chips in range(1, 101)]
    with pytest.raises(InputError, match="over 1,000 nodes"):
        spot(bets=sizes, raises=sizes, stack=10**9)
    assert len(made) < 1200


def test_a_flop_that_fills_the_memory_still_loads(tmp_path, monkeypatch):
    solution = solve(spot(**FLOP, bets="50%", raises=""), iterations=3, engine="torch")
    solution.save(tmp_path / "flop.npz")
    monkeypatch.setattr(memory, "available", lambda: 0)
    loaded, line = Solution.load(tmp_path / "flop.npz"), "bet/call/7d/check/check/7c"
    assert loaded.node(line).holdings().rows() == solution.node(line).holdings().rows()


def test_spot_file(tmp_path):
    path = tmp_path / "my.yaml"
    text = "board: Ts 3h 2h 5c 9s\npot: 100\nstack: 1000\noop: 88:1\nip: [KK, 77]\nbets:\n"
    path.write_text(text + "\toop:\xa050%, a\n\tip: 75\n", "utf-8")
    game = load_spot(path, stack=500)
    assert (game.name, game.spot.stack) == ("my", 500)
    assert game.spot.bets == {"oop": "50%, a", "ip": "75"}
    assert torch.equal(game.payoff.ranges[0], parse_range("88"))
    assert torch.equal(game.payoff.ranges[1], parse_range("KK,77"))
    path.write_text(text.replace("1000", "5e4").rstrip() + " 2e500")
    assert load_spot(path).has_layout_of(load_spot(path, stack=50_000, bets="500%"))
    path.write_text(json.dumps(RIVER | {"pot": "100"}))
    assert load_spot(path).has_layout_of(spot())
    for content, message in [
        (text + "pot: 3", "line 7: pot is given twice"),
        (text + "stak: 3", "Did you mean 'stack'"),
        (text.replace("1000", "20.000"), "line 3: stack: 20.000 is ambiguous"),
        (text.replace("1000", "9" * 400) + " oop: a\n ip: a", "stack, in chips, must be"),
        ("pot: 100", "board is missing"),
        ("oop: [50]AA[/50]", "line 1"),
        ("bets: &a [*a]", "nests or repeats"),
        ("", "no keys"),
    ]:
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            load_spot(path)


def test_endgame_files(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHCFR_LIBRATUS", raising=False)
    for folder in (None, tmp_path):
        with pytest.raises(InputError, match=r"git clone \S+/LibratusEndgames"):
            hunl_subgame(3, folder)
    weights = ["0.0"] * 2652
    weights[0], weights[-1] = "1.2E-4", "0.5"
    text = f"-round 4\r\n-board 4s8hTc9h3s\r\n-pot 500\r\n-reach {' '.join(weights)}\r\n"
    (path := tmp_path / "subgame3.txt").write_bytes(text.encode())
    game = hunl_subgame(3, tmp_path)
    assert torch.equal(game.payoff.ranges[0], parse_range("2s2h:0.00012"))
    assert torch.equal(game.payoff.ranges[1], parse_range("AdAc:0.5"))
    assert (game.spot.stack, game.num_histories) == (19_750, 398_112_843)
    changes = [("-round 4", "-round 3"), ("500", "5oo"), ("0.5", "nan"), ("0.5", "2"), ("3s", "4s")]
    for damaged in [text[:5000], text[:20], text * 2, *(text.replace(*pair) for pair in changes)]:
        path.write_text(damaged)
        with pytest.raises(InputError, match=r"subgame3\.txt is damaged"):
            hunl_subgame(3, tmp_path)


def test_donks_for_the_player_in_position_are_refused():
    with pytest.raises(InputError, match="only oop can donk"):
        spot(donks={"ip": "50%"})


def test_a_range_that_was_read_before_is_a_new_tensor():
    parse_range("QQ+").zero_()
    assert parse_range("QQ+").sum() == 18
