"""Each refusal of a reader names a remedy. Following it gives the game that was meant."""

import re

import pytest

from torchcfr import InputError, holdem, load_game
from torchcfr.games.holdem import parse_range

TABLE = ",L,R\nT,1,0\nB,0,2\n"
EFG = 'EFG 2 R "" {{ "a" "b" }} c "" 1 "" {{ "x" {} "y" {} }} 0 t "" 1 "" {{ 1 -1 }} t "" 0'
ACPC = (
    "GAMEDEF\nlimit\nnumPlayers = 2\nnumRounds = 1\nblind = 1 1\nraiseSize = 1\nmaxRaises = 1\n"
    "numSuits = 1\nnumRanks = 2\nnumHoleCards = 1\nnumBoardCards = 0\nEND GAMEDEF\n"
)
RIVER = {"board": "Ts3h2h5c9s", "pot": 100, "stack": 1000, "oop": "AA", "ip": "KK", "raises": ""}


@pytest.fixture
def load(tmp_path):
    def load(text, suffix=".csv", **options):
        (path := tmp_path / f"game{suffix}").write_text(text, "utf-8")
        return load_game(path, **options).terminal_payoffs().tolist()

    return load


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n3,-1\n-2,4",
        "Stake,B1,B2\n1,3,-1\n2,-2,4",
        ";C;D\nC;3,3;0,5\nD;5,0;1,1",
        "3,0\n5,1\n\n3,5\n0,1",
        "1;2\n3;1.234",
        "(2,0);1;0\n(1,1);0;3",
        "(3,0),(1,2)",
        "1,2,,3,4\n5,6,,7,8",
        ",2\n3,4",
        TABLE.replace("T,1,0", "T,1,3") * 2,
    ],
)
def test_each_argument_that_a_table_is_told_to_take_gives_another_game(load, text):
    remedies = re.findall(r"(\w+)='(\w+)'", refusal(load, text))
    games = {str(load(text, **{key: value})) for key, value in remedies}
    assert len(games) == len(remedies) > 0


@pytest.mark.parametrize(
    ("bad", "remedy", "old", "new"),
    [
        (TABLE + "Average,0.5,1", "Remove it", "Average,0.5,1", ""),
        ("L,R,\n1,0,T\n0,2,B", "move it to the front", r"(.*),(.*)", r"\2,\1"),
        (TABLE.replace("2", "2,Nash"), "Remove the column", ",Nash", ""),
        (TABLE + "A note", "notes above the table", r"(?s)(.*)(A note)", r"\2\n\1"),
        ("One, two, three\nx" + TABLE, "single cell", "(One.*)", r'"\1"'),
        (TABLE.replace("T,1,0", "T,1,"), "give a payoff|Fill", "T,1,", "T,1,0"),
        (TABLE.replace("0,2", "0,2e999"), "Correct or rescale", "e999", ""),
    ],
)
def test_each_edit_that_a_table_is_told_to_have_works(load, bad, remedy, old, new):
    assert re.search(remedy, refusal(load, bad))
    assert load(re.sub(old, new, bad)) == [[1, 0], [0, 2]]


@pytest.mark.parametrize(
    ("suffix", "bad", "remedy", "good"),
    [
        (".efg", EFG.format(0.33, 0.66), "A third is 1/3", EFG.format("1/3", "2/3")),
        (".efg", EFG.format(1, 0) + ' t "" 0', "Remove it", EFG.format(1, 0)),
        (".game", ACPC + "stack = 1 1", "Move it up", "stack = 2 2\n" + ACPC),
        (".game", "limit\n" + ACPC.replace("limit", "nolimit"), "Remove one", ACPC),
        (".game", ACPC.replace("numSuits = 1", ""), "numSuits = ...", ACPC),
        (".csv", TABLE + "Total,1,2", "rename it", TABLE + "Total war,1,2"),
    ],
)
def test_so_does_that_of_another_file(load, suffix, bad, remedy, good):
    assert remedy in refusal(load, bad, suffix)
    assert any(load(good, suffix))


@pytest.mark.parametrize(("text", "suffix"), [(TABLE, ".csv"), (EFG.format(1, 0), ".efg")])
def test_a_higher_budget_admits_the_file(load, text, suffix):
    assert "raise max_histories" in refusal(load, text, suffix, max_histories=2)
    assert load(text, suffix, max_histories=10) == load(text, suffix)


@pytest.mark.parametrize(
    ("bad", "remedy", "good", "combinations"),
    [
        ("AA:50", "write 0.5", "AA:0.5", 3),
        ("Ax", "Write AXs,AXo", "AXs,AXo", 192),
        ("T9s-", "T9s-54s", "T9s-54s", 24),
        ("[50]AA", "Write [50]AKs,KK[/50]", "[50]AKs,KK[/50]", 5),
        ("AA:0,75", "as in 0.75", "AA:0.75", 4.5),
        ("AA:0,75", "a space after the comma", "AA:0, 75", 16),
        ("KK; Weights: AA:50%", "List it there too", "KK,AA; Weights: AA:50%", 9),
        ("A?", "AA, AKs, AKo, AhKh, QQ+, A5s-A2s or AQo:0.5", "AKs, AKo, QQ+, AQo:0.5", 40),
    ],
)
def test_the_remedies_of_ranges(bad, remedy, good, combinations):
    assert remedy in refusal(parse_range, bad)
    assert parse_range(good).sum() == combinations


@pytest.mark.parametrize(
    ("bad", "remedy", "good", "bets"),
    [
        ({"bets": 0.5}, "Write 50%", {"bets": "50%"}, [50]),
        ({"bets": "2x"}, "write 200%", {"bets": "200%"}, [200]),
        ({"bets": "b50"}, "50% of the pot, or 50c", {"bets": "50% of the pot, 50c"}, [50]),
        ({"bets": "12,5%"}, "as 12.5%", {"bets": "12.5%"}, [13]),
        ({"bets": "12,5%"}, "a space after the comma", {"bets": "12, 5%"}, [5, 12]),
        ({"bets": "33 66 pot"}, "66% or 2/3", {"bets": "33, 66%, 2/3"}, [33, 66, 67]),
        ({"bets": "big"}, "2/3 pot, 20c", {"bets": "2/3 pot, 20c, e, a"}, [20, 67, 1000]),
        ({"bets": "0"}, "give an empty list", {"bets": []}, []),
        ({"bets": "3e1"}, "Write 3e100%", {"bets": "3e100%"}, [88]),
        ({"bets": 2e10}, "as 2e10%", {"bets": "2e10%"}, [10]),
        ({"bets": "3bb"}, "big_blind too: 1", {"bets": "3bb", "big_blind": 1}, [3]),
        (
            {"bets": {"oop": "a"}},
            "a 'default' entry",
            {"bets": {"oop": "a", "default": ""}},
            [1000],
        ),
        ({"force_allin": 20}, "force_allin='20%'", {"force_allin": "20%"}, [50, 1000]),
        ({"force_allin": 20}, "force_allin='2000%'", {"force_allin": "2000%"}, [1000]),
        ({"rake": 0.5}, "rake='0.5%'", {"rake": "0.5%"}, [50, 1000]),
        ({"rake": 5}, "write '5%'", {"rake": "5%"}, [50, 1000]),
        ({"rake": 0.1, "rake_cap": 0}, "give rake=0", {"rake": 0, "rake_cap": 0}, [50, 1000]),
        ({"pot": "1,500"}, "Leave out the separator", {"pot": "1500"}, [750, 1000]),
        ({"pot": "1,500"}, "one more decimal", {"pot": "1,5000"}, [0.75, 1000]),
    ],
)
def test_the_remedies_of_sizes_and_amounts(bad, remedy, good, bets):
    assert remedy in refusal(holdem, **RIVER | bad)
    _, *actions = holdem(**RIVER | good).arrangement.nodes[0][0].actions
    assert [float(action.split()[1]) for action in actions] == bets
