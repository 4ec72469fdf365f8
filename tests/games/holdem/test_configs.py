"""The files of other solvers. The expected chips are worked out from each tool's rule."""

import json

import pytest

import torchcfr
from torchcfr.errors import InputError
from torchcfr.games.holdem import load_spot
from torchcfr.games.holdem.places import Place

TEXAS = """set_pot 50
set_effective_stack 200
set_board Qs,Jh,2h,7c
set_range_ip KK,QQ:0.005
set_range_oop AA,T9s:0.5
set_bet_sizes oop,turn,bet,33
set_bet_sizes oop,turn,bet,5,50
set_bet_sizes ip,turn,bet,100
set_bet_sizes ip,turn,raise,10,60
set_bet_sizes oop,turn,raise,45
set_bet_sizes oop,river,bet,50
set_bet_sizes oop,river,donk,
set_bet_sizes ip,river,allin
set_allin_threshold 0.67
build_tree
set_accuracy 0.5
start_solve
dump_result output_result.json
"""
PIO = """#Type#NoLimit
#Range0#AA,T9s:0.5
#Range1#KK
#ICM.Payouts#0\\n0
#Board#Qs Jh 2h 7c
#Pot#55
#EffectiveStacks#975
#AllinThreshold#67
#AddAllinOnlyIfLessThanThisTimesThePot#500
#RemovedLines#
#TurnConfig.BetSize#70
#TurnConfig.RaiseSize#2.5x
#TurnConfigIP.BetSize#5 100
#TurnConfigIP.RaiseSize#3x
#TurnConfigIP.AddAllin#True
#RiverConfig.BetSize#50
"""
SAVED = """#Range0#AA,T9s:0.5
#Range1#KK
#Board#Qs Jh 2h 7c 3d
#Pot#100
#EffectiveStacks#300
#RiverConfig.BetSize#50
#RiverConfigIP.RaiseSize#a
set_board QsJh2h7c3d
set_eff_stack 300
set_isomorphism 1 0
set_pot 0 0 100
clear_lines
add_line 50 300
build_tree
"""
CARDS = {"board": "QsJh2h7c", "oop": "AA,T9s:0.5", "ip": "KK"}


def export(names=("small",), **changes):
    value = {"startingPot": 100, "effectiveStack": 300, "rakePercent": 0, "rakeCap": 0}
    for street in ("Flop", "Turn", "River"):
        value |= {f"{who}{street}Bet": "5, 50" for who in ("oop", "ip")}
        value |= {f"{who}{street}Raise": "2.5x" for who in ("oop", "ip")}
    value |= {"donkOption": 0, "oopTurnDonk": "", "oopRiverDonk": "", "expectedBoardLength": 0}
    value |= {"addAllInThreshold": 0, "forceAllInThreshold": 20, "mergingThreshold": 10}
    value |= {"addedLines": "", "removedLines": ""} | changes
    items = [{"path": ["SRP", name], "isGroup": False, "value": value} for name in names]
    data = [{"path": ["SRP"], "isGroup": True}, *items]
    return json.dumps({"version": 2, "name": "configurations", "data": data}, indent=2)


@pytest.fixture
def load(tmp_path):
    def load(text, **changes):
        (path := tmp_path / "spot.txt").write_bytes(text.encode())
        return load_spot(path, **changes)

    return load


def sizes(game, line=""):
    return [action for action in Place.at(game.arrangement, line).node.actions if " " in action]


def test_texassolver(load, caplog):
    game = load(TEXAS)
    assert sizes(game) == ["bet 3", "bet 25"]  # the later line holds, and 2.5 is rounded up
    assert sizes(game, "bet 25") == ["raise 85"]  # a raise to 35 is too small, and is dropped
    assert sizes(game, "bet 25/raise 85") == ["allin 200"]  # 184 + 25 > 0.67 × 225
    assert sizes(game, "check/bet 50") == ["raise 118"]  # 118 + 25 is not
    assert sizes(game, "check/bet 50/raise 118") == ["allin 200"]
    assert sizes(game, "check/bet 50/call/3d") == []
    assert sizes(game, "check/check/3d/check") == ["allin 200"]
    assert len(game.payoff.layout.hands[1]) == 6
    assert "set_accuracy, dump_result" in caplog.text


def test_texassolver_limits_raises_and_drops_a_short_all_in(load):
    limited = load(TEXAS.replace("build_tree", "set_raise_limit 2\nbuild_tree"))
    assert (sizes(limited, "bet 25"), sizes(limited, "bet 25/raise 85")) == (["raise 85"], [])
    short = load(TEXAS.replace("0.67", "1"), stack=90)
    assert sizes(short, "check/bet 50") == []


def test_piosolver(load):
    game = load(PIO)
    assert sizes(game) == ["bet 38"]  # 38.5 goes to the even number
    assert sizes(game, "check") == ["bet 3", "bet 55"]  # 975 is over 5 pots
    assert sizes(game, "bet 38") == ["raise 114"]
    assert sizes(game, "bet 38/raise 114") == ["raise 228"]  # 38 + 2.5 × 76
    assert sizes(game, "bet 38/raise 114/raise 228") == ["raise 456", "allin 975"]
    assert sizes(game, "bet 38/raise 114/raise 228/raise 456") == ["allin 975"]  # 798 > 653
    assert sizes(game, "check/bet 55/call/3d") == []
    assert sizes(game, "bet 38/call/3d") == ["bet 66"]


@pytest.mark.parametrize(
    ("settings", "line", "actions"),
    [
        ("#TurnConfigIP.Dont3bet#True", "check/bet 55/raise", ["fold", "call"]),
        ("#CapEnabled#True\n#CapPerStreet#0\\n2\\n0", "bet", ["fold", "call", "allin 975"]),
        ("#CapEnabled#False\n#CapPerStreet#0\\n2\\n0", "bet", ["fold", "call", "raise 114"]),
        ("#ForceOOPBet#True", "", ["bet 38"]),
        ("#MinimumBetsize#10", "check", ["check", "bet 10", "bet 55"]),
        ("#MergeSimilarBets#True\n#MergeSimilarBetsThreshold#90", "check", ["check", "bet 55"]),
        ("#RiverConfig.DonkBetSize#e", "check/bet 55/call/3d", ["check", "allin 920"]),
    ],
)
def test_piosolver_settings(load, settings, line, actions):
    assert Place.at(load(PIO + settings).arrangement, line).node.actions == actions


def test_the_lines_of_a_saved_tree_decide(load, caplog):
    assert sizes(load(SAVED, pot=200)) == ["bet 100"]  # the settings gave the same lines
    assert not caplog.text
    edited = SAVED.replace("build_tree", "add_line 0 33 99\nremove_line 50 0") + "#ExtraLines_2#x"
    game = load(edited)
    assert (sizes(game, "check"), sizes(game, "check/bet")) == (["bet 33"], ["raise 99"])
    assert Place.at(game.arrangement, "bet").node.actions == ["call", "allin 300"]
    assert "add_line" in caplog.text
    with pytest.raises(InputError, match="'bet 50/allin 300' is illegal"):
        load(edited, stack=200)
    with pytest.raises(InputError, match="board of 5 cards"):
        load(edited, board="QsJh2h7c")


def test_postflop(load):
    game = load(export(), **CARDS)
    assert sizes(game) == ["bet 5", "bet 50"]
    assert sizes(game, "bet 50/raise 125") == ["allin 300"]
    assert sizes(game, "check/bet 50/call/3d") == ["bet 10", "bet 100"]
    assert sizes(load(export(donkOption=1), **CARDS), "check/bet 50/call/3d") == []
    # 299.6 chips is rounded to the stack
    assert sizes(load(export(addAllInThreshold=299.6), **CARDS))[-1] == "allin 300"
    edits = {"addedLines": "X-X|B77", "removedLines": "B5,X-B50-R125", "expectedBoardLength": 4}
    game = load(export(("a", "b"), **edits), configuration="SRP/b", **CARDS)
    assert (sizes(game), sizes(game, "check/bet 50")) == (["bet 50"], [])
    assert sizes(game, "check/check/3d") == ["bet 5", "bet 50", "bet 77"]


def test_rake(load):
    pio = load(PIO + "#Rake.Enabled#True\n#Rake.Fraction#0.05\n#Rake.Cap#30").spot
    postflop = load(export(rakePercent=5, rakeCap=30), **CARDS).spot
    assert (pio.rake, pio.rake_cap) == (postflop.rake, postflop.rake_cap) == (0.05, 30)
    assert load(export(rakePercent=5), **CARDS).spot.rake == 0
    assert load(PIO + "#Rake.Enabled#False\n#Rake.Fraction#0.05").spot.rake == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXAS + "set_board As,Ks,2d", "set_board comes after build_tree"),
        (TEXAS + "set_ante 1", "set_ante"),
        (TEXAS.replace("raise,45", "raise,2.5x"), "'2.5x'"),
        (TEXAS.replace("set_pot 50", "set_pot 2"), "blinds"),
        (TEXAS.replace("set_pot 50", "set_pot 5,5"), "set_pot is '5,5'"),
        ("set_effective_stack 9\n" + TEXAS, "Put set_pot first"),
        (PIO + "#ICM.Enabled#True", "ICM.Enabled"),
        (PIO + "#ForceIPBet#True", "ForceIPBet"),
        (PIO + "#ExtraLines_2#Check, Bet 10", "ExtraLines_2"),
        (PIO + "#Straddle#20", "Straddle"),
        (PIO + "#Straddle Size #20", "#Straddle Size#"),
        (PIO + "#Pot#60", "given twice"),
        (PIO + "#CapEnabled#True\n#Cap#3", "#Cap#"),
        (PIO.replace("NoLimit", "Limit"), "#Type#"),
        (SAVED + "force_line 0 50", "force_line"),
        (SAVED.replace("0 0 100", "5 10 0"), "set_pot 5 10 0"),
        (SAVED.replace("stack 300", "stack 400"), "differ in stack"),
        (export(("a", "b")), "'SRP/a', 'SRP/b'"),
        (export(bunching=1), "bunching"),
        (export(removedLines="B6"), "'bet 6'"),
        (export(removedLines="X,B5,B50"), "Every action"),
        (export(removedLines="B5", expectedBoardLength=3), "board of 3 cards"),
        (export().replace("configurations", "ranges"), "export of ranges"),
        (export().replace('"version": 2', '"version": 3'), "version is 3"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_what_cannot_be_honoured_is_refused_by_name(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text, **CARDS)


@pytest.mark.parametrize("text", [TEXAS, PIO], ids=["texassolver", "piosolver"])
def test_windows_files_read_alike(load, text):
    saved = "\ufeff" + "".join(f"  {line} \r\n\r\n" for line in text.splitlines())
    assert load(saved).spot == load(text).spot


def test_a_comment_in_a_spot_file_is_no_setting(load):
    assert load("#Pot#5\nboard: QsJh2h7c3d\npot: 10\nstack: 9\noop: AA\nip: KK").spot.pot == 10


def test_a_removed_action_is_worth_what_a_lock_is_and_is_saved(load, tmp_path):
    free = load(export(oopRiverBet="50"), **CARDS | {"board": "QsJh2h7c3d"})
    forced = load(export(oopRiverBet="50", removedLines="X"), **CARDS | {"board": "QsJh2h7c3d"})
    solution = torchcfr.solve(forced, iterations=300, engine="torch")
    locked = torchcfr.solve(free.lock({"any/": {"bet": 1}}), iterations=300, engine="torch")
    gap = solution.exploitability + locked.exploitability
    assert abs(solution.value - locked.value) <= 2 * gap + 1e-9 < 0.5
    solution.save(tmp_path / "solution.npz")
    assert torchcfr.Solution.load(tmp_path / "solution.npz").game.spot == forced.spot
