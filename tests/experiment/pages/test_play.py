"""Playing a solution in the explorer."""

import re

import pytest

import torchcfr
from tests.experiment.pages.test_looks import faults_of
from tests.experiment.pages.test_server import ask, stamp
from tests.experiment.pages.test_walk import MARKUP
from tests.support.pages import DESKTOP, PHONE, Reader, keep
from tests.support.public import random_policy


def number(text):
    return float(text.replace("−", "-").replace(",", ""))


def finish(reader, step):
    while reader.page.is_visible("#moves"):
        step()
    return [*map(number, reader.texts("#review .cost"))]


def test_hands_by_keyboard_cost_what_the_action_values_say(explorer, leduc):
    folder, solution = leduc
    game, reader = solution.game, explorer(folder).click("#to-play").click("#seat-1")
    values = torchcfr.action_values(game, solution)[1]
    reaches = [
        plex.reach(own)
        for plex, own in zip(game.treeplexes, solution.policy.strategies, strict=True)
    ]
    met, total = game.counterfactual_reach(1, reaches), 0
    for count in range(1, 5):
        costs = finish(reader, lambda: reader.press("2"))
        links = reader.page.locator("#review .own > a").all()
        for cost, link in zip(costs, links, strict=True):
            infoset = int(re.search(r"at=1\.(\d+)", link.get_attribute("href"))[1])
            own = values[list(game.treeplexes[1].sequences_of(infoset))] / met[infoset]
            assert cost == pytest.approx((own.max() - own[1]).item(), rel=1e-3, abs=2e-4)
        total += sum(costs)
        assert costs and reader.text("#total-hands") == str(count)
        assert number(reader.text("#total-cost")) == pytest.approx(total, rel=2e-3)
        reader.press("Enter" if count % 2 else "n")

    sight = reader.text("#sight")
    assert (reader.reload().text("#sight"), reader.text("#total-hands")) == (sight, "4")
    assert reader.click("#seat-0").text("#total-hands") == "0"
    finish(reader.back(), lambda: reader.click("#moves button >> nth=0"))
    title = reader.texts("#review .own .title")[0]
    assert reader.click("#review .own > a >> nth=0").text("#infoset .title") == title
    assert reader.back().click("#clear").text("#total-hands") == "0"


def test_the_other_hand_comes_only_with_the_review(reader, explorer, turn):
    answers = []
    explorer(turn[0])
    reader.page.on("response", listener := lambda response: answers.append(response))
    reader.go("seat=0")
    mine = reader.texts("#sight .holding")[0]
    assert len(reader.texts("#sight .holding")) == 2
    finish(reader, lambda: reader.click("#moves button:has-text('c')"))  # check or call
    reader.page.remove_listener("response", listener)
    *during, last = answers
    holes = last.json()["sight"]["holes"]
    assert during and all(holes["IP"] not in answer.text() for answer in during)
    assert all(re.search(r"/play\?run=.*&stamp=", answer.url) for answer in answers)
    assert reader.texts("#sight .holding")[0] == mine
    assert len(reader.texts("#sight .holding .card")) == 2 + 2 + 5
    opening = turn[1].node().holdings()
    evs = opening.action_ev[opening.hands.index(holes["OOP"])]
    cost = number(reader.texts("#review .cost")[0])
    assert cost == pytest.approx((evs.max() - evs[0]).item(), rel=1e-3, abs=2e-3)


@pytest.mark.parametrize("size", [PHONE, DESKTOP], ids=["phone", "desktop"])
def test_every_kind_of_table_is_readable_and_works_by_touch(tab, serve, turn, tmp_path, size):
    games = {
        "hex": torchcfr.load_game("dark_hex(board_size=2)", max_histories=1),
        "markup": torchcfr.matrix_game([[1, 0, 2]] * 3, rows=MARKUP, columns=MARKUP),
    }
    for name, game in games.items():
        (tmp_path / name).mkdir()
        start = random_policy(game)
        keep(tmp_path / name, torchcfr.solve(game, iterations=1, engine="torch", start=start))
    with tab.page.context.browser.new_context(has_touch=True) as context:
        reader = Reader(context.new_page())
        reader.page.set_viewport_size(size)
        for path, target in (
            (tmp_path / "hex", "button.cell"),
            (tmp_path / "markup", "#moves button"),
            (turn[0], "#moves button"),
        ):
            reader.open(serve(path).url).tap("#to-play")
            box = reader.page.locator(target).first.bounding_box()
            assert min(box["width"], box["height"]) >= 44
            assert faults_of(reader) == []
            assert finish(reader, lambda target=target: reader.tap(f"{target} >> nth=0"))
            assert faults_of(reader) == []
            assert reader.page.evaluate("window.ran") is None
            assert reader.tap("#deal").text("#total-hands") == "1"
        assert not reader.problems


def test_a_hand_that_the_server_forgot_is_dealt_again(reader, serve, leduc):
    reader.open((server := serve(leduc[0])).url).go("seat=0")
    server.site._seeds.clear()
    assert "no longer knows this hand" in reader.click("#moves button").text("#table .notice")
    assert finish(reader.click("#deal"), lambda: reader.press("1"))


def test_a_report_offers_no_play(report, leduc):
    reader = report(leduc[0]).go("seat=0")
    assert reader.page.is_visible("#walk")
    assert not reader.page.is_visible("#to-play")


def test_a_hand_needs_the_token_its_run_and_its_seat(serve, leduc):
    url = (server := serve(leduc[0])).url
    play = f"play?stamp={stamp(url)}"
    hand = re.search(r'"hand":"(\w+)"', ask(url, f"{play}&seat=0")[1])[1]
    assert ask(url, f"{play}&seat=0&hand={hand}&move=0")[0] == 200
    assert ask(url, f"/{server.token[:-1]}/{play}&seat=0")[0] == 403
    assert ask(url, f"play?seat=0&hand={hand}")[0] == 400
    for query in (f"seat=1&hand={hand}", "seat=2", "seat=x", "hand=0", "move=9", "move=-1"):
        assert ask(url, f"{play}&{query}")[0] == 400


def test_taking_a_seat_on_a_phone_shows_the_actions(explorer, turn):
    reader = explorer(turn[0])
    reader.page.set_viewport_size({"width": 390, "height": 600})
    box = reader.click("#purposes a:has-text('Play')").page.locator("#moves").bounding_box()
    assert 0 <= box["y"] <= 601 - box["height"]
