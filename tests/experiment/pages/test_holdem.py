"""Hold'em in the browser, against what `Node` says in Python."""

import numpy as np
import pytest

import torchcfr
from tests.support.pages import PHONE, keep
from torchcfr.experiment.report import strategies
from torchcfr.games.holdem import HANDS
from torchcfr.games.holdem.notation import text_weights

LINE = "check/bet 100/call"


def numbers(texts):
    return [float(text.replace("−", "-").removeprefix("EV ").rstrip("%")) for text in texts]


def assert_row(reader, row, expected):
    cells = reader.texts(f"{row} .number")
    shares = (100 * share for share in expected["strategy"].values())
    actions = np.array([*zip(shares, expected["action_ev"].values(), strict=True)]).ravel()
    wanted = [expected["reach"], 100 * expected["equity"], expected["ev"], *actions]
    assert numbers(cells) == pytest.approx(wanted, abs=0.051)


def test_every_river_is_a_few_clicks_away(visit, turn):
    folder, solution = turn
    reader = visit(folder)
    assert reader.text("#left-out") == ""
    for action in LINE.split("/"):
        reader.click(f"[data-action='{action}']")
    assert len(reader.texts("#deck a[href]")) == 48
    for side in (1, 0):
        reader.click(f"#sides a:nth-child({side + 1})")
        whole = solution.node(f"{LINE}/2h").holdings(side).average()
        shown = numbers(reader.texts("[data-card='2h'] .number"))
        assert shown == pytest.approx([whole["ev"], 100 * whole["equity"]], abs=0.051)

    reader.click("[data-card='2h']")
    node = solution.node(f"{LINE}/2h")
    held = node.holdings()
    assert reader.text("#spot").startswith("Q♥\n7♥\n4♠\n9♣\n2♥\nOOP acts\nPot 400")
    expected = list(held.average()["action_ev"].values())
    assert numbers(reader.texts(".actions .ev")) == pytest.approx(expected, abs=0.051)
    assert_row(reader, "#hands .total", held.average())
    reader.click("#grid a:has-text('AKs')")
    assert_row(reader, "#hands .class", held.average("AKs"))
    assert_row(reader, "#hands .combination:has-text('A♥K♥')", held.average("AhKh"))
    assert_row(reader.fill("#hand-search", "JJ+, A5s-A3s"), ".total", held.average("JJ+,A5s-A3s"))
    reader.click("#sides a:nth-child(2)").reload()
    assert_row(reader, "#hands .class", node.holdings("ip").average("JJ"))
    assert reader.back().text("#sides [aria-current] b") == "OOP acts"

    reader.click("#line a")
    assert reader.texts("#line a") == ["Start"]


def test_cells_are_filled_by_the_weight_that_is_left(report, tmp_path):
    game = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AA,QQ,TT:0.5,76s:0.001,AhKh", "KK", "a", "a")
    solution = torchcfr.solve(game, iterations=150, engine="torch")
    reader = report(keep(tmp_path, solution))
    cells = reader.texts("#grid .label")
    assert (len(cells), cells[:2], cells[13], cells[-1]) == (169, ["AA", "AKs"], "AKo", "22")
    assert reader.texts("#grid a .label") == ["AA", "AKs", "QQ", "TT", "76s"]
    heights = "bars => bars.map((bar) => parseFloat(bar.style.height))"
    filled = reader.page.eval_on_selector_all("#grid .bar", heights)
    assert filled == pytest.approx([100, 25, 100, 50, 0.1], abs=1e-3)

    reader.click("[data-action='allin 100']")
    assert reader.texts("#grid a .label") == ["KK"]
    assert reader.texts(".actions .ev")[0] == "EV 0"
    pushed = solution.node("allin").holdings("oop").average("QQ")["reach"]
    filled = reader.click("#sides a").page.eval_on_selector_all("#grid .bar", heights)
    assert filled[2] == pytest.approx(100 * pushed / 6, abs=1e-3)
    assert "Showdown\nPot 300" in reader.click("[data-action=call]").text("#spot")


def test_the_hand_search_reads_what_ranges_are_written_in(explorer, tmp_path):
    game = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "any", "KK", "", "")
    reader = explorer(keep(tmp_path, torchcfr.solve(game, iterations=1, engine="torch")))
    signs, live = (
        str.maketrans("♣♦♥♠", "cdhs"),
        set(game.node(torchcfr.uniform_policy(game)).holdings().hands),
    )
    for items in (
        "qq+, 44-66; 33-",
        "AQs+ K9o+ 98s+ 64+",
        "A5s-A2s,K5-2s,Q2-Q4o,T8o-64o,J4s-",
        "KhAd, 7c7d, A♥J♥, 8d7d+, Qs8s-Qs6s, 109",
        "JXs, 6xo",
        "AKs:0,5; QQ +, 77 (50%), 'A5s—A3s'=0.5, [50]JJ[/50]88@25.",
    ):
        found = {
            t.translate(signs) for t in reader.fill("#hand-search", items).texts(".combination th")
        }
        assert found == {HANDS[hand] for hand in np.flatnonzero(text_weights(items, ""))} & live
    assert len(reader.fill("#hand-search", "Ah").texts(".combination")) == 46
    assert len(reader.fill("#hand-search", "AA:0.5, AZ").texts(".combination")) == 6
    assert "Cannot read AZ" in reader.text("#hands")
    assert "Cannot read 25:" in reader.fill("#hand-search", "25: 88").text("#hands")
    assert "Cannot read" not in reader.fill("#hand-search", "any two").text("#hands")
    assert "1081 hands match" in reader.text("#hands")
    assert "Cannot read 100:" in reader.fill("#hand-search", "100: AA").text("#hands")
    assert reader.fill("#hand-search", "As Qs").texts(".combination th") == ["A♠Q♠"]


def test_a_row_says_which_hands_it_stands_for(report, tmp_path):
    game = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AKs,QQ", "KK", "a", "a")
    game = game.lock({"AhKh": {"allin 100": 1}, "AsKs": {"check": 1}})
    reader = report(keep(tmp_path, torchcfr.solve(game, iterations=3, engine="torch")))
    assert reader.texts(".class th") == ["QQ", "AKs2 locked"]
    assert reader.fill("#hand-search", "AdKd").texts(".class .caveat") == ["1 of 4"]
    assert reader.fill("#hand-search", "AhKh").texts(".combination .caveat") == ["locked"]
    assert reader.go("at=check&side=0&hands=AhKh").texts(".combination .caveat") == ["never here"]


def test_a_report_has_both_ranges_where_a_hand_ends(report, turn):
    reader = report(turn[0])
    for line in ("bet 100/fold", f"{LINE}/2h/check/check"):
        for side in (0, 1):
            held = turn[1].node(line).holdings(side)
            assert_row(reader.go(f"at={line}&side={side}"), "#hands .total", held.average())
            assert_row(reader.go(f"at={line}&side={side}&hands=JJ"), ".class", held.average("JJ"))


def test_partial_locks_and_frequencies_are_marked(report, tmp_path):
    game = torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AKs,QQ", "KK", "50%,a", "a")
    game = game.lock({"QQ": {"allin": 0.1}, "any": {"overall": {"check": 0.6}}})
    reader = report(keep(tmp_path, solution := torchcfr.solve(game, iterations=3, engine="torch")))
    removal = f"{solution.node().strategy()['check']:.1%}"
    assert removal != "60.0%"
    shown = reader.texts("[data-action='check'] span")[:2]
    assert shown == ["60.0%", f"of combos; {removal} with card removal"]
    assert all(text in solution.node()._repr_html_() for text in ("of combos", "60.0%", removal))
    assert reader.texts(".class th") == ["QQpartly locked", "AKs"]
    assert "check is locked at 60% over 'any'" in reader.text("#spot")
    assert "locked" not in reader.go("at=check").text("#holdem")


def test_a_tap_on_a_phone_shows_its_answer(report, turn):
    reader = report(turn[0])
    reader.page.set_viewport_size(PHONE)
    for target in ("#class-76s", "#cell-AKs"):
        box = reader.click(target).page.locator(".combination").first.bounding_box()
        assert 0 <= box["y"] <= PHONE["height"] - box["height"]
        assert reader.page.evaluate("document.activeElement.id") == target[1:]
    reader.go(f"at={LINE}&side=1").click("[data-card='2h']")
    assert reader.text("#sides [aria-current] b") == "IP"


def test_a_spot_that_does_not_fit_says_so(report, turn, monkeypatch):
    monkeypatch.setattr(strategies, "MOST_BYTES", 150_000)
    reader = report(turn[0]).go(f"at={LINE}")
    assert "torchcfr explore" in reader.text("#left-out")
    assert 0 < len(reader.texts("#deck a[href]")) < len(reader.texts("#deck a")) == 48
    assert "A" in "".join(reader.texts("#deck a[href] .card"))
    assert "OOP acts" in reader.click("#deck a[href]").text("#spot")
