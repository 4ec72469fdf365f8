"""Hold'em as players write it: cards, ranges, sizes, the betting rules and files."""

import json
import random
from contextlib import suppress

import pytest
import torch

from torchcfr import InputError, Solution, solve
from torchcfr.games.holdem import (
    HANDS,
    betting,
    holdem,
    hunl_subgame,
    load_spot,
    memory,
    parse_range,
)
from torchcfr.games.holdem.cards import hand_class
from torchcfr.games.holdem.places import Place

RIVER = {"board": "Ts3h2h5c9s", "pot": 100, "stack": 1000, "oop": "AA,QQ", "ip": "KK"}
FLOP = {"board": "QsJh2h", "oop": "AsAh", "ip": "KsKh"}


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


def test_the_first_item_wins():
    weights = parse_range("AA,AKs:0.5,QQ+,A5s-A2s,AhKh")
    assert (weights.count_nonzero(), weights.sum(), weights[HANDS.index("AhKh")]) == (38, 36, 0.5)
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
        ("", {"bets": "50%", "add_allin": 10}, "check, bet 50, allin 1000"),
        ("", {"bets": "700c,800c", "force_allin": 0.15}, "check, bet 700, allin 1000"),
        ("", {"bets": "30,50,60", "merge": 0.1}, "check, bet 30, bet 60"),
        ("check", {"bets": {"river": {"ip": "25%"}, "default": "a"}}, "check, bet 25"),
        ("", {"bets": {"ip": "25%", "oop": {"river": "75%"}}}, "check, bet 75"),
        ("check/bet/call/2c", {**FLOP, "bets": "50%", "donks": ""}, "check"),
        ("bet/call/2c", {**FLOP, "bets": "50%", "donks": ""}, "check, bet 100"),
    ],
)
def test_sizes_and_rules(line, changes, expected):
    assert actions(line, **changes) == expected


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
        ({"oop": None}, "Cannot read a NoneType"),
        ({"oop": ""}, "range of oop is empty"),
        ({"ip": "Ts9s"}, "blocks every hand of ip"),
        ({"oop": "AsAh", "ip": "AsKs,AhKh"}, "empties the other"),
        ({"bets": 0.5}, "'0.5' in bets is ambiguous. Write 50%"),
        ({"bets": "2x"}, "must be a raise"),
        ({"bets": "0%"}, "above 0"),
        ({"raises": "pot"}, "'pot' in raises is unknown"),
        ({"bets": {"rivr": "a"}}, "Did you mean 'river'"),
        ({"bets": {"oop": "a"}}, "no sizes for ip on the river"),
        ({"pot": 5.5}, "pot, in chips, must be a whole number"),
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
