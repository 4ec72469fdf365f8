"""Sets of boards, and averages over them."""

from collections import Counter
from itertools import combinations

import pytest

import torchcfr
from torchcfr.errors import InputError
from torchcfr.games.holdem.boards import average, figures_at, read_boards, textures
from torchcfr.games.holdem.cards import parse_cards
from torchcfr.games.holdem.flops import flop_subset


def shares(boards):
    counts = Counter()
    for board, weight in boards.items():
        counts.update(dict.fromkeys(textures(parse_cards(board)), weight))
    return counts


def test_subsets_of_flops_stand_for_all():
    every = Counter(texture for flop in combinations(range(52), 3) for texture in textures(flop))
    # 13 × 4 trips and 13 × 6 × 48 pairs; 4 × C(13, 3); C(52, 3) − C(48, 3).
    assert (every["paired"], every["monotone"], every["A high"]) == (3796, 1144, 4804)
    assert shares(flop_subset(1755)) == every
    for count in (1, 100, 1754):
        assert (len(subset := flop_subset(count)), sum(subset.values())) == (count, 22_100)
    some = shares(flop_subset(100))
    assert max(abs(some[texture] - every[texture]) for texture in every) < 0.02 * 22_100


@pytest.mark.parametrize(
    ("board", "expected"),
    [
        ("As5h2d", "unpaired rainbow connected A high"),
        ("AsKs2s", "unpaired monotone disconnected A high"),
        ("AsQsTh", "unpaired two-tone connected A high"),
        ("9s9h8s", "paired two-tone disconnected 9 high"),
    ],
)
def test_textures(board, expected):
    assert " ".join(textures(parse_cards(board))) == expected


def test_boards_as_people_list_them():
    entries = ["2h 7h qs:1.5", "", "A♠K♠10♦;0,5", "9c,8c,2c,10", "3d3c3h\t2"]
    assert read_boards(entries) == {"Qs7h2h": 1.5, "AsKsTd": 0.5, "9c8c2c": 10, "3h3d3c": 2}
    for entries, cause in [
        (["Qs7h2h", "2hQs7h"], "twice"),
        (["Qs7h2h", "Qs7h2h3c"], "streets"),
        (["Qs7h"], "no board"),
        (["Qs7h2h:-1"], "at least 0"),
        (["Qs7h2h:0"], "above 0"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_boards(entries)


def test_the_mean_over_all_rivers_is_the_turn():
    """Card removal and the line's probability weigh the boards as the turn's own deal does."""
    spot = {"pot": 10, "stack": 10, "oop": "AA,QJs:0.5", "ip": "AKs,QQ,AA:0.3", "raises": ""}
    turn = torchcfr.holdem("Qh7h4s9c", **spot, bets={"turn": "", "river": "a"})
    solution = torchcfr.solve(turn, iterations=5, engine="torch")
    dealt = solution.node("check/check")
    figures = {}
    for card in dealt.cards:
        river = torchcfr.holdem(f"Qh7h4s9c{card}", **spot, bets="a")
        rows = {}
        for line in ("", "check", "allin 10", "check/allin 10"):
            held = dealt.follow(f"{card}/{line}").holdings()
            for hand, row in zip(held.hands, held.strategy.tolist(), strict=True):
                rows[f"{hand}/{line}"] = dict(zip(held.actions, row, strict=True))
        played = torchcfr.solve(river.lock(rows), iterations=1, engine="torch")
        figures[card] = {line: figures_at(played, line) for line in ("check", "allin")}
    check, allin = (
        average(dict.fromkeys(figures, 1), {card: both[line] for card, both in figures.items()})
        for line in ("check", "allin")
    )
    assert check["reach"] + allin["reach"] == pytest.approx(1)
    for key in ("equity", "ev"):
        mean = sum(part["reach"] * part[key][0] for part in (check, allin))
        paid = 10 * allin["reach"] * (key == "ev")  # the EV after a bet leaves it out
        assert mean - paid == pytest.approx(dealt.holdings("oop").average()[key])
